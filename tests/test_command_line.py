"""The commands, from options to files, summaries and errors."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from importlib import metadata

import numpy as np
import pytest

import trring as tr
from commands import call, spawn
from support import decaying, error, gaussian
from trring._base.thresholds import THRESHOLDS

X = decaying((24, 20, 32))


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "x.npy", X)
    return tmp_path


def compress(folder, *options, x=None, run=call):
    if x is not None:
        np.save(folder / "x.npy", x)
    return run("compress", folder / "x.npy", "-o", folder / "out.npz", *options)


def expanded(folder, run=call):
    assert run("expand", folder / "out.npz", "-o", folder / "back.npy").status == 0
    return np.load(folder / "back.npy")


def test_compress_info_and_expand_as_subprocesses(folder):
    outcome = compress(folder, "--rtol", 0.01, "--reshape", "4,6,-1,2^2", run=spawn)
    ring = tr.load(folder / "out.npz")
    back = expanded(folder, spawn)
    assert (outcome.status, outcome.err) == (0, "")
    assert (ring.shape, back.shape) == ((4, 6, 160, 2, 2), X.shape)
    assert error(back, X) <= 0.01

    lines = {line[:16].strip(): line[16:] for line in outcome.out.splitlines()}
    assert lines["ranks"] == str(ring.ranks)
    assert float(lines["measured error"]) == pytest.approx(error(back, X), rel=1e-3)
    assert lines["bytes in"] == f"{(folder / 'x.npy').stat().st_size:,}"
    assert lines["bytes out"] == f"{(folder / 'out.npz').stat().st_size:,}"

    facts = spawn("info", folder / "out.npz", "--json").facts
    assert (facts["ranks"], facts["storage"]) == (list(ring.ranks), ring.storage)
    assert (facts["original_shape"], facts["rtol"]) == (list(X.shape), 0.01)


def test_an_error_in_a_subprocess_is_one_line(folder):
    assert "two lines?[32m: No such file" in spawn("info", "two\nlines\x1b[32m").complaint


@pytest.mark.only("numpy", "torch", "jax")
def test_backends_in_a_subprocess(on, folder):
    options = ("--rtol", 1e-11, "--method", "train", "--json", "--backend", on.name)
    x = tr.random_ring((9, 9, 9), 2).full()
    device = "cuda:0" if on.name == "cupy" else "cpu"
    facts = compress(folder, *options, "--device", device, x=x, run=spawn).facts
    assert facts["dtype"] == "float64"
    assert error(tr.load(folder / "out.npz"), x) <= 1e-11


def test_the_console_script_is_this_entry_point():
    (script,) = metadata.entry_points(group="console_scripts", name="trring")
    assert script.load() is sys.modules["trring._cli"].main


def test_backends_and_version(monkeypatch):
    monkeypatch.setattr("trring_backends.available", lambda: ["numpy", "torch"])
    assert call("backends").out.split() == call("backends", "--json").facts == ["numpy", "torch"]
    assert call("--version").out == f"trring {tr.__version__}\n"


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("name", ["out.npz", "out.trr"])
def test_progress_is_shown_on_a_terminal(folder, name):
    import pty
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    command = ["compress", folder / "x.npy", "-o", folder / name, "--rtol", "0.1", "--json"]
    with open(ours, "rb", buffering=0) as screen, open(theirs, "wb") as terminal:
        printed = subprocess.check_output(
            [sys.executable, "-m", "trring", *command], stderr=terminal
        )
        terminal.write(b"\n")
        terminal.flush()
        assert b"steps" in screen.read(2**16)
    assert json.loads(printed)["error"] <= 0.1


@pytest.mark.parametrize("scale", [1, 1e-200])
@pytest.mark.parametrize(
    ("dtype", "rtol", "precision"),
    [
        ("float64", 0.02, "float16"),
        ("complex128", 0.02, "float16"),
        ("float64", 1e-5, "float32"),
        ("complex128", 1e-5, "float32"),
        ("float64", 1e-9, "float64"),
        ("float32", 0.02, "float16"),
        ("complex64", 1e-4, "float32"),
    ],
)
def test_cores_take_the_narrowest_type_that_meets_the_tolerance(
    folder, dtype, rtol, precision, scale
):
    x = decaying((9, 8, 10), dtype) * max(scale, float(np.finfo(dtype).tiny) * 1e12)
    facts = compress(folder, "--rtol", rtol, "--json", x=x).facts
    ring = tr.load(folder / "out.npz")
    assert (facts["precision"], ring.dtype) == (precision, dtype)
    with np.load(folder / "out.npz") as file:
        assert file["core_0"].real.dtype == precision
    assert facts["error"] == pytest.approx(error(ring, x), abs=rtol / 100)
    assert error(ring, x) <= rtol


def test_a_narrow_type_that_would_miss_the_tolerance_is_not_used(folder):
    x = tr.random_ring((9, 9, 9, 9), (1, 3, 3, 3)).full()
    assert compress(folder, "--rtol", 1e-4, "--json", x=x).facts["precision"] == "float32"
    assert compress(folder, "--rtol", 1e-3, "--json", "--force").facts["precision"] == "float16"


@pytest.mark.parametrize("method", ["optimize", "exhaustive", "heuristic", "train", "network"])
def test_methods(folder, method):
    x = decaying((8, 7, 6), ratio=0.1)
    facts = compress(folder, "--rtol", 0.05, "--method", method, "--json", x=x).facts
    assert facts["kind"] == ("network" if method == "network" else "ring")
    assert facts["error"] == pytest.approx(error(expanded(folder), x))
    assert facts["error"] <= 0.05
    assert method != "train" or facts["ranks"][0] == 1


def test_a_cap_that_misses_the_tolerance_is_reported(folder):
    outcome = compress(folder, "--rtol", 1e-6, "--max-rank", 2, "--json")
    assert (max(outcome.facts["ranks"]), outcome.facts["precision"]) == (2, "float16")
    reached = error(expanded(folder), X)
    assert f"warning: The error reached is {reached:.3g}, above --rtol 1e-06" in outcome.err
    assert compress(folder, "--max-rank", 2, "--force").err == ""


def test_no_gain_is_said_plainly(folder):
    outcome = compress(folder, "--rtol", 1e-12, x=gaussian((10, 10, 10)))
    assert outcome.status == 0
    assert "is no smaller than the input (8,128 bytes)" in outcome.err


@pytest.mark.parametrize("memory", ["1GiB", "400kB"])
def test_each_item_of_a_batch_meets_the_tolerance(folder, memory):
    x = X * np.logspace(-100, 100, len(X))[:, None, None] ** (memory == "1GiB")
    options = ("--batch", "--reshape", "24x4x5x32", "--max-memory", memory)
    facts = compress(folder, "--rtol", 0.02, "--json", *options, x=x).facts
    errors = list(map(error, expanded(folder), x))
    assert (facts["count"], facts["shape"]) == (24, [4, 5, 32])
    assert facts["precision"] == ("float64" if memory == "1GiB" else "float16")
    np.testing.assert_allclose(tr.load(folder / "out.npz").errors, errors, rtol=1e-6)
    assert facts["error"] == pytest.approx(max(errors))
    assert max(errors) <= 0.02


def test_a_large_column_major_input_is_reshaped_on_disk(folder, monkeypatch):
    monkeypatch.setattr(THRESHOLDS, "loaded_entries", 100)
    options = ("--rtol", 0.01, "--reshape", "(24, 4, 5, 32)", "--max-memory", "0.3MB")
    assert compress(folder, *options, x=np.asfortranarray(X)).status == 0
    assert sorted(os.listdir(folder)) == ["out.npz", "x.npy"]
    assert error(expanded(folder), X) <= 0.01


@pytest.mark.parametrize("suffix", [".NPY", ".npz", ".mat", ".h5", ".zarr"])
def test_expand_writes_each_format(folder, suffix):
    import h5py
    import scipy.io
    import zarr

    tr.save(folder / "out.npz", ring := tr.random_ring((3, 4, 5), 2, dtype="complex64"))
    path = folder / f"back{suffix}"
    for force in ([], ["--force"]):
        assert call("expand", folder / "out.npz", "-o", path, "--var", "u", *force).status == 0
    with ExitStack() as files:
        back = {
            ".NPY": lambda: np.load(path),
            ".npz": lambda: files.enter_context(np.load(path))["u"],
            ".mat": lambda: scipy.io.loadmat(path)["u"],
            ".h5": lambda: files.enter_context(h5py.File(path))["u"][...],
            ".zarr": lambda: zarr.open(path)[...],
        }[suffix]()
    assert back.dtype == np.complex64
    assert error(back, ring) <= 1e-6


def test_an_operator_expands_to_its_matrix(folder):
    a, b = gaussian((3, 4)), gaussian((5, 2))
    tr.save(folder / "out.npz", tr.RingOperator([a[None, :, :, None], b[None, :, :, None]]))
    np.testing.assert_allclose(expanded(folder), np.kron(a, b))
    assert "column shape    (4, 2)" in call("info", folder / "out.npz").out
    assert (
        "rings and networks"
        in call("info", folder / "out.npz", "--plot", folder / "a.png").complaint
    )


def test_expand_refuses_what_no_disk_holds(folder):
    tr.save(folder / "out.npz", tr.random_ring((1000,) * 6, 1))
    assert (
        "but the disk has" in call("expand", folder / "out.npz", "-o", folder / "a.npy").complaint
    )
    assert "should end in" in call("expand", folder / "out.npz", "-o", folder / "a.txt").complaint
    assert "is too large" in call("info", folder / "out.npz", "--max-bytes", "1kB").complaint
    assert sorted(os.listdir(folder)) == ["out.npz", "x.npy"]


@pytest.mark.parametrize(
    ("command", "name", "start"),
    [
        (("compress", "x.npy", "--rtol", 0.1, "-o"), "old.npz", b"PK"),
        (("expand", "out.npz", "-o"), "old.npy", b"\x93NUMPY"),
        (("info", "out.npz", "--plot"), "old.png", b"\x89PNG"),
    ],
)
def test_nothing_is_overwritten_without_force(folder, monkeypatch, command, name, start):
    monkeypatch.chdir(folder)
    tr.save("out.npz", tr.random_ring((3, 4, 5), 2))
    (folder / name).write_bytes(b"precious")
    assert "Pass --force" in call(*command, name).complaint
    assert "destroy the input" in call(*command, command[1], "--force").complaint
    assert (folder / name).read_bytes() == b"precious"
    assert call(*command, name, "--force").status == 0
    assert (folder / name).read_bytes().startswith(start)


def test_force_replaces_no_folder_but_a_zarr_store(folder):
    tr.save(folder / "out.npz", tr.random_ring((3, 4), 2))
    (folder / "notes.zarr").mkdir()
    outcome = call("expand", folder / "out.npz", "-o", folder / "notes.zarr", "--force")
    assert "is a folder" in outcome.complaint


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--rtol 1e-3"),
        ("--rtol 1%", "invalid float value: '1%'"),
        ("--rtol nan", "not nan"),
        ("--rtol=-1", "not -1"),
        ("--rtol .1 --max-rank 0", "at least 1"),
        ("--rtol .1 --method best", "invalid choice"),
        ("--rtol .1 --reshape 7,-1", "does not fit an array of shape (24, 20, 32)"),
        ("--rtol .1 --reshape 2,0", "is not a shape"),
        ("--rtol .1 --reshape 2,-1,-1", "may have one -1"),
        ("--rtol .1 --max-memory lots", "is not a size"),
        ("--rtol 1e-14 --max-memory 20kB", "shrinks only to"),
        ("--rtol .1 --fill inf", "finite"),
        ("--rtol .1 --backend abacus", "Unknown backend 'abacus'"),
        ("--rtol .1 --device cuda", "no device 'cuda'"),
        ("--rtol .1 --batch --method optimize", "--batch takes"),
        ("--rtol .1 --batch --reshape 15360", "a batch has shape"),
        ("--max-rank 2 --method network", "--method network takes"),
        ("--rtol .1 -o absent/out.npz", "the folder absent does not exist"),
    ],
)
def test_bad_options(folder, options, message):
    assert message in compress(folder, *options.split()).complaint
    assert os.listdir(folder) == ["x.npy"]


def test_an_interrupt_leaves_nothing_behind(folder, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupt)
    outcome = compress(folder, "--rtol", 0.1)
    assert (outcome.status, outcome.complaint) == (130, "trring: error: Interrupted.")
    assert os.listdir(folder) == ["x.npy"]
