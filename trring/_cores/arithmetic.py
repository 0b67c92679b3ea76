"""Exact operations on rings or stacks of rings. All can be traced and differentiated."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import trring_backends as backends
from trring._base.arrays import eye, fused, is_complex, namespace, pad, zeros
from trring._base.inputs import as_array, convert, promoted, require_memory, require_together
from trring._base.integers import thinnest
from trring._base.scaling import require_finite
from trring._cores.balancing import in_gauge_of, rebalanced
from trring._cores.contraction import Cores, ranks_of, shape_of, slices_of, storage_of, trace
from trring._values.indices import as_axis
from trring_backends import Array, Backend, dtype_name


def add(first: Cores, second: Cores, bond: int | None = None) -> list[Array]:
    """Add by Theorem 3.3: ranks add up, except at ``bond``, which the two rings share.

    By default that is where sharing leaves the lowest rank. It is then the sum's thinnest bond, at
    which rounding cuts the ring open, and only from there can rounding see what the terms share.
    If the two are lopsided there in different ways, the second takes the gauge of the first.
    """
    if len(first) == 1:
        return [(trace(first[0]) + trace(second[0]))[..., None, :, None]]
    shared = list(map(max, ranks_of(first), ranks_of(second)))
    if bond is None:
        bond = thinnest(shared)
        second = in_gauge_of(second, first, bond)
    ranks = list(map(operator.add, ranks_of(first), ranks_of(second)))
    ranks[bond] = shared[bond]
    _require_room(first, ranks, "The sum")
    last = (bond - 1) % len(first)
    pairs = enumerate(zip(first, second, strict=True))
    return [_join(a, b, k == bond, k == last) for k, (a, b) in pairs]


@fused
def _join(backend: Backend, a: Array, b: Array, shares_left: bool, shares_right: bool) -> Array:
    xp, (*stack, left, length, right) = backend.xp, a.shape
    if shares_left:
        form = (*stack, max(left, b.shape[-3]), length)
        return xp.concat([pad(core, (*form, core.shape[-1])) for core in (a, b)], axis=-1)
    if not shares_right:
        b = xp.concat([zeros(b, (*b.shape[:-1], right)), b], axis=-1)
    rank = max(right, b.shape[-1])
    return xp.concat([pad(core, (*core.shape[:-1], rank)) for core in (a, b)], axis=-3)


def multiply(first: Cores, second: Cores) -> list[Array]:
    """Multiply entry by entry. So do the ranks."""
    ranks = list(map(operator.mul, ranks_of(first), ranks_of(second)))
    _require_room(first, ranks, "The product")
    return list(map(kronecker, rebalanced(first), rebalanced(second)))


@fused
def kronecker(backend: Backend, a: Array, b: Array) -> Array:
    """Return the Kronecker product of each slice of a core, or its only one, with another's."""
    product = a[..., :, None, :, :, None] * b[..., None, :, :, None, :]
    return backend.xp.reshape(product, (*a.shape[:-3], a.shape[-3] * b.shape[-3], b.shape[-2], -1))


def as_train(cores: Cores) -> list[Array]:
    """Return the same ring with rank 1 on bond 0, whose index every other bond carries along."""
    if len(cores) == 1:
        return [trace(cores[0])[None, :, None]]
    xp, rank = namespace(cores[0]), cores[0].shape[0]
    _require_room(cores, [1, *(rank * r for r in ranks_of(cores)[1:])], "This ring, as a train,")
    first, last = slices_of(cores[0]), xp.moveaxis(cores[-1], 2, 0)
    middle = (kronecker(eye(core, rank)[:, None, :], core) for core in cores[1:-1])
    return [
        xp.reshape(first, (1, first.shape[0], -1)),
        *middle,
        xp.reshape(last, (-1, last.shape[2], 1)),
    ]


def _require_room(cores: Cores, ranks: Sequence[int], what: str) -> None:
    entries = math.prod(cores[0].shape[:-3]) * storage_of(shape_of(cores), ranks)
    require_memory(cores[0], entries, what, "Round the two rings first, or more coarsely.")


def ones_like(cores: Cores) -> list[Array]:
    """Return the ring of rank 1 whose every entry is 1."""
    return [zeros(core, (*core.shape[:-3], 1, core.shape[-2], 1)) + 1 for core in cores]


def mode_product(cores: Cores, matrix: Any, axis: Any) -> list[Array]:
    """Apply a user's matrix along an axis."""
    axis, backend = as_axis(axis, len(cores)), backends.get(cores[0])
    if isinstance(matrix, list | tuple):
        matrix = convert(as_array(matrix, "matrix"), backend, backend.device(cores[0]))
    matrix, length = as_array(matrix, "matrix"), cores[axis].shape[1]
    require_together(cores[0], matrix, ("The ring", "the matrix"))
    if matrix.ndim != 2 or matrix.shape[1] != length or matrix.shape[0] == 0:
        raise ValueError(
            f"The matrix has shape {tuple(matrix.shape)}, but axis {axis} of the ring has length "
            f"{length}. It must have shape (m, {length}), with m at least 1."
        )
    is_float = "float" in dtype_name(matrix.dtype) or is_complex(matrix)
    matrix = convert(matrix, dtype=None if is_float else cores[0].dtype)
    if not backend.is_traced(matrix):
        require_finite(matrix, "The matrix")
    result, (matrix,) = promoted(rebalanced(cores), [matrix])
    result[axis] = matrix @ result[axis]
    return result
