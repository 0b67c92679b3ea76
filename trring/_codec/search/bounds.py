"""What a user allows a coded array to be off by."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from trring._base.arguments import as_amount, as_choice, as_positive, as_rtol, as_seed
from trring._base.effort import Deadline
from trring._base.scaling import times_two_to
from trring._check.tally import Tally
from trring._codec.search.special import Special

#: The names of the bounds, in the order in which a file lists them.
BOUNDS = ("rtol", "rmse", "max_error", "max_rel_error")


@dataclass(frozen=True)
class Request:
    """A user's options for coding. `encode` explains each. A bound of None does not apply."""

    rtol: float | None = None
    rmse: float | None = None
    max_error: float | None = None
    max_rel_error: float | None = None
    is_thorough: bool = False
    deadline: Deadline = field(default_factory=Deadline)
    max_memory: float | None = None
    seed: int = 0
    special: Special = field(default_factory=Special)
    chunks: Any = None
    threads: int | None = None

    @classmethod
    def of(
        cls,
        rtol: Any = None,
        rmse: Any = None,
        max_error: Any = None,
        max_rel_error: Any = None,
        *,
        effort: Any = "default",
        max_time: Any = None,
        max_memory: Any = None,
        seed: Any = 0,
        keep: Any = None,
        chunks: Any = None,
        threads: Any = None,
    ) -> Self:
        """Accept a user's arguments."""
        if all(bound is None for bound in (rtol, rmse, max_error, max_rel_error)):
            raise TypeError(
                "Say how much error is allowed, by rtol, rmse or max_error, or by max_rel_error."
            )
        return cls(
            as_rtol(rtol),
            _amount(rmse, "rmse", "0.1"),
            _amount(max_error, "max_error", "0.5"),
            _amount(max_rel_error, "max_rel_error", "0.01"),
            as_choice(effort, "effort", ["default", "high"]) == "high",
            Deadline(max_time),
            _amount(max_memory, "max_memory", "2e9"),
            as_seed(seed),
            Special(kept=_numbers(keep)),
            chunks,
            None if threads is None else as_positive(threads, "threads"),
        )

    @property
    def bounds(self) -> dict[str, float]:
        """The bounds that apply, by name."""
        return {name: bound for name in BOUNDS if (bound := getattr(self, name)) is not None}

    @property
    def is_lossless(self) -> bool:
        return 0 in self.bounds.values()

    def allowed(self, whole: Tally) -> float:
        """Return the norm of the error that is allowed, in the units of an array's tally."""
        bounds = [math.inf if self.rtol is None else min(self.rtol, 2) * whole.norm]
        if self.rmse is not None:
            exponent = math.log2(whole.entries or 1) / 2 - whole.exponent
            bounds.append(times_two_to(self.rmse, exponent))
        return min(bounds)


def _amount(value: Any, name: str, example: str) -> float | None:
    return None if value is None else as_amount(value, name, example)


def _numbers(keep: Any) -> tuple[Any, ...]:
    values = list(keep) if isinstance(keep, list | tuple | set) else [keep] * (keep is not None)
    arrays = [np.ravel(value) for value in values]
    if any(array.dtype.kind not in "biufc" for array in arrays):
        raise TypeError(f"keep must be a list of numbers such as [0], not {keep!r}.")
    return tuple(number for array in arrays for number in array.tolist())
