"""`compress_model`."""

import copy

import pytest
import safetensors.torch
import torch
from torch import nn

from dense_layers import distance, trained
from trring.nn import RingConv2d, RingEmbedding, RingLinear, compress_model

pytestmark = pytest.mark.only("torch")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def network():
    first, second = trained(nn.Conv2d(12, 20, 3)), trained(nn.Linear(80, 67))
    return nn.Sequential(first, nn.BatchNorm2d(20), nn.Flatten(), second, nn.Linear(67, 1)).eval()


def language_model():
    model = nn.Sequential(trained(nn.Embedding(211, 48, 0)), nn.Tanh(), nn.Linear(48, 211))
    model[2].weight = model[0].weight
    return model


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())


def with_dense_weights(model, small, table):
    """Copy a model, and give it the weights that the rings stand for."""
    twin = copy.deepcopy(model)
    for name in (row.names[0] for row in table if not row.reason):
        twin.get_submodule(name).weight.data = small.get_submodule(name).weight.clone().detach()
    return twin


@pytest.mark.parametrize("goal", [{"rtol": 0.1}, {"ratio": 5}])
def test_the_table_tells_the_truth_and_the_model_is_left_alone(network, goal):
    before, x = copy.deepcopy(network.state_dict()), torch.randn(3, 12, 4, 4)
    small, table = compress_model(network, **goal)
    assert [type(small[k]) for k in (0, 3, 4)] == [RingConv2d, RingLinear, nn.Linear]
    assert [row.names for row in table] == [("0",), ("3",), ("4",)]
    for row, k in zip(table[:2], (0, 3), strict=True):
        assert row.rel_error == pytest.approx(distance(small[k].weight, network[k].weight))
        assert row.rel_error <= goal.get("rtol", 1)
        assert row.storage <= row.size / goal.get("ratio", 1)
    assert size(network) - size(small) == sum(row.size - row.storage for row in table)
    assert distance(small(x), with_dense_weights(network, small, table)(x)) < 1e-5
    assert not small[0].training
    assert f"{table[1].storage:,}" in repr(table).splitlines()[2]
    assert f"dense: {table[2].reason}" in repr(table)

    for tensor in small.state_dict().values():
        tensor.zero_()
    assert all(torch.equal(before[key], value) for key, value in network.state_dict().items())


def test_a_ratio_is_no_worse_than_the_truncated_svd():
    dense = nn.Linear(60, 40, dtype=torch.float64)
    values = torch.linalg.svdvals(dense.weight.detach())
    _, (row,) = compress_model(dense, ratio=4)
    assert row.rel_error <= (1 + 1e-9) * values[6:].norm() / values.norm()


def test_a_ratio_with_room_for_the_exact_ring_finds_it():
    dense = RingLinear(256, 256, ranks=(1, 3, 9, 3), dtype=torch.float64).to_module()
    dense.weight.data += 1e-6 * torch.randn(256, 256) * dense.weight.std()
    assert compress_model(dense, ratio=50)[1][0].rel_error < 2e-6


def test_the_padding_row_counts_against_a_ratio():
    small, (row,) = compress_model(nn.Embedding(12, 60, 0), ratio=4)
    assert row.storage == size(small) + 60 <= 12 * 60 / 4


def test_tied_weights_stay_tied_through_training():
    model, indices = language_model(), torch.tensor([0, 5, 210])
    small, table = compress_model(model, rtol=0.1)
    assert [row.names for row in table] == [("0", "2")]
    assert (type(small[0]), size(small)) == (RingEmbedding, table[0].storage + 211)
    assert distance(small(indices), with_dense_weights(model, small, table)(indices)) < 1e-5
    small = copy.deepcopy(small).double()
    before = small[0].weight
    small(indices).sum().backward()
    torch.optim.SGD(small.parameters(), lr=1e-3).step()
    assert torch.equal(small[0].weight, small[2].weight)
    assert not torch.equal(small[0].weight, before)
    small.zero_grad()
    small[0](indices[:1]).sum().backward()
    assert not any(core.grad.any() for core in small[0].parameters())


def test_a_layer_that_is_used_twice_and_a_tied_bias_stay_one():
    twice, other = trained(nn.Linear(40, 40)), trained(nn.Linear(40, 40), seed=1)
    other.bias = twice.bias
    model = nn.Sequential(twice, other, twice)
    twice.notes = {"owner": model}
    small, table = compress_model(model, rtol=0.2)
    assert [row.names for row in table] == [("0", "2"), ("1",)]
    assert small[0] is small[2]
    assert small[0].bias is small[1].bias is not twice.bias
    assert type(small[0].notes["owner"][1]) is RingLinear


