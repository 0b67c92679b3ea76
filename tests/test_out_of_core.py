"""Arrays that are read in blocks: the same guarantee, in a few passes and little memory."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trring as tr
from support import decaying, dense, dtypes, eager, error, gaussian, host, rounding, seeds


class Stored:
    """An array that can only be sliced, and that keeps a record of what was read."""

    def __init__(self, values, chunks=None):
        self.values, self.chunks, self.tiles = values, chunks, []
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, tile):
        self.tiles.append(tile)
        return self.values[tile]

    def __array__(self, dtype=None, copy=None):
        raise AssertionError("The whole array was asked for.")

    @property
    def passes(self):
        return sum(self.values[tile].size for tile in self.tiles) / self.values.size

    @property
    def largest_read(self):
        return max(self.values[tile].nbytes for tile in self.tiles)


def wave(axes, dtype="float64"):
    """A chirp with a peak, sampled at 2**axes points and seen as that many binary axes."""
    t = np.linspace(0, 1, 2**axes)
    phase = np.exp(60j * t**2) if np.dtype(dtype).kind == "c" else np.sin(60 * t**2)
    return (phase / (0.01 + (t - 0.3) ** 2) + np.sqrt(t)).astype(dtype).reshape((2,) * axes)


def noisy(x, level):
    return x + level * np.linalg.norm(x) / np.sqrt(x.size) * gaussian(x.shape, x.dtype, seed=1)


def mapped(folder, x):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


def planted(shape, ranks):
    return dense(tr.random_ring(shape, ranks))


LONG = (60, 50, 70)
INPUTS = {
    "long axes": (lambda: decaying(LONG), 1e-4),
    "tight": (lambda: planted(LONG, (2, 3, 2)), 1e-12),
    "noise": (lambda: noisy(decaying(LONG), 0.006), 1e-2),
    "matrix": (lambda: noisy(decaying((700, 900)), 0.004), 1e-2),
    "skinny": (lambda: decaying((3, 400, 300)), 1e-3),
    "short axes": (lambda: wave(16), 1e-6),
    "short axes, noise": (lambda: noisy(wave(16), 0.004), 1e-2),
    "short axes, ring": (lambda: planted((2,) * 17, 2), 1e-9),
    "mixed axes": (lambda: decaying((5, 1, 40, 3, 4, 6, 5, 4), ratio=0.2), 1e-4),
}


@pytest.mark.parametrize("call", [tr.decompose, tr.tr_svd])
@pytest.mark.parametrize("name", INPUTS)
def test_meets_the_tolerance_near_the_storage_in_memory(name, call):
    make, rtol = INPUTS[name]
    stored = Stored(x := make())
    ring = call(stored, rtol=rtol, max_memory=x.nbytes)
    assert error(ring, x) <= rtol
    assert ring.storage <= 1.1 * call(x, rtol=rtol).storage
    assert stored.passes < 3.5
    assert stored.largest_read <= x.nbytes / 32


def chirp(shape):
    t = np.linspace(0, 1, np.prod(shape))
    return np.sin(40 * t**2).reshape(shape)


def kinks(shape):
    """A signal of high rank: each of its cusps needs directions of its own."""
    return np.sqrt(np.abs(chirp(shape)))


@pytest.mark.parametrize("call", [tr.decompose, tr.tr_svd])
@pytest.mark.parametrize(
    ("signal", "shape", "level", "rtol"),
    [
        (chirp, (2,) * 16, 0.97, 1e-2),
        (chirp, (4,) * 8, 0.3, 1e-2),
        (chirp, (6,) * 6, 0.99, 1e-2),
        (chirp, (40, 45, 36), 0.99, 1e-4),
        (kinks, (5, 40, 3, 4, 6, 5), 0.9, 1e-2),
    ],
)
def test_more_memory_does_not_hurt_on_noise_near_the_tolerance(signal, shape, level, rtol, call):
    x, least = noisy(signal(shape), level * rtol), np.inf
    for share in (0.5, 2, 7):
        ring = call(stored := Stored(x), rtol=rtol, max_memory=share * x.nbytes)
        assert error(ring, x) <= rtol
        assert stored.passes < 5
        assert ring.storage <= 1.15 * least
        least = min(least, ring.storage)
    assert least <= 1.1 * call(x, rtol=rtol).storage


@pytest.mark.parametrize("max_memory", [0.25e6, 1e6, 4e6])
def test_a_noisy_signal_on_binary_axes_stays_small(tmp_path, max_memory):
    x = chirp((2,) * 18)
    x = mapped(tmp_path, x / x.std() + 0.0097 * gaussian(x.shape))
    ring = tr.decompose(x, rtol=1e-2, max_memory=max_memory)
    assert error(ring, x) <= 1e-2
    assert ring.storage <= 350


def test_a_ring_that_only_its_estimate_allows_is_measured(monkeypatch):
    x = noisy(kinks((4,) * 8), 0.009)
    monkeypatch.setattr("trring._chunked.core._ESTIMATE_MARGIN", 0.0)
    assert error(tr.tr_svd(Stored(x), rtol=1e-2, max_memory=x.nbytes), x) <= 1e-2


@pytest.mark.parametrize("axes", ["long", "short"])
def test_result_is_where_it_was_asked_for(on, axes):
    dtype = {"long": "complex64", "short": "float64"}[axes]
    x = decaying((32,) * 3 if axes == "long" else (4,) * 7, dtype, ratio=1e-4)
    options = {"backend": on.backend, "device": on.device, "max_memory": 2 * x.nbytes}
    ring, info = tr.tr_svd(Stored(x), rtol=1e-2, return_info=True, **options)
    assert on.holds(ring, dtype)
    assert info.rel_error == pytest.approx(error(ring, x), abs=rounding(dtype))
    assert info.rel_error <= 1e-2


@eager
def test_search_on_short_axes_stays_on_the_device(on):
    x = wave(14, "complex128")
    options = {"backend": on.backend, "device": on.device, "max_memory": 2 * x.nbytes}
    ring = tr.decompose(Stored(x), rtol=1e-3, method="heuristic", **options)
    assert on.holds(ring, "complex128")
    assert error(ring, x) <= 1e-3


@given(
    st.sampled_from([(24, 20, 30), (4,) * 7, (2, 30, 3, 2, 40), (3, 2, 2, 3) * 2 + (9,)]),
    dtypes,
    st.sampled_from([0.3, 0.03, 1e-3]),
    st.integers(0, 8),
    st.sampled_from([1, 2, "balanced", "auto"]),
    seeds,
)
def test_bound_holds(shape, dtype, rtol, shift, r0, seed):
    x = decaying(shape, dtype, seed, ratio=0.1)
    options = {"rtol": rtol, "max_memory": 3 * x.nbytes, "return_info": True}
    if r0 == "auto":
        ring, info = tr.decompose(Stored(x), **options)
    else:
        ring, info = tr.tr_svd(Stored(x), shift=shift, r0=r0, **options)
        assert info.shift == shift % x.ndim
        assert r0 in ("balanced", ring.ranks[info.shift])
    assert ring.dtype == dtype
    assert error(ring, x) <= rtol
    assert info.rel_error == pytest.approx(error(ring, x), abs=rounding(dtype))


@pytest.mark.parametrize("shift", [0, 3, 11])
def test_sweep_on_short_axes_has_the_ranks_of_that_in_memory(shift):
    x = planted((2,) * 16, np.roll([1] + [2] * 15, shift))
    ring = tr.tr_svd(Stored(x), rtol=1e-10, shift=shift, max_memory=x.nbytes)
    assert ring.ranks == tr.tr_svd(x, rtol=1e-10, shift=shift).ranks
    assert error(ring, x) <= 1e-10


@pytest.mark.parametrize("method", ["exhaustive", "heuristic", "optimize"])
def test_every_method_runs_on_the_core(method):
    x = planted((30, 30, 30, 30), 2)
    ring = tr.decompose(Stored(x), rtol=1e-8, method=method, max_memory=x.nbytes)
    assert error(ring, x) <= 1e-8
    assert ring.storage <= tr.decompose(x, rtol=1e-8, method=method).storage


@pytest.mark.parametrize(("shape", "shift"), [(LONG, 1), ((2,) * 17, 0), ((3,) * 11, 4)])
def test_fixed_ranks(shape, shift):
    x = noisy(decaying(shape), 0.01)
    ranks = tuple(np.roll([1, 2] + [3] * (len(shape) - 2), shift))
    ring = tr.tr_svd(Stored(x), ranks=ranks, shift=shift, max_memory=x.nbytes)
    assert ring.ranks == ranks
    assert error(ring, x) <= 1.05 * error(tr.tr_svd(x, ranks=ranks, shift=shift), x)


@pytest.mark.parametrize("call", [tr.decompose, tr.tr_svd])
@pytest.mark.parametrize("shape", [LONG, (4,) * 8])
def test_a_cap_wins_over_the_tolerance(shape, call):
    x = noisy(decaying(shape), 0.01)
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited"):
        ring = call(Stored(x), rtol=1e-6, max_rank=3, max_memory=x.nbytes)
    assert max(ring.ranks) == 3
    assert error(ring, x) <= 1.1 * error(call(x, max_rank=3), x)


def test_a_cap_that_the_tolerance_can_live_with_costs_no_accuracy():
    x = planted((30, 30, 30), 6)
    ring = tr.tr_svd(Stored(x), rtol=1e-9, max_rank=30, max_memory=4 * x.nbytes)
    assert error(ring, x) <= 1e-9


@pytest.mark.parametrize("call", [tr.decompose, tr.tr_svd])
@pytest.mark.parametrize("shape", [LONG, (4,) * 8])
def test_default_tolerance_finds_the_exact_ranks(shape, call):
    x = planted(shape, [1] + [2] * (len(shape) - 1))
    ring = call(Stored(x), max_memory=x.nbytes)
    assert ring.storage == call(x).storage
    assert error(ring, x) <= rounding(x.dtype)


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f8", 1e200), ("f8", 1e-200), ("f4", 1e25), ("f4", 1e-25)]
)
@pytest.mark.parametrize("shape", [(30, 40, 50), (4,) * 8])
def test_scale_changes_nothing(shape, dtype, scale):
    x = decaying(shape, dtype, ratio=0.1)
    x[0] = 0
    options = {"rtol": 1e-3, "max_memory": x.nbytes, "return_info": True}
    (plain, _), (ring, info) = (tr.decompose(Stored(y), **options) for y in (x, x * scale))
    assert ring.ranks == plain.ranks
    assert info.rel_error == pytest.approx(error(ring, x * scale), rel=1e-2)
    assert info.rel_error <= 1e-3


@pytest.mark.parametrize("shape", [LONG, (4,) * 8])
def test_zeros(shape):
    ring = tr.decompose(Stored(np.zeros(shape)), rtol=1e-6, max_memory=2**19)
    assert set(ring.ranks) == {1}
    assert not dense(ring).any()


def test_faint_noise_where_blocks_are_sampled_does_not_mislead():
    x = 1e-9 * gaussian(LONG)
    x[:5] += decaying((5, *LONG[1:]), ratio=0.1)
    assert error(tr.decompose(Stored(x), rtol=1e-4, max_memory=x.nbytes), x) <= 1e-4


def test_high_rank_where_no_block_is_sampled_is_kept():
    x = decaying((90, 90, 100), ratio=0.01)
    x[:1] += gaussian((1, 90, 60)) @ gaussian((60, 100))
    ring = tr.decompose(Stored(x), rtol=1e-6, max_memory=2 * x.nbytes)
    assert error(ring, x) <= 1e-6


def test_an_axis_that_does_not_shrink_is_passed_over():
    stored = Stored(x := np.multiply.outer(gaussian(50), gaussian((80, 80))))
    assert error(tr.decompose(stored, rtol=1e-8, max_memory=x.nbytes), x) <= 1e-8
    assert stored.passes < 2.5


@pytest.mark.parametrize("shape", [LONG, (2,) * 17, (200_000,)])
def test_what_cannot_fit_is_refused_within_a_pass(shape):
    stored = Stored(x := gaussian(shape))
    with pytest.raises(MemoryError, match=f"shrinks only to {x.nbytes:,} bytes.*Loosen rtol"):
        tr.decompose(stored, rtol=1e-3, max_memory=x.nbytes)
    assert stored.passes < 1.5


def test_what_fits_without_shrinking_is_read_whole():
    x = gaussian((12, 13, 14))
    ring = tr.decompose(Stored(x), rtol=1e-3, max_memory=5 * x.nbytes)
    assert ring.ranks == tr.decompose(x, rtol=1e-3).ranks


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_entries_are_located(bad):
    x = decaying(LONG)
    x[59, 49, 2:4] = bad
    with pytest.raises(ValueError, match=r"x\[59:60, .*\] has 2 non-finite entries.*complete"):
        tr.decompose(Stored(x), rtol=0.1, max_memory=x.nbytes)


def test_a_pass_reads_each_stored_chunk_once():
    stored = Stored(x := decaying((200, 40, 30), ratio=0.01), chunks=(1, 40, 30))
    tr.decompose(stored, rtol=1e-3, max_memory=x.nbytes)
    assert all(tile[1:] == (slice(0, 40), slice(0, 30)) for tile in stored.tiles[1:])


@pytest.mark.parametrize("call", [tr.decompose, tr.tr_svd])
def test_a_small_memory_map_gives_what_the_array_gives(on, tmp_path, call):
    x = decaying((6, 7, 8))
    ring = call(mapped(tmp_path, x), rtol=1e-2, backend=on.backend, device=on.device)
    for core, expected in zip(ring.cores, call(on.array(x), rtol=1e-2).cores, strict=True):
        np.testing.assert_array_equal(host(core), host(expected))


@pytest.mark.parametrize("dtype", [">f8", ">c8", "u1", "f2"])
@pytest.mark.parametrize("order", "CF")
def test_memory_maps_of_any_layout(tmp_path, order, dtype):
    x = decaying(LONG, ratio=0.2)
    x = np.asarray(250 * (x - x.min()) / np.ptp(x), dtype, order)
    ring = tr.decompose(mapped(tmp_path, x), rtol=0.01, max_memory=10**6)
    assert error(ring, x) <= 0.01


def test_allocations_stay_within_max_memory(tmp_path):
    x = mapped(tmp_path, noisy(decaying((120, 110, 100), ratio=0.3), 0.005))
    tracemalloc.start()
    try:
        tr.decompose(x, rtol=0.01, max_memory=x.nbytes // 2, return_info=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= x.nbytes // 2


@pytest.fixture(params=["hdf5", "zarr", "netcdf"])
def dataset(request, tmp_path):
    x, chunks = decaying(LONG), (7, 20, 33)
    if request.param == "zarr":
        import zarr

        yield x, zarr.create_array(tmp_path / "x.zarr", data=x, chunks=chunks)
    elif request.param == "hdf5":
        import h5py

        with h5py.File(tmp_path / "x.h5", "w") as file:
            yield x, file.create_dataset("x", data=x, chunks=chunks)
    else:
        import netCDF4

        with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
            axes = [file.createDimension(f"axis{k}", n) for k, n in enumerate(LONG)]
            file.createVariable("x", "f8", axes, chunksizes=chunks)[...] = x
            yield x, file["x"]


def test_datasets_of_each_library(dataset):
    x, stored = dataset
    ring = tr.decompose(stored, rtol=1e-3, max_memory=2 * x.nbytes)
    assert error(ring, x) <= 1e-3
    assert tr.relative_error(ring, stored) == pytest.approx(error(ring, x))
    assert tr.tr_svd(stored, rtol=1e-3).ranks == tr.tr_svd(x, rtol=1e-3).ranks


def test_masked_entries_of_a_dataset_are_refused():
    x = np.ma.masked_greater(decaying((6, 7, 8)), 1)
    with pytest.raises(ValueError, match="masked entries"):
        tr.decompose(Stored(x))


def test_relative_error_reads_once_in_blocks(on):
    ring = on.ring((16, 16, 16), 2, "float32")
    stored = Stored(x := noisy(dense(ring), 0.1))
    measured = tr.relative_error(ring, stored, max_memory=4 * x.nbytes)
    assert measured == pytest.approx(error(ring, x), rel=1e-5)
    assert stored.passes < 1.01
    assert stored.largest_read == x.nbytes / 8


@pytest.mark.parametrize(("value", "kind"), [(0, ValueError), (-5, ValueError), ("1GB", TypeError)])
def test_bad_max_memory(value, kind):
    with pytest.raises(kind, match="max_memory"):
        tr.decompose(np.ones((2, 2)), max_memory=value)


@pytest.mark.parametrize(("shape", "message"), [((), "scalar"), ((3, 0), "empty axis")])
def test_degenerate_shapes(shape, message):
    with pytest.raises(ValueError, match=message):
        tr.decompose(Stored(np.ones(shape)))
