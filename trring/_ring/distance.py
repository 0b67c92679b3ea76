"""The distance between a ring and a dense array, block by block."""

import math
from collections.abc import Callable, Iterable, Sequence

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
# The random combinations that an estimate takes, and the fewest slices that they combine.
_PROBES, _PROBED_SLICES = 8, 128
# Up to this many entries, measuring is as quick as estimating.
_SMALL_ENTRIES = 2**14


def ring_tile(cores: Cores, tile: Tile) -> Array:
    """Form one block of a ring's dense array."""
    return evaluation.full([core[:, span, :] for core, span in zip(cores, tile, strict=True)])


def dense_error(form_tile: Callable[[Tile], Array], x: Array) -> float:
    """Return the relative error of the array whose blocks ``form_tile`` makes, against ``x``."""
    return total_error(block_error(form_tile(t), x[t]) for t in tiles(x.shape, TILE_ENTRIES))


def probed_error(cores: Cores, x: Array, seed: int) -> float | None:
    """Estimate ``‖ring − x‖`` in about one read of ``x``, or return None if measuring is as cheap.

    Both are multiplied by a few Gaussian vectors along their first axes, or their last. That
    leaves a small array and a small ring, whose distance is measured.
    """
    xp, shape = namespace(x), tuple(x.shape)
    arcs = [(math.prod(shape[:k]), True, k) for k in range(1, len(shape))]
    arcs += [(math.prod(shape[k:]), False, k) for k in range(1, len(shape))]
    if size(x) <= _SMALL_ENTRIES or not (arcs := [a for a in arcs if a[0] >= _PROBED_SLICES]):
        return None
    slices, is_head, k = min(arcs)
    rng = np.random.default_rng([seed, slices])
    probes = like(x, rng.standard_normal((_PROBES, slices)) / math.sqrt(_PROBES))
    if is_head:
        small, ring = probes @ xp.reshape(x, (slices, -1)), [probes @ merge(cores[:k]), *cores[k:]]
    else:
        small = xp.reshape(x, (-1, slices)) @ xp.matrix_transpose(probes)
        ring = [*cores[:k], probes @ merge(cores[k:])]
    return math.sqrt(energy(xp.reshape(contraction.full(ring), small.shape) - small))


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
