"""Branch and bound over sweeps of TR-SVD.

A branch is a shift with a split of its first rank, and the incumbent is the best ring so far. A
sweep is pruned once a lower bound on its storage, or its error so far, shows that it cannot win.
At tight tolerances, a sketch often shows that before the next truncation is paid for.
"""

import bisect
import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, rotated, size
from trring._base.effort import Exhausted
from trring._base.integers import ceil_divide
from trring._base.progress import Report
from trring._cores.contraction import storage_of
from trring._kernels.unfolding import unfold
from trring._linalg.sketches import sketched_floor
from trring._linalg.truncation import work_of
from trring._svd.allocation import allocate, budget_share
from trring._svd.auto_settings import SETTINGS
from trring._svd.problem import Candidate, Problem
from trring._svd.sweep import sweep
from trring_backends import Array


class Start(NamedTuple):
    """Where a sweep begins, and the ranks on either side of that axis."""

    shift: int
    r0: int
    r1: int


class FirstStep(NamedTuple):
    """The first step at one shift: its factors, and the squared error at each rank."""

    basis: Array
    rest: Array
    squared_errors: HostArray


class Forecast(NamedTuple):
    """The ranks that a sweep's spectra suggest, counted from its shift, and their storage."""

    start: Start
    ranks: list[int]
    #: The `budget_share` at each rank, for bond 2 onwards.
    curves: dict[int, HostArray]
    storage: int


class _Pruned(Exception):
    """The sweep under way cannot beat the best so far."""


