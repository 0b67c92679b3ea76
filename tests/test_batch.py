"""`decompose_batch` and `RingBatch`, against dense arrays and against `tr_svd` item by item."""

import pickle
from collections import Counter

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from support import decaying, dense, dtypes, eager, error, gaussian, host, rounding, seeds, shapes
from trring._batch import stream

SHAPE = (6, 5, 4, 5)


def mixed(dtype="float64", shape=SHAPE, count=4, seed=0):
    """Items that need different ranks."""
    ratios = np.linspace(0.05, 0.7, count)
    return np.stack([decaying(shape, dtype, seed + k, ratio) for k, ratio in enumerate(ratios)])


def errors_of(batch, xs):
    return np.array([error(ring, x) for ring, x in zip(batch, xs, strict=True)])


@pytest.mark.parametrize(("rtol", "r0", "shift"), [(0.05, 1, 0), (1e-4, 2, 1)])
def test_each_item_is_what_tr_svd_gives(on, dtype, rtol, r0, shift):
    xs = mixed(dtype)
    batch = tr.decompose_batch(on.array(xs), rtol=rtol, r0=r0, shift=shift)
    singles = [tr.tr_svd(x, rtol=rtol, r0=r0, shift=shift) for x in xs]
    assert on.holds(batch, dtype)
    assert [ring.ranks for ring in batch] == [ring.ranks for ring in singles]
    assert len({ring.ranks for ring in batch}) > 1
    assert batch.storage == sum(ring.storage for ring in singles)
    assert errors_of(batch, xs).max() <= rtol
    np.testing.assert_allclose(host(batch.errors), errors_of(batch, xs), atol=rounding(dtype))


@eager
@given(shapes(max_axes=4), dtypes, seeds, st.sampled_from([0.3, 0.02, 1e-4, None, 0]))
def test_every_item_meets_its_tolerance_at_any_scale(on, shape, dtype, seed, rtol):
    far = 1e25 if rounding(dtype) > 1e-6 else 1e200
    scales = np.array([1 / far, 1, far, 0]).reshape(-1, *[1] * len(shape))
    xs = (mixed(dtype, shape, seed=seed) * scales).astype(dtype)
    batch = tr.decompose_batch(on.array(xs), rtol=rtol)
    assert errors_of(batch, xs).max() <= (rtol or rounding(dtype))
    for item, x in zip(host(batch.full()), xs, strict=True):
        assert error(item, x) <= (rtol or rounding(dtype))


@eager
def test_tight_tolerances_keep_the_ranks_low(on):
    xs = np.stack([decaying((8, 8, 8, 8), seed=seed, ratio=0.02) for seed in range(3)])
    batch = tr.decompose_batch(on.array(xs), rtol=1e-12, r0=1, shift=0)
    assert [ring.ranks for ring in batch] == [tr.tr_svd(x, rtol=1e-12).ranks for x in xs]
    assert errors_of(batch, xs).max() <= 1e-12


@pytest.mark.parametrize("ranks", [(1, 3, 4, 2), (2, 2, 30, 3)])
def test_fixed_ranks_match_tr_svd(on, dtype, ranks):
    xs = mixed(dtype)
    batch = tr.decompose_batch(on.array(xs), ranks=ranks)
    assert {ring.ranks for ring in batch} == {ranks}
    np.testing.assert_allclose(host(batch.errors), errors_of(batch, xs), atol=rounding(dtype))
    if ranks[0] == 1:  # A ring's error depends on the signs of the first singular vectors.
        singles = [error(tr.tr_svd(x, ranks=ranks), x) for x in xs]
        np.testing.assert_allclose(errors_of(batch, xs), singles, rtol=0.02)


@eager
def test_fixed_ranks_resolve_what_a_gram_matrix_cannot(on):
    terms = [[decaying(SHAPE, seed=3 * k + j, ratio=0) for j in range(3)] for k in range(2)]
    xs = np.stack([a + 1e-6 * b + 1e-11 * c for a, b, c in terms])
    assert errors_of(tr.decompose_batch(on.array(xs), ranks=(1, 3, 3, 3)), xs).max() < 1e-14


