"""A dense array with its error budget, and a ring proposed for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

from trring._base.arrays import detached, size
from trring._base.effort import Deadline
from trring._base.goal import Goal
from trring._base.scaling import is_moderate
from trring._base.thresholds import THRESHOLDS
from trring._check.tally import dense_error
from trring._check.tolerance import allowed_fraction
from trring._cores.contraction import ranks_of, storage_of
from trring._cores.distance import Probes, probe
from trring._cores.evaluation import ring_tile
from trring._kernels.norms import normalize
from trring._linalg.truncation import Limit, Truncation, Uncut, analyse, work_of
from trring_backends import Array

# An array does not compress while more than this share of it is left.
_BULK = 0.9


@dataclass(frozen=True)
class Candidate:
    """A ring for a `Problem`.

    Attributes
    ----------
    cores : tuple of arrays
        In the order of the array's axes.
    squared_error : float
        A bound on the squared error, short of rounding.
    shift : int or None
        The axis at which the sweep began, or None if no sweep made the ring.
    """

    cores: tuple[Array, ...]
    squared_error: float
    shift: int | None = 0

    @property
    def storage(self) -> int:
        return sum(map(size, self.cores))

    @property
    def start(self) -> dict[str, int]:
        """Where the sweep began, as `Info` has it."""
        if self.shift is None:
            return {}
        return {"shift": self.shift, "r0": ranks_of(self.cores)[self.shift]}


@dataclass(frozen=True)
class Problem:
    """A finite array of moderate scale, and how far a ring may be from it.

    Attributes
    ----------
    x : array
    norm_squared : float
    allowed : float
        The squared error that may be spent in all.
    max_rank : int or None
        A cap on every bond, which wins over ``allowed``.
    seed : int
    lengths : tuple of int, optional
        The axis lengths at which storage counts, if ``x`` is the core of a longer array.
    deadline : Deadline
        When a search has to stop.
    exact : bool
        Whether to truncate on the exact path, because a result has failed its check.
    exponent : int
        The user's array is ``2**exponent * x``.
    probes : Probes, optional
        For the check, unless measuring is as cheap.
    """

    x: Array
    norm_squared: float
    allowed: float
    max_rank: int | None = None
    seed: int = 0
    lengths: tuple[int, ...] | None = None
    deadline: Deadline = field(default_factory=Deadline)
    exact: bool = False
    exponent: int = 0
    probes: Probes | None = None

    @classmethod
    def of(cls, x: Array, goal: Goal, *, probed: bool = False) -> Self:
        """Scale an array, and refuse non-finite entries. Probes take the same read as its norm."""
        probes = probe(x, goal.seed) if probed else None
        if probes and is_moderate(probes.norm_squared, x):
            norm_squared, exponent = probes.norm_squared, 0
        else:
            x, norm_squared, exponent = normalize(x)
            probes = probes and probe(x, goal.seed)
        allowed = allowed_fraction(goal.rtol, x, x.ndim - 1) * norm_squared
        options = goal.max_rank, goal.seed, None, goal.deadline, goal.exact
        return cls(x, norm_squared, allowed, *options, exponent, probes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.x.shape)

    @property
    def even_share(self) -> float:
        """The squared error of one truncation, when all ``d − 1`` get the same."""
        return self.allowed / max(self.x.ndim - 1, 1)

    def limit(self, allowed: float, max_rank: int | None, any_basis: bool = False) -> Limit:
        """Describe one truncation of this array, or of what is left of it."""
        return Limit(allowed, self.norm_squared, max_rank, self.seed, any_basis, self.exact)

    def analyse(
        self, unfolding: Array, limit: Limit, *, gives_up_at_cap: bool = False
    ) -> Truncation:
        """Prepare a truncation. In a stage that its search can do without, keep the deadline."""
        if self.deadline.parent:
            self.deadline.require(work_of(*unfolding.shape))
        return analyse(unfolding, limit, gives_up_at_cap=gives_up_at_cap)

    def later_cuts(self) -> Callable[[Array, Limit], Truncation]:
        """Return `analyse` for the cuts of one sweep after its first.

        On an array that does not compress, they take far longer than reading it. If the deadline
        leaves no time for such a cut, the rest of the sweep keeps everything.
        """
        is_late = False

        def later_cut(unfolding: Array, limit: Limit) -> Truncation:
            nonlocal is_late
            work, may_keep_all = (
                work_of(*unfolding.shape),
                not (self.max_rank or self.deadline.parent),
            )
            if (
                may_keep_all
                and work > THRESHOLDS.slow_cut
                and size(unfolding) > _BULK * size(self.x)
            ):
                is_late = is_late or not self.deadline.allows(work)
            return Uncut(unfolding) if is_late else self.analyse(unfolding, limit)

        return later_cut

    def sort_key(self, candidate: Candidate) -> tuple[float, int]:
        """Order candidates: those within the budget by storage, then the others by error."""
        storage = storage_of(self.lengths or self.shape, ranks_of(candidate.cores))
        return max(candidate.squared_error, self.allowed), storage

    def is_over_budget(self, candidate: Candidate) -> bool:
        """Tell whether a limit on the ranks has made a candidate discard more than is allowed."""
        # Shares of the budget may add up to a little more than the whole, by rounding.
        return candidate.squared_error > (1 + 1e-12) * self.allowed

    def relative(self, squared_error: float) -> float:
        """Turn a squared error into a relative one."""
        if not self.norm_squared:
            return math.inf if squared_error else 0.0
        return math.sqrt(squared_error / self.norm_squared)

    def measure(self, candidate: Candidate) -> float:
        """Return a candidate's true relative error, at the cost of forming it block by block."""
        return dense_error(partial(ring_tile, detached(candidate.cores)), self.x)

    def on_exact_path(self, sweep: Callable[["Problem"], Candidate]) -> Candidate:
        """Solve the problem again by a sweep that takes no shortcut."""
        return sweep(replace(self, exact=True))

    def estimate(self, candidate: Candidate) -> float | None:
        """Estimate a candidate's relative error by probes, unless measuring is as cheap."""
        return self.probes and self.relative(self.probes.error(detached(candidate.cores)) ** 2)
