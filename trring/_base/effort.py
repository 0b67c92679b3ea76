"""How long a search may go on: until a deadline, or for a counted amount of work."""

import math
import time
from typing import Any, Literal

from trring._base.arguments import as_amount

#: Why a call ended. `Info` explains each.
StopReason = Literal[
    "finished", "rtol", "stalled", "effort", "max_sweeps", "max_time", "max_evaluations"
]

#: The default effort, in multiplications.
DEFAULT_WORK = 8e10
# Each smaller ring earns a search this share of its effort anew. In all it may earn a share for
# each bond, since more bonds leave more to search, and no more than a multiple.
_REWARD, _EFFORT_PER_BOND, _MOST_EFFORT = 0.6, 0.5, 4
# Multiplications in a second on a fast processor: enough to rule out a step that would overrun.
_SPEED = 3e10


class Exhausted(Exception):
    """The next step of a search is more than its time or its effort allows."""


class Deadline:
    """The moment at which a user's ``max_time``, counted from now, runs out. None sets no limit.

    Attributes
    ----------
    stop_reason : str
        ``"max_time"`` or ``"effort"`` once either has cut a search short, and else ``"finished"``.
    parent : Deadline or None
        That of the whole search, if this is a `part` of it.
    """

    def __init__(self, max_time: Any = None, parent: "Deadline | None" = None) -> None:
        self._end, self.parent = math.inf, parent
        if max_time is not None:
            self._end = time.monotonic() + as_amount(max_time, "max_time", "10")
        self.stop_reason: StopReason = "finished"

    def __reduce__(self) -> tuple[Any, ...]:
        # Another machine's clock has another origin.
        return Deadline, (self.remaining if self.is_set else None,)

    @property
    def is_set(self) -> bool:
        return self._end < math.inf

    @property
    def remaining(self) -> float:
        """The seconds that are left."""
        return max(self._end - time.monotonic(), 0.0)

    def allows(self, work: float = 0.0) -> bool:
        """Tell whether there is time for so many multiplications. If not, a search must stop."""
        if work / _SPEED < self.remaining:
            return True
        self.record("max_time")
        return False

    def require(self, work: float = 0.0) -> None:
        """Raise `Exhausted` unless there is time for so many multiplications."""
        if not self.allows(work):
            raise Exhausted

    def part(self, share: float) -> "Deadline":
        """Return the deadline of a stage that may take a share of the time that is left."""
        return Deadline(share * self.remaining if self.is_set else None, self)

    def record(self, reason: StopReason) -> None:
        """Note what has cut a search short."""
        self.stop_reason = "max_time" if self.stop_reason == "max_time" else reason
        if self.parent:
            self.parent.record(reason)


class Effort:
    """An allowance of counted work, which is repeatable. A deadline, if set, takes its place."""

    def __init__(self, deadline: Deadline | None = None, work: float = DEFAULT_WORK) -> None:
        self.deadline = deadline or Deadline()
        self._seconds = self.deadline.remaining
        self._granted, self._work, self._done = work, work, 0.0

    def allows(self, work: float = 0.0, share: float = 1.0) -> bool:
        """Tell whether more work would stay within a share of the allowance."""
        if self.deadline.is_set:
            is_allowed = work / _SPEED + (1 - share) * self._seconds < self.deadline.remaining
        else:
            is_allowed = self._done + work <= share * self._work
        if share == 1 and not is_allowed:
            self.deadline.record("max_time" if self.deadline.is_set else "effort")
        return is_allowed

    def spend(self, work: float) -> None:
        """Count work that has been done."""
        self._done += work

    def claim(self, work: float, share: float = 1.0) -> None:
        """Count work that is about to be done, or raise `Exhausted` if it is not allowed."""
        if not self.allows(work, share):
            raise Exhausted
        self.spend(work)

    def reward(self, bonds: int) -> None:
        """Raise the allowance of work, because the work so far has paid."""
        most = min(_EFFORT_PER_BOND * bonds, _MOST_EFFORT) * self._granted
        earned = min(self._done + _REWARD * self._granted, most)
        self._work = max(self._work, earned)
