"""The edge moves of a batch, and what becomes of items that fail a check."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from support import decaying, dense, dtypes, eager, error, host, rounding, seeds, shapes, thresholds
from trring._batch import cuts


def batch_of(on, shape=(6, 5, 4, 5), dtype="float64", seed=0, r0=2):
    xs = [decaying(shape, dtype, seed + k, ratio) for k, ratio in enumerate([0.05, 0.3, 0.6])]
    xs = np.stack([1e-9 * xs[0], xs[1], 0 * xs[1], 1e9 * xs[2]])
    return tr.decompose_batch(on.array(xs), rtol=0.01, shift=0, r0=r0)


def errors_of(result, batch):
    return np.array([error(ring, dense(old)) for ring, old in zip(result, batch, strict=True)])


@pytest.mark.parametrize("bond", [0, 2])
def test_deleting_an_edge_gives_each_item_the_ranks_of_its_train(on, dtype, bond):
    batch = batch_of(on, dtype=dtype)
    trains, info = batch.delete_edge(bond, rtol=0.05, return_info=True)
    errors = errors_of(trains, batch)
    assert on.holds(trains, dtype)
    assert set(trains.ranks[:, bond]) == {1}
    assert np.all(errors <= host(trains.errors) + rounding(dtype))
    assert info.rel_error == pytest.approx(errors.max(), rel=1e-3)
    assert host(trains.errors).max() <= 0.05
    for train, ring in zip(trains, batch.to("numpy"), strict=True):
        assert train.storage <= tr.tr_svd(dense(ring), rtol=0.049, shift=bond).storage


def test_inserting_an_edge_divides_the_rank_of_every_item(on):
    trains = batch_of(on, r0=1)
    rings = trains.insert_edge(2)
    assert len(set(trains.ranks[:, 1])) > 2
    assert np.all(rings.ranks[:, 1] <= -(-trains.ranks[:, 1] // 2))
    assert rings.ranks[:, 0].max() == 2
    assert errors_of(rings, trains).max() <= rounding("float64")
    assert np.array_equal(rings.to_tt(1e-10).ranks, trains.ranks)


@eager
@given(shapes(max_axes=4), dtypes, seeds, st.sampled_from([0.3, 1e-3, None]), st.booleans())
def test_every_move_meets_its_tolerance(on, shape, dtype, seed, rtol, rounds_early):
    batch = batch_of(on, shape, dtype, seed, r0=min(shape[0], 2) if len(shape) > 1 else 1)
    with thresholds(unrounded_rank=1 if rounds_early else 32):
        results = batch.delete_edge(seed % len(shape), rtol=rtol), batch.insert_edge(3, rtol=rtol)
    for result in results:
        assert errors_of(result, batch).max() <= (rtol or 4 * rounding(dtype))


def test_a_cap_on_a_move_names_the_worst_item(on):
    batch = batch_of(on)
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited") as caught:
        trains = batch.to_tt(1e-3, max_rank=2)
    assert trains.ranks.max() == 2
    assert f"item {errors_of(trains, batch).argmax()} " in str(caught[0].message)


@eager
def test_items_that_cancel_are_rounded_as_far_as_they_can_be(on):
    batch = batch_of(on, dtype="float32", r0=1)
    small = batch[::-1] * on.array([1e-24, 0, 1e-6, 1e12], "float32")
    difference = (batch + small) - batch
    result = difference.round(0.01)
    assert errors_of(result[[0, 2, 3]], difference[[0, 2, 3]]).max() <= 0.01
    assert host(result.norm())[1] == 0


@eager
@pytest.mark.parametrize("call", ["decompose_batch", "round", "to_tt"])
def test_only_the_items_that_a_fault_spoils_are_computed_again(on, monkeypatch, call):
    batch, cut_within, counts = batch_of(on, r0=1), cuts.cut_within, set()

    def faulty(stack, limits, multiple, method):
        basis, *rest = cut_within(stack, limits, multiple, method)
        counts.add(count := stack.shape[0])
        factors = np.where(np.arange(count) % 2 * (count == 4), 0.9, 1)[:, None, None]
        return basis * tr.backends.get(basis).asarray(factors, device=basis.device), *rest

    monkeypatch.setattr(cuts, "cut_within", faulty)
    if call == "decompose_batch":
        result = tr.decompose_batch(batch.full(), rtol=0.02, shift=0, r0=1)
    else:
        result = getattr(batch, call)(0.02)
    assert errors_of(result, batch).max() <= 0.02
    assert counts == {4, 2}
