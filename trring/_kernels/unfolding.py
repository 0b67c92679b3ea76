"""Unfolding an array as a matrix."""

import math
from collections.abc import Sequence

from trring._base.arrays import namespace, rotated
from trring._base.thresholds import THRESHOLDS
from trring._kernels.dispatch import compiled
from trring_backends import Array


@compiled(lambda matrix: matrix.size > THRESHOLDS.cached_entries and matrix.ndim <= 3)
def transposed(matrix: Array) -> Array:
    """Transpose a matrix or stack, for a caller that will need it in plain layout."""
    return namespace(matrix).matrix_transpose(matrix)


def unfold(
    array: Array, shape: Sequence[int], first: int, count: int = 1, stack: Sequence[int] = ()
) -> Array:
    """Unfold ``array``, seen as ``shape``, with ``count`` axes from ``first`` on as the rows.

    The other axes follow in cyclic order. Only two axes are ever permuted, since some devices
    limit how many an array can have. ``stack`` is the shape of any leading axes to leave alone.
    """
    xp, rows = namespace(array), math.prod(rotated(shape, first)[:count])
    if first:
        array = xp.reshape(array, (*stack, math.prod(shape[:first]), -1))
        is_view = array.shape[-1] == rows
        array = xp.matrix_transpose(array) if is_view else transposed(array)
    return xp.reshape(array, (*stack, rows, -1))
