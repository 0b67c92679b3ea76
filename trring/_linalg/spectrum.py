"""The left singular vectors of a wide matrix, and what dropping them costs.

Neither method here takes the SVD of the long matrix. Both read it in blocks of columns and
reduce it to a small square factor.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

import trring_backends as backends
from trring._kernels import margins
from trring._kernels.arrays import (
    HostArray,
    adjoint,
    epsilon,
    eye,
    fused,
    precision,
    project,
    reduce_pairwise,
    size,
    spans,
    to_host,
)
from trring._kernels.inputs import in_double, in_dtype_of
from trring._kernels.scaling import partial_energies
from trring_backends import Array, Backend

#: Given a backend and arrays, returns a matrix and a vector of real numbers.
Step = Callable[..., tuple[Array, Array]]

# Past this size, Householder QR is several times slower than a Gram matrix.
_HOUSEHOLDER_ENTRIES = 8192
#: Each library has its own way to report that a factorisation has failed.
FAILED_FACTORIZATION = np.linalg.LinAlgError, RuntimeError, ValueError


@dataclass(frozen=True)
class Spectrum:
    """Orthonormal directions for the columns of a matrix, the most important first.

    Attributes
    ----------
    vectors : array of shape (rows, k), or None for the identity
    squared_errors : host array of shape (k + 1,)
        ``squared_errors[r]`` bounds, from above, the squared error of projecting on ``r`` vectors.
    floors : host array of shape (k + 1,)
        ``floors[r]`` bounds, from below, the squared error of any matrix of rank ``r``.
    reduced : pair of arrays, optional
        A narrow frame that holds the vectors, and the matrix in its coordinates. Projecting that
        saves another pass over the matrix.
    """

    vectors: Array
    squared_errors: HostArray
    floors: HostArray
    reduced: tuple[Array, Array] | None = None


def tails(values: HostArray) -> HostArray:
    """Sum what is left along the last axis after dropping none, one, and so on, to all."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=sums[..., -2::-1])
    return sums


