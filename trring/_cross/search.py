"""Sweeping until fresh samples and the sweep before both confirm a train."""

import math
from dataclasses import dataclass

import numpy as np

import trring_backends as backends
from trring._cores.contraction import Cores
from trring._cores.factored import Goal
from trring._cores.norm import relative_distance
from trring._cores.precision import widened
from trring._cross.black_box import BlackBox
from trring._cross.estimate import (
    Estimate,
    climbed,
    clustered,
    measured_everywhere,
    errors_at,
    estimated,
    every_index,
    root_mean_square,
    uniform,
)
from trring._cross.settings import SETTINGS
from trring._cross.sweep import Interpolation
from trring._kernels.arrays import HostArray, size, zeros
from trring._kernels.effort import Exhausted, StopReason
from trring._kernels.progress import Report
from trring._kernels.tolerance import Tolerance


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
        self._guides = self._first_guides()
        self.tolerance = Tolerance(goal.rtol, box.like, len(box.shape))
        self._rtol = max(min(goal.rtol or 0, 1), self.tolerance.rounding)

    @property
    def _is_small(self) -> bool:
        """Whether to evaluate the whole grid, and so measure the error."""
        affordable = max(SETTINGS.small_grid, self._box.evaluations / SETTINGS.known_share)
        return math.prod(self._box.shape) <= min(affordable, self._most)

    def run(self, report: Report) -> Sampled:
        box, (model,) = self._box, widened([self._box.like])
        self._best: Cores = [zeros(model, (1, length, 1)) for length in box.shape]
        if not box(self._guides[:1]).any():
            return Sampled(self._best, 0.0, "finished", is_blind=not self._is_small)
        with backends.get(model).scope(model):
            try:
                interpolation = Interpolation(box, model, self._guides[0], self._rng)
                if isinstance(outcome := self._converge(interpolation, report), Sampled):
                    return outcome
            except Exhausted:
                outcome = "max_evaluations" if self._is_limited else "effort"
            box.limit = self._most
            count = int(min(self._final_samples, self._most - box.evaluations))
            error = (
                self._estimate(self._best, count).relative_error if count or self._is_small else 1
            )
        return Sampled(self._best, error, outcome)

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

    def _estimate(self, cores: Cores, count: int) -> Estimate:
        if self._is_small:
            self._box.limit = self._most
            return measured_everywhere(self._box, cores)
        return estimated(self._box, cores, count, self._rng)

    def _converge(self, interpolation: Interpolation, report: Report) -> Sampled | StopReason:
        box, aim, max_rank = self._box, SETTINGS.sampling_share * self._rtol, self._goal.max_rank
        cut = aim / SETTINGS.interpolation_loss / math.sqrt(len(box.shape))
        # The first sweep is of rank 1, so that there is a result after few evaluations.
        self._best = previous = interpolation.sweep(self._guides[:0], 0, cut, 1, False)
        estimate = Estimate(math.inf, self._guides)
        least, mark, most_storage, idle, stalls = math.inf, math.inf, 0, 0, 0
        gross_sweeps = 0
        suspects, _ = self._probed(interpolation, previous)
        while True:
            if not (idle or self._is_limited):
                box.limit = 2 * box.evaluations + SETTINGS.effort
            leading = np.concatenate([self._leading_guides(previous, estimate), suspects])
            guides = np.concatenate([leading, estimate.points])
            cores = interpolation.sweep(guides, len(leading), cut, max_rank, idle > 0)
            storage = sum(map(size, cores))
            if least == math.inf:
                self._best = cores
            rank = max(core.shape[0] for core in cores)
            estimate = self._estimate(cores, max(SETTINGS.guide_samples, 2 * rank))
            suspects, is_gross = self._probed(interpolation, cores)
            is_open = is_gross and gross_sweeps < 6
            gross_sweeps += is_open and estimate.relative_error <= aim
            if estimate.relative_error <= aim and not is_open and self._is_settled(cores, previous):
                self._best, box.limit, limit = cores, max(self._most, box.limit), box.limit
                estimate = self._estimate(cores, self._final_samples)
                if estimate.relative_error <= aim:
                    report(storage, estimate.relative_error)
                    return Sampled(cores, estimate.relative_error, "rtol")
                box.limit = limit
            error, previous = max(estimate.relative_error, aim), cores
            report(storage, estimate.relative_error)

            if error <= least:
                self._best, least = cores, error
            mark, idle = (error, 0) if error < SETTINGS.progress * mark else (mark, idle + 1)
            # Within the tolerance, ranks that still grow are fitting the function's own noise.
            is_growing = storage > SETTINGS.growth * most_storage and not (
                aim < least <= self.tolerance.limit / 2
            )
            stalls = stalls + 1 if idle and not is_growing else 0
            most_storage = max(most_storage, storage)
            if stalls >= SETTINGS.patience and not len(self._unmet_start(cores)):
                return "stalled"
            if idle and not interpolation.is_growing and (error > aim or idle > 1):
                cut /= SETTINGS.interpolation_loss

    def _is_settled(self, cores: Cores, previous: Cores) -> bool:
        """Tell whether a sweep has changed little, also in parts too small for samples to find."""
        return self._is_small or (
            not len(self._unmet_start(cores))
            and relative_distance(previous, cores) <= SETTINGS.agreement_share * self._rtol
        )

    def _probed(self, interpolation: Interpolation, cores: Cores) -> tuple[HostArray, bool]:
        """Probe where samples seldom fall. Return the worst points, and whether one is far off."""
        box = self._box
        count = int(np.clip(SETTINGS.probe_share * box.evaluations, SETTINGS.probes, SETTINGS.most_probes))
        corners = clustered(box.shape, SETTINGS.probes // 2, self._rng)
        points = np.concatenate([corners, interpolation.neighbours(count - len(corners))])
        errors = errors_at(box, cores, points) / np.maximum(np.abs(box(points)), root_mean_square(cores))
        errors, first = np.unique(errors, return_index=True)
        import os
        if os.environ.get("V"): print(box.evaluations, max(c.shape[0] for c in cores), errors[-3:]/self._rtol)
        worst = first[errors > self._rtol][::-1][: SETTINGS.probe_guides]
        return points[worst], bool(errors[-1] > SETTINGS.gross_error * self._rtol)

    def _unmet_start(self, cores: Cores) -> HostArray:
        """Find the user's indices that have not guided a sweep and are off, the worst first."""
        if not len(self._start):
            return np.empty(0, dtype=int)
        errors = errors_at(self._box, cores, self._start)
        allowed = self._rtol * np.maximum(np.abs(self._box(self._start)), root_mean_square(cores))
        return np.argsort(-errors / allowed, kind="stable")[: np.count_nonzero(errors > allowed)]

    def _leading_guides(self, cores: Cores, estimate: Estimate) -> HostArray:
        """Return what the global search finds, and some of the user's indices."""
        rank = max(core.shape[0] for core in cores)
        unmet = self._unmet_start(cores)[: max(2 * SETTINGS.columns, rank)]
        given, self._start = self._start[unmet], np.delete(self._start, unmet, axis=0)
        anywhere = uniform(self._box.shape, SETTINGS.climbs // 2, self._rng)
        origins = np.concatenate([estimate.points[: SETTINGS.climbs - len(anywhere)], anywhere])
        return np.concatenate([climbed(self._box, cores, origins), given])
