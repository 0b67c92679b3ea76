"""The lowest eigenpairs of a Hermitian matrix, from a guess. Vectors are rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import trring_backends as backends
from trring._base.arrays import HostArray, conj, epsilon, namespace, to_host
from trring_backends import Array

# The space holds at most so many vectors for each that is sought, and restarts with a third.
_SPACE = 24
# A vector that orthogonalising leaves below this many units of its length is rounding noise.
_DEPENDENT_UNITS = 100


class Eigenpairs(NamedTuple):
    """Ascending values and orthonormal vectors, and the largest residual that the guess had.

    ``condition`` is the condition number of the preconditioner, or 0 if there was none.
    """

    values: HostArray
    vectors: Array
    first_residual: float
    has_converged: bool = True
    condition: float = 0.0


def dense_pairs(matrix: Array, guess: Array) -> Eigenpairs:
    """Diagonalise the whole matrix."""
    backend, count = backends.get(matrix), guess.shape[0]
    xp, (values, vectors) = backend.xp, backend.eigh(matrix)
    images = guess @ xp.matrix_transpose(matrix)
    residual = _longest(images - xp.vecdot(guess, images)[:, None] * guess)
    return Eigenpairs(to_host(values[:count]), xp.matrix_transpose(vectors[:, :count]), residual)


def davidson(
    apply: Callable[[Array], Array],
    diagonal: Array | None,
    guess: Array,
    tolerance: float,
    steps: int,
    reduction: float,
) -> Eigenpairs:
    """Run the block Davidson method, which without a ``diagonal`` is block Lanczos.

    It takes at least one step, and stops once the residuals are within ``tolerance``, or have
    fallen to ``reduction`` times the first. The matrix's ``diagonal`` is a row, or None.
    """
    backend, count = backends.get(guess), guess.shape[0]
    xp = backend.xp
    basis = xp.matrix_transpose(backend.qr(xp.matrix_transpose(guess))[0])
    images = apply(basis)
    for step in range(steps + 1):
        values, weights = backend.eigh(conj(basis) @ xp.matrix_transpose(images))
        values, weights = values[:count], xp.matrix_transpose(weights)
        vectors = weights[:count, :] @ basis
        residuals = weights[:count, :] @ images - values[:, None] * vectors
        residual = _longest(residuals)
        if step == 0:
            first = residual
            gaps = 1.0 if diagonal is None else _gaps(diagonal, float(values[0]), count)
        has_converged = residual <= max(tolerance, reduction * first)
        if step == steps or not residual or (step and has_converged):
            break
        if basis.shape[0] >= _SPACE * count:
            basis, images = (weights[: _SPACE // 3 * count, :] @ x for x in (basis, images))
        basis = _extended(basis, residuals / gaps)
        if basis.shape[0] == images.shape[0]:
            break
        images = xp.concat([images, apply(basis[images.shape[0] :, :])])
    condition = 0.0 if diagonal is None else float(xp.max(gaps))
    return Eigenpairs(to_host(values), vectors, first, has_converged, condition)


def _gaps(diagonal: Array, value: float, count: int) -> Array:
    """Shift the diagonal to just above zero. Nearer, dividing would give back the same vector."""
    xp = namespace(diagonal)
    ordered = xp.sort(diagonal[0, :])
    least, next_level, most = (float(ordered[k]) for k in (0, count, -1))
    width = most - min(least, value) or 1.0
    margin = max(least - value, next_level - least, epsilon(diagonal) * width)
    return (diagonal - least + margin) / margin


def _extended(basis: Array, vectors: Array) -> Array:
    """Append orthonormal rows for what the vectors add to the span of the basis."""
    xp = namespace(basis)
    for k in range(vectors.shape[0]):
        vector = vectors[k : k + 1, :]
        noise = _DEPENDENT_UNITS * epsilon(vector) * _longest(vector)
        for _ in range(2):  # Gram-Schmidt twice is as good as Householder.
            vector = vector - conj(conj(vector) @ xp.matrix_transpose(basis)) @ basis
        if (length := _longest(vector)) > noise:
            basis = xp.concat([basis, vector / length])
    return basis


def _longest(rows: Array) -> float:
    xp = namespace(rows)
    return math.sqrt(float(xp.max(xp.real(xp.vecdot(rows, rows)))))
