"""Products with a long matrix: its Gram matrix, and its coordinates in a basis."""

import math
import operator
import sys
from collections.abc import Iterator

import trring_backends as backends
from trring._base import margins
from trring._base.arrays import adjoint, epsilon, fused, namespace, reduce_pairwise, spans, to_host
from trring._base.inputs import in_double
from trring._base.thresholds import THRESHOLDS
from trring._kernels.dispatch import compiled
from trring._kernels.norms import partial_energies
from trring_backends import Array, Backend

# Beyond so many rows, a panel no longer fits in the cache.
_PANEL_ROWS = 4096
# On more multiplications, BLAS gains more time than its threads' spinning costs the next twin.
_MOST_PRODUCTS = 2**31
# With a side this short, BLAS gains nothing at any size.
_THIN = 64


def column_spans(matrix: Array) -> Iterator[slice]:
    """Cover the columns with blocks whose temporaries stay small."""
    return spans(matrix.shape[1], _block_width(matrix))


def _block_width(matrix: Array) -> int:
    rows, columns = matrix.shape
    # A block has to be wide for its square result to be the smaller of the two.
    return int(min(columns, max(backends.get(matrix).block_size(matrix) // rows, 4 * rows)))


def _is_skinny(matrix: Array, double: bool) -> bool:
    return bool(matrix.shape[0] <= 4 * _THIN or matrix.shape[0] * matrix.size <= _MOST_PRODUCTS)


@compiled(_is_skinny)
def gram(matrix: Array, double: bool) -> Array:
    """Return ``matrix @ matrixᴴ``, in double precision if ``double``. See `gram_noise`."""
    blocks = (matrix[:, span] for span in column_spans(matrix))
    return reduce_pairwise(operator.add, map(_gram, map(in_double, blocks) if double else blocks))


@compiled(_is_skinny)
def gram_terms(matrix: Array, double: bool) -> int:
    """Count the terms in the longest sum of `gram`. Blocks are added pairwise."""
    return _block_width(matrix)


def gram_noise(matrix: Array, double: bool = False) -> float:
    """Bound the rounding of `gram` and of its eigenvalues, relative to its diagonal."""
    constant, terms, rows = margins.GRAM_UNITS
    width, height = math.sqrt(gram_terms(matrix, double)), math.sqrt(matrix.shape[0])
    unit = sys.float_info.epsilon if double else epsilon(matrix)
    return unit * (constant + terms * width + rows * height)


@fused
def _gram(backend: Backend, block: Array) -> Array:
    return block @ adjoint(block)


def _suits_panels(left: Array, right: Array) -> bool:
    if (products := left.size * right.shape[-1]) <= THRESHOLDS.twin_products:
        return False
    is_alike = left.shape[:-2] == right.shape[:-2] and left.ndim == right.ndim in (2, 3)
    is_large = products > _MOST_PRODUCTS and left.ndim == 2 and min(left.shape) > _THIN
    fits = left.dtype == right.dtype and right.shape[-2] <= _PANEL_ROWS
    return bool(is_alike and fits and not is_large)


def _is_tall(matrix: Array) -> bool:
    """Tell whether the sums are so long and few that threads had better share out their terms."""
    return bool(matrix.shape[-2] > max(4 * THRESHOLDS.short_sum, matrix.shape[-1]))


@compiled(_suits_panels)
def product(left: Array, right: Array) -> Array:
    """Return ``left @ right``, on the threads of the other twins."""
    return left @ right


@compiled(lambda basis, matrix: _suits_panels(basis, matrix) and not _is_tall(matrix))
@fused
def project(backend: Backend, basis: Array, matrix: Array) -> Array:
    """Return ``basisᴴ @ matrix``, accurately however many rows the two have."""
    xp, (*stack, rows, rank) = backend.xp, basis.shape
    step = max(THRESHOLDS.short_sum, 2 * rank)
    if rows <= 4 * step:
        return adjoint(basis) @ matrix
    # On smooth data the roundings of one long sum do not cancel, so short ones are added pairwise.
    whole = (rows - 1) // step * step
    left, right = (
        xp.reshape(a[..., :whole, :], (*stack, -1, step, a.shape[-1])) for a in (basis, matrix)
    )
    total, parts = project(basis[..., whole:, :], matrix[..., whole:, :]), project(left, right)
    while (count := parts.shape[-3]) > 1:
        half = count // 2
        total = total + parts[..., -1, :, :] if count % 2 else total
        parts = parts[..., :half, :, :] + parts[..., half : 2 * half, :, :]
    return total + parts[..., 0, :, :]


@compiled(_suits_panels)
def project_and_measure(basis: Array, matrix: Array) -> tuple[Array, float]:
    """`project` a matrix, and return the squared norm of the residual too.

    The residual is formed entry by entry. A difference of norms would lose half the digits.
    """
    coordinates = project(basis, matrix)
    parts = [_missed(basis, coordinates[:, s], matrix[:, s]) for s in column_spans(matrix)]
    return coordinates, float(to_host(namespace(matrix).concat(parts)).sum())


@fused
def _missed(backend: Backend, basis: Array, coordinates: Array, block: Array) -> Array:
    residual = basis @ coordinates
    residual -= block
    return partial_energies(residual)
