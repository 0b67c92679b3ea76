"""A ring cut open at bond 0, and the orthogonalisation sweep that norms and rounding start from.

Cut open, a ring is a train with two more indices, one at each end, whose trace is the ring. All
cores here have shape ``(..., r, n, r')``, with any leading stack axes, and no value is read.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import trring_backends as backends
from trring._cores.balancing import entry_exponents, level_gauge, row_exponents
from trring._cores.contraction import Cores, left_unfolding
from trring._kernels.arrays import Lazy, adjoint, eye, fused, namespace, precision
from trring._kernels.scaling import log2_peak, power_of_two
from trring._linalg.spectrum import gram_noise
from trring_backends import Array, Backend

#: Given a matrix ``b``, returns ``w`` with no more columns than rows, and ``w wᴴ = b bᴴ``.
Factor = Callable[[Array], Array]

# Up to this many rows, one QR factorisation is faster than two Gram matrices.
_THIN_ROWS = 24
# Rows within this share of the dtype's exponents can be squared and divided by each other.
_PLAIN_SHARE = 1 / 8


@dataclass(frozen=True)
class Chain:
    """An open ring, rescaled so that nothing overflows however long it is.

    Attributes
    ----------
    cores : sequence of arrays
        The ring divided by ``2**exponent``, in a gauge that differs by powers of two.
    factors : list of d + 1 arrays
        Cores ``k`` and up, unfolded with bond ``k`` as the rows, equal ``factors[k]`` times a
        matrix with orthonormal rows. The last is the identity.
    exponent : array of the stack's shape
    gauge : array of shape (..., open rank)
        The exponents that the open bond's indices gave from the first core to the last.
    """

    cores: Cores
    factors: list[Array]
    exponent: Array
    gauge: Array

    @property
    def open_rank(self) -> int:
        return int(self.factors[0].shape[-2])


@fused
def exact_factor(backend: Backend, matrix: Array) -> Array:
    """Take the triangle of a QR factorisation, as a constant."""
    xp, matrix = backend.xp, backend.detach(matrix)
    if matrix.shape[-1] <= matrix.shape[-2]:
        return matrix
    return xp.matrix_transpose(backend.triangle(xp.matrix_transpose(matrix)))


@fused
def differentiable_factor(backend: Backend, matrix: Array) -> Array:
    """Multiply by the Q of a QR factorisation, which is held constant.

    The libraries' QR gradients are NaN at deficient rank. Only ``w wᴴ`` matters, and its first
    derivative is exact without that of Q.
    """
    if matrix.shape[-1] <= matrix.shape[-2]:
        return matrix
    return matrix @ backend.qr(adjoint(backend.detach(matrix)))[0]


@fused
def gram_factor(backend: Backend, matrix: Array) -> Array:
    """Take the Cholesky factor of the Gram matrix, raised by a bound on its rounding.

    So ``w wᴴ ⪰ b bᴴ``, and an error measured through such factors is never too low.
    """
    if matrix.shape[-1] <= matrix.shape[-2]:
        return matrix
    gram = matrix @ adjoint(matrix)
    margin = gram_noise(matrix) * gram + float(precision(gram).tiny / precision(gram).eps)
    return backend.xp.linalg.cholesky(gram + margin * eye(gram, gram.shape[-1]))


@fused
def refined_gram_factor(backend: Backend, matrix: Array) -> Array:
    """Take the `gram_factor` in coordinates that part the large directions from the small.

    Each row is raised in proportion to its own size, so the excess falls from eps to about eps².
    """
    if matrix.shape[-1] <= matrix.shape[-2] or matrix.shape[-2] <= _THIN_ROWS:
        return exact_factor(matrix)
    frame = backend.xp.linalg.eigh(matrix @ adjoint(matrix))[1]
    return frame @ gram_factor(adjoint(frame) @ matrix)


def orthogonalize(cores: Cores, factor: Factor = exact_factor, gauge: Array = None) -> Chain:
    """Sweep from the last core to the first, at a cost of O(n r³) for each.

    Each index of each bond gets an exponent of its own, since the terms of a sum may keep their
    scale in different cores. ``gauge`` gives those of the open bond.
    """
    last = cores[-1]
    exponents = gauge = _no_exponents(last) if gauge is None else gauge
    factors, scales = [eye(last, last.shape[-1])], []
    is_tracked = any(map(backends.get(last).is_tracked, cores))
    for core in reversed(cores):
        product, scale, exponents = _absorb(core, factors[-1], exponents)
        scales.append(scale if is_tracked else _without_dead_ends(scale, factors[-1]))
        factors.append(factor(product))
    factors[-1], scales[-1], exponent = _share_exponent(factors[-1], scales[-1], exponents - gauge)
    scaled = Lazy(len(cores), lambda k: cores[k] * scales[-1 - k])
    return Chain(scaled, factors[::-1], exponent, gauge)


def balanced(cores: Cores, factor: Factor = exact_factor) -> Chain:
    """`orthogonalize`, in the `level_gauge` of the open bond."""
    return orthogonalize(cores, factor, level_gauge(cores) if cores[0].shape[-3] > 1 else None)


def plain(cores: Cores, factor: Factor) -> Chain:
    """`orthogonalize` a train with one exponent for each bond, which saves three passes.

    If some row of some factor is too far from 1 for that, the chain's exponent is NaN.
    """
    factors, exponents = [eye(cores[-1], 1)], []
    for core in reversed(cores):
        scaled, exponent = _normalized(factor(_times_factor(core, factors[-1])))
        factors.append(scaled)
        exponents.append(exponent)
    xp = namespace(factors[0])
    rescaled = Lazy(len(cores), lambda k: cores[k] * 2.0 ** -exponents[-1 - k])
    return Chain(rescaled, factors[::-1], xp.sum(xp.stack(exponents)), _no_exponents(cores[-1]))


@fused
def _times_factor(backend: Backend, core: Array, factor: Array) -> Array:
    return backend.xp.reshape(left_unfolding(core) @ factor, (core.shape[0], -1))


@fused
def _normalized(backend: Backend, factor: Array) -> tuple[Array, Array]:
    xp, logs = backend.xp, log2_peak(factor, -1)
    exponent = xp.floor(xp.max(logs))
    is_in_range = xp.max(xp.abs(logs)) < _PLAIN_SHARE * precision(factor).maxexp
    unknown = xp.full_like(exponent, math.nan)
    return factor * 2.0**-exponent, xp.where(is_in_range, exponent, unknown)


def _no_exponents(core: Array) -> Array:
    xp = namespace(core)
    return xp.zeros_like(xp.real(backends.get(core).detach(core)[..., 0, 0, :]))


@fused
def _absorb(
    backend: Backend, core: Array, factor: Array, exponents: Array
) -> tuple[Array, Array, Array]:
    """Multiply a core by the next factor, scaled so that every row is of order 1.

    Return the unfolded product, what the core was scaled by, and the rows' exponents.
    """
    xp, (*stack, rank, _, following) = backend.xp, core.shape
    logs = log2_peak(core, -2)
    # No scale that the dtype holds could raise a subnormal number all the way.
    least = xp.full_like(logs, precision(core).minexp)
    logs = xp.where(logs > -math.inf, xp.maximum(logs, least), logs)
    rows = row_exponents(xp.max(logs + (exponents + log2_peak(factor, -1))[..., None, :], axis=-1))
    scale = power_of_two(entry_exponents(logs, rows, exponents))
    product = xp.reshape(core * scale, (*stack, -1, following)) @ factor
    return xp.reshape(product, (*stack, rank, -1)), scale, rows


@fused
def _without_dead_ends(backend: Backend, scale: Array, factor: Array) -> Array:
    """Zero the entries that only lead to zeros. Gradients alone need them, and they overflow."""
    is_live = backend.xp.any(factor != 0, axis=-1)[..., None, None, :]
    return backend.xp.where(is_live, scale, 0 * scale)


@fused
def _share_exponent(
    backend: Backend, factor: Array, scale: Array, exponents: Array
) -> tuple[Array, Array, Array]:
    """Bring the rows of the first core to one exponent, since the trace adds them."""
    exponent = backend.xp.max(exponents, axis=-1)
    rows = power_of_two(exponents - exponent[..., None])[..., None]
    return factor * rows, scale * rows[..., None], exponent
