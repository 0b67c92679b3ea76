"""Guessing which axes of a grid are the digits of one variable, as on a quantics grid."""

import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from trring._base.arrays import HostArray
from trring._cross.black_box import BlackBox
from trring._cross.points import row_major_steps, uniform
from trring._cross.settings import SETTINGS


class Variables:
    """Groups of axes, each read as one number with its first axis as the leading digit."""

    def __init__(self, shape: Sequence[int], groups: Sequence[Sequence[int]]) -> None:
        self._shape, self._groups = np.array(shape), groups
        self._owners, self._steps = np.empty((2, len(shape)), np.int64)
        for number, axes in enumerate(groups):
            self._owners[axes], self._steps[axes] = (
                number,
                row_major_steps([shape[k] for k in axes]),
            )
        self.lengths = np.array([math.prod(shape[k] for k in axes) for axes in groups])

    @classmethod
    def of(cls, box: BlackBox, points: HostArray, rng: np.random.Generator) -> Self:
        """Take the reading in which neighbours differ least, near some points and anywhere."""
        plain = cls(box.shape, [[k] for k in range(len(box.shape))])
        if not (readings := [cls(box.shape, groups) for groups in _readings(box.shape)]):
            return plain
        points = np.resize(points, (SETTINGS.reading_pairs, len(box.shape)))
        points[::2] = uniform(box.shape, len(points[::2]), rng)
        changes = [reading._change_at_carries(box, points, rng) for reading in readings]
        return readings[int(np.argmin(changes))]

    def values(self, points: HostArray) -> HostArray:
        """Return the variables at some indices."""
        terms = points * self._steps
        return np.stack([terms[..., axes].sum(axis=-1) for axes in self._groups], axis=-1)

    def indices(self, values: HostArray) -> HostArray:
        """Undo `values`, for those that are in range. Others are moved to its nearest end."""
        return np.asarray(
            values.clip(0, self.lengths - 1)[..., self._owners] // self._steps % self._shape
        )

    def moves(self) -> tuple[HostArray, HostArray]:
        """List steps of 1, 2, 4, … in both directions: each one's variable, and its length."""
        pairs = [
            (k, sign << bit)
            for k, n in enumerate(self.lengths.tolist())
            for bit in range((n - 1).bit_length())
            for sign in (-1, 1)
        ]
        variables, lengths = np.reshape(pairs, (-1, 2)).T
        return variables, lengths

    def _change_at_carries(
        self, box: BlackBox, points: HostArray, rng: np.random.Generator
    ) -> float:
        """Compare the two sides of a boundary between cells, for cells of any size."""
        rows, groups = np.arange(len(points)), rng.integers(len(self._groups), size=len(points))
        # The coarse cells tell most, since the function varies across them.
        depths = rng.random((len(points), 2)).min(axis=1)
        axes = [
            (own := self._groups[k])[int(depth * len(own))]
            for k, depth in zip(groups, depths, strict=True)
        ]
        after, owners, steps = self.values(points), self._owners[axes], self._steps[axes]
        cells = after[rows, owners] // steps
        after[rows, owners] = (cells + (cells % self._shape[axes] == 0)) * steps
        before = after.copy()
        before[rows, owners] -= 1
        first, second = box(self.indices(np.stack([before, after])))
        sizes = np.maximum(np.abs(first), np.abs(second))
        changes = np.abs(first / 2 - second / 2)[sizes > 0] / sizes[sizes > 0]
        # Of readings that do equally well, the one with fewer variables claims more.
        mean = (np.sqrt(changes).sum() + 0.1) / (len(changes) + 0.1)
        return float(mean) + 0.01 * len(self._groups)


def _readings(shape: Sequence[int]) -> Iterator[list[list[int]]]:
    """List ways to group short axes: interleaved, or one variable after another."""
    d = len(shape)
    if max(shape) > SETTINGS.longest_digit or d < SETTINGS.fewest_digits:
        return
    for count in range(1, min(SETTINGS.strides, d // 3) + 1):
        options = [[list(range(k, d, count)) for k in range(count)]]
        if count > 1 and d % count == 0:
            options.append(np.arange(d).reshape(count, -1).tolist())
        yield from (
            g for g in options if all(math.prod(shape[k] for k in axes) <= 2**60 for axes in g)
        )
