"""`from_module` and `to_module`."""

from dataclasses import replace
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import stress
import trring as tr
from dense_layers import RING_TYPES, distance, input_for, trained, weight_of
from stress_layers import LAYER_CASES
from support import seeds
from trring.nn import RingConv2d, RingEmbedding, RingLinear, _fitting

pytestmark = pytest.mark.only("torch")

LAYERS = {
    "linear": lambda **options: nn.Linear(67, 48, **options),
    "no bias": lambda **options: nn.Linear(1, 40, False, **options),
    "convolution": lambda **options: nn.Conv2d(18, 22, (3, 2), 2, 1, 2, 2, **options),
    "pointwise": lambda **options: nn.Conv2d(19, 24, 1, 1, 1, padding_mode="reflect", **options),
    "embedding": lambda **options: nn.Embedding(101, 24, 7, **options),
}
DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.complex64]


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def fitted(dense, **options):
    return RING_TYPES[type(dense)].from_module(dense, **options)


@given(st.sampled_from(list(LAYERS)), st.sampled_from(DTYPES), st.floats(0.02, 0.9), seeds)
def test_the_tolerance_holds_in_the_layers_own_dtype(name, dtype, rtol, seed):
    dense = trained(LAYERS[name](dtype=dtype), seed)
    layer = fitted(dense, rtol=rtol)
    assert {parameter.dtype for parameter in layer.parameters()} == {dtype}
    assert distance(layer.weight, dense.weight) <= rtol


@pytest.mark.parametrize("name", LAYERS)
def test_there_and_back(name):
    dense = LAYERS[name](dtype=torch.float64).eval().requires_grad_(False)
    state = torch.get_rng_state()
    back = (layer := fitted(dense)).to_module()
    assert torch.equal(torch.get_rng_state(), state)
    assert (type(back), repr(back)) == (type(dense), repr(dense))
    x = input_for(dense, 3)
    for module in (layer, back):
        assert distance(module(x), dense(x)) < 1e-12
        assert not module.training
        assert not any(parameter.requires_grad for parameter in module.parameters())
    tensors = [t for module in (dense, layer, back) for t in module.state_dict().values()]
    assert len({tensor.data_ptr() for tensor in tensors}) == len(tensors)


def test_a_matrix_stores_no_more_than_its_truncated_svd():
    dense = trained(nn.Linear(67, 48, dtype=torch.float64))
    squares = torch.linalg.svdvals(dense.weight).square()
    rank = int((squares.flip(0).cumsum(0) > 0.05**2 * squares.sum()).sum())
    assert fitted(dense, rtol=0.05).storage <= rank * (67 + 48)


@pytest.mark.parametrize(("inputs", "ranks"), [(256, (1, 2, 8, 2)), (1100, (2, 2, 4, 2, 2))])
def test_a_tolerance_finds_structure_inside_the_axes(inputs, ranks):
    source = RingLinear(inputs, 256, ranks=ranks, dtype=torch.float64)
    layer = fitted(dense := source.to_module(), rtol=1e-8)
    assert layer.modes == source.modes
    assert layer.storage <= (source.storage if ranks[0] == 1 else 8 * (inputs + 256) / 4)
    assert distance(layer.weight, dense.weight) <= 1e-8


@pytest.mark.parametrize("inputs", [1024, 1025])
def test_a_matrix_without_such_structure_gets_two_cores_on_both_sides_of_large(inputs):
    dense = nn.Linear(inputs, 256)
    dense.weight.data = torch.randn(256, 2) @ torch.randn(2, inputs)
    assert fitted(dense, rtol=1e-3).storage == 2 * (inputs + 256)


@pytest.mark.parametrize(
    "make",
    [
        lambda: RingLinear(64, 36, ranks=2),
        lambda: RingLinear(97, 61, ranks=2),
        lambda: RingConv2d(12, 10, 3, ranks=2),
        lambda: RingEmbedding(97, 12, 3, ranks=2),
    ],
)
def test_a_ring_is_recovered_at_its_ranks_whatever_is_padded(make):
    source = make().double()
    layer = fitted(dense := source.to_module(), ranks=2, rtol=1e-5)
    assert (layer.ranks, layer.modes) == (source.ranks, source.modes)
    assert distance(layer.weight, dense.weight) <= 1e-5


