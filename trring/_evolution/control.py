"""The control of an evolution's error, by comparing each run with a coarser one.

Errors of single steps say little where later ones magnify them, or where a truncation only guesses
at its environment. The distance between two whole runs includes all of that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from trring._base.arrays import epsilon, eye, like
from trring._base.goal import Goal
from trring._base.scaling import spread
from trring._check.factored import estimated_distance
from trring._check.tolerance import default_rtol
from trring._cores.contraction import Cores
from trring._cores.factored import RingCores
from trring._cores.norm import log_norm
from trring._values.scalars import scale
from trring_backends import Array

#: The share of the tolerance that the estimate may take, and that of the last rounding.
ESTIMATED_SHARE, ROUNDING_SHARE = 0.4, 0.5
#: A control run aims at an error this many times larger. It takes half the steps of fourth order.
COARSENING = 16
#: Where errors may be magnified, each bond keeps so many more directions than it seems to need.
GUARD_DIRECTIONS = 2
# A run is taken to be this much closer to the truth than to its control.
_CLOSER = 4
# Above this distance the control is too far off to tell anything by.
_UNRELATED = 0.3
# The first run aims at this share of the tolerance, and never above the second number.
_FIRST_SHARE, _COARSEST = 0.15, 1e-3
# The control of a run that has met a cap on the ranks gets this share of it.
_CAP_SHARE = 0.7
_ATTEMPTS = 6


class State(NamedTuple):
    """Cores of moderate norm, and the logarithm of the factor that has been taken out of them."""

    cores: Cores
    log_scale: float

    def scaled(self, log_unit: float = 0.0) -> list[Array]:
        """Return the cores, in units of ``exp(log_unit)``."""
        exponent, fraction = divmod((self.log_scale - log_unit) / math.log(2), 1)
        return scale(spread(self.cores, int(exponent)), 2.0**fraction)

    def normalized(self) -> "State":
        return State(self.cores, -float(log_norm(self.cores)))

    def distance(self, other: "State", seed: int) -> float:
        """Estimate how far another state is off, relative to this one."""
        source, value = RingCores(self.cores), RingCores(other.scaled(self.log_scale))
        return estimated_distance(value.balanced(), source.balanced(), seed)


@dataclass
class Run:
    """The states at the times asked for.

    Attributes
    ----------
    discarded : float
        The root of the sum of the squared relative errors of all truncations.
    noise : float
        The relative error that rounding leaves at the least.
    is_capped : bool
        Whether ``max_rank`` has made any truncation larger.
    reached : float or None
        The time at which ``max_time`` stopped the run, if it did. Later states are that one.
    """

    states: list[State] = field(default_factory=list)
    discarded: float = 0.0
    noise: float = 0.0
    is_capped: bool = False
    reached: float | None = None


#: Evolves a state to ascending times, with about the error of its goal. The flag marks a control.
Integrator = Callable[[Cores, Sequence[float], Goal, bool], Run]


def controlled(
    integrator: Integrator,
    start: Cores,
    times: Sequence[float],
    goal: Goal,
    *,
    is_unitary: bool,
    normalize: bool,
) -> tuple[Run, float]:
    """Refine until the estimated error is within its share of the goal. Return both."""
    rtol, rng = goal.rtol or 0.0, np.random.default_rng(goal.seed)
    aim, floor = ESTIMATED_SHARE * rtol, default_rtol(start[0], len(start))
    level, best = max(min(_FIRST_SHARE * rtol, _COARSEST), floor), None
    for _ in range(_ATTEMPTS):
        run = integrator(start, times, replace(goal, rtol=level), False)
        if run.reached is not None:
            return best or (run, math.inf)
        cap = (
            math.floor(_CAP_SHARE * goal.max_rank) or 1 if run.is_capped and goal.max_rank else None
        )
        coarse = replace(
            goal, rtol=COARSENING * level, max_rank=cap or goal.max_rank, seed=goal.seed + 1
        )
        # A unitary evolution keeps the size of an error, so the last time speaks for all.
        control = (
            integrator(start, times[-1:], coarse, True)
            if is_unitary
            else integrator(_perturbed(start, run, rng), times, coarse, True)
        )
        if control.reached is not None:
            return best or (run, math.inf)
        pairs = zip(run.states[::-1], control.states[::-1], strict=False)
        distance = max(
            a.normalized().distance(b.normalized(), goal.seed)
            if normalize
            else a.distance(b, goal.seed)
            for a, b in pairs
        )
        is_asymptotic = distance < _UNRELATED and not run.is_capped and level > floor
        error = max(distance / (_CLOSER if is_asymptotic else 1), run.discarded, run.noise)
        best = min(best or (run, error), (run, error), key=lambda pair: pair[1])
        if (
            error <= aim
            or level <= floor
            or (run.is_capped and run.discarded > 4 * level)
            or 2 * run.noise > error
        ):
            break
        level = max(level * min(max(aim / error / 2, 1e-4), 1 / 4), floor)
    assert best
    return best


def _perturbed(cores: Cores, run: Run, rng: np.random.Generator) -> list[Array]:
    """Change a start by as much as a run has discarded, and by rounding.

    Both runs might drop the same small part that grows later. This change has a share of it.
    """
    size = min(run.discarded if run.discarded > run.noise else 0.0, _COARSEST) / math.sqrt(
        len(cores)
    )
    changed = []
    for core in cores:
        n = core.shape[1]
        matrix = eye(core, n) + like(core, rng.normal(0, size / math.sqrt(n), (n, n)))
        changed.append(matrix @ core * like(core, rng.normal(1, 2 * epsilon(core), core.shape)))
    return changed
