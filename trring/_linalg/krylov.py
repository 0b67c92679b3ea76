"""Krylov methods, on the arrays' own device."""

import math
from collections.abc import Callable

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, conj, like
from trring._kernels.norms import energy
from trring_backends import Array

# The most vectors in a Krylov space. Each has to be orthogonalised against all before it.
_KRYLOV_SIZE = 40


def gmres(apply: Callable[[Array], Array], target: Array, tolerance: float) -> Array:
    """Minimise the residual over one Krylov space."""
    backend = backends.get(target)
    xp, norm = backend.xp, math.sqrt(energy(target))
    basis = xp.reshape(target / norm, (1, -1))
    hessenberg = np.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE), backend.to_numpy(basis[0, :1]).dtype)
    first = norm * np.eye(_KRYLOV_SIZE + 1)[0]
    for k in range(_KRYLOV_SIZE):
        vector = xp.reshape(apply(xp.reshape(basis[k, :], target.shape)), (1, -1))
        vector, length = arnoldi_step(basis, vector, hessenberg)
        weights = np.linalg.lstsq(hessenberg[: k + 2, : k + 1], first[: k + 2])[0]
        if not length or np.linalg.norm(hessenberg[:, : k + 1] @ weights - first) <= tolerance:
            break
        basis = xp.concat([basis, vector / length])
    return xp.reshape(like(basis, weights) @ basis[: k + 1, :], target.shape)


def arnoldi_step(basis: Array, vector: Array, hessenberg: HostArray) -> tuple[Array, float]:
    """Return the part of a row outside a basis, and its length. Fill in the matrix's column."""
    backend, k = backends.get(basis), basis.shape[0] - 1
    for _ in range(2):  # Gram-Schmidt twice is as good as Householder.
        overlaps = conj(conj(vector) @ backend.xp.matrix_transpose(basis))
        vector = vector - overlaps @ basis
        hessenberg[: k + 1, k] += backend.to_numpy(overlaps)[0]
    hessenberg[k + 1, k] = length = math.sqrt(energy(vector))
    if not math.isfinite(length):
        raise np.linalg.LinAlgError("The iteration has overflowed.")
    return vector, length
