"""Orthonormal columns for a whole stack of matrices at once, reading no value.

An accelerator's own QR factorisation takes the matrices one by one. There, shifted Cholesky QR
(Fukaya and others, SIAM J. Sci. Comput. 42, 2020) stands in, for columns of any rank.
"""

import math

import trring_backends as backends
from trring._base.arrays import adjoint, epsilon, eye, fused, precision
from trring._base.scaling import peak
from trring._kernels.products import project
from trring_backends import Array, Backend

# A pass divides the condition number by about the shift, and it begins at about 1 / eps.
_PASSES = 5
# The shift, in epsilons for each column, exceeds the rounding of the cosines.
_SHIFT_UNITS = 16
# Columns are moved by so many epsilons, which leaves none zero and no two equal.
_JITTER_UNITS = 2


def would_loop(array: Array) -> bool:
    """Tell whether the library's QR and SVD would loop over a stack, which tracing may hide."""
    backend = backends.get(array)
    return (array.ndim > 2 or backend.is_traced(array)) and not backend.has_stacked_qr(array)


@fused
def orthonormalized(backend: Backend, columns: Array) -> Array:
    """Return orthonormal columns, of which any leading ones span what the same ones did."""
    if would_loop(columns):
        return cholesky_q(columns)
    xp, basis = backend.xp, backend.qr(columns)[0]
    # Take out, to first order, what the factorisation's own long sums left wrong. A triangular
    # correction leaves the span of the leading columns as it is.
    excess = project(basis, basis) - eye(basis, basis.shape[-1])
    return basis - basis @ ((xp.triu(excess) + xp.triu(excess, k=1)) / 2)


@fused
def square_factor(backend: Backend, wide: Array) -> Array:
    """Return a square matrix with the Gram matrix of a wide one, without forming that."""
    if would_loop(wide):
        return adjoint(project(cholesky_q(adjoint(wide)), adjoint(wide)))
    return backend.xp.matrix_transpose(backend.triangle(backend.xp.matrix_transpose(wide)))


@fused
def cholesky_q(backend: Backend, columns: Array) -> Array:
    """Return the Q of a QR factorisation, from products, Cholesky factors and triangular solves."""
    xp, (rows, count), eps = backend.xp, columns.shape[-2:], epsilon(columns)
    peaks = peak(columns, (-2,))[..., None, :]
    places = xp.arange(1, rows * count + 1, dtype=peaks.dtype, device=backend.device(peaks))
    basis = columns / (peaks + float(precision(peaks).tiny))
    norms = xp.linalg.vector_norm(basis, axis=-2, keepdims=True) + 1
    jitter = xp.reshape(xp.sin(places**2), (rows, count)) * (_JITTER_UNITS * eps / math.sqrt(rows))
    basis = basis / norms + jitter
    # The shift is relative to each column's own length, so that none has to be normalised.
    shifted = 1 + _SHIFT_UNITS * count * eps * eye(columns, count)
    for _ in range(_PASSES if count > 1 else 0):
        basis = backend.whitened(basis, project(basis, basis) * shifted)
    return backend.whitened(basis, project(basis, basis))
