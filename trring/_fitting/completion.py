"""Growing a ring on observed entries: to given ranks, or for as long as it predicts better."""

import math
from collections.abc import Container, Sequence

import numpy as np

from trring._fitting.observations import Observations
from trring._fitting.sparse_als import sparse_sweeps
from trring._kernels.arrays import HostArray, rotated
from trring._kernels.effort import Effort
from trring._kernels.progress import Report
from trring._kernels.scaling import energy, spread
from trring._kernels.tolerance import default_rtol
from trring._ring import resizing
from trring._ring.als import Fit
from trring._ring.contraction import Cores, ranks_of, storage_of
from trring._ring.rank_search import Budget, search_ranks
from trring._ring.ring_target import RingTarget

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 50_000
# The share by which each step widens a bond.
_GROWTH = 0.35
# Sweeps go on while they change the squared error by this share, and at most this many times.
_ROUGH, _FINE = (0.03, 40), (0.01, 300)
_FEW_SWEEPS = 4
# A step has to lower the squared error by this factor to count as progress, or as a leap.
_PROGRESS, _LEAP = 0.95, 0.1
# A random ring predicts nothing until its ranks are about right, so steps without progress are
# borne up to this number, and until they have taken this many multiplications.
_PATIENCE, _SPARE_WORK = 5, 1e10
# The effort of a search for a smaller ring after a leap.
_SHED_WORK = 3e9
# Narrowing has gone too far once the squared error is this many times the best.
_SETBACK = 4
# Errors on unseen entries count as equal below this many times the squared error of rounding.
_EXACT_MARGIN = 100


