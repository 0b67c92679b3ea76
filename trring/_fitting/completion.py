"""Growing a ring on observed entries, with its ranks chosen by hold-out validation.

Errors here are mean squared errors (``mse``) unless they are called relative.
"""

import itertools
import math
import operator
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from trring._base.arrays import HostArray, namespace, zeros
from trring._base.effort import Deadline, Effort, Exhausted, StopReason
from trring._base.goal import Goal
from trring._base.progress import Report
from trring._base.scaling import spread
from trring._check.tolerance import default_rtol
from trring._cores import edges
from trring._cores.contraction import Cores, ranks_of, storage_of
from trring._fitting import resizing
from trring._fitting.als import Fit
from trring._fitting.completion_settings import SETTINGS
from trring._fitting.convergence import StoppingRule, converge
from trring._fitting.observations import Observations
from trring._fitting.rank_search import Objective, RankSearch
from trring._fitting.ring_target import RingTarget
from trring._fitting.sparse_als import sparse_sweeps
from trring._kernels.norms import energy


@dataclass(frozen=True)
class Completed:
    """A ring, the relative error estimated for it on held-out entries, and why the search ended."""

    cores: Cores
    held_out_error: float | None = None
    stop_reason: StopReason = "finished"


@dataclass(frozen=True)
class _Validated:
    """A ring with its errors, and the one that ranks are chosen by: its ``score``."""

    cores: Cores
    ranks: tuple[int, ...]
    score: float
    training_mse: float
    held_out_mse: float


def _best(*fits: _Validated) -> _Validated:
    return min(fits, key=lambda fit: fit.score)


