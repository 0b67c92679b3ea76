"""The one truncation routine: the fewest orthonormal columns that carry a matrix.

Cheap spectra are tried first. Each bounds its own error from both sides, and is used only if the
bounds settle the rank. The exact spectrum always does.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

import trring_backends as backends
from trring._kernels.arrays import HostArray, adjoint, epsilon, eye, fused, project, size, to_host
from trring._linalg.sketches import sampled_spectrum, sketched_frame
from trring._linalg.spectrum import (
    Spectrum,
    blocked_gram,
    exact_spectrum,
    framed_spectrum,
    gram_noise,
    gram_spectrum,
    orthonormalize,
    tails,
)
from trring._linalg.subspace_iteration import leading_spectrum
from trring_backends import Array, Backend

# A shortcut may keep this share more vectors, or under a cap this share more squared error, than
# the exact SVD.
_SLACK = 0.02
# A Gram matrix is tried first if its noise is this far below the allowed error.
_GRAM_MARGIN = 10
# The share of the allowed error that a sketch aims to miss, so that it rarely sways the rank.
_SKETCH_SHARE = 1 / 400
# Sizes at which the costs cross: up to these, an SVD beats a Gram matrix, an SVD beats a frame, a
# square frame beats a sketch, and diagonalising a Gram matrix beats trying a sketch first.
_SMALL_ENTRIES = 1024
_SMALL_TIGHT_ENTRIES = 2**15
_THIN_ROWS = 48
_GRAM_ROWS = 768


def smallest_rank(errors: HostArray, allowed: Any, cap: Any = None) -> HostArray:
    """The rule: the least rank whose error is allowed, but at least 1 and at most ``cap``.

    The last axis of ``errors`` runs over the ranks from 0 up. ``allowed`` and ``cap`` may differ
    along the axes before it.
    """
    needed = (errors[..., 1:-1] > np.asarray(allowed)[..., None]).sum(axis=-1) + 1
    return np.asarray(needed if cap is None else np.minimum(needed, cap))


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
        Whether the identity will do when nothing can be dropped. Lower ranks are then not on offer.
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
        return int(smallest_rank(errors, self.allowed, self.max_rank))

    def is_beyond(self, spectrum: Spectrum) -> bool:
        """Tell whether the spectrum proves that no rank under the cap is accurate enough."""
        return bool(spectrum.floors[self.rank(spectrum.squared_errors)] > self.allowed)

    def is_settled_by(self, spectrum: Spectrum) -> bool:
        """Tell whether the spectrum provably does about as well as the exact SVD would."""
        rank = self.rank(spectrum.squared_errors)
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
    """The exact path: the library's SVD of the whole matrix, which uses none of the shortcuts."""

    def __init__(self, matrix: Array, limit: Limit) -> None:
        self._left, self._values, self._right = backends.get(matrix).svd(matrix)
        self.squared_errors = tails(to_host(self._values) ** 2)
        self.rank, self.width = limit.rank(self.squared_errors), len(self.squared_errors) - 1

    def basis(self, rank: int) -> Array:
        return self._left[:, :rank]

    def split(self, rank: int) -> tuple[Array, Array]:
        return self.basis(rank), self._values[:rank, None] * self._right[:rank, :]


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
        self._matrix = matrix
        self._is_tall = matrix.shape[0] > matrix.shape[1]
        if self._is_tall:
            matrix, limit = adjoint(matrix), replace(limit, any_basis=False)
        for spectrum in _spectra(matrix, limit):
            if limit.is_settled_by(spectrum) or (gives_up_at_cap and limit.is_beyond(spectrum)):
                break
        self._vectors = spectrum.vectors
        self.squared_errors = spectrum.squared_errors
        self.rank = limit.rank(self.squared_errors)
        self.width = len(self.squared_errors) - 1

    def basis(self, rank: int) -> Array:
        if self._vectors is None:
            return eye(self._matrix, rank)
        if self._is_tall:
            return orthonormalize(_times_leading(self._matrix, self._vectors, int(rank)))
        return self._vectors[:, :rank]

    def split(self, rank: int) -> tuple[Array, Array]:
        basis = self.basis(rank)
        return basis, self._matrix if self._vectors is None else project(basis, self._matrix)


@fused
def _times_leading(backend: Backend, matrix: Array, vectors: Array, rank: int) -> Array:
    return matrix @ vectors[:, :rank]


def _spectra(matrix: Array, limit: Limit) -> Iterator[Spectrum]:
    """Yield spectra of a wide matrix, from the cheapest that may do to the exact one."""
    rows, columns = matrix.shape
    is_long = columns > 2 * rows
    is_loose = limit.allowed >= _GRAM_MARGIN * gram_noise(matrix) * limit.norm_squared
    is_capped = limit.max_rank is not None and limit.max_rank < rows
    if size(matrix) > (_SMALL_ENTRIES if is_loose or is_capped else _SMALL_TIGHT_ENTRIES):
        spectrum = None
        if rows > (_GRAM_ROWS if is_loose else _THIN_ROWS):
            noise = (4 * epsilon(matrix)) ** 2 * limit.norm_squared
            goal = max(_SKETCH_SHARE * limit.allowed, noise, math.ulp(0.0))
            widest = 2 * (limit.max_rank or rows) + 8
            rng = np.random.default_rng(limit.seed)
            frame = sketched_frame(matrix, goal, limit.allowed, widest, rng)
            if frame is not None:
                yield framed_spectrum(matrix, frame)
        elif is_long and not (is_loose or is_capped):
            sample = sampled_spectrum(matrix, np.random.default_rng(limit.seed))
            if limit.any_basis:
                # If the sample alone needs every row, nothing more has to be read.
                yield Spectrum(None, np.append(np.full(rows, math.inf), 0.0), sample.floors)
            yield (spectrum := framed_spectrum(matrix, sample.vectors))
        if spectrum is None and (is_long or is_loose or is_capped):
            gram, noise = blocked_gram(matrix), gram_noise(matrix)
            if (is_loose or is_capped) and (
                leading := leading_spectrum(gram, noise, limit.allowed, limit.max_rank, limit.seed)
            ):
                yield leading
            yield (spectrum := gram_spectrum(gram, noise))
        if spectrum is not None and is_long:
            yield framed_spectrum(matrix, spectrum.vectors)
    yield exact_spectrum(matrix)
