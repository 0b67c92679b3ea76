"""Truncation at a fixed rank that can be traced and differentiated."""

from collections.abc import Callable

import trring_backends as backends
from trring._base.arrays import adjoint, epsilon, precision
from trring._base.scaling import peak
from trring._kernels.stacked import StackedSpectrum, method_for
from trring._kernels.stacked_qr import would_loop
from trring_backends import Array

# Squared singular values closer than this many roundings count as equal.
_GAP_UNITS = 16


def _singular_pairs(matrix: Array) -> tuple[Array, Array]:
    if would_loop(matrix):
        return StackedSpectrum(matrix, method_for(matrix, 0.0)).pairs()
    backend = backends.get(matrix)
    is_long = matrix.shape[-1] > 2 * matrix.shape[-2]
    return backend.svd(adjoint(backend.triangle(adjoint(matrix))) if is_long else matrix)[:2]


def differentiable_basis(
    matrix: Array, rank: int, factorize: Callable[[Array], tuple[Array, Array]] = _singular_pairs
) -> Array:
    """Return up to ``rank`` leading left singular vectors of a matrix or stack, reading no value.

    The libraries' own SVD gradients are NaN at repeated or zero singular values, even among the
    discarded ones. So ``factorize`` finds the vectors and values of a constant, and first-order
    perturbation theory is added as a term whose value is zero. It leaves out rotations among equal
    singular values, which no result depends on smoothly. First derivatives are exact; higher ones
    are not.
    """
    backend = backends.get(matrix)
    xp = backend.xp
    matrix = matrix / (peak(matrix, (-2, -1))[..., None, None] + float(precision(matrix).tiny))
    constant = backend.detach(matrix)
    change = matrix - constant

    # LAPACK can hang on infinity. The NaN in `change` still reaches the result.
    constant = xp.where(xp.isfinite(constant), constant, xp.zeros_like(constant))
    vectors, values = factorize(constant)
    rank = min(rank, values.shape[-1])
    basis, kept = vectors[..., :rank], values[..., None, :rank]

    def inverse_gaps(others: Array) -> Array:
        distinct = xp.abs(kept - others) > _GAP_UNITS * epsilon(matrix) * kept[..., :1]
        gaps = (kept - others) * (kept + others)
        return xp.where(distinct, 1 / xp.where(distinct, gaps, xp.ones_like(gaps)), 0 * gaps)

    # The change of the Gram matrix pushes each vector along the others, and out of their span.
    push = change @ (adjoint(constant) @ basis) + constant @ (adjoint(change) @ basis)
    along = adjoint(vectors) @ push
    basis = basis + vectors @ (along * inverse_gaps(values[..., None]))
    if vectors.shape[-2] > vectors.shape[-1]:
        basis = basis + (push - vectors @ along) * inverse_gaps(0 * kept)
    return basis
