"""Sweeping until fresh samples and the sweep before both confirm a train."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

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
from trring._cross.exploration import images
from trring._cross.points import clustered, nudged, uniform
from trring._cross.scrutiny import Scrutiny
from trring._cross.settings import SETTINGS
from trring._cross.sweep import Interpolation
from trring_backends import Array


@dataclass(frozen=True)
class Sampled:
    """A train in double precision, its estimated error, and why sampling ended.

    ``is_blind`` tells that only a part of the grid was sampled, and was zero. ``is_unsettled``
    tells that the estimate is what jumps may hide, which fresh samples kept on finding.
    """

    cores: Cores
    relative_error: float
    stop_reason: StopReason
    is_blind: bool = False
    is_unsettled: bool = False


class Search:
    """One run of cross interpolation. Making it takes the first samples, which show the dtype.

    A function that ``is_cheap`` is evaluated on the whole of a larger grid. A run that ``is_draft``
    ends with the first estimate that is low enough, and searches for nothing that it has missed.
    """

    def __init__(
        self,
        box: BlackBox,
        goal: Goal,
        start: HostArray,
        max_evaluations: int | None,
        *,
        is_cheap: bool = False,
        is_draft: bool = False,
    ) -> None:
        self._box, self._goal, self._rng = box, goal, np.random.default_rng(goal.seed)
        self._whole_grid = SETTINGS.cheap_grid if is_cheap else SETTINGS.small_grid
        self._is_draft, self._scrutiny = is_draft, Scrutiny(box, self._rng)
        self._most, self._is_limited = max_evaluations or math.inf, max_evaluations is not None
        kept_back = math.ceil(min(SETTINGS.final_samples, SETTINGS.final_share * self._most))
        self._final_samples = kept_back
        spent = box.cache.evaluations
        box.cache.limit = self._most if self._is_small else max(self._most - kept_back, spent + 1)
        self._start = start[: int(min(len(start), (box.cache.limit - spent) // 2))]
        self._unused_start, self._suspects = self._start, self._start[:0]
        self._guides = self._first_guides()
        self.tolerance = Tolerance(goal.rtol, box.like, len(box.shape))
        self._rtol = max(min(goal.rtol or 0, 1), self.tolerance.rounding)

    @property
    def _is_small(self) -> bool:
        """Whether to evaluate the whole grid, which then costs little more."""
        affordable = max(self._whole_grid, self._box.cache.evaluations / SETTINGS.known_share)
        return math.prod(self._box.cache.shape) <= min(affordable, self._most)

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
            box.cache.limit = self._most
            if self._is_small:
                return self._from_whole_grid(model)
            if not (count := int(min(self._final_samples, self._most - box.cache.evaluations))):
                return Sampled(self._best, 1.0, outcome)
            check = Check(box, self._best)
            estimate = check.estimated(count, self._suspects, self._rng)
            if outcome != "max_evaluations" and estimate.relative_error <= self.tolerance.limit:
                with suppress(Exhausted):
                    seen = self._scrutiny.missed(check, SETTINGS.sampling_share * self._rtol)[1]
                    estimate = replace(estimate, relative_error=max(estimate.relative_error, seen))
            return self._judged(check, self._best, estimate, outcome)

    def _judged(
        self, check: Check, cores: Cores, estimate: Estimate, reason: StopReason
    ) -> Sampled:
        """Claim no less than the errors that are known add up to, or than jumps may hide."""
        known = float(
            np.linalg.norm(check.shares(self._box.latest(SETTINGS.known_samples, self._rng)))
        )
        error, hidden = (
            max(estimate.relative_error, min(known, 1)),
            self._scrutiny.hidden_error(check, max(ranks_of(cores))),
        )
        return Sampled(cores, max(error, hidden), reason, is_unsettled=hidden > self._rtol)

    def _from_whole_grid(self, model: Array) -> Sampled:
        """Evaluate all that is left, and take a TT-SVD, whose error is no estimate."""
        values = self._box.whole()
        exponent = math.frexp(np.abs(values).max())[1]
        whole = like(model, times_power_of_two(values, -exponent))
        goal = Goal(self._goal.rtol and SETTINGS.whole_share * self._rtol, seed=self._goal.seed)
        train = rounded_train(whole, self._box.shape, goal)
        return Sampled(spread(train.cores, exponent), train.relative_error, "finished")

    def _first_guides(self) -> HostArray:
        """Sample at random, for longer while all is zero. Return the points, the largest first."""
        box = self._box
        if self._is_small:
            box.cache.whole()
            return self._start
        room = box.cache.limit - box.cache.evaluations - len(self._start)
        count = int(max(min(SETTINGS.guide_samples, SETTINGS.final_share * room), 1))
        points = np.concatenate([self._start, uniform(box.shape, count, self._rng)])
        while not (values := box(points)).any() and not self._is_small:
            if len(points) > min(
                SETTINGS.zero_samples / 2, box.cache.limit - box.cache.evaluations
            ):
                break
            more = (
                choose(box.shape, -(-len(points) // 2), self._rng)
                for choose in (uniform, clustered)
            )
            points = np.concatenate([points, *more])[: 2 * len(points)]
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
                box.cache.limit = 2 * box.cache.evaluations + SETTINGS.effort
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
            if estimate.relative_error <= aim and self._is_draft:
                return Sampled(cores, estimate.relative_error, "rtol")
            is_settled = estimate.relative_error <= aim and self._is_settled(check, previous)
            # Sweeps that all seem right and yet disagree are finding and losing small parts.
            if is_settled or (estimate.relative_error <= aim and progress.stalls):
                self._best = cores
                estimate = self._scrutinised(interpolation, check, aim)
                is_confirmed = is_settled and estimate.relative_error <= aim
            report(storage, estimate.relative_error)
            is_endless = self._scrutiny.failures >= SETTINGS.jump_failures and not len(
                self._scrutiny.guides
            )
            if (is_confirmed or is_endless) and self._scrutiny.hidden_error(
                check, max(ranks_of(cores))
            ) > self._rtol:
                self._whole_grid = SETTINGS.cheap_grid
                return "stalled"
            if is_confirmed:
                return self._judged(check, cores, estimate, "rtol")

            error, previous = max(estimate.relative_error, aim), cores
            if error <= progress.least:
                self._best = cores
            progress.record(error, storage)
            if progress.stalls >= SETTINGS.patience and not len(self._unmet_start(check)):
                return "stalled"
            if progress.idle > (error <= aim) and not interpolation.is_growing:
                cut /= SETTINGS.interpolation_loss
        return "finished"

    def _scrutinised(self, interpolation: Interpolation, check: Check, aim: float) -> Estimate:
        """Search for what a train that seems right has missed, and then estimate its error."""
        cache = self._box.cache
        self._probe(interpolation, check, SETTINGS.last_probes, is_last=True)
        missed, seen = self._scrutiny.missed(check, aim)
        self._suspects = np.concatenate([missed, self._suspects])
        cache.limit, limit = max(self._most, cache.limit), cache.limit
        estimate = check.estimated(self._final_samples, self._suspects, self._rng)
        cache.limit = limit
        return replace(estimate, relative_error=max(estimate.relative_error, seen))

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
        count = max(min(SETTINGS.probe_share * box.cache.evaluations, SETTINGS.most_probes), fewest)
        count = int(min(count, box.cache.limit - box.cache.evaluations))
        if (few := count // 8) < 1:
            raise Exhausted
        # Each draw by size is dear, so it serves several times.
        large = check.by_size(min(few, SETTINGS.large_probes), rng)
        large = np.resize(large, (2 * few, len(box.shape)))
        parts = [choose(box.shape, few, rng) for choose in (clustered, uniform)]
        parts.append(nudged(box.shape, large, rng))
        if is_last:
            room = int(min(count, box.cache.limit - box.cache.evaluations - count))
            parts.append(interpolation.towards_ends(room))
        parts.append(images(box.shape, large, few, rng))
        neighbours = interpolation.neighbours(count - 5 * few)
        points = np.concatenate([self._start, self._suspects, *parts, neighbours])
        # Equal errors mostly come from one index, or from its images under a symmetry.
        errors, first = np.unique(check.errors(points), return_index=True)
        worst = points[first[errors > self._rtol][::-1]]
        # The largest relative errors are often where the function is next to nothing.
        heaviest = (
            worst[np.argsort(-check.shares(worst), kind="stable")[:1]] if len(worst) else worst
        )
        self._suspects = np.concatenate([heaviest, worst[: SETTINGS.suspects]])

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
        return np.concatenate(
            [check.climbed(origins), given, self._suspects, self._scrutiny.guides]
        )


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