def test_a_weight_too_large_for_completion_is_refilled():
    dense = RingLinear(97, 61, ranks=2, dtype=torch.float64).to_module()
    zero_filled = nn.functional.pad(dense.weight.detach(), (0, 3, 0, 3)).reshape(8, 8, 10, 10)
    plain = tr.tr_als(zero_filled, 2).full().reshape(64, 100)[:61, :97]
    assert distance(plain, dense.weight) > 5 * 0.01
    with mock.patch.object(_fitting, "SETTINGS", replace(_fitting.SETTINGS, completion_work=0)):
        assert distance(fitted(dense, ranks=2, rtol=0.01).weight, dense.weight) <= 0.01


@pytest.mark.parametrize("name", LAYER_CASES)
def test_a_slice_of_the_stress_test(on, name):
    outcomes = [stress.run(seed, on, name) for seed in range(10)]
    assert not [text for _, text in outcomes if text]


def test_given_modes_and_ranks_are_kept():
    dense, modes = trained(nn.Linear(30, 20)), ((4, 5), (2, 3, 6))
    assert fitted(dense, ranks=(1, 2, 3, 2, 2), modes=modes).ranks == (1, 2, 3, 2, 2)
    layer = fitted(dense, rtol=0.3, modes=modes, method="heuristic")
    assert layer.modes == modes
    assert distance(weight_of(layer, (20, 30)), dense.weight) <= 0.3


def test_the_padding_row_is_kept_exactly():
    dense = nn.Embedding(101, 24, 7)
    nn.init.normal_(dense.weight)
    layer = fitted(dense, rtol=0.9)
    assert torch.equal(layer(torch.tensor(7)), dense.weight[7])
    assert layer.storage == 24 + sum(parameter.numel() for parameter in layer.parameters())


@pytest.mark.parametrize(
    ("dtype", "options", "cause"),
    [
        (torch.float32, {"rtol": 0.01, "ranks": 2}, "the ranks are limited"),
        (torch.float32, {"rtol": 1e-9}, "float32 is not precise enough"),
        (torch.bfloat16, {"rtol": 1e-4}, "bfloat16 is not precise enough"),
    ],
)
def test_a_miss_is_reported_with_the_error_reached(dtype, options, cause):
    dense = nn.Linear(30, 20, dtype=dtype)
    with pytest.warns(tr.ToleranceWarning, match=cause) as caught:
        layer = fitted(dense, **options)
    assert f"is {distance(layer.weight, dense.weight):.3g}," in str(caught[0].message)
    assert (len(caught), caught[0].filename) == (1, __file__)


@pytest.mark.parametrize("scale", [0, 1e-3, 3e4])
def test_half_precision_neither_overflows_nor_underflows(scale):
    dense = nn.Conv2d(24, 24, 3, dtype=torch.float16)
    nn.init.uniform_(dense.weight, -scale, scale)
    assert distance(fitted(dense, rtol=0.1).weight, dense.weight) <= 0.1


@pytest.mark.parametrize("options", [{"rtol": 1e-4}, {"ranks": 3}])
def test_autocast_changes_no_fit(options):
    dense = trained(nn.Linear(30, 20))
    with torch.autocast("cpu"):
        layer = fitted(dense, **options)
    assert torch.equal(layer.weight, fitted(dense, **options).weight)


def test_a_parametrised_weight_is_fitted_as_it_is_used():
    dense = nn.utils.parametrizations.weight_norm(nn.Linear(9, 8))
    with torch.no_grad():
        layer = RingLinear.from_module(dense)
    assert distance(layer.weight, dense.weight) < 1e-5
    assert layer.cores[0][0].requires_grad


def test_what_cannot_be_fitted_is_refused():
    class Doubled(nn.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    hooked, broken = nn.Linear(3, 3), nn.Linear(3, 3)
    hooked.register_forward_hook(lambda *_: None)
    nn.init.constant_(broken.weight, torch.nan)
    for ring, layer, words in [
        (RingLinear, nn.Conv2d(3, 3, 1), "no Linear"),
        (RingConv2d, nn.ConvTranspose2d(3, 3, 1), "no Conv2d"),
        (RingLinear, Doubled(3, 3), "overrides forward"),
        (RingLinear, hooked, "hooks"),
        (RingLinear, nn.Linear(3, 3, device="meta"), "no values"),
        (RingEmbedding, nn.Embedding(3, 3, max_norm=1), "max_norm"),
    ]:
        with pytest.raises(TypeError, match=words):
            ring.from_module(layer, rtol=0.1)
    with pytest.raises(ValueError, match="NaN"):
        fitted(broken, rtol=0.1)
    with pytest.raises(ValueError, match="rtol"):
        fitted(nn.Linear(3, 3), rtol=-1)
