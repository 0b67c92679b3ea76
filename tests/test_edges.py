"""Deleting and inserting edges."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from rings import block_diagonal_sum, fading, layouts, regauged, uncompiled
from support import dense, dtypes, error, rounding, seeds, thresholds

tolerances = st.sampled_from([None, 1e-3, 0.05, 0.5])


@uncompiled
@given(layouts(), st.integers(0, 4), dtypes, seeds, tolerances)
def test_a_deleted_edge_has_rank_one(on, layout, bond, dtype, seed, rtol):
    x = regauged(on, fading(on, *layout, dtype, seed), "diagonal", seed)
    result = x.delete_edge(bond := bond % x.ndim, rtol=rtol)
    assert result.ranks[bond] == 1
    assert on.holds(result, dtype)
    assert error(result, x) <= (rtol or 2 * rounding(dtype))


@uncompiled
@given(layouts(), st.integers(1, 5), dtypes, seeds, tolerances)
def test_an_inserted_edge_divides_bond_one(on, layout, rank, dtype, seed, rtol):
    x = regauged(on, fading(on, *layout, dtype, seed), "diagonal", seed)
    result = x.insert_edge(rank, rtol=rtol)
    assert result.ranks[1 % x.ndim] <= -(-x.ranks[1 % x.ndim] // rank)
    assert np.all(np.less_equal(result.ranks, np.multiply(rank, x.ranks)))
    assert on.holds(result, dtype)
    assert error(result, x) <= (rtol or 2 * rounding(dtype))


@uncompiled
@pytest.mark.parametrize("ranks", [(2, 3, 2, 3, 2), (3, 2, 1, 3, 2), (3, 1, 2, 3, 2)])
def test_to_tt_finds_the_ranks_of_tt_svd(on, ranks):
    x = on.ring((4,) * 5, ranks, "complex128")
    assert x.to_tt(1e-10).ranks == tr.tr_svd(dense(x), rtol=1e-10).ranks
    assert error(x.to_tt(), x) < 1e-13


@pytest.mark.only("numpy")
def test_inserting_in_a_lopsided_gauge(on):
    x = regauged(on, on.ring((5,) * 4, 6), "diagonal")
    assert error(x.insert_edge(2, rtol=1e-12), x) <= 1e-12


def test_inserting_undoes_deleting():
    x = tr.random_ring((6,) * 5, (4, 1, 1, 1, 1))
    assert x.to_tt().ranks == (1, 4, 4, 4, 4)
    assert x.to_tt().insert_edge(4).ranks == x.to_tt().delete_edge(-4).ranks == x.ranks


@uncompiled
@pytest.mark.parametrize("rtol", [None, 1e-6, 0.1])
@thresholds(unrounded_rank=1)
def test_rounding_on_the_way_meets_the_bound(on, rtol):
    x = fading(on, (4,) * 4, 4)
    for result in (x.to_tt(rtol), x.insert_edge(2, rtol=rtol)):
        assert error(result, x) <= (rtol or 1e-13)


@pytest.mark.only("numpy")
@thresholds(unrounded_rank=1)
def test_slices_that_cancel_do_not_break_the_bound(on):
    big, small = 1e4 * fading(on, (5,) * 4, 3), fading(on, (5,) * 4, 3, seed=1)
    x = block_diagonal_sum(on, block_diagonal_sum(on, big, small), -big)
    assert error(x.to_tt(0.05), small) <= 0.05


@pytest.mark.only("numpy")
def test_memory_stays_near_the_result(on):
    x = term = on.ring((8,) * 8, (1, *[2] * 7))
    for _ in range(19):
        x = block_diagonal_sum(on, x, term)
    tracemalloc.start()
    train = x.to_tt()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert train.ranks == term.ranks
    assert peak < 5 * 8 * x.storage  # Unrounded, the train has 400 times the ring's storage.


def test_a_long_ring_and_a_zero_ring():
    x = 1e300 * tr.random_ring((3,) * 200, 2)
    assert max(x.to_tt(1e-8).ranks) == 4
    assert x.to_tt(1e-8).log_norm() == pytest.approx(x.log_norm(), rel=1e-12)
    for ranks in (2, (2, 1, 2)):
        assert (0 * tr.random_ring((3, 3, 3), ranks)).to_tt(1e-8).ranks == (1, 1, 1)


def test_bad_arguments():
    x = tr.random_ring((3, 3, 3), 2, dtype="float32")
    with pytest.raises(ValueError, match="bond=3 is out of range"):
        x.delete_edge(3)
    with pytest.raises(ValueError, match="rank must be at least 1"):
        x.insert_edge(0)
    with pytest.raises(ValueError, match="rtol"):
        x.to_tt(-1)
    with pytest.warns(tr.ToleranceWarning, match="float32"):
        x.to_tt(1e-12)


def test_every_kind_of_edge_change(on):
    x = fading(on, (3, 3, 3), 2)
    train = x.to_tt(1e-8)
    for result in (train, train.delete_edge(2), train.insert_edge(3)):
        assert on.holds(result, "float64")
        assert error(result, x) < 1e-8
