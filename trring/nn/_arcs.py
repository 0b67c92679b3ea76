"""Contracting arcs, the runs of cores that carry one axis of a weight, and what that costs.

These are plain PyTorch, unlike `trring._cores`, so that `torch.compile` can trace them. A cost is
counted in the multiplications of a large matrix product. It steers speed only.
"""

import contextlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

Arc = Sequence[Tensor]

#: Writing or moving an entry takes about as long as this many multiplications.
COPY_COST = 30
#: The fixed cost of one more step, forward and backward.
STEP_COST = 1_000_000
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


def contracted(arcs: Sequence[Arc], lengths: Sequence[int]) -> Tensor:
    """Form the weight, with an axis of these lengths for each arc."""
    if len(arcs) == 2:
        return row_factor(arcs[0], lengths[0]) @ column_factor(arcs[1], lengths[1])
    costs = closing_costs(arcs, lengths)
    last = min([(cost, k) for k, cost in enumerate(costs)])[1]
    a, b = (last + 1) % 3, (last + 2) % 3
    pair = [cropped(merge(arcs[k]), 1, lengths[k]) for k in (a, b)]
    weight = row_factor(arcs[last], lengths[last]) @ column_factor(pair, lengths[a] * lengths[b])
    return weight.unflatten(1, (lengths[a], lengths[b])).movedim((0, 1, 2), (last, a, b))


def closing_costs(arcs: Sequence[Arc], lengths: Sequence[int]) -> list[int]:
    """For each arc, return the cost of merging the others and then closing the ring with it."""
    size, bonds = math.prod(lengths), math.prod([arc[0].shape[0] for arc in arcs])
    costs = []
    for k, arc in enumerate(arcs):
        width = arc[0].shape[0] * arc[-1].shape[2]
        merging = size // lengths[k] * (bonds + 2 * COPY_COST * width) if len(arcs) > 2 else 0
        costs.append(merging + size * (width + COPY_COST * (1 + (k > 0))))
    return costs
