"""``trring compress`` on files that each format's own library wrote."""

import shutil
import sys
from importlib import resources

import h5py
import ml_dtypes
import netCDF4
import numpy as np
import pytest
import safetensors.numpy
import scipy.io
import zarr
from PIL import Image

import trring as tr
from commands import call, spawn
from support import decaying, error

REAL = decaying((6, 7, 8))
COMPLEX = decaying((6, 7, 8), "complex128")
PIXELS = np.arange(12 * 5 * 4 * 3).reshape(12, 5, 4, 3).astype(np.uint8)
PACKED = np.round(REAL * 1000).astype(np.int16)
HOLED = np.where(np.arange(8) == 3, np.int16(-32000), PACKED)


def write_npy(path, x):
    with path.open("wb") as file:
        np.save(file, x)


def write_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def write_mat(path, **arrays):
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True)


def write_mat_73(path, **arrays):
    """Lay out a file as MATLAB's ``save -v7.3`` does."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, x in arrays.items():
            kind = {"uint16": "char"}.get(x.dtype.name, "double")
            if x.dtype.kind == "c":
                x = np.rec.fromarrays([x.real, x.imag], names=["real", "imag"])
            dataset = file.create_dataset(name, data=x.T, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")


def write_hdf5(path, x, fillvalue=None, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("run 1/field", data=x, fillvalue=fillvalue).attrs.update(attributes)
        file["run 1/step"], file["title"], file["nothing"] = 0.1, "a run", h5py.Empty("f4")


def write_netcdf(path, x, _FillValue=None, format="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        for axis, length in zip("tyx", x.shape[:3], strict=True):
            file.createDimension(axis, length)
            file.createVariable(axis, "f4", axis)[:] = np.arange(length)
        file.createVariable("latitude", "f4", ("y", "x"))[:] = 1
        variable = file.createVariable("field", x.dtype, tuple("tyx"), fill_value=_FillValue)
        variable[:] = x
        variable.setncatts({"coordinates": "latitude", **attributes})


def write_zarr(path, x, version=3, fill_value=0, **attributes):
    group = zarr.create_group(path, zarr_format=version)
    for name, values, axes in [("field", x, ["t", "y", "x"]), ("t", np.arange(6), ["t"])]:
        named = {"dimension_names": axes} if version == 3 else {}
        array = group.create_array(name, data=values, fill_value=fill_value, **named)
        array.attrs.update(attributes | ({} if named else {"_ARRAY_DIMENSIONS": axes}))


def write_images(folder, x, suffix=".png"):
    folder.mkdir()
    for k, pixels in enumerate(x):
        Image.fromarray(pixels).save(folder / f"Frame {k}{suffix.upper() if k % 2 else suffix}")
    (folder / f"._Frame 0{suffix}").write_bytes(b"\0\5\26\7")
    (folder / "notes.txt").write_text("Twelve frames.")


def compressed(run, path, *options):
    output = path.with_name("résultat 1.npz")
    outcome = run("compress", path, "-o", output, "--rtol", 1e-5, "--json", *options)
    assert outcome.facts["bytes_out"] == output.stat().st_size
    return tr.load(output)


def refusal(path, *options):
    return call("compress", path, "-o", path.with_name("out"), "--rtol", 0.1, *options).complaint


BRAIN = REAL.astype(ml_dtypes.bfloat16)
FORMATS = {
    "NPY": (lambda p: write_npy(p, np.asfortranarray(REAL, ">f8")), REAL),
    "npz": (lambda p: write_npz(p, field=REAL, step=0.1, title="a run"), REAL),
    "mat": (lambda p: write_mat(p, field=COMPLEX, step=0.1, title="a run"), COMPLEX),
    "73.Mat": (lambda p: write_mat_73(p, field=COMPLEX, title=np.ones((1, 5), "u2")), COMPLEX),
    "H5": (lambda p: write_hdf5(p, COMPLEX), COMPLEX),
    "nc": (lambda p: write_netcdf(p, PACKED, scale_factor=0.5, add_offset=9.0), PACKED / 2 + 9),
    "zarr": (lambda p: write_zarr(p, REAL), REAL),
    "safetensors": (lambda p: safetensors.numpy.save_file({"w": BRAIN}, p), BRAIN.astype("f4")),
    "frames": (lambda p: write_images(p, PIXELS), PIXELS),
}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.broad
def test_each_format_in_a_subprocess(tmp_path, suffix):
    write, expected = FORMATS[suffix]
    write(path := tmp_path / f"données d'été.{suffix}")
    assert error(compressed(spawn, path), expected) <= 1e-5


GRAY = PIXELS[..., 0]
MORE = {
    "bool.npy": (lambda p: write_npy(p, REAL > 0), REAL > 0),
    "half.npy": (lambda p: write_npy(p, REAL.astype(">f2")), REAL.astype("f2")),
    "vector.npy": (lambda p: write_npy(p, REAL.ravel()), REAL.ravel()),
    "struct.mat": (lambda p: write_mat(p, run={"field": REAL, "name": "a"}), REAL),
    "struct73.mat": (lambda p: write_mat_73(p, **{"run/field": REAL, "#refs#/a": REAL}), REAL),
    "packed.hdf5": (lambda p: write_hdf5(p, PACKED, scale_factor=[0.5]), PACKED / 2),
    "bytes.nc4": (lambda p: write_netcdf(p, 255 - GRAY), 255 - GRAY),
    "classic.nc": (lambda p: write_netcdf(p, REAL, format="NETCDF3_CLASSIC"), REAL),
    "netcdf.h5": (lambda p: write_hdf5(p, PACKED, add_offset=np.float32(2)), PACKED + 2),
    "version 2": (lambda p: write_zarr(p, PACKED, 2, scale_factor=0.5), PACKED / 2),
    "bare.ZARR": (lambda p: zarr.create_array(p, data=COMPLEX, chunks=(2, 3, 4)), COMPLEX),
    "deep": (lambda p: write_images(p, GRAY * np.uint16(257), ".tif"), GRAY * 257.0),
}


@pytest.mark.parametrize("name", MORE)
def test_other_ways_to_save(tmp_path, name):
    write, expected = MORE[name]
    write(tmp_path / name)
    assert error(compressed(call, tmp_path / name), expected) <= 1e-5


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("test3dmatrix_7.4_GLNX86", np.arange(1, 25).reshape((2, 3, 4), order="F")),
        ("testcomplex_6.1_SOL2", np.exp(1j * np.pi / 4 * np.arange(9))[None]),
        ("testhdf5_7.4_GLNX86", np.pi / 4 * np.arange(9)[None]),
    ],
)
def test_files_that_matlab_itself_wrote(tmp_path, name, expected):
    shutil.copy(resources.files("scipy.io.matlab") / "tests" / "data" / f"{name}.mat", tmp_path)
    assert error(compressed(call, tmp_path / f"{name}.mat"), expected) <= 1e-5


SCALED = {"scale_factor": 0.5, "add_offset": 9.0}
UNPACKED = np.where(HOLED == -32000, np.nan, PACKED / 2 + 9)
MISSING = {
    "a.npy": lambda p: write_npy(p, UNPACKED),
    "a.nc": lambda p: write_netcdf(p, HOLED, -32000, **SCALED),
    "b.nc": lambda p: write_netcdf(p, HOLED, missing_value=np.int16(-32000), **SCALED),
    "a.h5": lambda p: write_hdf5(p, HOLED, _FillValue=-32000, **SCALED),
    "b.h5": lambda p: write_hdf5(p, HOLED, fillvalue=-32000, **SCALED),
    "c.h5": lambda p: write_hdf5(
        p, np.nan_to_num(UNPACKED, nan=1e20).astype("f4"), missing_value=1e20
    ),
    "a.zarr": lambda p: write_zarr(p, HOLED, 2, -32000, **SCALED),
    "b.zarr": lambda p: write_zarr(p, HOLED.astype("f4"), _FillValue="AAAAAABA38A=", **SCALED),
}


@pytest.mark.parametrize("name", MISSING)
def test_missing_entries_are_refused_or_filled(tmp_path, name):
    MISSING[name](path := tmp_path / name)
    assert "missing entries (NaN or a fill value), one of them at (0, 0, 3)" in refusal(path)
    assert error(compressed(call, path, "--fill", 7), np.nan_to_num(UNPACKED, nan=7)) <= 1e-5


@pytest.mark.parametrize("value", ["N/A", "\x1b[32m", None, float("inf"), [1, 2]])
def test_a_scale_that_is_no_number_is_refused(tmp_path, value):
    write_zarr(tmp_path / "x.zarr", PACKED, scale_factor=value)
    assert f"its attribute scale_factor is {value!r}, not" in refusal(tmp_path / "x.zarr")


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("npz", write_npz),
        ("mat", write_mat),
        ("73.mat", write_mat_73),
        ("safetensors", lambda path, **arrays: safetensors.numpy.save_file(arrays, path)),
    ],
)
def test_several_arrays_are_listed(tmp_path, suffix, write):
    write(path := tmp_path / f"x.{suffix}", u=REAL, v=REAL[0])
    assert "holds 2 arrays. Choose with --var: u (6, 7, 8), v (7, 8)" in refusal(path)
    assert "no numeric array 'w'. It has u (6, 7, 8), v (7, 8)" in refusal(path, "--var", "w")
    assert error(compressed(call, path, "--var", "v"), REAL[0]) <= 1e-5


def test_arrays_in_groups_and_coordinates_can_be_named(tmp_path):
    write_hdf5(tmp_path / "x.h5", REAL)
    assert error(compressed(call, tmp_path / "x.h5", "--var", "/run 1/field"), REAL) <= 1e-5
    write_netcdf(tmp_path / "x.nc", REAL)
    assert compressed(call, tmp_path / "x.nc", "--var", "latitude", "--force").shape == (7, 8)


@pytest.mark.parametrize("suffix", ["NPY", "npz", "mat", "73.Mat", "H5", "nc", "safetensors"])
@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_damaged_input_is_named(tmp_path, suffix, kept):
    FORMATS[suffix][0](path := tmp_path / f"x.{suffix}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert f"Cannot read {path} as" in refusal(path)


def test_inputs_that_hold_nothing_to_compress(tmp_path):
    assert "No such file" in refusal(tmp_path / "absent.npy")
    (tmp_path / "empty").mkdir()
    assert "no file that ends in" in refusal(tmp_path / "empty")
    (tmp_path / "x.xyz").write_text("1,2\n")
    assert "should end in one of .npy" in refusal(tmp_path / "x.xyz")
    for x, message in [("text", "no numeric array"), (1.0, "shape ()"), ([[]], "shape (1, 0)")]:
        np.save(tmp_path / "x.npy", x)
        assert message in refusal(tmp_path / "x.npy")
    tr.save(tmp_path / "ring.npz", tr.random_ring((2, 2), 2))
    assert "compressed already" in refusal(tmp_path / "ring.npz")


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    write_hdf5(tmp_path / "x.h5", REAL)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert 'pip install ".[io]"' in refusal(tmp_path / "x.h5")


def test_images_are_read_as_a_viewer_shows_them(tmp_path):
    (folder := tmp_path / "images").mkdir()
    Image.fromarray(PIXELS[0]).quantize().save(folder / "1.png")
    (turn := Image.Exif())[0x0112] = 6
    Image.fromarray(np.rot90(PIXELS[1])).save(folder / "2.png", exif=turn)
    assert error(compressed(call, folder), PIXELS[:2]) <= 1e-5


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda p: Image.new("RGB", (4, 6)).save(p), "has shape (6, 4, 3) and dtype uint8, but"),
        (lambda p: p.write_text("text"), "not a TIFF file"),
        (
            lambda p: (i := Image.new("RGB", (4, 5))).save(p, save_all=True, append_images=[i]),
            "has 2 frames",
        ),
    ],
)
def test_an_odd_image_is_named(tmp_path, write, message):
    write_images(folder := tmp_path / "images", PIXELS)
    write(folder / "Frame 99.tif")
    assert "Frame 99.tif" in (complaint := refusal(folder))
    assert message in complaint


def test_sixteen_bit_colour_is_not_cut_to_eight(tmp_path):
    import tifffile

    (folder := tmp_path / "images").mkdir()
    tifffile.imwrite(folder / "1.tif", PIXELS[0] * np.uint16(200), photometric="rgb")
    assert error(compressed(call, folder), PIXELS[:1] * 200.0) <= 1e-5


def test_the_mask_of_a_variable_or_a_list_counts(tmp_path):
    x = np.ma.masked_greater(np.outer([1.0, 2, 3, 4], [1, 2, 3, 4]), 15)
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("n", 4)
        variable = file.createVariable("x", "f8", ("n", "n"), fill_value=1e20)
        variable[:] = x
        for source in variable, list(x), [list(row) for row in x]:
            assert tr.complete(source)[3, 3] == pytest.approx(16)
            for f in tr.decompose, tr.tr_svd, tr.compress, tr.select_graph, tr.decompose_batch:
                with pytest.raises(ValueError, match="1 masked"):
                    f(source, rtol=0.1)
            with pytest.raises(ValueError, match="1 masked"):
                tr.tr_als(source, 1)
