"""From the core of a shrunk array to a ring for the whole of it.

The core has one axis for each run of the array's axes. Multiplying a ring's core by the basis of
a single axis changes no error. A joint run gives a core with many axes, which has to be split.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from trring._base.arrays import adjoint, eye, namespace, rotated, size
from trring._base.goal import Goal
from trring._base.inputs import place
from trring._base.progress import Report
from trring._base.scaling import spread
from trring._check.tolerance import allowed_fraction
from trring._chunked.blocks import Run, Shape
from trring._chunked.shrink import Projections, denoised
from trring._cores.contraction import Cores, merge
from trring._cores.norm import norm
from trring._cores.rounding import round_cores
from trring._kernels.norms import energy, normalize
from trring._kernels.unfolding import unfold
from trring._svd import fixed, paper
from trring._svd.auto import RingSearch, searched
from trring._svd.problem import Candidate, Problem
from trring_backends import Array

# Rounding's bound is not sharp, so its tolerance is searched between these multiples of ours.
_ROUNDING_RANGE = (1 / 256, 16.0)
# A sweep's cuts get between these multiples of the most that they may spend.
_SWEEP_RANGE = (2.0**-16, 1.0)
_BISECTIONS = 8
# Where a cap on the ranks causes a miss, this much more squared error may buy a smaller ring.
_CAPPED_SLACK = 1.001
# One more pass over the array, to measure an error, is worth this share of the storage.
_WORTH_A_PASS = 0.05
# An estimated error counts what leaves the bases this many times, so that it is seldom too low.
_ESTIMATE_MARGIN = 1.2


@dataclass(frozen=True, kw_only=True)
class Alternatives(Candidate):
    """A ring with a bound on its error, and a smaller one whose error is only an estimate."""

    smaller: Candidate


def smaller_if_allowed(
    shrunk: Projections, candidate: Candidate, fraction: float, measure: Callable[[Cores], float]
) -> tuple[Projections, Candidate]:
    """Take the smaller of two `Alternatives` if its measured relative error is allowed."""
    if not isinstance(candidate, Alternatives):
        return shrunk, candidate
    spent = measure(spread(candidate.smaller.cores, shrunk.exponent)) ** 2
    if spent <= fraction:
        return shrunk, replace(candidate.smaller, squared_error=spent * shrunk.norm_squared)
    return shrunk, Candidate(candidate.cores, candidate.squared_error, candidate.shift)


@dataclass(frozen=True)
class Core:
    """What remains of an array, with its axes rotated so that any joint run is the last.

    Attributes
    ----------
    problem : Problem
        The core, with the squared error that shrinking has left.
    shape : tuple of int
        That of the whole array.
    runs : tuple of tuple of int
        The array's axes that each of the core's stands for.
    shrunk : Projections
    """

    problem: Problem
    shape: Shape
    runs: tuple[Run, ...]
    shrunk: Projections

    @classmethod
    def of(
        cls,
        like: Array,
        shape: Shape,
        shrunk: Projections,
        bond: int,
        fraction: float,
        goal: Goal,
        array: Array,
    ) -> Self:
        """Pose the problem for the gathered ``array``, which has as many axes as the whole."""
        array, shrunk = denoised(array, like, shrunk, fraction, bond, goal.seed, goal.exact)
        axes = rotated(range(len(shape)), bond)
        count = max((len(step.run) for step in shrunk.steps), default=1)
        runs = (*((axis,) for axis in axes[:-count]), axes[-count:])
        sizes = [math.prod(array.shape[axis] for axis in run) for run in runs]
        x = place(unfold(array, array.shape, bond).reshape(sizes), like)
        if not shrunk.steps:
            x, norm_squared, exponent = normalize(x)
            shrunk = Projections(norm_squared=norm_squared, exponent=exponent)
        else:
            shrunk = shrunk.tightened(energy(x), like)
        # Once a joint run is split, each of its axes costs about what one axis does.
        lengths = [max(sum(shape[k] for k in run), n) for run, n in zip(runs, sizes, strict=True)]
        allowed = max(fraction * shrunk.norm_squared - shrunk.squared_error, 0.0)
        options = goal.max_rank, goal.seed, tuple(lengths), goal.deadline, goal.exact
        problem = Problem(x, shrunk.norm_squared, allowed, *options)
        return cls(problem, shape, runs, shrunk)

    @property
    def joint_shape(self) -> Shape:
        """The lengths of the axes in the last run."""
        return tuple(self.shape[axis] for axis in self.runs[-1])

    @property
    def allowed(self) -> float:
        """The squared error allowed against the whole array."""
        return self.problem.allowed + self.shrunk.squared_error

    @property
    def noise(self) -> float:
        """An estimate of the squared norm of the core's noise, within what it may spend."""
        return min(self.shrunk.noise(size(self.problem.x)), self.problem.allowed)

    @property
    def outer_problem(self) -> Problem:
        """The core, with the error's share for the bonds between runs.

        Those bonds have to drop the core's noise, so only the rest is shared.
        """
        if len(self.joint_shape) == 1:
            return self.problem
        share = (len(self.runs) - 1) / (len(self.shape) - 1)
        return replace(
            self.problem, allowed=self.noise + share * (self.problem.allowed - self.noise)
        )

    def lifted(self, k: int, core: Array) -> Array:
        """Multiply the mode of a core for run ``k`` by the bases that shrank it."""
        xp, run, (left, _, right) = namespace(core), self.runs[k], core.shape
        for step in reversed(self.shrunk.steps):
            if step.run[0] in run:
                before = math.prod(step.shape[axis] for axis in run[: run.index(step.run[0])])
                core = step.basis @ xp.reshape(core, (left * before, step.basis.shape[1], -1))
        return xp.reshape(core, (left, -1, right))

    def split(
        self, core: Array, method: Callable[[Problem], Candidate], **changes: Any
    ) -> Candidate:
        """Lift the last run's core, and make it one core for each axis by a method for trains."""
        xp, (left, _, right) = namespace(core), core.shape
        first, *inner, last = self.joint_shape
        x = xp.reshape(self.lifted(-1, core), (left * first, *inner, last * right))
        train = method(replace(self.problem, x=x, lengths=None, **changes))
        head, *middle, tail = train.cores
        cores = (xp.reshape(head, (left, first, -1)), *middle, xp.reshape(tail, (-1, last, right)))
        return replace(train, cores=cores)

    def whole(self, cores: Cores, error: float, shift: int | None) -> Candidate:
        """Lift the cores of single axes, and restore the order of the array's axes."""
        count = len(self.runs) - (len(self.joint_shape) > 1)
        lifted = [self.lifted(k, core) if k < count else core for k, core in enumerate(cores)]
        shift = None if shift is None else self.runs[shift][0]
        return Candidate(rotated(lifted, -self.runs[0][0]), error, shift)


