"""Steering the sweeps that find eigenpairs, and restarting them to rule out a local minimum."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from trring._base.arrays import epsilon, size
from trring._base.effort import Exhausted, StopReason
from trring._base.progress import Report
from trring._base.thresholds import THRESHOLDS
from trring._cores.contraction import Cores, ranks_of
from trring._cores.operators import flattened
from trring._sweeps.dmrg import Dmrg, Plan, Record
from trring._sweeps.eigenproblem import START_RANK, Eigenproblem, Levels
from trring._sweeps.local_eigenproblem import GENTLE, LANCZOS, QUICK, THOROUGH


@dataclass(frozen=True)
class Settings:
    """The tuning of the search. None of it enters the measurement of the residual."""

    #: The sweeps aim at this share of the tolerance.
    aim: float = 0.5
    #: Coarser truncations than this would hide levels from them.
    coarsest_aim: float = 1e-3
    #: They aim no lower than this many units, where rounding noise would be kept as rank.
    noise_units: float = 8
    #: After a miss, the aim falls to no less than this share of itself.
    sharpest_step: float = 0.01
    #: The sweeps that begin a search from a random start.
    gentle_sweeps: int = 3
    #: The cap on the ranks starts here, and grows by this factor.
    first_cap: int = 12
    cap_growth: float = 2
    #: The cap is what limits the values if they move by at most this many times what truncation
    #: costs them.
    limited_factor: float = 30
    #: The values have settled when a sweep changes them by this share of what truncation costs.
    settled_share: float = 0.01
    #: A larger share will do if max_rank forces truncations of so many times the aim.
    capped_share: float = 0.1
    out_of_reach: float = 30
    #: Up to this condition number, a preconditioner costs more than it saves.
    mild_condition: float = 100
    #: Progress is slow if it leaves more than this share of a residual.
    slow_share: float = 0.7
    #: The search has stalled when so many measurements show slow progress.
    stalls: int = 3
    #: The most sweeps of a restart.
    restart_sweeps: int = 8
    #: The vectors that a restart seeks beyond those asked for, unless it is greedy.
    guard_vectors: int = 5
    #: The restarts that must agree with the result: at first, and once a local minimum was met.
    confirmations: int = 3
    rugged_confirmations: int = 4
    #: A bound says little about values that are not this many times as large, unless the levels
    #: above them are that far away.
    clearance: float = 10


SETTINGS = Settings()


@dataclass(frozen=True)
class Finding:
    """The best pairs, and why the search ended.

    ``is_doubtful`` tells that the starts led to different levels, and too few to these.
    """

    levels: Levels
    stop_reason: StopReason
    is_doubtful: bool = False


def lowest_pairs(
    problem: Eigenproblem, guesses: Sequence[Cores], max_restarts: int, report: Report
) -> Finding:
    """Return the best pairs found, whether or not they meet rtol."""
    if math.prod(problem.rows) <= THRESHOLDS.dense_rows:
        start = problem.exact_start()
        return _Search(problem, start, max(ranks_of(flattened(start))), report).converged()
    return _restarted(problem, _search_from(problem, guesses, report), max_restarts, report)


def is_unresolved(problem: Eigenproblem, levels: Levels, report: Report) -> bool:
    """Tell whether the values are lost in their bound. True zeros have a gap above them."""
    means, unit = levels.means, problem.scale(levels.means)
    bound = SETTINGS.clearance * max(levels.error, epsilon(problem.operator[0])) * unit
    if np.abs(means).max() >= bound or not means.any():
        return False
    try:
        record, _ = _restart(problem, report, is_greedy=False).probe()
    except Exhausted:
        return True
    # Ritz values lie too high, so a search that has not converged would show a gap that is none.
    least_gap = max(bound, problem.rtol * unit, SETTINGS.clearance * record.residual)
    return not record.values[-1] - means[-1] >= least_gap


def _search_from(problem: Eigenproblem, guesses: Sequence[Cores], report: Report) -> Finding:
    start = problem.random_start(problem.count, guesses)
    rank = max(ranks_of(flattened(start))) - max(START_RANK, problem.count)
    return _Search(problem, start, rank, report, is_gentle=len(guesses) < problem.count).converged()


def _restart(problem: Eigenproblem, report: Report, *, is_greedy: bool) -> "_Search":
    """A greedy search shows local minima by falling into them. Guard vectors help to avoid them."""
    count = min(problem.count + SETTINGS.guard_vectors * (not is_greedy), math.prod(problem.rows))
    return _Search(problem, problem.random_start(count), 0, report, is_gentle=not is_greedy)


def _restarted(problem: Eigenproblem, best: Finding, most: int, report: Report) -> Finding:
    """Test pairs against searches of low rank: from a low diagonal entry, and from random starts.

    Every eigenvector has a small residual, so that cannot tell the lowest. But the j-th Ritz value
    of any subspace is at least the j-th eigenvalue, so a lower one proves that a level was missed.
    """
    agreeing, is_rugged, count, first = 0, False, problem.count, best.levels.means
    for attempt in range(-1, most) if most else ():
        enough = SETTINGS.rugged_confirmations if is_rugged else SETTINGS.confirmations
        if best.stop_reason not in ("rtol", "stalled") or agreeing >= enough:
            break
        if attempt < 0:
            start = problem.random_start(count, [problem.least_diagonal()])
            search = _Search(problem, start, 0, report)
        else:
            search = _restart(problem, report, is_greedy=attempt % 2 == 0 and not is_rugged)
        try:
            record, has_settled = search.probe()
        except Exhausted:
            best = replace(best, stop_reason="max_time")
            break
        means, margin = best.levels.means, problem.rtol + search.noise
        unit = problem.scale(means) or 1.0
        excess = (record.values[:count] - means) / unit
        # Under a cap, a search may be lower only because its bonds are enriched.
        if best.stop_reason == "stalled":
            margin += max(best.levels.error**2, record.squared_error)
        if excess.min() < -margin:
            found = search.dmrg.vectors()[:count]
            other = _search_from(
                problem, found if count == 1 else [*best.levels.vectors, *found], report
            )
            if best.stop_reason == "rtol" or ((other.levels.means - means) / unit).min() < -margin:
                best, agreeing, is_rugged = other, 0, is_rugged or attempt >= 0
            else:
                agreeing += 1
        elif attempt < 0:
            continue
        elif excess.max() <= margin + SETTINGS.limited_factor * record.squared_error:
            agreeing += 1
        elif not is_rugged and np.abs(record.values[:count] - first).max() <= margin * unit:
            agreeing += 1  # Random starts agree with each other, and only the diagonal led lower.
        elif has_settled and not is_rugged:
            agreeing, is_rugged = 0, True
        elif not is_rugged:  # Its rank or its sweeps were too few to tell.
            agreeing += 1
    return replace(best, is_doubtful=is_rugged and agreeing < SETTINGS.rugged_confirmations)


class _Search:
    """The sweeps from one start, under a cap on the ranks that begins at ``rank`` or above."""

    def __init__(
        self,
        problem: Eigenproblem,
        start: Cores,
        rank: int,
        report: Report,
        *,
        is_gentle: bool = False,
    ) -> None:
        self.problem, self._deadline, self._report = problem, problem.goal.deadline, report
        self.dmrg = Dmrg(problem.operator, start, problem.rng)
        self.noise = SETTINGS.noise_units * epsilon(start[0]) * math.sqrt(len(start))
        self._max_rank = problem.goal.max_rank or math.inf
        self._gentle_sweeps = SETTINGS.gentle_sweeps * is_gentle
        aim = max(min(SETTINGS.aim * self.problem.rtol, SETTINGS.coarsest_aim), self.noise)
        cap = max(min(max(SETTINGS.first_cap, rank), self._max_rank), self.dmrg.count)
        self._plan = Plan(aim, 0.0, int(cap), QUICK)

    def converged(self) -> Finding:
        """Sweep until rtol is met, or nothing more can be done."""
        try:
            return self._iterate()
        except Exhausted:
            return Finding(self._measured(), "max_time")

    def probe(self) -> tuple[Record, bool]:
        """Sweep briefly under the first cap. Tell whether that was enough to converge."""
        self._max_rank = self._plan.cap
        for record, has_settled in islice(self._sweeps(), SETTINGS.restart_sweeps):
            if has_settled:
                return record, not record.is_capped
        return record, False

    def _iterate(self) -> Finding:
        """Measure whenever the sweeps have settled. If that misses rtol, ask more of them."""
        rtol, lowest, stalls = self.problem.rtol, math.inf, 0
        # The vectors share the bonds, so together they can use more rank than each may have.
        most = self.dmrg.count * self._max_rank
        for record in (record for record, has_settled in self._sweeps() if has_settled):
            plan = self._plan
            is_final = record.is_capped and plan.cap >= most
            if is_final and self.dmrg.count == 1:
                self._narrow(plan)
            levels = self._measured()
            if levels.error <= rtol:
                return Finding(levels, "rtol")
            if not levels.error < SETTINGS.slow_share * lowest:
                stalls += SETTINGS.stalls if levels.is_capped else 1
            if is_final or stalls >= SETTINGS.stalls:
                return Finding(levels, "stalled")
            lowest = min(lowest, levels.error)
            if record.is_capped:
                self._plan = replace(plan, cap=_raised(plan.cap, most))
            else:
                step = max(SETTINGS.aim * rtol / levels.error, SETTINGS.sharpest_step)
                error = max(plan.error * step, self.noise)
                self._plan = replace(plan, error=error, method=THOROUGH)
        levels = self._measured()
        return Finding(levels, "rtol" if levels.error <= rtol else "max_sweeps")

    def _narrow(self, plan: Plan) -> None:
        """Cut the enriched bonds by sweeping. Rounding would not leave the best such vector."""
        plan = replace(plan, enriches=False)
        record = self.dmrg.sweep(plan, self._deadline)
        # A second sweep wins back a little of what the cuts cost the value.
        if record.squared_error > self.problem.rtol or not self._is_out_of_reach(record):
            self.dmrg.sweep(plan, self._deadline)

    def _sweeps(self) -> Iterator[tuple[Record, bool]]:
        """Sweep and adapt the plan. Tell each time whether more such sweeps would gain little."""
        for _ in range(self._gentle_sweeps):
            self.dmrg.sweep(replace(self._plan, method=GENTLE), self._deadline)
        last = Record(np.full(self.dmrg.count, math.inf), math.inf)
        growing = QUICK  # The method while the ranks grow.
        for _ in range(self.problem.max_sweeps):
            before, last = last, self.dmrg.sweep(plan := self._plan, self._deadline)
            unit = self.problem.scale(last.values) or 1.0
            residual = last.residual / unit
            change = np.abs(last.values - before.values).max() / unit
            self._report(sum(map(size, self.dmrg.engine.cores)), residual)

            # Until the values have converged as far as the cap allows, more rank would hold noise.
            is_limited = change <= SETTINGS.limited_factor * last.squared_error
            needs_rank = is_limited if last.is_capped else last.is_growing
            can_grow = needs_rank and plan.cap < self._max_rank
            is_slow = last.residual > SETTINGS.slow_share * before.residual
            if plan.method is THOROUGH:
                growing = QUICK
            elif last.condition:
                growing = LANCZOS if last.condition <= SETTINGS.mild_condition else QUICK
            self._plan = replace(
                plan,
                residual=plan.error * unit / math.sqrt(len(self.problem.rows)),
                cap=_raised(plan.cap, self._max_rank) if can_grow else plan.cap,
                method=growing if needs_rank else THOROUGH if is_slow else plan.method,
            )
            negligible = max(SETTINGS.settled_share * last.squared_error, plan.error**2, self.noise)
            is_over = is_slow and not can_grow
            has_settled = change <= negligible and (residual <= self.problem.rtol or is_over)
            if plan.cap >= self.dmrg.count * self._max_rank and self._is_out_of_reach(last):
                has_settled |= change <= SETTINGS.capped_share * max(last.squared_error, plan.error)
            yield last, has_settled

    def _is_out_of_reach(self, record: Record) -> bool:
        """Tell whether the cap cuts far more than rtol allows, so that only the values can gain."""
        return record.squared_error > (SETTINGS.out_of_reach * self._plan.error) ** 2

    def _measured(self) -> Levels:
        return self.problem.measured(self.dmrg.vectors(), self._plan.error)


def _raised(cap: int, most: float) -> int:
    return int(min(math.ceil(SETTINGS.cap_growth * cap), most))
