"""Ways to choose indices of a grid, which know nothing of the function."""

import math
from collections.abc import Sequence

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


def row_major_steps(shape: Sequence[int]) -> HostArray:
    """Return how far a step along each axis of a small grid moves in its flat array."""
    return np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))])


def mirrored(shape: tuple[int, ...], points: HostArray, rng: np.random.Generator) -> HostArray:
    """Apply symmetries that functions often have: to all axes, to a run of them, or to every few.

    The axes are reflected, or turned round by a share of their length.
    """
    (count, d), lengths, axes = points.shape, np.array(shape), np.arange(len(shape))
    kinds, ends = rng.integers(4, size=(count, 1)), np.sort(rng.integers(d + 1, size=(count, 2)))
    strides = rng.integers(2, SETTINGS.strides + 1, (count, 1))
    is_in_run = (ends[:, :1] <= axes) & (axes < ends[:, 1:])
    is_chosen = (kinds < 2) | np.where(kinds == 2, is_in_run, (axes + ends[:, :1]) % strides == 0)
    turned = (points + (rng.random((count, 1)) * lengths).astype(np.int64)) % lengths
    return np.where(
        is_chosen, np.where(rng.random((count, 1)) < 0.75, lengths - 1 - points, turned), points
    )


def carried(shape: tuple[int, ...], points: HostArray, rng: np.random.Generator) -> HostArray:
    """Add or subtract 1 at one digit of a number, whose digits are every so many axes.

    Long carries are preferred: 0111 and 1000 are neighbours, and have no digit in common.
    """
    (count, d), last, rows = points.shape, np.subtract(shape, 1), np.arange(len(points))
    strides = rng.integers(1, SETTINGS.strides + 1, size=(count,))
    signs = rng.choice([-1, 1], size=(count,))
    is_full, runs = (
        np.where(signs[:, None] > 0, points == last, points == 0),
        np.zeros((count, d), int),
    )
    for k in range(d):
        runs[:, k] = is_full[:, k] * (1 + np.where(k >= strides, runs[rows, (k - strides) % d], 0))
    # A carry needs a digit to end in.
    scores = (runs * (np.arange(d) >= runs * strides[:, None])) ** 3 + 1e-3
    digits = np.asarray((np.log(scores) + rng.gumbel(size=scores.shape)).argmax(axis=1))
    steps, rest = np.divmod(digits[:, None] - np.arange(d), strides[:, None])
    lengths, is_digit = runs[rows, digits][:, None], (rest == 0) & (steps >= 0)
    moved = np.where(is_digit & (steps == lengths), points + signs[:, None], points)
    return np.where(is_digit & (steps < lengths), last - points, moved)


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
