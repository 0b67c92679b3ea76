"""Least squares from a Gram matrix that may be singular. Unknowns and data are rows."""

import trring_backends as backends
from trring._base.arrays import adjoint, epsilon, eye, fused, precision
from trring._kernels.factorizations import FAILED_FACTORIZATION
from trring_backends import Array, Backend

# The rounding of a Gram matrix moves no eigenvalue by more than this many eps of its trace.
_NOISE_UNITS = 8


@fused
def damped(backend: Backend, gram: Array, damping: float) -> Array:
    """Raise the eigenvalues above rounding noise, and by ``damping`` times their mean."""
    xp, rows = backend.xp, gram.shape[-1]
    share = _NOISE_UNITS * epsilon(gram) + damping / rows
    trace = xp.sum(xp.abs(xp.linalg.diagonal(gram)), axis=-1)[..., None, None]
    return gram + (share * trace + float(precision(gram).tiny) ** 0.5) * eye(gram, rows)


@fused
def divide(backend: Backend, rows: Array, gram: Array) -> Array:
    """Return ``rows @ inverse(gram)``, for a positive definite matrix or a stack of them."""
    return adjoint(backend.xp.linalg.solve(gram, adjoint(rows)))


def lower_root(gram: Array) -> Array:
    """Return a lower triangle ``c`` with ``c @ adjoint(c)`` within rounding of ``gram``."""
    backend = backends.get(gram)
    xp = backend.xp
    try:
        root = xp.linalg.cholesky(damped(gram, 0.0))
        if xp.all(xp.isfinite(root)):
            return root
    except FAILED_FACTORIZATION as error:
        if backend.is_out_of_memory(error):
            raise
    values, vectors = backend.eigh(damped(gram, 0.0))
    return adjoint(backend.triangle(adjoint(vectors * xp.sqrt(xp.abs(values)))))
