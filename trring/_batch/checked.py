"""The guarantee for a stack of rings that was computed from another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from trring._base.arrays import HostArray, is_double, like, take
from trring._base.goal import Goal
from trring._base.inputs import in_double, in_dtype_of
from trring._batch.rounding import RoundedStack
from trring._batch.stack import RingStack, joined
from trring._check.factored import passes
from trring._check.tolerance import Tolerance
from trring._cores.contraction import Cores
from trring._cores.factored import RingCores, Rounded, checked_ring

#: Makes rings from a stack of cores, given the items' ranks.
Compute = Callable[..., RoundedStack]

# Among thousands of items, a few fail a small sketch by chance. These get one of so many rows.
_CLOSER_ROWS = 256


def checked_stack(
    source: RingStack, compute: Compute, alone: Callable[[Cores, Goal], Rounded], goal: Goal
) -> RingStack:
    """Check every item by a sketch, and redo those that fail, together and on the exact path.

    An item that fails again cannot be had within the tolerance, or cancels to zero. It is computed
    ``alone``, which tells these apart and warns.
    """
    tolerance, model = Tolerance(goal.rtol, source.cores[0], len(source.cores)), source.errors

    def as_stack(rounded: RoundedStack) -> RingStack:
        cores = [in_dtype_of(source.cores[0], core) for core in rounded.cores]
        return RingStack(cores, rounded.ranks, like(model, rounded.relative_error))

    def fails(
        given: Cores, stack: RingStack, bounds: HostArray, held: Tolerance, *rows: int
    ) -> HostArray:
        is_done = passes(RingCores(given), RingCores(stack.cores), bounds, held, *rows)
        is_excused = stack.is_capped(goal.max_rank) & ((bounds > held.limit) | (goal.rtol is None))
        return np.flatnonzero(~(is_done | is_excused))

    first = compute(source.cores, goal, ranks=source.ranks)
    result, bounds = as_stack(first), first.relative_error
    if len(items := fails(source.cores, result, bounds, tolerance)):
        doubted = source.taken(items).cores, result.taken(items), bounds[items]
        items = items[fails(*doubted, tolerance, _CLOSER_ROWS)]
    if len(items):
        wide = [in_double(take(core, items, 0)) for core in source.cores]
        rtol = tolerance.rounding if goal.rtol is None else goal.rtol
        again = compute(
            wide, replace(goal, rtol=rtol, exact=is_double(model)), ranks=source.ranks[items]
        )
        result = result.replaced(items, redone := as_stack(again))
        held = Tolerance(goal.rtol if is_double(model) else tolerance.limit, wide[0], len(wide))
        items = items[fails(wide, redone, again.relative_error, held, _CLOSER_ROWS)]
    if len(items):
        rings = (_alone(source.taken(np.array([k])).trimmed(), alone, goal) for k in items)
        result = result.replaced(items, joined(list(rings)))
    return result


def _alone(item: RingStack, compute: Callable[[Cores, Goal], Rounded], goal: Goal) -> RingStack:
    ring = checked_ring(
        RingCores([core[0, ...] for core in item.cores]), compute, goal, measure=True
    )
    errors = like(item.errors, np.array([ring.relative_error]))
    return RingStack.unpadded([core[None, ...] for core in ring.cores], errors)
