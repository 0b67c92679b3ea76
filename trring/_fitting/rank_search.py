"""The search for the smallest ring within a given distance of a target.

The search lowers the error under a cap on storage. A move widens some bonds, sweeps, narrows
whichever bonds lose least for each scalar saved, and sweeps again. Each time the error is within
the budget, the cap drops below the ring just found. Moves change the ranks only a little, so they
begin at the best of a few climbs, each of which grows a ring from rank 1.
"""

import itertools
import math
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from trring._cores.contraction import Cores, shape_of, storage_of
from trring._fitting import resizing
from trring._fitting.als import Fit, Target, local_work, sweeps
from trring._kernels.arrays import HostArray, is_complex
from trring._kernels.effort import Effort, Exhausted

# However much time is granted, a larger step is refused, since its arrays would take gigabytes.
_LARGEST_STEP = 2e11
# The share of the effort that may go to trimming the ring that the search was given.
_START_SHARE = 0.1
# A round has this many climbs, as far as this share of the effort allows.
_CLIMBS, _CLIMB_SHARE = 5, 0.5
# The spread of the logarithm of the random weights that lead each climb to other ranks.
_DIVERSITY = 0.35
# The share by which each step of a climb widens the bonds.
_GROWTH = 0.25
# Sweeps that new directions need to show their worth, and the most that one polish takes.
_FEW_SWEEPS, _MANY_SWEEPS = 3, 60
# A polish goes on while its rate, kept up for this many sweeps, would reach its aim.
_HORIZON = 20
# Rates of the squared error per sweep, below which a polish always goes on, and above which never.
_FAST, _STILL = 0.85, 0.9999
# A move has to lower the squared error by this factor to count as progress.
_PROGRESS = 0.995
# Moves without progress before a descent ends: near the budget, and this many times above it.
_PATIENCE, _FAR_PATIENCE, _FAR = 16, 2, 4.0


@dataclass(frozen=True)
class Budget:
    """What a ring may cost.

    Attributes
    ----------
    lengths : tuple of int
        The axis lengths at which storage counts. Those of a compressed target are shorter.
    allowed : float
        The squared error that may be spent.
    max_rank : int or None
        A cap on every bond, which wins over ``allowed``.
    """

    lengths: tuple[int, ...]
    allowed: float
    max_rank: int | None

    def storage(self, fit: Fit) -> int:
        return storage_of(self.lengths, fit.ranks)

    def sort_key(self, fit: Fit) -> tuple[float, int]:
        """Order fits: those within the budget by storage, then the others by error."""
        return max(fit.squared_error, self.allowed), self.storage(fit)


def search_ranks(
    target: Target,
    budget: Budget,
    start: Fit,
    effort: Effort,
    seed: int,
    report: Callable[[Fit], None],
) -> list[Fit]:
    """Return the rings found that beat ``start``, the best first. Their errors are estimates."""
    search = _Search(target, budget, start, effort, np.random.default_rng(seed), report)
    search.run()
    return search.found[:0:-1]