def test_a_saved_model_is_rebuilt_without_fitting(tmp_path):
    small, _ = compress_model(language_model().append(nn.Linear(211, 1)), rtol=0.1)
    safetensors.torch.save_model(small, path := tmp_path / "model.safetensors")
    fresh = language_model().append(nn.Linear(211, 1))
    nn.init.zeros_(fresh[0].weight)
    loaded, table = compress_model(fresh, state_dict=safetensors.torch.load_file(path))
    assert [row.reason for row in table] == [None, "it was saved dense"]
    assert torch.equal(loaded(torch.arange(9)), small(torch.arange(9)))
    assert size(loaded) == size(small)


def test_what_would_not_shrink_or_might_behave_differently_stays_dense():
    class Subclass(nn.Linear):
        pass

    names = ["skipped", "hooks", "held by something else", "more than a weight", "not precise"]
    layers = {name: trained(nn.Linear(40, 40), ratio=0.1) for name in names}
    layers["hooks"].register_forward_pre_hook(lambda *_: None)
    layers["more than a weight"].register_buffer("mask", torch.ones(1))
    layers["not precise"].bfloat16()
    layers["not be smaller"] = nn.Linear(40, 40)
    layers["Subclass is a subclass"] = trained(Subclass(40, 40), ratio=0.1)
    layers["is a subclass"] = nn.utils.parametrizations.spectral_norm(nn.Linear(40, 40))
    layers["max_norm"] = trained(nn.Embedding(40, 40, max_norm=1), ratio=0.1)
    layers["LazyLinear"] = nn.LazyLinear(40)
    model = nn.ModuleDict(layers)
    model.alias = layers["held by something else"].weight
    small, table = compress_model(model, rtol=1e-4, skip="skipped")
    assert [row.names[0] for row in table if row.names[0] in row.reason] == list(layers)
    assert all(type(small[name]) is type(layer) for name, layer in layers.items())
    assert small.alias is small["held by something else"].weight
    assert compress_model(nn.Linear(4, 4), ratio=9)[1][0].reason == "no ring is that small"


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("is_training", [False, True])
def test_a_transformer_that_reads_its_layers_weights(is_training):
    block = nn.TransformerEncoderLayer(32, 4, 64, dropout=0, batch_first=True)
    model = nn.TransformerEncoder(block, 1).train(is_training)
    small, table = compress_model(model, ratio=3)
    assert [row.reason for row in table] == [*[None] * 3, "MultiheadAttention has no ring layer"]
    x, mask = torch.randn(2, 5, 32), torch.arange(5) >= torch.tensor([[5], [3]])
    with torch.set_grad_enabled(is_training):
        pair = small, with_dense_weights(model, small, table)
        assert distance(*(m(x, src_key_padding_mask=mask)[~mask] for m in pair)) < 1e-5


def test_gpt2():
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"vocab_size": 211, "n_positions": 16, "n_embd": 24, "n_layer": 1, "n_head": 2}
    model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)).eval()
    small, table = compress_model(model, ratio=2)
    assert [row.reason for row in table] == [None] * 6
    assert table[0].names == ("transformer.wte", "lm_head")
    twin, tokens = with_dense_weights(model, small, table), torch.randint(211, (2, 9))
    assert distance(small(tokens).logits, twin(tokens).logits) < 1e-5
    layer, x = small.transformer.h[0].mlp.c_fc, torch.randn(3, 24)
    assert type(layer.to_module()) is type(twin.transformer.h[0].mlp.c_fc)
    assert distance(RingLinear.from_module(layer.to_module())(x), layer(x)) < 1e-5


def test_progress_and_a_model_without_layers(network, capsys):
    compress_model(network, rtol=0.5, progress=True)
    assert "3 steps" in capsys.readouterr().err
    assert compress_model(nn.ReLU(), rtol=0.5)[1] == ()


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({}, TypeError, "exactly one"),
        ({"rtol": 0.1, "ratio": 2}, TypeError, "exactly one"),
        ({"ratio": 0.5}, ValueError, "above 1"),
        ({"rtol": 0.1, "skip": ["head"]}, ValueError, "head"),
        ({"rtol": 0.1, "method": "best"}, ValueError, "Unknown method"),
        ({"state_dict": {}}, RuntimeError, "Missing key"),
    ],
)
def test_bad_arguments(network, options, kind, words):
    with pytest.raises(kind, match=words):
        compress_model(network, **options)


def test_weights_that_have_no_ring_layer_count_too():
    tied = nn.Conv1d(6, 6, 3, bias=False)
    others = [tied, nn.LSTM(4, 5, bias=False), RingLinear(9, 9, ranks=2, bias=False), tied]
    model = nn.Sequential(nn.Linear(64, 64, bias=False), *others)
    small, table = compress_model(model, ratio=2)
    assert sum(row.size for row in table) == size(model)
    assert sum(row.storage for row in table) == size(small)
    assert (table[1].names, table[1].reason) == (
        ("1.weight", "4.weight"),
        "Conv1d has no ring layer",
    )
