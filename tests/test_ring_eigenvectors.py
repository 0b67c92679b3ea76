"""`eigsh(method="ring")`."""

import numpy as np
import pytest

import trring as tr
from spins import aklt, hopping, neighbours, random_terms, summed_terms
from support import dense, eager, host, thresholds


def residual(terms, value, x):
    vector = dense(x).ravel()
    return np.linalg.norm(summed_terms(x.shape, terms) @ vector - value * vector)


def test_the_aklt_state_has_rank_two(on):
    place = {"backend": on.backend, "device": on.device}
    op = tr.RingOperator.from_terms((3,) * 4, aklt(4), **place)
    values, (x,) = tr.eigsh(op, rtol=1e-7, method="ring")
    assert x.ranks == (2,) * 4
    assert on.holds(x, "float64")
    assert residual(aklt(4), -8 / 3, x) <= 1e-7 * 8 / 3
    assert host(values) == pytest.approx([-8 / 3], rel=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_ranks_that_are_too_large_do_no_harm(dtype):
    """Their Gram matrices become singular as the sweeps converge."""
    op, rtol = (
        tr.RingOperator.from_terms((3,) * 9, aklt(9), dtype=dtype),
        float(np.finfo(dtype).eps) ** 0.6,
    )
    start = tr.random_ring((3,) * 9, 4, dtype=dtype)
    values, (x,) = tr.eigsh(op, rtol=rtol, method="ring", x0=start, max_restarts=0)
    assert values == pytest.approx([-6], rel=rtol)
    assert x.ranks == (2,) * 9


@eager
def test_under_a_cap_rings_are_lower_than_trains(on):
    """The phase makes the term across the closing bond complex, and not symmetric."""
    terms = hopping(8, is_periodic=True, phase=np.exp(0.7j))
    op = tr.RingOperator.from_terms((2,) * 8, terms, backend=on.backend, device=on.device)
    least, found = np.linalg.eigvalsh(summed_terms((2,) * 8, terms))[0], {}
    for method in "train", "ring":
        with pytest.warns(tr.ToleranceWarning, match="ranks are limited"):
            (values, (x,)), info = tr.eigsh(
                op, rtol=1e-6, max_rank=3, method=method, return_info=True
            )
        found[method] = value = float(values[0])
        assert info.rel_error == pytest.approx(residual(terms, value, x) / -value, rel=1e-3)
    assert x.ranks == (3,) * 8
    assert 0 < found["ring"] - least < (found["train"] - least) / 2


def test_several_rings_are_orthogonal():
    terms = hopping(8, is_periodic=True) + random_terms((2,) * 8, [(3,)])
    levels = np.linalg.eigvalsh(summed_terms((2,) * 8, terms))[-2:]
    op = tr.RingOperator.from_terms((2,) * 8, terms)
    with pytest.warns(tr.ToleranceWarning):
        values, (x, y) = tr.eigsh(op, 2, rtol=1e-6, which="LA", max_rank=4, method="ring")
    assert x.ranks == y.ranks == (4,) * 8
    np.testing.assert_allclose(values, levels, rtol=0.01)
    assert abs(tr.vdot(x, y)) < 0.01


def test_a_train_is_kept_where_it_is_smaller():
    terms = random_terms((2,) * 6, neighbours(6, is_periodic=False))
    op = tr.RingOperator.from_terms((2,) * 6, terms)
    values, (x,) = tr.eigsh(op, rtol=1e-8, method="ring")
    assert x.storage <= tr.eigsh(op, rtol=1e-8)[1][0].storage
    assert residual(terms, values[0], x) <= 1e-8 * abs(values[0])


def test_a_core_too_large_for_a_ring_leaves_the_train():
    with thresholds(ring_unknowns=11):
        _, (x,) = tr.eigsh(tr.RingOperator.from_terms((3,) * 4, aklt(4)), rtol=1e-7, method="ring")
    assert min(x.ranks) == 1


def test_rings_whose_terms_cancel_do_no_harm():
    """Rounding then leaves their Gram matrices indefinite."""
    op = -tr.QuanticsGrid((0, 1), 19, interior=True).laplacian()
    values, _ = tr.eigsh(op, 3, rtol=1e-12, method="ring", seed=18)
    assert values == pytest.approx((np.pi * np.arange(1, 4)) ** 2, rel=1e-4)