class Completion:
    """Fits rings to entries of a moderate scale that are not all zero."""

    def __init__(self, seen: Observations, seed: int, report: Report) -> None:
        self._seen, self._rng, self._report = seen, np.random.default_rng(seed), report
        self._shape, self._bonds = seen.shape, range(len(seen.shape))
        self._mean_square = energy(seen.values) / seen.count
        self._exact = default_rtol(seen.values, len(seen.shape)) ** 2 * self._mean_square
        self._floor, self._work = _EXACT_MARGIN * self._exact, 0.0

    def at_ranks(self, ranks: Sequence[int]) -> Cores:
        """Grow to the ranks, since a start at full ranks often ends in a poor local minimum."""
        seen, unlimited = self._seen, [math.inf] * len(ranks)
        fit = self._first(seen)
        while wider := self._widened(fit, self._bonds, ranks):
            fit = self._polish(seen, wider)
        # A detour through higher ranks leads out of most minima that remain.
        for _ in range(_PATIENCE):
            if fit.error <= self._floor or self._work > _SPARE_WORK:
                break
            wide = self._polish(seen, self._widened(fit, self._bonds, unlimited) or fit.cores)
            trial = self._polish(seen, resizing.narrowed(wide.cores, ranks))
            if abs(trial.error - fit.error) < (1 - _PROGRESS) * fit.error < self._mean_square / 100:
                break
            fit = min(fit, trial, key=lambda fit: fit.error)
        return self._polish(seen, fit.cores, _FINE).cores

    def at_best_ranks(self, max_rank: int | None, groups: HostArray) -> Cores:
        """Choose the ranks on entries that are held out, then fit all the entries.

        ``groups`` numbers the entries from 0 up. Those of one number are held out together.
        """
        total = int(groups.max()) + 1
        if count := min(int(_HELD_OUT_SHARE * total), _MOST_HELD_OUT):
            is_held = self._rng.permutation(total)[groups] < count
            held, train = (self._seen.subset(np.flatnonzero(part)) for part in (is_held, ~is_held))
            fit = self._prune(train, held, self._grow(train, held, max_rank))
        else:
            fit = self._first(self._seen)
        return self._polish(self._seen, fit.cores, _FINE).cores

    def _grow(self, train: Observations, held: Observations, max_rank: int | None) -> Fit:
        limits = [max_rank or math.inf] * len(self._shape)
        best = fit = self._judge(train, held, self._first(train).cores)
        failures, deadline = 0, _SPARE_WORK
        while best.error > self._floor and storage_of(self._shape, fit.ranks) < train.count:
            bonds = self._bonds if failures else resizing.busiest_bonds(fit.cores, limits)
            if not (wider := self._widened(fit, bonds, limits)):
                break
            fit = self._judge(train, held, wider)
            if fit.error < _LEAP * best.error:
                fit = self._shed(train, held, fit)
            if fit.error < _PROGRESS * best.error:
                failures, deadline = 0, self._work + _SPARE_WORK
            else:
                failures += 1
            best = min(best, fit, key=lambda fit: fit.error)
            if failures == _PATIENCE or self._work > deadline:
                break
        return best

    def _shed(self, train: Observations, held: Observations, fit: Fit) -> Fit:
        """Look for a smaller ring near a fit that may be turning exact.

        Spare ranks slow the sweeps down, and often run round the loop, where narrowing misses them.
        The rank search removes them, with the fit as a target that has no missing entries.
        """
        target = RingTarget(fit.cores)
        allowed = _SETBACK * fit.error / self._mean_square * target.norm_squared
        budget, effort = Budget(self._shape, allowed, max(fit.ranks)), Effort(None, _SHED_WORK)
        seed = int(self._rng.integers(2**32))
        found = search_ranks(target, budget, Fit(target.cores, 0.0), effort, seed, lambda _: None)
        if not found:
            return fit
        trial = self._judge(train, held, spread(found[0].cores, target.exponent))
        return min(trial, fit, key=lambda fit: fit.error)

    def _prune(self, train: Observations, held: Observations, best: Fit) -> Fit:
        """Narrow the ring for as long as that does not harm its predictions.

        Spare ranks slow the sweeps down, so where it is cheap this goes on past a small setback.
        """
        fit, deadline = best, self._work + _SPARE_WORK
        while max(fit.ranks) > 1:
            losses = resizing.narrowing_losses(fit.cores)
            cap = _PROGRESS * storage_of(self._shape, fit.ranks)
            ranks = resizing.cheapest_ranks(losses, self._shape, cap)
            fit = self._judge(train, held, resizing.narrowed(fit.cores, ranks))
            if fit.error <= best.error:
                best, deadline = fit, self._work + _SPARE_WORK
            elif fit.error > _SETBACK * best.error or self._work > deadline:
                break
        return best

    def _first(self, seen: Observations) -> Fit:
        norm = math.sqrt(self._mean_square * math.prod(self._shape))
        ranks = [1] * len(self._shape)
        return self._polish(
            seen, resizing.random_cores(seen.values, self._shape, ranks, norm, self._rng)
        )

    def _widened(self, fit: Fit, bonds: Container[int], limits: Sequence[float]) -> Cores | None:
        ranks = resizing.wider_ranks(fit.cores, bonds, _GROWTH, limits)
        return None if ranks == fit.ranks else resizing.widened(fit.cores, ranks, self._rng)

    def _judge(self, train: Observations, held: Observations, cores: Cores) -> Fit:
        """Fit some entries, and return the ring with its error on the others."""
        fit = self._polish(train, cores)
        return Fit(fit.cores, max(held.mean_error(fit.cores), self._floor))

    def _polish(self, seen: Observations, cores: Cores, until: tuple[float, int] = _ROUGH) -> Fit:
        (change, most), previous, ranks = until, math.inf, ranks_of(cores)
        widths = [left * right for left, right in zip(ranks, rotated(ranks, 1), strict=True)]
        for count, fit in enumerate(sparse_sweeps(seen, cores), 1):
            self._work += (seen.count + 10**4) * sum(width * (width + 100) for width in widths)
            self._report(storage_of(self._shape, ranks), math.sqrt(fit.error / self._mean_square))
            has_settled = count >= _FEW_SWEEPS and abs(previous - fit.error) < change * fit.error
            if has_settled or count == most or fit.error <= self._exact / 16:
                break
            previous = fit.error
        return fit
