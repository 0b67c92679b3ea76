"""``compress`` to a coded file, ``expand``, ``info`` and ``compare``, and their advice."""

import errno
import os
import signal

import h5py
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import trring as tr
from commands import assert_same, call, coded, expand, round_trip
from support import decaying, error
from trring._base.thresholds import THRESHOLDS
from trring._codec.format.block import Block

X = decaying((24, 20, 32))
LAND = np.arange(20 * 32).reshape(20, 32) % 7 == 0


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "x.npy", X)
    return tmp_path / "x.npy"


def cores(path, *options):
    return call("compress", path, "-o", path.with_name("x.npz"), "--force", "--json", *options)


def errors(back, x):
    gap = np.abs(back - x)
    return {
        "error": error(back, x),
        "rms_error": np.sqrt(np.mean(gap**2)),
        "largest_error": gap.max(),
    }


@pytest.mark.parametrize(
    ("options", "fact"),
    [
        ("--rtol 0.01", "error"),
        ("--rmse 0.01 --rtol 0.5", "rms_error"),
        ("--max-error 0.01", "largest_error"),
        ("--rtol 0.01 --reshape 4,6,-1", "error"),
        ("--rtol 0.01 --max-memory 1MB", "error"),
        ("--rtol 0.01 --effort high --max-time 0.2", "error"),
    ],
)
def test_every_command_states_the_true_errors_and_sizes(path, options, fact):
    outcome, file = coded(path, *options.split()), path.with_name("coded.trr")
    true = errors(np.load(back := expand(path, ".npy")), X)
    assert 0.005 < true[fact] <= 0.01
    assert outcome.err == ""
    compared = call("compare", path, file, "--json").facts
    others = call("info", file, "--json").facts, call("compare", path, back, "--json").facts
    for facts in outcome.facts, compared, *others:
        assert {key: facts[key] for key in true} == pytest.approx(true)
        assert facts["shape"] == list(X.shape)
    for facts in outcome.facts, compared:
        assert (facts["name"], facts["bytes_in"]) == ("x", path.stat().st_size)
        assert facts["bytes_out"] == file.stat().st_size


def test_plain_cores_are_measured_alike(path):
    facts = cores(path, "--rtol", 0.01, "--reshape", "4,6,-1", "--max-time", 5).facts
    true = errors(tr.load(path.with_name("x.npz")).full().reshape(X.shape), X)
    for stated in facts, call("compare", path, path.with_name("x.npz"), "--json").facts:
        assert {key: stated[key] for key in true} == pytest.approx(true)


def test_a_plain_array_gives_the_bytes_of_encode(path):
    coded(path, "--rtol", 0.01)
    assert path.with_name("coded.trr").read_bytes() == tr.encode(X, rtol=0.01)


@pytest.mark.parametrize(
    ("text", "key"),
    [("3", 3), ("-1,:,10:20", np.s_[-1, :, 10:20]), ("[..., ::-3]", np.s_[..., ::-3])],
)
@pytest.mark.parametrize(
    ("options", "small"),
    [("--reshape 8,-1,5", X.size), ("--reshape 8,-1,5", 2000), ("--max-memory 1MB", 2000)],
)
def test_a_slice_is_that_part_of_the_whole(path, monkeypatch, text, key, options, small):
    whole = np.load(round_trip(path, ".npy", "--rtol", 0.1, *options.split()))
    monkeypatch.setattr(THRESHOLDS, "loaded_entries", small)
    np.testing.assert_allclose(
        np.load(expand(path, ".npy", "--slice", text)), whole[key], atol=1e-4
    )


def test_a_slice_decodes_only_the_blocks_that_it_meets(path, monkeypatch):
    coded(path, "--rtol", 0.1, "--max-memory", "1MB")
    formed, values = [], Block.values
    monkeypatch.setattr(Block, "values", lambda *a: formed.append(b := values(*a)) or b)
    expand(path, ".npy", "--slice", "-1,-2:,-3:")
    assert sum(block.size for block in formed) < X.size / 3


