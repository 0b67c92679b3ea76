"""`evolve`, against dense exponentials and free fermions."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import trring as tr
from spins import (
    RAISE,
    SZ,
    free_magnetisation,
    hopping,
    neighbours,
    product_state,
    random_terms,
    summed_terms,
)
from support import dense, error, host, seeds, thresholds

SHAPE = (2, 3, 2, 2, 2)
TERMS = random_terms(SHAPE, neighbours(5))
numpy_only = pytest.mark.only("numpy")


def exact(terms, x, t):
    return (expm(t * summed_terms(x.shape, terms)) @ dense(x).ravel()).reshape(x.shape)


def check(terms, x, t, rtol, **options):
    y, info = tr.evolve(terms, x, t, rtol=rtol, return_info=True, **options)
    assert error(y, exact(terms, x, t)) <= min(rtol, 2 * info.rel_error + 1e-13)
    assert info.estimated_error <= info.rel_error <= rtol
    return y, info


@pytest.mark.parametrize("method", ["gates", "tdvp"])
@pytest.mark.parametrize(("t", "dtype"), [(-0.3j, "float32"), (-0.2, "complex128")])
def test_on_every_backend(on, method, t, dtype):
    shape = (2, 3, 2)
    terms = random_terms(shape, neighbours(3))
    y, info = check(terms, on.ring(shape, 2, dtype), t, 1e-2, method=method)
    assert on.holds(y, np.result_type(dtype, "complex64"))
    assert info.method == method


@settings(max_examples=15)
@given(
    seeds,
    st.sampled_from(["gates", "tdvp"]),
    st.sampled_from([-0.5j, -0.5, 0.3 + 0.3j]),
    st.sampled_from([1e-1, 1e-3, 1e-6]),
    st.booleans(),
)
def test_the_error_is_within_rtol(seed, method, t, rtol, is_hermitian):
    terms = random_terms(SHAPE, neighbours(5), is_hermitian=is_hermitian)
    check(terms, tr.random_ring(SHAPE, 1 + seed % 2, seed=seed), t, rtol, method=method)


@pytest.mark.parametrize("shape", [(3,), (2, 3), (1, 2, 1)])
@pytest.mark.parametrize("method", ["gates", "tdvp"])
def test_few_axes(shape, method):
    terms = random_terms(shape, [(k,) for k in range(len(shape))] + [(0, len(shape) - 1)])
    check(terms, tr.random_ring(shape, 2), -1j, 1e-6, method=method)


@numpy_only
def test_a_periodic_quench_stays_a_small_ring(on):
    neel, phase = [0, 1] * 8, np.exp(0.7j)
    terms = hopping(16, is_periodic=True, phase=phase)
    y, info = tr.evolve(terms, product_state(on, neel), -1j, rtol=1e-3, return_info=True)
    truth = free_magnetisation(neel, 1, is_periodic=True, phase=phase)
    np.testing.assert_allclose(y.expectations(SZ), truth, atol=1e-5)
    assert info.method == "gates"
    assert 1 < min(y.ranks) <= max(y.ranks) < 12


@numpy_only
def test_long_after_correlations_have_gone_round(on):
    start, phase = [0, 0, 1, 0, 1, 1], np.exp(0.7j)
    terms = hopping(6, is_periodic=True, phase=phase)
    y, _ = check(terms, product_state(on, start), -12j, 1e-3, method="gates")
    truth = free_magnetisation(start, 12, is_periodic=True, phase=phase)
    np.testing.assert_allclose(y.expectations(SZ), truth, atol=1e-3)


@pytest.mark.parametrize(("t", "weight", "rtol"), [(-0.05j, 1e-4, 1e-5), (-1, 0.2, 1e-2)])
@pytest.mark.parametrize("rank", [1, 2])
def test_no_term_of_a_sum_of_states_is_lost(t, weight, rtol, rank):
    """Sweeps round a ring are a power method, which shrinks every term but the largest."""
    one, other = (tr.random_ring((2,) * 7, r, seed=r + rank).normalized() for r in (rank, 2))
    terms = random_terms((2,) * 7, neighbours(7, is_periodic=rank == 1))
    check(terms, one + weight * other, t, rtol, method="gates")


@numpy_only
def test_terms_of_long_range_from_a_product_state(on):
    terms = random_terms((2,) * 7, [(0, 4), (1, 6), (2, 5), (0, 3, 6)])
    _, info = check(terms, product_state(on, [0] * 7), -1j, 1e-4)
    assert info.method == "tdvp"


@pytest.mark.parametrize("largest_dense", [0, 1500])
def test_the_heat_equation_takes_few_steps(largest_dense):
    """An explicit method would need some ten thousand steps."""
    n, steps = 24, []
    line, x = tr.laplacian((n,)).full() * 2000, tr.random_ring((n,) * 3, 2)
    with thresholds(dense_exponential=largest_dense):
        y = tr.evolve(2000 * tr.laplacian((n,) * 3), x, 0.5, rtol=1e-4, progress=steps.append)
    assert (
        error(y, np.einsum("ai,bj,ck,ijk->abc", *[expm(line / 2)] * 3, dense(x), optimize=True))
        <= 1e-4
    )
    assert len(steps) < 100


def test_the_heat_equation_on_a_quantics_grid():
    grid = tr.QuanticsGrid([(0, 1)], [7])
    op, x = grid.laplacian(), tr.random_ring((2,) * 7, 2) + 1
    y, info = tr.evolve(op, x, 0.01, rtol=1e-3, return_info=True)
    assert error(y, (expm(0.01 * op.full()) @ dense(x).ravel()).reshape(x.shape)) <= 1e-3
    assert info.method == "tdvp"


@pytest.mark.parametrize("method", ["gates", "tdvp"])
def test_a_list_of_times(method):
    x, times = tr.random_ring(SHAPE, 2), [-0.4j, 0, -0.1j, -0.2, -0.4j, 0.1j]
    for t, y in zip(times, tr.evolve(TERMS, x, times, rtol=1e-3, method=method), strict=True):
        assert error(y, exact(TERMS, x, t)) <= 1e-3
    assert tr.evolve(TERMS, x, [], rtol=1e-3) == []


@pytest.mark.parametrize("method", ["gates", "tdvp"])
def test_times_in_one_direction_share_their_steps(method):
    x, one, many = tr.random_ring(SHAPE, 1), [], []
    tr.evolve(TERMS, x, -1j, rtol=1e-3, method=method, progress=one.append)
    tr.evolve(TERMS, x, -0.25j * np.arange(5), rtol=1e-3, method=method, progress=many.append)
    assert len(many) <= len(one) + 4


@numpy_only
def test_real_stays_real_and_a_norm_beyond_any_float_can_be_divided_out(on):
    terms = [(1e3, {k: SZ}) for k in range(4)] + hopping(4, is_periodic=False)
    x = on.ring((2,) * 4, 1)
    y = tr.evolve(terms, x, -30.0, rtol=1e-4, normalize=True, method="tdvp")
    assert on.holds(y, "float64")
    assert abs(y[1, 1, 1, 1]) == pytest.approx(1, abs=1e-8)
    with pytest.raises(OverflowError, match="normalize=True"):
        tr.evolve(terms, x, -30.0, rtol=1e-4, method="tdvp")


@pytest.mark.parametrize("method", ["gates", "tdvp"])
def test_limits_that_spoil_the_result_warn(method):
    x = tr.random_ring(SHAPE, 1)
    with pytest.warns(tr.ToleranceWarning, match="rank"):
        y, info = tr.evolve(TERMS, x, -1j, rtol=1e-4, max_rank=2, method=method, return_info=True)
    assert max(y.ranks) <= 2
    assert info.rel_error > error(y, exact(TERMS, x, -1j)) / 3
    with pytest.warns(tr.ToleranceWarning, match="max_time"):
        tr.evolve(TERMS, x, -1j, rtol=1e-4, max_time=1e-9, method=method)
    with warnings.catch_warnings(action="error"):
        tr.evolve(TERMS, x, -0.1j, rtol=1e-2, max_rank=50, method=method)


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"t": np.inf}, ValueError, "finite.*normalize=True"),
        ({"t": [0.1, np.nan]}, ValueError, "finite"),
        ({"t": "soon"}, TypeError, "real or complex number"),
        ({"x": 0 * tr.random_ring(SHAPE, 2)}, ValueError, "state is zero"),
        ({"x": np.ones(SHAPE)}, TypeError, "TensorRing"),
        ({"op": [(1, {0: RAISE, 2: RAISE})], "method": "gates"}, ValueError, "method='tdvp'"),
        ({"op": tr.identity((2, 2))}, ValueError, r"\(2, 2\)"),
        ({"method": "euler"}, ValueError, "tdvp"),
        ({"rtol": 0}, ValueError, "Try 1e-8"),
    ],
)
def test_bad_input(change, kind, message):
    with pytest.raises(kind, match=message):
        tr.evolve(**{"op": TERMS, "x": tr.random_ring(SHAPE, 2), "t": 1.0, "rtol": 0.1} | change)


@numpy_only
def test_a_seed_repeats(on):
    x = on.ring(SHAPE, 2)
    first, second = (tr.evolve(TERMS, x, -0.2j, rtol=1e-2, method="tdvp") for _ in range(2))
    assert all(map(np.array_equal, map(host, first.cores), second.cores))
