"""The leading singular vectors of a stack of small matrices, by stacked products alone.

Subspace iteration needs a gap in the spectrum. Each matrix gets a proof that its vectors are about
the best, and those that get none are diagonalised.
"""

from typing import NamedTuple

import numpy as np

import trring_backends as backends
from trring._kernels import margins
from trring._kernels.arrays import (
    HostArray,
    adjoint,
    conj,
    epsilon,
    eye,
    fused,
    like,
    precision,
    to_host,
)
from trring._linalg.spectrum import gram_noise, tails
from trring._linalg.stacked import Method, StackedSpectrum
from trring._linalg.truncation import smallest_rank
from trring_backends import Array, Backend

# From so many matrices on, the iteration's many calls cost less than a loop of factorisations.
_FEWEST_MATRICES = 256
# It is first tried on about so many, and goes on if no more than this share of them fail.
_SAMPLE, _MOST_FAILURES = 32, 0.25
_STEPS = 3
# The vectors may leave this share more squared error than the best ones.
_SLACK = 1e-3
# The error is a difference of squared norms, and is trusted from so many epsilons of those on.
_RESOLUTION = 500


class Iterated(NamedTuple):
    """What iteration has found for each matrix of a stack.

    Attributes
    ----------
    basis : array
    dropped : array
        The squared error that it leaves.
    others : host array
        The matrices for which it is of no use, and which the caller has to diagonalise.
    """

    basis: Array
    dropped: Array
    others: HostArray


def leading_basis(stack: Array, rank: int, allowed: HostArray | None = None) -> Iterated | None:
    """Find each matrix's first left singular vectors, or return None if iterating would not pay.

    With ``allowed``, they count only where ``rank`` is the least that leaves that squared error.
    """
    backend, count, width = backends.get(stack), stack.shape[0], min(stack.shape[1:])
    if count < _FEWEST_MATRICES or 2 * rank > width:
        return None
    start = like(stack, np.random.default_rng(0).standard_normal((rank, width)))

    def attempt(items: slice) -> Iterated:
        basis, numbers = backend.over_stack(lambda part: _iterate(part, start), stack[items, ...])
        is_proved, dropped, rounding_bound, least = to_host(numbers).T
        if allowed is not None:
            spare = allowed[items] - dropped
            is_proved = is_proved * (rounding_bound <= spare) * (spare < least)
        return Iterated(basis, numbers[:, 1], np.flatnonzero(is_proved == 0))

    sample = attempt(_sample(count))
    is_promising = len(sample.others) <= _MOST_FAILURES * sample.basis.shape[0]
    return attempt(slice(None)) if is_promising else None


def basis_within(stack: Array, allowed: HostArray, cap: int, method: Method) -> Iterated | None:
    """Find the `leading_basis` at the rank that most matrices need, if that is within the cap."""
    if stack.shape[0] < _FEWEST_MATRICES:
        return None
    items = _sample(stack.shape[0])
    errors = tails(to_host(StackedSpectrum(stack[items, ...], method).energies))
    ranks = smallest_rank(errors, allowed[items])
    rank = int(np.bincount(ranks).argmax())
    is_common = np.mean(ranks != rank) <= _MOST_FAILURES
    return leading_basis(stack, rank, allowed) if is_common and rank <= cap else None


def _sample(count: int) -> slice:
    return slice(None, None, max(count // _SAMPLE, 1))


@fused
def _iterate(backend: Backend, stack: Array, start: Array) -> tuple[Array, Array]:
    """Return the bases, and four numbers for each.

    They are 1 if it is proved to be about the best, its squared error, a bound on the rounding of
    that, and a lower bound on what one vector fewer would add.

    In the basis of some rows and their complement, let a Gram matrix have the blocks H, R and E. If
    H − ‖E‖ is positive definite, no space of that size holds tr(Rᴴ (H − ‖E‖)⁻¹ R) more than H.
    """
    xp, rank, is_tall = backend.xp, start.shape[0], stack.shape[1] > stack.shape[2]
    wide = adjoint(stack) if is_tall else stack
    gram, rows = wide @ adjoint(wide), start
    total = xp.real(xp.linalg.trace(gram))
    # At a trace of 1, no power of it can leave the range.
    gram = gram / (total + float(precision(gram).tiny))[:, None, None]
    for _ in range(_STEPS):
        rows = _orthonormal(backend, rows @ gram)

    product = rows @ gram
    inner = product @ adjoint(rows)
    residual = product - inner @ rows
    outer = gram - adjoint(xp.concat([rows, residual], axis=1)) @ xp.concat([product, rows], axis=1)
    dropped = xp.real(xp.linalg.trace(outer))
    shift = xp.sqrt(_energies(backend, outer))
    inverse, is_proved = _inverse_root(backend, inner - shift[:, None, None] * eye(gram, rank))
    least = shift + 1 / _energies(backend, inverse)
    is_proved &= _energies(backend, inverse @ residual) <= _SLACK * dropped
    is_proved &= (dropped >= _RESOLUTION * epsilon(gram)) & _is_orthonormal(backend, rows)
    if is_tall:
        rows = _orthonormal(backend, _orthonormal(backend, rows @ wide))
        is_proved &= _is_orthonormal(backend, rows)
    energies = dropped * total, gram_noise(wide) * total, least * total
    return adjoint(rows), xp.stack([xp.astype(is_proved, total.dtype), *energies], axis=-1)


def _is_orthonormal(backend: Backend, rows: Array) -> Array:
    skew = rows @ adjoint(rows) - eye(rows, rank := rows.shape[1])
    return _energies(backend, skew) <= (margins.SKEW_UNITS * rank * epsilon(rows)) ** 2


def _orthonormal(backend: Backend, rows: Array) -> Array:
    return _inverse_root(backend, rows @ adjoint(rows))[0] @ rows


def _inverse_root(backend: Backend, gram: Array) -> tuple[Array, Array]:
    """Invert Cholesky factors, and tell which exist. A pivot that is too small is raised.

    The stack's axis is put last, so that each step of the elimination is one long operation.
    """
    xp, rank = backend.xp, gram.shape[-1]
    joined = xp.concat([gram, xp.broadcast_to(eye(gram, rank), gram.shape)], axis=-1)
    rest = xp.reshape(xp.reshape(xp.moveaxis(joined, 0, -1), (-1,)), (rank, 2 * rank, -1))
    floors = epsilon(gram) * xp.abs(xp.linalg.diagonal(gram)) + float(precision(gram).tiny)
    rows, pivots = [], []
    for k in range(rank):
        pivots.append(xp.real(rest[0, 0, :]))
        row = rest[0, 1:, :] / xp.sqrt(xp.maximum(xp.abs(pivots[-1]), floors[:, k]))
        rest = rest[1:, 1:, :] - conj(row[: rank - k - 1, None, :]) * row
        rows.append(row[-rank:, :])
    inverse = xp.reshape(xp.reshape(xp.moveaxis(xp.stack(rows), -1, 0), (-1,)), gram.shape)
    return inverse, xp.all(xp.stack(pivots, axis=-1) > floors, axis=-1)


def _energies(backend: Backend, stack: Array) -> Array:
    flat = backend.xp.reshape(stack, (stack.shape[0], -1))
    return backend.xp.real(backend.xp.vecdot(flat, flat))