@pytest.mark.parametrize("options", ["", "--reshape 4,-1,32"])
@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.broad
def test_frames_are_not_unpacked_anew_for_every_block(tmp_path, monkeypatch, options, holes):
    x = np.ma.masked_greater((decaying((12, 96, 96)) * 99).astype("i2"), 300 if holes else 3e4)
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=x.filled(-9999), chunks=(1, 96, 96), fillvalue=-9999)
    frames, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(
        h5py.Dataset, "__getitem__", lambda *a: frames.append(len(b := read(*a))) or b
    )
    monkeypatch.setattr(THRESHOLDS, "staged_entries", 100)
    facts = coded(path, "--rtol", 0.1, "--max-memory", "1MB", *options.split()).facts
    compared = call("compare", path, tmp_path / "coded.trr", "--json").facts
    assert sum(frames) < 3 * len(x)
    back = tr.read(tmp_path / "coded.trr")
    assert_same(np.ma.getmaskarray(back), np.ma.getmaskarray(x))
    reached = error(np.ma.compressed(back), x.compressed())
    assert (facts["error"], compared["error"]) == pytest.approx((reached, reached))
    assert reached <= 0.1


@pytest.mark.parametrize("name", ["coded.trr", "coded.npz"])
def test_a_slice_of_an_array_that_no_disk_holds(tmp_path, name):
    ring, file = tr.random_ring((100,) * 8, 2), tmp_path / name
    tr.save(file, ring) if name.endswith("npz") else file.write_bytes(tr.encode(ring, rtol=1e-6))
    assert call("expand", file, "-o", tmp_path / "a.npy", "--slice", "1,2,3,4,5,6").status == 0
    assert error(np.load(tmp_path / "a.npy"), ring[1, 2, 3, 4, 5, 6].full()) < 1e-4
    assert "the disk has" in call("expand", file, "-o", tmp_path / "b.npy").complaint


@pytest.mark.parametrize(
    ("text", "status", "message"),
    [
        ("24", 1, "outside an axis of length 24"),
        ("0,0,0,0", 1, "too many"),
        ("5:5", 1, "takes nothing"),
        ("time=0", 1, "no dimension 'time'"),
        ("::0", 2, "is not a slice"),
        ("0,lat=1", 2, "is not a slice"),
    ],
)
def test_bad_slices(path, text, status, message):
    coded(path)
    outcome = call(
        "expand", path.with_name("coded.trr"), "-o", path.with_name("a.npy"), "--slice", text
    )
    assert (outcome.status, message in outcome.complaint) == (status, True)


def test_compare_draws_a_slice_its_reconstruction_and_their_difference(path, monkeypatch):
    back, figures = np.load(round_trip(path, ".npy", "--rtol", 0.1)), []
    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: figures.append(f) or save(f, *a, **k))
    plot = ("--slice", ":,3", "--plot", path.with_name("a.png"))
    assert call("compare", path, path.with_name("coded.trr"), *plot).status == 0
    drawn = [ax.images[0].get_array() for ax in figures[0].axes[:3]]
    np.testing.assert_allclose(drawn, [X[:, 3], back[:, 3], (back - X)[:, 3]], atol=1e-4)
    assert path.with_name("a.png").read_bytes().startswith(b"\x89PNG")


def test_compare_notices_another_shape_and_another_mask(path):
    coded(path)
    np.save(path, X[1:])
    assert "(23, 20, 32) in" in call("compare", path, path.with_name("coded.trr")).complaint
    np.save(path, np.where(LAND, np.nan, X))
    outcome = call("compare", path, path.with_name("coded.trr"), "--json")
    assert outcome.facts["mismatched"] == 24 * LAND.sum()
    assert "missing or infinite in only one" in outcome.err


def test_info_draws_the_graph_and_checks_every_block(path):
    coded(path, "--rtol", 0.1)
    file = path.with_name("coded.trr")
    assert call("info", file, "--plot", path.with_name("a.svg")).status == 0
    assert "<svg" in path.with_name("a.svg").read_text()
    data = bytearray(file.read_bytes())
    data[30] ^= 1
    file.write_bytes(data)
    assert "a checksum fails" in call("info", file).complaint


@pytest.mark.parametrize("fill", [1e20, -9999])
def test_land_takes_none_of_the_budget_or_else_is_warned_of(tmp_path, fill):
    sea = np.where(LAND, np.nan, 285 + X).astype("f4")
    xr.DataArray(sea, name="sst").to_netcdf(
        path := tmp_path / "x.nc", encoding={"sst": {"_FillValue": 1e20}}
    )
    outcome = cores(path, "--rtol", 1e-3, "--fill", fill)
    reached = error(tr.load(tmp_path / "x.npz").full()[:, ~LAND], sea[:, ~LAND])
    assert outcome.facts["error"] == pytest.approx(reached, rel=0.01)
    assert f"error on the valid entries is {outcome.facts['error']:.3g}" in outcome.err

    assert coded(path, "--rtol", 1e-4, "--fill", fill).facts["missing"] == 24 * LAND.sum()
    back = np.load(expand(path, ".npy"))
    assert error(back[:, ~LAND], sea[:, ~LAND]) <= 1e-4
    assert (back[:, LAND] == np.float32(fill)).all()


