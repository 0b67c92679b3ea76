"""A coded file in daily use: xarray, chunks, parts, and appending."""

import errno
import io
import pickle
from unittest import mock

import distributed
import numpy as np
import pytest
import xarray as xr

import trring as tr
from commands import call
from support import decaying
from trring._codec.format.block import Block
from trring._codec.search.chunking import chunks_for
from trring._files.native.writer import Writer


def climate(steps=12):
    x = 280 + decaying((steps, 24, 30), "float32", ratio=0.8)
    x[:, :4, :5] = np.nan
    coords = {"time": xr.date_range("2001-01-01", periods=steps), "lat": np.linspace(-60, 60, 24)}
    dims = "time", "lat", "lon"
    variables = {
        "sst": (dims, x, {"units": "K"}),
        "wind": (dims[::-1], x.T[::-1] - 280),
        "area": (dims[1:], np.cos(x[0]), {"standard_name": "cell_area"}),
        "station": ("time", [f"n{k}" for k in range(steps)]),
    }
    return xr.Dataset(variables, coords | {"height": 2.0}, {"title": "a run"})


def assert_near(actual, expected, bound):
    xr.testing.assert_identical(actual.assign(sst=expected.sst, wind=expected.wind), expected)
    xr.testing.assert_allclose(
        actual[["sst", "wind"]], expected[["sst", "wind"]], rtol=0, atol=bound
    )
    assert actual.sst.attrs == expected.sst.attrs


def saved(folder, data, name="x.trr", **options):
    (folder / name).write_bytes(tr.encode(data, **options))
    return folder / name


def decodes():
    return mock.patch.object(Block, "from_bytes", wraps=Block.from_bytes)


def test_a_dataset_comes_back(tmp_path):
    path = saved(tmp_path, data := climate(), max_error=0.1)
    assert_near(back := tr.decode(path.read_bytes()), data, 0.1)
    assert not back.sst.equals(data.sst)
    xr.testing.assert_identical(tr.read(path, "sst"), back.sst)
    for source in path, path.read_bytes():
        xr.testing.assert_identical(xr.open_dataset(source).load(), back)
    call("expand", path, "-o", tmp_path / "x.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "x.nc"), back)


def test_bounds_by_name():
    back = tr.decode(tr.encode(data := climate(), max_error={"sst": 0.1}, rtol={"wind": 0}))
    assert 0 < abs(back.sst - data.sst).max() <= 0.1
    assert back.wind.equals(data.wind)


def test_a_stacked_index_and_a_plain_array_open(tmp_path):
    stacked = climate().stack(place=["lat", "lon"])
    xr.testing.assert_identical(xr.open_dataset(saved(tmp_path, stacked, rtol=0)).load(), stacked)
    x = np.ma.masked_equal(np.eye(3, dtype="i2"), 0)
    np.testing.assert_equal(
        xr.open_dataarray(saved(tmp_path, x, "y.trr", rtol=0)).values, np.where(x, 1, np.nan)
    )


@pytest.mark.parametrize(
    "decoding", [{}, {"decode_cf": False}, {"drop_variables": ["wind"]}], ids=str
)
def test_what_came_from_netcdf_opens_as_netcdf_does(tmp_path, decoding):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -1}
    tree = xr.DataTree.from_dict({"/": climate(), "/deep": climate()[["wind"]]})
    tree.to_netcdf(source := tmp_path / "x.nc", encoding={"/": {"sst": packing}})
    call("compress", source, "-o", tmp_path / "x.trr", "--all", "--rtol", 0)
    for group in None, "deep":
        ours, theirs = (
            xr.load_dataset(p, group=group, **decoding) for p in (tmp_path / "x.trr", source)
        )
        xr.testing.assert_identical(ours, theirs)
    xr.testing.assert_identical(xr.load_datatree(tmp_path / "x.trr"), xr.load_datatree(source))
    with pytest.raises(ValueError, match="no group 'high'"):
        xr.open_dataset(tmp_path / "x.trr", group="high")


def test_a_part_costs_the_blocks_that_it_meets(tmp_path):
    path = saved(tmp_path, climate(), max_error=0.1, chunks={"time": 3})
    assert xr.open_dataset(path, chunks={}).sst.chunks == ((3,) * 4, (24,), (30,))
    data, whole = xr.open_dataset(path), tr.read(path, "sst")
    with decodes() as counted:
        for k in range(12):
            np.testing.assert_allclose(data.sst[k], whole[k], rtol=1e-6)
            assert counted.call_count == k // 3 + 1


def test_many_files_open_on_a_cluster(tmp_path):
    data = climate()[["sst", "wind"]]
    paths = [saved(tmp_path, data.isel(time=slice(k, k + 6)), f"{k}.trr", rtol=0) for k in (0, 6)]
    joined = pickle.loads(pickle.dumps(xr.open_mfdataset(paths)))
    with distributed.Client(n_workers=1, dashboard_address=None, host="127.0.0.1"):
        xr.testing.assert_identical(joined.compute(), data)


def test_a_file_that_has_changed_is_not_read_as_it_was(tmp_path):
    sent = pickle.dumps(xr.open_dataset(saved(tmp_path, climate(), rtol=0)))
    saved(tmp_path, climate(9), rtol=0)
    for k in range(5):
        xr.open_dataset(saved(tmp_path, np.ones(k + 1), f"{k}.trr", rtol=0))
    with pytest.raises(ValueError, match="has changed"):
        pickle.loads(sent).load()


