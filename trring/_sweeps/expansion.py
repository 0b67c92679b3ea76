"""Subspace expansion: directions for a bond, from a sketch of the operator's image."""

import math
from dataclasses import replace

import numpy as np

from trring._base.arrays import like, size
from trring._cores.contraction import mirrored
from trring._cores.environments import next_environment
from trring._kernels.norms import energy
from trring._sweeps.engine import Engine, enriched
from trring._sweeps.local import LocalOperator
from trring_backends import Array

# The weight of random directions beside the residual's. They count where that has too few.
_RANDOM_WEIGHT = 1e-5


class Expansion:
    """Serves one sweep. It holds the right environments, with a random train as their test side."""

    def __init__(self, engine: Engine, width: int, rng: np.random.Generator) -> None:
        self._engine, self._rng, sketches = engine, rng, [engine.right[-1]]
        pairs = zip(mirrored(engine.operator[1:], 2), mirrored(engine.cores[1:], 2), strict=True)
        for matrix, core in pairs:
            test = self._random(sketches[-1].shape[0], core.shape[1], width)
            sketch = next_environment(sketches[-1], test, matrix, core)
            sketches.append(sketch / (math.sqrt(energy(sketch)) or 1.0))
        self._sketches = sketches[::-1]

    def __call__(self, k: int, local: LocalOperator, basis: Array, count: int) -> Array:
        """Add so many directions to a basis for core ``k``."""
        image = replace(local, right=self._sketches[k]).apply(self._engine.cores[k])

        def directions(residual: Array) -> Array:
            mixed = residual @ self._random(residual.shape[1], count)
            weight = _RANDOM_WEIGHT * math.sqrt(energy(mixed) / size(mixed)) or 1.0
            return mixed + weight * self._random(*mixed.shape)

        return enriched(basis, self._engine.unfolding(image), directions)

    def _random(self, *shape: int) -> Array:
        return like(self._engine.cores[0], self._rng.standard_normal(shape))
