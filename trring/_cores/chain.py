"""A ring cut open at bond 0, and the orthogonalisation sweep that norms and rounding start from.

Cut open, a ring is a train with two more indices, one at each end, whose trace is the ring. All
cores here have shape ``(..., r, n, r')``, with any leading stack axes, and no value is read.
"""

from collections.abc import Callable
from dataclasses import dataclass

import trring_backends as backends
from trring._base.arrays import Lazy, adjoint, eye, fused, namespace, precision
from trring._base.scaling import power_of_two
from trring._base.thresholds import THRESHOLDS
from trring._cores.balancing import level_gauge
from trring._cores.contraction import Cores, left_unfolding
from trring._kernels.dispatch import beside_twins
from trring._kernels.equilibration import equilibrated
from trring._kernels.factorizations import has_fast_triangle, triangle
from trring._kernels.products import gram, gram_noise, product, project
from trring._kernels.stacked_qr import cholesky_q, square_factor, would_loop
from trring_backends import Array, Backend

#: Given a matrix ``b``, returns ``w`` with no more columns than rows, and ``w wᴴ = b bᴴ``.
Factor = Callable[[Array], Array]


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
    exponent : array of the stack's shape, or int once it has been read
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


def exact_factor(matrix: Array) -> Array:
    """Take the factor from a QR factorisation, as a constant."""
    matrix = backends.get(matrix).detach(matrix)
    return matrix if matrix.shape[-1] <= matrix.shape[-2] else square_factor(matrix)


@fused
def differentiable_factor(backend: Backend, matrix: Array) -> Array:
    """Multiply by the Q of a QR factorisation, which is held constant.

    The libraries' QR gradients are NaN at deficient rank. Only ``w wᴴ`` matters, and its first
    derivative is exact without that of Q.
    """
    if matrix.shape[-1] <= matrix.shape[-2]:
        return matrix
    tall = adjoint(backend.detach(matrix))
    return matrix @ (cholesky_q(tall) if would_loop(tall) else backend.qr(tall)[0])


def fast_factor(matrix: Array) -> Array:
    """Like `exact_factor`, for one matrix. Norms and the exact path do not share its kernel."""
    return matrix if matrix.shape[1] <= matrix.shape[0] else triangle(matrix)


@fused
def gram_factor(backend: Backend, matrix: Array) -> Array:
    """Take the Cholesky factor of the Gram matrix, raised by a bound on its rounding.

    So ``w wᴴ ⪰ b bᴴ``, and an error measured through such factors is never too low.
    """
    if matrix.shape[0] <= THRESHOLDS.qr_rows or matrix.shape[1] <= matrix.shape[0]:
        return fast_factor(matrix)
    products, limits = gram(matrix, False), precision(matrix)
    margin = gram_noise(matrix) * products + float(limits.tiny / limits.eps)
    with beside_twins(products):
        return backend.xp.linalg.cholesky(products + margin * eye(products, matrix.shape[0]))


@fused
def refined_gram_factor(backend: Backend, matrix: Array) -> Array:
    """Take the `gram_factor` in coordinates that part the large directions from the small.

    Each row is raised in proportion to its own size, so the excess falls from eps to about eps².
    That is faster than LAPACK's QR factorisation, but not than the compiled one.
    """
    rows, columns = matrix.shape
    if rows <= THRESHOLDS.qr_rows or columns <= rows or has_fast_triangle(matrix):
        return fast_factor(matrix)
    frame = backend.xp.linalg.eigh(gram(matrix, False))[1]
    return frame @ gram_factor(project(frame, matrix))


def cut_open(
    cores: Cores, factor: Factor = exact_factor, gauge: Array = None, *, any_scale: bool = False
) -> Chain:
    """Sweep from the last core to the first, at a cost of O(n r³) for each.

    Each index of each bond gets an exponent of its own, since the terms of a sum may keep their
    scale in different cores. ``gauge`` gives those of the open bond. The factors' rows are of order
    1, unless ``any_scale`` that is safely in range will do for all but the first.
    """
    last = cores[-1]
    exponents = gauge = _no_exponents(last) if gauge is None else gauge
    factors, scales = [eye(last, last.shape[-1])], []
    is_tracked = any(map(backends.get(last).is_tracked, cores))
    for k in reversed(range(len(cores))):
        is_free = any_scale and k > 0
        core, scale, exponents = equilibrated(cores[k], factors[-1], exponents, is_tracked, is_free)
        scales.append(scale)
        factors.append(factor(times_factor(core, factors[-1])))
    factors[-1], scales[-1], exponent = _share_exponent(factors[-1], scales[-1], exponents - gauge)

    def scaled(k: int) -> Array:
        return cores[k] if scales[-1 - k] is None else cores[k] * scales[-1 - k]

    return Chain(Lazy(len(cores), scaled), factors[::-1], exponent, gauge)


def cut_open_level(
    cores: Cores, factor: Factor = exact_factor, *, any_scale: bool = False
) -> Chain:
    """`cut_open`, in the `level_gauge` of the open bond."""
    gauge = level_gauge(cores) if cores[0].shape[-3] > 1 else None
    return cut_open(cores, factor, gauge, any_scale=any_scale)


def _no_exponents(core: Array) -> Array:
    xp = namespace(core)
    return xp.zeros_like(xp.real(backends.get(core).detach(core)[..., 0, 0, :]))


@fused
def times_factor(backend: Backend, core: Array, factor: Array) -> Array:
    """Multiply a core by the next factor, and unfold it with its left bond as the rows."""
    return backend.xp.reshape(product(left_unfolding(core), factor), (*core.shape[:-2], -1))


@fused
def _share_exponent(
    backend: Backend, factor: Array, scale: Array, exponents: Array
) -> tuple[Array, Array, Array]:
    """Bring the rows of the first core to one exponent, since the trace adds them."""
    exponent = backend.xp.max(exponents, axis=-1)
    rows = power_of_two(exponents - exponent[..., None])[..., None]
    return factor * rows, scale * rows[..., None], exponent
