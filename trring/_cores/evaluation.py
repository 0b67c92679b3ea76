"""Evaluating a ring at any scale: all of its entries, or some."""

from itertools import pairwise

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, fused, like, namespace, rotated, spans, take
from trring._base.integers import thinnest
from trring._base.scaling import exponents_of, log2_peak, times_power_of_two
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import Tile
from trring._cores import contraction
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores, merge, ranks_of, shape_of, trace
from trring_backends import Array, Backend

# Over this many ordinary cores, a product cannot drift out of range.
_RESCALING_PERIOD = 8


def full(cores: Cores) -> Array:
    """Form the dense array, of a ring or of each in a stack."""
    return contraction.full(rebalanced(cores))


def ring_tile(cores: Cores, block: Tile) -> Array:
    """Form one block of the dense array. For a stack, the first slice selects the items."""
    items, modes = block[: -len(cores)], block[-len(cores) :]
    parts = (core[*items, :, span, :] for core, span in zip(cores, modes, strict=True))
    return full(list(parts))


def scalar(cores: Cores) -> Array:
    """Evaluate a ring whose axes all have length 1."""
    value = trace(merge(rebalanced(cores, ordinary_bits=0)))
    return namespace(value).reshape(value, value.shape[:-1])


def entries(cores: Cores, indices: Array) -> Array:
    """Evaluate at the rows of ``indices``, which are in range and on the cores' device."""
    backend, ranks, cores = backends.get(cores[0]), ranks_of(cores), rebalanced(cores)
    xp = backend.xp
    order = rotated(range(len(cores)), thinnest(ranks))
    slices = [xp.permute_dims(cores[k], (1, 0, 2)) for k in order]
    step = max(backend.block_size(cores[0]) // max(ranks) ** 2, 1)
    blocks = [indices[span, :] for span in spans(indices.shape[0], step)] or [indices]
    return xp.concat([_traces_of_products(slices, block, order) for block in blocks])


def values_at(cores: Cores, points: HostArray) -> HostArray:
    """Read the entries at some indices, which are in range and on the host, to the host."""
    backend = backends.get(cores[0])
    copied = len(points) * sum(core.shape[0] * core.shape[2] for core in cores)
    if cores[0].shape[0] == 1 and copied >= THRESHOLDS.grouped_entries * sum(shape_of(cores)):
        step = max(backend.block_size(cores[0]) // max(ranks_of(cores)), 1)
        cores = rebalanced(cores)
        return np.concatenate([_grouped(cores, points[s]) for s in spans(len(points), step)])
    table = backend.asarray(np.array(points, dtype=np.int64), device=backend.device(cores[0]))
    return np.asarray(backend.to_numpy(entries(cores, table)))


def _grouped(train: Cores, points: HostArray) -> HostArray:
    """Evaluate a train with one matmul for all the points that share a slice."""
    backend, order = backends.get(train[0]), np.arange(len(points))
    xp, product = backend.xp, take(train[0][0, ...], points[:, 0], axis=0)
    shifts = np.zeros(len(points), dtype=np.int64)
    for k, core in enumerate(train[1:], 1):
        moves = np.argsort(points[order, k])
        order, product = order[moves], take(product, moves, axis=0)
        column = points[order, k]
        starts = [0, *(np.flatnonzero(np.diff(column)) + 1).tolist(), len(column)]
        product = xp.concat(
            [product[a:b, :] @ core[:, int(column[a]), :] for a, b in pairwise(starts)]
        )
        if k % _RESCALING_PERIOD == 0:
            shift = exponents_of(log2_peak(product, -1))
            product = times_power_of_two(product, -shift[:, None])
            shifts[order] += backend.to_numpy(shift).astype(np.int64)
    values = take(product[:, 0], np.argsort(order), axis=0)
    return np.asarray(backend.to_numpy(times_power_of_two(values, like(xp.real(values), shifts))))


@fused
def _traces_of_products(
    backend: Backend, slices: list[Array], indices: Array, order: tuple[int, ...]
) -> Array:
    xp = backend.xp
    factors = (xp.take(core, indices[:, k], axis=0) for k, core in zip(order, slices, strict=True))
    product, shifts = next(factors), []
    for count, factor in enumerate(factors, 1):
        product = product @ factor
        if count % _RESCALING_PERIOD == 0:
            shifts.append(exponents_of(log2_peak(product, (-2, -1))))
            product = times_power_of_two(product, -shifts[-1][:, None, None])
    return times_power_of_two(xp.sum(xp.linalg.diagonal(product), axis=-1), sum(shifts))
