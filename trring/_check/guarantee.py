"""The one driver of the guarantee: check a result, measure it, run exactly, and warn.

Each kind of result says how it is checked, measured and made again: from a dense array in
``_svd/checked.py``, from factors in `factored`, and likewise for batches, networks and layers.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from trring._check.tolerance import Tolerance

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """A result, with what is known of its error.

    Attributes
    ----------
    value
    relative_error : float, or for a batch a host array
        The method's own bound, until it has been measured.
    is_capped : bool, or for a batch a host array
        Whether a limit on the ranks has set that error.
    noise : float
        What cancellation in the input makes of rounding.
    uncertainty : float
        How far the measurement is itself off, if that matters.
    resolution : float
        An error up to this is no miss, whatever the tolerance.
    is_in_range : bool
        False if the dtype could not hold the value.
    """

    value: T
    relative_error: Any = 0.0
    is_capped: Any = False
    _: KW_ONLY
    noise: float = 0.0
    uncertainty: float = 0.0
    resolution: float = 0.0
    is_in_range: bool = True


Step = Callable[[Outcome[T]], Outcome[T]]


def guaranteed(
    outcome: Outcome[T],
    tolerance: Tolerance,
    measure: Step[T],
    retry: Step[T],
    passes: Callable[[Outcome[T]], bool] | None = None,
) -> Outcome[T]:
    """Return a result that ``passes`` a cheap check, or else one that is `verified`, or warn.

    Without a check, the error that comes back is a measurement. A cap without an ``rtol`` asks for
    no tolerance, and so for no check.
    """
    if passes and (tolerance.rtol is None if outcome.is_capped else passes(outcome)):
        return outcome
    warn_of_miss(outcome := verified(outcome, tolerance, measure, retry), tolerance)
    return outcome


def verified(
    outcome: Outcome[T], tolerance: Tolerance, measure: Step[T], retry: Step[T]
) -> Outcome[T]:
    """Measure a result. If nothing explains its error, ``retry`` on the exact path, and measure."""
    found = measure(outcome)
    discarded = np.where(outcome.is_capped, outcome.relative_error + found.uncertainty, 0.0)
    is_explained = tolerance.is_explained(found.relative_error + found.uncertainty, discarded)
    can_tell = found.uncertainty < tolerance.limit
    return measure(retry(found)) if can_tell and not is_explained else found


def warn_of_miss(outcome: Outcome[T], tolerance: Tolerance) -> None:
    """Warn if a measured result has missed, or if the measurement cannot show that it has not."""
    error, uncertainty = outcome.relative_error, outcome.uncertainty
    if tolerance.limit < uncertainty and tolerance.is_explained(error):
        tolerance.warn_if_missed(uncertainty, noise=uncertainty)
    elif not error <= outcome.resolution:
        tolerance.warn_if_missed(
            error, is_capped=outcome.is_capped, noise=outcome.noise, is_in_range=outcome.is_in_range
        )
