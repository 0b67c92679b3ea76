"""The search for the smallest ring within a given distance of a target.

A local search lowers the error under a cap on storage. A move widens some bonds, sweeps, narrows
whichever bonds lose least for each scalar saved, and sweeps again. Each time the error is within
the budget, the cap drops below the ring just found. Moves change the ranks only a little, so they
begin at the best of a few random restarts, each of which grows a ring from rank 1.
"""

import itertools
import math
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from trring._base.arrays import HostArray, is_complex
from trring._base.effort import Effort, Exhausted
from trring._cores.contraction import Cores, shape_of, storage_of
from trring._fitting import resizing
from trring._fitting.als import Fit, Target, local_work, sweeps
from trring._fitting.convergence import StoppingRule, converge


@dataclass(frozen=True)
class Settings:
    """The tuning of the search, and of its two callers. Factors on errors are on squared ones."""

    #: However much time is granted, a step of more work is refused: its arrays take gigabytes.
    max_step_work: float = 2e11
    #: The share of the effort for pruning the given ring, which is seldom near a good one.
    start_share: float = 0.1
    #: A round has this many restarts, as far as this share of the effort allows.
    restarts: int = 5
    restart_share: float = 0.5
    #: The deviation of the logarithm of the random weights that lead each restart to other ranks.
    weight_deviation: float = 0.35
    #: The weight of a bond that a move has widened, so that narrowing does not undo the move.
    widened_weight: float = 1e3
    #: Growth widens the bonds by this share, and the storage by at least this factor, to be quick.
    growth: float = 0.25
    min_storage_growth: float = 1.1
    #: New directions need three sweeps. One that takes 15% off the error may be turning exact.
    stopping = StoppingRule(
        1 / 0.85 - 1, min_sweeps=3, max_increases=0, horizon=20, max_rate=0.9999, max_slow_sweeps=60
    )
    #: A move is progress if it lowers the error by this factor, which mere sweeps seldom do.
    progress: float = 0.995
    #: An error is far from the budget beyond this factor, where moves seldom bridge the gap.
    far: float = 4.0
    #: Moves without progress before a local search ends: near the budget, and far above it.
    patience: int = 16
    far_patience: int = 2
    #: The share of the budget for shrinking a dense array. Little of it is lost, since a ring
    #: within the budget discards most of the same directions.
    shrink_share: float = 0.3
    #: The share of the tolerance for rounding a ring that is the target, to make sweeps cheaper.
    target_share: float = 0.01
    #: Rounding first bisects the tolerance of its SVDs: in so many sweeps, each looser by at most
    #: this factor, for this share of the effort.
    looser_sweeps: int = 4
    max_loosening: float = 3.0
    looser_share: float = 0.5


SETTINGS = Settings()


@dataclass(frozen=True)
class Objective:
    """The squared error that is allowed, and a cap on every rank, which wins over it."""

    #: The axis lengths at which storage counts. Those of a compressed target are shorter.
    lengths: tuple[int, ...]
    allowed: float
    max_rank: int | None

    def storage(self, fit: Fit) -> int:
        return storage_of(self.lengths, fit.ranks)

    def sort_key(self, fit: Fit) -> tuple[float, int]:
        """Order fits: those within the budget by storage, then the others by error."""
        return max(fit.squared_error, self.allowed), self.storage(fit)


class _Outdone(Exception):
    """No fitted ring is going to be of use."""


