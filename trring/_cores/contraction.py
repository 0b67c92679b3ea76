"""Contracting the cores of a ring of moderate scale. They may have leading stack axes."""

import math
from collections.abc import Sequence
from itertools import accumulate, combinations
from operator import mul

from trring._base.arrays import Lazy, fused, namespace, pad, rotated
from trring._base.inputs import require_memory
from trring._kernels.unfolding import unfold
from trring_backends import Array, Backend

Cores = Sequence[Array]

# Transposing an entry takes about as long as this many multiplications inside a matmul.
_TRANSPOSE_COST = 50


def shape_of(cores: Cores) -> tuple[int, ...]:
    """Return the length of each axis."""
    return tuple(int(core.shape[-2]) for core in cores)


def ranks_of(cores: Cores) -> tuple[int, ...]:
    """Return the rank of the bond that enters each core."""
    return tuple(int(core.shape[-3]) for core in cores)


def storage_of(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """Count the scalars in a ring of this shape and these ranks."""
    return sum(map(math.prod, zip(ranks, shape, rotated(ranks, 1), strict=True)))


def halves(both: Cores) -> tuple[Cores, Cores]:
    """Part a list of cores in the middle."""
    cores = list(both)
    return cores[: len(cores) // 2], cores[len(cores) // 2 :]


def padded(cores: Cores, ranks: Sequence[int]) -> list[Array]:
    """Fill the bonds with zeros, up to exactly these ranks."""
    bonds = zip(cores, ranks, rotated(ranks, 1), strict=True)
    return [
        pad(core, (*core.shape[:-3], left, core.shape[-2], right)) for core, left, right in bonds
    ]


def mirrored(cores: Cores, modes: int = 1) -> Lazy:
    """Return the cores of the same ring with its axes in reverse order.

    Here and in `times_core`, a core has so many ``modes`` between its two bonds.
    """

    def form(k: int) -> Array:
        core, left = cores[-1 - k], -2 - modes
        return namespace(core).moveaxis(core, (-1, left), (left, -1))

    return Lazy(len(cores), form)


@fused
def times_core(backend: Backend, matrix: Array, core: Array, modes: int = 1) -> Array:
    """Multiply each slice of a core from the left."""
    xp, stack = backend.xp, core.shape[: -2 - modes]
    product = matrix @ xp.reshape(core, (*stack, core.shape[-2 - modes], -1))
    return xp.reshape(product, (*stack, -1, *core.shape[-1 - modes :]))


@fused
def core_times(backend: Backend, core: Array, matrix: Array) -> Array:
    """Multiply each slice of a core from the right."""
    return backend.xp.reshape(left_unfolding(core) @ matrix, (*core.shape[:-1], -1))


def left_unfolding(core: Array) -> Array:
    """Unfold a core, with its right bond as the columns."""
    return namespace(core).reshape(core, (*core.shape[:-3], -1, core.shape[-1]))


def slices_of(core: Array) -> Array:
    """Put a core's mode before its two bonds, which makes it a stack of matrices."""
    last = core.ndim - 1
    return namespace(core).permute_dims(core, (*range(last - 2), last - 1, last - 2, last))


def merge(cores: Cores) -> Array:
    """Contract neighbouring cores into one, whose mode runs over all of theirs."""
    xp, stack = namespace(cores[0]), cores[0].shape[:-3]

    def join(left: Array, right: Array, rank: int) -> Array:
        return xp.reshape(left, (*stack, -1, rank)) @ xp.reshape(right, (*stack, rank, -1))

    # Starting from the thinner end keeps every intermediate small.
    if cores[0].shape[-3] <= cores[-1].shape[-1]:
        chain = cores[0]
        for core in cores[1:]:
            chain = join(chain, core, core.shape[-3])
    else:
        chain = cores[-1]
        for core in reversed(cores[:-1]):
            chain = join(core, chain, core.shape[-1])
    return xp.reshape(chain, (*stack, cores[0].shape[-3], -1, cores[-1].shape[-1]))


def trace(core: Array) -> Array:
    """Close a core's two bonds on each other, which leaves a vector."""
    xp = namespace(core)
    return xp.sum(xp.linalg.diagonal(slices_of(core)), axis=-1)


def full(cores: Cores) -> Array:
    """Form the dense array, by cutting the ring into two arcs and joining them in one matmul."""
    shape, ranks = shape_of(cores), ranks_of(cores)
    total, count = math.prod(shape), math.prod(cores[0].shape[:-3])
    what = f"The dense form of this ring of {len(shape)} axes"
    remedy = "Take a slice of the ring, or use .entries(indices)."
    if count > 1:
        what, remedy = f"The dense form of these {count} rings", "Expand a few at a time."
    require_memory(cores[0], count * total, what, remedy)
    if len(cores) == 1:
        return trace(cores[0])

    before = [1, *accumulate(shape, mul)]

    def arcs(start: int, stop: int) -> int:
        rows = before[stop] // before[start]
        return ranks[start] * ranks[stop] * (rows + total // rows)

    def cost(cut: tuple[int, int]) -> int:
        start, stop = cut
        join = total * (ranks[start] * ranks[stop] + _TRANSPOSE_COST * (start > 0))
        return join + _TRANSPOSE_COST * arcs(start, stop)

    # The compiler of PyTorch 2.9 cannot trace `min` with a key.
    _, (start, stop) = min([(cost(cut), cut) for cut in combinations(range(len(cores)), 2)])
    workspace = total * (1 + (start > 0)) + 2 * arcs(start, stop)
    require_memory(cores[0], count * workspace, what, remedy)
    return _join_arcs(list(rotated(cores, start)), stop - start, -start % len(cores))


@fused
def _join_arcs(backend: Backend, cores: list[Array], cut: int, first: int) -> Array:
    xp, shape, stack = backend.xp, shape_of(cores), cores[0].shape[:-3]
    left = slices_of(merge(cores[:cut]))
    right = xp.moveaxis(merge(cores[cut:]), -1, -3)
    left = xp.reshape(left, (*left.shape[:-2], -1))
    dense = left @ xp.reshape(right, (*stack, -1, right.shape[-1]))
    return xp.reshape(unfold(dense, shape, first, stack=stack), (*stack, *rotated(shape, first)))