@dataclass(frozen=True)
class _Attempt:
    """Cores for the runs, a joint one split, and their squared errors within and outside the bases.

    The error outside need not be orthogonal to that of shrinking, but nearly is if that is noise.
    """

    core: Core
    cores: Cores
    shift: int | None
    within: float
    outside: float

    @property
    def bound(self) -> float:
        return (
            self.within + (math.sqrt(self.core.shrunk.squared_error) + math.sqrt(self.outside)) ** 2
        )

    @property
    def estimate(self) -> float:
        estimate = self.within + self.core.shrunk.squared_error + _ESTIMATE_MARGIN * self.outside
        return min(estimate, self.bound)

    def lifted(self) -> Candidate:
        return self.core.whole(self.cores, self.bound, self.shift)


#: Attempts as a function of a factor on their tolerance, and the range of that factor.
_Family = tuple[Callable[[float], _Attempt], tuple[float, float]]


@dataclass(frozen=True)
class CoreSweep:
    """TR-SVD. The joint run comes last, so splitting it is simply the rest of the sweep."""

    r0: Any
    ranks: tuple[int, ...] | None

    def __call__(self, core: Core) -> Candidate:
        if self.ranks is not None or not (core.shrunk.steps and core.allowed):
            return self._run(core, core.problem.even_share).lifted()
        return _smallest(core, self.family(core))

    def family(self, core: Core) -> _Family:
        """Let a cut spend up to what it would in memory, and the noise that shrinking has left."""
        share = core.allowed / (len(core.shape) - 1) + core.noise
        return (lambda factor: self._run(core, factor * share)), _SWEEP_RANGE

    def _run(self, core: Core, share: float) -> _Attempt:
        """Sweep with the same squared error allowed to each cut."""
        problem = replace(core.problem, allowed=share * max(len(core.runs) - 1, 1))
        outer = self._sweep(problem, self.r0, [run[0] for run in core.runs])
        if len(core.joint_shape) == 1:
            return _Attempt(core, outer.cores, 0, outer.squared_error, 0.0)
        bonds = [None, *core.runs[-1][1:]]
        inner = core.split(
            outer.cores[-1], lambda p: self._sweep(p, 1, bonds), allowed=share * (len(bonds) - 1)
        )
        # The outer cuts stay within the bases, and the inner ones may leave them.
        return _Attempt(
            core, (*outer.cores[:-1], *inner.cores), 0, outer.squared_error, inner.squared_error
        )

    def _sweep(self, problem: Problem, r0: Any, bonds: Sequence[int | None]) -> Candidate:
        if self.ranks is None:
            return paper.tr_svd(problem, 0, r0)
        ranks = tuple(1 if bond is None else self.ranks[bond] for bond in bonds)
        return replace(fixed.solve(problem, ranks, 0), squared_error=0.0)


