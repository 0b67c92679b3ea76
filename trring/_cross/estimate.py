"""Estimating a train's error on fresh samples, and searching for where it is largest."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trring._cores.contraction import Cores, merge
from trring._cores.extrema import ascent_moves, fibres, values_at
from trring._cores.norm import log_norm
from trring._cores.sampling import draw
from trring._cross.black_box import BlackBox
from trring._cross.settings import SETTINGS
from trring._kernels.arrays import HostArray
from trring._cores.evaluation import full
import trring_backends as backends
from trring._kernels.scaling import quotient, times_two_to

# No sample is divided by less than this share of the largest, so that its square is finite.
_LEAST_SCALE = 1e-100


@dataclass(frozen=True)
class Estimate:
    """A relative error, and the samples that it rests on, from the one that adds most to it."""

    relative_error: float
    points: HostArray


def uniform(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> HostArray:
    """Draw indices, each as likely as any other."""
    return rng.integers(0, shape, (count, len(shape)))


def clustered(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> HostArray:
    """Draw indices near corners and diagonals, where uniform ones never fall if axes are many.

    Along a few runs of neighbouring axes, the relative position is the same: an end, or anywhere.
    """
    d = len(shape)
    positions = np.clip(rng.uniform(-0.5, 1.5, (count, d)), 0, 1)
    starts = rng.random((count, d)) < rng.uniform(0, SETTINGS.runs / d, (count, 1))
    positions = np.take_along_axis(positions, np.cumsum(starts, axis=1) % d, axis=1)
    return np.asarray(np.minimum(positions * shape, np.subtract(shape, 1)).astype(np.int64))


def every_index(shape: tuple[int, ...]) -> HostArray:
    """List the indices of a small grid."""
    steps = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))])
    return np.arange(math.prod(shape))[:, None] // steps % np.array(shape)


def root_mean_square(cores: Cores) -> float:
    """Return the size of a typical entry."""
    log_size = sum(math.log(core.shape[1]) for core in cores)
    return times_two_to(1.0, max(float(log_norm(cores)) - log_size / 2, -1e4) / math.log(2))


def estimated(box: BlackBox, cores: Cores, count: int, rng: np.random.Generator) -> Estimate:
    """Estimate ``‖train − function‖ / ‖function‖`` from fresh samples.

    Half are uniform, and half are drawn by the train's |entry|², since uniform samples miss a
    narrow peak even if it holds the whole norm. Each counts inversely to the mixed density.
    """
    typical = root_mean_square(cores)
    drawn = [draw(cores, count // 2, rng)] if typical and count > 1 else []
    points = np.concatenate([uniform(box.shape, count - sum(map(len, drawn)), rng), *drawn])
    values = values_at(cores, points)
    return _compared(points, box(points), values, np.hypot(typical, np.abs(values)) if drawn else 0)


def measured_everywhere(box: BlackBox, cores: Cores) -> Estimate:
    """Measure that error on the whole of a small grid."""
    # Some devices limit how many axes an array can have.
    half = len(cores) // 2
    dense = full([merge(arc) for arc in (cores[:half], cores[half:]) if arc])
    points = every_index(box.shape)
    return _compared(points, box(points), backends.get(dense).to_numpy(dense).ravel(), 0)


def _compared(points: HostArray, exact: HostArray, values: HostArray, scales: Any) -> Estimate:
    peak = max(np.abs(exact).max(), np.abs(values).max(), np.finfo(float).tiny)
    scales = np.maximum(scales / peak, _LEAST_SCALE)
    errors = np.abs(exact / peak - values / peak) / scales
    norms = float(np.linalg.norm(errors)), float(np.linalg.norm(exact / peak / scales))
    return Estimate(quotient(*norms, 0), points[np.argsort(-errors, kind="stable")])


def errors_at(box: BlackBox, cores: Cores, points: HostArray) -> HostArray:
    """Return the absolute error at each point."""
    return np.asarray(np.abs(box(points) - values_at(cores, points)))


def climbed(box: BlackBox, cores: Cores, points: HostArray) -> HostArray:
    """Move each point to a larger error, by a rook move on one axis or on all at once."""
    pairs = zip(box.fibres(points), fibres(cores, points), strict=True)
    moves = ascent_moves(points, [np.abs(exact - approximate) for exact, approximate in pairs])
    errors = errors_at(box, cores, np.concatenate(moves)).reshape(len(moves), -1)
    return np.asarray(moves[errors.argmax(axis=0), np.arange(len(points))])
