"""The rank search behind ``decompose(method="optimize")`` and ``round(method="optimize")``."""

import itertools
import time
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trring as tr
from support import decaying, dense, dtypes, error, gaussian, host, rounding, seeds, shapes
from trring._base.goal import Goal
from trring._fitting import rank_search
from trring._fitting.optimize import optimize_against
from trring._fitting.ring_target import RingTarget
from trring._svd.problem import Problem

rtols = st.sampled_from([0.5, 0.1, 1e-2, 1e-4])


def optimized(x, **options):
    return tr.decompose(x, method="optimize", **options)


@pytest.fixture
def little_effort(monkeypatch):
    """Cut every search short, which must cost storage and never the bound."""
    allows = rank_search.Effort.allows
    monkeypatch.setattr(
        rank_search.Effort,
        "allows",
        lambda self, work=0, share=1.0: allows(self, work, share / 100),
    )


def test_finds_a_planted_ring(on, dtype):
    ring = on.ring((6, 6, 6, 6), 2, dtype, seed=1)
    rtol = 10 * rounding(dtype)
    found, info = optimized(ring.full(), rtol=rtol, return_info=True)
    assert on.holds(found, dtype)
    assert found.ranks == (2, 2, 2, 2)
    assert error(found, ring) <= rtol
    assert (info.method, info.shift) == ("optimize", None)


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [((7, 8, 9, 8), (2, 3, 4, 5)), ((2,) * 12, (2,) * 12), ((20, 20, 20, 20), (3, 3, 3, 3))],
)
def test_finds_planted_rings_of_other_forms(shape, ranks):
    ring = tr.random_ring(shape, ranks, seed=1)
    found = optimized(dense(ring), rtol=1e-10)
    assert found.ranks == ranks
    assert error(found, ring) <= 1e-10


def test_the_default_tolerance_finds_a_ring_too():
    ring = tr.random_ring((6, 6, 6, 6), 2, seed=1)
    found = optimized(dense(ring))
    assert found.ranks == ring.ranks
    assert error(found, ring) < rounding("float64")


def test_a_cyclic_product_of_signs_is_a_ring_of_rank_two(on):
    bits = np.array(list(itertools.product([0, 1], repeat=8)))
    x = ((-1.0) ** np.sum(bits * np.roll(bits, 1, axis=1), axis=1)).reshape((2,) * 8)
    assert max(tr.tr_svd(x, rtol=1e-10).ranks) == 4
    found = optimized(on.array(x), rtol=1e-10)
    assert found.ranks == (2,) * 8
    assert error(found, x) <= 1e-10


def test_noise_below_the_tolerance_is_not_fitted():
    x = dense(tr.random_ring((8, 8, 8, 8), 3, seed=1))
    x += 0.01 * x.std() * gaussian(x.shape)
    found = optimized(x, rtol=0.02)
    assert found.ranks == (3, 3, 3, 3)
    assert error(found, x) <= 0.02


@pytest.mark.usefixtures("little_effort")
@pytest.mark.only("numpy", "torch")
@given(shapes(1, 5, 6), dtypes, rtols, seeds)
def test_meets_the_tolerance_and_never_loses_to_auto(on, shape, dtype, rtol, seed):
    x = on.array(decaying(shape, dtype, seed, ratio=0.7))
    found = optimized(x, rtol=rtol, seed=seed)
    assert on.holds(found, dtype)
    assert error(found, x) <= rtol
    assert found.storage <= tr.decompose(x, rtol=rtol, seed=seed).storage


def test_beats_auto_on_a_photograph():
    from skimage import data

    x = data.astronaut()[::8, ::8].reshape(8, 8, 8, 8, 3)
    problem = Problem.of(x.astype(float), Goal(0.2))
    steps = []
    found, _ = optimize_against(problem, lambda *step: steps.append(step), 3e9, lambda *_: False)
    assert error(tr.TensorRing(found.cores), x) <= 0.2
    assert found.storage < 0.8 * tr.decompose(x, rtol=0.2).storage
    storages = [storage for storage, _ in steps]
    assert storages == sorted(storages, reverse=True)
    assert steps[-1] == (found.storage, pytest.approx(problem.measure(found), rel=1e-3))


def test_a_ring_whose_error_is_not_confirmed_is_not_returned(monkeypatch):
    honest = rank_search.sweeps
    monkeypatch.setattr(
        rank_search,
        "sweeps",
        lambda *arguments: (rank_search.Fit(fit.cores, 0.0) for fit in honest(*arguments)),
    )
    ring = tr.random_ring((4, 4, 4, 4), 3, seed=1)
    assert error(optimized(dense(ring), rtol=1e-3), ring) <= 1e-3
    assert error(ring.round(1e-3, method="optimize"), ring) <= 1e-3