def test_the_shift_is_chosen_on_a_sample():
    xs = np.stack([tr.random_ring((6,) * 4, (4, 3, 1, 2), seed=k).full() for k in range(20)])
    batch, info = tr.decompose_batch(xs, rtol=1e-8, return_info=True)
    assert {ring.ranks for ring in batch} == {(4, 3, 1, 2)}
    assert (info.shift, info.r0) == (2, 1)


def test_a_cap_warns_about_the_worst_item():
    with pytest.warns(tr.ToleranceWarning, match="item 3 .* ranks are limited"):
        batch = tr.decompose_batch(mixed(), rtol=1e-3, max_rank=2)
    assert batch.ranks.max() == 2


@eager
def test_single_precision_warns(on):
    with pytest.warns(tr.ToleranceWarning, match="float32"):
        tr.decompose_batch(on.array(mixed("float32")), rtol=1e-12, shift=0, r0=1)


@pytest.mark.parametrize("r0", [1, 2])
def test_norm_and_round(on, dtype, r0):
    batch = tr.decompose_batch(on.array(mixed(dtype)), rtol=1e-4, r0=r0, shift=1)
    xs = np.stack([dense(ring) for ring in batch])
    norms = np.linalg.norm(xs.reshape(len(xs), -1), axis=1)
    np.testing.assert_allclose(host(batch.norm()), norms, rtol=rounding(dtype))

    rounded = batch.round(0.1)
    assert on.holds(rounded, dtype)
    assert np.all(rounded.ranks <= batch.ranks)
    assert rounded.storage < batch.storage / 1.5
    assert np.all(errors_of(rounded, xs) <= host(rounded.errors) + rounding(dtype))
    assert host(rounded.errors).max() <= 0.1

    fixed = batch.round(ranks=(3, r0, 3, 3))
    assert {ring.ranks for ring in fixed} == {(3, r0, 3, 3)}
    assert np.all(errors_of(fixed, xs) <= host(fixed.errors) + rounding(dtype))
    assert errors_of(fixed, xs)[0] < 0.05


def test_a_batch_is_a_sequence_and_a_value(on):
    xs = mixed()
    batch = tr.decompose_batch(on.array(xs), rtol=0.05, shift=0, r0=1)
    assert (len(batch), batch.shape, batch[-1].ranks) == (4, SHAPE, tuple(batch.ranks[3]))
    assert error(batch[::-2].full(), host(batch.full())[::-2]) < 1e-14
    copy = pickle.loads(pickle.dumps(batch.to("numpy")))
    assert np.array_equal(copy.errors, host(batch.errors))
    assert np.array_equal(copy.ranks, batch.ranks)
    assert "items=4" in repr(batch)
    with pytest.raises(IndexError, match="4 items"):
        batch[4]


@eager
def test_chunks_give_the_same_batch(on, monkeypatch):
    xs, lengths, compress = mixed(count=8), [], stream.compress_block

    def with_little_memory(chunk, request):
        lengths.append(chunk.shape[0])
        if chunk.shape[0] > 2:
            raise MemoryError
        return compress(chunk, request)

    whole = tr.decompose_batch(xs, rtol=0.05, shift=0, r0=1)
    monkeypatch.setattr(stream, "compress_block", with_little_memory)
    options = {"backend": on.backend, "device": on.device, "max_memory": 4 * xs.nbytes}
    batch = tr.decompose_batch(xs, rtol=0.05, shift=0, r0=1, **options)
    assert lengths == [4, 2, 2, 2, 2]
    assert on.holds(batch, "float64")
    assert np.array_equal(batch.ranks, whole.ranks)
    assert error(batch.full(), whole.full()) < 1e-10


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_item_is_named_before_any_work(on, monkeypatch, bad):
    xs = gaussian((6, 3, 3))
    xs[0] *= 1e300
    xs[4, 1, 1] = xs[5, 0, 0] = bad
    monkeypatch.delattr(stream, "compress_block")
    with pytest.raises(ValueError, match=r"Item 4 .* 1 more"):
        tr.decompose_batch(on.array(xs), ranks=2, max_memory=2000)


@pytest.mark.parametrize("options", [{"ranks": 2}, {"rtol": 0.1}])
@pytest.mark.parametrize("item", [0, 33], ids=["in the sample", "outside it"])
def test_a_non_finite_item_of_a_single_chunk_is_named(on, options, item):
    xs = gaussian((40, 6, 7))
    xs[item, 1, 1] = np.nan
    with pytest.raises(ValueError, match=f"Item {item} "):
        tr.decompose_batch(on.array(xs), **options)