class _Search:
    def __init__(
        self,
        target: Target,
        budget: Budget,
        start: Fit,
        effort: Effort,
        rng: np.random.Generator,
        report: Callable[[Fit], None],
    ) -> None:
        self.found = [start]
        self._target, self._budget, self._effort = target, budget, effort
        self._rng, self._report, self._share = rng, report, _START_SHARE
        self._shape, self._like = shape_of(start.cores), start.cores[0]
        self._limits = [budget.max_rank or math.inf] * len(self._shape)

    def run(self) -> None:
        """Trim the given ring, then climb from scratch, since good rings are seldom near it."""
        with suppress(Exhausted):
            self._trim(self._polish(self.found[0].cores, self._budget.allowed))
        self._share, given = 1.0, self.found[-1]
        while True:
            best = self.found[-1]
            with suppress(Exhausted):
                self._descend(self._best_climb())
            if not self._is_progress(self.found[-1], best):
                break
        if self.found[-1] is given:
            with suppress(Exhausted):
                self._descend(given)

    @property
    def _cap(self) -> float:
        """The most storage that would be an improvement."""
        best = self.found[-1]
        return self._budget.storage(best) - 1 if self._is_within(best) else math.inf

    def _is_within(self, fit: Fit) -> bool:
        return fit.squared_error <= self._budget.allowed

    def _is_progress(self, fit: Fit, before: Fit) -> bool:
        """Tell whether a fit is a new ring within the budget, or clearly nearer to it."""
        return fit is not before and (
            self._is_within(fit) or fit.squared_error < _PROGRESS * before.squared_error
        )

    def _best_climb(self) -> Fit:
        """Climb a few times to the same storage, since moves seldom lead far from one's ranks."""
        d, storage = len(self._shape), self._budget.storage
        fits = [self._climb(self._cap, np.ones(d))]
        ceiling = storage(fits[0])
        for _ in range(_CLIMBS - 1):
            # A ring that is far better than needed is exact, and no other climb will beat it.
            is_exact = _FAR * fits[-1].squared_error < self._budget.allowed
            if is_exact or not self._effort.allows(0, _CLIMB_SHARE):
                break
            fits.append(self._climb(ceiling, self._rng.lognormal(0, _DIVERSITY, d)))
        return min(fits, key=lambda fit: fit.squared_error * math.sqrt(storage(fit)))

    def _climb(self, ceiling: float, weights: HostArray) -> Fit:
        """Grow a random ring, two steps up and one down, until it is good enough or too large."""
        bonds, storage = range(len(self._shape)), self._budget.storage
        norm = math.sqrt(self._target.norm_squared)
        cores = resizing.random_cores(self._like, self._shape, [1] * len(bonds), norm, self._rng)
        fit, cap = self._widen(self._polish(cores), bonds, 0.0), 0.0
        while not self._is_within(fit) and cap < ceiling:
            wide = self._widen(fit, bonds, _GROWTH)
            if wide.ranks == fit.ranks:
                return wide
            cap = min(max(1.1 * cap, math.sqrt(storage(fit) * storage(wide))), ceiling)
            fit = self._polish(self._narrow(wide, cap, weights))
            if self._is_within(wide):
                # If the step down fell off a cliff, the ring that is wanted lies in between.
                fit = wide if fit.squared_error > _FAR * self._budget.allowed else fit
                break
        return self._polish(fit.cores, extra=_FEW_SWEEPS + 1)

    def _descend(self, fit: Fit) -> None:
        """Move rank from bond to bond at random, keeping each move that lowers the error."""
        fit, d, failures = self._trim(fit), len(self._shape), 0
        while max(fit.ranks) > 1 and failures < (
            _PATIENCE if fit.squared_error < _FAR * self._budget.allowed else _FAR_PATIENCE
        ):
            count = self._rng.choice([1, 1, 2, d])
            bonds = self._rng.choice(d, count, replace=False).tolist()
            wide = self._widen(fit, bonds, _GROWTH / 2 * self._rng.random())
            weights = self._rng.lognormal(0, _DIVERSITY, d)
            weights[bonds] *= 1e3
            trial = self._polish(self._narrow(wide, self._cap, weights), fit.squared_error)
            failures = 0 if self._is_progress(trial, fit) else failures + 1
            if trial.squared_error < fit.squared_error:
                fit = self._trim(trial)

    def _trim(self, fit: Fit) -> Fit:
        """Narrow, in lengthening strides, to the first ring under the cap that is not enough."""
        stride, speedup = 1, 2
        while max(fit.ranks) > 1 and (
            self._is_within(fit) or self._budget.storage(fit) > self._cap
        ):
            storage = self._budget.storage(fit)
            cap = min(storage - 1 - (stride - 1) * storage / sum(fit.ranks), self._cap)
            aim = self._budget.allowed if stride == 1 else 0.0
            trial = self._polish(self._narrow(fit, cap), aim)
            if self._is_within(trial) or stride == 1:
                fit, stride = trial, speedup * stride
            else:
                stride = speedup = 1
        return fit

    def _widen(self, fit: Fit, bonds: Container[int], share: float) -> Fit:
        ranks = resizing.wider_ranks(fit.cores, bonds, share, self._limits)
        return self._polish(resizing.widened(fit.cores, ranks, self._rng))

    def _narrow(self, fit: Fit, cap: float, weights: HostArray | None = None) -> Cores:
        """Narrow to the cap, and further if the budget has room. Heavy bonds are spared."""
        self._spend(5 * local_work(fit.cores))
        losses = resizing.narrowing_losses(fit.cores)
        if weights is not None:
            losses = [weight * loss for weight, loss in zip(weights, losses, strict=True)]
        room = self._budget.allowed - fit.squared_error
        ranks = resizing.cheapest_ranks(losses, self._budget.lengths, cap, room)
        return resizing.narrowed(fit.cores, ranks)

    def _polish(self, cores: Cores, aim: float = 0.0, extra: int = 0) -> Fit:
        """After ``extra`` sweeps, go on until within the budget, or not soon below ``aim``."""
        previous = math.inf
        fits = itertools.islice(sweeps(self._target, cores, self._spend), extra, None)
        for count, fit in enumerate(fits, 1):
            if self._is_within(fit) or fit.squared_error == 0:
                break
            rate, previous = min(fit.squared_error / previous, 1.0), fit.squared_error
            is_hopeful = (
                count < _MANY_SWEEPS and rate < _STILL and fit.squared_error * rate**_HORIZON < aim
            )
            if count >= _FEW_SWEEPS and rate > _FAST and not is_hopeful:
                break
        if self._budget.sort_key(fit) < self._budget.sort_key(self.found[-1]):
            self.found.append(fit)
            if self._is_within(fit):
                self._effort.reward(len(self._shape))
        self._report(self.found[-1])
        return fit

    def _spend(self, work: float) -> None:
        work *= 3 if is_complex(self._like) else 1
        if work > _LARGEST_STEP:
            raise Exhausted
        self._effort.claim(work, self._share)
