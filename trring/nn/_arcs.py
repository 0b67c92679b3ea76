"""Contracting arcs, the runs of cores that carry one axis of a weight, and what that costs.

These are plain PyTorch, unlike `trring._cores`, so that `torch.compile` can trace them. A cost is
counted in the multiplications of a large matrix product. It steers speed only.
"""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

Arc = Sequence[Tensor]

#: Writing or moving an entry takes about as long as this many multiplications.
COPY_COST = 30
# A graph with a symbolic batch size serves all sizes. The order for large ones is the safe choice,
# since its extra cost on a small batch is at most that of rebuilding the weight.
_SYMBOLIC_BATCH = 4096


def planned(count: int) -> int:
    """Return the batch size to plan for, without tying a traced graph to a symbolic one."""
    if not torch.compiler.is_compiling():
        return count
    is_static = torch.fx.experimental.symbolic_shapes.has_static_value(count)
    return int(count) if is_static else _SYMBOLIC_BATCH


def without_autocast(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """Keep products in the dtype of their operands, while the context lasts."""
    kind = like.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        context: contextlib.AbstractContextManager[object] = torch.autocast(kind, enabled=False)
        return context
    return contextlib.nullcontext()


def merge(arc: Arc) -> Tensor:
    """Contract an arc into one core, whose mode runs over all of theirs."""
    if len(arc) == 1:
        return arc[0]
    chain = arc[0]
    for core in arc[1:]:
        chain = chain.reshape(-1, core.shape[0]) @ core.flatten(1)
    return chain.reshape(arc[0].shape[0], -1, arc[-1].shape[2])


def merge_cost(arc: Arc) -> int:
    """Return the cost of `merge`."""
    cost, rows = 0, arc[0].shape[0] * arc[0].shape[1]
    for core in arc[1:]:
        left, length, right = core.shape
        rows *= length
        cost += rows * right * (left + COPY_COST)
    return cost


def cropped(tensor: Tensor, axis: int, length: int) -> Tensor:
    """Drop an axis's padding. Even a slice that drops nothing would copy in the backward pass."""
    return tensor if tensor.shape[axis] == length else tensor.narrow(axis, 0, length)


def row_factor(arc: Arc, length: int) -> Tensor:
    """Return an arc as a matrix of shape ``(length, left rank · right rank)``."""
    return cropped(merge(arc), 1, length).transpose(0, 1).flatten(1)


def column_factor(arc: Arc, length: int) -> Tensor:
    """Return an arc as a matrix of shape ``(right rank · left rank, length)``.

    The rest of the ring's `row_factor`, times this, is the weight.
    """
    return cropped(merge(arc), 1, length).permute(2, 0, 1).flatten(0, 1)


def matrix(arcs: Sequence[Arc], lengths: Sequence[int]) -> Tensor:
    """Form the weight, with its first axis as the rows and the others as the columns."""
    others = [cropped(merge(arcs[k]), 1, lengths[k]) for k in range(1, len(arcs))]
    columns = lengths[1] * (lengths[2] if len(lengths) > 2 else 1)
    return row_factor(arcs[0], lengths[0]) @ column_factor(others, columns)
