"""Sweeping until fresh samples and the sweep before both confirm a train."""

import math
from dataclasses import dataclass

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, like, size, zeros
from trring._base.effort import Exhausted, StopReason
from trring._base.goal import Goal
from trring._base.progress import Report
from trring._base.scaling import spread, times_power_of_two
from trring._check.tolerance import Tolerance
from trring._cores.contraction import Cores, ranks_of
from trring._cores.precision import to_double
from trring._cores.reshaping import rounded_train
from trring._cross.black_box import BlackBox
from trring._cross.estimate import Check, Estimate
from trring._cross.points import clustered, every_index, nudged, uniform
from trring._cross.settings import SETTINGS
from trring._cross.sweep import Interpolation
from trring_backends import Array


@dataclass(frozen=True)
class Sampled:
    """A train in double precision, its estimated error, and why sampling ended.

    ``is_blind`` tells that only a part of the grid was sampled, and was zero.
    """

    cores: Cores
    relative_error: float
    stop_reason: StopReason
    is_blind: bool = False


class Search:
    """One run of cross interpolation. Making it takes the first samples, which show the dtype."""

    def __init__(
        self, box: BlackBox, goal: Goal, start: HostArray, max_evaluations: int | None
    ) -> None:
        self._box, self._goal, self._rng = box, goal, np.random.default_rng(goal.seed)
        self._most, self._is_limited = max_evaluations or math.inf, max_evaluations is not None
        kept_back = math.ceil(min(SETTINGS.final_samples, SETTINGS.final_share * self._most))
        self._final_samples = kept_back
        box.limit = self._most if self._is_small else max(self._most - kept_back, 1)
        self._start = start[: int(min(len(start), box.limit // 2))]
        self._unused_start, self._suspects = self._start, self._start[:0]
        self._guides = self._first_guides()
        self.tolerance = Tolerance(goal.rtol, box.like, len(box.shape))
        self._rtol = max(min(goal.rtol or 0, 1), self.tolerance.rounding)

    @property
    def _is_small(self) -> bool:
        """Whether to evaluate the whole grid, which then costs little more."""
        affordable = max(SETTINGS.small_grid, self._box.evaluations / SETTINGS.known_share)
        return math.prod(self._box.shape) <= min(affordable, self._most)

    def run(self, report: Report) -> Sampled:
        box, (model,) = self._box, to_double([self._box.like])
        self._best: Cores = [zeros(model, (1, length, 1)) for length in box.shape]
        if not (self._is_small or box(self._guides[:1]).any()):
            return Sampled(self._best, 0.0, "finished", is_blind=True)
        with backends.get(model).scope(model):
            try:
                outcome = "finished" if self._is_small else self._converge(model, report)
            except Exhausted:
                outcome = "max_evaluations" if self._is_limited else "effort"
            if isinstance(outcome, Sampled):
                return outcome
            box.limit = self._most
            if self._is_small:
                return self._from_whole_grid(model)
            if not (count := int(min(self._final_samples, self._most - box.evaluations))):
                return Sampled(self._best, 1.0, outcome)
            estimate = Check(box, self._best).estimated(count, self._suspects, self._rng)
        return Sampled(self._best, estimate.relative_error, outcome)

    def _from_whole_grid(self, model: Array) -> Sampled:
        """Evaluate all that is left, and take a TT-SVD, whose error is no estimate."""
        values = self._box(every_index(self._box.shape))
        exponent = math.frexp(np.abs(values).max())[1]
        whole = like(model, times_power_of_two(values, -exponent))
        goal = Goal(self._goal.rtol and SETTINGS.whole_share * self._rtol, seed=self._goal.seed)
        train = rounded_train(whole, self._box.shape, goal)
        return Sampled(spread(train.cores, exponent), train.relative_error, "finished")

    def _first_guides(self) -> HostArray:
        """Sample at random, for longer while all is zero. Return the points, the largest first."""
        box = self._box
        room = box.limit - len(self._start)
        count = int(max(min(SETTINGS.guide_samples, SETTINGS.final_share * room), 1))
        points = every_index(box.shape) if self._is_small else uniform(box.shape, count, self._rng)
        points = np.concatenate([self._start, points])
        while not (values := box(points)).any() and not self._is_small:
            if 2 * len(points) > min(SETTINGS.zero_samples, box.limit):
                break
            points = np.concatenate([points, uniform(box.shape, len(points), self._rng)])
        return points[np.argsort(-np.abs(values), kind="stable")]

    def _converge(self, model: Array, report: Report) -> Sampled | StopReason:
        box, aim, max_rank = self._box, SETTINGS.sampling_share * self._rtol, self._goal.max_rank
        cut = aim / SETTINGS.interpolation_loss / math.sqrt(len(box.shape))
        interpolation = Interpolation(box, model, self._guides[0], self._rng)
        # The first sweep is of rank 1, so that there is a result after few evaluations.
        self._best = previous = interpolation.sweep(self._guides[:0], 0, cut, 1, False)
        check, estimate = Check(box, previous), Estimate(math.inf, self._guides)
        self._probe(interpolation, check, SETTINGS.probes)
        progress = _Progress(aim, self.tolerance.limit / 2)
        while not self._is_small:
            if not (progress.idle or self._is_limited):
                box.limit = 2 * box.evaluations + SETTINGS.effort
            leading = self._leading_guides(check, max(ranks_of(previous)), estimate)
            guides = np.concatenate([leading, estimate.points])
            cores = interpolation.sweep(guides, len(leading), cut, max_rank, progress.idle > 0)
            if progress.least == math.inf:
                self._best = cores
            check, storage = Check(box, cores), sum(map(size, cores))
            self._probe(interpolation, check, SETTINGS.probes)
            count = max(SETTINGS.guide_samples, 2 * max(ranks_of(cores)))
            estimate = check.estimated(count, self._suspects, self._rng)
            is_confirmed = False
            if estimate.relative_error <= aim and self._is_settled(check, previous):
                self._best = cores
                self._probe(interpolation, check, SETTINGS.last_probes, is_last=True)
                box.limit, limit = max(self._most, box.limit), box.limit
                estimate = check.estimated(self._final_samples, self._suspects, self._rng)
                is_confirmed, box.limit = estimate.relative_error <= aim, limit
            report(storage, estimate.relative_error)
            if is_confirmed:
                return Sampled(cores, estimate.relative_error, "rtol")

            error, previous = max(estimate.relative_error, aim), cores
            if error <= progress.least:
                self._best = cores
            progress.record(error, storage)
            if progress.stalls >= SETTINGS.patience and not len(self._unmet_start(check)):
                return "stalled"
            if progress.idle > (error <= aim) and not interpolation.is_growing:
                cut /= SETTINGS.interpolation_loss
        return "finished"

    def _is_settled(self, check: Check, previous: Cores) -> bool:
        """Tell whether a sweep has changed little, also in parts too small for samples to find."""
        return (
            not len(self._unmet_start(check))
            and check.distance(previous) <= SETTINGS.agreement_share * self._rtol
        )

    def _probe(
        self, interpolation: Interpolation, check: Check, fewest: int, *, is_last: bool = False
    ) -> None:
        """Probe, mostly where uniform samples seldom fall, and keep the worst as suspects."""
        box, rng = self._box, self._rng
        count = max(min(SETTINGS.probe_share * box.evaluations, SETTINGS.most_probes), fewest)
        count = int(min(count, box.limit - box.evaluations))
        if (few := count // 8) < 1:
            raise Exhausted
        # Each draw by size is dear, so it serves several times.
        large = check.by_size(min(few, SETTINGS.large_probes), rng)
        large = np.resize(large, (2 * few, len(box.shape)))
        parts = [choose(box.shape, few, rng) for choose in (clustered, uniform)]
        parts.append(nudged(box.shape, large, rng))
        if is_last:
            room = int(min(count, box.limit - box.evaluations - count))
            parts.append(interpolation.towards_ends(room))
        neighbours = interpolation.neighbours(count - 4 * few)
        points = np.concatenate([self._start, self._suspects, *parts, neighbours])
        # Equal errors mostly come from one index, or from its images under a symmetry.
        errors, first = np.unique(check.errors(points), return_index=True)
        self._suspects = points[first[errors > self._rtol][::-1][: SETTINGS.suspects]]

    def _unmet_start(self, check: Check) -> HostArray:
        """Find the user's indices that have not guided a sweep and are off, the worst first."""
        if not len(self._unused_start):
            return np.empty(0, dtype=int)
        errors = check.errors(self._unused_start)
        return np.argsort(-errors, kind="stable")[: np.count_nonzero(errors > self._rtol)]

    def _leading_guides(self, check: Check, rank: int, estimate: Estimate) -> HostArray:
        """Return what the global search finds, and some of the user's indices."""
        unmet = self._unmet_start(check)[: max(2 * SETTINGS.columns, rank)]
        given = self._unused_start[unmet]
        self._unused_start = np.delete(self._unused_start, unmet, axis=0)
        anywhere = uniform(self._box.shape, SETTINGS.climbs // 2, self._rng)
        origins = np.concatenate([estimate.points[: SETTINGS.climbs - len(anywhere)], anywhere])
        return np.concatenate([check.climbed(origins), given, self._suspects])


@dataclass
class _Progress:
    """Counts the sweeps since the error last fell (`idle`), and since the storage rose too."""

    aim: float
    acceptable: float
    least: float = math.inf
    idle: int = 0
    stalls: int = 0
    _mark: float = math.inf
    _most_storage: int = 0
    _refutations: int = 0

    def record(self, error: float, storage: int) -> None:
        self.least, self.idle = min(self.least, error), self.idle + 1
        if error < SETTINGS.progress * self._mark:
            self._mark, self.idle = error, 0
        is_refuted = self._mark <= self.aim < self.acceptable < error
        if is_refuted and self._refutations < SETTINGS.refutations:
            # An earlier estimate had missed this error, so mending it will be progress.
            self._mark, self.stalls, self._refutations = error, 0, self._refutations + 1
        # Within the tolerance, ranks that still grow are fitting the function's own noise.
        is_noise = self.aim < self.least <= self.acceptable
        is_growing = storage > SETTINGS.growth * self._most_storage and not is_noise
        self.stalls = self.stalls + 1 if self.idle and not is_growing else 0
        self._most_storage = max(self._most_storage, storage)
