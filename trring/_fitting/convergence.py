"""When a fit stops sweeping. Errors here are in the caller's unit, whether squared or relative."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

from trring._base.effort import StopReason

T = TypeVar("T")


@dataclass(frozen=True)
class StoppingRule:
    #: A fit stalls at a slow sweep: one that changes the error by at most this share of it.
    tol: float
    min_sweeps: int = 1
    max_sweeps: float = math.inf
    #: It also stalls after more sweeps in a row than this above its lowest error.
    max_increases: float = math.inf
    #: Slow sweeps go on if their rate would reach the aim within ``horizon`` more, as long as the
    #: rate and the count of sweeps are below these limits.
    horizon: int = 0
    max_rate: float = 1.0
    max_slow_sweeps: float = math.inf
    #: The error of zero cores. A random start leaves it slowly, so a change is also compared with
    #: the distance from it, and no fit stalls within a thousandth of it.
    ceiling: float = math.inf


def converge(
    fit: T, sweeps: Iterable[tuple[T, float]], rule: StoppingRule, goal: float, aim: float = 0.0
) -> tuple[T, float, StopReason]:
    """Take ``sweeps`` of a fit until its error is within ``goal``, or the rule stops them.

    Return the last fit, its error and the reason. Sweeps that end have run out of time, and
    without any the error is infinite.
    """
    error, lowest, increases = math.inf, math.inf, 0
    for count, swept in enumerate(sweeps, 1):
        previous, (fit, error) = error, swept
        if error <= goal:
            return fit, error, "rtol"
        increases = increases + 1 if error > lowest else 0
        lowest, rate = min(lowest, error), error / previous
        is_slow = abs(previous - error) <= rule.tol * min(error, rule.ceiling - error)
        if rate < rule.max_rate and count < rule.max_slow_sweeps:
            is_slow &= error * rate**rule.horizon >= aim
        has_begun = count >= rule.min_sweeps and error < 0.999 * rule.ceiling
        if has_begun and (is_slow or increases > rule.max_increases):
            return fit, error, "stalled"
        if count >= rule.max_sweeps:
            return fit, error, "max_sweeps"
    return fit, error, "max_time"
