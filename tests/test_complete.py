"""Completion from some of the entries."""

import itertools
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trring as tr
from support import dense, dtypes, eager, error, gaussian, rounding, seeds, shapes, thresholds
from trring._base import effort
from trring._fitting import observations
from trring._fitting.environments import as_rows


def planted(shape=(8, 8, 8, 8), ranks=2, share=0.3, dtype="float64"):
    """Return the dense form of a ring, and a mask that shows a share of it."""
    x = dense(tr.random_ring(shape, ranks, dtype=dtype, seed=1)).astype(dtype)
    return x, np.random.default_rng(0).random(shape) < share


def smooth(length, ndim, share):
    """Return 1 / (1 + Σ x) on a grid, and a mask that shows a share of it."""
    x = 1 / (1 + sum(np.meshgrid(*[np.linspace(0, 1, length)] * ndim)))
    return x, np.random.default_rng(0).random(x.shape) < share


@pytest.fixture
def clock(monkeypatch):
    """Make each update of a core take a second, and nothing else any time."""
    clock, equations = SimpleNamespace(now=0), observations.Observations.equations

    def timed(*arguments):
        clock.now += 1
        return equations(*arguments)

    monkeypatch.setattr(observations.Observations, "equations", timed)
    monkeypatch.setattr(effort, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.mark.parametrize("tile", [3, 50, 4096])
def test_each_slice_gets_the_equations_of_its_own_entries(tile):
    with thresholds(observed_tile=tile):
        shape, ranks = (5, 2, 3, 4, 3), (2, 3, 1, 2, 3)
        cores = list(tr.random_ring(shape, ranks, dtype="complex128").cores)
        shares = np.array([0.1, 0, 1, 0.3, 0.02]).reshape(5, 1, 1, 1, 1)
        indices = np.argwhere(np.random.default_rng(0).random(shape) < shares)
        values = gaussian(len(indices), "complex128")
        seen = observations.Observations(shape, indices, values)
        residuals = values - dense(tr.TensorRing(cores))[tuple(indices.T)]
        for axis in range(5):
            grams, projections, total = seen.equations(cores, axis, as_rows(cores[axis]))
            others = [(axis + step) % 5 for step in range(1, 5)]
            design = np.array(
                [
                    np.linalg.multi_dot([cores[k][:, i[k]] for k in others]).T.ravel()
                    for i in indices
                ]
            )
            member = indices[:, axis] == np.arange(shape[axis])[:, None]
            assert error(grams, np.einsum("im,ma,mb->iab", member, design, design.conj())) < 1e-13
            assert error(projections, member * residuals @ design.conj()) < 1e-13
            assert total == pytest.approx(np.linalg.norm(residuals) ** 2)


@pytest.mark.parametrize("ranks", [None, 2])
def test_recovers_a_ring(on, dtype, ranks):
    x, seen = planted(dtype=dtype)
    ring = tr.complete(on.array(np.where(seen, x, np.nan), dtype), ranks=ranks)
    assert on.holds(ring, dtype)
    assert ring.ranks == (2, 2, 2, 2)
    assert error(ring, x) < 10 * rounding(dtype)


@pytest.mark.parametrize(
    ("shape", "ranks", "share"),
    [
        ((12,) * 5, (3,) * 5, 0.1),
        ((9, 10, 11, 12), (2, 3, 4, 2), 0.25),
        ((2,) * 11, (2,) * 11, 0.7),
    ],
)
@pytest.mark.broad
def test_finds_the_ranks(shape, ranks, share):
    x, seen = planted(shape, ranks, share)
    ring = tr.complete(x, seen)
    assert ring.ranks == ranks
    assert error(ring, x) < 1e-10


@pytest.mark.parametrize("ranks", [None, 1])
@pytest.mark.parametrize("length", [2, 3, 4])
def test_a_multiplication_table_gets_its_last_entry(on, dtype, length, ranks):
    x = np.outer(*[np.arange(1.0, length + 1)] * 2)
    ring = tr.complete(on.array(np.where(x == length**2, np.nan, x), dtype), ranks=ranks)
    assert ring.ranks == (1, 1)
    assert error(ring, x) < 10 * rounding(dtype)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("shape", "ranks"),
    [((12, 12), (1, 2)), ((15, 10), (1, 3)), ((3, 3, 3), (1, 1, 1)), ((5, 5, 5), (1, 2, 2))],
)
def test_small_exact_problems_are_solved_exactly(shape, ranks, seed):
    dtype, rng = (
        ["float64", "complex128", "float32", "complex64"][seed],
        np.random.default_rng(seed),
    )
    forms = zip(ranks, shape, np.roll(ranks, -1), strict=True)
    positive = tr.TensorRing([rng.random(form).astype(dtype) for form in forms])
    for truth in [positive, tr.random_ring(shape, ranks, dtype=dtype, seed=seed)]:
        x = dense(truth).astype(dtype)
        ring = tr.complete(x, rng.random(shape) < 0.85)
        assert ring.storage == truth.storage
        assert error(ring, x) < 10 * rounding(dtype)


