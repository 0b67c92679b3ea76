"""NumPy's and MATLAB's files, raw binary and safetensors, and the formats that are refused."""

import json
import sys
from importlib import resources

import ml_dtypes
import numpy as np
import pytest
import safetensors
import safetensors.numpy
import scipy.io
import scipy.sparse

import trring as tr
from commands import assert_reads_as, assert_same, call, coded, expand, round_trip
from support import decaying, error
from trring._base.thresholds import THRESHOLDS

X = decaying((6, 7, 8))
WHOLE = np.round(X * 100).astype(np.int16)
BIG = decaying((80, 64), "float32")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["?", "u1", ">i4", "u8", "f2", ">f8", "c8"])
def test_numpy_files(tmp_path, dtype, order):
    x = WHOLE.astype(dtype, order=order)
    np.save(tmp_path / "x.npy", x)
    assert_reads_as(tmp_path / "x.npy", x)
    assert_same(np.load(round_trip(tmp_path / "x.npy", ".npy")), x)
    np.savez_compressed(tmp_path / "x.npz", x=x, step=0.1, title="a run")
    assert_reads_as(tmp_path / "x.npz", x)
    with np.load(round_trip(tmp_path / "x.npz", ".npz")) as back:
        assert_same(back["x"], x)
        assert (back["step"], back["title"]) == (0.1, "a run")


@pytest.mark.parametrize("dtype", ["u1", ">i2", "f4", ">c16"])
def test_raw_binary(tmp_path, dtype):
    (x := WHOLE.astype(dtype)).tofile(path := tmp_path / "x.raw")
    assert_same(tr.read(path, shape=(6, -1, 8), dtype=dtype), x)
    back = round_trip(path, ".raw", "--rtol", 0, "--shape", "6x7x8", "--dtype", dtype)
    assert back.read_bytes() == path.read_bytes()
    outcome = coded(path, "--rtol", 0, "--shape", "6,7,7", "--dtype", dtype)
    assert f"it has {x.nbytes:,} bytes" in outcome.complaint
    assert "--shape 64,64,64 --dtype" in coded(path).complaint
    assert coded(path, "--rtol", 0, "--shape", "6,7,8").status == 2


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "c16"])
def test_matlab(tmp_path, dtype, options):
    scipy.io.savemat(
        path := tmp_path / "x.mat", {"a": WHOLE[0].astype(dtype), "dt": 0.5}, **options
    )
    expected = scipy.io.loadmat(path, mat_dtype=dtype != "c16")["a"]
    assert_reads_as(path, expected)
    back = scipy.io.loadmat(round_trip(path, ".mat"))
    assert_same(back["a"], expected)
    assert back["dt"] == 0.5


def test_matlab_structs_and_classes_come_back(tmp_path):
    scipy.io.savemat(path := tmp_path / "x.mat", {"run": {"u": X, "on": X > 0, "name": "first"}})
    back = round_trip(path, ".mat", "--all", "--rtol", 0.1)
    run = scipy.io.loadmat(back, mat_dtype=True, simplify_cells=True)["run"]
    assert_same(run["u"], X)
    assert_same(run["on"], X > 0)
    assert run["name"] == "first"
    # MATLAB itself stored these doubles as bytes.
    shipped = resources.files("scipy.io.matlab") / "tests/data/test3dmatrix_7.4_GLNX86.mat"
    assert tr.read(shipped).dtype == np.float64


@pytest.mark.parametrize(
    ("large", "cause"),
    [(scipy.sparse.eye(50, format="csc"), "sparse"), (np.array([X, X[0]], object), "cell array")],
)
def test_a_larger_matlab_array_is_not_passed_over(tmp_path, large, cause):
    scipy.io.savemat(path := tmp_path / "x.mat", {"A": large, "b": np.ones(50)})
    for output in "a.trr", "a.npz":
        complaint = call("compress", path, "-o", tmp_path / output, "--rtol", 0.1).complaint
        assert all(words in complaint for words in ("A: it is", cause, "b (1, 50)"))
    assert coded(path, "--var", "b", "--rtol", 0.1).facts["name"] == "b"


def test_what_matlab_would_get_wrong_is_refused(tmp_path):
    with pytest.raises(ValueError, match="sqr: it is a cell array, an array of structs or an obj"):
        tr.read(resources.files("scipy.io.matlab") / "tests/data/sqr.mat")
    np.savez(tmp_path / "x.npz", x=X, days=np.arange(3).astype("M8[D]"))
    coded(tmp_path / "x.npz")
    outcome = call("expand", tmp_path / "coded.trr", "-o", tmp_path / "a.mat")
    assert "days holds dates" in outcome.complaint


