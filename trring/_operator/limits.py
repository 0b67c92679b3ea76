"""The options that the linear solvers and the eigensolver share."""

from dataclasses import dataclass
from typing import Any, Self

from trring._base.arguments import as_max_rank, as_positive, as_rtol, as_seed
from trring._base.effort import Deadline
from trring._base.options import TimedOptions

#: Not a power of two, so that scaling by it changes every rounding error of a measurement.
RESCALING = 0.7


class SweepOptions(TimedOptions, total=False):
    max_sweeps: int


@dataclass(frozen=True)
class Limits:
    """The residual to reach, and what may be spent on it."""

    rtol: float
    max_rank: int | None
    max_sweeps: int
    deadline: Deadline
    seed: int

    @classmethod
    def of(cls, rtol: Any, max_rank: Any, max_sweeps: Any, max_time: Any, seed: Any) -> Self:
        """Check a user's arguments."""
        if not (rtol := as_rtol(rtol)):
            raise ValueError(f"rtol={rtol} cannot be reached by iterating. Try 1e-8.")
        sweeps = as_positive(max_sweeps, "max_sweeps")
        return cls(rtol, as_max_rank(max_rank), sweeps, Deadline(max_time), as_seed(seed))