class Trials:
    """Runs sweeps on one problem, and keeps the best ring and the forecast of each full sweep."""

    def __init__(self, problem: Problem, report: Report) -> None:
        self.problem, self.forecasts = problem, list[Forecast]()
        #: The `work_of` all truncations so far. Unlike a clock, it makes the search repeatable.
        self.work = 0
        self._report = report
        self._best: Candidate | None = None
        self._lengths = problem.lengths or problem.shape
        # The least rank seen across a pair of bonds. The product of their ranks is no less.
        self._cut_ranks: dict[frozenset[int], int] = {}
        cached = max(SETTINGS.cached_entries // size(problem.x), 1)
        self.first_step = functools.lru_cache(cached)(self._first_step)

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

    def _first_step(self, shift: int) -> FirstStep:
        problem, backend = self.problem, backends.get(self.problem.x)
        unfolding = unfold(problem.x, problem.shape, shift)
        cap = problem.max_rank and problem.max_rank**2
        self._spend(unfolding)
        truncation = problem.analyse(unfolding, problem.limit(problem.even_share, cap))
        reserve_limit = problem.limit(SETTINGS.reserve_share * problem.even_share, cap)
        reserve = reserve_limit.rank(truncation.squared_errors)
        width = min(max(reserve, truncation.rank + 2), 2 * truncation.rank + 2, truncation.width)
        self._record_cut_rank(shift, 1, truncation.squared_errors)
        basis, rest = map(backend.for_planning, truncation.split(width))
        return FirstStep(basis, rest, truncation.squared_errors[: width + 1])

    def run(self, start: Start, guide: Forecast | None = None, share_factor: float = 1.0) -> None:
        """Sweep once, and unless the sweep is pruned or over budget, add a forecast.

        Without a guide, each bond gets ``share_factor`` times an even share of what is left of the
        budget. With one, its curves stand in for the bonds that have not been reached.
        """
        problem, (shift, r0, r1) = self.problem, start
        lengths, ndim = rotated(self._lengths, shift), len(self._lengths)
        basis, rest, first_squared_errors = self.first_step(shift)
        kept = min(r0 * r1, len(first_squared_errors) - 1)
        r1, spent = ceil_divide(kept, r0), first_squared_errors[kept]
        ranks, min_ranks = [r0, r1], [r0, r1]
        curves: dict[int, HostArray] = {}
        beyond_cap, analyse = problem.max_rank and problem.max_rank + 1, problem.later_cuts()

        def cut(unfolding: Array, bond: int) -> tuple[Array, Array]:
            nonlocal spent
            self._prune_by_bound(shift, min_ranks, spent)
            left = problem.allowed - spent
            share = share_factor * (left / (ndim - bond) if left > 0 else problem.even_share)
            self._spend(unfolding)
            # A train is cut in any case, since its ranks go into the bounds of all later sweeps.
            if r0 > 1:
                self._prune_by_sketch(shift, min_ranks, unfolding, left)
            truncation = analyse(unfolding, problem.limit(share, problem.max_rank, any_basis=True))
            squared_errors = truncation.squared_errors
            if left > 0:
                curves[bond] = budget_share(squared_errors[:beyond_cap], spent, problem.allowed)
            if r0 == 1:
                self._record_cut_rank(shift, bond, squared_errors)
            rank = truncation.rank
            if guide and bond < ndim - 1 and left > 0:
                ahead = {k: curves.get(k, guide.curves[k]) for k in range(bond, ndim)}
                room = 1 - float(budget_share(spent, 0, problem.allowed))
                rank = allocate(ahead, [*ranks, *guide.ranks[bond:]], lengths, room)[bond]
            ranks.append(rank)
            min_ranks.append(rank if guide else problem.limit(left, rank).rank(squared_errors))
            spent += squared_errors[rank]
            self._prune_by_bound(shift, min_ranks, spent)
            return truncation.split(rank)

        try:
            cores = sweep(basis[:, :kept], rest[:kept, :], rotated(problem.shape, shift), r0, cut)
            candidate = Candidate(rotated(list(cores), -shift), float(spent), shift)
        except _Pruned:
            return
        self._best = min(self._best or candidate, candidate, key=problem.sort_key)
        self._report(problem.sort_key(self._best)[1], problem.relative(self._best.squared_error))

        if spent >= problem.allowed:
            return
        # The larger of the first two ranks may change too, in steps of the smaller.
        free = int(r1 >= r0)
        steps = np.append(first_squared_errors[: -1 : ranks[1 - free]], first_squared_errors[-1])
        first = budget_share(steps[:beyond_cap], 0, problem.allowed)
        ranks = allocate({free: first, **curves}, ranks, lengths, 1.0)
        storage = storage_of(lengths, ranks)
        self.forecasts.append(Forecast(Start(shift, *ranks[:2]), ranks, curves, storage))

    def _spend(self, unfolding: Array) -> None:
        self.work += (work := work_of(*unfolding.shape))
        if self._best and self.work > SETTINGS.untimed_work:
            self.problem.deadline.require(work)

    def _record_cut_rank(self, shift: int, bond: int, squared_errors: HostArray) -> None:
        bonds = frozenset([shift, (shift + bond) % len(self._lengths)])
        rank = self.problem.limit(self.problem.allowed, None).rank(squared_errors)
        self._cut_ranks[bonds] = min(rank, self._cut_ranks.get(bonds, rank))

    def _prune_by_bound(self, shift: int, min_ranks: list[int], spent: float) -> None:
        """Prune a sweep by its squared error so far, or by the storage that its ranks imply."""
        if self._best is None:
            return
        allowed = max(self._best.squared_error, self.problem.allowed)
        if self._least_storage(shift, min_ranks) >= self.storage_to_beat or spent > allowed:
            raise _Pruned

    def _prune_by_sketch(
        self, shift: int, min_ranks: list[int], unfolding: Array, left: float
    ) -> None:
        """Prune a sweep if a sketch shows that its next rank is too high to win."""
        if not 0 < left < SETTINGS.sketched_fraction * self.problem.norm_squared:
            return
        ranks, storage = (
            range(1, int(SETTINGS.sketched_rank * min(unfolding.shape))),
            self.storage_to_beat,
        )
        most = bisect.bisect_left(
            ranks, storage, key=lambda rank: self._least_storage(shift, [*min_ranks, rank])
        )
        if most < len(ranks) and sketched_floor(unfolding, most, self.problem.seed) > left:
            raise _Pruned

    def _least_storage(self, shift: int, min_ranks: list[int]) -> int:
        ndim = len(self._lengths)

        def across(one: int, other: int) -> int:
            return self._cut_ranks.get(frozenset([(shift + one) % ndim, (shift + other) % ndim]), 1)

        ranks = min_ranks + [
            max(ceil_divide(across(k, bond), min_ranks[k]) for k in {0, 1, len(min_ranks) - 1})
            for bond in range(len(min_ranks), ndim)
        ]
        return sum(
            length * max(ranks[k] * ranks[(k + 1) % ndim], across(k, k + 1))
            for k, length in enumerate(rotated(self._lengths, shift))
        )
