"""Keeping a ring in range: each index of each bond gets a power of two of its own.

That changes the gauge and no digit. The exponents follow from the largest entries of the cores by
max-plus products, so balancing costs one pass over them, and can be traced. Cores have shape
``(..., r, n, r')``, with any leading stack axes.
"""

import math
from functools import reduce

import trring_backends as backends
from trring._base.arrays import eye, fused, namespace, rotated, size, spans
from trring._base.scaling import (
    ORDINARY_BITS,
    exponents_of,
    is_extreme,
    log2_peak,
    spread,
    times_power_of_two,
)
from trring._cores.contraction import Cores
from trring._kernels.equilibration import entry_exponents, row_exponents
from trring_backends import Array, Backend

# A bond's gauge is left as it is while its indices are level to within this many bits.
_LEVEL_BITS = 2
# Beyond this open rank, the paths between all its indices cost more than a sweep of the ring.
_WALKED_RANK = 32


def rebalanced(cores: Cores, ordinary_bits: int = ORDINARY_BITS) -> Cores:
    """Return the same ring with no partial product out of range: as it is, if it is ordinary."""
    backend = backends.get(cores[0])
    is_needed = is_extreme(list(cores), (-3, -2, -1), ordinary_bits)
    if backend.is_traced(is_needed) or backend.xp.any(is_needed):
        return _balanced(list(cores), is_needed)
    return cores


def level_gauge(cores: Cores) -> Array:
    """Return exponents for bond 0 that make each of its indices weigh alike at its two ends.

    Rounding errors are relative to the ring cut open there, which a lopsided gauge makes far
    larger than its trace.
    """
    logs = [log2_peak(core, -2) for core in cores]
    if logs[0].shape[-2] > _WALKED_RANK:
        return _unless_level(_imbalance(logs))
    return _levelling(reduce(_max_plus, logs))


def in_gauge_of(cores: Cores, other: Cores, bond: int) -> Cores:
    """Make a ring as lopsided on one bond as another is, so that the two can share that bond."""
    shared = min(cores[bond].shape[-3], other[bond].shape[-3])
    if shared == 1 or len(cores) == 1:
        return cores
    moved = _matched(list(rotated(cores, bond)), list(rotated(other, bond)), shared)
    return rotated(moved, -bond)


@fused
def _matched(backend: Backend, cores: list[Array], other: list[Array], shared: int) -> list[Array]:
    own, theirs = (_imbalance([log2_peak(core, -2) for core in ring]) for ring in (cores, other))
    gaps = _unless_level(own[..., :shared] - theirs[..., :shared])
    gauge = backend.xp.concat([gaps, backend.xp.zeros_like(own)], axis=-1)[..., : own.shape[-1]]
    first = times_power_of_two(cores[0], -gauge[..., None, None])
    return [first, *cores[1:-1], times_power_of_two(cores[-1], gauge[..., None, None, :])]


@fused
def _balanced(backend: Backend, cores: list[Array], is_needed: Array) -> list[Array]:
    """Bring every row of every core to about 1, from the last, and share the scale out evenly."""
    xp, logs = backend.xp, [log2_peak(core, -2) for core in cores]
    columns = weights = gauge = _unless_level(_imbalance(logs))
    scaled = []
    for k in reversed(range(len(cores))):
        weights = xp.max(logs[k] + weights[..., None, :], axis=-1)
        rows = row_exponents(weights)
        if k == 0:
            # The trace adds the rows of the first core, so they get one exponent.
            exponent = exponents_of(xp.max(weights - gauge, axis=-1))
            rows = gauge + exponent[..., None]
        scaled.append(times_power_of_two(cores[k], entry_exponents(logs[k], rows, columns)))
        columns = rows
    chosen = is_needed[..., None, None, None]
    pairs = zip(spread(scaled[::-1], exponent), cores, strict=True)
    return [xp.where(chosen, new, old) for new, old in pairs]


@fused
def _levelling(backend: Backend, paths: Array) -> Array:
    """Return the `level_gauge`, from the bits of the heaviest path between each two indices.

    Among zeros, an index may be joined to a far heavier one only by way of others. So what one step
    leaves is levelled by the heaviest walks, less the weight that no gauge takes from a cycle.
    """
    xp, squarings = backend.xp, (paths.shape[-1] - 1).bit_length()
    unit = eye(paths, paths.shape[-1])
    stays = xp.where(unit > 0, 0 * unit, unit - math.inf)

    def tilt(weights: Array) -> Array:
        return _unless_level((xp.max(weights, axis=-1) - xp.max(weights, axis=-2)) / 2)

    def heaviest_cycle(weights: Array) -> Array:
        return xp.max(weights + stays, axis=(-2, -1), keepdims=True)

    def walks(weights: Array) -> Array:
        weights = xp.maximum(weights, stays)
        for _ in range(squarings):
            weights = _max_plus(weights, weights)
        return weights

    gauge = tilt(paths)
    paths = paths + gauge[..., None, :] - gauge[..., None] - exponents_of(heaviest_cycle(paths))
    # A walk can spend at least half its steps on the cycle that gains most for each.
    gain = 2 * heaviest_cycle(walks(paths)) / 2**squarings
    return gauge + tilt(walks(paths - gain))


@fused
def _max_plus(backend: Backend, left: Array, right: Array) -> Array:
    """Multiply two matrices of logarithms, with each sum replaced by its largest term."""
    xp, step = backend.xp, max(backend.block_size(right) // size(right), 1)
    blocks = [
        xp.max(left[..., rows, :, None] + right[..., None, :, :], axis=-2)
        for rows in spans(left.shape[-2], step)
    ]
    return xp.concat(blocks, axis=-2) if len(blocks) > 1 else blocks[0]


def _imbalance(logs: list[Array]) -> Array:
    """Return half the bits by which each index of bond 0 is heavier at the start than the end."""
    xp = namespace(logs[0])
    start, end = xp.max(logs[-1], axis=-1), xp.max(logs[0], axis=-2)
    for later, earlier in zip(logs[1:], logs[-2::-1], strict=True):
        start = xp.max(earlier + start[..., None, :], axis=-1)
        end = xp.max(end[..., None] + later, axis=-2)
    return (start - end) / 2


def _unless_level(gaps: Array) -> Array:
    """Round the gaps about their middle, or return zeros if they are all near it."""
    xp, is_known = namespace(gaps), namespace(gaps).isfinite(gaps)
    high, low = (
        xp.max(xp.where(is_known, g, xp.full_like(g, -math.inf)), axis=-1, keepdims=True)
        for g in (gaps, -gaps)
    )
    is_lopsided = is_known & (high + low > 2 * _LEVEL_BITS)
    return xp.where(is_lopsided, xp.round(gaps - (high - low) / 2), xp.zeros_like(gaps))
