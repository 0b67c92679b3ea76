"""Trial sweeps that share their first step, learn from each other, and stop when they must lose."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import trring_backends as backends
from trring._cores.contraction import storage_of
from trring._kernels.arrays import HostArray, rotated, size, unfold
from trring._kernels.effort import Exhausted
from trring._kernels.integers import ceil_divide
from trring._kernels.progress import Report
from trring._linalg.truncation import work_of
from trring._svd.allocation import allocate, budget_share
from trring._svd.problem import Candidate, Problem
from trring._svd.sweep import sweep
from trring_backends import Array

# The first step keeps vectors down to this part of an even share of the budget, for plans that
# would rather spend it elsewhere.
_RESERVE = 1 / 8
# Entries that the first steps of different shifts may hold on to together.
_KEPT_ENTRIES = 2**25
# Work of about a tenth of a second, which no deadline cuts short.
_UNTIMED_WORK = 2 * 10**9


class Start(NamedTuple):
    """Where a sweep begins, and the ranks on either side of that axis."""

    shift: int
    r0: int
    r1: int


class Opening(NamedTuple):
    """The first step at one shift: its factors, and the squared error at each rank."""

    basis: Array
    rest: Array
    squared_errors: HostArray


@dataclass(frozen=True)
class Forecast:
    """What a sweep has learnt about how to do better.

    Attributes
    ----------
    start : Start
    ranks : list of int
        The ranks that would use the budget best, counted from the shift.
    curves : dict
        The `budget_share` at each rank, for bond 2 onwards.
    storage : int
        The forecast for these ranks.
    """

    start: Start
    ranks: list[int]
    curves: dict[int, HostArray]
    storage: int


class _Pruned(Exception):
    """The sweep under way cannot beat the best so far."""


class Trials:
    """Runs sweeps on one problem, and keeps the best ring.

    Attributes
    ----------
    work : int
        The `work_of` all truncations so far. Unlike a clock, it makes the search repeatable.
    """

    def __init__(self, problem: Problem, report: Report) -> None:
        self.problem, self.work = problem, 0
        self._report = report
        self._best: Candidate | None = None
        self._lengths = problem.lengths or problem.shape
        # The least rank seen across a pair of bonds. The product of their ranks is no less.
        self._cut_ranks: dict[frozenset[int], int] = {}
        self.opening = functools.lru_cache(max(_KEPT_ENTRIES // size(problem.x), 1))(self._open)

    @property
    def best(self) -> Candidate:
        """The best ring so far, on the array's own device."""
        if self._best is None:
            raise Exhausted
        backend, x = backends.get(self.problem.x), self.problem.x
        cores = (backend.asarray(core, device=backend.device(x)) for core in self._best.cores)
        return replace(self._best, cores=tuple(cores))

    @property
    def storage_to_beat(self) -> float:
        """The storage of the best ring that is within the budget."""
        if self._best is None or self._best.squared_error > self.problem.allowed:
            return math.inf
        return self.problem.sort_key(self._best)[1]

    def _open(self, shift: int) -> Opening:
        problem, backend = self.problem, backends.get(self.problem.x)
        unfolding = unfold(problem.x, problem.shape, shift)
        cap = problem.max_rank and problem.max_rank**2
        self._spend(unfolding)
        truncation = problem.analyse(unfolding, problem.limit(problem.even_share, cap))
        reserve = problem.limit(_RESERVE * problem.even_share, cap).rank(truncation.squared_errors)
        width = min(max(reserve, truncation.rank + 2), 2 * truncation.rank + 2, truncation.width)
        self._learn(shift, 1, truncation.squared_errors)
        basis, rest = map(backend.for_planning, truncation.split(width))
        return Opening(basis, rest, truncation.squared_errors[: width + 1])

    def run(
        self, start: Start, guide: Forecast | None = None, share_factor: float = 1.0
    ) -> Forecast | None:
        """Sweep once, and return what a second sweep should do, or None if this one was lost.

        Without a guide, each bond gets ``share_factor`` times an even share of what is left of the
        budget. With one, its curves stand in for the bonds that have not been reached.
        """
        problem, (shift, r0, r1) = self.problem, start
        lengths, ndim = rotated(self._lengths, shift), len(self._lengths)
        basis, rest, first_errors = self.opening(shift)
        kept = min(r0 * r1, len(first_errors) - 1)
        r1, spent = ceil_divide(kept, r0), first_errors[kept]
        ranks, least = [r0, r1], [r0, r1]
        curves: dict[int, HostArray] = {}
        beyond_cap, analyse = problem.max_rank and problem.max_rank + 1, problem.later_cuts()

        def cut(unfolding: Array, bond: int) -> tuple[Array, Array]:
            nonlocal spent
            self._prune_by_bound(shift, least, spent)
            left = problem.allowed - spent
            share = share_factor * (left / (ndim - bond) if left > 0 else problem.even_share)
            self._spend(unfolding)
            truncation = analyse(unfolding, problem.limit(share, problem.max_rank, any_basis=True))
            if left > 0:
                curves[bond] = budget_share(
                    truncation.squared_errors[:beyond_cap], spent, problem.allowed
                )
            if r0 == 1:
                self._learn(shift, bond, truncation.squared_errors)
            rank = truncation.rank
            if guide and bond < ndim - 1 and left > 0:
                ahead = {k: curves.get(k, guide.curves[k]) for k in range(bond, ndim)}
                room = 1 - float(budget_share(spent, 0, problem.allowed))
                rank = allocate(ahead, [*ranks, *guide.ranks[bond:]], lengths, room)[bond]
            ranks.append(rank)
            least.append(
                rank if guide else problem.limit(left, rank).rank(truncation.squared_errors)
            )
            spent += truncation.squared_errors[rank]
            self._prune_by_bound(shift, least, spent)
            return truncation.split(rank)

        try:
            cores = sweep(basis[:, :kept], rest[:kept, :], rotated(problem.shape, shift), r0, cut)
            candidate = Candidate(rotated(list(cores), -shift), float(spent), shift)
        except _Pruned:
            return None
        self._best = min(self._best or candidate, candidate, key=problem.sort_key)
        self._report(problem.sort_key(self._best)[1], problem.relative(self._best.squared_error))

        if spent >= problem.allowed:
            return None
        # The larger of the first two ranks may change too, in steps of the smaller.
        free = int(r1 >= r0)
        steps = np.append(first_errors[: -1 : ranks[1 - free]], first_errors[-1])
        first = budget_share(steps[:beyond_cap], 0, problem.allowed)
        ranks = allocate({free: first, **curves}, ranks, lengths, 1.0)
        return Forecast(Start(shift, *ranks[:2]), ranks, curves, storage_of(lengths, ranks))

    def _spend(self, unfolding: Array) -> None:
        self.work += (work := work_of(*unfolding.shape))
        if self._best and self.work > _UNTIMED_WORK:
            self.problem.deadline.require(work)

    def _learn(self, shift: int, bond: int, errors: HostArray) -> None:
        bonds = frozenset([shift, (shift + bond) % len(self._lengths)])
        rank = self.problem.limit(self.problem.allowed, None).rank(errors)
        self._cut_ranks[bonds] = min(rank, self._cut_ranks.get(bonds, rank))

    def _prune_by_bound(self, shift: int, least: list[int], spent: float) -> None:
        """Give up a sweep whose error so far, or whose ``least`` ranks so far, cost too much."""
        if self._best is None:
            return
        ndim = len(self._lengths)

        def across(one: int, other: int) -> int:
            return self._cut_ranks.get(frozenset([(shift + one) % ndim, (shift + other) % ndim]), 1)

        ranks = least + [
            max(ceil_divide(across(k, bond), least[k]) for k in {0, 1, len(least) - 1})
            for bond in range(len(least), ndim)
        ]
        storage = sum(
            length * max(ranks[k] * ranks[(k + 1) % ndim], across(k, k + 1))
            for k, length in enumerate(rotated(self._lengths, shift))
        )
        if storage >= self.storage_to_beat or spent > max(
            self._best.squared_error, self.problem.allowed
        ):
            raise _Pruned
