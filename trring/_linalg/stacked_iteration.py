"""The leading singular vectors of a stack of small matrices, by stacked products alone.

Subspace iteration needs a gap in the spectrum. Each matrix gets a proof that its vectors are about
the best, and those that get none are diagonalised.
"""

import numpy as np

import trring_backends as backends
from trring._kernels import margins
from trring._kernels.arrays import (
    adjoint,
    conj,
    epsilon,
    eye,
    fused,
    like,
    precision,
    take,
    to_host,
)
from trring._linalg.stacked import Method, StackedSpectrum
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


def leading_basis(stack: Array, rank: int, method: Method) -> tuple[Array, Array] | None:
    """Return each matrix's first left singular vectors and the squared error that they leave.

    Return None if iterating would not pay.
    """
    backend, count, width = backends.get(stack), stack.shape[0], min(stack.shape[1:])
    if count < _FEWEST_MATRICES or 2 * rank > width:
        return None
    start = like(stack, np.random.default_rng(0).standard_normal((rank, width)))
    sample = stack[:: max(count // _SAMPLE, 1), ...]
    if 1 - to_host(_iterate(sample, start)[2]).mean() > _MOST_FAILURES:
        return None
    basis, dropped, is_proved = backend.over_stack(lambda part: _iterate(part, start), stack)
    if not len(others := np.flatnonzero(to_host(is_proved) == 0)):
        return basis, dropped
    spectrum, places = StackedSpectrum(take(stack, others, axis=0), method), np.arange(count)
    places[others] = count + np.arange(len(others))
    basis = backend.xp.concat([basis, spectrum.basis(rank)])
    dropped = backend.xp.concat([dropped, backend.xp.sum(spectrum.energies[:, rank:], axis=-1)])
    return take(basis, places, axis=0), take(dropped, places, axis=0)


@fused
def _iterate(backend: Backend, stack: Array, start: Array) -> tuple[Array, ...]:
    """Return the bases, the squared errors, and which of them are proved to be about the best.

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
    shift = xp.sqrt(_energies(backend, outer))[:, None, None] * eye(gram, rank)
    inverse, is_proved = _inverse_root(backend, inner - shift)
    is_proved &= _energies(backend, inverse @ residual) <= _SLACK * dropped
    is_proved &= (dropped >= _RESOLUTION * epsilon(gram)) & _is_orthonormal(backend, rows)
    if is_tall:
        rows = _orthonormal(backend, _orthonormal(backend, rows @ wide))
        is_proved &= _is_orthonormal(backend, rows)
    return adjoint(rows), dropped * total, is_proved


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
