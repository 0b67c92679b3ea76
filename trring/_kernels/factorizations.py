"""The factorisations of a truncation: a long matrix's triangle, and a small one's spectrum.

A spectrum comes with a function that forms its leading vectors, so that a twin need not form those
that are dropped.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, fused, reduce_pairwise, to_host
from trring._kernels.dispatch import compiled, has_twins
from trring._kernels.products import column_spans
from trring_backends import Array, Backend

#: Given a rank, returns so many orthonormal columns.
Leading = Callable[[int], Array]
#: Given a backend and arrays, returns a matrix and a vector of real numbers.
Step = Callable[..., tuple[Array, Array]]

#: Each library has its own way to report that a factorisation has failed.
FAILED_FACTORIZATION = np.linalg.LinAlgError, RuntimeError, ValueError
# Beyond these sizes the work no longer fits in the cache, and LAPACK's blocks are the faster.
_TRIANGLE_TWIN_ROWS, _EIGH_TWIN_ROWS, _SVD_TWIN_ENTRIES = 1024, 768, 2**18


def has_fast_triangle(matrix: Array) -> bool:
    """Tell whether `triangle` costs about as much as a Gram matrix. LAPACK's costs far more."""
    return matrix.shape[0] <= _TRIANGLE_TWIN_ROWS and has_twins(matrix)


@compiled(lambda matrix: matrix.shape[0] <= _TRIANGLE_TWIN_ROWS)
def triangle(matrix: Array) -> Array:
    """Return a lower triangle with the Gram matrix of a wide matrix, by a QR factorisation."""
    triangles = (_joint_triangle([matrix[:, span]]) for span in column_spans(matrix))
    return reduce_pairwise(lambda *pair: _joint_triangle(list(pair)), triangles)


@compiled(lambda matrix: matrix.shape[0] <= _EIGH_TWIN_ROWS, on_host=[1])
def eigenpairs(matrix: Array) -> tuple[Leading, HostArray]:
    """Return the eigenvectors and the eigenvalues of a Hermitian matrix, by falling value."""
    vectors, values = factorize(_eigenpairs, matrix)
    return lambda rank: vectors[:, :rank], values[::-1]


@compiled(lambda matrix: matrix.size <= _SVD_TWIN_ENTRIES, on_host=[1])
def singular_pairs(matrix: Array) -> tuple[Leading, HostArray]:
    """Return the left singular vectors and the singular values, by falling value."""
    vectors, values = factorize(_singular_pairs, matrix)
    return lambda rank: vectors[:, :rank], values


def factorize(step: Step, *arrays: Array) -> tuple[Array, HostArray]:
    """Run a step that returns a matrix and some numbers, and read the numbers."""
    backend = backends.get(arrays[0])
    # One factorisation may refuse the NaN of another.
    with suppress(ValueError):
        matrix, numbers = backend.run_unchecked(_passing_nan_on, step, *arrays)
        if np.isfinite(read := to_host(numbers)).all():
            return matrix, read
    matrix, numbers = step(backend, *arrays)
    return matrix, to_host(numbers)


def _passing_nan_on(backend: Backend, step: Step, *arrays: Array) -> tuple[Array, Array]:
    """Make the numbers NaN if the matrix is, so that one read serves for both."""
    matrix, numbers = step(backend, *arrays)
    return matrix, numbers + 0 * backend.xp.real(backend.xp.sum(matrix))


def _singular_pairs(backend: Backend, matrix: Array) -> tuple[Array, Array]:
    return backend.svd(matrix)[:2]


def _eigenpairs(backend: Backend, matrix: Array) -> tuple[Array, Array]:
    values, vectors = backend.eigh(matrix)
    return backend.xp.flip(vectors, axis=1), values


@fused
def _joint_triangle(backend: Backend, blocks: list[Array]) -> Array:
    xp = backend.xp
    joined = xp.concat(blocks, axis=1) if len(blocks) > 1 else blocks[0]
    return xp.matrix_transpose(backend.triangle(xp.matrix_transpose(joined)))
