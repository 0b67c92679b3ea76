"""What a user allows a coded array to be off by."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

from trring._base.arguments import as_amount, as_choice, as_rtol, as_seed
from trring._base.effort import Deadline
from trring._base.scaling import times_two_to
from trring._check.tally import Tally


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

    def allowed(self, whole: Tally) -> float:
        """Return the norm of the error that is allowed, in the units of an array's tally."""
        bounds = [math.inf if self.rtol is None else min(self.rtol, 2) * whole.norm]
        if self.rmse is not None:
            exponent = math.log2(whole.entries or 1) / 2 - whole.exponent
            bounds.append(times_two_to(self.rmse, exponent))
        return min(bounds)
