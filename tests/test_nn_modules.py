"""The ring layers save, copy, move, cast and compile as PyTorch's modules do."""

import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn

from dense_layers import RING_TYPES, assert_matches, distance, input_for
from trring.nn import RingConv2d, RingEmbedding, RingLinear

pytestmark = pytest.mark.only("torch")

ARGUMENTS = {nn.Linear: (211, 97), nn.Conv2d: (64, 80, 3, 1, 1), nn.Embedding: (211, 70, 5)}


@pytest.fixture(params=ARGUMENTS, ids=lambda kind: kind.__name__)
def kind(request):
    torch.manual_seed(0)
    return request.param


def build(kind, **options):
    return RING_TYPES[kind](*ARGUMENTS[kind], **{"ranks": 3, "dtype": torch.float64} | options)


@pytest.fixture
def dense(kind):
    return kind(*ARGUMENTS[kind], dtype=torch.float64)


def through_torch(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def through_safetensors(state):
    return safetensors.torch.load(safetensors.torch.save(state))


@pytest.mark.parametrize("stored", [through_torch, through_safetensors])
def test_ranks_and_modes_travel_with_the_state_dict(kind, dense, stored):
    modes = [(2, 3, 40), (2, 110), (3, 3)][: 2 + (kind is nn.Conv2d)]
    saved = nn.Sequential(build(kind, ranks=range(1, 1 + sum(map(len, modes))), modes=modes))
    fresh, x = nn.Sequential(build(kind)), input_for(dense, 3)
    earlier = fresh(x)  # Its graph is still alive during the load.
    fresh.load_state_dict(stored(saved.state_dict()))
    assert (fresh[0].ranks, fresh[0].modes) == (saved[0].ranks, tuple(modes))
    assert torch.equal(fresh(x), saved(x))
    assert not torch.equal(fresh(x), earlier)
    assert_matches(fresh[0], dense, x)


def test_a_fitted_layer_loads_into_a_fresh_one(kind, dense):
    fitted, fresh = RING_TYPES[kind].from_module(dense, rtol=0.9), build(kind)
    fresh.load_state_dict(through_safetensors(fitted.state_dict()))
    assert torch.equal(fresh.weight, fitted.weight)


def test_the_layout_of_a_state_dict():
    layers = [RingLinear(6, 35, ranks=(2, 3, 4)), RingConv2d(8, 5, 2), RingEmbedding(97, 3, 0)]
    shapes = {key: tuple(v.shape) for key, v in nn.Sequential(*layers).state_dict().items()}
    assert shapes == (
        {"0.cores.0.0": (2, 5, 3), "0.cores.0.1": (3, 7, 4), "0.cores.1.0": (4, 6, 2)}
        | {"1.cores.0.0": (4, 5, 4), "1.cores.1.0": (4, 8, 4), "1.cores.2.0": (4, 4, 4)}
        | {"2.cores.0.0": (8, 10, 8), "2.cores.0.1": (8, 10, 8), "2.cores.1.0": (8, 3, 8)}
        | {"0.weight_shape": (2,), "1.weight_shape": (4,), "2.weight_shape": (2,)}
        | {"0.bias": (35,), "1.bias": (5,), "2.padding_row": (3,)}
    )


def test_a_state_dict_of_another_layer_is_refused():
    layer, state = RingLinear(97, 8), RingLinear(100, 8).state_dict()
    with pytest.raises(RuntimeError, match=r"saved for a weight of shape \(8, 100\)"):
        layer.load_state_dict(state)
    state = RingLinear(97, 8, ranks=2).state_dict()
    del state["cores.1.1"]
    with pytest.raises(RuntimeError, match="no ring"):
        layer.load_state_dict(state, strict=False)


def test_an_optimiser_made_before_a_load_trains_the_loaded_cores(kind, dense):
    layer, saved = build(kind), build(kind, ranks=2)
    optimiser = torch.optim.SGD(layer.parameters(), lr=1e-3)
    layer.load_state_dict(saved.state_dict())
    layer(input_for(dense, 2)).sum().backward()
    optimiser.step()
    assert not any(map(torch.equal, layer.parameters(), saved.parameters()))


def test_a_layer_on_the_meta_device_is_loaded_or_initialised(kind):
    saved, loaded = build(kind, ranks=2), build(kind, device="meta")
    loaded.load_state_dict(saved.state_dict(), assign=True)
    assert torch.equal(loaded.weight, saved.weight)
    layer = build(kind, device="meta").to_empty(device="cpu")
    layer.reset_parameters()
    saved.load_state_dict(layer.state_dict())
    assert saved.weight.var().item() == pytest.approx(loaded.weight.var().item(), rel=0.3)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_equal_and_independent(kind, dense, copied):
    layer, x = build(kind), input_for(dense, 2)
    other = copied(layer)
    assert torch.equal(other(x), before := layer(x))
    nn.init.zeros_(other.cores[0][0])
    assert torch.equal(layer(x), before)
    assert repr(other) == repr(layer)
    assert f"{dense.extra_repr()}, ranks=(3, " in repr(layer)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_to_another_dtype(kind, dense, dtype):
    layer, x = build(kind), input_for(dense, 2)
    exact, result = layer(x), layer.to(dtype)(x.to(dtype) if x.is_floating_point() else x)
    assert result.dtype == layer.weight.dtype == dtype
    assert distance(result, exact) <= 8 * torch.finfo(dtype).eps
    assert layer.to("meta").weight.is_meta


@pytest.mark.parametrize("ranks", [3, 20])
@pytest.mark.parametrize("batch", [1, 120])
def test_autocast_gives_the_dense_layers_dtype(kind, dense, ranks, batch):
    layer = build(kind, ranks=ranks, dtype=torch.float32)
    x = input_for(dense.float(), min(batch, 4) if kind is nn.Conv2d else batch)
    with torch.autocast("cpu", torch.bfloat16):
        result = layer(x)
        assert (result.dtype, layer.weight.dtype) == (dense(x).dtype, torch.float32)
    assert distance(result, layer(x)) <= 4 * torch.finfo(torch.bfloat16).eps
    result.sum().backward()
    assert all(parameter.grad.any() for parameter in layer.parameters())


def test_compile_makes_one_graph_for_all_further_batch_sizes(kind, dense):
    torch.compiler.reset()
    layer = build(kind)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for batch in (2, 3):
        assert_matches(layer, dense, input_for(dense, batch), compiled)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_matches(layer, dense, input_for(dense, 150), compiled)


@pytest.mark.parametrize("strict", [False, True])
def test_export_with_any_batch_size(kind, dense, strict):
    layer, free = build(kind), [{0: torch.export.Dim("batch")}]
    program = torch.export.export(layer, (input_for(dense, 3),), dynamic_shapes=free, strict=strict)
    for x in (input_for(dense, batch) for batch in (1, 150)):
        assert distance(program.module()(x), layer(x)) < 1e-13


def test_gradients_for_each_sample(kind, dense):
    layer, x = build(kind), input_for(dense, 3).detach()

    def loss(parameters, sample):
        return torch.func.functional_call(layer, parameters, sample[None]).square().sum()

    each = torch.vmap(torch.func.grad(loss), (None, 0))(dict(layer.named_parameters()), x)
    layer(x[1:2]).square().sum().backward()
    assert all(distance(each[name][1], p.grad) < 1e-12 for name, p in layer.named_parameters())


@pytest.mark.parametrize(
    "write",
    [
        lambda weight: weight.mul_(2),
        lambda weight: weight.data.normal_(),
        lambda weight: weight[0].zero_(),
        lambda weight: weight.__setitem__(0, 1),
        lambda weight: weight.__ipow__(2),
        lambda weight: setattr(weight, "data", torch.ones(4, 6)),
        lambda weight: setattr(weight, "requires_grad", False),
        lambda weight: torch.add(torch.ones(4, 6), 1, out=weight),
        nn.init.zeros_,
        nn.init.xavier_uniform_,
        nn.init.kaiming_normal_,
        nn.init.trunc_normal_,
        nn.init.orthogonal_,
    ],
)
def test_a_write_to_the_weight_is_not_lost_silently(write):
    with torch.no_grad(), pytest.raises(RuntimeError, match="would be lost"):
        write(RingLinear(6, 4).weight)


def test_the_weight_is_read_like_any_tensor():
    layer = RingLinear(6, 4)
    assert type(layer.weight.clone().zero_()) is torch.Tensor
    assert torch.equal(copy.deepcopy(layer.weight), layer.weight)
    layer.weight.T.square().sum().backward()
    assert all(core.grad.any() for core in layer.cores.parameters())