@pytest.mark.usefixtures("little_effort")
def test_the_default_effort_does_not_depend_on_the_clock(monkeypatch):
    x = decaying((6, 6, 6, 6), ratio=0.8)
    first = optimized(x, rtol=0.1)
    monkeypatch.setattr(time, "monotonic", itertools.count(step=1000).__next__)
    assert all(map(np.array_equal, optimized(x, rtol=0.1).cores, first.cores))


def test_a_step_that_is_too_large_is_reported_as_a_lack_of_effort(monkeypatch):
    x = dense(tr.random_ring((6, 6, 6, 6), 2, seed=1))
    assert optimized(x, rtol=1e-8, return_info=True)[1].stop_reason == "finished"
    monkeypatch.setattr(rank_search, "SETTINGS", replace(rank_search.SETTINGS, max_step_work=0))
    assert optimized(x, rtol=1e-8, return_info=True)[1].stop_reason == "effort"


def test_max_time_returns_the_best_so_far(monkeypatch):
    ring = tr.random_ring((6, 6, 6, 6), 3, seed=1)
    twice = block_sum(ring, ring)
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    for search, plain in [
        (
            lambda time: optimized(dense(twice), rtol=1e-8, max_time=time),
            tr.decompose(dense(twice)),
        ),
        (lambda time: twice.round(1e-8, method="optimize", max_time=time), twice),
    ]:
        results = [search(ticks) for ticks in (0, 5, 1000)]
        assert [r.storage for r in results] == [plain.storage, plain.storage, ring.storage]
        assert max(error(result, twice) for result in results) <= 1e-8


def test_max_rank_is_met_by_a_ring_where_no_sweep_of_svds_meets_it():
    ring = tr.random_ring((6, 6, 6, 6), 3, seed=1)
    for found in (
        optimized(dense(ring), rtol=1e-8, max_rank=3),
        ring.to_tt().round(1e-8, max_rank=3, method="optimize"),
    ):
        assert found.ranks == (3, 3, 3, 3)
        assert error(found, ring) <= 1e-8


@pytest.mark.parametrize("kind", ["dense", "ring"])
def test_a_cap_that_is_too_low_gives_a_warning_and_a_better_fit(kind):
    ring = tr.random_ring((6, 6, 6, 6), 3, seed=1)

    def reduced(**options):
        if kind == "ring":
            return ring.round(1e-8, max_rank=2, **options)
        return tr.decompose(dense(ring), rtol=1e-8, max_rank=2, **options)

    with pytest.warns(tr.ToleranceWarning) as caught:
        found = reduced(method="optimize")
    assert max(found.ranks) == 2
    assert f"{error(found, ring):.3g}" in str(caught[0].message)
    with warnings.catch_warnings(action="ignore"):
        assert error(found, ring) < error(reduced(), ring)


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e200])
def test_scale_changes_nothing(scale):
    ring = scale * tr.random_ring((5, 5, 5, 5), 2, seed=1)
    for found in (
        optimized(ring.full(), rtol=1e-8),
        block_sum(ring / 2, ring / 2).round(1e-8, method="optimize"),
    ):
        assert found.ranks == (2 if scale else 1,) * 4
        assert error(found, ring) <= 1e-8


def test_a_tolerance_beyond_the_precision_gives_a_warning():
    ring = tr.random_ring((4, 4, 4), 2, dtype="float32", seed=1)
    with pytest.warns(tr.ToleranceWarning, match="float32"):
        assert error(optimized(ring.full(), rtol=1e-12), ring) < rounding("float32")
    with pytest.warns(tr.ToleranceWarning, match="float32"):
        assert error(ring.round(1e-12, method="optimize"), ring) < rounding("float32")


def test_rtol_zero_drops_nothing():
    ring = tr.random_ring((4, 4, 4), 2, seed=1)
    assert error(optimized(dense(ring), rtol=0), ring) < rounding("float64")
    assert error(ring.round(0, method="optimize"), ring) < rounding("float64")


# Rounding


def block_sum(a, b):
    """Add two rings with every core block-diagonal, which hides from the sweep what they share."""
    cores = []
    for one, other in zip(map(host, a.cores), map(host, b.cores), strict=True):
        left, _, right = other.shape
        core = np.pad(one, [(0, left), (0, 0), (0, right)])
        core[-left:, :, -right:] = other
        cores.append(core)
    return tr.TensorRing(cores)


