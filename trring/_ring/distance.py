"""The distance between a ring and a dense array, block by block."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from operator import mul

import numpy as np

import trring_backends as backends
from trring._kernels.arrays import like, namespace, size, tiles
from trring._kernels.inputs import common_dtype
from trring._kernels.scaling import energy, normalize
from trring._ring import contraction, evaluation
from trring._ring.contraction import Cores, merge
from trring_backends import Array

Tile = tuple[slice, ...]
#: The squared norm of an array that was divided by a power of two, and that power.
Scaled = tuple[float, int]

#: Entries in a block. Each block repeats some work on the cores, so blocks are not small.
TILE_ENTRIES = 2**21
# The groups into which an estimate deals the slices of an array, and the fewest slices.
_PROBES, _PROBED_SLICES = 16, 96
# Up to this many entries, measuring is as quick as estimating.
_SMALL_ENTRIES = 2**14


def ring_tile(cores: Cores, tile: Tile) -> Array:
    """Form one block of a ring's dense array."""
    return evaluation.full([core[:, span, :] for core, span in zip(cores, tile, strict=True)])


def dense_error(form_tile: Callable[[Tile], Array], x: Array) -> float:
    """Return the relative error of the array whose blocks ``form_tile`` makes, against ``x``."""
    return total_error(block_error(form_tile(t), x[t]) for t in tiles(x.shape, TILE_ENTRIES))


def count_sketch(matrix: Array, groups: int, seed: Sequence[int]) -> Array:
    """Deal the rows of a matrix or stack into groups, and sum each group with random signs.

    That reads the matrix once, and keeps its squared norm on average.
    """
    rows = matrix.shape[-2]
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (1, rows))
    sums = [
        like(matrix, signs[:, k::groups].copy()) @ matrix[..., k::groups, :]
        for k in range(min(groups, rows))
    ]
    return namespace(matrix).concat(sums, axis=-2)


def probed_error(cores: Cores, x: Array, seed: int) -> float | None:
    """Estimate ``‖ring − x‖`` in about one read of ``x``, or return None if measuring is as cheap.

    The `count_sketch` of the slices along the first axes leaves a small array and a small ring,
    whose distance is measured.
    """
    xp, lengths = namespace(x), list(accumulate(x.shape[:-1], mul))
    count = next((k for k, length in enumerate(lengths, 1) if length >= _PROBED_SLICES), 0)
    if size(x) <= _SMALL_ENTRIES or not count:
        return None
    slices, arc = xp.reshape(x, (lengths[count - 1], -1)), merge(cores[:count])
    small, core = (count_sketch(array, _PROBES, [seed]) for array in (slices, arc))
    ring = contraction.full([core, *cores[count:]])
    return math.sqrt(energy(xp.reshape(ring, small.shape) - small))


def block_error(approximate: Array, exact: Array) -> tuple[Scaled, Scaled]:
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


def total_error(blocks: Iterable[tuple[Scaled, Scaled]]) -> float:
    """Combine the `block_error` of every block into a relative error, at any scale."""
    (error, error_exponent), (norm, norm_exponent) = map(_total, zip(*blocks, strict=True))
    if error == 0 or norm == 0:
        return math.inf if error else 0.0
    try:
        return math.ldexp(error / norm, error_exponent - norm_exponent)
    except OverflowError:
        return math.inf


def _total(parts: Sequence[Scaled]) -> tuple[float, int]:
    """Return the root of the sum, as a number and a power of two."""
    top = max((exponent for squared, exponent in parts if squared), default=0)
    return math.hypot(*(math.ldexp(math.sqrt(s), exponent - top) for s, exponent in parts)), top
