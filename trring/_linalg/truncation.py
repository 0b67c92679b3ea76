"""The one truncation routine: the fewest orthonormal columns that carry a matrix.

Cheap spectra are tried first. Each bounds its own error from both sides, and is used only if the
bounds settle the rank. The exact spectrum always does.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

import trring_backends as backends
from trring._base.arrays import (
    HostArray,
    adjoint,
    epsilon,
    eye,
    is_double,
    size,
    smallest_rank,
    tails,
    to_host,
)
from trring._base.inputs import in_double, in_dtype_of
from trring._base.thresholds import THRESHOLDS
from trring._kernels.factorizations import has_fast_triangle
from trring._kernels.products import gram_noise, product, project
from trring._linalg.sketches import sampled_columns, sketched_frame
from trring._linalg.spectrum import (
    Spectrum,
    exact_spectrum,
    framed_spectrum,
    gram_spectrum,
    orthonormalize,
)
from trring_backends import Array

# A shortcut may keep this share more vectors, or under a cap this share more squared error, than
# the exact SVD.
_SLACK = 0.02
# A Gram matrix is tried first if its noise is this far below the allowed error.
_GRAM_MARGIN = 10
# In single precision its noise often sways the rank, unless it is this far below.
_SINGLE_GRAM_MARGIN = 200
# The share of the allowed error that a sketch aims to miss, so that it rarely sways the rank.
_SKETCH_SHARE = 1 / 400
# The same for a sample, whose Gram matrix could not resolve so little.
_SAMPLE_SHARE = 1 / 100
# The frame from a sample is checked only if it keeps at most this share of the rows.
_NARROW_SHARE = 1 / 3


def work_of(rows: int, columns: int) -> int:
    """Estimate the time of a truncation, in multiplications: passes, Gram matrix, eigh, Python."""
    short = min(rows, columns)
    return rows * columns * (short + 60) + 15 * short**3 + 5 * 10**6


@dataclass(frozen=True)
class Limit:
    """How far to truncate.

    Attributes
    ----------
    allowed : float
        The squared error that may be spent.
    norm_squared : float
        The matrix's squared norm, roughly. It only guides which method is tried first.
    max_rank : int or None
        A cap, which wins over ``allowed``.
    seed : int
    any_basis : bool
        Whether any basis of the right span will do, such as the identity when nothing can be
        dropped. Lower ranks may then not be on offer, and the rest may be the matrix itself.
    exact : bool
        Whether to take the exact path, because a result has failed its check.
    """

    allowed: float
    norm_squared: float
    max_rank: int | None = None
    seed: int = 0
    any_basis: bool = False
    exact: bool = False

    def rank(self, errors: HostArray) -> int:
        """Return the smallest rank within the limit, given the error of each rank from 0 up."""
        needed = int(np.count_nonzero(errors[1:-1] > self.allowed)) + 1
        return min(needed, self.max_rank or needed)

    def is_above(self, share: float) -> bool:
        """Tell whether at least this share of the squared norm may be lost."""
        return bool(self.allowed >= share * self.norm_squared)

    def is_settled_by(self, spectrum: Spectrum, rank: int) -> bool:
        """Tell whether a spectrum, at its rank, provably does about as well as the exact SVD."""
        if spectrum.squared_errors[rank] > self.allowed:
            near_best = spectrum.squared_errors[rank] <= (1 + _SLACK) * spectrum.floors[rank]
            return rank == self.max_rank and bool(near_best)
        fewer = rank - 1 - int(_SLACK * rank)
        return fewer == 0 or bool(spectrum.floors[fewer] > self.allowed)


class Truncation(Protocol):
    """A matrix, analysed so that it can be cut at any rank.

    Attributes
    ----------
    rank : int
        The smallest rank within the limit.
    squared_errors : host array
        ``squared_errors[r]`` bounds the squared error of `split` at rank ``r``.
    width : int
        The largest rank on offer.
    """

    rank: int
    squared_errors: HostArray
    width: int

    def basis(self, rank: int) -> Array:
        """Return the leading ``rank`` left singular vectors."""

    def split(self, rank: int) -> tuple[Array, Array]:
        """Return an orthonormal ``basis`` and ``rest``, with ``basis @ rest`` near the matrix."""


def analyse(matrix: Array, limit: Limit, *, gives_up_at_cap: bool = False) -> Truncation:
    """Prepare a matrix for truncation. It may stop at proof that the cap cannot be enough."""
    return PlainSvd(matrix, limit) if limit.exact else Certified(matrix, limit, gives_up_at_cap)


class PlainSvd:
    """The exact path: the library's SVD of the whole matrix, in double precision."""

    def __init__(self, matrix: Array, limit: Limit) -> None:
        self._matrix, double = matrix, in_double(matrix, detach=False)
        self._left, self._values, self._right = backends.get(double).svd(double)
        self.squared_errors = tails(to_host(self._values) ** 2)
        self.rank, self.width = limit.rank(self.squared_errors), len(self.squared_errors) - 1

    def basis(self, rank: int) -> Array:
        return in_dtype_of(self._matrix, self._left[:, :rank])

    def split(self, rank: int) -> tuple[Array, Array]:
        rest = self._values[:rank, None] * self._right[:rank, :]
        return self.basis(rank), in_dtype_of(self._matrix, rest)