def test_smooth_data_gets_a_limited_effort_by_default():
    x, seen = smooth(12, 4, 0.98)
    ring, info = tr.complete(x, seen, return_info=True)
    assert info.stop_reason == "effort"
    assert ring.storage < 2500
    assert error(ring, x) < 1e-5


@pytest.mark.parametrize(
    ("rtol", "dtype"), [(0.05, "complex64"), (1e-3, "float64"), (2e-5, "float32")]
)
def test_rtol_is_met_with_no_more_storage_than_the_dense_array_needs(rtol, dtype):
    x, seen = smooth(10, 3, 0.9)
    ring, info = tr.complete(x.astype(dtype), seen, rtol=rtol, return_info=True)
    assert info.stop_reason == "rtol"
    assert max(error(dense(ring)[seen], x[seen]), info.held_out_error) <= rtol
    assert ring.storage <= tr.decompose(x, rtol=rtol / 2).storage


@pytest.mark.parametrize(
    ("noise", "dtype", "options", "cause"),
    [
        (0.01, "float64", {"rtol": 1e-4}, "too noisy"),
        (0.01, "complex128", {"rtol": 1e-4, "ranks": 1}, r"at ranks=\(1, 1\)"),
        (0, "float32", {"rtol": 1e-12}, "float32 is not precise enough"),
    ],
)
def test_a_miss_is_reported_with_its_error_and_cause(noise, dtype, options, cause):
    x, seen = planted((20, 20), 1, 0.8, dtype)
    x = x + noise * x.std() * gaussian(x.shape, dtype)
    with pytest.warns(tr.ToleranceWarning, match=cause) as caught:
        ring, info = tr.complete(x, seen, return_info=True, **options)
    assert info.rel_error == pytest.approx(error(dense(ring)[seen], x[seen]), abs=1e-7)
    assert f"is {info.rel_error:.3g}, above" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("ranks", [None, 3])
def test_max_time_is_kept_and_more_of_it_helps(clock, ranks):
    (x, seen), errors = smooth(8, 4, 0.5), []
    for max_time in [0, 30, 150]:
        clock.now = 0
        with pytest.warns(tr.ToleranceWarning, match="max_time ran out"):
            ring, info = tr.complete(
                x, seen, ranks=ranks, rtol=1e-9, max_time=max_time, return_info=True
            )
        assert clock.now <= max_time
        assert info.stop_reason == "max_time"
        errors.append(error(ring, x))
    assert errors[0] == pytest.approx(error(np.full(x.shape, x.mean()), x), rel=0.01)
    assert all(later < earlier / 2 for earlier, later in itertools.pairwise(errors))


@pytest.mark.filterwarnings("ignore:The ring cannot predict")
@pytest.mark.parametrize("max_time", range(4, 16, 2))
def test_an_early_stop_is_no_worse_than_the_mean(clock, max_time):
    x, seen = smooth(8, 4, 0.1)
    ring = tr.complete(x, seen, max_time=max_time)
    assert error(ring, x) < 1.05 * error(np.full(x.shape, x.mean()), x)


def test_time_to_spare_changes_nothing(clock):
    x, seen = planted()
    ring, info = tr.complete(x, seen, max_time=1e6, return_info=True)
    assert info.stop_reason == "finished"
    assert all(map(np.array_equal, ring.cores, tr.complete(x, seen).cores))


