"""The left singular vectors of a matrix, and what dropping them costs.

There are three ways: by the Gram matrix, by a QR factorisation, and within a guessed frame. Each
reduces a long matrix to a small square one, and none takes the SVD of the long one.
"""

import operator
from dataclasses import dataclass

import numpy as np

import trring_backends as backends
from trring._base.arrays import (
    HostArray,
    adjoint,
    eye,
    fused,
    precision,
    reduce_pairwise,
    size,
    tails,
)
from trring._base.inputs import in_double, in_dtype_of
from trring._base.thresholds import THRESHOLDS
from trring._kernels.dispatch import beside_twins
from trring._kernels.factorizations import (
    Leading,
    eigenpairs,
    factorize,
    has_fast_triangle,
    singular_pairs,
    triangle,
)
from trring._kernels.products import (
    column_spans,
    gram,
    gram_noise,
    product,
    project,
    project_and_measure,
)
from trring_backends import Array, Backend


@dataclass(frozen=True)
class Spectrum:
    """Orthonormal directions for the columns of a matrix, the most important first.

    Attributes
    ----------
    leading : callable, or None for the identity
        Returns the first vectors, up to ``k`` of them.
    squared_errors : host array of shape (k + 1,)
        ``squared_errors[r]`` bounds, from above, the squared error of projecting on ``r`` vectors.
    floors : host array of shape (k + 1,)
        ``floors[r]`` bounds, from below, the squared error of any matrix of rank ``r``.
    reduced : pair of arrays, optional
        A narrow frame that holds the vectors, and the matrix in its coordinates. Projecting that
        saves another pass over the matrix.
    """

    leading: Leading | None
    squared_errors: HostArray
    floors: HostArray
    reduced: tuple[Array, Array] | None = None

    def vectors(self, rank: int) -> Array:
        """Return the first vectors of a spectrum that is not the identity's."""
        assert self.leading
        return self.leading(int(rank))


def exact_spectrum(matrix: Array) -> Spectrum:
    """Take the SVD: of a long matrix's triangle, from a QR factorisation whose Q is not formed."""
    rows, columns = matrix.shape
    leading, values = singular_pairs(triangle(matrix) if columns > 2 * rows else matrix)
    errors = tails(values**2)
    return Spectrum(leading, errors, errors)


def gram_spectrum(matrix: Array, double: bool) -> Spectrum:
    """Diagonalise the Gram matrix. This resolves errors down to about √eps of the norm."""
    leading, values = eigenpairs(gram(matrix, double))
    errors = tails(np.maximum(values, 0))
    rounding_bound = np.full_like(errors, gram_noise(matrix, double) * errors[0])
    rounding_bound[-1] = 0
    return Spectrum(
        lambda rank: in_dtype_of(matrix, leading(rank)),
        errors + rounding_bound,
        errors - rounding_bound,
    )


def framed_spectrum(matrix: Array, frame: Array) -> Spectrum:
    """Find the spectrum in the coordinates of an orthonormal ``frame``.

    The frame is only a guess, and what lies outside it is measured. So a poor frame gives wide
    bounds, never wrong ones.
    """
    if frame.shape[1] == frame.shape[0]:
        blocks = (project(frame, matrix[:, span]) for span in column_spans(matrix))
        grams, noises = zip(*((gram(b, False), gram_noise(b)) for b in blocks), strict=True)
        inner = _graded_spectrum(reduce_pairwise(operator.add, grams), max(noises))
        reduced, missed = None, 0.0
    else:
        coordinates, missed = project_and_measure(frame, matrix)
        reduced = frame, coordinates
        if has_fast_triangle(coordinates):
            inner = exact_spectrum(coordinates)
        else:
            inner = _graded_spectrum(gram(coordinates, False), gram_noise(coordinates))
    upper = inner.squared_errors + missed
    return Spectrum(lambda rank: product(frame, inner.vectors(rank)), upper, inner.floors, reduced)


def _graded_spectrum(products: Array, noise: float) -> Spectrum:
    """Diagonalise a Gram matrix whose rows differ widely in size, in place of a slow QR.

    Each entry is accurate relative to the norms of its two rows. So if a frame has roughly parted
    large directions from small ones, the small ones are resolved down to eps. The rounding is
    bounded from the norms found.
    """
    vectors, numbers = factorize(_graded_pairs, products)
    values, exposure = np.split(numbers, 2)
    errors, rounding_bound = tails(values**2), noise * tails(exposure)
    return Spectrum(lambda r: vectors[:, :r], errors + rounding_bound, errors - rounding_bound)


def orthonormalize(columns: Array) -> Array:
    """Return an orthonormal basis for columns that should be almost orthogonal already.

    Any leading columns of the result span what the same columns did, so callers may take a prefix.
    """
    backend = backends.get(columns)
    if size(columns) > THRESHOLDS.householder_entries:
        products = project(columns, columns)
        # Cholesky QR is orthonormal to eps times the condition number of the cosines.
        with beside_twins(products):
            inverse = _inverse_triangle(products) if float(_skewness(products)) < 0.5 else None
        if inverse is not None:
            return product(columns, inverse)
        # In single precision, the roundings of Householder's long sums pile up on smooth columns.
        if backend.has_float64(backend.device(columns)):
            return in_dtype_of(columns, backend.qr(in_double(columns, detach=False))[0])
    return backend.qr(columns)[0]


def _graded_pairs(backend: Backend, products: Array) -> tuple[Array, Array]:
    """Return the singular vectors; and the values, followed by the energy that each draws on."""
    xp, (norms, cosines) = backend.xp, _cosines(backend, products)
    values, vectors = backend.eigh(cosines)
    rotation, values, _ = backend.svd(norms[:, None] * vectors * xp.sqrt(xp.abs(values)))
    exposure = xp.sum((xp.abs(rotation) * norms[:, None]) ** 2, axis=0)
    return rotation, xp.concat([values, exposure])


def _cosines(backend: Backend, products: Array) -> tuple[Array, Array]:
    """Return the norms of the vectors behind a Gram matrix, and the cosines between them."""
    xp = backend.xp
    norms = xp.sqrt(xp.real(xp.linalg.diagonal(products)) + float(precision(products).tiny))
    return norms, products / norms[:, None] / norms


@fused
def _skewness(backend: Backend, products: Array) -> Array:
    """Bound how far the eigenvalues of the cosines are from 1."""
    cosines = _cosines(backend, products)[1]
    return backend.xp.linalg.matrix_norm(cosines - eye(products, products.shape[0]))


@fused
def _inverse_triangle(backend: Backend, products: Array) -> Array:
    xp, (norms, cosines) = backend.xp, _cosines(backend, products)
    return xp.linalg.inv(adjoint(xp.linalg.cholesky(cosines))) / norms[:, None]
