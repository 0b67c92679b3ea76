"""Estimating a train's error on fresh samples, and searching for where it is largest."""

import math
from dataclasses import dataclass

import numpy as np

from trring._base.arrays import HostArray
from trring._cores.arithmetic import add
from trring._cores.contraction import Cores
from trring._cores.evaluation import values_at
from trring._cores.extrema import ascent_moves, fibres
from trring._cores.norm import log_norm
from trring._cores.sampling import Marginals
from trring._cross.black_box import BlackBox
from trring._cross.points import Vicinity, uniform
from trring._values.scalars import scale

# The logarithm of the largest ratio that is told from infinity.
_LOG_HUGE = 700.0


@dataclass(frozen=True)
class Estimate:
    """A relative error, and the samples that it rests on, from the one that adds most to it."""

    relative_error: float
    points: HostArray


class Check:
    """Compares a train with the function. It works in logarithms, since scales vary without end."""

    def __init__(self, box: BlackBox, cores: Cores) -> None:
        self._box, self._cores, self._marginals = box, cores, Marginals(cores)
        # The logarithm of the root mean square of the train's entries.
        self._log_typical = self._marginals.log_norm - sum(map(math.log, box.shape)) / 2

    def estimated(self, count: int, suspects: HostArray, rng: np.random.Generator) -> Estimate:
        """Estimate ``‖train − function‖ / ‖function‖`` by importance sampling, on fresh samples.

        Uniform samples miss a narrow peak even if it holds the whole norm, and a rare region even
        if it holds the whole error. So a third are drawn by the train's |entry|², and a third about
        the ``suspects``. Each counts inversely to the mixed density (the balance heuristic).
        """
        shape, share = self._box.shape, count // 3
        weighted = share if self._log_typical > -math.inf else 0
        nearby = share if len(suspects) else 0
        parts = [uniform(shape, count - weighted - nearby, rng)]
        if weighted:
            parts.append(self.by_size(weighted, rng))
        if nearby:
            vicinity = Vicinity(shape, suspects)
            parts.append(vicinity.draw(nearby, rng))
        points = np.concatenate(parts)
        values = values_at(self._cores, points)
        densities = [np.full(count, math.log(len(parts[0])))]
        if weighted:
            densities.append(math.log(weighted) + 2 * (_log(values) - self._log_typical))
        if nearby:
            densities.append(math.log(nearby) + vicinity.log_density(points))
        exact, log_densities = self._box(points), np.logaddexp.reduce(densities)
        errors = 2 * _log_gaps(exact, values) - log_densities
        gap, norm = map(np.logaddexp.reduce, (errors, 2 * _log(exact) - log_densities))
        return Estimate(_ratio(gap / 2, norm / 2), points[np.argsort(-errors, kind="stable")])

    def by_size(self, count: int, rng: np.random.Generator) -> HostArray:
        """Draw indices by the train's |entry|²."""
        return self._marginals.draw(count, rng)

    def shares(self, points: HostArray) -> HostArray:
        """Return the error at each point, relative to the train's norm."""
        log_errors = _log_gaps(self._box(points), values_at(self._cores, points))
        return np.asarray(
            np.exp(np.minimum(log_errors - max(self.log_norm, -1e300), _LOG_HUGE / 4))
        )

    @property
    def log_norm(self) -> float:
        return self._marginals.log_norm

    @property
    def typical(self) -> float:
        """The root mean square of the train's entries."""
        return math.exp(min(self._log_typical, _LOG_HUGE))

    def errors(self, points: HostArray) -> HostArray:
        """Return the error at each point, relative to its value or to a typical one if larger."""
        exact = self._box(points)
        log_errors = _log_gaps(exact, values_at(self._cores, points))
        scales = np.maximum(_log(exact), max(self._log_typical, -2 * _LOG_HUGE))
        return np.asarray(np.exp(np.minimum(log_errors - scales, _LOG_HUGE)))

    def distance(self, other: Cores) -> float:
        """Return ``‖other − train‖ / ‖train‖``."""
        gap = float(log_norm(add(other, scale(self._cores, -1.0))))
        return _ratio(gap, self._marginals.log_norm)

    def climbed(self, points: HostArray) -> HostArray:
        """Move each point to a larger error, by a rook move on one axis or on all at once."""
        pairs = zip(self._box.fibres(points), fibres(self._cores, points), strict=True)
        moves = ascent_moves(points, [_log_gaps(*pair) for pair in pairs])
        table = np.concatenate(moves)
        errors = _log_gaps(self._box(table), values_at(self._cores, table)).reshape(len(moves), -1)
        return np.asarray(moves[errors.argmax(axis=0), np.arange(len(points))])


def _ratio(log_error: float, log_size: float) -> float:
    return 0.0 if log_error == -math.inf else math.exp(min(log_error - log_size, _LOG_HUGE))


def _log(values: HostArray) -> HostArray:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.abs(values)))


def _log_gaps(exact: HostArray, values: HostArray) -> HostArray:
    """Return log |exact − values|. A value that has overflowed is infinitely far off."""
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = _log(exact - values)
    return np.where(np.isnan(gaps), math.inf, gaps)
