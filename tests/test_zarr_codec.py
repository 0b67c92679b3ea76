"""Zarr and xarray find the codec by its name, and its bounds hold on the whole array."""

from pathlib import Path

import google_crc32c
import numpy as np
import pytest
import xarray
import zarr

import trring as tr
from support import decaying, error


def serializer(**configuration):
    return {"name": "trring", "configuration": configuration}


def through_zarr(path, x, configuration, **options):
    options = {"chunks": (16, 16, 8), "compressors": None} | options
    zarr.create_array(path, data=x, serializer=serializer(**configuration), **options)
    return zarr.open_array(path)[...]


@pytest.mark.parametrize("fill", [0, 1e30, np.nan])
@pytest.mark.parametrize("layout", [{}, {"shards": (32, 32, 8)}], ids=["chunks", "shards"])
@pytest.mark.broad
def test_the_padding_of_chunks_spends_and_lends_no_budget(tmp_path, fill, layout):
    x = decaying((17, 18, 9), "float32", ratio=0.8)
    options = {"fill_value": fill, **layout}
    assert 0.01 < error(through_zarr(tmp_path / "a", x, {"rtol": 0.05}, **options), x) <= 0.05
    y = through_zarr(tmp_path / "b", x, {"rmse": 0.1}, **options)
    assert 0.02 < np.sqrt(np.mean((y - x) ** 2)) <= 0.1


@pytest.mark.parametrize("missing", [-9999, 3])
def test_a_missing_value_comes_back_where_it_was_and_nowhere_else(tmp_path, missing):
    x = (10 * decaying((17, 18, 9), ratio=0.8)).astype(np.int16)
    x[4:9, 3] = missing
    y = through_zarr(tmp_path, x, {"rtol": 0.1, "missing_value": missing})
    assert np.array_equal(y == missing, x == missing)
    assert error(y[x != missing], x[x != missing]) <= 0.1


def test_xarray_writes_and_reads_it(tmp_path):
    x = 280 + decaying((30, 40, 20))
    x[:, :5, :4] = np.nan
    data = xarray.Dataset({"t": (("time", "y", "x"), x)}).chunk({"time": 16})
    encoding = {"t": {"serializer": serializer(max_error=np.float32(0.125)), "compressors": None}}
    data.to_zarr(tmp_path, encoding=encoding, consolidated=False)
    y = xarray.open_zarr(tmp_path, consolidated=False)["t"].values
    np.testing.assert_allclose(y, x, rtol=0, atol=0.125)
    assert zarr.open_array(tmp_path / "t").nbytes_stored() < x.nbytes / 20


def test_what_it_refuses(tmp_path):
    x = np.ones((4, 4, 4))
    with pytest.raises(TypeError, match="rtol, rmse or max_error"):
        through_zarr(tmp_path / "a", x, {})
    with pytest.raises(TypeError, match="takes numbers"):
        through_zarr(tmp_path / "b", x.astype("M8[s]"), {"rtol": 0.1})
    through_zarr(tmp_path / "c", x, {"rtol": 0.1})
    through_zarr(tmp_path / "d", x, {"rtol": 0.1}, chunks=(4, 4, 4))
    (tmp_path / "c/c/0/0/0").replace(tmp_path / "d/c/0/0/0")
    with pytest.raises(ValueError, match="does not hold"):
        zarr.open_array(tmp_path / "d")[...]


BOUNDS = [{"max_error": 0.1}, {"rmse": 0.05}, {"rtol": 0.02}, {"max_rel_error": 0.05}]
#: As the only codec, it is told what is written. Otherwise it has to recognise that.
PIPELINES = {
    "alone": {"compressors": None},
    "in shards": {"compressors": None, "shards": (24, 20, 18)},
    "compressed": {},
    "transposed": {"filters": [zarr.codecs.TransposeCodec(order=(2, 0, 1))]},
    "version 2": {"zarr_format": 2},
    "version 2, column-major": {"zarr_format": 2, "order": "F"},
}
pipelines = pytest.mark.parametrize("pipeline", PIPELINES)


def created(pipeline, configuration, dtype="float32", **options):
    options = PIPELINES[pipeline] | options
    if "zarr_format" in options:
        options["compressors"] = {"id": "trring", **configuration}
    else:
        options["serializer"] = serializer(**configuration)
    return zarr.create_array({}, shape=(11, 20, 18), chunks=(8, 20, 18), dtype=dtype, **options)


def field(dtype="float32"):
    x = decaying((11, 20, 18), ratio=0.8)
    return (2 + x / x.std() * (20 if dtype == "int16" else 1)).astype(dtype)


def assert_within(y, x, bounds):
    misses = np.abs(y - x * 1.0)
    assert misses.any()
    assert misses.max() <= bounds.get("max_error", np.inf)
    assert np.sqrt(np.mean(misses**2)) <= bounds.get("rmse", np.inf)
    assert error(y * 1.0, x * 1.0) <= bounds.get("rtol", np.inf)
    assert "max_rel_error" not in bounds or (misses <= bounds["max_rel_error"] * np.abs(x)).all()


