"""The leading eigenvectors of a Gram matrix, at a fraction of the cost of them all.

A narrow first step forecasts the rank. The frame is widened to that, and then needs only products
and Cholesky factors, and one small eigenproblem at the end.
"""

import math
from contextlib import suppress

import numpy as np

from trring._kernels import margins
from trring._kernels.arrays import HostArray, adjoint, epsilon, eye, fused, like, to_host
from trring._linalg.spectrum import (
    FAILED_FACTORIZATION,
    Spectrum,
    cholesky_orthonormal,
    eigenpairs,
    factorize,
    tails,
)
from trring_backends import Array, Backend

# Below this many rows, diagonalising the whole matrix is as cheap. So it is for a frame wider than
# this share of them, after a third of the fewest have been taken off for the cost of the calls.
_FEWEST_ROWS = 160
_WIDEST = 0.42
_FIRST_WIDTH = 32
# The iteration converges quickly only if it carries more vectors than it keeps.
_SPARE_SHARE, _SPARE = 0.35, 8
# The fall of the values slows: over so many widths of the frame, to half its rate.
_SLOWING = 8
_STEPS, _MOST_ROUNDS = 3, 3
# It has converged when more steps could gain only this share of what the last kept vector carries.
_CONVERGED = 0.03
# On a spectrum flatter than this, small residuals mean slow progress and not convergence.
_GAP = 0.75


def leading_spectrum(
    gram: Array, noise: float, allowed: float, max_rank: int | None, seed: int
) -> Spectrum | None:
    """Run subspace iteration until the rank that ``allowed`` needs is steady, or return None.

    The errors are bounds however far it got, since the trace says what lies outside the subspace.
    The floors rest on its convergence, so a false one could cost storage, but not accuracy.
    """
    if gram.shape[0] >= _FEWEST_ROWS:
        with suppress(*FAILED_FACTORIZATION):
            return _iterated(gram, noise, allowed, max_rank or gram.shape[0], seed)
    return None


def _iterated(gram: Array, noise: float, allowed: float, cap: int, seed: int) -> Spectrum | None:
    rows, rng = gram.shape[0], np.random.default_rng(seed)

    def drawn(count: int) -> Array:
        return like(gram, rng.random((rows, count)) - 0.5)

    frame, numbers = _first_step(gram, drawn(min(_FIRST_WIDTH, _with_spares(cap))))
    values, total = np.split(to_host(numbers), [-1])
    rounding_bound = noise * total.item()
    rank = min(_forecast(values, total.item(), allowed - rounding_bound), cap)
    for _ in range(_MOST_ROUNDS):
        width = _with_spares(rank)
        if width > _WIDEST * (rows - _FEWEST_ROWS / 3):
            break
        if width > frame.shape[1]:
            frame = _widened(gram, frame, drawn(width - frame.shape[1]))
        frame, numbers = factorize(_ritz_pairs, gram, frame, like(gram, np.array(rounding_bound)))
        values, residuals = np.maximum(numbers[:-1].reshape(2, -1), 0)
        errors, skew = tails(values) + max(total.item() - values.sum(), 0), numbers[-1]
        rank = min(_forecast(values, total.item(), allowed - rounding_bound), cap)
        if skew > margins.SKEW_UNITS * len(values) * epsilon(gram) or rank + _SPARE > len(values):
            continue
        if values[-1] > _GAP * values[rank - 1]:
            break
        # To second order, a vector can gain its squared residual over its gap from those outside.
        gaps = np.maximum(values - values[-1], (1 - _GAP) * values) + rounding_bound
        gains = np.append(0.0, np.cumsum(residuals * total / gaps * total))
        could_drop_one = errors[rank - 1] - gains[rank - 1] <= allowed < errors[rank - 1]
        if gains[rank] <= _CONVERGED * values[rank - 1] and not could_drop_one:
            return Spectrum(frame, errors + rounding_bound, errors - rounding_bound - gains)
    return None


def _forecast(values: HostArray, total: float, allowed: float) -> int:
    """Return the rank that leaves ``allowed``, if further values fall about exponentially."""
    left, allowed = total - np.cumsum(values), max(allowed, math.ulp(total))
    if left[-1] <= allowed:
        return int(np.argmax(left <= allowed)) + 1
    last = max(float(np.mean(values[-_SPARE // 2 :])), math.ulp(total))
    more = float(left[-1]) / last * math.log(left[-1] / allowed)
    return len(values) + math.ceil(more * (1 + more / (_SLOWING * len(values))))


def _with_spares(rank: int) -> int:
    return int((1 + _SPARE_SHARE) * rank) + _SPARE


@fused
def _first_step(backend: Backend, gram: Array, draws: Array) -> tuple[Array, Array]:
    """Return a frame, and what each of its columns carries, followed by the trace."""
    xp, frame = backend.xp, backend.qr(gram @ draws)[0]
    trace = xp.sum(xp.linalg.diagonal(gram), keepdims=True)
    return frame, xp.real(xp.concat([xp.vecdot(frame, gram @ frame, axis=-2), trace]))


@fused
def _widened(backend: Backend, gram: Array, frame: Array, draws: Array) -> Array:
    """Add random columns, less the frame's directions, which would swamp them in a product."""
    return backend.xp.concat([frame, draws - frame @ (adjoint(frame) @ draws)], axis=1)


def _ritz_pairs(backend: Backend, gram: Array, frame: Array, floor: Array) -> tuple[Array, Array]:
    """Take some steps, and return the best vectors within the frame.

    With them come their values, their squared residuals relative to the squared trace, and how far
    they are from orthonormal.
    """
    xp, trace = backend.xp, backend.xp.real(backend.xp.linalg.trace(gram))
    gram, floor = gram / trace, floor / trace
    products = gram @ frame
    for step in range(_STEPS):
        # The shift centres the values outside the subspace on zero, so that they fade sooner. The
        # floor keeps columns from vanishing where the matrix has a lower rank than the frame.
        least = xp.min(xp.real(xp.vecdot(frame, products, axis=-2))) if step else 0
        frame = cholesky_orthonormal(products + (floor - least / 2) * frame)
        products = gram @ frame
    rotation, values = eigenpairs(backend, adjoint(frame) @ products)
    vectors, values = frame @ rotation, xp.flip(values)
    residuals = products @ rotation - vectors * values
    skew = xp.linalg.matrix_norm(adjoint(vectors) @ vectors - eye(frame, frame.shape[1]))
    squares = xp.real(xp.vecdot(residuals, residuals, axis=-2))
    return vectors, xp.concat([values * trace, squares, xp.reshape(skew, (1,))])
