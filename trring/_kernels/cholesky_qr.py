"""The Q of a QR factorisation from stacked products and Cholesky factors, reading no value.

This is shifted Cholesky QR (Fukaya and others, SIAM J. Sci. Comput. 42, 2020), for columns of any
rank.
"""

import math

from trring._base.arrays import adjoint, epsilon, eye, fused, precision
from trring._base.scaling import peak
from trring._kernels.products import project
from trring_backends import Array, Backend

# A pass divides the condition number by about the shift, and it begins at about 1 / eps.
_PASSES = 5
# The shift, in epsilons for each column, exceeds the rounding of the cosines.
_SHIFT_UNITS = 16
# Columns are moved by so many epsilons, which leaves none zero and no two equal.
_JITTER_UNITS = 4


@fused
def cholesky_q(backend: Backend, columns: Array) -> Array:
    """Return orthonormal columns, of which any leading ones span what the same ones did."""
    xp, (rows, count), eps = backend.xp, columns.shape[-2:], epsilon(columns)
    peaks = peak(columns, (-2,))[..., None, :]
    places = xp.arange(1, rows * count + 1, dtype=peaks.dtype, device=backend.device(peaks))
    jitter = xp.reshape(xp.sin(places**2), (rows, count)) * (_JITTER_UNITS * eps / math.sqrt(rows))
    basis = _unit(backend, columns / (peaks + float(precision(peaks).tiny) ** 0.5)) + jitter
    shift = _SHIFT_UNITS * count * eps * eye(columns, count)
    for _ in range(_PASSES):
        basis = _unit(backend, basis)
        root = xp.linalg.cholesky(project(basis, basis) + shift)
        basis = adjoint(xp.linalg.solve(root, adjoint(basis)))
    return polished(polished(basis))


@fused
def polished(backend: Backend, basis: Array) -> Array:
    """Take out, to first order, what keeps columns from being orthonormal."""
    xp, excess = backend.xp, project(basis, basis) - eye(basis, basis.shape[-1])
    # A triangular correction leaves the span of the leading columns as it is.
    return basis - basis @ ((xp.triu(excess) + xp.triu(excess, k=1)) / 2)


def _unit(backend: Backend, columns: Array) -> Array:
    norms = backend.xp.linalg.vector_norm(columns, axis=-2, keepdims=True)
    return columns / (norms + float(precision(norms).tiny) ** 0.5)
