"""An array as a grid of blocks, which are coded one by one."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from trring._base.tiles import Tile

#: The most entries in a block, unless a user asks for more.
BLOCK_ENTRIES = 2**23

#: For each axis, the length of each of its blocks. An empty array has one block's worth.
Chunks = tuple[tuple[int, ...], ...]


def regular_chunks(shape: Sequence[int], block: Sequence[int]) -> Chunks:
    """Cut each axis into equal lengths, and a shorter last one."""
    if 0 in shape:
        return tuple((length,) for length in shape)
    return tuple(
        (b,) * (n // b) + (n % b,) * bool(n % b) for n, b in zip(shape, block, strict=True)
    )


@dataclass(frozen=True)
class Layout:
    """An array's blocks, and what `decode` and `load` are to make of it."""

    chunks: Chunks
    dtype: str
    is_masked: bool = False
    is_ring: bool = False

    @cached_property
    def _starts(self) -> list[list[int]]:
        return [[0, *itertools.accumulate(lengths)] for lengths in self.chunks]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(starts[-1] for starts in self._starts)

    @cached_property
    def block(self) -> tuple[int, ...]:
        """The shape of the largest block."""
        return tuple(map(max, self.chunks))

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(map(len, self.chunks))

    @property
    def count(self) -> int:
        return 0 if 0 in self.shape else math.prod(self.grid)

    def tile(self, number: int) -> Tile:
        """Return the place of a block. They are numbered in row-major order."""
        spans = []
        for starts in reversed(self._starts):
            number, k = divmod(number, len(starts) - 1)
            spans.append(slice(starts[k], starts[k + 1]))
        return tuple(reversed(spans))

    def block_shape(self, number: int) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.tile(number))

    def overlaps(self, wanted: Sequence[range]) -> Iterator[tuple[int, Tile, Tile]]:
        """Yield each block that meets some ranges, and where they meet: in it, and in them."""
        if not all(wanted):
            return
        axes = list(zip(self._starts, wanted, strict=True))
        met = (range(bisect.bisect(s, w[0]) - 1, bisect.bisect(s, w[-1])) for s, w in axes)
        for place in itertools.product(*met):
            number, source, target = 0, [], []
            for k, (starts, w) in zip(place, axes, strict=True):
                number = number * (len(starts) - 1) + k
                start, stop = max(starts[k], w.start), min(starts[k + 1], w.stop)
                source.append(slice(start - starts[k], stop - starts[k]))
                target.append(slice(start - w.start, stop - w.start))
            yield number, tuple(source), tuple(target)
