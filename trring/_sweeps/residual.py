"""What the solvers' measurements of a residual have in common."""

from collections.abc import Callable

from trring._base.goal import Goal

#: Not a power of two, so that scaling by it changes every rounding error of a measurement.
RESCALING = 0.7


def reachable_rtol(goal: Goal) -> float:
    """Refuse a goal that leaves no residual to aim at."""
    if not goal.rtol:
        raise ValueError(f"rtol={goal.rtol} cannot be reached by iterating. Try 1e-8.")
    return goal.rtol


def with_margin(measure: Callable[[float], float], rtol: float) -> float:
    """Take ``measure(1)``, with a margin for rounding if it seems to meet ``rtol``.

    Where a product cancels, a measurement is mostly rounding noise, and can be low by chance. A
    second one, of the problem times another factor, has other rounding errors and shows that.
    """
    if not (first := measure(1.0)) <= rtol:
        return first
    return max(first, second := measure(RESCALING)) + abs(first - second)
