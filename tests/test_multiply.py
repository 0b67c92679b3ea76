"""The rounded product, against the product of the dense arrays."""

import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trring as tr
from support import dense, dtypes, eager, error, rounding, seeds, shapes
from trring._cores import product
from trring._linalg.residual import Residual


def fading(on, shape, ranks, dtype="float64", seed=0, ratio=0.4):
    cores = tr.random_ring(shape, ranks, dtype=dtype, seed=seed).cores
    return tr.TensorRing(on.array(c * ratio ** np.arange(c.shape[2]), dtype) for c in cores)


def test_the_product_is_rounded(on, dtype, capsys):
    a, b = (fading(on, (5,) * 5, (1, 5, 5, 5, 5), dtype, seed, 0.2) for seed in (0, 1))
    ring, info = tr.multiply(a, b, rtol=0.02, return_info=True, progress=True)
    assert on.holds(ring, dtype)
    assert info.rel_error == pytest.approx(error(ring, dense(a) * dense(b)), rel=1e-2)
    assert 0 < info.rel_error <= 0.02
    assert ring.storage <= 1.1 * tr.tr_svd(dense(a) * dense(b), rtol=0.02).storage
    assert "steps" in capsys.readouterr().err


@eager
@given(shapes(), st.data(), dtypes, seeds, st.sampled_from([None, 0, 1e-3, 0.3]))
def test_any_two_rings(on, shape, data, dtype, seed, rtol):
    ranks = st.lists(st.integers(1, 3), min_size=len(shape), max_size=len(shape))
    a, b = (fading(on, shape, data.draw(ranks), dtype, seed + k) for k in (0, 1))
    ring = tr.multiply(a, b, rtol=rtol)
    assert error(ring, dense(a) * dense(b)) <= (rtol or 0) + 4 * rounding(dtype)


@eager
@pytest.mark.parametrize("rank", [7, 9, 17])
@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
def test_ranks_on_both_sides_of_the_sketch_and_of_the_measurement(on, rank, rtol):
    a, b = (fading(on, (4,) * 8, (1, *[rank] * 7), seed=seed, ratio=0.3) for seed in (0, 1))
    ring, info = tr.multiply(a, b, rtol=rtol, return_info=True)
    assert error(ring, dense(a) * dense(b)) <= rtol
    assert info.rel_error == pytest.approx(error(ring, dense(a) * dense(b)), rel=0.05)


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_a_product_that_lives_where_both_factors_are_small(rtol):
    """A zip-up that trusts the factors' own weights drops all of it."""
    x = np.linspace(0, 1, 2**14)
    bumps = (np.exp(-(((x - at) / 0.1) ** 2)) * np.cos(90 * at * x**2) for at in (0.2, 0.8))
    a, b = (tr.tr_svd(bump.reshape((2,) * 14)) for bump in bumps)
    assert error(tr.multiply(a, b, rtol=rtol), dense(a) * dense(b)) <= rtol


@pytest.mark.parametrize(("bits", "is_dense"), [(16, True), (19, False)])
def test_the_full_ranks_are_never_formed(bits, is_dense):
    rng, rank = np.random.default_rng(0), 40
    steps = 0.5 ** np.arange(1, bits + 1)
    factors = [np.exp(1j * np.outer([0, step], 4321.0 * np.arange(rank))) for step in steps]
    a, b = (tr.from_cp(factors, rng.standard_normal(rank), r0=1, shift=0) for _ in range(2))
    assert product._is_dense_cheaper(a.cores, b.cores) == is_dense
    one_exact_core = 2 * (max(a.ranks) * max(b.ranks)) ** 2 * 16
    tracemalloc.start()
    ring = tr.multiply(a, b, rtol=1e-8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < one_exact_core
    assert max(ring.ranks) <= 2 * rank - 1
    assert error(ring, dense(a) * dense(b)) <= 1e-8


@eager
@pytest.mark.parametrize("shape", [(40,), (3, 4), (3, 1, 4, 2)])
@pytest.mark.parametrize("scale", [1, 1e12])
def test_wide_rings_on_few_points(on, dtype, shape, scale):
    a, b = (scale * on.ring(shape, 5, dtype, seed) for seed in (0, 1))
    assert product._is_dense_cheaper(a.cores, b.cores)
    for rtol in (None, 0.3):
        ring = tr.multiply(a, b, rtol=rtol)
        assert on.holds(ring, dtype)
        assert error(ring, dense(a) * dense(b)) <= (rtol or rounding(dtype))
    assert not dense(tr.multiply(a, 0 * b)).any()


def test_max_rank_wins_and_warns_only_against_an_rtol(on):
    a = fading(on, (5,) * 5, (1, 5, 5, 5, 5))
    assert max(tr.multiply(a, a, max_rank=2).ranks) == 2
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited"):
        ring, info = tr.multiply(a, a, rtol=1e-6, max_rank=2, return_info=True)
    assert info.rel_error == pytest.approx(error(ring, dense(a) ** 2), rel=1e-2)


def test_a_faulty_zip_up_is_caught(monkeypatch):
    a, honest = tr.random_ring((4,) * 5, (1, 3, 3, 3, 3)), product.round_cores
    monkeypatch.setattr(
        product, "round_cores", lambda cores, goal: honest([2 * cores[0], *cores[1:]], goal)
    )
    with pytest.warns(tr.ToleranceWarning, match="is 1,"):
        tr.multiply(a, a, rtol=1e-6)


def test_zeros_and_extreme_scales():
    a = tr.random_ring((4, 5, 6), 2)
    assert tr.multiply(a - a, a, rtol=1e-6).norm() == 0
    assert error(tr.multiply(1e200 * a, 1e-250 * a, rtol=1e-9), 1e-50 * dense(a) ** 2) <= 1e-9
    ones = tr.TensorRing([np.ones((1, 8, 1)) * 1e30] * 30)
    assert tr.multiply(ones, ones).log_norm() == pytest.approx(30 * math.log(8**0.5 * 1e60))


@pytest.mark.only("torch")
def test_gradients_flow(on):
    cores = [core.requires_grad_() for core in on.ring((3, 4, 5), (1, 2, 2)).cores]
    a = tr.TensorRing(cores)
    gradients = [
        on.backend.xp.autograd.grad(total, cores[1])[0]
        for total in (tr.multiply(a, a, rtol=1e-12).sum(), (a.full() ** 2).sum())
    ]
    assert error(*gradients) <= 1e-9


def test_bad_operands():
    a = tr.random_ring((4, 5), 2)
    with pytest.raises(TypeError, match="b "):
        tr.multiply(a, a.full())
    with pytest.raises(ValueError, match="shape"):
        tr.multiply(a, a.T)


@settings(max_examples=10)
@given(st.integers(1, 200), st.integers(1, 200), seeds)
def test_a_residual_bounds_what_it_took_in(rows, columns, seed):
    rng = np.random.default_rng(seed)
    parts, residual = rng.standard_normal((3, rows, 1)) * rng.random(columns), Residual(rng)
    for part in parts:
        residual.include(part)
    assert residual.norm / 2 <= np.linalg.norm(parts) <= residual.norm * residual.slack * 1.000001
