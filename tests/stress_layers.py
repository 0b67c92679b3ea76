"""The stress test's cases for `trring.nn`. They run on PyTorch, and import it only then."""

import math

import numpy as np

import trring as tr
from stress_inputs import expanded, precise
from support import host


def dense_layer(draw):
    """Draw a layer of any kind, whose weight is one of the stress test's arrays."""
    from torch import nn

    rows, columns = (draw.label(1, 2, 7, 12, 17, 37, 48, 67) for _ in range(2))
    kind = draw.label("Linear", "Conv2d", "Embedding")
    arguments = {
        "Linear": (columns, rows),
        "Conv2d": (columns, rows, draw.choice([1, (1, 2), 3])),
        "Embedding": (rows, columns, draw.choice([None, rows // 2])),
    }
    layer = getattr(nn, kind)(*arguments[kind])
    draw.shape = tuple(layer.weight.shape)
    layer.weight = nn.Parameter(draw.array(draw.dense()))
    return layer


def weight_in(layer, dense):
    """Return the weight that a layer holds, by none of trring's code."""
    if not hasattr(layer, "cores"):
        return precise(layer.weight.detach())
    cores = [core.detach() for arc in layer.cores for core in arc]
    assert {(c.dtype, c.device) for c in cores} == {(dense.weight.dtype, dense.weight.device)}
    shape = tuple(dense.weight.shape)
    padded = expanded(tr.TensorRing(cores)).reshape([math.prod(axis) for axis in layer.modes])
    lengths = (*shape[:2], math.prod(shape[2:]))[: padded.ndim]
    weight = np.array(padded[tuple(map(slice, lengths))]).reshape(shape)
    if getattr(layer, "padding_row", None) is not None:
        weight[dense.padding_idx] = host(layer.padding_row)
    return weight


def from_module(draw):
    import trring.nn

    dense, ranks = dense_layer(draw), draw.cap()
    ring_type = getattr(trring.nn, f"Ring{type(dense).__name__}")
    layer = ring_type.from_module(dense, rtol=draw.rtol, ranks=ranks)
    return weight_in(layer, dense), precise(dense.weight.detach())


def compress_model(draw):
    import trring.nn

    draw.rtol = 0.1 if draw.rtol is None else draw.rtol
    layer, _ = trring.nn.compress_model(dense := dense_layer(draw), rtol=draw.rtol)
    return weight_in(layer, dense), precise(dense.weight.detach())


#: As `stress_calls.CASES`.
LAYER_CASES = {"nn.from_module": (from_module, 40), "nn.compress_model": (compress_model, 20)}
