"""The distance between a ring and a dense array, block by block."""

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np

import trring_backends as backends
from trring._base.arrays import is_complex, like, namespace, size
from trring._base.thresholds import THRESHOLDS
from trring._cores import contraction
from trring._cores.contraction import Cores, merge
from trring._kernels.checks import dealt_sums, dealt_sums_and_energy
from trring._kernels.dispatch import beside_twins
from trring._kernels.norms import energy
from trring_backends import Array

# The groups into which an estimate deals the slices of an array.
_PROBES = 16


def count_sketch(matrix: Array, groups: int, seed: Sequence[int]) -> Array:
    """Deal the rows of a matrix or stack into groups, and sum each group with random signs.

    That reads the matrix once, and keeps its squared norm on average.
    """
    return dealt_sums(matrix, _signs(matrix, seed), min(groups, matrix.shape[-2]))


class Probes(NamedTuple):
    """The `count_sketch` of an array's slices along its first ``axes``, and its squared norm."""

    sums: Array
    axes: int
    seed: int
    norm_squared: float

    def error(self, cores: Cores) -> float:
        """Estimate ``‖ring − array‖``. The same sketch of the ring is a small ring."""
        with beside_twins(self.sums):
            core = count_sketch(merge(cores[: self.axes]), _PROBES, [self.seed])
            ring = contraction.full([core, *cores[self.axes :]])
            return math.sqrt(energy(namespace(ring).reshape(ring, self.sums.shape) - self.sums))


def probe(x: Array, seed: int) -> Probes | None:
    """Probe an array in about one read, or return None if measuring an error is as cheap."""
    lengths = list(accumulate(x.shape[:-1], mul))
    axes = next((k for k, length in enumerate(lengths, 1) if length >= THRESHOLDS.probed_slices), 0)
    if size(x) <= THRESHOLDS.measured_entries or not axes:
        return None
    slices = namespace(x).reshape(backends.get(x).detach(x), (lengths[axes - 1], -1))
    groups = min(_PROBES, slices.shape[0])
    sums, norm_squared = dealt_sums_and_energy(slices, _signs(slices, [seed]), groups)
    return Probes(sums, axes, seed, norm_squared)


def _signs(matrix: Array, seed: Sequence[int]) -> Array:
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], matrix.shape[-2])
    real = namespace(matrix).real(matrix[..., :1, :1]) if is_complex(matrix) else matrix
    return like(real, signs)