def test_a_name_that_matlab_would_drop_is_refused(tmp_path):
    tr.save(tmp_path / "x.npz", tr.random_ring((3, 4), 2))
    outcome = call("expand", tmp_path / "x.npz", "-o", tmp_path / "e.mat", "--var", "_x")
    assert "'_x' is no name in MATLAB" in outcome.complaint
    assert not (tmp_path / "e.mat").exists()


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float8_e4m3fn", "float8_e5m2"])
def test_a_model_keeps_its_types_and_its_small_tensors(tmp_path, dtype):
    dtype = np.dtype(getattr(ml_dtypes, dtype, dtype))
    steps = np.arange(BIG.size).reshape(BIG.shape) ** 2 % 977
    model = {"0.weight": BIG.astype(dtype), "0.bias": BIG[0].astype(dtype), "ids": steps}
    model["count"] = np.array(7)
    safetensors.numpy.save_file(model, path := tmp_path / "x.safetensors", {"format": "pt"})
    weight = model["0.weight"].astype("f2" if dtype == "f2" else "f4")
    assert_reads_as(path, weight, "0.weight")

    back = round_trip(path, ".safetensors", "--all", "--rtol", 0.1)
    old, new = (dict(safetensors.deserialize(file.read_bytes())) for file in (path, back))
    result = np.frombuffer(new["0.weight"].pop("data"), dtype).reshape(BIG.shape)
    del old["0.weight"]["data"]
    assert new == old
    stated = call("info", tmp_path / "coded.trr", "--var", "0.weight", "--json").facts["error"]
    assert stated == pytest.approx(error(result.astype("f8"), weight))
    assert 0 < stated <= 0.1
    with safetensors.safe_open(back, "numpy") as file:
        assert file.metadata() == {"format": "pt"}


@pytest.mark.parametrize("ending", [".zarr", ".npz", ".h5", ".nc", ".mat", ".safetensors"])
@pytest.mark.parametrize("name", ["../../up", "a/../../../up", "{folder}/up", "..\\up", ".."])
def test_no_name_leads_out_of_the_output(tmp_path, name, ending):
    (folder := tmp_path / "a" / "b").mkdir(parents=True)
    tensors = {name.format(folder=tmp_path): X}
    safetensors.numpy.save_file(tensors, path := folder / "x.safetensors")
    assert coded(path).status == 0
    before, output = set(tmp_path.rglob("*")), folder / f"back{ending}"
    outcome = call("expand", folder / "coded.trr", "-o", output)
    if outcome.status or ending in (".zarr", ".npz"):
        assert f"Cannot write {output}" in outcome.complaint
    else:
        assert_same(tr.read(output, labels=False), X)
    assert set(tmp_path.rglob("*")) - before <= {output}


def test_names_reach_the_terminal_as_plain_text(tmp_path):
    safetensors.numpy.save_file({"a\x1b[2J\nb": X}, path := tmp_path / "x.safetensors")
    assert coded(path).facts["name"] == "a\x1b[2J\nb"
    assert "array           a?[2J b\n" in call("info", tmp_path / "coded.trr").out
    assert json.loads(call("compare", path, tmp_path / "coded.trr", "--json").out)["error"] == 0


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("x.csv", b"1,2\n", "pandas.read_csv"),
        ("x.grib2", b"", "cdo -f nc4"),
        ("x.nc", b"GRIB", "is GRIB"),
        ("x.hdf", b"\x0e\x03\x13\x01", "is HDF4, which is not read. Convert it, as in: h4toh5"),
        ("x.safetensors", b"version https://git-lfs", "git lfs pull"),
        ("x.trr", b"\x89TRR\x02", "compressed already"),
        ("x.xyz", b"", "should end in one of .npy"),
    ],
)
def test_a_format_that_is_not_read_gets_its_cause_and_a_remedy(tmp_path, name, start, words):
    (tmp_path / name).write_bytes(start + bytes(200))
    assert words in coded(tmp_path / name).complaint


@pytest.mark.parametrize(
    ("ending", "library"),
    [(".nc", "xarray"), (".tif", "tifffile"), (".nii", "nibabel"), (".mrc", "mrcfile")],
)
def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch, ending, library):
    np.save(tmp_path / "x.npy", WHOLE)
    path = round_trip(tmp_path / "x.npy", ending)
    monkeypatch.setitem(sys.modules, library, None)
    assert f"needs {library}" in (complaint := coded(path).complaint)
    assert 'pip install ".[io]"' in complaint


@pytest.mark.parametrize(
    "ending", [".npy", ".npz", ".mat", ".h5", ".nc", ".zarr", ".tif", ".nii", ".safetensors"]
)
@pytest.mark.parametrize("is_large", [False, True])
def test_missing_integers_stay_missing_in_every_format(tmp_path, monkeypatch, ending, is_large):
    monkeypatch.setattr(THRESHOLDS, "staged_entries", WHOLE.size - is_large)
    x = np.ma.masked_less(WHOLE, -50)
    (tmp_path / "coded.trr").write_bytes(tr.encode(x, rtol=0))
    can_mark = ending in (".h5", ".nc", ".zarr", ".tif")
    back = tr.read(expand(tmp_path / "x", ending), labels=False)
    assert_same(back, x if can_mark else x.astype(float).filled(np.nan))
