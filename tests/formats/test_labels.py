"""`encode` and `decode` of a DataArray, `read` and `open_array`, and the notes of a coded file."""

import io

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import trring as tr
from commands import assert_same, call, coded, expand
from support import decaying, error, gaussian
from trring._codec.search.bounds import Request
from trring._files.native.writer import writing

X = decaying((6, 7, 8))
ATTRS = {
    "units": "m/s²",
    "range": np.float32([0, np.inf]),
    "count": 2**70,
    "odd": [None, True, (1, 2.5), {"k": b"\xff"}, np.uint8(3)],
}
TIMES = {
    "dates": pd.date_range("2020-02-28", periods=6),
    "360 days": xr.date_range("2000-02-28", periods=6, calendar="360_day", use_cftime=True),
    "lags": pd.to_timedelta(range(6), "h"),
    "text": ["a", "bé", "", "d", "e", "f"],
}


def labelled(values=X, time="dates"):
    coords = {"t": TIMES[time], "lat": (("y", "x"), X[0], {"units": "degrees_north"}), "level": 5}
    return xr.DataArray(values, coords, ("t", "y", "x"), "wind", {"units": "m/s"})


@pytest.mark.parametrize("time", TIMES)
def test_labels_are_kept_exactly(time):
    x = labelled(np.where(X > 2, np.nan, X).astype("f4"), time).assign_attrs(ATTRS)
    back = tr.decode(data := tr.encode(x, max_error=0.1))
    xr.testing.assert_identical(back.copy(data=x.data), x)
    assert repr(back.attrs) == repr(x.attrs)
    assert (back.dtype, back.t.dtype) == (x.dtype, x.t.dtype)
    assert_same(back.isnull(), x.isnull())
    assert 0 < abs(back - x).max() <= 0.1
    assert_same(tr.decode(data, labels=False), back.values)
    assert_same(tr.decode(data, name="lat"), X[0])


ODD = {
    "nameless": xr.DataArray(X),
    "named as its axis": xr.DataArray(X[0, 0], {"x": range(8)}, "x", "x"),
    "named by a number": labelled().rename(3),
    "with a slash": labelled().rename("a/b").rename(y="m/s"),
    "stacked": labelled().stack(point=("y", "x")),
    "scalar": labelled()[0, 0, 0],
    "empty": labelled()[:0],
    "integers": labelled((X * 9).astype("i1")),
    "chunked": labelled(dask.array.from_array(X, 3)),
    "left packed": labelled((X * 9).astype("i2")).assign_attrs(scale_factor=0.5),
}


@pytest.mark.parametrize("name", ODD)
def test_odd_arrays(name):
    back = tr.decode(tr.encode(ODD[name], rtol=0))
    xr.testing.assert_identical(back, ODD[name])
    assert back.dtype == ODD[name].dtype


@pytest.mark.parametrize(("dtype", "mark"), [("f4", 1e20), ("i2", -9999)])
def test_a_fill_value_that_was_not_decoded_is_no_data(dtype, mark):
    x = labelled(np.where(X > 1, mark, X * 100).astype(dtype)).assign_attrs(_FillValue=mark)
    back = tr.decode(tr.encode(x, rtol=0.05))
    xr.testing.assert_identical(back.copy(data=x.data), x)
    assert_same(back.values[X > 1], x.values[X > 1])
    assert 0 < error(back.values[X <= 1], x.values[X <= 1]) <= 0.05


def test_no_value_lands_on_the_fill_value():
    values = np.rint(
        9 * np.sin(np.add.outer(range(30), range(40)) / 7) + gaussian((30, 40))
    ).astype("i2")
    values[values == 0], values[0, 0] = 1, 0
    back = tr.decode(tr.encode(xr.DataArray(values, attrs={"_FillValue": 0}), rmse=2))
    assert np.array_equal(back == 0, values == 0)
    assert not np.array_equal(back, values)