def test_with_few_entries_the_warning_comes_exactly_when_the_ring_is_wrong():
    outcomes = set()
    for shape, rank, per_parameter, ranks, dtype in [
        ((8,) * 5, 3, 4, None, "float64"),
        ((10,) * 4, 1, 4, 1, "float32"),
        ((12,) * 3, 2, 5, 2, "complex64"),
        ((8,) * 4, 2, 6, None, "float64"),
    ]:
        share = per_parameter * sum(shape) * rank**2 / np.prod(shape)
        x, seen = planted(shape, rank, share, dtype)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ring, info = tr.complete(x, seen, ranks=ranks, return_info=True)
        is_wrong = bool(error(ring, x) > 1e-3)
        assert any("cannot predict" in str(each.message) for each in caught) == is_wrong
        assert (info.held_out_error > 0.1) == is_wrong
        outcomes.add((ranks is None, is_wrong))
    assert len(outcomes) == 4


def test_even_strong_noise_gives_no_warning():
    x, seen = planted()
    noisy = x + 0.7 * x.std() * gaussian(x.shape)
    ring, info = tr.complete(noisy, seen, ranks=2, return_info=True)
    assert info.held_out_error == pytest.approx(error(dense(ring)[~seen], noisy[~seen]), rel=0.2)


def test_a_slice_with_fewer_entries_than_unknowns_is_named():
    x, seen = planted((15, 15), (1, 3), 0.9)
    seen[4] = np.arange(15) < 2
    with pytest.warns(tr.ToleranceWarning, match="index 4 of axis 0: that slice has 3 unknowns"):
        ring = tr.complete(x, seen)
    assert error(np.delete(dense(ring), 4, 0), np.delete(x, 4, 0)) < 1e-10


def test_noise_is_averaged_out():
    x, seen = planted((10, 10, 10, 10))
    noisy = x + 0.1 * x.std() * gaussian(x.shape)
    ring, info = tr.complete(noisy, seen, return_info=True)
    assert error(ring, x) < 0.05
    assert info == tr.Info(pytest.approx(error(dense(ring)[seen], noisy[seen])), "complete")
    assert info.held_out_error == pytest.approx(error(dense(ring)[~seen], noisy[~seen]), rel=0.15)
    assert info.stop_reason == "stalled"


def test_far_too_many_parameters_do_not_diverge():
    x = 1 / (1 + sum(np.meshgrid(*[np.linspace(0, 1, 10)] * 3)))
    seen = np.random.default_rng(0).random(x.shape) < 0.2
    ring = tr.complete(x + 1e-3 * gaussian(x.shape), seen, ranks=4)
    assert ring.storage > 2 * seen.sum()
    assert error(ring, x) < 0.02


def test_every_way_to_mark_missing_entries_gives_the_same_ring():
    x, seen = planted((5, 5, 5), 1, 0.6)
    expected = tr.complete(np.where(seen, x, np.nan), ranks=1)
    junk = np.where(seen, x, np.inf)
    for arguments in [
        (junk, seen),
        (junk.tolist(), seen.tolist()),
        (np.asfortranarray(junk), seen.astype(float)),
        (np.ma.masked_invalid(junk),),
        (np.ma.masked_invalid(junk), True),
    ]:
        assert all(map(np.array_equal, tr.complete(*arguments, ranks=1).cores, expected.cores))
    assert np.array_equal(junk, np.where(seen, x, np.inf))


def test_a_mask_broadcasts_and_may_be_in_any_library(on):
    x, _ = planted((6, 6, 6), 1)
    seen = np.random.default_rng(0).random((6, 6, 1)) < 0.7
    ring = tr.complete(x * seen, on.array(seen), ranks=1, backend=on.backend, device=on.device)
    assert on.holds(ring, "float64")
    assert error(ring, x) < 1e-10


