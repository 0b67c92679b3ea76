"""Choosing the sweeps that solve ``A X = B``, and measuring what they reach.

A small residual does not make a solution unique: a singular or nearly singular operator lets the
sweeps gather components of high rank in its null space. So a second search minimises the residual
under a cap on the ranks, which it raises step by step.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

from trring._base.arrays import conj, epsilon, is_double, namespace, size, zeros
from trring._base.effort import Exhausted
from trring._base.goal import Goal
from trring._base.inputs import in_double
from trring._base.integers import ceil_divide
from trring._base.progress import Report
from trring._base.scaling import largest_magnitude
from trring._check.tolerance import default_rtol
from trring._cores.contraction import Cores, ranks_of
from trring._cores.edges import reroute
from trring._cores.norm import log_norm, relative_distance
from trring._cores.operators import exact_product, flattened, rounded_product, rows_of, unflattened
from trring._cores.precision import from_double, with_cancellation
from trring._cores.rounding import round_cores
from trring._sweeps.amen import Amen
from trring._sweeps.residual import reachable_rtol, with_margin

# The sweeps aim at this share of the tolerance, which leaves room to trim their result.
_AIM = 0.5
# A sweep that leaves more than this share of the residual makes the next one work more finely.
_GOOD_PROGRESS = 0.5
# The sweeps have stalled when so many in a row leave more than this share of the best residual.
_STALL_SWEEPS = 4
_STALL_SHARE = 0.95
# Under a cap that is too low the residual levels off within a few sweeps. One that leaves more
# than this share of it ends the attempt.
_CAPPED_PROGRESS = 0.9
# The size of the solution is known once a sweep changes it by less than this share.
_SETTLED = 0.01
# A cap grows by this factor, so that few are tried, and at least by 1.
_CAP_GROWTH = 1.3
# The normal equations square the operator's rank. Above this one, forming them costs more than a
# sweep, unless the solution's rank is as high.
_CHEAP_OPERATOR_RANK = 10


class System:
    """A system on cores of four axes, with the flattened cores of its best solution so far."""

    def __init__(
        self, operator: Cores, target: Cores, goal: Goal, max_sweeps: int, report: Report
    ) -> None:
        self.operator, self.target, self.goal, self.report = operator, target, goal, report
        self.rtol, self.max_sweeps = reachable_rtol(goal), max_sweeps
        self.best: Cores = [zeros(core, (1, core.shape[1], 1)) for core in flattened(target)]
        self.lowest = 1.0
        self._has_tried_caps = False
        #: A lower bound on the condition number, once the size of the solution has settled.
        self.condition = 1.0
        self._double_target, self._target_noise = with_cancellation(flattened(target))

    def solve(self, guess: Cores | None) -> tuple[Cores, float]:
        """Return the best solution and its relative residual, whether or not that meets rtol."""
        if log_norm(self._double_target) == -math.inf:
            # Terms that only round to zero leave nothing to solve for, and no small residual.
            return self.best, 1.0 if self._target_noise else 0.0
        with suppress(Exhausted):
            start = None if guess is None else self._offer_guess(guess)
            if start is None or not self._is_solved:
                self._iterate(*self._trains, start)
            if not self._is_solved and not self.is_ill_conditioned:
                self._iterate(*self._normal_equations)
            self._trim()
            self._search_under_caps(max(ranks_of(self.best)))
        return self.best, self.lowest

    @property
    def noise(self) -> float:
        """The relative residual that rounding the solution's entries leaves."""
        return self.condition * epsilon(self.target[0])

    @property
    def is_ill_conditioned(self) -> bool:
        """Whether the normal equations, which square the condition number, would have no digit."""
        return self.condition * self.noise > 1

    @property
    def _is_solved(self) -> bool:
        return self.lowest <= self.rtol

    @cached_property
    def _trains(self) -> tuple[Cores, Cores]:
        rows, like = rows_of(self.operator), self.target[0]
        operator, target = (
            reroute(cores, 0, cores[0].shape[0], Goal(None)).cores
            for cores in (flattened(self.operator), self._double_target)
        )
        if not is_double(like):  # Terms that cancel have to do so before they are narrowed.
            target = round_cores(target, Goal(epsilon(like)), 0).cores
        return unflattened(operator, rows), unflattened(from_double(target, like), rows)

    @cached_property
    def _normal_equations(self) -> tuple[Cores, Cores]:
        """``AᴴA X = AᴴB``. No projection can spoil these, and each step lowers the residual."""
        self.goal.deadline.require()
        rows = rows_of(self.operator)
        adjoint = [namespace(core).moveaxis(conj(core), 1, 2) for core in self._trains[0]]
        # A factor on both sides changes nothing, and keeps the products from overflowing.
        adjoint = [core / (largest_magnitude(core) or 1.0) for core in adjoint]
        normal, image = (rounded_product(adjoint, c, Goal(None)).cores for c in self._trains)
        return unflattened(normal, rows), unflattened(image, rows)

    @cached_property
    def _caps(self) -> range:
        """The ranks to expect of a low-rank solution.

        An operator multiplies a rank by at most its own. Unless that is 1, or terms cancel, it
        raises it.
        """
        gains, ranks = (ranks_of(flattened(cores)) for cores in self._trains)
        least = max(ceil_divide(rank, gain) for rank, gain in zip(ranks, gains, strict=True))
        most = max(ranks) - (max(gains) > 1)
        return range(least, min(most, self.goal.max_rank or most) + 1)

    def _offer_guess(self, guess: Cores) -> Cores | None:
        """Return a user's guess as a train under the cap, unless it is zero."""
        if log_norm(guess) == -math.inf:
            return None
        train = reroute(guess, 0, guess[0].shape[0], Goal(None)).cores
        train = round_cores(train, Goal(None, self.goal.max_rank), 0).cores
        self._offer(train)
        return train

    def _iterate(self, operator: Cores, target: Cores, start: Cores | None = None) -> None:
        """Sweep with growing ranks, until the residual is small enough or stalls."""
        rtol, lowest, stalled = self.rtol, math.inf, 0
        for cores, residual in self._sweeps(
            Amen(operator, target, self.goal.max_rank, self.goal.seed, start),
            operator is self._trains[0],
        ):
            stalled = 0 if residual < _STALL_SHARE * lowest else stalled + 1
            is_slow = residual > _GOOD_PROGRESS * lowest
            if is_slow and not self._is_solved and max(ranks_of(cores)) >= self._caps.stop:
                # The sweeps to come would be costly, and may be needless.
                self._search_under_caps(max(ranks_of(cores)))
                if self._is_solved:
                    return
            lowest = min(lowest, residual)
            is_hopeless = self.noise > rtol and lowest > rtol
            if lowest <= (1 if stalled else _AIM) * rtol or stalled == _STALL_SWEEPS or is_hopeless:
                return

    def _search_under_caps(self, rank_reached: int) -> None:
        """Minimise the residual under a rising cap, and once it meets rtol under a falling one."""
        caps, gain = self._caps, max(ranks_of(flattened(self._trains[0])))
        is_costly = gain > max(_CHEAP_OPERATOR_RANK, rank_reached)
        if (
            self._has_tried_caps
            or is_costly
            or self.is_ill_conditioned
            or not self._is_worth_trying(caps.start)
        ):
            return
        self._has_tried_caps = True
        amen = Amen(*self._normal_equations, cap := caps.start, self.goal.seed)
        previous, has_succeeded = math.inf, False
        for _, residual in self._sweeps(amen):
            if residual <= self.rtol:
                self._trim()
                cap = min(cap, max(ranks_of(self.best))) - 1
                has_succeeded, residual = True, math.inf
            elif not residual <= _CAPPED_PROGRESS * previous:
                if has_succeeded or cap == caps[-1]:
                    return
                cap = min(max(cap + 1, int(_CAP_GROWTH * cap)), caps[-1])
            if not self._is_worth_trying(cap):
                return
            amen.max_rank, previous = cap, residual

    def _is_worth_trying(self, cap: int) -> bool:
        return cap in self._caps and not (self._is_solved and cap >= max(ranks_of(self.best)))

    def _sweeps(self, amen: Amen, is_plain: bool = False) -> Iterator[tuple[Cores, float]]:
        """Yield each sweep's solution and residual."""
        aim, lowest, gain = _AIM * self.rtol, math.inf, math.inf
        noise = default_rtol(self.target[0], 1) / 8
        for _ in range(self.max_sweeps):
            amen.sweep(max(aim, noise), self.goal.deadline)
            cores, gain, previous = amen.solution(), amen.gain(), gain
            if is_plain and abs(gain - previous) < _SETTLED * gain:
                self.condition = gain
            yield cores, (residual := self._offer(cores))
            if residual > _GOOD_PROGRESS * lowest:
                aim /= 4
            lowest = min(lowest, residual)

    def _trim(self) -> None:
        """Round a solution as coarsely as its residual allows."""
        rtol, cores = self.rtol, self.best
        while self._is_solved and rtol > default_rtol(cores[0], len(cores)):
            self.goal.deadline.require()
            if self._offer(round_cores(cores, Goal(rtol), 0).cores) <= self.rtol:
                return
            rtol /= 4

    def _offer(self, cores: Cores) -> float:
        """Return a solution's residual, and keep it if it is the best."""
        residual, rtol = self._residual(cores), self.rtol
        if (max(residual, rtol), _storage(cores)) <= (max(self.lowest, rtol), _storage(self.best)):
            self.best, self.lowest = cores, residual
        self.report(_storage(self.best), self.lowest)
        return residual

    def _residual(self, cores: Cores) -> float:
        """Measure the relative residual. Below the target's noise, none can be measured."""
        solution = unflattened(list(map(in_double, cores)), rows_of(self.operator))

        def measure(factor: float) -> float:
            # The target is scaled too, since a coarsely rounded product can hit round numbers.
            sides = self.operator, self._double_target
            operator, target = ([in_double(core) * factor for core in side] for side in sides)
            return relative_distance(exact_product(operator, solution), target)

        return max(with_margin(measure, self.rtol), self._target_noise)


def _storage(cores: Cores) -> int:
    return sum(map(size, cores))
