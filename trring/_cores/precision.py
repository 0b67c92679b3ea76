"""Computing a ring in double precision, and bringing it back to the user's dtype."""

from collections.abc import Callable
from dataclasses import replace

import trring_backends as backends
from trring._cores.contraction import Cores
from trring._cores.factored import Goal, RingCores, Rounded
from trring._kernels.arrays import epsilon, zeros
from trring._kernels.guarantee import is_zero, measured
from trring._kernels.inputs import in_double, in_dtype_of
from trring._kernels.tolerance import Tolerance, default_rtol
from trring_backends import Array


def widened(cores: Cores) -> list[Array]:
    """Return constant cores in double precision, where ever-changing shapes are cheap."""
    return [in_double(backends.get(core).for_planning(core)) for core in cores]


def narrowed(cores: Cores, model: Array) -> list[Array]:
    """Undo `widened`."""
    return [in_dtype_of(model, core) for core in cores]


def with_noise(cores: Cores) -> tuple[list[Array], float]:
    """Return widened cores, and the relative error that rounding leaves in their entries.

    Terms that cancel exactly are replaced by zeros, which have no such error.
    """
    _, noise = measured(RingCores(cores), RingCores(cores), epsilon(cores[0]))
    if not noise <= default_rtol(cores[0], len(cores)) and is_zero(RingCores(cores)):
        return [zeros(core, (1, core.shape[1], 1)) for core in cores], 0.0
    return list(cores), noise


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
