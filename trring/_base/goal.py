"""What a computation is asked to reach, and what it may spend."""

from dataclasses import dataclass, field
from typing import Any

from trring._base.effort import Deadline


@dataclass(frozen=True)
class Goal:
    """A relative error to stay within. A step of a longer computation gets a share of its goal.

    Attributes
    ----------
    rtol : float or None
        None is just above the dtype's rounding noise.
    max_rank : int or None
        A cap on every rank, which wins over ``rtol``.
    seed : int
    deadline : Deadline
        When a search has to stop.
    log_norm : float, for a stack a host array, or None
        The logarithm of the norm that ``rtol`` is relative to, if it is not to be computed.
    exact : bool
        Whether to take the exact path, because a result has failed its check.
    """

    rtol: float | None
    max_rank: int | None = None
    seed: int = 0
    deadline: Deadline = field(default_factory=Deadline)
    log_norm: Any = field(default=None, kw_only=True)
    exact: bool = field(default=False, kw_only=True)
