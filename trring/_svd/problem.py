"""A dense array with its error budget, and a ring proposed for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from trring._base.arrays import detached, size
from trring._base.effort import Deadline
from trring._base.scaling import is_moderate
from trring._base.tiles import dense_error
from trring._check.tolerance import allowed_fraction
from trring._cores.contraction import ranks_of, storage_of
from trring._cores.distance import Probes, probe
from trring._cores.evaluation import ring_tile
from trring._kernels.dispatch import has_twins
from trring._kernels.norms import normalize
from trring._linalg.truncation import Limit, Truncation, Uncut, analyse, work_of
from trring_backends import Array

# The work of about a second. The first sweep makes any smaller cut, whatever the deadline.
_SLOW_CUT = 2 * 10**10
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
    early_probes : Probes, optional
        For the check, if they were taken along with the norm.
    """

    x: Array
    norm_squared: float
    allowed: float
    max_rank: int | None = None
    seed: int = 0
    lengths: tuple[int, ...] | None = None
    deadline: Deadline = field(default_factory=Deadline)
    exact: bool = False
    early_probes: Probes | None = field(default=None, kw_only=True)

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
            if may_keep_all and work > _SLOW_CUT and size(unfolding) > _BULK * size(self.x):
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
        early = self.early_probes
        probes = early if early and early.array is self.x else probe(self.x, self.seed)
        return probes and self.relative(probes.error(detached(candidate.cores)) ** 2)


def scaled_problem(
    x: Array,
    rtol: float | None,
    max_rank: int | None = None,
    seed: int = 0,
    deadline: Deadline | None = None,
) -> tuple[Problem, int]:
    """Return the problem for ``x / 2**exponent``, and the exponent. Refuse non-finite entries."""
    probes = probe(x, seed) if has_twins(x) else None
    if probes and is_moderate(probes.norm_squared, x):
        norm_squared, exponent = probes.norm_squared, 0
    else:
        (x, norm_squared, exponent), probes = normalize(x), None
    allowed = allowed_fraction(rtol, x, x.ndim - 1) * norm_squared
    limits = allowed, max_rank, seed, None, deadline or Deadline()
    return Problem(x, norm_squared, *limits, early_probes=probes), exponent
