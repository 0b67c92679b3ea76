"""Computing a ring in double precision, and bringing it back to the user's dtype."""

from collections.abc import Callable
from dataclasses import replace

import trring_backends as backends
from trring._cores.contraction import Cores
from trring._cores.factored import Goal, RingCores, Rounded
from trring._kernels.arrays import like
from trring._kernels.guarantee import measured
from trring._kernels.inputs import in_double
from trring._kernels.tolerance import Tolerance
from trring_backends import Array


def widened(cores: Cores) -> list[Array]:
    """Return constant cores in double precision, where ever-changing shapes are cheap."""
    return [in_double(backends.get(core).for_planning(core)) for core in cores]


def narrowed(cores: Cores, model: Array) -> list[Array]:
    """Undo `widened`. What is out of range overflows or underflows, for a check to find."""
    backend = backends.get(model)
    if backends.get(cores[0]) is backend:
        return [backend.xp.astype(core, model.dtype, copy=False) for core in cores]
    return [like(model, core) for core in cores]


def rounded_and_narrowed(
    cores: Cores, compute: Callable[[Cores, Goal], Rounded], goal: Goal, tolerance: Tolerance
) -> Rounded:
    """Round widened cores, narrow them, and measure both errors. A miss takes the exact path."""
    for exact in (False, True):
        rounded = compute(cores, replace(goal, exact=exact))
        result = narrowed(rounded.cores, tolerance.like)
        error, _ = measured(RingCores(widened(result)), RingCores(cores), 0.0)
        if rounded.is_capped or error <= (goal.rtol or 0) + tolerance.rounding:
            break
    return Rounded(result, error, rounded.is_capped)
