"""No command destroys a file, drops an array, or codes with loss what is no measurement."""

import os
from unittest import mock

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import trring as tr
from commands import call, coded, expand
from support import decaying, gaussian

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr V3|Zarr format 3) specification")

X = decaying((70, 80))
NOISY = X + 0.1 * X.std() * gaussian(X.shape)


def frames(folder):
    (folder / "in").mkdir()
    for k in range(3):
        tifffile.imwrite(folder / f"in/{k}.tif", X * k)
    return folder / "in", folder / "in/1.tif"


def linked_frame(folder):
    source, frame = frames(folder)
    frame.symlink_to(frame.rename(folder / "part"))
    return source, folder / "part"


def store(folder):
    zarr.create_array(folder / "in.zarr", data=X)
    return folder / "in.zarr", folder / "in.zarr/c/0/0"


def linked(folder, through=("part.h5",)):
    names = ["in.h5", *through]
    with h5py.File(folder / names[-1], "w") as file:
        file["v"] = X
    for name, following in zip(names, through, strict=False):
        with h5py.File(folder / name, "w") as file:
            file["v"] = h5py.ExternalLink(following, "v")
    return folder / "in.h5", folder / names[-1]


def linked_twice(folder):
    return linked(folder, ("between.h5", "part.h5"))


def virtual(folder):
    source, part = linked(folder)
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource(part.name, "v", X.shape)
    with h5py.File(source, "w") as file:
        file.create_virtual_dataset("v", layout)
    return source, part


def raw_storage(folder):
    X.tofile(part := folder / "part")
    with h5py.File(folder / "in.h5", "w") as file:
        file.create_dataset("v", X.shape, X.dtype, external=[(part, 0, X.nbytes)])
    return folder / "in.h5", part


@pytest.mark.parametrize(
    "make", [frames, linked_frame, store, linked, linked_twice, virtual, raw_storage]
)
@pytest.mark.parametrize("ending", [".trr", ".npz"])
def test_no_part_of_the_input_is_replaced(tmp_path, make, ending):
    source, part = make(tmp_path)
    before = part.read_bytes()
    (output := tmp_path / f"out{ending}").symlink_to(part)
    for target in part, output:
        assert (
            "destroy" in call("compress", source, "-o", target, "--rtol", 0.1, "--force").complaint
        )
    assert part.read_bytes() == before


@pytest.mark.parametrize("make", [frames, store])
def test_an_earlier_result_inside_the_input_may_be_replaced(tmp_path, make):
    source, _ = make(tmp_path)
    (output := source / "out.trr").write_text("old")
    assert call("compress", source, "-o", output, "--rtol", 0.1, "--force").status == 0
    assert tr.read(output).shape[-2:] == X.shape


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize(
    ("command", "ending"), [("compress", ".trr"), ("compress", ".npz"), ("expand", ".npy")]
)
def test_a_file_that_appears_meanwhile_stays(tmp_path, monkeypatch, command, ending, has_links):
    np.save(source := tmp_path / "x.npy", X)
    coded(source)
    output, options = tmp_path / f"out{ending}", ("--rtol", 0.1)
    if command == "expand":
        source, options = tmp_path / "coded.trr", ()
    if not has_links:
        monkeypatch.setattr(os, "link", mock.Mock(side_effect=PermissionError))
    assert call(command, source, "-o", output, *options).status == 0

    output.unlink()
    monkeypatch.setattr(os, "fsync", lambda number: output.write_text("another job's"))
    assert "has appeared" in call(command, source, "-o", output, *options).complaint
    assert output.read_text() == "another job's"
    assert sorted(os.listdir(tmp_path)) == ["coded.trr", output.name, "x.npy"]


@pytest.mark.parametrize("ending", [".npz", ".mat", ".h5", ".nc", ".zarr", ".safetensors"])
@pytest.mark.parametrize("names", [("a", "a/b"), ("a/b", "a"), ("a.b", "a"), ("a.b", "a/b")])
def test_names_that_collide_are_kept_apart_or_refused(tmp_path, names, ending):
    np.savez(path := tmp_path / "x.npz", **dict(zip(names, (X, 2 * X), strict=True)))
    coded(path, "--all", "--rtol", 0)
    back = tmp_path / f"back{ending}"
    if call("expand", tmp_path / "coded.trr", "-o", back).status:
        assert not back.exists()
    else:
        for name, values in zip(names, (X, 2 * X), strict=True):
            np.testing.assert_array_equal(tr.read(back, name, labels=False), values)


@pytest.mark.parametrize(
    "attrs",
    [
        {"standard_name": "cell_area"},
        {"standard_name": "latitude"},
        {"standard_name": "land_binary_mask"},
        {"standard_name": "air_temperature status_flag"},
        {"units": "degrees_east"},
        {"flag_meanings": "low high"},
    ],
    ids=str,
)
def test_what_is_no_measurement_stays_exact_unless_it_is_named(tmp_path, attrs):
    variables = {
        "t": (("y", "x"), NOISY, {"cell_measures": "area: size"}),
        "size": (("y", "x"), NOISY),
        "other": (("y", "x"), NOISY, attrs),
    }
    xr.Dataset(variables).to_netcdf(path := tmp_path / "x.nc")

    def is_exact(name, *options):
        outcome = coded(path, *options)
        assert ("no measurement" in outcome.err) == (
            options[0] == "--var" and "=" not in options[-1]
        )
        return np.array_equal(tr.read(tmp_path / "coded.trr", name), NOISY)

    assert [is_exact(name, "--all", "--rtol", "0.1") for name in variables] == [False, True, True]
    assert is_exact("other", "--var", "other", "--rtol", "0.1")
    assert not is_exact("other", "--var", "other", "--rtol", "other=0.1")
    assert not is_exact("size", "--all", "--rtol", "size=0.1")


@pytest.mark.parametrize("attrs", [{"image-label": {}}, {"ome": {"image-label": {}}}])
def test_a_label_image_stays_exact(tmp_path, attrs):
    cells = (500 + 100 * NOISY / NOISY.std()).clip(0).astype("u2")
    root = zarr.open_group(path := tmp_path / "x.zarr", mode="w")
    for group in root, root.create_group("labels/cells", attributes=attrs):
        group.create_array("0", data=cells)
    coded(path, "--all", "--rtol", 0.1)
    back = zarr.open_group(expand(path, ".zarr"), mode="r")
    assert [np.array_equal(back[name][:], cells) for name in ("0", "labels/cells/0")] == [
        False,
        True,
    ]


@pytest.mark.parametrize(("cap", "warns"), [(2, True), (70, False)])
def test_a_cap_that_spoils_rtol_zero_is_warned_of(tmp_path, cap, warns):
    np.save(path := tmp_path / "x.npy", NOISY)
    outcome = call("compress", path, "-o", tmp_path / "x.npz", "--rtol", 0, "--max-rank", cap)
    assert ("raise --max-rank" in outcome.err) == warns
