"""Dense references for the PyTorch layers, by their definition and with none of trring's code."""

import math

import torch
from torch import nn

from support import decaying, error
from trring.nn import RingConv2d, RingEmbedding, RingLinear

RING_TYPES = {nn.Linear: RingLinear, nn.Conv2d: RingConv2d, nn.Embedding: RingEmbedding}
TIGHT = 1e-11


def weight_of(layer, shape):
    """Multiply the cores' slices, take traces, and drop the padding. Gradients flow."""
    chain, *others = (core for arc in layer.cores for core in arc)
    for core in others:
        chain = torch.einsum("aib,bjc->aijc", chain, core).flatten(1, 2)
    padded = [math.prod(core.shape[1] for core in arc) for arc in layer.cores]
    weight = torch.einsum("aia->i", chain).reshape(padded)
    lengths = (*shape[:2], math.prod(shape[2:]))
    return weight[tuple(slice(n) for n in lengths[: len(padded)])].reshape(shape)


def assert_matches(layer, dense, x, call=None):
    """Compare the outputs and all gradients with a dense layer's, given the same weight."""
    weight = weight_of(layer, dense.weight.shape)
    if getattr(layer, "padding_row", None) is not None:
        row = torch.tensor(dense.padding_idx)
        weight = weight.index_put((row,), layer.padding_row)
    values = {"weight": weight} | ({"bias": layer.bias} if hasattr(dense, "bias") else {})
    ours = (layer if call is None else call)(x)
    theirs = torch.func.functional_call(dense, values, x)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    leaves, direction = [*layer.parameters(), *[x] * x.requires_grad], torch.randn_like(theirs)
    results = ([y, *torch.autograd.grad(y, leaves, direction)] for y in (ours, theirs))
    for a, b in zip(*results, strict=True):
        assert not b.numel() or distance(a, b) <= TIGHT


def distance(approximate, exact):
    """Return the relative error between two tensors of any dtype."""
    pair = (tensor.detach().cpu().to(torch.complex128).numpy() for tensor in (approximate, exact))
    return error(*pair)


def trained(layer, seed=0, ratio=0.6):
    """Give a dense layer a weight that every tolerance truncates."""
    dtype = "complex128" if layer.weight.is_complex() else "float64"
    with torch.no_grad():
        layer.weight.copy_(torch.from_numpy(decaying(layer.weight.shape, dtype, seed, ratio)))
    return layer


def input_for(dense, batch):
    """Draw a batch that a dense layer accepts."""
    if isinstance(dense, nn.Embedding):
        return torch.randint(dense.num_embeddings, (batch, 2))
    shape = (dense.in_features,) if isinstance(dense, nn.Linear) else (dense.in_channels, 9, 10)
    return torch.randn(batch, *shape, dtype=dense.weight.dtype, requires_grad=True)
