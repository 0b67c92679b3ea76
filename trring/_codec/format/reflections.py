"""Orthonormal bases as products of Householder reflections, each given by a vector of integers.

However coarse the integers, the basis is orthonormal to rounding. So their error does not reach
the array: it only makes the coefficients a little less compact. The vectors need no scale, and each
is one entry shorter than the last.
"""

import numpy as np

from trring._base.arrays import HostArray

#: More reflections than this cost more time than they save bits.
MOST_REFLECTIONS = 256
# Below a half, which favours zeros: they cost few bits.
_ROUNDING = 0.4


def quantised(basis: HostArray, steps: HostArray) -> HostArray:
    """Return whole-numbered directions whose reflections lead to about these orthonormal columns.

    Column ``j`` is rounded to ``steps[j]``, in the complement of the rounded ones before it. The
    result has one row for each column, whose last ``j`` entries are zero.
    """
    rest, (length, count) = np.array(basis.T, order="C"), basis.shape
    directions = np.zeros_like(rest)
    for j in range(count):
        parts = (rest[j, j:] / steps[j]).view(np.float64)
        direction = np.trunc(parts + np.copysign(_ROUNDING, parts)).view(rest.dtype)
        directions[j, : length - j] = direction
        normal = _normals(direction[None])[0]
        rest[j + 1 :, j:] -= np.outer(rest[j + 1 :, j:] @ normal.conj(), 2 * normal)
    return directions


class Reflections:
    """The unitary matrix of some directions, as I − V T Vᴴ (Schreiber and Van Loan, 1989)."""

    def __init__(self, directions: HostArray) -> None:
        count, length = directions.shape
        # Laying the rows end to end, one entry further apart, moves row j to the right by j.
        padded = np.concatenate([_normals(directions), np.zeros((count, 1))], axis=1)
        self._normals = padded.ravel()[: count * length].reshape(count, length).T
        adjoint = self._normals.conj().T
        triangle = np.triu(adjoint @ self._normals, 1) + np.eye(count) / 2
        # SciPy's triangular solver would wake a second pool of threads, which slows NumPy's down.
        self._weighted = np.linalg.inv(triangle) @ adjoint

    def times(self, columns: HostArray) -> HostArray:
        """Multiply columns by the matrix. Any rows that they lack are zero."""
        normals, weighted = self._as(columns)
        result = normals @ -(weighted[:, : len(columns)] @ columns)
        result[: len(columns)] += columns
        return np.asarray(result)

    def adjoint_times(self, columns: HostArray) -> HostArray:
        normals, weighted = self._as(columns)
        return np.asarray(columns - weighted.conj().T @ (normals.conj().T @ columns))

    def _as(self, columns: HostArray) -> tuple[HostArray, HostArray]:
        return self._normals.astype(columns.dtype), self._weighted.astype(columns.dtype)


def _normals(directions: HostArray) -> HostArray:
    """Return the unit normal of the mirror that takes the first axis to each row, or zero."""
    norms, first = np.linalg.norm(directions, axis=1), directions[:, 0]
    normals = directions.copy()
    normals[:, 0] += norms * (np.sign(first) + (first == 0))
    lengths = np.sqrt(2 * norms * (norms + np.abs(first)))
    return np.asarray(normals / np.maximum(lengths, 1)[:, None])
