"""PyTorch's own files, against ``torch.load``."""

import argparse

import numpy as np
import pytest

import trring as tr
from commands import assert_reads_as, call, coded, round_trip
from support import decaying, error

pytestmark = pytest.mark.only("torch")

X = decaying((80, 64))


@pytest.fixture
def torch():
    import torch

    return torch


@pytest.mark.parametrize("is_zip", [False, True])
@pytest.mark.parametrize("dtype", ["uint8", "float16", "bfloat16", "float64", "complex64"])
def test_a_tensor(torch, tmp_path, dtype, is_zip):
    tensor = torch.from_numpy(abs(X) * 9).to(getattr(torch, dtype)).T[1:].conj()
    torch.save(tensor, path := tmp_path / "x.pt", _use_new_zipfile_serialization=is_zip)
    assert_reads_as(path, (tensor.float() if dtype == "bfloat16" else tensor).numpy(force=True))
    back = torch.load(round_trip(path, ".pt"), weights_only=True)
    torch.testing.assert_close(back, tensor, rtol=0, atol=0)


def test_a_checkpoint_loads_into_its_model(torch, tmp_path):
    model = torch.nn.Sequential(torch.nn.Linear(64, 80), torch.nn.BatchNorm1d(80))
    model[0].weight.data = torch.from_numpy(X).float()
    saved = {"model": model.state_dict(), "epoch": 3, "sizes": [64, 80], "note": None}
    torch.save(saved, path := tmp_path / "x.pth")
    back = torch.load(round_trip(path, ".pt", "--all", "--rtol", 0.01), weights_only=True)
    assert back | {"model": 0} == saved | {"model": 0}
    assert torch.equal(back["model"]["0.bias"], model[0].bias)
    model.load_state_dict(back["model"])
    assert 0 < error(model[0].weight.detach(), X.astype("f4")) <= 0.01


def test_objects_and_sparse_tensors_are_refused(torch, tmp_path):
    torch.save({"w": torch.ones(3), "options": argparse.Namespace()}, path := tmp_path / "x.pt")
    assert "state_dict()" in coded(path).complaint
    torch.save({"w": torch.ones(3), "graph": torch.eye(9).to_sparse()}, path)
    assert "graph: it is sparse" in coded(path).complaint


def test_decode_puts_the_array_on_a_backend(torch):
    x = np.ma.masked_greater(X.astype("f4"), 1)
    back = tr.decode(tr.encode(x, rtol=0), backend="torch")
    torch.testing.assert_close(back, torch.from_numpy(x.filled(np.nan)), equal_nan=True)


def test_keys_that_give_one_name_are_refused(torch, tmp_path):
    x = torch.from_numpy(X)
    torch.save({"a": {"w": x}, "a/w": 2 * x, "b": x}, path := tmp_path / "x.pt")
    assert "a/w: several" in coded(path, "--all", "--rtol", 0).complaint
    assert_reads_as(path, X, "b")


@pytest.mark.parametrize(
    ("names", "collide"), [(("/a/w", "b"), False), (("a/w", "a"), True), (("/a", "a"), True)]
)
def test_no_tensor_vanishes_on_the_way_out(torch, tmp_path, names, collide):
    from safetensors.numpy import save_file

    save_file(dict.fromkeys(names, X), path := tmp_path / "x.safetensors")
    coded(path, "--all", "--rtol", 0)
    outcome = call("expand", tmp_path / "coded.trr", "-o", back := tmp_path / "x.pt")
    if collide:
        assert "collide" in outcome.complaint
    else:
        assert torch.load(back).keys() == {"a", "b"}