@eager
@pytest.mark.parametrize("shape", [(128, 130), (129, 130), (8, 4096), (8, 4097)])
def test_either_side_of_the_sizes_that_twins_serve(on, dtype, shape):
    xs = np.stack([decaying(shape, dtype, seed) for seed in range(3)])
    left = np.cumsum(np.linalg.svdvals(xs * np.float64(1))[:, ::-1] ** 2, axis=1)
    batch = tr.decompose_batch(on.array(xs), rtol=0.05, shift=0, r0=1)
    assert batch.ranks[:, 1].tolist() == np.sum(left > 0.05**2 * left[:, -1:], axis=1).tolist()
    errors = host(tr.decompose_batch(on.array(xs), ranks=(1, 3)).errors)
    np.testing.assert_allclose(errors**2, left[:, -4] / left[:, -1], rtol=1e-3)


@pytest.mark.parametrize("options", [{"rtol": 0.05}, {"ranks": (1, 3, 3, 3)}])
def test_a_failed_factorisation_is_repeated(portable, monkeypatch, options):
    failures = [np.nan]

    def eigh(stack):
        values, vectors = np.linalg.eigh(np.nan_to_num(stack))
        return values, vectors * (failures.pop() if failures else 1)

    xs = mixed()
    expected = tr.decompose_batch(xs, shift=0, r0=1, **options)
    monkeypatch.setattr(tr.backends.get("numpy"), "stacked_eigh", eigh)
    assert error(tr.decompose_batch(xs, shift=0, r0=1, **options).full(), expected.full()) < 1e-8
    assert not failures


@pytest.mark.parametrize(
    ("xs", "options", "message"),
    [
        (np.ones(3), {}, "a batch has shape"),
        (np.ones((0, 3)), {}, "at least one item"),
        (np.ones((2, 3, 3)), {"ranks": (1, 2, 1)}, "2 bonds"),
        (np.ones((2, 3, 3)), {"ranks": 2, "max_rank": 2}, "Leave out max_rank"),
        (np.ones((2, 3, 3)), {"rtol": -1}, "rtol"),
        (np.ma.masked_less(np.eye(3), 1), {}, "6 masked"),
    ],
)
def test_bad_arguments(xs, options, message):
    with pytest.raises(ValueError, match=message):
        tr.decompose_batch(xs, **options)


def test_a_large_stack_is_shared_among_the_threads_that_blas_may_use(portable):
    xs = np.tile(mixed("float32", (16, 16, 16), count=3), (200, 1, 1, 1))
    with threadpoolctl.threadpool_limits(2):
        batch = tr.decompose_batch(xs, rtol=0.05, shift=0, r0=1)
        assert {library["num_threads"] for library in threadpoolctl.threadpool_info()} == {2}
    assert np.array_equal(batch.ranks, np.tile(batch.ranks[:3], (200, 1)))
    assert errors_of(batch[::50], xs[::50]).max() <= 0.05


def test_integers_do_not_wrap_around():
    xs = np.random.default_rng(0).integers(250, 256, (3, 4, 4), dtype=np.uint8)
    assert errors_of(tr.decompose_batch(xs, rtol=1e-6), xs).max() <= 1e-6


def traffic(on, monkeypatch, shape, count, **options):
    """Count the host reads, and the calls to the adapter and to its namespace."""
    counts = Counter()

    def counted(name, function):
        return lambda *arguments, **keywords: (
            counts.update([name]) or function(*arguments, **keywords)
        )

    xs = on.array(np.concatenate([mixed(shape=shape, count=1) + gaussian(shape)] * count))
    kind = type(xs)
    with monkeypatch.context() as patch:
        for name in ["to_numpy", "asarray", "run", "svd", "eigh", "stacked_eigh", "qr", "triangle"]:
            patch.setattr(on.backend, name, counted(name, getattr(on.backend, name)))
        patch.setattr(on.backend.xp, "reshape", counted("reshape", on.backend.xp.reshape))
        for name in ["__bool__", "__float__", "__int__"]:
            patch.setattr(kind, name, counted("to_numpy", getattr(kind, name)))
        tr.decompose_batch(xs, **options)
    return counts


