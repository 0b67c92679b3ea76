"""netCDF, Zarr and HDF5, against xarray, netCDF4 and h5py."""

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import trring as tr
from commands import assert_reads_as, assert_same, call, coded, expand, round_trip
from support import decaying, error

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr V3|Zarr format 3) specification")

X = decaying((6, 7, 8))
WHOLE = np.round(X * 100).astype(np.int16)
LAND = np.arange(7 * 8).reshape(7, 8) % 5 == 0
SEA = np.where(LAND, np.nan, 285 + X)
DIMS = ("time", "lat", "lon")


def opened(path, **options):
    engine = "zarr" if path.suffix == ".zarr" else "netcdf4"
    with xr.open_dataset(path, engine=engine, **options) as dataset:
        return dataset.load()


def climate(values=SEA):
    coords = {
        "time": xr.date_range("2000-02-28", periods=6, calendar="360_day", use_cftime=True),
        "lat": ("lat", np.linspace(-60, 60, 7), {"units": "degrees_north"}),
        "lon": np.arange(8, dtype=np.int32),
        "station": ("lon", list("abcdefgé")),
        "depth": 0.5,
    }
    attrs = {"units": "K", "long_name": "température"}
    return xr.Dataset({"sst": (DIMS, values, attrs)}, coords, {"title": "A run", "number": 3})


