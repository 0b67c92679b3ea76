"""The singular vectors of a stack of matrices, by operations that GPUs run on whole stacks.

Stacked SVDs loop over the matrices beyond 32 × 32, so only matmul, eigh, and QR or Cholesky are
used. Only `cut_within` reads values. The eigenvalues are thrown away: what each vector carries is
measured from the matrix, so poor vectors cost rank but never break a bound.
"""

from typing import Literal

import numpy as np

import trring_backends as backends
from trring._base.arrays import (
    HostArray,
    adjoint,
    epsilon,
    fused,
    is_complex,
    is_double,
    like,
    namespace,
    smallest_rank,
    tails,
    to_host,
)
from trring._base.thresholds import THRESHOLDS
from trring._kernels.dispatch import compiled
from trring._kernels.products import project
from trring._kernels.stacked_qr import orthonormalized, square_factor
from trring_backends import Array, Backend

#: The last is the library's own SVD, for a result that has failed its check.
Method = Literal["gram", "double gram", "exact", "svd"]

#: A Gram matrix orders directions well down to this many epsilons of the squared norm.
GRAM_RESOLUTION = 200


def method_for(array: Array, fraction: float) -> Method:
    """Choose the cheapest method that resolves this fraction of the squared norm."""
    backend = backends.get(array)
    if fraction >= GRAM_RESOLUTION * epsilon(array):
        return "gram"
    if not is_double(array) and backend.has_float64(backend.device(array)):
        return "double gram"
    return "exact"


def _fits_in_lanes(stack: Array, method: Method = "exact") -> bool:
    rows, columns = stack.shape[-2:]
    is_small = (
        min(rows, columns) <= THRESHOLDS.lane_rows and rows * columns <= THRESHOLDS.lane_entries
    )
    return bool(is_small and stack.ndim == 3 and method != "svd")


@compiled(lambda stack, rank, method: _fits_in_lanes(stack, method))
def cut_at_rank(stack: Array, rank: int, method: Method) -> tuple[Array, Array]:
    """Return up to ``rank`` leading vectors of each matrix, and the energy that they drop."""
    spectrum = StackedSpectrum(stack, method)
    dropped = spectrum.energies[:, min(rank, spectrum.width) :]
    return spectrum.basis(rank), namespace(stack).sum(dropped, axis=-1)


@compiled(lambda stack, limits, multiple, method: _fits_in_lanes(stack, method), on_host=[1, 2])
def cut_within(
    stack: Array, limits: HostArray, multiple: int, method: Method
) -> tuple[Array, HostArray, HostArray]:
    """Give each matrix the least rank that its limits allow, raised to a multiple.

    The three rows of ``limits`` hold, for each matrix, the energy that it may drop, a cap on its
    rank, and the row from which it is zero. Return the leading vectors, with zeros beyond each
    matrix's rank, the ranks, and the energies dropped.
    """
    spectrum, (allowed, caps, _) = StackedSpectrum(stack, method), limits
    errors = tails(to_host(spectrum.energies))
    if not np.isfinite(errors).all():
        raise FloatingPointError("A factorisation returned NaN.")
    ranks = -(-smallest_rank(errors, allowed) // multiple) * multiple
    ranks = np.minimum(ranks, np.minimum(caps, spectrum.width)).astype(int)
    width = min(backends.get(stack).padded_rank(int(ranks.max())), spectrum.width)
    basis = spectrum.basis(width) * like(stack, np.arange(width) < ranks[:, None, None])
    return basis, ranks, np.take_along_axis(errors, ranks[:, None], axis=1)[:, 0]


@compiled(_fits_in_lanes)
def stacked_eigh(stack: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, rising, and the eigenvectors. The caller looks out for NaN."""
    return backends.get(stack).stacked_eigh(stack)


class StackedSpectrum:
    """A stack of matrices, analysed so that each can be cut at a rank of its own.

    Attributes
    ----------
    energies : array of shape (..., width)
        The squared error that dropping each vector adds, at most; roughly in falling order.
    """

    def __init__(self, stack: Array, method: Method) -> None:
        backend, self.width = backends.get(stack), min(stack.shape[-2:])
        self._is_orthonormal = stack.shape[-2] <= stack.shape[-1] or "gram" not in method
        if method == "svd":
            self._columns, values, _ = backend.svd(stack)
            self.energies = values**2
        else:
            analyse = _exactly if method == "exact" else lambda part: _by_gram(part, method)
            self._columns, self.energies = backend.over_stack(analyse, stack)

    def basis(self, rank: int) -> Array:
        """Return up to ``rank`` leading left singular vectors of each matrix."""
        columns = self._columns[..., : min(rank, self.width)]
        return columns if self._is_orthonormal else orthonormalized(columns)

    def pairs(self) -> tuple[Array, Array]:
        """Return all the left singular vectors, and the singular values."""
        return self.basis(self.width), namespace(self.energies).sqrt(self.energies)


@fused
def _by_gram(backend: Backend, stack: Array, method: Method) -> tuple[Array, Array]:
    """Return columns along the left singular vectors, and the energy of each."""
    xp, is_tall = backend.xp, stack.shape[-2] > stack.shape[-1]
    wide = adjoint(stack) if is_tall else stack
    double = xp.complex128 if is_complex(wide) else xp.float64
    precise = wide if method == "gram" else xp.astype(wide, double)
    vectors = stacked_eigh(precise @ adjoint(precise))[1]
    frame = xp.astype(xp.flip(vectors, axis=-1), wide.dtype, copy=False)
    coordinates = adjoint(frame) @ wide
    energies = xp.real(xp.vecdot(coordinates, coordinates))
    return adjoint(coordinates) if is_tall else frame, energies


@fused
def _exactly(backend: Backend, stack: Array) -> tuple[Array, Array]:
    """Find singular vectors as halves of the eigenvectors of [[0, R], [Rᴴ, 0]]: no squares."""
    xp, (rows, columns) = backend.xp, stack.shape[-2:]
    if rows > columns:
        span = orthonormalized(stack)
        frame, energies = _exactly(project(span, stack))
        return span @ frame, energies
    square = square_factor(stack) if rows < columns else stack
    zero = xp.zeros_like(square)
    halves = [xp.concat([zero, square], axis=-1), xp.concat([adjoint(square), zero], axis=-1)]
    vectors = stacked_eigh(xp.concat(halves, axis=-2))[1]
    # The halves are orthogonal only where the singular values stand clear of zero.
    frame = orthonormalized(xp.flip(vectors[..., :rows, rows:], axis=-1))
    coordinates = adjoint(frame) @ stack
    return frame, xp.real(xp.vecdot(coordinates, coordinates))