@pytest.mark.only("strict", "torch")
@pytest.mark.parametrize("options", [{"rtol": 0.1}, {"rtol": 1e-12}, {"ranks": 2}])
def test_traffic_does_not_grow_with_the_batch(on, portable, monkeypatch, options):
    few, many = (traffic(on, monkeypatch, (4, 3, 4), count, **options) for count in (8, 200))
    assert few == many
    assert few["stacked_eigh"] > 0 == few["svd"]


@pytest.mark.only("strict", "torch")
@pytest.mark.parametrize(("options", "reads"), [({"rtol": 0.1}, 1), ({"ranks": 2}, 0)])
def test_host_reads_for_each_bond(on, portable, monkeypatch, options, reads):
    short, long = (traffic(on, monkeypatch, (3,) * d, 4, shift=0, r0=1, **options) for d in (3, 6))
    assert long["to_numpy"] - short["to_numpy"] == 3 * reads


def gapped(count, dtype):
    """Matrices of rank 2 with noise. Some are zero, exact, flat or steep."""
    xs = gaussian((count, 9, 2), dtype) @ gaussian((count, 2, 7), dtype, 1)
    xs[3:] += 0.05 * gaussian(xs[3:].shape, dtype, 2)
    xs[0], xs[5], xs[6] = 0, gaussian((9, 7), dtype), np.eye(9, 7)
    xs[7] = np.eye(9, 7) * [1, 1e-3, 9e-4, 8e-4, 0, 0, 0]
    return xs * np.geomspace(1e-6, 1e6, count, dtype=xs.real.dtype)[:, None, None]


@pytest.mark.parametrize(("count", "shift"), [(11, 0), (256, 0), (256, 1)])
def test_a_long_stack_at_fixed_ranks_is_as_good_as_its_svds(on, dtype, count, shift):
    xs = gapped(count, dtype)
    batch = tr.decompose_batch(on.array(xs), ranks=np.roll((1, 2), shift), shift=shift)
    values = np.linalg.svdvals(xs * np.float64(1))
    norms = np.maximum(np.linalg.norm(values, axis=1), 1e-300)
    best = np.linalg.norm(values[:, 2:], axis=1) / norms
    reached = np.linalg.norm(host(batch.full()) - xs * np.float64(1), axis=(1, 2)) / norms
    np.testing.assert_allclose(reached, best, rtol=1e-3, atol=rounding(dtype))
    np.testing.assert_allclose(host(batch.errors), reached, rtol=5e-3, atol=rounding(dtype))


@pytest.mark.parametrize(("count", "shift"), [(11, 0), (256, 0), (256, 1)])
def test_a_long_stack_to_a_tolerance_has_its_svds_ranks(on, dtype, count, shift):
    xs = gapped(count, dtype)
    # A clear gap after two values, where one would do or two would not.
    xs[9], xs[10] = np.eye(9, 7) * [1, 0.09, 0.02, 0, 0, 0, 0], np.diag([1, 1] + [0.08] * 7)[:, :7]
    batch = tr.decompose_batch(on.array(xs), rtol=0.1, shift=shift, r0=1)
    squares = np.linalg.svdvals(xs * np.float64(1)) ** 2
    left = np.cumsum(squares[:, ::-1], axis=1)
    needed = np.maximum(np.sum(left > 0.1**2 * left[:, -1:], axis=1), 1)
    assert [max(ring.ranks) for ring in batch] == needed.tolist()
    assert host(batch.errors).max() <= 0.1
    gaps = np.linalg.norm(host(batch.full()) - xs * np.float64(1), axis=(1, 2))
    assert np.all(gaps**2 <= 0.1**2 * left[:, -1])


@pytest.mark.only("numpy", "torch")
@pytest.mark.parametrize("options", [{"rtol": 1e-3}, {"rtol": None}, {"ranks": (2, 3, 4, 3)}])
def test_a_device_with_no_stacked_qr(on, portable, dtype, options, monkeypatch):
    xs = on.array(mixed(dtype))
    expected = tr.decompose_batch(xs, shift=0, **options)
    monkeypatch.setattr(on.backend, "is_on_cpu", lambda stack: False)
    for name in "qr", "triangle", "svd":
        monkeypatch.setattr(on.backend, name, None)
    batch = tr.decompose_batch(xs, shift=0, **options)
    assert error(batch.full(), expected.full()) < 10 * rounding(dtype)
