"""Covering an array with blocks."""

import itertools
import math
from collections.abc import Iterator, Sequence

from trring._base.arrays import spans

Tile = tuple[slice, ...]


def tiles(shape: Sequence[int], limit: int) -> Iterator[Tile]:
    """Cover an array, in row-major order, with contiguous blocks of at most ``limit`` entries."""
    steps = [max(limit // math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))]
    return itertools.product(*map(spans, shape, steps))
