"""Norms and inner products: at any scale, at any length, and under cancellation."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from rings import block_diagonal_sum, cores_of, layouts, placed, regauged, uncompiled
from support import dense, dtypes, host, rounding, seeds, skewed, thresholds


@given(layouts(2, max_rank=7), dtypes, seeds, st.sampled_from(["diagonal", "dense"]))
def test_norm_and_vdot_equal_the_dense_ones(on, layout, dtype, seed, gauge):
    shape, first, second = layout
    a = regauged(on, on.ring(shape, first, dtype, seed), gauge, seed)
    b = on.ring(shape, second, dtype, seed + 1)
    expected = np.linalg.norm(dense(a))
    assert on.holds(a.norm(), np.finfo(dtype).dtype)
    assert float(a.norm()) == pytest.approx(expected, rel=rounding(dtype))
    assert float(a.log_norm()) == pytest.approx(math.log(expected), abs=rounding(dtype))
    assert on.holds(tr.vdot(a, b), dtype)
    miss = abs(host(tr.vdot(a, b)) - np.vdot(dense(a), dense(b)))
    assert miss < rounding(dtype) * expected * np.linalg.norm(dense(b))


@pytest.mark.parametrize(("length", "workspace"), [(12, 2**21), (2, 2**21), (12, 500)])
def test_each_way_through_algorithm_5(length, workspace):
    with thresholds(norm_workspace=workspace, narrow_ring=0):
        x = tr.random_ring((length,) * 4, (6, 7, 8, 9), dtype="complex128")
        assert x.norm() == pytest.approx(np.linalg.norm(dense(x)), rel=1e-13)


@uncompiled
def test_a_complex_vector(on):
    assert float(placed(on, [np.reshape([1, 1j, 0], (1, 3, 1))]).norm()) == pytest.approx(2**0.5)


@uncompiled
@pytest.mark.parametrize("ranks", [(1, 3, 3, 3), 3, 6])
def test_cancellation(on, ranks):
    x = on.ring((5,) * 4, ranks)
    near = (1 + 1e-10) * x
    for difference in (x - near, (x - near).roll(2), block_diagonal_sum(on, x, -near)):
        assert float(difference.norm() / x.norm()) == pytest.approx(1e-10, rel=1e-3)
    assert tr.relative_error(near, x) == pytest.approx(1e-10, rel=1e-3)
    assert float((x - x).norm()) < 1e-14 * float(x.norm())


def test_cancellation_half_way_round():
    x, y = tr.random_ring((4, 4), (6, 7)), tr.random_ring((4, 4), 6, seed=1)
    (a, b), (c, d) = x.cores, y.cores
    cancelling = [np.concat([a, a], axis=2), np.concat([b, -(1 + 1e-10) * b])]
    expected = 1e-10 * np.linalg.norm(dense(tr.TensorRing([c, a, b, d])))
    assert tr.TensorRing([c, *cancelling, d]).norm() == pytest.approx(expected, rel=1e-3)


@uncompiled
@pytest.mark.parametrize(("dtype", "scale"), [("float64", 1e200), ("float32", 1e25)])
def test_terms_that_keep_their_scale_in_different_cores(on, dtype, scale):
    x = on.ring((4,) * 4, 6, dtype)
    a, b, c, d = cores_of(x)
    one = placed(on, [a * scale, b * scale, c / scale, d / scale])
    other = placed(on, [a / scale, b / scale, c * scale, d * scale])
    expected = float(x.norm())
    assert float((one + other).norm()) == pytest.approx(2 * expected, rel=rounding(dtype))
    assert float(tr.vdot(one + other, x)) == pytest.approx(2 * expected**2, rel=rounding(dtype))
    for factor in (scale, 1 / scale):
        assert float((factor * x).norm()) / factor == pytest.approx(expected, rel=rounding(dtype))


@pytest.mark.parametrize("rank", [1, 5])
def test_a_long_ring_does_not_overflow(rank):
    x = tr.random_ring((2,) * 1000, rank)
    unit = np.array(x.cores) / math.exp(x.log_norm() / 1000)
    assert float(tr.TensorRing([2 * core for core in unit]).log_norm()) == pytest.approx(693.147)
    assert float(tr.TensorRing([4 * core for core in unit]).norm()) == math.inf


def test_long_rings_against_a_closed_form():
    ones = tr.TensorRing([np.ones((3, 4, 3), "float32")] * 200)
    assert ones.log_norm() == pytest.approx(200 * math.log(6), rel=1e-6)
    # The cosine between these two is 2⁻²⁰⁰, far below the range of float32.
    a = tr.TensorRing([np.reshape(np.float32([1, 0, 0, 0]), (1, 4, 1))] * 200)
    assert tr.vdot(a, tr.TensorRing([np.ones((1, 4, 1), "float32")] * 200)) == pytest.approx(1)


@uncompiled
@pytest.mark.parametrize("rank", [2, 6])
def test_zero(on, rank):
    zero = 0 * on.ring((5,) * 4, rank)
    assert float(zero.norm()) == float(tr.vdot(zero, zero)) == 0
    assert float(zero.log_norm()) == -math.inf


@thresholds(narrow_ring=0)
def test_a_gram_trace_that_is_all_noise_is_not_believed():
    for seed in range(40):
        ring = tr.random_ring((3, 4, 3), 2, seed=seed)
        norm = skewed(ring, 1e-4, seed).norm()
        assert norm == pytest.approx(np.linalg.norm(dense(ring)), rel=1e-3)
