"""The distance between a ring and a dense array, block by block."""

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import mul

import numpy as np

from trring._cores import contraction
from trring._cores.contraction import Cores, merge
from trring._kernels.arrays import is_complex, like, namespace, size
from trring._kernels.checks import dealt_sums
from trring._kernels.scaling import energy
from trring_backends import Array

# The groups into which an estimate deals the slices of an array, and the fewest slices.
_PROBES, _PROBED_SLICES = 16, 96
# Up to this many entries, measuring is as quick as estimating.
_SMALL_ENTRIES = 2**14


def count_sketch(matrix: Array, groups: int, seed: Sequence[int]) -> Array:
    """Deal the rows of a matrix or stack into groups, and sum each group with random signs.

    That reads the matrix once, and keeps its squared norm on average.
    """
    rows = matrix.shape[-2]
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], rows)
    corner = matrix[..., :1, :1]
    weights = like(namespace(matrix).real(corner) if is_complex(matrix) else corner, signs)
    return dealt_sums(matrix, weights, min(groups, rows))


def probed_error(cores: Cores, x: Array, seed: int) -> float | None:
    """Estimate ``‖ring − x‖`` in about one read of ``x``, or return None if measuring is as cheap.

    The `count_sketch` of the slices along the first axes leaves a small array and a small ring,
    whose distance is measured.
    """
    xp, lengths = namespace(x), list(accumulate(x.shape[:-1], mul))
    count = next((k for k, length in enumerate(lengths, 1) if length >= _PROBED_SLICES), 0)
    if size(x) <= _SMALL_ENTRIES or not count:
        return None
    slices, arc = xp.reshape(x, (lengths[count - 1], -1)), merge(cores[:count])
    small, core = (count_sketch(array, _PROBES, [seed]) for array in (slices, arc))
    ring = contraction.full([core, *cores[count:]])
    return math.sqrt(energy(xp.reshape(ring, small.shape) - small))
