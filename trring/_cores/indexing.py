"""Selecting parts of a ring or summing over its axes, on its cores. They may be stacked."""

from collections.abc import Sequence
from itertools import pairwise

from trring._base.arrays import eye, zeros
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores, merge
from trring._cores.evaluation import scalar
from trring._values.indices import AxisChange
from trring_backends import Array


def changed(cores: Cores, changes: Sequence[AxisChange]) -> list[Array] | Array:
    """Change every axis. Return the cores that remain, or the value if no axis does."""
    cores, parts, count = rebalanced(cores), [], 0
    for axis, apply, _ in changes:
        core = cores[count % len(cores)]
        if axis is None:
            rank, stack = core.shape[-3], core.shape[:-3]
            new = zeros(core, (*stack, 1, 1, 1)) + eye(core, rank)[:, None, :]
            parts.append(apply(new, new.ndim - 2))
        else:
            parts.append(apply(core, core.ndim - 2))
            count += 1
    kept = [k for k, change in enumerate(changes) if not change.is_dropped]
    if not kept:
        return scalar(parts)
    # Each dropped core merges into the kept one before it.
    twice = [*rebalanced(parts)] * 2
    return [merge(twice[start:end]) for start, end in pairwise([*kept, kept[0] + len(parts)])]