def test_where_whole_fibres_are_missing_whole_fibres_are_held_out(monkeypatch):
    subsets, subset = [], observations.Observations.subset
    monkeypatch.setattr(
        observations.Observations,
        "subset",
        lambda self, chosen: subsets.append(chosen) or subset(self, chosen),
    )
    x, seen = planted((8, 8, 5), 1, 0.8)
    assert error(tr.complete(x, seen[..., :1]), x) < 1e-10
    held, _ = subsets
    assert set(np.unique(held // 5, return_counts=True)[1]) == {5}


def test_an_empty_slice_is_named_and_gets_the_mean_of_the_others():
    x, seen = planted(share=0.5)
    seen[:, 5] = False
    with pytest.warns(UserWarning, match="at index 5 of axis 1\\.") as caught:
        filled = dense(tr.complete(x, seen, ranks=2))
    assert caught[0].filename == __file__
    others = np.delete(x, 5, axis=1)
    assert error(np.delete(filled, 5, axis=1), others) < 1e-10
    assert error(filled[:, 5], others.mean(axis=1)) < 1e-3

    seen[..., :2] = False
    with pytest.warns(UserWarning, match=r"index 5 of axis 1 or at indices \(0, 1\) of axis 3"):
        tr.complete(x, seen, ranks=1)


@eager
def test_a_vector(on):
    with pytest.warns(UserWarning, match="index 1 of axis 0"):
        ring = tr.complete(on.array([1.0, np.nan, 2.0, 6.0]))
    assert on.holds(ring, "float64")
    assert dense(ring) == pytest.approx([1, 3, 2, 6])


@pytest.mark.filterwarnings("ignore:Nothing is observed", "ignore:The ring cannot predict")
@settings(max_examples=20)
@given(shapes(1, 4, 4), st.sampled_from([None, 1, 3]), dtypes, seeds)
def test_any_input_gets_a_ring_of_sensible_size(shape, ranks, dtype, seed):
    x, seen = gaussian(shape, dtype, seed), np.random.default_rng(seed).random(shape) < 0.6
    seen.flat[0] = True
    ring = tr.complete(x, seen, ranks=ranks, seed=seed)
    assert (ring.shape, ring.dtype) == (shape, dtype)
    assert ranks is None or ring.ranks == (ranks,) * len(shape)
    assert np.abs(dense(ring)).max() < 100 * np.abs(x).max()


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e200])
def test_scale_changes_nothing(scale):
    x, seen = planted()
    ring = tr.complete(scale * x, seen)
    assert ring.ranks == (2 if scale else 1,) * 4
    assert error(ring, scale * x) < 1e-12


def test_integers_do_not_wrap_around():
    x = np.full((4, 4, 4), 255, dtype=np.uint8)
    assert error(tr.complete(x, planted(x.shape, share=0.6)[1]), x) < 1e-12


def test_max_rank_caps_the_choice(capsys):
    x, seen = planted(ranks=3, share=0.8)
    with pytest.warns(tr.ToleranceWarning) as caught:
        ring = tr.complete(x, seen, max_rank=2, rtol=1e-3, progress=True)
    assert max(ring.ranks) == 2
    assert "within max_rank=2" in str(caught[0].message)
    assert "storage" in capsys.readouterr().err


@pytest.mark.only("jax")
def test_tracing_is_refused(on):
    import jax

    with pytest.raises(TypeError, match="tracing"):
        jax.jit(tr.complete)(on.array(np.ones((3, 3))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.ones((2, 3), bool)}, r"\(2, 3\).*\(3, 3\)"),
        ({"mask": np.full((3, 3), 0.5)}, "booleans"),
        ({"mask": False}, "no observed entry"),
        ({"x": np.full((3, 3), np.nan)}, "no observed entry"),
        ({"x": [[1, np.inf], [np.nan, 2]]}, "at 1 of the observed"),
        ({"x": [[1, np.inf], [np.nan, 2]], "mask": True}, "at 2 of the observed"),
        ({"rtol": -1}, "rtol must be finite"),
        ({"max_time": np.nan}, "max_time must be finite"),
        ({"ranks": 0}, "at least 1"),
        ({"ranks": 2, "max_rank": 2}, "Leave out max_rank"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        tr.complete(**{"x": np.ones((3, 3)), **options})


def test_the_il2_example_predicts_hidden_experiments_better_than_a_mean():
    import complete_il2

    x = complete_il2.load()
    ring_error, mean_error = complete_il2.check_on_hidden_experiments(x)
    assert ring_error < 0.9 * mean_error
    assert complete_il2.check_on_hidden_experiments(x, ranks=1)[0] > mean_error
    # Rank 1 is off by 0.4 on both. Rounding steers a search, and one in six ends where its
    # estimate is as poor, and says so.
    seen, estimates = ~np.isnan(x), []
    for seed in range(3):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ring, info = tr.complete(x, return_info=True, seed=seed)
        assert error(dense(ring)[seen], x[seen]) < 0.25
        assert (info.held_out_error < 0.33) == (not caught)
        estimates.append(info.held_out_error)
    assert np.median(estimates) < 0.33
