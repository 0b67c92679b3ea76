"""The search for eigenvectors that are true rings, at rising ranks.

The pairs of a search on trains come first. They tell a local minimum from the level that is sought,
and how large a ring may be before it saves nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from trring._base.arrays import epsilon, like, size
from trring._base.effort import Exhausted, StopReason
from trring._base.inputs import in_double
from trring._base.progress import Report
from trring._base.thresholds import THRESHOLDS
from trring._cores.contraction import Cores, padded, ranks_of
from trring._cores.norm import normalized
from trring._cores.precision import from_double
from trring._sweeps.eigenproblem import Eigenproblem, Levels
from trring._sweeps.eigensearch import Finding
from trring._sweeps.ring_dmrg import RingDmrg

# The rank grows by this factor, and goes to the cap once that is within the second.
_GROWTH, _NEAR_CAP = 1.5, 1.3
# More sweeps gain little once the cores see this share of the residual: on the way, and at the cap.
_SEEN_SHARE, _LAST_SEEN_SHARE = 0.3, 0.08
# Below the cap, they have stalled if so many leave more than this share of what the cores see.
_PATIENCE, _SLOW = 6, 0.7
# The share of rtol at which the sweeps aim, and that which rounding may take from a vector.
_AIM, _ROUNDED_SHARE = 0.3, 0.01
# The weight of the random entries that fill a guess up to the rank.
_FILLING = 1e-3


def as_rings(
    problem: Eigenproblem, trains: Finding, guesses: Sequence[Cores], report: Report
) -> Finding:
    """Return rings instead of trains, if they are smaller within rtol, or else lower."""
    search = _RingSearch(problem, trains, [x for x in guesses if min(ranks_of(x)) > 1], report)
    try:
        search.run()
    except Exhausted:
        return replace(search.best, stop_reason="max_time")
    return search.best


class _RingSearch:
    def __init__(
        self, problem: Eigenproblem, trains: Finding, guesses: Sequence[Cores], report: Report
    ) -> None:
        self._problem, self._guesses, self._report, self.best = problem, guesses, report, trains
        self._operator = list(map(in_double, problem.operator))
        self._unit = problem.scale(means := trains.levels.means) or 1.0
        self._penalty = self._unit + 2 * float(means[-1] - means[0])
        #: That of the last rank, which tells when the next is worth measuring.
        self._residual = 1.0
        self._most = math.isqrt(THRESHOLDS.ring_unknowns // max(problem.rows))
        self._most = min(self._most, problem.goal.max_rank or self._most)
        if trains.stop_reason == "rtol" or not trains.levels.is_capped:
            room = (_storage(trains.levels) - 1) // (problem.count * sum(problem.rows))
            self._most = min(self._most, math.isqrt(room))

    def run(self) -> None:
        """Raise the rank until it meets rtol, and then lower it for as long as it still does."""
        failed, rank = 1, max([2, *(max(ranks_of(x)) for x in self._guesses)])
        while failed < self._most:
            rank = self._most if _NEAR_CAP * rank >= self._most and rank > 2 else rank
            if self._meets(rank):
                while rank - 1 > failed and self._meets(rank - 1):
                    rank -= 1
                return
            failed, rank = rank, math.ceil(_GROWTH * rank)

    def _meets(self, rank: int) -> bool:
        """Search at one rank, keep the result if it is the best, and tell whether it meets rtol."""
        problem, is_settled = self._problem, True
        rings: list[Cores] = []
        for j in range(problem.count):
            ring, has_settled = self._vector(self._start(j, rank), rings)
            rings, is_settled = [*rings, ring], is_settled and has_settled
        levels, before = self._measured(rings), self.best.levels
        self._residual = max(levels.error, problem.rtol)
        excess = (levels.means - before.means) / self._unit
        if levels.error <= problem.rtol and excess.max() <= problem.rtol:
            if before.error > problem.rtol or _storage(levels) <= _storage(before):
                self.best = replace(self.best, levels=levels, stop_reason="rtol")
            return True
        # A lower value shows that the trains are not the lowest pairs, whatever their residuals.
        if excess.sum() < 0 and (before.error > problem.rtol or excess.min() < -problem.rtol):
            reason: StopReason = "stalled" if is_settled else "max_sweeps"
            self.best = replace(self.best, levels=levels, stop_reason=reason)
        return False

    def _start(self, j: int, rank: int) -> Cores:
        """A random start converges sooner than the result of a lower rank, filled up."""
        rows, draw = self._problem.rows, self._problem.rng.standard_normal
        cores = [like(self._operator[0], draw((rank, n, rank)) / math.sqrt(n * rank)) for n in rows]
        if j >= len(self._guesses) or max(ranks_of(self._guesses[j])) > rank:
            return cores
        guess = padded(normalized(list(map(in_double, self._guesses[j]))), [rank] * len(rows))
        return [core + _FILLING * random for core, random in zip(guess, cores, strict=True)]

    def _vector(self, start: Cores, others: Sequence[Cores]) -> tuple[Cores, bool]:
        """Sweep until the residual is small, or lies outside what any core can change."""
        problem, dmrg = self._problem, RingDmrg(self._operator, start, others, self._penalty)
        is_last = start[0].shape[0] == problem.goal.max_rank
        share, slow = (_LAST_SEEN_SHARE, math.inf) if is_last else (_SEEN_SHARE, _SLOW)
        floor = max(_AIM * problem.rtol, 100 * epsilon(start[0]) * math.sqrt(len(start)))
        residual, is_final, seen = self._residual, False, [math.inf] * _PATIENCE
        for _ in range(problem.max_sweeps):
            seen.append(now := dmrg.sweep(self._unit, problem.goal.deadline))
            self._report(sum(map(size, start)), now)
            if not is_final and (now <= floor or seen[-2] / 3 < now <= share * residual):
                residual = problem.residual(normalized(dmrg.ring()), self._unit)
                is_final = now <= _SEEN_SHARE * residual
            is_done = residual <= floor or (is_final and now <= share * residual)
            if is_done or now > slow * seen[-1 - _PATIENCE]:
                return normalized(dmrg.ring()), True
        return normalized(dmrg.ring()), False

    def _measured(self, rings: Sequence[Cores]) -> Levels:
        narrowed = [from_double(x, self._problem.operator[0]) for x in rings]
        return self._problem.measured(narrowed, _ROUNDED_SHARE * self._problem.rtol)


def _storage(levels: Levels) -> int:
    return sum(size(core) for cores in levels.vectors for core in cores)