def test_what_cannot_be_kept_is_said():
    with pytest.raises(TypeError, match="Pass one of its data sets"):
        tr.encode(xr.DataTree(), rtol=0.1)
    for odd in pd.interval_range(0, 6), TIMES["dates"].tz_localize("UTC"):
        with pytest.raises(TypeError, match="Cannot keep t"):
            tr.encode(labelled().assign_coords(t=odd), rtol=0.1)
    with pytest.warns(UserWarning, match="owner is kept as text"):
        data = tr.encode(labelled().assign_attrs(owner={1}), rtol=0.1)
    assert tr.decode(data).owner == "{1}"
    with pytest.raises(TypeError, match="call read"):
        tr.decode("x.trr")


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("ending", [".nc", ".zarr"])
def test_the_command_line_expands_what_encode_wrote(tmp_path, ending, time):
    (tmp_path / "coded.trr").write_bytes(tr.encode(x := labelled(time=time), rtol=0))
    with xr.open_dataarray(expand(tmp_path / "x", ending), decode_timedelta=True) as back:
        xr.testing.assert_identical(back, x)


def test_python_reads_what_the_command_line_wrote(tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -32767}
    labelled().to_netcdf(path := tmp_path / "x.nc", encoding={"wind": packing})
    coded(path, "--rtol", 0.05)
    back, x = tr.decode((tmp_path / "coded.trr").read_bytes()), tr.read(path)
    xr.testing.assert_identical(back, tr.read(tmp_path / "coded.trr"))
    xr.testing.assert_identical(back.copy(data=x.data), x)
    assert 0 < error(back.values, x.values) <= 0.05
    # The network is in the values' units, and lacks the rounding to steps of 0.01.
    assert np.median(abs(tr.load(tmp_path / "coded.trr").full() - back)) <= 0.005


def test_load_takes_the_array_and_not_its_coordinates(tmp_path):
    data = tr.encode(labelled(), rtol=0.01)
    assert error(tr.load(io.BytesIO(data)).full(), X) <= 0.01
    assert error(tr.load(io.BytesIO(data), name="lat").full(), X[0]) <= 1e-12
    tr.save(tmp_path / "x.npz", tr.random_ring((2, 3), 2))
    with pytest.raises(ValueError, match="has no names"):
        tr.load(tmp_path / "x.npz", name="wind")


def test_an_open_array_is_coded_and_decomposed_in_blocks(tmp_path):
    x = decaying((24, 25, 26))
    xr.DataArray(x, name="x").to_netcdf(path := tmp_path / "x.nc")
    with tr.open_array(path) as array, xr.open_dataarray(path) as lazy:
        assert (array.shape, array.dtype) == (x.shape, x.dtype)
        assert error(tr.decompose(array, rtol=0.1, max_memory=3e5), x) <= 0.1
        for source in array, lazy:
            back = tr.decode(tr.encode(source, rtol=0.1, max_memory=1e6), labels=False)
            assert error(back, x) <= 0.1
        with pytest.raises(IndexError, match="outside an axis of length 24"):
            array[24]
    with pytest.raises(ValueError, match="is closed"):
        array[0]


@pytest.mark.parametrize(
    "note",
    [
        {"dims": ["a"]},
        {"dims": "abc"},
        {"shape": [7, 7, 8]},
        {"shape": [-6, -7, 8]},
        {"packing": [1, 0, "object"]},
        {"packing": ["1", 0, "float64"]},
        {"narrow": "float64"},
        {"limits": [1, 0]},
        {"errors": [1]},
        {"filled": "x"},
        {"missing": {"dtype": "O", "shape": [], "values": [1]}},
        {"attrs": {"a": {"dtype": "int8", "shape": [10**12], "values": [1]}}},
        {"attrs": {"a": {"pickle": ""}}},
        {"attrs": []},
        {"header": {"affine": [1]}},
    ],
    ids=str,
)
def test_invalid_notes_are_refused(tmp_path, note):
    with (path := tmp_path / "x.trr").open("wb") as file, writing(file) as writer:
        writer.add("", X, Request(rtol=0))
        writer.notes = {"arrays": {"": note}}
    with pytest.raises(ValueError, match="is corrupt"):
        tr.decode(path.read_bytes())
    with pytest.raises(ValueError, match="is corrupt"):
        tr.load(io.BytesIO(path.read_bytes()))
    assert "is corrupt" in call("info", path).complaint
