"""Checking a ring against an array that is read in blocks, without another pass over it.

The first pass keeps a few random sums of each block. Those of the ring follow from its cores.
"""

import math
from collections.abc import Iterable
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np

import trring_backends as backends
from trring._base import margins
from trring._base.arrays import HostArray, namespace, to_host
from trring._base.inputs import place
from trring._base.scaling import times_power_of_two
from trring._base.tiles import Tile
from trring._cores import contraction
from trring._cores.contraction import Cores, merge
from trring._cores.distance import count_sketch
from trring_backends import Array

# The most sums along each side of a block, and the fewest entries that each sum stands for.
_GROUPS, _ENTRIES_PER_SUM = 8, 256


class Probe(NamedTuple):
    """Random sums of a block that was divided by ``2**exponent``."""

    tile: Tile
    sums: HostArray
    exponent: int


def probe(block: Array, tile: Tile, like: Array, exponent: int, seed: int) -> Probe:
    """Sketch the rows of a NumPy block, as a matrix near to a square, and then its columns."""
    cut, groups, seeds = _design(tile, seed)
    matrix = place(block.reshape(math.prod(block.shape[:cut]), -1), like)
    rows = count_sketch(times_power_of_two(matrix, -exponent), groups, seeds[0])
    sums = count_sketch(namespace(rows).matrix_transpose(rows), groups, seeds[1])
    return Probe(tile, backends.get(sums).to_numpy(sums).T, exponent)


def probed_error(cores: Cores, exponent: int, probes: Iterable[Probe], seed: int) -> float:
    """Estimate the squared distance of a ring from the array divided by ``2**exponent``.

    A false alarm costs a pass, so the estimate is lowered by its own uncertainty.
    """
    squares = []
    for tile, sums, own_exponent in probes:
        cut, groups, seeds = _design(tile, seed)
        parts = [core[:, span, :] for core, span in zip(cores, tile, strict=True)]
        arcs = zip((parts[:cut], parts[cut:]), seeds, strict=True)
        ring = contraction.full([count_sketch(merge(arc), groups, seed) for arc, seed in arcs])
        gaps = ring - times_power_of_two(place(sums, ring), own_exponent - exponent)
        squares.append(to_host(namespace(gaps).abs(gaps)).ravel() ** 2)
    # The variance of a Gaussian's square is 2/3 of its fourth moment.
    total = float((terms := np.concatenate(squares)).sum())
    deviation = math.sqrt(2 / 3) * math.hypot(*terms)
    return max(total - margins.PROBE_DEVIATIONS * deviation, total / 2)


def _design(tile: Tile, seed: int) -> tuple[int, int, list[list[int]]]:
    """Return the axis at which a block's columns begin, the sums on each side, and their seeds."""
    *rows, entries = accumulate((span.stop - span.start for span in tile), mul)
    cut = min((max(n, entries // n), k) for k, n in enumerate(rows, 1))[1]
    groups = min(max(math.isqrt(entries // _ENTRIES_PER_SUM), 1), _GROUPS)
    return cut, groups, [[seed, side, *(span.start for span in tile)] for side in (0, 1)]
