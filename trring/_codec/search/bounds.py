"""What a user allows a coded array to be off by, and what it is measured to be off by."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from trring._base.arguments import as_amount, as_choice, as_rtol, as_seed
from trring._base.arrays import HostArray, spans
from trring._base.effort import Deadline
from trring._base.scaling import times_power_of_two, times_two_to


class Errors(NamedTuple):
    """The relative, root-mean-square and largest error, over the entries that are not missing.

    The largest is NaN if it is not known, as for a ring that was never expanded.
    """

    relative: float
    rms: float
    largest: float


class Sums(NamedTuple):
    """What a block adds to the `Errors`. Norms are in units of ``2**exponent``."""

    entries: int
    exponent: int
    norm: float
    error: float
    largest: float

    @classmethod
    def of(cls, values: HostArray, exponent: int) -> Self:
        """Describe values that are kept exactly."""
        squared = sum(np.vdot(part, part).real for part in _in_double(values, -exponent))
        return cls(values.size, exponent, math.sqrt(squared), 0.0, 0.0)

    def measured(self, exact: HostArray, values: HostArray, exponent: int) -> Self:
        """Add the errors of ``2**exponent`` times some values."""
        squared, largest = 0.0, 0.0
        parts = _in_double(exact, -self.exponent), _in_double(values, exponent - self.exponent)
        for first, second in zip(*parts, strict=True):
            errors = np.abs(first - second)
            squared, largest = squared + errors @ errors, max(largest, errors.max())
        largest = times_two_to(largest, self.exponent) if math.isfinite(squared) else math.inf
        return self._replace(error=math.sqrt(squared), largest=largest)

    @classmethod
    def total(cls, parts: Iterable["Sums"]) -> Self:
        parts = list(parts)
        top = max((part.exponent for part in parts if part.norm or part.error), default=0)
        norm, error = (
            math.hypot(*(times_two_to(getattr(part, name), part.exponent - top) for part in parts))
            for name in ("norm", "error")
        )
        entries, largest = sum(p.entries for p in parts), max(p.largest for p in parts)
        return cls(entries, top, norm, error, largest)

    @property
    def errors(self) -> Errors:
        relative = self.error / self.norm if self.norm else math.inf if self.error else 0.0
        rms = times_two_to(self.error, self.exponent - math.log2(self.entries or 1) / 2)
        return Errors(relative, rms, self.largest)


def _in_double(values: HostArray, exponent: int) -> Iterator[HostArray]:
    """Yield the entries times a power of two, a few at a time."""
    flat, dtype = values.ravel(), np.result_type(values, np.float64)
    return (
        times_power_of_two(flat[span].astype(dtype), exponent) for span in spans(flat.size, 2**15)
    )


@dataclass(frozen=True)
class Request:
    """A user's options for coding. `encode` explains each. A bound of None does not apply."""

    rtol: float | None = None
    rmse: float | None = None
    max_error: float | None = None
    is_thorough: bool = False
    deadline: Deadline = field(default_factory=Deadline)
    max_memory: float | None = None
    seed: int = 0

    @classmethod
    def of(
        cls,
        rtol: Any = None,
        rmse: Any = None,
        max_error: Any = None,
        effort: Any = "default",
        max_time: Any = None,
        max_memory: Any = None,
        seed: Any = 0,
    ) -> Self:
        """Accept a user's arguments."""
        if rtol is None and rmse is None and max_error is None:
            raise TypeError("Say how much error is allowed, by rtol, rmse or max_error.")
        rmse, max_error, max_memory = (
            None if value is None else as_amount(value, name, example)
            for value, name, example in (
                (rmse, "rmse", "0.1"),
                (max_error, "max_error", "0.5"),
                (max_memory, "max_memory", "2e9"),
            )
        )
        is_thorough = as_choice(effort, "effort", ["default", "high"]) == "high"
        deadline = Deadline(max_time)
        return cls(as_rtol(rtol), rmse, max_error, is_thorough, deadline, max_memory, as_seed(seed))

    def allowed(self, whole: Sums) -> float:
        """Return the norm of the error that is allowed, in the units of an array's sums."""
        bounds = [math.inf if self.rtol is None else min(self.rtol, 2) * whole.norm]
        if self.rmse is not None:
            exponent = math.log2(whole.entries or 1) / 2 - whole.exponent
            bounds.append(times_two_to(self.rmse, exponent))
        return min(bounds)
