"""Ways to choose indices of a grid, which know nothing of the function."""

import math

import numpy as np

from trring._base.arrays import HostArray
from trring._cross.settings import SETTINGS

# At this rate of decay from one index to the next, a draw nearly always gives the centre.
_STEEPEST_RATE = 4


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


def near_ends(shape: tuple[int, ...], turns: HostArray, rng: np.random.Generator) -> HostArray:
    """Draw an index for each turn, a few steps from the grid's first entry or from its last.

    Consecutive turns go through every number of steps, at both ends, before one comes again.
    """
    last, totals = np.subtract(shape, 1), turns // 2 % (SETTINGS.nudges + 1)
    steps = np.minimum(rng.multinomial(totals, np.full(len(shape), 1 / len(shape))), last)
    return np.where(turns[:, None] % 2, steps, last - steps)


def nudged(shape: tuple[int, ...], points: HostArray, rng: np.random.Generator) -> HostArray:
    """Move each point on a few axes, by one step or to anywhere."""
    moved, rows = points.copy(), np.arange(len(points))
    for _ in range(SETTINGS.nudges):
        axes = rng.integers(len(shape), size=len(points))
        lengths, steps = np.take(shape, axes), rng.integers(-1, 2, len(points))
        near = np.clip(moved[rows, axes] + steps, 0, lengths - 1)
        is_jump = rng.random(len(points)) < 1 / SETTINGS.nudges
        moved[rows, axes] = np.where(is_jump, rng.integers(lengths), near)
    return moved


def every_index(shape: tuple[int, ...]) -> HostArray:
    """List the indices of a small grid."""
    steps = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))])
    return np.asarray(np.arange(math.prod(shape))[:, None] // steps % np.array(shape))


class Vicinity:
    """A distribution of known density about some centres, at every width from the grid's to none.

    It is an even mixture. Each part has a centre and a slope, and falls exponentially with the
    distance from that centre, in the 1-norm and with every axis scaled to length 1.
    """

    def __init__(self, shape: tuple[int, ...], centres: HostArray) -> None:
        self._lengths, self._centres = np.array(shape), centres
        # The gentlest slope moves the mean distance by two standard deviations of a uniform draw's.
        gentlest = 2 * math.sqrt(12 / len(shape))
        self._slopes = np.geomspace(gentlest, _STEEPEST_RATE * max(shape), SETTINGS.widths)
        self._rates = self._slopes[:, None] / self._lengths
        # (centre, slope, axis): geometric series, up to the centre and beyond it, times 1 − ratio.
        self._below = -np.expm1(-self._rates * (centres[:, None] + 1))
        beyond = self._lengths - 1 - centres[:, None]
        self._above = -np.expm1(-self._rates * beyond) * np.exp(-self._rates)

    def draw(self, count: int, rng: np.random.Generator) -> HostArray:
        """Draw indices, by inverting each axis's distribution function."""
        i, j = (rng.integers(len(parts), size=count) for parts in (self._centres, self._slopes))
        rates, below, centres = self._rates[j], self._below[i, j], self._centres[i]
        levels = rng.random(centres.shape) * (below + self._above[i, j])
        is_below = levels < below
        tails = np.where(is_below, 1 - levels, np.exp(-rates) - (levels - below))
        steps = (-np.log(np.maximum(tails, np.finfo(float).tiny)) / rates).astype(np.int64)
        return np.asarray(
            np.clip(centres + np.where(is_below, -steps, steps), 0, self._lengths - 1)
        )

    def log_density(self, points: HostArray) -> HostArray:
        """Return the logarithm of each point's probability, over that of a uniform draw."""
        means = (self._below + self._above) / -np.expm1(-self._rates) / self._lengths
        distances = np.stack([np.abs(points - c) @ (1 / self._lengths) for c in self._centres], 1)
        parts = -distances[..., None] * self._slopes - np.log(means).sum(axis=-1)
        parts = parts.reshape(len(points), -1)
        peaks = parts.max(axis=1)
        return np.asarray(peaks + np.log(np.exp(parts - peaks[:, None]).mean(axis=1)))
