"""What ``rtol`` allows, and the one place that warns when it is not met."""

import math
import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base import margins
from trring._base.arrays import epsilon, is_double
from trring_backends import Array, dtype_name


class ToleranceWarning(UserWarning):
    """A rank limit, cancellation or the dtype's precision kept a result from meeting ``rtol``."""


def default_rtol(array: Array, steps: int) -> float:
    """Return a tolerance just above the rounding noise of ``steps`` truncations."""
    return margins.DEFAULT_UNITS * epsilon(array) * math.sqrt(max(steps, 1))


def allowed_fraction(rtol: float | None, array: Array, steps: int) -> float:
    """Return the share of the squared norm that ``steps`` truncations may discard."""
    if rtol is None:
        return default_rtol(array, steps) ** 2
    rounding = margins.CORE_ROUNDING_SHARE * default_rtol(array, steps)
    return max(min(rtol, 1.0) - rounding, min(rtol, 1.0) / 2) ** 2 * (
        1 - margins.NORM_UNITS * epsilon(array)
    )


@dataclass(frozen=True)
class Tolerance:
    """A user's ``rtol``, as the standard to which a finished result is held.

    Attributes
    ----------
    rtol : float or None
    like : array
        Has the result's library, device and dtype.
    steps : int
        The number of truncations.
    subject : str
        What a warning calls the error.
    """

    rtol: float | None
    like: Array
    steps: int
    subject: str = "The relative error reached"

    @property
    def rounding(self) -> float:
        """The most error that rounding leaves in a well-conditioned result."""
        return default_rtol(self.like, self.steps)

    @property
    def limit(self) -> float:
        """The error above which the result has missed."""
        return self.rtol or margins.FAR_ABOVE_DEFAULT * self.rounding

    def explains(self, error: Any, discarded: Any = 0.0) -> Any:
        """Tell of each error whether it is within the limit, rounding, or what a cap discarded."""
        return error <= np.maximum(self.limit, discarded + self.rounding)

    def is_explained(self, error: Any, discarded: Any = 0.0) -> bool:
        """Tell that of all errors."""
        return bool(np.all(self.explains(error, discarded)))

    def warn_if_missed(
        self,
        error: float,
        *,
        is_capped: bool = False,
        noise: float = 0.0,
        is_in_range: bool = True,
        cause: str | None = None,
    ) -> None:
        """Warn of a miss, with its cause. ``noise`` is what cancellation makes of rounding.

        A cap is on the ranks, unless ``cause`` names another. Without an ``rtol`` it asks for no
        tolerance. ``rtol=0`` is met by rounding noise.
        """
        limit = self.rounding if is_capped and self.rtol == 0 else self.limit
        if error <= limit or (is_capped and self.rtol is None):
            return
        if is_capped and error > max(self.rounding, noise):
            cause = cause or "the ranks are limited. Allow larger ranks"
        elif noise > self.rounding:
            cause = f"the input's terms cancel, which magnifies rounding. {self.remedy}"
        elif not is_in_range:
            cause = f"{dtype_name(self.like.dtype)} cannot hold values of that size. Rescale them"
        elif error <= margins.FAR_ABOVE_DEFAULT * self.rounding:
            cause = f"{dtype_name(self.like.dtype)} is not precise enough. {self.remedy}"
        else:
            cause = f"the computation is ill-conditioned, even on the exact path. {self.remedy}"
        goal = f"rtol={self.rtol:g}" if self.rtol is not None else "the default tolerance"
        about = "about " if error == noise else ""
        warn(f"{self.subject} is {about}{error:.3g}, above {goal}, because {cause}.")

    @property
    def remedy(self) -> str:
        """What a user can do about a lack of precision."""
        backend = backends.get(self.like)
        if is_double(self.like):
            return "Loosen rtol"
        is_available = backend.has_float64(backend.device(self.like))
        return f"Loosen rtol, or {'use float64' if is_available else backend.float64_remedy}"


def warn(message: str, category: type[Warning] = ToleranceWarning) -> None:
    """Issue a warning that points at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "trring":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