@pipelines
@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
@pytest.mark.broad
def test_each_entry_is_coded_once_however_a_chunk_is_written(pipeline, bounds):
    x, steps, regions = field(), created(pipeline, bounds), created(pipeline, bounds)
    for k in range(len(x)):
        before, steps[k] = steps[:k], x[k]
        assert np.array_equal(steps[:k], before)
    for part in (
        np.s_[:, 1:7:4],
        np.s_[:, 0:7:6],
        np.s_[:, 2:5],
        np.s_[:, 7:, ::2],
        np.s_[:, 7:, 1::2],
    ):
        regions[part] = x[part]
    assert_within(steps[:], x, bounds)
    assert_within(regions[:], x, bounds)


@pipelines
@pytest.mark.parametrize("dtype", ["float32", "int16"])
@pytest.mark.broad
def test_overwriting_leaves_the_rest_as_it_was(pipeline, dtype):
    x, bounds = field(dtype), {"max_error": 3 if dtype == "int16" else 0.1}
    (array := created(pipeline, bounds, dtype))[:] = x
    for k in range(12):
        array[2:5, 3:9] = x[2:5, 3:9] = x[2:5, 3:9] + k % 3 - 1
    array.vindex[[0, 9], [1, 2], [3, 4]] = x[[0, 9], [1, 2], [3, 4]] = 7
    array[1, 1] = x[1, 1] = 5
    assert_within(array[:], x, bounds)
    assert array.nbytes_stored() < x.nbytes


@pytest.mark.parametrize("pipeline", ["alone", "compressed"])
def test_overwriting_what_held_the_norm_is_warned_of(pipeline):
    x = field()
    x[:4] *= 1000
    (array := created(pipeline, {"rtol": 0.02}))[:] = x
    with pytest.warns(tr.ToleranceWarning, match="overwritten"):
        array[:4] = x[:4] / 1000


@pytest.mark.parametrize("pipeline", ["alone", "compressed"])
def test_overwriting_keeps_rmse(pipeline):
    (array := created(pipeline, {"rmse": 0.05}))[:] = x = field()
    for k in range(7):
        array[k] = x[k] = x[k + 1, ::-1]
        assert_within(array[:], x, {"rmse": 0.05})


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("compressors", [None, "auto"])
@pytest.mark.parametrize(
    "stored",
    [
        {"_FillValue": 1e20},
        {"_FillValue": -9.0},
        {"_FillValue": -32768, "dtype": "i2", "scale_factor": 2e-4},
    ],
    ids=str,
)
@pytest.mark.broad
def test_xarray_appends_and_the_land_stays_missing(stored, compressors, version):
    x, store = field().clip(-6, 6), {}
    x[:, 0, 0] = x[:3, 5:9] = np.nan
    data = xarray.Dataset({"t": (("time", "y", "x"), x)})
    coding = {"serializer": serializer(rtol=0.02), "compressors": compressors}
    coding = coding if version == 3 else {"compressors": [{"id": "trring", "rtol": 0.02}]}
    options = {"consolidated": False, "zarr_format": version}
    encoding = {"t": stored | coding | {"chunks": (8, 20, 18)}}
    data.isel(time=[0]).to_zarr(store, encoding=encoding, **options)
    for k in range(1, len(x), 2):
        data.isel(time=[k, k + 1]).to_zarr(store, append_dim="time", **options)
    y = xarray.open_zarr(store, **options).t.values
    assert np.array_equal(np.isnan(y), np.isnan(x))
    assert_within(y[~np.isnan(x)], x[~np.isnan(x)], {"rtol": 0.0201})


@pytest.mark.parametrize(
    "declared", [{"fill_value": -1}, {"attributes": {"_FillValue": -1}}], ids=str
)
def test_no_entry_becomes_a_mark_that_lies_among_the_values(declared):
    x = field("int16")
    x[x == -1], x[0, :5] = 0, -1
    (array := created("alone", {"max_error": 3}, "int16", **declared))[:] = x
    assert np.array_equal(array[:] == -1, x == -1)
    assert_within(array[:], x, {"max_error": 3})


@pytest.mark.parametrize(
    "compressors", [None, [zarr.codecs.Crc32cCodec()]], ids=["alone", "checked"]
)
def test_a_chunk_of_version_2_opens_and_is_continued(compressors):
    x, store = np.sin(np.arange(12)[:, None] / 3 + np.arange(40) / 5) + 2, {}
    options = {"serializer": serializer(max_error=0.01), "compressors": compressors}
    array = zarr.create_array(store, shape=x.shape, chunks=x.shape, dtype="f8", **options)
    data = (Path(__file__).parent / "samples/version-2/chunk.zarr").read_bytes()
    data += google_crc32c.value(data).to_bytes(4, "little") if compressors else b""
    store["c/0/0"] = zarr.core.buffer.cpu.Buffer.from_bytes(data)
    before = array[:]
    assert not before[8:].any()
    array[8:10] = x[8:10]
    assert np.array_equal(array[:8], before[:8])
    assert not array[10:].any()
    assert_within(array[:10], x[:10], {"max_error": 0.01})
