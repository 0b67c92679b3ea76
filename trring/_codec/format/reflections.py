"""Orthonormal bases as products of Householder reflections, each given by a vector of integers.

However coarse the integers, the basis is orthonormal to rounding. So their error does not reach
the array: it only makes the coefficients a little less compact. The vectors need no scale, and each
is one entry shorter than the last.
"""

import numpy as np

from trring._base.arrays import HostArray
from trring._kernels.householder import unit_normals

#: More reflections than this cost more time than they save bits.
MOST_REFLECTIONS = 256


class Reflections:
    """The unitary matrix of some directions, as I − V T Vᴴ (Schreiber and Van Loan, 1989)."""

    def __init__(self, directions: HostArray) -> None:
        count, length = directions.shape
        # Laying the rows end to end, one entry further apart, moves row j to the right by j.
        padded = np.concatenate([unit_normals(directions), np.zeros((count, 1))], axis=1)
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