class Uncut:
    """No truncation, and so no work. The basis of a tall matrix is not orthonormal."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self.rank = matrix, min(matrix.shape)
        self.squared_errors, self.width = np.append(np.full(self.rank, math.inf), 0.0), self.rank

    def basis(self, rank: int) -> Array:
        return self.split(rank)[0]

    def split(self, rank: int) -> tuple[Array, Array]:
        pair = eye(self._matrix, rank), self._matrix
        return pair if self._matrix.shape[0] == rank else pair[::-1]


class Certified:
    """The cheapest spectrum whose own bounds settle the rank."""

    def __init__(self, matrix: Array, limit: Limit, gives_up_at_cap: bool) -> None:
        (rows, columns), self._matrix = matrix.shape, matrix
        self._any_basis = limit.any_basis
        self._is_transposed = rows > columns and rows * columns > THRESHOLDS.tall_svd_entries
        if self._is_transposed:
            spectra = _spectra(adjoint(matrix), replace(limit, any_basis=False), gives_up_at_cap)
        elif rows > columns or rows * columns <= THRESHOLDS.svd_entries:
            spectra = iter([exact_spectrum(matrix)])
        else:
            spectra = _spectra(matrix, limit, gives_up_at_cap)
        for spectrum in spectra:
            self.rank = limit.rank(spectrum.squared_errors)
            if limit.is_settled_by(spectrum, self.rank) or (
                gives_up_at_cap and spectrum.floors[self.rank] > limit.allowed
            ):
                break
        self._spectrum, self.squared_errors = spectrum, spectrum.squared_errors
        self.width = len(self.squared_errors) - 1

    def basis(self, rank: int) -> Array:
        if self._spectrum.leading is None:
            return eye(self._matrix, rank)
        vectors = self._spectrum.vectors(rank)
        return orthonormalize(product(self._matrix, vectors)) if self._is_transposed else vectors

    def split(self, rank: int) -> tuple[Array, Array]:
        if self._spectrum.leading is None or (self._any_basis and rank == self._matrix.shape[0]):
            return eye(self._matrix, rank), self._matrix
        if self._is_transposed:
            right = self._spectrum.vectors(rank)
            basis = orthonormalize(columns := product(self._matrix, right))
            return basis, product(project(basis, columns), adjoint(right))
        if self._spectrum.reduced is None:
            return (basis := self.basis(rank)), project(basis, self._matrix)
        frame, coordinates = self._spectrum.reduced
        if self._any_basis and rank == frame.shape[1]:
            return frame, coordinates
        return (basis := self.basis(rank)), project(project(frame, basis), coordinates)


def _spectra(matrix: Array, limit: Limit, gives_up_at_cap: bool) -> Iterator[Spectrum]:
    """Yield spectra of a wide matrix, from the cheapest that may do to the exact one."""
    (rows, columns), backend = matrix.shape, backends.get(matrix)
    double = (
        not is_double(matrix)
        and not limit.is_above(_SINGLE_GRAM_MARGIN * gram_noise(matrix))
        and backend.has_float64(backend.device(matrix))
    )
    is_long, is_capped = columns > 2 * rows, limit.max_rank is not None and limit.max_rank < rows
    is_loose = limit.is_above(_GRAM_MARGIN * gram_noise(matrix, double))
    has_slow_qr, guess = is_long and not has_fast_triangle(matrix), None
    if is_loose or is_capped or size(matrix) > THRESHOLDS.tight_svd_entries:
        if rows > (THRESHOLDS.sketch_rows if is_loose else THRESHOLDS.tight_sketch_rows):
            yield from _sketched_spectra(matrix, limit)
        elif (
            is_loose
            and size(matrix) >= THRESHOLDS.sampled_entries
            and columns >= THRESHOLDS.sampled_aspect * rows
        ):
            yield from _sampled_spectra(matrix, limit, double)
        elif is_long and not is_loose and (gives_up_at_cap or not is_capped):
            guess = exact_spectrum(sampled_columns(matrix, np.random.default_rng(limit.seed)))
            if limit.any_basis or is_capped:
                # If the sample alone needs every row, or more than the cap, nothing more is read.
                yield Spectrum(None, np.append(np.full(rows, math.inf), 0.0), guess.floors)
        if not guess and (is_loose or is_capped or has_slow_qr):
            yield (guess := gram_spectrum(matrix, double))
        if guess and has_slow_qr:
            yield framed_spectrum(matrix, guess.vectors(rows))
    yield exact_spectrum(matrix)


def _sampled_spectra(matrix: Array, limit: Limit, double: bool) -> Iterator[Spectrum]:
    """If a sample of the columns has a low rank, check its leading vectors in one pass."""
    sample = sampled_columns(matrix, np.random.default_rng(limit.seed))
    guess = gram_spectrum(sample, double)
    goal = _SAMPLE_SHARE * limit.allowed * size(sample) / size(matrix)
    width = int(smallest_rank((guess.floors + guess.squared_errors) / 2, goal))
    if width <= _NARROW_SHARE * matrix.shape[0]:
        yield framed_spectrum(matrix, guess.vectors(width))


def _sketched_spectra(matrix: Array, limit: Limit) -> Iterator[Spectrum]:
    """Check narrow frames from sketches: of a sample, if the columns are many, then of all."""
    rows, columns = matrix.shape
    noise = (4 * epsilon(matrix)) ** 2 * limit.norm_squared
    goal = max(_SKETCH_SHARE * limit.allowed, noise, math.ulp(0.0))
    widest, rng = 2 * (limit.max_rank or rows) + 8, np.random.default_rng(limit.seed)
    samples = [sampled_columns(matrix, rng)] if columns >= THRESHOLDS.sketched_aspect * rows else []
    for source in *samples, matrix:
        share = size(source) / size(matrix)
        frame = sketched_frame(source, share * goal or goal, share * limit.allowed, widest, rng)
        if frame is None:
            return
        yield framed_spectrum(matrix, frame)
