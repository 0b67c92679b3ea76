"""What is missing, and why, stays as it was for the format's own reader."""

import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import tifffile
import xarray as xr

import trring as tr
from commands import call, coded, expand, round_trip
from support import decaying, error

X = (lambda x: x / np.abs(x).max())(decaying((70, 80), ratio=0.8))


def netcdf(path, x, fill=None, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        dims = [file.createDimension(f"d{k}", n) for k, n in enumerate(x.shape)]
        (v := file.createVariable("v", x.dtype, dims, fill_value=fill)).set_auto_maskandscale(False)
        v.setncatts(attrs)
        v[:] = x
    return path


def seen(path, is_raw=False):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(not is_raw)
        return file["v"][:]


def through_python(path, **bounds):
    with xr.open_dataset(path, mask_and_scale=False) as data:
        path.with_name("coded.trr").write_bytes(tr.encode(data.v, **bounds))
    return expand(path, ".nc")


def through_the_command(path, **bounds):
    ((name, bound),) = bounds.items()
    return round_trip(path, ".nc", f"--{name.replace('_', '-')}", bound)


ways = pytest.mark.parametrize("through", [through_the_command, through_python])


@ways
@pytest.mark.parametrize("rtol", [0, 0.05])
def test_two_marks_stay_two(tmp_path, through, rtol):
    x = X.astype("f4")
    x[0, :2] = -999, -888
    back = seen(
        through(netcdf(tmp_path / "x.nc", x, -999, missing_value=np.float32(-888)), rtol=rtol), True
    )
    assert back[0, :2].tolist() == [-999, -888]
    assert error(back[1:], x[1:]) <= 1.1 * rtol


@ways
@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize(
    "ends", [{"valid_range": [0, 100]}, {"valid_min": 0, "valid_max": 100}], ids=str
)
def test_entries_outside_the_valid_range_stay_there_and_take_no_budget(
    tmp_path, through, dtype, ends
):
    x = (50 + 200 * X).clip(0, 100).astype(dtype)
    x[::7, ::9], x[3] = -1, 200 + 11 * np.arange(80)
    path = netcdf(tmp_path / "x.nc", x, **{key: np.array(v, dtype) for key, v in ends.items()})
    before, after = seen(path), seen(back := through(path, rtol=0.05))
    assert np.array_equal(after.mask, before.mask)
    assert np.array_equal(seen(back, True)[before.mask], x[before.mask])
    assert 0.005 < (reached := error(after.compressed() * 1.0, before.compressed() * 1.0)) <= 0.05
    assert call("compare", path, back, "--json").facts["error"] == pytest.approx(reached, rel=1e-5)


def test_the_valid_range_of_packed_numbers_is_not_taken_for_that_of_the_values(tmp_path):
    x, ends = (9000 * X).astype("i2"), np.array([-9500, 9500], "i2")
    x[0] = 9999
    path = netcdf(tmp_path / "x.nc", x, valid_range=ends, scale_factor=1e-3, add_offset=1e5)
    with xr.open_dataset(path) as data:
        for source in data.v, tr.read(path):
            back = tr.decode(encoded := tr.encode(source, max_error=0.1))
            assert len(encoded) < x.nbytes / 2
            assert np.array_equal(back[0], source[0])


@pytest.mark.parametrize("has_zero", [False, True])
def test_saturated_pixels_are_not_taken_for_unwritten_ones(tmp_path, has_zero):
    np.save(path := tmp_path / "v.npy", x := np.clip(2e5 * X, 1 - has_zero, 65535).astype("u2"))
    coded(path)
    back = expand(path, ".nc", "--var", "v")
    assert not np.ma.is_masked(seen(back))
    assert seen(back).dtype == x.dtype
    assert np.array_equal(tr.read(back), x)


def test_long_integers_are_not_turned_into_floats(tmp_path):
    x = 2**60 + np.arange(6)
    x[0] = -1
    np.save(path := tmp_path / "x.npy", x)
    coded(path, "--rtol", 0, "--missing", -1)
    assert (
        "missing entries are -1"
        in call("expand", tmp_path / "coded.trr", "-o", tmp_path / "y.npz").err
    )
    assert np.array_equal(np.load(tmp_path / "y.npz")["x"], x)


@pytest.mark.parametrize(("mark", "dtype"), [(-999, "f4"), (-32768, "i2"), (65535, "u2")])
def test_a_mark_that_nothing_declares_is_spoken_of(tmp_path, mark, dtype):
    x = np.where(np.tri(70, 80, -50, bool), mark, 50 * np.abs(X)).astype(dtype)
    np.save(path := tmp_path / "x.npy", x)
    outcome = coded(path, "--rtol", 0.1)
    assert f"--missing {mark}" in outcome.err
    y = tr.read(tmp_path / "coded.trr")
    assert np.array_equal(y == mark, x == mark)
    assert outcome.facts["error"] == pytest.approx(error(y[x != mark] * 1.0, x[x != mark] * 1.0))
    assert (
        f"--missing {mark}" in call("compress", path, "-o", tmp_path / "x.npz", "--rtol", 0.1).err
    )


def test_the_mean_error_is_given_and_zeros_can_be_kept(tmp_path):
    np.save(
        path := tmp_path / "x.npy",
        x := np.random.default_rng(0).poisson(0.05 + 9 * X.clip(0.3) - 2.7).astype("u2"),
    )
    outcome = coded(path, "--max-error", 3)
    y = tr.read(tmp_path / "coded.trr")
    assert outcome.facts["mean_error"] == pytest.approx(y.mean() - x.mean())
    assert "total of x changes" in outcome.err
    coded(path, "--max-error", 3, "--keep", 0)
    assert np.array_equal(tr.read(tmp_path / "coded.trr") == 0, x == 0)


def test_kept_values_and_relative_bounds_are_those_of_the_unpacked_numbers(tmp_path):
    x = (9000 * X.clip(0) - 3000).astype("i2")
    path = netcdf(tmp_path / "x.nc", x, scale_factor=0.5, add_offset=1500.0)
    assert np.array_equal(
        seen(round_trip(path, ".nc", "--rtol", 0.1, "--keep", 0)) == 0, X * 9000 < 1
    )
    for attrs in {"add_offset": 4e3}, {}:
        before = seen(netcdf(path, x, scale_factor=0.5, **attrs))
        misses = np.abs(seen(round_trip(path, ".nc", "--max-rel-error", 0.02)) - before)
        assert misses.any()
        assert (misses <= 0.02 * np.abs(before)).all()


def test_complex_entries_with_a_mark_come_back_from_tiff(tmp_path):
    x = (X + 1j * X[::-1]).astype("c8")
    x[0] = -9
    tifffile.imwrite(path := tmp_path / "x.tif", x)
    assert np.isnan(tr.read(round_trip(path, ".tif", "--rtol", 0, "--missing", -9))[0]).all()


def test_a_bound_below_the_rounding_of_packed_floats_holds_in_zarr(tmp_path):
    packing = {"scale_factor": np.float32(1e-3), "add_offset": np.float32(1e5)}
    path = netcdf(tmp_path / "x.nc", (9000 * X).astype("i2"), **packing)
    with xr.open_zarr(round_trip(path, ".zarr", "--max-error", 1e-3)) as back:
        assert np.abs(back.v.values - seen(path)).max() <= 1e-3


@pytest.mark.parametrize("ending", [".nc", ".h5", ".zarr", ".npz", ".tif", ".mat"])
def test_expand_compresses_and_says_what_was_lost(tmp_path, ending):
    path = netcdf(tmp_path / "x.nc", np.pad(X, [(0, 330), (0, 320)]))
    back = round_trip(path, ending, "--max-error", 1e-3, "--keep", 0)
    assert sum(p.stat().st_size for p in [back, *back.rglob("*")]) < 0.7 * 8 * 400**2
    if ending in (".nc", ".h5", ".zarr"):
        assert tr.read(back).attrs["lossy_compression"] == "trring: max_error=0.001"


def test_a_file_of_version_2_has_its_mask_and_is_continued(tmp_path):
    shutil.copy(
        Path(__file__).parents[1] / "samples/version-2/marked.trr", old := tmp_path / "coded.trr"
    )
    before = tr.read(old)
    assert int(before.isnull().sum()) == 3
    assert "Some values now equal 0" in call("expand", old, "-o", tmp_path / "back.nc").err
    x = np.arange(80, dtype="i2").reshape(2, 40)
    more = xr.DataArray(x, {"t": [12, 13]}, ("t", "y"), "v", {"_FillValue": np.int16(0)})
    more.to_netcdf(tmp_path / "more.nc")
    assert (
        "does not record its bounds"
        in call("compress", tmp_path / "more.nc", "-o", old, "--append", "t").complaint
    )
    facts = call(
        "compress", tmp_path / "more.nc", "-o", old, "--append", "t", "--rtol", 0, "--json"
    ).facts
    after = tr.read(old)
    xr.testing.assert_identical(after[:12], before)
    assert np.array_equal(after[12:].fillna(0), x)
    assert int(after.isnull().sum()) == 4
    assert 0.5 < facts["rms_error"] < 1
