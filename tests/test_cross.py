"""`cross` and `elementwise`, against the whole grid wherever that can be formed."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trring as tr
from function_workloads import fraction
from support import dense, dtypes, eager, error, gaussian, host, rounding, seeds, shapes, thresholds
from trring._cores import evaluation
from trring._cross.points import Vicinity
from trring._cross.search import _Progress
from trring._cross.settings import SETTINGS

GRID = (8,) * 6
BITS = (2,) * 18


def every(shape):
    return np.indices(shape, dtype=np.int16).reshape(len(shape), -1).T


def table(function, shape):
    return function(every(shape)).reshape(shape)


def smooth(i):
    return 1 / (1 + i.sum(axis=1) / 7)


def spike(i):
    return (i == 5).all(axis=1) * 1.0


class Recorded:
    def __init__(self, function):
        self.function, self.batches = function, []

    def __call__(self, indices):
        self.batches.append(indices.copy())
        return self.function(indices)

    @property
    def indices(self):
        return np.concatenate(self.batches)


def test_the_ring_is_where_the_values_are(on, dtype):
    shape = (12, 9, 11, 10, 8)
    phase = 1j if dtype == "complex64" else 0
    x = table(lambda i: smooth(i) * np.exp(phase * np.sqrt(1 + i[:, 0] + i[:, 3])), shape)
    ring, info = tr.cross(
        lambda i: on.array(x[*i.T], dtype), shape, rtol=1e-3, method="train", return_info=True
    )
    assert on.holds(ring, dtype)
    assert error(ring, x) <= 1e-3
    assert info.rel_error == pytest.approx(error(ring, x), rel=0.5)
    assert info.evaluations < x.size / 4
    assert (info.method, info.stop_reason) == ("train", "rtol")


def test_backend_places_the_indices_and_the_ring(on, capsys):
    def function(indices):
        assert tr.backends.get(indices) is on.backend
        assert on.backend.device(indices) == on.device
        return smooth(host(indices))

    place = {"backend": on.backend, "device": on.device}
    ring = tr.cross(function, (30, 30, 30), rtol=1e-6, progress=True, **place)
    assert on.holds(ring, "float64")
    assert error(ring, table(smooth, ring.shape)) <= 1e-6
    assert "steps" in capsys.readouterr().err


@eager
@settings(max_examples=10)
@given(shapes(), dtypes, seeds, st.sampled_from([None, 0.3, 1e-3]))
def test_any_small_array_is_within_the_tolerance(on, shape, dtype, seed, rtol):
    x = gaussian(shape, dtype, seed)
    ring = tr.cross(lambda i: on.array(x[*i.T]), shape, rtol=rtol)
    assert on.holds(ring, dtype)
    assert error(ring, x) <= (rtol or 0) + rounding(dtype)


@settings(max_examples=8)
@given(st.permutations([1, 2, 3, 7, 16, 30]), st.integers(1, 2), dtypes, seeds)
def test_a_planted_ring_is_recovered(shape, rank, dtype, seed):
    x = dense(tr.random_ring(shape, rank, dtype=dtype, seed=seed))
    ring = tr.cross(lambda i: x[*i.T].astype(dtype), shape, rtol=1e-4, seed=seed)
    assert error(ring, x) <= 1e-4
    assert max(ring.ranks) <= rank**2


@pytest.mark.parametrize(("extra", "reason"), [(0, "finished"), (1, "rtol")])
def test_only_a_small_grid_is_evaluated_whole(extra, reason):
    shape = (8, 8, 8, SETTINGS.small_grid // 512 + 8 * extra)
    ring, info = tr.cross(lambda i: i.sum(axis=1), shape, rtol=1e-8, return_info=True)
    assert (info.stop_reason, info.evaluations < ring.size) == (reason, bool(extra))
    assert error(ring, table(lambda i: i.sum(axis=1), shape)) <= 1e-8


HARD = {
    "a narrow peak": (lambda i: np.exp(-2 * ((i - 5.3) ** 2).sum(axis=1)), GRID),
    "a peak on a slope": (lambda i: smooth(i) + np.exp(-4 * ((i - 5.3) ** 2).sum(axis=1)), GRID),
    "a kink": (lambda i: np.abs(i.sum(axis=1) - 12.5), GRID),
    "the largest index": (lambda i: i.max(axis=1), GRID),
    "zero but in a corner": (lambda i: np.maximum(i.sum(axis=1) - 35.0, 0), GRID),
    "zero but in a ball": (lambda i: ((i - 4) ** 2).sum(axis=1) < 6, GRID),
    "equal ends": (lambda i: i[:, 0] == i[:, -1], GRID),
    "parity": (lambda i: i.sum(axis=1) % 2, BITS),
    "two equal entries far apart": (lambda i: (i == i[:, :1]).all(axis=1) + 1e-3, BITS),
    "a jump": (lambda i: fraction(i) > 0.3337, BITS),
    "a cusp": (lambda i: np.sqrt(np.abs(fraction(i) - 0.7071)), BITS),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.broad
def test_functions_that_trap_local_pivoting(name):
    function, shape = HARD[name]
    x = table(function, shape)
    for seed in range(2):
        ring, info = tr.cross(
            function, shape, rtol=1e-6, method="train", seed=seed, return_info=True
        )
        assert error(ring.full(), x) <= 1e-6
        assert info.evaluations < x.size / 4


@pytest.mark.parametrize(("shape", "kink"), [(GRID, 12.5), ((10,) * 5, 16.5)])
@pytest.mark.broad
def test_a_kink_that_shows_only_near_an_end_is_found(shape, kink):
    def function(i):
        return np.abs(i.sum(axis=1) - kink)

    x = table(function, shape)
    rings = (tr.cross(function, shape, rtol=1e-6, method="train", seed=k) for k in range(10))
    assert sum(error(ring.full(), x) > 1e-6 for ring in rings) == 0


def test_an_estimate_that_was_low_by_chance_does_not_end_the_run():
    def stalls(errors):
        progress = _Progress(aim=1e-7, acceptable=5e-7)
        for value in errors:
            progress.record(value, storage=100)
        return progress.stalls

    assert stalls([1e-2, 1e-7, 1e-7, 1e-7, 1e-7, 1e-4]) < SETTINGS.patience
    assert stalls([1e-2, 1e-7, 1e-4, 1e-7]) == 0
    assert stalls([1e-7, 1e-4] * 10) >= SETTINGS.patience


def test_a_rare_region_of_a_large_grid_is_found():
    """Fewer than one uniform sample in 10⁵ lies beyond the kink."""
    ring = tr.cross(lambda i: np.abs(i.sum(axis=1) - 1.5), (2,) * 22, rtol=1e-6, method="train")
    beyond = np.eye(23, 22, dtype=int)
    assert ring.entries(beyond) == pytest.approx([0.5] * 22 + [1.5], abs=1e-3)


def test_start_finds_what_no_sample_would():
    shape, peaks = (20,) * 8, np.random.default_rng(0).integers(1, 19, (12, 8))

    def function(i):
        return 1 + 1e5 * (i[:, None] == peaks).all(axis=2).any(axis=1)

    ring = tr.cross(function, shape, rtol=1e-8, start=peaks, method="train")
    assert ring.entries(peaks) == pytest.approx(1 + 1e5, rel=1e-6)
    assert ring.sum() == pytest.approx(ring.size + 12e5, rel=1e-7)


def test_all_samples_zero_is_a_warning_and_start_the_remedy():
    at = (3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8)

    def hidden(i):
        return (i == at).all(axis=1) * 1.0

    with pytest.warns(tr.ToleranceWarning, match="Every sample .* zero.* start"):
        assert tr.cross(hidden, (10,) * 12, rtol=1e-6).norm() == 0
    ring = tr.cross(hidden, (10,) * 12, rtol=1e-6, start=at)
    assert (ring[at], ring.norm()) == pytest.approx((1, 1))
    assert tr.cross(spike, (10,) * 12, rtol=1e-6).norm() == pytest.approx(1)  # On the diagonal.
    assert tr.cross(spike, (5, 5), rtol=1e-6).norm() == 0  # Every entry was seen.


def test_a_grid_that_is_half_known_to_be_zero_is_finished():
    for at in np.random.default_rng(0).integers(0, 27, (4, 3)):
        ring = tr.cross(lambda i, at=at: (i == at).all(axis=1), (27,) * 3, rtol=1e-6)
        assert (ring[tuple(at)], ring.norm()) == pytest.approx((1, 1))


def test_batches_are_large_and_no_index_repeats():
    function = Recorded(smooth)
    ring, info = tr.cross(function, (16,) * 8, rtol=1e-8, method="train", return_info=True)
    assert len(np.unique(function.indices, axis=0)) == len(function.indices) == info.evaluations
    assert info.evaluations / len(function.batches) > 100

    with thresholds(batch_integers=8 * 50):
        again = tr.cross(function := Recorded(smooth), ring.shape, rtol=1e-8, method="train")
        assert max(map(len, function.batches)) == 50
        assert all(map(np.array_equal, ring.cores, again.cores))


@pytest.mark.parametrize("most", [1, 2, 30, 400, 3000, 9000])
def test_max_evaluations_holds_and_warns(most):
    function = Recorded(lambda i: np.abs(i.sum(axis=1) - 20.5))
    with pytest.warns(tr.ToleranceWarning, match="max_evaluations ended the run"):
        ring, info = tr.cross(function, GRID, rtol=1e-8, max_evaluations=most, return_info=True)
    assert len(function.indices) == info.evaluations <= most
    assert info.stop_reason == "max_evaluations"
    if most >= 400:
        assert 0.5 < info.rel_error / error(ring, table(function.function, GRID)) < 2


def test_max_rank_wins_and_warns_only_against_an_rtol():
    with pytest.warns(tr.ToleranceWarning, match="estimated .* ranks are limited"):
        ring, info = tr.cross(smooth, GRID, rtol=1e-8, max_rank=2, return_info=True)
    assert max(ring.ranks) == 2
    assert 0.5 < info.rel_error / error(ring, table(smooth, GRID)) < 2
    assert max(tr.cross(smooth, GRID, rtol=None, max_rank=2).ranks) == 2


def test_noise_ends_the_run_with_its_level(monkeypatch):
    def noisy(i):
        return 1 + 1e-3 * np.sin(1e5 * (i @ np.sqrt(np.arange(2, 10))) ** 2)

    monkeypatch.setitem(vars(SETTINGS), "effort", 2**14)
    with pytest.warns(tr.ToleranceWarning, match="as it does on noise"):
        _, info = tr.cross(noisy, (10,) * 8, rtol=1e-6, method="train", return_info=True)
    assert info.stop_reason == "effort"
    assert 5e-4 < info.rel_error < 2e-2


def test_a_tolerance_below_the_dtype_warns():
    with pytest.warns(tr.ToleranceWarning, match="float32"):
        ring = tr.cross(lambda i: smooth(i).astype("float32"), GRID, rtol=1e-10, method="train")
    assert error(ring, table(smooth, GRID)) < 1e-5


@pytest.mark.parametrize("scale", [1e-290, 1e290])
@pytest.mark.parametrize("shape", [(6, 6, 6), GRID])
def test_any_scale(shape, scale):
    ring = tr.cross(lambda i: scale * smooth(i), shape, rtol=1e-6, method="train")
    assert error(ring.full() / scale, table(smooth, shape)) <= 1e-6


def test_the_ring_is_closed():
    def wrap(i):
        return np.exp(np.cos(i[:, 0] * i[:, -1] / 49 + i[:, 1:-1].sum(axis=1) / 28))

    train, ring = (tr.cross(wrap, GRID, rtol=1e-6, method=m) for m in ("train", "auto"))
    assert train.ranks[0] == 1 < ring.ranks[0]
    assert ring.storage < train.storage / 2
    assert error(ring, table(wrap, GRID)) <= 1e-6


def test_optimize_fits_a_true_ring():
    x = dense(tr.random_ring((7,) * 5, 2))
    ring = tr.cross(lambda i: x[*i.T], x.shape, rtol=1e-4, method="optimize")
    assert ring.ranks == (2,) * 5
    assert error(ring, x) <= 1e-4


def test_evaluations_are_linear_in_the_axes():
    def evaluations(ndim):
        function = lambda i: np.sin(i.sum(axis=1) / 3)  # noqa: E731
        ring, info = tr.cross(function, (6,) * ndim, rtol=1e-8, method="train", return_info=True)
        points = np.random.default_rng(0).integers(0, 6, (100, ndim))
        assert error(ring.entries(points), function(points)) <= 1e-8
        return info.evaluations

    assert evaluations(120) <= 4 * evaluations(30)


def bad_at(action):
    def function(i):
        return action(smooth(i), (i[:, 1] == 3) & (i[:, 2] == 4))

    return function


def raising(values, is_bad):
    return 1 / 0 if is_bad.any() else values


@pytest.mark.parametrize(
    ("function", "kind", "message"),
    [
        (bad_at(lambda v, bad: np.where(bad, np.nan, v)), ValueError, r"nan at index \(\d, 3, 4,"),
        (bad_at(lambda v, bad: np.where(bad, np.inf, v)), ValueError, r"inf at index \(\d, 3, 4,"),
        (bad_at(np.ma.masked_array), ValueError, r"nan at index \(\d, 3, 4,"),
        (bad_at(raising), RuntimeError, r"ZeroDivisionError.* at index \(\d, 3, 4,"),
        (lambda i: i, ValueError, r"returned shape .* the first is \(\d, "),
        (lambda i: None, TypeError, "returned None"),
        (np.ones(GRID), TypeError, "must be callable"),
    ],
)
def test_a_bad_function_is_named_with_its_index(function, kind, message):
    with pytest.raises(kind, match=message):
        tr.cross(function, GRID, rtol=1e-6)


def test_values_that_turn_complex_are_refused():
    function = Recorded(lambda i: smooth(i) * (1j if len(function.batches) > 1 else 1))
    with pytest.raises(TypeError, match="complex dtype from every call"):
        tr.cross(function, GRID, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"method": "svd"}, ValueError, "method"),
        ({"max_evaluations": 0}, ValueError, "max_evaluations"),
        ({"seed": -1}, ValueError, "seed"),
        ({"start": [[8] * 6]}, IndexError, "8"),
        ({"start": [[0, 0]]}, ValueError, "shape"),
    ],
)
def test_bad_options(options, kind, message):
    with pytest.raises(kind, match=message):
        tr.cross(smooth, GRID, rtol=1e-6, **options)


def test_elementwise_matches_dense(on, dtype):
    a, b = (on.ring((10, 11, 9, 10), (1, 2, 2, 2), dtype, seed) for seed in (0, 1))
    ring = tr.elementwise(lambda x, y: x * x - y, a, b, rtol=1e-3, method="train")
    assert on.holds(ring, dtype)
    assert error(ring, dense(a) ** 2 - dense(b)) <= 1e-3


def test_elementwise_sees_a_peak_of_its_input():
    peak = tr.TensorRing([np.eye(10)[None, 3, :, None]] * 12)
    ring = tr.elementwise(np.expm1, peak, rtol=1e-8)
    assert (ring[(3,) * 12], ring.norm()) == pytest.approx((math.e - 1,) * 2)


def test_elementwise_warns_if_the_entries_are_noise():
    a, b = tr.random_ring((4, 5, 6), 2), tr.random_ring((4, 5, 6), 2, seed=1)
    with pytest.warns(tr.ToleranceWarning, match="terms cancel"):
        tr.elementwise(np.abs, (a + 1e-13 * b) - a, rtol=1e-6)
    with warnings.catch_warnings(action="error"):
        assert error(tr.elementwise(np.cos, a - a, rtol=1e-6), np.ones(a.shape)) <= 1e-6


def test_elementwise_tells_if_the_entries_underflow(on):
    def tiny(dtype, scale):
        return tr.TensorRing(scale * core for core in on.ring((5,) * 4, 2, dtype).cores)

    with pytest.warns(tr.ToleranceWarning, match="cannot hold values"):
        tr.elementwise(lambda x: x, tiny("float64", 1e-100), rtol=1e-3)
    with pytest.raises(ValueError, match="do not fit"):
        tr.elementwise(lambda x: x, tiny("float32", 1e-13), rtol=1e-3)


def test_a_lone_peak_is_no_underflow():
    peak = tr.TensorRing([np.eye(10, dtype="float32")[None, 3, :, None]] * 100)
    assert tr.elementwise(np.expm1, peak, rtol=1e-3).norm() == pytest.approx(math.e - 1, rel=1e-3)


def test_elementwise_refuses_what_is_no_list_of_like_rings():
    a = tr.random_ring((4, 5), 2)
    with pytest.raises(TypeError, match="at least one ring"):
        tr.elementwise(np.abs, rtol=0.1)
    with pytest.raises(TypeError, match="Ring 1"):
        tr.elementwise(np.add, a, a.full(), rtol=0.1)
    with pytest.raises(ValueError, match="shape"):
        tr.elementwise(np.add, a, a.T, rtol=0.1)


def test_a_vicinity_draws_by_its_density():
    shape, count = (5, 2, 1, 9), 200_000
    vicinity = Vicinity(shape, np.array([[0, 1, 0, 8], [2, 0, 0, 3]]))
    density = np.exp(vicinity.log_density(every(shape))) / math.prod(shape)
    drawn = np.ravel_multi_index(vicinity.draw(count, np.random.default_rng(0)).T, shape)
    assert density.sum() == pytest.approx(1)
    gaps = np.abs(np.bincount(drawn, minlength=density.size) - count * density)
    assert (gaps <= 5 * np.sqrt(count * density) + 1).all()


@eager
@pytest.mark.parametrize("threshold", [0, 2**40])
def test_both_ways_to_read_a_train(on, dtype, threshold):
    with thresholds(grouped_entries=threshold):
        ring = on.ring((3, 1, *[2] * 9), (1, *[3] * 10), dtype)
        points = np.random.default_rng(0).integers(0, ring.shape, (300, ring.ndim))
        values = evaluation.values_at(ring.cores, points)
        assert error(values, dense(ring)[*points.T]) <= rounding(dtype)


def test_the_example_agrees_with_its_independent_answers():
    import integrals

    for result, answer, _ in (integrals.corner_peak(), integrals.partition_function()):
        assert result == pytest.approx(answer, rel=1e-7)
