"""Choosing the rows from which to interpolate a basis."""

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, namespace, take
from trring_backends import Array

# A preferred row counts as this many times its size, as in threshold pivoting.
_PREFERENCE = 2.0
# Rows are exchanged until none would raise the volume by this factor. More gains little.
_DOMINANCE = 1.2


def maxvol(basis: Array, is_preferred: HostArray) -> tuple[HostArray, Array]:
    """Return ``rows, coefficients`` with ``basis = coefficients @ basis[rows]``.

    The basis has orthonormal columns. Its rows are chosen on the host, by an LU factorisation
    and then by exchanges, so that no coefficient is much above 1 (Goreinov et al., "How to find
    a good submatrix", 2010).
    """
    xp, values = namespace(basis), backends.get(basis).to_numpy(basis)
    values = values * np.where(is_preferred, _PREFERENCE, 1.0)[:, None]
    rows = _exchanged(values, _partial_pivots(values))
    inverse = xp.linalg.inv(take(basis, rows, axis=0))
    return rows, basis @ inverse


def _partial_pivots(values: HostArray) -> HostArray:
    """Return the pivot rows of a left-looking LU factorisation."""
    lower, rows = np.empty_like(values.T, order="C"), np.empty(values.shape[1], dtype=np.intp)
    upper = np.empty((len(rows), len(rows)), dtype=values.dtype)
    for k in range(len(rows)):
        column = values[:, k] - upper[:k, k] @ lower[:k]
        rows[k] = row = np.abs(column).argmax()
        lower[k] = column / column[row]
        upper[k] = values[row] - lower[:k, row] @ upper[:k]
    return rows


def _exchanged(values: HostArray, rows: HostArray) -> HostArray:
    coefficients = values @ np.linalg.inv(values[rows])
    for _ in range(2 * len(rows)):
        row, k = divmod(int(np.abs(coefficients).argmax()), len(rows))
        if abs(pivot := coefficients[row, k]) <= _DOMINANCE:
            break
        change = coefficients[row] / pivot
        change[k] -= 1 / pivot
        coefficients -= coefficients[:, k, None] * change
        rows[k] = row
    return rows
