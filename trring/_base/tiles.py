"""Covering an array with blocks, and measuring an error block by block."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import trring_backends as backends
from trring._base.arrays import spans
from trring._base.inputs import common_dtype
from trring._base.scaling import quotient
from trring._kernels.norms import normalize
from trring_backends import Array

Tile = tuple[slice, ...]
#: The squared norm of an array that was divided by a power of two, and that power.
ScaledEnergy = tuple[float, int]

#: Entries in a block. Each block repeats some work on the cores, so blocks are not small.
TILE_ENTRIES = 2**21


def tiles(shape: Sequence[int], limit: int) -> Iterator[Tile]:
    """Cover an array, in row-major order, with contiguous blocks of at most ``limit`` entries."""
    steps = [max(limit // math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))]
    return itertools.product(*map(spans, shape, steps))


def dense_error(form_tile: Callable[[Tile], Array], x: Array) -> float:
    """Return the relative error of the array whose blocks ``form_tile`` makes, against ``x``."""
    return total_error(block_error(form_tile(t), x[t]) for t in tiles(x.shape, TILE_ENTRIES))


def block_error(approximate: Array, exact: Array) -> tuple[ScaledEnergy, ScaledEnergy]:
    """Return the squared norms of one block's error and of the block."""
    backend, dtype = backends.get(exact), common_dtype(approximate, exact)
    approximate, exact = (
        backend.xp.astype(backend.detach(block), dtype, copy=False)
        for block in (approximate, exact)
    )
    norm = normalize(exact)[1:]
    try:
        return normalize(approximate - exact)[1:], norm
    except ValueError:
        return (math.inf, 0), norm  # The approximation is not finite.


def total_error(blocks: Iterable[tuple[ScaledEnergy, ScaledEnergy]]) -> float:
    """Combine the `block_error` of every block into a relative error, at any scale."""
    (error, error_exponent), (norm, norm_exponent) = map(_total, zip(*blocks, strict=True))
    return quotient(error, norm, error_exponent - norm_exponent)


def _total(parts: Sequence[ScaledEnergy]) -> tuple[float, int]:
    """Return the root of the sum, as a number and a power of two."""
    top = max((exponent for squared, exponent in parts if squared), default=0)
    return math.hypot(*(math.ldexp(math.sqrt(s), exponent - top) for s, exponent in parts)), top
