"""The ring layers compute what the dense ones do, in every order of contraction."""

import math
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from dense_layers import RING_TYPES, assert_matches, distance, input_for, weight_of
from support import seeds, thresholds
from trring.nn import RingConv2d, RingEmbedding, RingLinear

pytestmark = pytest.mark.only("torch")

DOUBLE = {"dtype": torch.float64}
dtypes = st.sampled_from([torch.float64, torch.complex128])


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def twins(kind, *arguments, ranks, modes=None, **options):
    options = DOUBLE | options
    ring = RING_TYPES[kind](*arguments, ranks=ranks, modes=modes, **options)
    return ring, kind(*arguments, **options)


def draw_ring(data, lengths):
    """Draw modes, with padding or without, and a rank for each bond."""
    modes = []
    for length in lengths:
        some = data.draw(st.lists(st.integers(1, 5), max_size=2))
        modes.append((*some, -(-length // math.prod(some))))
    count = sum(map(len, modes))
    ranks = data.draw(st.lists(st.integers(1, 5), min_size=count, max_size=count))
    return {"modes": modes, "ranks": ranks}


def flops(call, x):
    with FlopCounterMode(display=False) as counter:
        call(x)
    return counter.get_total_flops()


@settings(max_examples=80)
@given(st.data(), st.integers(1, 70), st.integers(1, 70), st.booleans(), dtypes, seeds)
def test_linear_matches_dense(data, inputs, outputs, bias, dtype, seed):
    torch.manual_seed(seed)
    ring = draw_ring(data, (outputs, inputs))
    layer, dense = twins(nn.Linear, inputs, outputs, bias, dtype=dtype, **ring)
    batch = data.draw(st.sampled_from([(), (0,), (1,), (2, 3), (300,)]))
    assert_matches(layer, dense, torch.randn(*batch, inputs, dtype=dtype, requires_grad=True))


@pytest.mark.parametrize(
    ("inputs", "outputs", "ranks", "batch"),
    [
        pytest.param(1009, 521, 6, 1, id="both sides in two steps"),
        pytest.param(1009, 7, 2, 1, id="the input in two steps"),
        pytest.param(1009, 521, 6, 300, id="each side at once"),
        pytest.param(31, 37, 8, 300, id="the weight rebuilt"),
    ],
)
def test_each_order_of_a_linear_layer(inputs, outputs, ranks, batch):
    layer, dense = twins(nn.Linear, inputs, outputs, ranks=ranks)
    assert_matches(layer, dense, input_for(dense, batch))


@settings(max_examples=100)
@given(st.data(), st.integers(1, 3), st.integers(1, 9), st.integers(1, 9), dtypes, seeds)
@pytest.mark.filterwarnings("ignore:Using padding='same' with even kernel")
def test_convolution_matches_dense_in_both_orders(data, groups, inputs, outputs, dtype, seed):
    torch.manual_seed(seed)
    pairs = st.tuples(st.integers(1, 3), st.integers(1, 3))
    kernel = data.draw(st.just((1, 1)) | pairs)
    padding = data.draw(st.sampled_from([0, 1, (2, 1), "same", "valid"]))
    stride = 1 if padding == "same" else data.draw(pairs)
    geometry = (kernel, stride, padding, data.draw(pairs), groups, data.draw(st.booleans()))
    mode = data.draw(st.sampled_from(["zeros", "zeros", "reflect", "replicate", "circular"]))
    inputs, outputs = groups * inputs, groups * outputs
    ring = draw_ring(data, (outputs, inputs // groups, *{math.prod(kernel)} - {1}))
    layer, dense = twins(nn.Conv2d, inputs, outputs, *geometry, mode, dtype=dtype, **ring)
    x = input_for(dense, data.draw(st.sampled_from([1, 2, 3])))
    x = data.draw(st.sampled_from([x, x[0], x[:0], x.to(memory_format=torch.channels_last)]))
    for is_factored in (False, True):
        with (
            mock.patch.object(RingConv2d, "_is_cheaper_factored", return_value=is_factored),
            thresholds(many_pixels=2048 if seed % 2 else 0),
        ):
            assert_matches(layer, dense, x)


@pytest.mark.parametrize("side", [7, 8])
def test_both_sides_of_the_image_size_from_which_a_product_mixes_the_channels(side):
    layer, dense = twins(nn.Conv2d, 96, 80, 3, padding=1, ranks=4)
    assert_matches(layer, dense, torch.randn(4, 96, side, side, requires_grad=True, **DOUBLE))


@pytest.mark.parametrize("batch", [7, 8])
@pytest.mark.parametrize(
    "options", [{"padding": 1}, {"stride": (2, 1), "dilation": 2, "groups": 2}]
)
def test_both_sides_of_the_batch_size_from_which_a_bond_becomes_images(batch, options):
    ranks = (3, 6 // options.get("groups", 1), 4)
    layer, dense = twins(nn.Conv2d, 96, 80, (3, 2), ranks=ranks, **options)
    with mock.patch.object(RingConv2d, "_is_cheaper_factored", return_value=True):
        assert_matches(layer, dense, torch.randn(batch, 96, 16, 16, requires_grad=True, **DOUBLE))


@pytest.mark.parametrize("ranks", [2, 30])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_a_convolution_keeps_the_memory_format(ranks, layout):
    x = torch.randn(4, 64, 12, 12).to(memory_format=layout)
    assert RingConv2d(64, 64, 3, ranks=ranks)(x).is_contiguous(memory_format=layout)


@pytest.mark.parametrize("ranks", [(1, 1, 20), (20, 20, 1), (1, 20, 20), (20, 1, 20), (1, 40, 1)])
def test_a_kernel_is_formed_alike_whichever_bond_is_thin(ranks):
    layer = RingConv2d(12, 10, (4, 5), ranks=ranks, **DOUBLE)
    assert layer.weight.is_contiguous()
    assert distance(layer.weight, weight_of(layer, (10, 12, 4, 5))) < 1e-13


@settings(max_examples=60)
@given(st.data(), st.integers(1, 200), st.integers(1, 20), st.booleans(), seeds)
def test_embedding_matches_dense(data, rows, columns, has_padding, seed):
    torch.manual_seed(seed)
    padding = data.draw(st.integers(-rows, rows - 1)) if has_padding else None
    ring = draw_ring(data, (rows, columns))
    layer, dense = twins(nn.Embedding, rows, columns, padding, **ring)
    shape = data.draw(st.sampled_from([(), (0,), (2, 3), (rows,), (rows + 1,)]))
    indices = torch.randint(rows, shape, dtype=data.draw(st.sampled_from([torch.int32, int])))
    indices.view(-1)[1:2] = dense.padding_idx or 0
    assert_matches(layer, dense, indices)


def test_the_padding_row_stays_zero_in_training():
    layer, indices = RingEmbedding(101, 12, padding_idx=-1), torch.tensor([100, 3, 99])
    optimiser, before = torch.optim.SGD(layer.parameters(), lr=0.01), layer(indices)
    (before - 1).square().sum().backward()
    optimiser.step()
    assert (layer(indices) != before).any(dim=1).tolist() == [False, True, True]
    assert not layer.weight[100].any()


def test_a_table_too_large_to_form_gives_its_rows():
    layer = RingEmbedding(10**12 + 39, 6, ranks=3, **DOUBLE)
    index = rest = 987_654_321_987
    product = layer.cores[1][0]
    for core in reversed(layer.cores[0]):
        rest, digit = divmod(rest, core.shape[1])
        product = torch.tensordot(core[:, digit], product, 1)
    assert distance(layer(torch.tensor(index)), torch.einsum("aia->i", product)) < 1e-13


@pytest.mark.parametrize("count", [1, 90, 200])
@pytest.mark.parametrize("index", [-1, -100, 97, 99, 100, 10**6])
def test_an_index_outside_the_table_is_refused_even_in_the_padding(index, count):
    with pytest.raises(IndexError):
        RingEmbedding(97, 4, modes=((10, 10), (4,)))(torch.full((count,), index))


@pytest.mark.parametrize("batch", [1, 32, 2000])
@pytest.mark.parametrize("ranks", [1, 4, 12, 40])
@pytest.mark.parametrize(
    ("kind", "arguments"),
    [(nn.Linear, (521, 300)), (nn.Conv2d, (48, 64, 3)), (nn.Embedding, (3001, 96))],
)
def test_no_order_multiplies_much_more_than_rebuilding(kind, arguments, ranks, batch):
    with torch.device("meta"):
        layer, dense = twins(kind, *arguments, ranks=ranks)
        x = input_for(dense, batch)
    rebuilding = flops(lambda _: layer.weight, x) + flops(dense, x)
    assert flops(layer, x) <= (1.0 if ranks <= 4 else 1.5) * rebuilding


@given(st.integers(1, 10**7))
def test_every_size_is_split_into_short_modes_with_little_padding(size):
    modes, _ = RingLinear(3, size, device="meta").modes
    assert size <= math.prod(modes) <= 1.25 * size
    assert sum(modes) <= 1.3 * 16 * len(modes)


@pytest.mark.parametrize(
    ("arguments", "modes"),
    [
        ((8, 64, 3), ((64,), (8,), (9,))),
        ((7, 64, 3), ((8, 8), (7,), (9,))),
        ((64, 64, 1), ((8, 8), (8, 8))),
        ((64, 64, 3, 1, 0, 1, 64), ((8, 8), (1,), (9,))),
    ],
)
def test_the_default_modes_of_a_convolution(arguments, modes):
    assert RingConv2d(*arguments).modes == modes


@pytest.mark.parametrize("ranks", [2, 4, 8])
@pytest.mark.parametrize(
    ("kind", "arguments", "dtype"),
    [
        (nn.Linear, (512, 1009), torch.float32),
        (nn.Linear, (97, 256), torch.complex64),
        (nn.Conv2d, (32, 48, 3), torch.float32),
        (nn.Conv2d, (32, 48, 3, 1, 0, 1, 8), torch.float32),
        (nn.Embedding, (5003, 64), torch.float32),
    ],
)
def test_a_new_layer_has_the_dense_output_variance(kind, arguments, dtype, ranks):
    for _ in range(3):
        layer, dense = twins(kind, *arguments, ranks=ranks, dtype=dtype)
        x = input_for(dense, 200)
        assert (layer(x).var() / dense(x).var()).item() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: RingLinear(0, 4), ValueError, "at least 1"),
        (lambda: RingLinear(4, 4, ranks=0), ValueError, "at least 1"),
        (lambda: RingLinear(64, 64, ranks=(2, 2)), ValueError, "has 4 bonds"),
        (lambda: RingLinear(64, 64, modes=((8, 8), (7, 9))), ValueError, "does not cover"),
        (lambda: RingLinear(64, 64, modes=8), ValueError, "does not cover"),
        (lambda: RingConv2d(4, 6, 3, groups=4), ValueError, "divisible"),
        (lambda: RingEmbedding(5, 3, padding_idx=5), ValueError, "padding_idx=5"),
        (lambda: RingLinear(97, 97)(torch.ones(2, 100)), RuntimeError, "in_features=97"),
        (lambda: RingConv2d(4, 6, 3)(torch.ones(1, 8, 5, 5)), RuntimeError, "in_channels=4"),
    ],
)
def test_bad_arguments(call, kind, words):
    with pytest.raises(kind, match=words):
        call()