PACKED = {"scale_factor": 0.01, "add_offset": 285.0}
ENCODINGS = {
    "nan": {},
    "huge": {"dtype": "f4", "_FillValue": 1e20},
    "missing_value": {"missing_value": -9999.0, "_FillValue": None},
    "packed": {"dtype": "i2", "_FillValue": -32767, **PACKED},
    "zero": {"dtype": "i2", "_FillValue": 0, "scale_factor": 0.01, "add_offset": 200.0},
    "single": {"dtype": "i2", "_FillValue": 9999} | {k: np.float32(v) for k, v in PACKED.items()},
    "unsigned": {"dtype": "i1", "_Unsigned": "true", "_FillValue": -1, "add_offset": 150.0},
}
STORES = {
    "4.nc": lambda data, path, how: data.to_netcdf(path, encoding={"sst": how | {"zlib": True}}),
    "3.nc": lambda data, path, how: data.to_netcdf(
        path, format="NETCDF3_64BIT", encoding={"sst": how}, unlimited_dims=["time"]
    ),
    "2.zarr": lambda data, path, how: data.to_zarr(path, zarr_format=2, encoding={"sst": how}),
    "3.zarr": lambda data, path, how: data.to_zarr(path, zarr_format=3, encoding={"sst": how}),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("store", STORES)
@pytest.mark.broad
def test_fill_and_packing_conventions(tmp_path, store, encoding):
    STORES[store](climate(), path := tmp_path / store, ENCODINGS[encoding])
    expected = opened(path)
    assert expected.sst.isnull().sum() >= 6 * LAND.sum()
    xr.testing.assert_identical(tr.read(path), expected.sst)
    assert_reads_as(path, expected.sst.values)

    back = opened(round_trip(path, path.suffix, "--rmse", 0.05))
    loss = back.sst.attrs.pop("lossy_compression", None)
    assert loss == (None if back.sst.equals(expected.sst) else "trring: rmse=0.05")
    xr.testing.assert_identical(back.isnull(), expected.isnull())
    xr.testing.assert_identical(back.copy(data={"sst": expected.sst}), expected)
    assert np.sqrt(((back.sst - expected.sst) ** 2).mean()) <= 0.05
    assert back.sst.encoding["dtype"] == expected.sst.encoding["dtype"]
    assert back.time.encoding["calendar"] == "360_day"
    assert back.encoding.get("unlimited_dims") == expected.encoding.get("unlimited_dims")


@pytest.mark.parametrize("ending", [".nc", ".zarr", ".h5"])
@pytest.mark.parametrize("store", ["3.nc", "4.nc", "3.zarr"])
def test_a_data_set_moves_between_formats(tmp_path, store, ending):
    STORES[store](climate(), path := tmp_path / store, ENCODINGS["packed"])
    back = opened(round_trip(path, ending))
    xr.testing.assert_identical(back, opened(path))
    assert back.lon.dtype == np.int32


@pytest.mark.parametrize("limits", [[-1.0, 1.0], [1.0, -1.0]])
def test_valid_range_masks_nothing_as_in_xarray(tmp_path, limits):
    xr.DataArray(X, name="x", attrs={"valid_range": limits}).to_netcdf(path := tmp_path / "x.nc")
    assert_reads_as(path, opened(path).x.values)
    assert_reads_as(path, X)


def test_values_within_valid_range_stay_there(tmp_path):
    x = X.clip(0, 1)
    xr.DataArray(x, name="x", attrs={"valid_range": [0, 1.0]}).to_netcdf(path := tmp_path / "x.nc")
    with netCDF4.Dataset(round_trip(path, ".nc", "--rtol", 0.2)) as file:
        assert not np.ma.is_masked(file["x"][:])
        assert 0 < error(file["x"][:].data, x) <= 0.2


@pytest.mark.parametrize("ending", [".nc", ".zarr"])
@pytest.mark.parametrize("dtype", [">f4", "i2"])
def test_entries_that_netcdf_never_wrote_are_missing(tmp_path, dtype, ending):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w") as file:
        dims = [file.createDimension(dim, n) for dim, n in zip(DIMS, X.shape, strict=True)]
        endian = "big" if ">" in dtype else "native"
        file.createVariable("x", dtype, dims, endian=endian)[:4] = WHOLE[:4]
        expected = file["x"][:]
    expected = expected if dtype == "i2" else expected.filled(np.nan)
    assert_reads_as(path, expected)
    assert_same(tr.read(round_trip(path, ending), labels=False), expected)


def test_a_value_that_lands_on_the_mark_does_not_go_missing(tmp_path):
    x = np.where(WHOLE // 20 == 0, 1, WHOLE // 20)
    x[0, 0, 0] = 0
    xr.DataArray(x, name="x", attrs={"_FillValue": 0}).to_netcdf(path := tmp_path / "x.nc")
    back = opened(round_trip(path, ".nc", "--rmse", 2)).x
    assert back.encoding["_FillValue"] == 0
    assert_same(back.isnull(), x == 0)


@pytest.mark.parametrize("interleaved", [0, 1, 2])
@pytest.mark.parametrize("model", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_a_truncated_classic_file_is_not_read_as_zeros(tmp_path, model, interleaved):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w", format=f"NETCDF3_{model}") as file:
        file.setncatts({"title": "a run", "levels": np.arange(3, dtype="i2")})
        dims = file.createDimension("t", None if interleaved else 8), file.createDimension("x", 7)
        if interleaved != 1:
            file.createVariable("t", "i1", "t")[:] = range(8)
        file.createVariable("u", "i2", dims)[:] = WHOLE[0].T
        file["u"].units = "m"
    assert_reads_as(path, WHOLE[0].T)
    with netCDF4.Dataset(round_trip(path, ".nc")) as back:
        assert back.data_model == f"NETCDF3_{model}"
    data, last = path.read_bytes(), WHOLE[0, :, -1].astype(">i2").tobytes()
    path.write_bytes(data[: (end := data.rindex(last) + len(last))])
    assert_reads_as(path, WHOLE[0].T)
    path.write_bytes(data[: end - 1])
    assert "truncated" in coded(path).complaint


@pytest.fixture
def several(tmp_path):
    big = decaying((17, 16, 16))
    arrays = {"t": 280 + big, "q": big**2 * 1e-6, "edge": big[1:], "kind": (big > 0).astype("i1")}
    data = xr.Dataset(
        {k: (("z", "y", "x") if len(v) == 17 else ("w", "y", "x"), v) for k, v in arrays.items()}
    )
    data.kind.attrs["flag_values"] = np.array([0, 1], "i1")
    data.coords["height"] = data.t.dims, big * 10
    tree = xr.DataTree.from_dict({"/": data, "/run/a": xr.Dataset({"u": data.t.variable})})
    tree["run"].attrs["note"] = "a group"
    tree.to_netcdf(tmp_path / "x.nc")
    return tmp_path / "x.nc"


@pytest.mark.parametrize("ending", [".nc", ".zarr"])
def test_all_gives_each_array_its_own_tolerance(several, ending):
    bounds = ("--rtol", 0.05, "--max-error", "t=0.01", "--rmse", "run/*=0.2")
    back = round_trip(several, ending, "--all", *bounds)
    with xr.open_datatree(several) as old, xr.open_datatree(back) as new:
        assert 0 < abs(new.t - old.t).max() <= 0.01
        assert 0.02 < error(new.q.values, old.q.values) <= 0.05
        assert 0.1 < np.sqrt(((new["run/a/u"] - old["run/a/u"]) ** 2).mean()) <= 0.2
        assert (old.edge.size, old.q.size) == (4096, 4096 + 256)
        for name in "edge", "kind", "height":
            assert_same(new[name], old[name])
        assert new["run"].attrs == {"note": "a group"}
    rows = call("compare", several, several.with_name("coded.trr"), "--json").facts["arrays"]
    stated = call("info", several.with_name("coded.trr"), "--json").facts["arrays"]
    assert [row["name"] for row in rows] == ["t", "q", "edge", "kind", "run/a/u"]
    for measured, noted in zip(rows, stated, strict=True):
        assert measured["rms_error"] == pytest.approx(noted["rms_error"])


def test_one_of_several_arrays_is_chosen_with_its_coordinates(several):
    assert "holds 5 arrays. Choose with --var, or take --all" in coded(several).complaint
    assert "No array is named 'tt'" in coded(several, "--all", "--rtol", "tt=1").complaint
    assert set(opened(round_trip(several, ".nc", "--var", "q", "--rtol", 0)).variables) == {
        "q",
        "height",
    }
    coded(several, "--all", "--rtol", 0)
    outcome = call("expand", several.with_name("coded.trr"), "-o", several.with_name("a.npy"))
    assert "can hold one array. Choose with --var" in outcome.complaint
    assert_same(np.load(expand(several, ".npy", "--var", "run/a/u")), opened(several).t)
    with pytest.raises(ValueError, match="holds 5 arrays"):
        tr.load(several.with_name("coded.trr"))
    assert (
        error(tr.load(several.with_name("coded.trr"), name="q").full(), opened(several).q.data)
        < 1e-12
    )


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("time=2,lon=1:7:2", {"time": 2, "lon": slice(1, 7, 2)}),
        ("-1,::-2", {"time": -1, "lat": slice(None, None, -2)}),
        ("1,2,3", {"time": 1, "lat": 2, "lon": 3}),
    ],
)
@pytest.mark.parametrize("store", ["4.nc", "3.nc", "3.zarr"])
def test_a_slice_takes_its_coordinates_along(tmp_path, store, text, key):
    STORES[store](climate(), path := tmp_path / store, ENCODINGS["packed"])
    coded(path)
    back = opened(expand(path, path.suffix, "--slice", text))
    xr.testing.assert_identical(back, opened(path).isel(key))


@pytest.mark.parametrize("ending", [".h5", ".nc", ".zarr", ".npz", ".mat"])
def test_the_size_of_one_array_among_several_is_its_size_on_disk(tmp_path, ending):
    import scipy.io

    data = xr.Dataset({"flat": (("a", "b"), np.ones((100, 100))), "noise": (DIMS, X)})
    arrays, path = {name: array.values for name, array in data.items()}, tmp_path / f"x{ending}"
    if ending == ".zarr":
        data.to_zarr(path)
    elif ending == ".npz":
        np.savez_compressed(path, **arrays)
    elif ending == ".mat":
        scipy.io.savemat(path, arrays, do_compression=True)
    else:
        data.to_netcdf(path, encoding={"flat": {"zlib": True}})
    outcome = call("compress", path, "-o", tmp_path / "a.npz", "--var=flat", "--rtol=.1", "--json")
    assert 50 < outcome.facts["bytes_in"] < 1000
    assert "no smaller than the input" in outcome.err


FILTERS = {
    "gzip": {"compression": "gzip", "shuffle": True, "fletcher32": True},
    "lzf": {"compression": "lzf"},
    "blosc": hdf5plugin.Blosc(),
    "zstd": hdf5plugin.Zstd(),
    "bitshuffle": hdf5plugin.Bitshuffle(),
}


@pytest.mark.parametrize("dtype", [">i2", "f2", "c8", "?"])
@pytest.mark.parametrize("name", FILTERS)
def test_hdf5_filters_and_dtypes(tmp_path, name, dtype):
    hdf5plugin.register(force=True)
    attrs = {"gain": np.float32(2), "axes": ["a", "b"], "on": True, "matrix": np.eye(2)}
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.create_dataset("run/x", data=WHOLE.astype(dtype), chunks=(3, 4, 8), **FILTERS[name])
        file["run/x"].attrs.update(attrs)
        file["title"], file["run/step"] = "a run", 0.1
    assert_reads_as(path, WHOLE.astype(dtype))
    with h5py.File(round_trip(path, ".h5")) as back:
        assert_same(back["run/x"], WHOLE.astype(dtype))
        np.testing.assert_equal({key: back["run/x"].attrs[key] for key in attrs}, attrs)
        assert (back["title"][()], back["run/step"][()]) == (b"a run", 0.1)


def test_an_unknown_filter_is_named(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (9, 9), "f4", compression=399, allow_unknown_filter=True)
    assert "needs the HDF5 filter 399" in coded(path).complaint


@pytest.mark.parametrize("kind", ["external", "soft", "virtual"])
def test_hdf5_links_are_followed_and_broken_ones_refused(tmp_path, kind):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["raw"] = X
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["angles"], file["loop"] = np.arange(6.0), h5py.SoftLink("/")
        if kind == "virtual":
            layout = h5py.VirtualLayout(X.shape, X.dtype)
            layout[...] = h5py.VirtualSource("frames.h5", "raw", X.shape)
            file.create_virtual_dataset("data", layout)
        else:
            file["data" if kind == "external" else "z"] = h5py.ExternalLink("frames.h5", "raw")
        if kind == "soft":
            file["data"] = h5py.SoftLink("/z")
    assert "holds 2 arrays" in coded(path).complaint
    assert_reads_as(path, X, "data")
    facts = coded(path, "--var", "data", "--rtol", 0.1).facts
    assert (facts["name"], facts["bytes_in"]) == ("data", X.nbytes)
    (tmp_path / "frames.h5").unlink()
    assert "frames.h5" in coded(path).complaint
    assert "angles (6,)" in coded(path).complaint


def test_a_virtual_array_whose_source_lacks_it_is_not_read_as_zeros(tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["renamed"] = X
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        layout = h5py.VirtualLayout(X.shape, X.dtype)
        layout[...] = h5py.VirtualSource("frames.h5", "raw", X.shape)
        file.create_virtual_dataset("data", layout)
    assert "raw in frames.h5, which is absent" in coded(path).complaint


def test_a_larger_table_is_not_passed_over(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["events"], file["x"] = np.zeros(X.size, "i4,f8"), X
    assert "events: its entries are records" in coded(path).complaint
    with h5py.File(path, "w") as file:
        file["events"], file["x"] = np.zeros(X.size - 1, "i4,f8"), X
    assert "events is left out" in coded(path).err


@pytest.mark.parametrize("version", [2, 3])
def test_plain_zarr_arrays_and_groups(tmp_path, version):
    x = np.where(LAND, 0, WHOLE).astype(">i2")
    array = zarr.create_array(path := tmp_path / "a.zarr", data=x, zarr_format=version)
    array.attrs["note"] = {"a": [1, None]}
    assert_reads_as(path, x)
    back = zarr.open_array(round_trip(path, ".zarr"))
    assert_same(back[...], x)
    assert (dict(back.attrs), back.metadata.zarr_format) == (dict(array.attrs), version)
    zarr.create_group(path := tmp_path / "b.zarr", zarr_format=version).create_array("g/x", data=x)
    assert_reads_as(path, x)
    assert_same(zarr.open_group(round_trip(path, ".zarr"))["g/x"][...], x)
