"""An array as a grid of blocks, which are coded one by one."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from trring._base.integers import ceil_divide
from trring._base.tiles import Tile

#: The most entries in a block, which bounds the memory and the time for each entry.
BLOCK_ENTRIES = 2**23


@dataclass(frozen=True)
class Layout:
    """An array's shape, that of its blocks, and what `decode` and `load` are to make of it."""

    shape: tuple[int, ...]
    block: tuple[int, ...]
    dtype: str
    is_masked: bool = False
    is_ring: bool = False

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(n and ceil_divide(n, b) for n, b in zip(self.shape, self.block, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.grid)

    def tile(self, number: int) -> Tile:
        """Return the place of a block. They are numbered in row-major order."""
        spans = []
        for n, b, count in reversed(list(zip(self.shape, self.block, self.grid, strict=True))):
            number, k = divmod(number, count)
            spans.append(slice(k * b, min(k * b + b, n)))
        return tuple(reversed(spans))

    def block_shape(self, number: int) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.tile(number))

    def overlaps(self, wanted: Sequence[range]) -> Iterator[tuple[int, Tile, Tile]]:
        """Yield each block that meets some ranges, and where they meet: in it, and in them."""
        if not all(wanted):
            return
        met = (range(w[0] // b, w[-1] // b + 1) for w, b in zip(wanted, self.block, strict=True))
        for place in itertools.product(*met):
            number, source, target = 0, [], []
            for k, count, b, w in zip(place, self.grid, self.block, wanted, strict=True):
                number, start, stop = (
                    number * count + k,
                    max(k * b, w.start),
                    min(k * b + b, w.stop),
                )
                source.append(slice(start - k * b, stop - k * b))
                target.append(slice(start - w.start, stop - w.start))
            yield number, tuple(source), tuple(target)

    @classmethod
    def of(cls, shape: Sequence[int], dtype: str, limit: int) -> "Layout":
        """Cut an array into equal blocks of at most so many entries, as near to cubes as may be."""
        counts, block = [1] * len(shape), list(shape)
        while math.prod(block) > limit:
            axis = block.index(max(block))
            counts[axis] += max(counts[axis] // 8, 1)
            block[axis] = ceil_divide(shape[axis], counts[axis])
        return cls(tuple(shape), tuple(block), dtype)
