"""The leading eigenvectors of a large Gram matrix, at a fraction of the cost of them all."""

import math

import numpy as np

from trring._kernels.arrays import HostArray, adjoint, fused, like
from trring._linalg.spectrum import Spectrum, eigenpairs, factorize, tails
from trring_backends import Array, Backend

# Below this many rows, or beyond this share of them, diagonalising the whole matrix is as cheap.
_FEWEST_ROWS = 240
_WIDEST = 0.25
_FIRST_WIDTH = 32
# The iteration converges quickly only if it carries more vectors than it keeps.
_SPARE_SHARE, _SPARE = 0.3, 8
_MOST_STEPS = 10
# Values fall, so about this many times more vectors are missing than if they did not.
_MISSING_FACTOR = 2.2
# It has converged when a step gains less than this share of what the last kept vector carries.
_CONVERGED = 0.1
# On a spectrum flatter than this, small steps mean slow progress and not convergence.
_GAP = 0.75


def leading_spectrum(
    gram: Array, noise: float, allowed: float, max_rank: int | None, seed: int
) -> Spectrum | None:
    """Run subspace iteration until the rank that ``allowed`` needs is steady, or return None.

    The errors are bounds however far it got, since the trace says what lies outside the subspace.
    The floors rest on its convergence, so a false one could cost storage, but not accuracy.
    """
    rows, rng = gram.shape[0], np.random.default_rng(seed)
    if rows < _FEWEST_ROWS:
        return None
    columns, width, wanted = [], 0, min(_FIRST_WIDTH, _with_spares(max_rank or rows))
    before: HostArray | None = None
    for _ in range(_MOST_STEPS):
        if wanted > width:
            columns.append(gram @ like(gram, rng.random((rows, wanted - width)) - 0.5))
            # Random directions are mostly the leading ones, and their values would be far too low.
            columns, width, before = [gram @ _orthonormal(columns)], wanted, None
        pair, numbers = factorize(_ritz_pairs, gram, _orthonormal(columns))
        values, total = np.maximum(numbers[-2::-1], 0), numbers[-1]
        errors, rounding_bound = tails(values) + max(total - values.sum(), 0), noise * total
        vectors, products = pair[:rows, :], pair[rows:, :]

        # No further vector carries more than the last, which tells how many are missing at least.
        missing = max(errors[-1] + rounding_bound - allowed, 0) / max(values[-1], math.ulp(total))
        needed = np.count_nonzero(errors[1:-1] + rounding_bound > allowed) + 1
        rank = int(min(needed + _MISSING_FACTOR * missing, max_rank or rows))
        if rank + _SPARE > width:
            wanted = _with_spares(rank)
            if wanted > _WIDEST * rows:
                return None
        elif values[-1] > _GAP * values[rank - 1]:
            return None
        elif before is not None and before[rank] - errors[rank] <= _CONVERGED * values[rank - 1]:
            return Spectrum(
                vectors, errors + rounding_bound, errors - rounding_bound - (before - errors)
            )
        # The shift centres the values outside the subspace on zero, so that they fade sooner.
        columns, before = [products - float(values[-1] / 2) * vectors], errors
    return None


def _with_spares(rank: int) -> int:
    return int((1 + _SPARE_SHARE) * rank) + _SPARE


@fused
def _orthonormal(backend: Backend, columns: list[Array]) -> Array:
    return backend.qr(backend.xp.concat(columns, axis=1))[0]


def _ritz_pairs(backend: Backend, gram: Array, frame: Array) -> tuple[Array, Array]:
    """Return the best vectors within a frame, above the matrix times them.

    With them come their values, rising, followed by the trace.
    """
    xp, products = backend.xp, gram @ frame
    rotation, values = eigenpairs(backend, adjoint(frame) @ products)
    trace = xp.sum(xp.real(xp.linalg.diagonal(gram)), keepdims=True)
    return xp.concat([frame, products]) @ rotation, xp.concat([values, trace])