@pytest.mark.parametrize("ending", [".trr", ".nc"])
def test_an_open_array_has_names_takes_lists_and_is_pickled(tmp_path, ending):
    (data := climate()).to_netcdf(saved(tmp_path, data, rtol=0).with_suffix(".nc"))
    with tr.open_array(tmp_path / f"x{ending}", "sst") as array:
        assert array.dims == data.sst.dims
        for key in [0, 7, 0], np.s_[1, :, [3, -2]], np.s_[..., [5], 2::3], np.s_[2:4, []]:
            np.testing.assert_equal(array[key], data.sst.values[key])
        sent = pickle.dumps(array)
    np.testing.assert_equal(pickle.loads(sent)[3], data.sst.values[3])


def test_by_default_a_step_along_the_first_axis_stays_cheap():
    def block(*shape):
        return tuple(map(max, chunks_for(shape, None, 2**23)))

    assert block(250, 1000, 1000) == (36, 334, 500)
    assert block(320, 320, 320) == (160, 160, 320)
    assert block(10**6, 100) == (83334, 100)


def test_load_decodes_each_block_once():
    data = tr.encode(decaying((12, 24, 30), ratio=0.9), rtol=0.1, chunks=(3, 12, -1))
    with decodes() as counted:
        tr.load(io.BytesIO(data))
    assert counted.call_count == 8


# Appending


def months(folder, data=None, **options):
    data, encoding = data or climate(), {"time": {"units": "days since 2001-01-01"}}
    (folder / "in").mkdir(exist_ok=True)
    for k, start in enumerate(range(0, 12, 4), 9):
        part = data.isel(time=slice(start, start + 4))
        part.to_netcdf(folder / f"in/m{k}.nc", encoding=encoding | options)
    return [folder / f"in/m{k}.nc" for k in (9, 10, 11)]


def compress(out, *arguments):
    return call("compress", *arguments, "-o", out, "--json")


BOUNDS = "--all", "--max-error", "sst=0.1", "--max-error", "wind=0.1"


@pytest.mark.parametrize("way", ["folder", "several", "named"])
def test_inputs_are_joined(tmp_path, way):
    paths = months(tmp_path)
    inputs = {"folder": [tmp_path / "in"], "several": paths, "named": [*paths, "--append", "time"]}[
        way
    ]
    assert compress(tmp_path / "x.trr", *inputs, *BOUNDS, "--threads", 1).status == 0
    assert_near(xr.load_dataset(tmp_path / "x.trr"), climate(), 0.1)
    assert (
        call("compare", tmp_path / "in", tmp_path / "x.trr", "--var", "sst", "--json").facts[
            "largest_error"
        ]
        <= 0.1
    )


@pytest.mark.parametrize(
    "packing",
    [{}, {"sst": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -1e4}}],
)
def test_appending_codes_no_entry_again(tmp_path, packing):
    first, *others = months(tmp_path, **packing)
    out = tmp_path / "x.trr"
    compress(out, first, *BOUNDS, "--append", "time", "--chunks", "time=3,lat=12")
    for path in others:
        before = xr.load_dataset(out)
        facts = compress(out, path, "--append", "time").facts
        xr.testing.assert_identical(xr.load_dataset(out).isel(time=slice(-4)), before)
    whole = xr.concat(list(map(xr.load_dataset, [first, *others])), "time", data_vars="minimal")
    assert_near(back := xr.load_dataset(out), whole, 0.1)
    (row,) = (row for row in facts["arrays"] if row["name"] == "sst")
    assert row["rms_error"] == pytest.approx(
        float(np.sqrt(((back.sst - whole.sst) ** 2).mean())), 1e-3
    )
    assert row["max_error"] == 0.1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.assign_coords(lat=d.lat + 1), "values of lat differ"),
        (
            lambda d: d.assign(sst=d.sst.assign_attrs(units="degC")),
            "units of sst is degC, and not K",
        ),
        (lambda d: d.isel(lon=slice(5)), "shape of"),
        (lambda d: d.drop_vars("wind"), "has the array wind"),
        (lambda d: d.assign(sst=d.sst.astype("f8")), "type of sst is float64"),
        (
            lambda d: d.assign_coords(time=d.time - np.timedelta64(2, "D")),
            "both have the coordinate 2",
        ),
        (lambda d: d.assign_coords(time=d.time - np.timedelta64(20, "D")), "turns back"),
    ],
)
def test_what_does_not_continue_the_file_is_refused(tmp_path, change, words):
    first, second, _ = months(tmp_path)
    changed = change(xr.load_dataset(second).drop_encoding())
    changed.to_netcdf(second, encoding={"time": {"units": "days since 2001-01-01"}})
    out = tmp_path / "x.trr"
    assert words in compress(out, first, second, *BOUNDS, "--append", "time").complaint
    compress(out, first, *BOUNDS)
    before = out.read_bytes()
    assert words in compress(out, second, "--append", "time").complaint
    assert "no dimension 'depth'" in compress(out, first, "--append", "depth").complaint
    assert out.read_bytes() == before


@pytest.mark.parametrize("mishap", ["full disk", "interrupt", "another writer"])
def test_a_failed_append_leaves_the_old_file_whole(tmp_path, mishap):
    first, second, _ = months(tmp_path)
    compress(out := tmp_path / "x.trr", first, *BOUNDS)
    before, close = out.read_bytes(), Writer.close

    def fail(writer):
        if mishap != "another writer":
            raise KeyboardInterrupt if mishap == "interrupt" else OSError(errno.ENOSPC, "full")
        (other := out.with_name("other")).write_bytes(before)
        other.replace(out)
        close(writer)

    with mock.patch.object(Writer, "close", fail):
        assert compress(out, second, "--append", "time").status
    assert out.read_bytes() == before
    assert {path.name for path in tmp_path.iterdir()} == {"in", "x.trr"}