@dataclass(frozen=True)
class CoreSearch:
    """Any search. A joint run is split exactly, and the ring is rounded as far as is verified."""

    method: RingSearch
    report: Report

    def __call__(self, core: Core) -> Candidate:
        problem = core.outer_problem
        outer = searched(problem, self.report, self.method)
        if len(core.joint_shape) == 1:
            return core.whole(
                outer.cores, outer.squared_error + core.shrunk.squared_error, outer.shift
            )

        last = outer.cores[-1]
        noise = allowed_fraction(None, last, 1) / 16 * energy(last)
        exact = core.split(
            last,
            lambda p: paper.tr_svd(p, 0, 1),
            norm_squared=energy(last),
            allowed=min(noise, problem.allowed / (problem.norm_squared or 1) * energy(last)),
            max_rank=None,
        )
        rounded = _rounded(core, (*outer.cores[:-1], *exact.cores), outer.shift)
        # The search could not see the bonds within the joint run, so a train may be smaller.
        return _smallest(core, rounded, CoreSweep(1, None).family(core))


def _rounded(core: Core, cores: Cores, shift: int | None) -> _Family:
    """Return the roundings of a ring whose joint run is split."""
    problem, count = core.problem, len(core.runs) - 1
    basis = core.lifted(-1, eye(problem.x, problem.shape[-1])[None, :, :])[0, :, :]

    def attempt(factor: float) -> _Attempt:
        goal = Goal(factor * problem.relative(core.allowed), problem.max_rank, exact=problem.exact)
        rounded = round_cores(cores, goal).cores
        joint = merge(rounded[count:])
        within = adjoint(basis) @ joint
        outside = float(norm([*rounded[:count], joint - basis @ within]))
        measured = problem.measure(Candidate((*rounded[:count], within), math.inf))
        return _Attempt(core, rounded, shift, measured**2 * energy(problem.x), outside**2)

    return attempt, _ROUNDING_RANGE


def _smallest(core: Core, *families: _Family) -> Candidate:
    """Return the smallest ring within the bound, and any far smaller one within the estimate."""

    def best(error: Callable[[_Attempt], float]) -> _Attempt:
        attempts = (_loosest(core, family, error) for family in families)
        return min(attempts, key=lambda a: (max(error(a), core.allowed), a.lifted().storage))

    safe = best(lambda a: a.bound).lifted()
    # The estimate is below the bound only where a joint run is split after shrinking.
    if len(core.joint_shape) > 1 and core.shrunk.squared_error and core.problem.deadline.allows():
        smaller = best(lambda a: a.estimate).lifted()
        if smaller.storage <= (1 - _WORTH_A_PASS) * safe.storage:
            return Alternatives(safe.cores, safe.squared_error, safe.shift, smaller=smaller)
    return safe


def _loosest(core: Core, family: _Family, error: Callable[[_Attempt], float]) -> _Attempt:
    """Bisect for the loosest attempt whose error is allowed, or else about the least possible."""
    (attempt, (low, high)), allowed, best = family, core.allowed, None
    if error(trial := attempt(high)) <= allowed:
        return trial
    if core.problem.max_rank and (least := error(attempt(0.0))) > allowed:
        allowed = _CAPPED_SLACK * least
        if error(trial) <= allowed:
            return trial
    for _ in range(_BISECTIONS):
        if best and not core.problem.deadline.allows():
            break
        middle = math.sqrt(low * high)
        if error(trial := attempt(middle)) <= allowed:
            low, best = middle, trial
        else:
            high = middle
    return best or attempt(0.0)