def regauged(ring):
    gauges = [gaussian((rank, rank), seed=k) for k, rank in enumerate(ring.ranks)]
    return tr.TensorRing(
        np.einsum("ab,bic,cd->aid", np.linalg.inv(left), core, right)
        for left, core, right in zip(gauges, ring.cores, [*gauges[1:], gauges[0]], strict=True)
    )


REDUNDANT = {
    "block sum": lambda x: block_sum(x, x),
    "two gauges": lambda x: x + regauged(x),
    "detached loop": lambda x: x * tr.TensorRing([np.stack([np.eye(2)] * 6, axis=1)] * x.ndim),
}


@pytest.mark.parametrize("kind", REDUNDANT)
def test_rounding_removes_redundancy_round_the_loop(kind):
    ring = REDUNDANT[kind](tr.random_ring((6,) * 6, 3, seed=1))
    assert max(ring.round(1e-10).ranks) == 6
    found = ring.round(1e-10, method="optimize")
    assert found.ranks == (3,) * 6
    assert error(found, ring) <= 1e-10


def test_rounding_sees_the_loop_on_every_backend(on):
    ring = REDUNDANT["two gauges"](tr.random_ring((6,) * 4, 2, seed=1)).to(
        on.backend, device=on.device
    )
    found = ring.round(1e-10, method="optimize")
    assert on.holds(found, "float64")
    assert found.ranks == (2,) * 4
    assert error(found, ring) <= 1e-10


@given(shapes(2, 5, 4), dtypes, st.sampled_from([1, 1e-3, 1e-9]), seeds)
@np.errstate(all="ignore")
def test_the_cheap_bound_on_the_distance_of_two_rings_is_one(shape, dtype, gap, seed):
    target = RingTarget(tr.random_ring(shape, 3, dtype=dtype, seed=seed).cores)
    ring = tr.TensorRing(target.cores)
    other = ring + gap * tr.random_ring(shape, 2, dtype=dtype, seed=seed + 1)
    actual = np.linalg.norm(dense(other) - dense(ring)) ** 2
    assert actual <= target.squared_error_bound(other.cores)
    if dtype == "float64":
        assert target.squared_error_bound(other.cores) == pytest.approx(actual, abs=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_rounding_at_the_default_tolerance(dtype):
    ring = tr.random_ring((5, 5, 5, 5), 2, dtype=dtype, seed=1)
    found = block_sum(ring, ring).round(method="optimize")
    assert (found.ranks, found.dtype) == (ring.ranks, dtype)
    assert error(found, 2 * ring) < rounding(dtype)


def test_rounding_a_long_ring_of_huge_norm():
    ring = tr.TensorRing([2.0**60 * core for core in tr.random_ring((4,) * 20, 2, seed=1).cores])
    found = block_sum(ring, ring).round(1e-8, method="optimize")
    assert found.ranks == ring.ranks
    assert (found - 2 * ring).log_norm() - (2 * ring).log_norm() <= np.log(1e-8)


@pytest.mark.usefixtures("little_effort")
def test_rounding_spends_the_tolerance_that_the_sweep_leaves():
    cores = tr.random_ring((6, 6, 6, 6), 6, seed=1).cores
    ring = tr.TensorRing([core * 0.5 ** np.arange(6) for core in cores])
    swept, found = ring.round(0.1), ring.round(0.1, method="optimize")
    assert found.storage < 0.8 * swept.storage
    assert error(swept, ring) < error(found, ring) <= 0.1


def test_rounding_a_difference_that_cancels():
    x = tr.random_ring((4, 4, 4, 4), 2, seed=1)
    difference = block_sum(x, -(1 + 1e-6) * x)
    assert error(difference.round(1e-3, method="optimize"), -1e-6 * x) <= 1e-3
    assert np.abs(dense((x - x).round(method="optimize"))).max() < 1e-13


@pytest.mark.usefixtures("little_effort")
@pytest.mark.only("numpy", "torch")
@settings(max_examples=20)
@given(shapes(1, 5, 4), st.integers(1, 4), dtypes, rtols, seeds)
def test_rounding_meets_the_tolerance_and_never_loses_to_the_sweep(
    on, shape, rank, dtype, rtol, seed
):
    ring = on.ring(shape, rank, dtype, seed) + 0.05 * on.ring(shape, 2, dtype, seed + 1)
    found = ring.round(rtol, method="optimize")
    assert on.holds(found, dtype)
    assert error(found, ring) <= rtol
    assert found.storage <= ring.round(rtol).storage