@pytest.mark.parametrize("mark", [1e20, -9999])
def test_a_mark_that_the_file_does_not_declare(path, mark):
    np.save(path, x := np.where(LAND, mark, X).astype("f4"))
    advice = coded(path, "--rtol", 0.01).err.split("If they are missing, add ")[1].split()[:2]
    back = np.load(round_trip(path, ".npy", "--rtol", 0.01, advice[0], advice[1].rstrip(".")))
    assert error(back[:, ~LAND], x[:, ~LAND]) <= 0.01
    assert_same(back[:, LAND], x[:, LAND])


def test_infinities_are_kept_or_their_cause_is_named(path):
    np.save(path, x := np.where(LAND, np.copysign(np.inf, X), X))
    back = np.load(round_trip(path, ".npy", "--rtol", 0.01))
    assert_same(back[:, LAND], x[:, LAND])
    assert error(back[:, ~LAND], X[:, ~LAND]) <= 0.01
    assert (
        "infinite entries, one of them at (0, 0, 0)"
        in cores(path, "--rtol=.1", "--fill=0").complaint
    )
    facts = cores(path, "--rtol=.1", "--fill=0", "--missing", "inf", "--missing", "-inf").facts
    assert facts["missing"] == 24 * LAND.sum()


@pytest.mark.parametrize("compress", [coded, cores])
def test_a_mean_that_takes_the_budget_and_a_tolerance_in_percent(path, compress):
    assert "For 3%, give --rtol 0.03" in compress(path, "--rtol", 3).err
    assert compress(path, "--rtol", 0.99).err == ""
    np.save(path, 285 + X)
    outcome = compress(path, "--rtol", 0.03)
    assert f"takes most of --rtol: the rms error is {outcome.facts['rms_error']:.3g}" in outcome.err
    assert compress(path, "--rtol", 1e-5).err == ""


@pytest.mark.parametrize(
    "options",
    [
        "-o a.npz",
        "-o a.trr",
        "-o a.npz --rtol -1",
        "-o a.trr --rmse -1",
        "-o a.trr --max-error nan",
        "-o a.trr --rtol .1 --max-time -1",
        "-o a.trr --rmse .1 --max-rank 2",
        "-o a.trr --rtol .1 --all --var x",
        "-o a.npz --rmse .1",
        "-o a.npz --rtol .1 --all",
    ],
)
def test_a_mistake_in_the_options_has_status_2(path, monkeypatch, options):
    monkeypatch.chdir(path.parent)
    assert call("compress", path, *options.split()).status == 2
    assert os.listdir() == ["x.npy"]


def fill_the_disk(*arguments):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")
@pytest.mark.parametrize(
    ("mishap", "status", "message"),
    [
        (lambda _: signal.raise_signal(signal.SIGTERM), 143, "Terminated"),
        (fill_the_disk, 1, "{output}: No space left on device"),
    ],
)
@pytest.mark.parametrize("name", ["a.trr", "a.npz", "a.h5"])
def test_a_write_that_is_cut_short_leaves_nothing(path, monkeypatch, name, mishap, status, message):
    coded(path)
    monkeypatch.setattr(os, "fsync", mishap)
    command = (
        ["expand", path.with_name("coded.trr")]
        if name == "a.h5"
        else ["compress", path, "--rtol=.1"]
    )
    outcome = call(*command, "-o", output := path.with_name(name))
    assert (outcome.status, message.format(output=output) in outcome.complaint) == (status, True)
    assert sorted(os.listdir(path.parent)) == ["coded.trr", "x.npy"]


@pytest.mark.parametrize("option", [("--max-rank", 30), ("--method", "train"), ("--batch",)])
def test_the_options_of_plain_cores_work_whatever_the_ending(path, option):
    outcome = coded(path, "--rtol", 0.01, *option)
    assert (outcome.status, "plain cores" in outcome.err) == (0, True)
    assert error(np.load(expand(path, ".npy")), X) <= 0.01