@dataclass
class RankSearch:
    """Looks for rings that beat ``start``, and reports the best after each fit.

    If a ring that it grows ``is_outdone`` by the caller's rival, it ends and sets ``was_outdone``.
    """

    target: Target
    objective: Objective
    start: Fit
    effort: Effort
    seed: int
    report: Callable[[Fit], None] = lambda fit: None
    is_outdone: Callable[[Fit], bool] = lambda fit: False

    def __post_init__(self) -> None:
        self._found, self._share = [self.start], SETTINGS.start_share
        self._shape, self._like = shape_of(self.start.cores), self.start.cores[0]
        self._rng, self.was_outdone = np.random.default_rng(self.seed), False

    def run(self) -> list[Fit]:
        """Return the rings found, the best first. Their errors are estimates."""
        with suppress(Exhausted):
            self._prune(self._converge(self.start.cores, self.objective.allowed))
        try:
            self._search_on()
        except _Outdone:
            self.was_outdone = True
        return self._found[:0:-1]

    def _search_on(self) -> None:
        self._share, given = 1.0, self._found[-1]
        while True:
            best = self._found[-1]
            with suppress(Exhausted):
                self._local_search(self._best_restart())
            if not self._is_progress(self._found[-1], best):
                break
        if self._found[-1] is given:
            with suppress(Exhausted):
                self._local_search(given)

    @property
    def _cap(self) -> float:
        """The most storage that would be an improvement."""
        best = self._found[-1]
        return self.objective.storage(best) - 1 if self._is_within(best) else math.inf

    def _is_within(self, fit: Fit) -> bool:
        return fit.squared_error <= self.objective.allowed

    def _is_progress(self, fit: Fit, before: Fit) -> bool:
        """Tell whether a fit is a new ring within the budget, or clearly nearer to it."""
        return fit is not before and (
            self._is_within(fit) or fit.squared_error < SETTINGS.progress * before.squared_error
        )

    def _best_restart(self) -> Fit:
        """Grow a few rings to the same storage, since moves seldom lead far from one's ranks."""
        d, storage = len(self._shape), self.objective.storage
        fits = [self._grow(self._cap, np.ones(d))]
        max_storage = storage(fits[0])
        for _ in range(SETTINGS.restarts - 1):
            # A ring that is far better than needed is exact, and no other restart will beat it.
            is_exact = SETTINGS.far * fits[-1].squared_error < self.objective.allowed
            if is_exact or not self.effort.allows(0, SETTINGS.restart_share):
                break
            weights = self._rng.lognormal(0, SETTINGS.weight_deviation, d)
            fits.append(self._grow(max_storage, weights))
        return min(fits, key=lambda fit: fit.squared_error * math.sqrt(storage(fit)))

    def _grow(self, max_storage: float, weights: HostArray) -> Fit:
        """Grow a random ring to the budget or the storage. Narrowing undoes half of each step."""
        bonds, storage = range(len(self._shape)), self.objective.storage
        norm = math.sqrt(self.target.norm_squared)
        cores = resizing.random_cores(self._like, self._shape, [1] * len(bonds), norm, self._rng)
        fit, cap = self._widen(self._converge(cores), bonds, 0.0), 0.0
        while not self._is_within(fit) and cap < max_storage:
            if self.is_outdone(fit):
                raise _Outdone
            wide = self._widen(fit, bonds, SETTINGS.growth)
            if wide.ranks == fit.ranks:
                return wide
            halfway = math.sqrt(storage(fit) * storage(wide))
            cap = min(max(SETTINGS.min_storage_growth * cap, halfway), max_storage)
            fit = self._converge(self._narrow(wide, cap, weights))
            if self._is_within(wide):
                # If narrowing raised the error far above the budget, it cut a rank that is needed.
                fit = wide if fit.squared_error > SETTINGS.far * self.objective.allowed else fit
                break
        return self._converge(fit.cores, extra=SETTINGS.stopping.min_sweeps + 1)

    def _local_search(self, fit: Fit) -> None:
        """Move rank from bond to bond at random, keeping each move that lowers the error."""
        fit, d, failures = self._prune(fit), len(self._shape), 0
        while max(fit.ranks) > 1:
            is_near = fit.squared_error < SETTINGS.far * self.objective.allowed
            if failures >= (SETTINGS.patience if is_near else SETTINGS.far_patience):
                break
            count = self._rng.choice([1, 1, 2, d])
            bonds = self._rng.choice(d, count, replace=False).tolist()
            wide = self._widen(fit, bonds, SETTINGS.growth / 2 * self._rng.random())
            weights = self._rng.lognormal(0, SETTINGS.weight_deviation, d)
            weights[bonds] *= SETTINGS.widened_weight
            trial = self._converge(self._narrow(wide, self._cap, weights), fit.squared_error)
            failures = 0 if self._is_progress(trial, fit) else failures + 1
            if trial.squared_error < fit.squared_error:
                fit = self._prune(trial)

    def _prune(self, fit: Fit) -> Fit:
        """Narrow, in doubling steps, to the first ring under the cap that misses the budget."""
        step, factor = 1, 2
        while max(fit.ranks) > 1 and (
            self._is_within(fit) or self.objective.storage(fit) > self._cap
        ):
            storage = self.objective.storage(fit)
            cap = min(storage - 1 - (step - 1) * storage / sum(fit.ranks), self._cap)
            aim = self.objective.allowed if step == 1 else 0.0
            trial = self._converge(self._narrow(fit, cap), aim)
            if self._is_within(trial) or step == 1:
                fit, step = trial, factor * step
            else:
                step = factor = 1
        return fit

    def _widen(self, fit: Fit, bonds: Container[int], share: float) -> Fit:
        limits = [self.objective.max_rank or math.inf] * len(self._shape)
        ranks = resizing.wider_ranks(fit.cores, bonds, share, limits)
        return self._converge(resizing.widened(fit.cores, ranks, self._rng))

    def _narrow(self, fit: Fit, cap: float, weights: HostArray | None = None) -> Cores:
        """Narrow to the cap, and further if the budget has room. Weights scale the losses."""
        self._spend(5 * local_work(fit.cores))
        losses = resizing.narrowing_losses(fit.cores)
        if weights is not None:
            losses = [weight * loss for weight, loss in zip(weights, losses, strict=True)]
        room = self.objective.allowed - fit.squared_error
        ranks = resizing.cheapest_ranks(losses, self.objective.lengths, cap, room)
        return resizing.narrowed(fit.cores, ranks)

    def _converge(self, cores: Cores, aim: float = 0.0, extra: int = 0) -> Fit:
        """After ``extra`` sweeps, go on until within the budget, or not soon below ``aim``."""
        fits = itertools.islice(sweeps(self.target, cores, self._spend), extra, None)
        goal = max(self.objective.allowed, 0.0)
        cores, squared_error, _ = converge(cores, fits, SETTINGS.stopping, goal, aim)
        fit = Fit(tuple(cores), squared_error)
        if self.objective.sort_key(fit) < self.objective.sort_key(self._found[-1]):
            self._found.append(fit)
            if self._is_within(fit):
                self.effort.reward(len(self._shape))
        self.report(self._found[-1])
        return fit

    def _spend(self, work: float) -> None:
        work *= 3 if is_complex(self._like) else 1
        if work > SETTINGS.max_step_work:
            if self._share == 1:  # Otherwise only the first stage ends.
                self.effort.deadline.record("effort")
            raise Exhausted
        self.effort.claim(work, self._share)