def _block_width(matrix: Array) -> int:
    rows, columns = matrix.shape[-2:]
    # A block has to be wide for its square result to be the smaller of the two.
    return int(min(columns, max(backends.get(matrix).block_size(matrix) // rows, 4 * rows)))


def _column_spans(matrix: Array) -> Iterator[slice]:
    return spans(matrix.shape[1], _block_width(matrix))


def _column_blocks(matrix: Array) -> Iterator[Array]:
    return (matrix[:, span] for span in _column_spans(matrix))


def exact_spectrum(matrix: Array) -> Spectrum:
    """Take the SVD of the triangle of a blocked QR factorisation, whose Q is never formed."""
    if matrix.shape[1] > 2 * matrix.shape[0]:
        squares = (_square_factor([block]) for block in _column_blocks(matrix))
        matrix = reduce_pairwise(lambda *pair: _square_factor(list(pair)), squares)
    vectors, values = factorize(_singular_pairs, matrix)
    errors = tails(values**2)
    return Spectrum(vectors, errors, errors)


def gram_noise(matrix: Array, *, widened: bool = False) -> float:
    """Bound the rounding of a Gram matrix and its eigenvalues, relative to its diagonal.

    Blocks are added pairwise, so the longest sum has the width of one. A ``widened`` Gram matrix is
    formed in double precision.
    """
    constant, terms, rows = margins.GRAM_UNITS
    width, height = math.sqrt(_block_width(matrix)), math.sqrt(matrix.shape[-2])
    unit = sys.float_info.epsilon if widened else epsilon(matrix)
    return unit * (constant + terms * width + rows * height)


def gram_spectrum(gram: Array, noise: float) -> Spectrum:
    """Diagonalise a Gram matrix. This resolves errors down to about √eps of the norm."""
    vectors, values = factorize(eigenpairs, gram)
    errors = tails(np.maximum(values[::-1], 0))
    rounding_bound = np.append(np.full(gram.shape[0], noise * errors[0]), 0.0)
    return Spectrum(vectors, errors + rounding_bound, errors - rounding_bound)


def framed_spectrum(matrix: Array, frame: Array, *, subtracts: bool = False) -> Spectrum:
    """Diagonalise the Gram matrix in the coordinates of an orthonormal ``frame``.

    Each entry of a Gram matrix is accurate relative to the norms of its two rows. So if the frame
    roughly separates large directions from small ones, the small ones are resolved down to eps.
    The frame is only a guess: what lies outside it is measured, and the rounding is bounded from
    the norms found. A poor frame gives wide bounds, never wrong ones.

    If it ``subtracts``, what lies outside is a difference of squared norms. That saves forming the
    residual, and resolves no more than a plain Gram matrix.
    """
    noise, is_narrow = gram_noise(matrix), 2 * frame.shape[1] <= frame.shape[0]
    whole = adjoint(frame) @ matrix if is_narrow else None

    def measured(span: slice) -> tuple[Array, Array]:
        block = matrix[:, span]
        coordinates = adjoint(frame) @ block if whole is None else whole[:, span]
        return _gram_in_frame(block, frame, coordinates, subtracts)

    gram, outside = reduce_pairwise(
        lambda a, b: (a[0] + b[0], a[1] + b[1]), map(measured, _column_spans(matrix))
    )
    vectors, numbers = factorize(_graded_pairs, gram, frame, outside)
    values, exposure, missed = np.split(numbers, [gram.shape[0], 2 * gram.shape[0]])
    errors, rounding_bound = tails(values**2), noise * tails(exposure)
    if subtracts:
        missed = np.maximum(missed, 0) + 2 * noise * (errors[0] + missed)
    upper, lower = errors + rounding_bound + missed, errors - rounding_bound
    return Spectrum(vectors, upper, lower, (frame, whole) if is_narrow else None)


def orthonormalize(columns: Array) -> Array:
    """Return an orthonormal basis for columns that should be almost orthogonal already.

    Any leading columns of the result span what the same columns did, so callers may take a prefix.
    """
    backend = backends.get(columns)
    if size(columns) > _HOUSEHOLDER_ENTRIES:
        gram = project(columns, columns)
        # Cholesky QR is orthonormal to eps times the condition number of the cosines.
        if float(_skewness(gram)) < 0.5:
            return columns @ _inverse_triangle(gram)
        # In single precision, the roundings of Householder's long sums pile up on smooth columns.
        if backend.has_float64(backend.device(columns)):
            return in_dtype_of(columns, backend.qr(in_double(columns, detach=False))[0])
    return backend.qr(columns)[0]


def cholesky_orthonormal(columns: Array) -> Array:
    """Take one pass of Cholesky QR. It may fail, and the caller checks the result."""
    return columns @ _inverse_triangle(project(columns, columns))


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


def eigenpairs(backend: Backend, gram: Array) -> tuple[Array, Array]:
    """Return the eigenvectors by falling value, and the values, rising."""
    values, vectors = backend.eigh(gram)
    return backend.xp.flip(vectors, axis=1), values


def _graded_pairs(
    backend: Backend, gram: Array, frame: Array, outside: Array
) -> tuple[Array, Array]:
    """Return the singular vectors; and the values, the energy that each draws on, and the rest."""
    xp, (norms, cosines) = backend.xp, _cosines(backend, gram)
    values, vectors = backend.eigh(cosines)
    rotation, values, _ = backend.svd(norms[:, None] * vectors * xp.sqrt(xp.abs(values)))
    exposure = xp.sum((xp.abs(rotation) * norms[:, None]) ** 2, axis=0)
    return frame @ rotation, xp.concat([values, exposure, outside])


def _cosines(backend: Backend, gram: Array) -> tuple[Array, Array]:
    """Return the norms of the vectors behind a Gram matrix, and the cosines between them."""
    xp = backend.xp
    norms = xp.sqrt(xp.real(xp.linalg.diagonal(gram)) + float(precision(gram).tiny))
    return norms, gram / norms[:, None] / norms


@fused
def _skewness(backend: Backend, gram: Array) -> Array:
    """Bound how far the eigenvalues of the cosines are from 1."""
    return backend.xp.linalg.matrix_norm(_cosines(backend, gram)[1] - eye(gram, gram.shape[0]))


@fused
def _inverse_triangle(backend: Backend, gram: Array) -> Array:
    xp, (norms, cosines) = backend.xp, _cosines(backend, gram)
    return xp.linalg.inv(adjoint(xp.linalg.cholesky(cosines))) / norms[:, None]


@fused
def _square_factor(backend: Backend, blocks: list[Array]) -> Array:
    """Return a square matrix with the Gram matrix of the blocks side by side."""
    joined = backend.xp.concat(blocks, axis=1) if len(blocks) > 1 else blocks[0]
    return adjoint(backend.triangle(adjoint(joined)))


def blocked_gram(matrix: Array, *, widened: bool = False) -> Array:
    """Return ``matrix @ matrixᴴ``, with the rounding that `gram_noise` states."""
    blocks = _column_blocks(matrix)
    return reduce_pairwise(operator.add, map(_gram, map(in_double, blocks) if widened else blocks))


@fused
def _gram(backend: Backend, block: Array) -> Array:
    return block @ adjoint(block)


@fused
def _gram_in_frame(
    backend: Backend, block: Array, frame: Array, coordinates: Array, subtracts: bool
) -> tuple[Array, Array]:
    """Return the Gram matrix of the coordinates, and the energy outside the frame."""
    xp, gram = backend.xp, _gram(coordinates)
    if frame.shape[0] == frame.shape[1]:
        return gram, xp.zeros_like(xp.real(gram[0, :1]))
    if subtracts:
        total = xp.sum(xp.vecdot(block, block), keepdims=True)
        return gram, xp.real(total - xp.linalg.trace(gram))
    residual = frame @ coordinates
    residual -= block
    return gram, xp.sum(partial_energies(residual), keepdims=True)