class Completion:
    """Fits rings to entries of a moderate scale that are not all zero.

    ``groups`` numbers the entries from 0 up. Those of one number are held out together.
    """

    def __init__(
        self,
        seen: Observations,
        groups: HostArray,
        rtol: float | None,
        deadline: Deadline,
        seed: int,
        report: Report,
    ) -> None:
        self._seen, self._groups, self._rtol, self._deadline = seen, groups, rtol, deadline
        self._rng, self._report = np.random.default_rng(seed), report
        self._shape, self._bonds = seen.shape, range(len(seen.shape))
        self._mean_square = energy(seen.values) / seen.count
        self._rounding = default_rtol(seen.values, len(seen.shape)) ** 2 * self._mean_square
        self._exact = SETTINGS.exact_margin * self._rounding
        # The error at which a fit is good enough.
        self._goal = self._exact
        if rtol is not None:
            self._goal = max(self._rounding, min(rtol, 1) ** 2 * self._mean_square)
        self._prior_weight, self._work = SETTINGS.prior_weight, 0.0
        self._limits = [math.inf] * len(seen.shape)
        self._split()

    def run(self, ranks: Sequence[int] | None, max_rank: int | None) -> Completed:
        """Find a ring without the held-out entries, then fit it to all the entries."""
        if ranks:
            self._limits = list(ranks)
        elif max_rank:
            self._limits = [max_rank] * len(self._shape)
        elif len(self._shape) == 2:
            # Only the product of a matrix's two ranks matters, and one bond can reach every value.
            self._limits[0] = 1
        with self._stage():
            best = self._grow_to(ranks) if ranks else self._grow()
        if not ranks:
            with self._stage():
                best = self._prune(best)
        if best.score > self._goal and self._seen.count <= SETTINGS.most_entries_to_restart:
            with self._stage():
                best = self._restart() or best
        with self._stage():
            cores, mse = self._fit(self._seen, best.cores, SETTINGS.fine)
        if best.score <= self._goal < mse:
            cores, mse = best.cores, best.score
        held_out_mse = best.held_out_mse
        if best.score > self._goal and self._held is not self._seen:
            # A fit that has since left a local minimum is no longer the one that was validated.
            has_moved = mse < SETTINGS.large_decrease * best.training_mse
            if has_moved or self._seen.count <= SETTINGS.most_entries_to_restart:
                with self._stage(), suppress(Exhausted):
                    held_out_mse = self._cross_validate(cores, held_out_mse)
        reason = self._deadline.stop_reason
        if reason == "finished" and min(best.score, max(held_out_mse, mse)) > self._goal:
            reason = "stalled"
        elif reason == "finished" and self._rtol is not None:
            reason = "rtol"
        estimate = None if self._held is self._seen else self._relative(held_out_mse)
        return Completed(cores, estimate, reason)

    def _relative(self, mse: float) -> float:
        return math.sqrt(mse / self._mean_square)

    @contextmanager
    def _stage(self) -> Iterator[None]:
        """Keep some of the time for the stages that follow."""
        whole, self._deadline = self._deadline, self._deadline.part(SETTINGS.time_share)
        yield
        self._deadline = whole

    def _has_time(self) -> bool:
        return self._deadline.stop_reason != "max_time" and self._deadline.allows()

    def _folds(self) -> Iterator[tuple[Observations, Observations]]:
        """Yield training and held-out entries, never holding out the same entry twice."""
        total = int(self._groups.max()) + 1
        if count := min(int(SETTINGS.held_out_share * total), SETTINGS.most_held_out):
            folds = self._rng.permutation(total)[self._groups] // count
            for fold in range(int(folds.max()) + 1):
                train, held = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
                yield self._seen.subset(train), self._seen.subset(held)

    def _split(self) -> None:
        """Draw the entries to hold out. If there are too few, all of them serve on both sides."""
        self._train, self._held = next(self._folds(), (self._seen, self._seen))

    def _cross_validate(self, cores: Cores, held_out_mse: float) -> float:
        """Estimate the error from several folds, where one is too small to be reliable.

        Each fit starts from the ring with noise added, so that it forgets the held-out entries.
        """
        times, most = SETTINGS.perturbation
        share = min(times * self._relative(held_out_mse), most)
        total, count = 0.0, 0
        for train, held in self._folds():
            noise = resizing.random_cores(cores[0], self._shape, ranks_of(cores), 1.0, self._rng)
            start = [
                core + share * math.sqrt(energy(core) / energy(other)) * other
                for core, other in zip(cores, noise, strict=True)
            ]
            fitted, _ = self._fit(train, start)
            if not self._has_time():
                raise Exhausted
            total, count = total + held.count * held.mean_error(fitted), count + held.count
            if count >= SETTINGS.enough_held_out:
                break
        return total / count

    def _grow_to(self, ranks: Sequence[int]) -> _Validated:
        """Grow to the ranks, since a start at full ranks often ends in a poor local minimum."""
        fit, unlimited = self._rank_one(), [math.inf] * len(ranks)
        fit = resizing.grow(
            fit, self._validate, lambda _: self._has_time(), SETTINGS.growth, ranks, self._rng
        )
        # Widening beyond the ranks and narrowing again leads out of most minima that remain.
        for _ in range(SETTINGS.patience):
            mse = fit.training_mse
            if mse <= self._goal or self._work > SETTINGS.patience_work or not self._has_time():
                break
            wide = self._widened(fit, self._bonds, unlimited) or fit.cores
            trial = self._validate(resizing.narrowed(self._fit(self._train, wide)[0], ranks))
            change = abs(trial.training_mse - mse)
            if change < (1 - SETTINGS.progress) * mse < self._mean_square / 100:
                break
            fit = min(fit, trial, key=lambda fit: fit.training_mse)
        return self._validate(fit.cores, SETTINGS.fine)

    def _grow(self) -> _Validated:
        """Widen the ring for as long as it predicts better, and return the best."""
        best = fit = self._rank_one()
        failures, stall_at, stop_at = 0, SETTINGS.patience_work, math.inf
        is_default, values = self._rtol is None and not self._deadline.is_set, self._seen.values
        variance = energy(values - namespace(values).mean(values)) / self._seen.count
        allowance = max(SETTINGS.accurate_work, SETTINGS.accurate_work_per_entry * self._seen.count)
        while best.score > self._goal and self._storage(fit.cores) < self._train.count:
            if self._held is self._seen or not self._has_time():
                break
            if self._work > stop_at:
                self._deadline.record("effort")
                break
            bonds: Container[int] = self._bonds
            if not failures:
                bonds = resizing.bonds_to_widen(fit.cores, self._limits, SETTINGS.min_gain_share)
            if not (wider := self._widened(fit, bonds, self._limits)):
                break
            fit = self._validate(wider)
            if fit.score < SETTINGS.large_decrease * best.score:
                allowed = SETTINGS.allowed_increase * max(fit.held_out_mse, self._exact)
                fit = self._compress(fit, allowed)
            if fit.score < SETTINGS.progress * best.score:
                failures, stall_at = 0, self._work + SETTINGS.patience_work
            else:
                failures += 1
            best = _best(best, fit)
            if failures == SETTINGS.patience or self._work > stall_at:
                break
            if is_default and best.score < SETTINGS.accurate * variance:
                stop_at = min(stop_at, self._work + allowance)
        return best

    def _compress(self, fit: _Validated, allowed: float) -> _Validated:
        """Look for a smaller ring that predicts as well, within a mean squared distance of a fit.

        Spare ranks slow the sweeps down, and often run round the loop, where narrowing misses them.
        The rank search removes them, with the fit as a target that has no missing entries.
        """
        if max(fit.ranks) == 1 or len(self._shape) == 2 or not self._has_time():
            return fit
        target, seed = RingTarget(fit.cores), int(self._rng.integers(2**32))
        allowed *= target.norm_squared / self._mean_square
        objective = Objective(self._shape, allowed, max(fit.ranks))
        effort = _CappedEffort(self._deadline, SETTINGS.rank_search_work)
        found = RankSearch(target, objective, Fit(target.cores, 0.0), effort, seed).run()
        if not found or not self._is_allowed(found[0].cores):
            return fit
        return _best(self._validate(spread(found[0].cores, target.exponent)), fit)

    def _prune(self, best: _Validated) -> _Validated:
        """Narrow the ring for as long as that does not harm its predictions.

        Spare ranks slow the sweeps down, so where it is cheap this goes on past a small increase.
        """
        fit, stall_at = best, self._work + SETTINGS.patience_work
        while max(fit.ranks) > 1 and self._has_time():
            losses = resizing.narrowing_losses(fit.cores)
            cap = SETTINGS.progress * self._storage(fit.cores)
            ranks = resizing.cheapest_ranks(losses, self._shape, cap)
            fit = self._validate(resizing.narrowed(fit.cores, ranks))
            if fit.score <= best.score:
                best, stall_at = fit, self._work + SETTINGS.patience_work
            elif fit.score > SETTINGS.allowed_increase * best.score or self._work > stall_at:
                break
        return self._minimize(best) if best.score <= self._goal else best

    def _minimize(self, best: _Validated) -> _Validated:
        """Lower the ranks of a ring that is good enough, until no single bond can be narrowed."""
        if self._goal > self._exact:
            best = self._compress(best, max(self._goal - best.held_out_mse, self._goal / 4))
        best = self._as_train(best)
        stop_at = self._work + SETTINGS.patience_work
        for k in self._bonds:
            while best.ranks[k] > 1 and self._work < stop_at and self._has_time():
                ranks = [rank - (j == k) for j, rank in enumerate(best.ranks)]
                fit = self._validate(resizing.narrowed(best.cores, ranks))
                if fit.score > self._goal:
                    break
                best, stop_at = fit, self._work + SETTINGS.patience_work
        return best

    def _as_train(self, best: _Validated) -> _Validated:
        """Try deleting each edge, since narrowing a ring seldom leads to a smaller train."""
        cores = best.cores
        for share, (k, rank) in itertools.product(SETTINGS.train_shares, enumerate(best.ranks)):
            if rank > 1 and self._has_time():
                rtol = share * self._relative(self._goal)
                goal = edges.relative_to(cores, Goal(rtol))
                storage = self._storage(best.cores)
                with suppress(edges.TooLarge):
                    train = edges.reroute(cores, k, rank, goal, storage).cores
                    if self._storage(train) < storage and self._is_allowed(train):
                        best = _best(self._validate(train), best)
        return best

    def _restart(self) -> _Validated | None:
        """Look for a ring that is good enough, from new starts and splits, under weak priors.

        Such fits may overfit or diverge, so one counts only if it meets the goal on both sides.
        """
        before = self._train, self._held, self._prior_weight
        stop_at = self._work + SETTINGS.restart_work
        nearly_exact = SETTINGS.nearly_exact * self._mean_square
        for attempt, weight in enumerate(SETTINGS.restart_prior_weights):
            if self._work > stop_at or not self._has_time():
                break
            self._prior_weight = weight
            self._split()
            # Trains need their bonds widened one at a time, and true rings all at once.
            steps = [self._bonds] if attempt % 2 else [[k] for k in self._bonds]
            fit = self._rank_one()
            while fit.training_mse > self._goal and self._work < stop_at and self._has_time():
                rings = (self._widened(fit, bonds, self._limits) for bonds in steps)
                fits = [
                    self._validate(ring) for ring in rings if ring and self._is_determined(ring)
                ]
                if not fits:
                    break
                fit = min(fits, key=lambda fit: fit.training_mse)
                if fit.training_mse < nearly_exact:
                    fit = self._validate(fit.cores, SETTINGS.fine)
            if fit.score < nearly_exact or fit.training_mse <= self._goal:
                fit = self._prune(self._compress(fit, SETTINGS.allowed_increase * fit.score))
            if fit.score <= self._goal and self._is_bounded(fit.cores):
                return fit
        self._train, self._held, self._prior_weight = before
        return None

    def _is_allowed(self, cores: Cores) -> bool:
        return all(map(operator.le, ranks_of(cores), self._limits))

    def _is_determined(self, cores: Cores) -> bool:
        """Tell whether the entries outnumber a ring's parameters, less those of its gauge."""
        return self._storage(cores) - sum(r * r for r in ranks_of(cores)) + 1 < self._train.count

    def _is_bounded(self, cores: Cores) -> bool:
        most = SETTINGS.largest_mean_square * self._mean_square * math.prod(self._shape)
        target = RingTarget(cores)
        return math.ldexp(most, -2 * target.exponent) > target.norm_squared

    def _storage(self, cores: Cores) -> int:
        return storage_of(self._shape, ranks_of(cores))

    def _rank_one(self) -> _Validated:
        """Fit a ring of rank 1. If time runs out, the mean of the entries may predict better."""
        values, ranks = self._train.values, [1] * len(self._shape)
        norm = math.sqrt(self._mean_square * math.prod(self._shape))
        fit = self._validate(resizing.random_cores(values, self._shape, ranks, norm, self._rng))
        if self._has_time():
            return fit
        first, *others = (zeros(values, (1, n, 1)) + 1 for n in self._shape)
        mean = self._validate([namespace(values).mean(values) * first, *others])
        return min(mean, fit, key=lambda fit: fit.held_out_mse)

    def _widened(
        self, fit: _Validated, bonds: Container[int], limits: Sequence[float]
    ) -> Cores | None:
        ranks = resizing.wider_ranks(fit.cores, bonds, SETTINGS.growth, limits)
        return None if ranks == fit.ranks else resizing.widened(fit.cores, ranks, self._rng)

    def _validate(self, cores: Cores, rule: StoppingRule = SETTINGS.coarse) -> _Validated:
        """Fit the training entries, and measure the ring on the held-out ones."""
        cores, training_mse = self._fit(self._train, cores, rule)
        held_out_mse = self._held.mean_error(cores)
        # The goal has to be met on both sides, and below it all fits are equally good.
        score = held_out_mse if held_out_mse > self._goal else max(training_mse, self._goal)
        return _Validated(cores, ranks_of(cores), score, training_mse, held_out_mse)

    def _fit(
        self, seen: Observations, cores: Cores, rule: StoppingRule = SETTINGS.coarse
    ) -> tuple[Cores, float]:
        """Sweep until the error settles or time runs out. Without a sweep the error is infinite."""

        def sweeps() -> Iterator[tuple[Cores, float]]:
            with suppress(Exhausted):
                for swept, mse in sparse_sweeps(seen, cores, self._prior_weight, self._spend):
                    self._report(self._storage(cores), self._relative(mse))
                    yield swept, mse

        return converge(cores, sweeps(), rule, self._rounding / 16)[:2]

    def _spend(self, work: float) -> None:
        self._deadline.require(work)
        self._work += work


class _CappedEffort(Effort):
    """An allowance of work that a deadline can cut short, but not extend."""

    def __init__(self, deadline: Deadline, work: float) -> None:
        super().__init__(None, work)
        self._limit = deadline

    def allows(self, work: float = 0.0, share: float = 1.0) -> bool:
        return super().allows(work, share) and self._limit.allows(work)
