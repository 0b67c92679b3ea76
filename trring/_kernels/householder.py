"""Householder reflections whose directions are vectors of integers."""

import numpy as np

from trring._base.arrays import HostArray
from trring._kernels.dispatch import compiled


def unit_normals(directions: HostArray) -> HostArray:
    """Return the unit normal of the mirror that takes the first axis to each row, or zero."""
    norms, first = np.linalg.norm(directions, axis=1), directions[:, 0]
    normals = directions.copy()
    normals[:, 0] += norms * (np.sign(first) + (first == 0))
    lengths = np.sqrt(2 * norms * (norms + np.abs(first)))
    return np.asarray(normals / np.maximum(lengths, 1)[:, None])


@compiled(lambda rows, *_: rows.dtype == np.float64)
def integer_directions(rows: HostArray, steps: HostArray, rounding: float) -> HostArray:
    """Return whole-numbered directions whose reflections lead to about these orthonormal rows.

    Row ``j`` is taken in the complement of the rounded ones before it, in units of ``steps[j]``.
    ``rounding`` is added to its magnitudes, which are then rounded down. The last ``j`` entries of
    its direction are zero.
    """
    rest, (count, length) = rows.copy(), rows.shape
    directions = np.zeros_like(rest)
    for j in range(count):
        parts = (rest[j, j:] / steps[j]).view(np.float64)
        direction = np.trunc(parts + np.copysign(rounding, parts)).view(rest.dtype)
        directions[j, : length - j] = direction
        normal = unit_normals(direction[None])[0]
        rest[j + 1 :, j:] -= np.outer(rest[j + 1 :, j:] @ normal.conj(), 2 * normal)
    return directions
