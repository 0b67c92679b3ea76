"""Estimating a train's error on fresh samples, and searching for where it is largest."""

import math
from dataclasses import dataclass

import numpy as np

from trring._cores.contraction import Cores
from trring._cores.extrema import ascent_moves, fibres, values_at
from trring._cores.norm import log_norm
from trring._cores.sampling import draw
from trring._cross.black_box import BlackBox
from trring._kernels.arrays import HostArray
from trring._kernels.scaling import quotient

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


def every_index(shape: tuple[int, ...]) -> HostArray:
    """List the indices of a small grid."""
    steps = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))])
    return np.arange(math.prod(shape))[:, None] // steps % np.array(shape)


def root_mean_square(cores: Cores) -> float:
    """Return the size of a typical entry."""
    return math.exp(float(log_norm(cores)) - sum(math.log(core.shape[1]) for core in cores) / 2)


def estimated(box: BlackBox, cores: Cores, count: int | None, rng: np.random.Generator) -> Estimate:
    """Estimate ``‖train − function‖ / ‖function‖`` from ``count`` samples. None measures it on all.

    Half are uniform, and half are drawn by the train's |entry|², since uniform samples miss a
    narrow peak even if it holds the whole norm. Each is weighted by the inverse of the mixed density.
    """
    typical = 0.0 if count is None else root_mean_square(cores)
    if count is None:
        points = every_index(box.shape)
    else:
        drawn = [draw(cores, count // 2, rng)] if typical and count > 1 else []
        points = np.concatenate([uniform(box.shape, count - sum(map(len, drawn)), rng), *drawn])
    exact, approximate = box(points), values_at(cores, points)
    peak = max(np.abs(exact).max(), np.abs(approximate).max(), np.finfo(float).tiny)
    scales = (
        np.maximum(np.hypot(typical, np.abs(approximate)) / peak, _LEAST_SCALE) if typical else 1
    )
    errors = np.abs(exact / peak - approximate / peak) / scales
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
