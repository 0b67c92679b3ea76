"""The tensor that is sampled: a function's values, times a factor for each index of each axis."""

import math
from collections.abc import Sequence

import numpy as np

from trring._base.arrays import HostArray
from trring._cross.cache import Cache
from trring_backends import Array


class BlackBox:
    """If the function returns vectors, their components lie along a last axis."""

    def __init__(self, cache: Cache, factors: Sequence[HostArray] = ()) -> None:
        self.cache, self._factors = cache, factors
        self.shape = (*cache.shape, *cache.value_shape)
        self.index_dtype = np.min_scalar_type(max(self.shape) - 1)

    @property
    def like(self) -> Array:
        return self.cache.like

    def __call__(self, points: HostArray) -> HostArray:
        """Return the value at each index. The last axis of ``points`` runs over the tensor's."""
        values = self.cache(points[..., : len(self.cache.shape)])
        if self.cache.value_shape:
            values = np.take_along_axis(values, points[..., -1:].astype(np.intp), -1)[..., 0]
        for k, factors in enumerate(self._factors):
            values = values * factors[points[..., k]]
        return values

    def whole(self) -> HostArray:
        """Return all values, in row-major order."""
        values = self.cache.whole()
        for k, factors in enumerate(self._factors):
            values = values.reshape(math.prod(self.shape[:k]), len(factors), -1) * factors[:, None]
        return values.ravel()

    def latest(self, most: int, rng: np.random.Generator) -> HostArray:
        """Return indices that have been evaluated already."""
        points = self.cache.latest(most)
        components = [rng.integers(n, size=len(points)) for n in self.cache.value_shape]
        return np.column_stack([points, *components])

    def fibres(self, points: HostArray) -> list[HostArray]:
        """For each axis, return the values that differ from each point on that axis alone."""
        axes = np.repeat(np.arange(len(self.shape)), self.shape)
        table = np.repeat(points.astype(self.index_dtype)[:, None], len(axes), axis=1)
        table[:, np.arange(len(axes)), axes] = np.concatenate(list(map(np.arange, self.shape)))
        return np.split(self(table), np.cumsum(self.shape[:-1], dtype=int), axis=1)
