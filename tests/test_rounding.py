"""Rounding stays within its bound, and finds the ranks that it should."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from rings import block_diagonal_sum, cores_of, fading, layouts, placed, regauged, uncompiled
from support import dense, dtypes, error, rounding, seeds, thresholds
from trring._cores import rounding as implementation

SHAPE = (5, 6, 4, 5)


@uncompiled
@given(
    layouts(2, max_rank=6),
    dtypes,
    seeds,
    st.sampled_from([None, 0, 1e-4, 1e-2, 0.1, 0.5, 2]),
    st.sampled_from(["diagonal", "dense"]),
)
def test_the_bound_holds_in_any_gauge(on, layout, dtype, seed, rtol, gauge):
    shape, first, second = layout
    x = fading(on, shape, first, dtype, seed) + 0.01 * on.ring(shape, second, dtype, seed + 1)
    x = regauged(on, x, gauge, seed)
    rounded = x.round(rtol)
    assert on.holds(rounded, dtype)
    assert error(rounded, x) <= (rtol or 2 * rounding(dtype))
    assert np.all(np.less_equal(rounded.ranks, x.ranks))


@uncompiled
@pytest.mark.parametrize("ranks", [(1, 4, 3, 2), (3, 2, 4, 3), (4, 3, 1, 2)])
@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_a_doubled_ring_gets_its_ranks_back(on, dtype, ranks, rtol):
    x = on.ring(SHAPE, ranks, dtype)
    rounded = (x + x).round(rtol)
    assert rounded.ranks == ranks
    assert on.holds(rounded, dtype)
    assert error(rounded, 2 * dense(x)) < rounding(dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_noise_is_not_taken_for_rank_in_a_wide_ring(dtype):
    x = tr.random_ring((12,) * 6, 12, dtype=dtype)
    assert (x + x).round().ranks == x.ranks


@uncompiled
def test_a_block_diagonal_sum_does_not_shrink(on):
    """Proposition 3.6 of the paper, and the reason why a sum shares one bond."""
    x = on.ring(SHAPE, 2)
    assert block_diagonal_sum(on, x, x).round(1e-10).ranks == (4, 4, 4, 4)


@pytest.mark.parametrize("end", [0, -1])
def test_the_cyclic_step_lowers_the_open_bond_from_either_end(end):
    cores = cores_of(tr.random_ring(SHAPE, (3, 4, 4, 4)))
    flat = np.ones((3, 3)) + np.diag([0, 0, 1])
    cores[end] = cores[end] @ flat if end else np.tensordot(flat, cores[end], 1)
    x = tr.TensorRing(cores)
    assert x.round(1e-10).ranks == (2, 4, 4, 4)
    assert error(x.round(1e-10), x) < 1e-13


@uncompiled
@pytest.mark.parametrize("shift", range(4))
@pytest.mark.parametrize("rtol", [0.1, 1e-3])
def test_a_rotated_train_is_rounded_as_a_train(on, shift, rtol):
    train = fading(on, (6,) * 4, (1, 6, 6, 6))
    rounded = train.roll(shift).round(rtol).roll(-shift)
    assert rounded.ranks == train.round(rtol).ranks
    assert rounded.storage <= tr.tr_svd(dense(train), rtol=rtol).storage


@pytest.mark.only("numpy", "torch")
@pytest.mark.parametrize("ranks", [(1, 3, 3, 3), 3])
def test_two_hundred_steps_of_adding_and_rounding(on, ranks):
    x, y = on.ring(SHAPE, ranks), on.ring(SHAPE, ranks, seed=1)
    total, limit = x, (x + y).ranks
    for step in range(200):
        total = (total + (y if step % 2 else x)).round(1e-10)
        assert np.all(np.less_equal(total.ranks, limit))
    assert error(total, 101 * dense(x) + 100 * dense(y)) < 1e-10


@uncompiled
@pytest.mark.parametrize("options", [{"rtol": 1e-10}, {"ranks": 3}])
def test_rounding_keeps_the_gauge_that_later_sums_rely_on(on, options):
    x = regauged(on, on.ring(SHAPE, 3), "diagonal")
    total = (x + x).round(**options) + x
    assert total.round(1e-10).ranks == x.ranks
    assert error(total, 3 * dense(x)) < 1e-13


@uncompiled
def test_a_sum_of_terms_in_different_lopsided_gauges_loses_nothing(on):
    x, y = (regauged(on, on.ring(SHAPE, 4, seed=seed), "diagonal", seed) for seed in (0, 1))
    assert error((x + y).round(1e-6), dense(x) + dense(y)) <= 1e-6
    assert error((x + y).round(1e-12), dense(x) + dense(y)) <= 1e-12
    assert error((x + y).round(), dense(x) + dense(y)) <= rounding("float64")


@pytest.mark.only("jax")
@pytest.mark.parametrize("rtol", [None, 1e-3])
@thresholds(host_storage=0)
def test_large_rings_are_rounded_on_their_device(on, rtol):
    x = on.ring((3, 3, 3), 2, "complex128")
    rounded = (x + x).round(rtol)
    assert (rounded.ranks, on.holds(rounded, "complex128")) == (x.ranks, True)
    assert error(rounded, 2 * dense(x)) < 1e-13


@uncompiled
@pytest.mark.parametrize("ranks", [(1, 4, 4), 3])
@pytest.mark.parametrize("rtol", [1e-2, 1e-9])
def test_gram_matrices_give_the_ranks_that_qr_factorisations_do(on, ranks, rtol):
    x = fading(on, (6,) * 3, ranks, "complex128")
    x = x + rtol * fading(on, x.shape, ranks, seed=1)
    with thresholds(qr_rows=0):
        by_gram = (x + x).round(rtol)
    with thresholds(qr_rows=1000):
        assert by_gram.ranks == (x + x).round(rtol).ranks
    assert error(by_gram, 2 * dense(x)) <= rtol


@pytest.mark.parametrize("position", ["end", "middle"])
def test_the_fast_path_is_not_misled_by_cancellation(position):
    x, y = (fading_train(seed) for seed in (0, 1))
    difference = (1e9 * x + y) - 1e9 * x
    if position == "middle":
        extra = tr.random_ring((4, 4), (1, 3)).cores
        difference = tr.TensorRing([*extra, *difference.cores, *extra])
    rounded = difference.round(1e-2)
    assert error(rounded, difference) <= 1e-2
    assert max(rounded.ranks) <= 4


@given(seeds, st.integers(1, 12), st.integers(0, 6), st.sampled_from([1, 5]))
def test_wide_rings_with_cancelling_terms(seed, digits, lost, open_rank):
    """Wide enough for both Gram factors, with something to cut at every tolerance."""
    rtol, ranks = 10.0**-digits, (open_rank, 14, 14, 14)
    x, big = (tr.random_ring((6,) * 4, ranks, seed=seed + k) for k in (0, 1))
    x = tr.TensorRing(core * 0.1 ** np.arange(core.shape[2]) for core in x.cores)
    big = 10.0 ** min(lost, max(11 - digits, -3)) * big
    assert error((x + big - big).round(rtol), x) <= rtol


def fading_train(seed):
    cores = tr.random_ring((4,) * 4, (1, 4, 4, 4), seed=seed).cores
    return tr.TensorRing([core * 0.2 ** np.arange(core.shape[2]) for core in cores])


def test_a_failed_cholesky_factorisation_is_survived(monkeypatch):
    def fail(matrix):
        raise np.linalg.LinAlgError

    x = fading_train(0)
    for broken in (fail, lambda matrix: matrix * np.nan):
        monkeypatch.setattr(implementation, "gram_factor", broken)
        assert error(x.round(0.1), x) <= 0.1


@uncompiled
@pytest.mark.parametrize(("dtype", "scale"), [("float64", 1e200), ("float32", 1e25)])
def test_scale_changes_nothing(on, dtype, scale):
    first, *others = cores_of(x := fading(on, (6,) * 4, 4, dtype))
    for factor in (scale, 1 / scale):
        scaled = placed(on, [first * factor, *others])
        assert scaled.round(0.3).ranks == x.round(0.3).ranks
        assert error(scaled.round(0.3), scaled) == pytest.approx(error(x.round(0.3), x), rel=1e-3)
        assert (scaled + scaled.round()).round(1e-4).ranks == x.ranks


@uncompiled
@pytest.mark.parametrize(
    ("dtype", "bits"),
    [*(("float64", n) for n in (110, 140, 900)), *(("float32", n) for n in (10, 20, 100))],
)
def test_a_train_whose_terms_keep_their_scale_apart(on, dtype, bits):
    x, y = (cores_of(on.ring((4,) * 4, (1, 2, 2, 2), dtype, seed)) for seed in (0, 1))
    up, down = y[1] * 2.0**bits, y[2] * 2.0**-bits
    middle = [np.block([[[a, 0 * a]], [[0 * b, b]]]) for a, b in [(x[1], up), (x[2], down)]]
    total = placed(on, [np.concat([x[0], y[0]], axis=2), *middle, np.concat([x[3], y[3]])])
    assert error(total.round(0.1), dense(placed(on, x)) + dense(placed(on, y))) <= 0.1


def test_terms_that_cancel_in_the_first_core_to_almost_nothing(on):
    first, last = np.float32([[[1, -1, 1e-30]] * 4]), np.ones((3, 4, 1), "float32")
    with warnings.catch_warnings(action="ignore", category=tr.ToleranceWarning):
        assert np.abs(dense(placed(on, [first, last]).round(0.1))).max() < 1e-6


@pytest.mark.parametrize("rank", [32, 33], ids=["by walks", "in one step"])
def test_a_wide_open_bond_is_levelled(on, rank):
    first, last = tr.random_ring((4, 3), rank).cores
    gauge = 2.0 ** np.linspace(-60, 60, rank)
    x = placed(on, [first * gauge[:, None, None], last / gauge])
    assert error(x.round(), np.einsum("aib,bja->ij", first, last)) <= rounding("float64")


@given(dtypes, seeds)
def test_a_diagonal_gauge_costs_nothing_among_zero_blocks(on, dtype, seed):
    rng, reach = np.random.default_rng(seed), np.finfo(dtype).maxexp // 8
    masks = rng.random((3, 4, 1, 4)) < 0.4
    masks[:, 0, :, 0] = True
    cores = tr.random_ring((3, 3, 3), 4, dtype=dtype, seed=seed).cores
    first, middle, last = (core * mask for core, mask in zip(cores, masks, strict=True))
    gauge = np.ldexp(np.finfo(dtype).dtype.type(1), rng.integers(-reach, reach, 4))
    x = placed(on, [first * gauge[:, None, None], middle, last / gauge])
    assert error(x.round(), placed(on, [first, middle, last])) <= 4 * rounding(dtype)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-3), ("float32", None)])
def test_a_long_ring_keeps_its_ranks(dtype, rtol):
    x = tr.TensorRing([2 * core for core in tr.random_ring((3,) * 1000, 2, dtype=dtype).cores])
    rounded = (x + x).round(rtol)
    assert rounded.ranks == x.ranks
    assert rounded.log_norm() == pytest.approx(x.log_norm() + math.log(2), rel=1e-6)
    assert tr.relative_error(rounded, 2 * x) < 10 * rounding(dtype)


@uncompiled
@pytest.mark.parametrize("rtol", [None, 1e-8, 0.1])
def test_zero_has_rank_one(on, rtol):
    x = on.ring(SHAPE, (3, 2, 4, 3))
    for zero in (0 * x, x - x, 0 * x.to_tt(), x.to_tt() - x.to_tt()):
        assert on.holds(rounded := zero.round(rtol), "float64")
        assert rounded.ranks == (1, 1, 1, 1)
        assert not dense(rounded).any()


def test_rtol_zero_drops_only_zeros():
    x = tr.random_ring(SHAPE, (1, 2, 2, 2))
    tiny = x + 1e-20 * tr.random_ring(SHAPE, 1)
    assert tiny.round(0).ranks == (1, 3, 3, 3)
    assert tiny.round().ranks == x.round(ranks=(1, 3, 3, 3)).round(0).ranks == x.ranks


@uncompiled
def test_a_cap_wins_with_a_warning(on):
    x = fading(on, (6,) * 4, 4)
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited") as caught:
        capped = x.round(1e-6, max_rank=2)
    assert capped.ranks == x.round(max_rank=2).ranks == (2, 2, 2, 2)
    assert f"{error(capped, x):.3g}" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert x.round(2 * error(capped, x), max_rank=2).storage <= capped.storage


@uncompiled
def test_precision_is_warned_about(on):
    with pytest.warns(tr.ToleranceWarning, match="float32 is not precise enough"):
        on.ring(SHAPE, 2, "float32").round(1e-12)
    x = on.ring(SHAPE, 2)
    with pytest.warns(tr.ToleranceWarning, match="terms cancel"):
        (x - (1 + 1e-10) * x).round(1e-10)


@pytest.mark.only("numpy", "torch", "strict")
@pytest.mark.parametrize("shift", range(4))
def test_ranks_land_on_the_bonds_asked_for(on, shift):
    x = on.ring((2, 3, 4, 5), (2, 3, 4, 5)).roll(shift)
    for ranks in (x.ranks, (9, 8, 7, 6), tuple(rank + 1 for rank in x.ranks)):
        rounded = (x + x).round(1e-10, ranks=ranks)
        assert rounded.ranks == ranks
        assert on.holds(rounded, "float64")
        assert error(rounded, 2 * dense(x)) < 1e-13


@uncompiled
def test_fixed_ranks_of_a_train_are_those_of_tt_svd(on):
    x = fading(on, (6,) * 4, (1, 6, 6, 6))
    assert error(x.round(ranks=(1, 2, 3, 2)), tr.tr_svd(dense(x), ranks=(1, 2, 3, 2))) < 1e-12
    with pytest.warns(tr.ToleranceWarning):
        x.round(1e-8, ranks=(1, 2, 3, 2))
    vector = on.ring((5,), 3)
    assert error(vector.round(ranks=2), vector) < 1e-15


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"rtol": -1}, ValueError, "rtol"),
        ({"rtol": math.nan}, ValueError, "rtol"),
        ({"max_rank": 0}, ValueError, "max_rank"),
        ({"ranks": (2, 2)}, ValueError, "4 bonds"),
        ({"ranks": 2, "max_rank": 2}, ValueError, "Leave out max_rank"),
        ({"ranks": 10**7}, MemoryError, "lower ranks"),
        ({"max_time": 1}, ValueError, "single pass"),
        ({"ranks": 2, "method": "optimize"}, ValueError, "tr_als"),
        ({"method": "magic"}, ValueError, "'sweep'"),
    ],
)
def test_bad_arguments(options, kind, message):
    with pytest.raises(kind, match=message):
        tr.random_ring(SHAPE, 2).round(**options)


@uncompiled
@pytest.mark.parametrize("rtol", [None, 0.1])
def test_an_overflowed_ring_is_refused(on, rtol):
    x = placed(on, [np.full((2, 3, 2), 1e200)] * 3)
    with pytest.raises(ValueError, match="non-finite"):
        (x * x).round(rtol)
