"""Zarr and xarray find the codec by its name, and its bounds hold on the whole array."""

import numpy as np
import pytest
import xarray
import zarr

from support import decaying, error


def serializer(**configuration):
    return {"name": "trring", "configuration": configuration}


def through_zarr(path, x, configuration, **options):
    options = {"chunks": (16, 16, 8), "compressors": None} | options
    zarr.create_array(path, data=x, serializer=serializer(**configuration), **options)
    return zarr.open_array(path)[...]


@pytest.mark.parametrize("fill", [0, 1e30, np.nan])
@pytest.mark.parametrize("layout", [{}, {"shards": (32, 32, 8)}], ids=["chunks", "shards"])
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
