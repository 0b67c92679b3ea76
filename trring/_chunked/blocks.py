"""What the algorithms ask of an array that is read in blocks, and how its blocks are shaped."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

from trring._base.arrays import item_bytes
from trring._base.tiles import Tile
from trring_backends import Array

T = TypeVar("T")
Shape = tuple[int, ...]
#: Axes that follow each other round the ring.
Run = tuple[int, ...]

# A block, its unfolding, their temporaries and the summaries that await merging share the memory.
_BLOCKS_IN_MEMORY = 32
# A search makes a few copies of its input. The first figure is comfortable, the second the limit.
_CORES_IN_MEMORY = 8
_FEWEST_CORES_IN_MEMORY = 4
# Without `max_memory`, a call aims at this many bytes, or this share of a larger array.
_DEFAULT_BYTES = 2**30
_DEFAULT_SHARE = 1 / 8


@dataclass(frozen=True)
class Room:
    """Entries in a block, in the core that is aimed at, and in the largest core that fits."""

    block: int
    core: int
    largest_core: float

    @classmethod
    def of(cls, shape: Shape, like: Array, max_memory: float | None, free: float) -> Self:
        """Share out ``max_memory`` bytes, or by default a modest part of those that are free."""
        width = item_bytes(like)
        modest = max(_DEFAULT_BYTES, _DEFAULT_SHARE * math.prod(shape) * width)
        aim = (max_memory or min(modest, free / 2)) / width
        return cls(
            block=max(int(aim / _BLOCKS_IN_MEMORY), 1),
            core=max(int(aim / _CORES_IN_MEMORY), 1),
            largest_core=(max_memory or free) / width / _FEWEST_CORES_IN_MEMORY,
        )


@dataclass(frozen=True)
class StorageLayout:
    """How an array is stored.

    Attributes
    ----------
    shape : tuple of int
    grain : tuple of int
        The shape of the pieces that are read whole, however little of them is wanted.
    order : tuple of int
        The axes, from the one that varies fastest in storage.
    """

    shape: Shape
    grain: Shape
    order: Run

    def block(self, whole: Run, limit: int) -> Shape:
        """Shape a block that spans the axes ``whole``, within ``limit`` entries if they allow."""
        block = [n if k in whole else min(self.grain[k], n) for k, n in enumerate(self.shape)]
        others = [axis for axis in self.order if axis not in whole]
        for axis in reversed(others):
            if (entries := math.prod(block)) > limit:
                block[axis] = max(block[axis] * limit // entries, 1)
        for axis in others:
            block[axis] = min(block[axis] * max(limit // math.prod(block), 1), self.shape[axis])
        return tuple(block)

    def rereads(self, whole: Run, limit: int) -> float:
        """Count how often a pass in such blocks reads each piece."""
        return math.prod(
            max(min(grain, length) / step, 1)
            for grain, length, step in zip(
                self.grain, self.shape, self.block(whole, limit), strict=True
            )
        )

    def projected(self, run: Run, rank: int) -> "StorageLayout":
        """Describe the array that remains when a run of axes has shrunk to ``rank`` entries."""
        return StorageLayout(
            projected_shape(self.shape, run, rank),
            projected_shape(self.grain, run, rank),
            # Splitting the new axis would project the same entries again, so it is split last.
            (run[-1], *(axis for axis in self.order if axis != run[-1])),
        )


@dataclass(frozen=True)
class Blocks(ABC):
    """An array that is only ever seen a block at a time.

    The functions given to its methods may run in other processes. They receive NumPy arrays.

    Attributes
    ----------
    layout : StorageLayout
    room : Room
    like : array
        Has the library, device and dtype in which blocks are worked on.
    home : array
        Has those of the result.
    """

    layout: StorageLayout
    room: Room
    like: Array
    home: Array

    @property
    def shape(self) -> Shape:
        return self.layout.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def reduce(
        self,
        whole: Run,
        function: Callable[[Array, Tile], T],
        combine: Callable[[T, T], T],
        *,
        select: Callable[[int], Sequence[int]] = range,
        tick: Callable[[], None] = lambda: None,
    ) -> T:
        """Make one pass: apply a function to each block, and combine the results in order.

        Each block spans the axes ``whole``. Given the number of blocks, ``select`` lists those to
        visit. ``tick`` is called as the pass advances.
        """

    @abstractmethod
    def project(self, run: Run, rank: int, function: Callable[[Array], Array]) -> "Blocks":
        """Return, unevaluated, the array in which a function has shrunk a run of axes."""

    @abstractmethod
    def finish(self, function: Callable[[Array], T]) -> T:
        """Gather the array near its data, and apply a function to it there."""


def projected_shape(shape: Sequence[int], run: Run, rank: int) -> Shape:
    """Give a run's last axis the length ``rank``, and its others the length 1."""
    return tuple(rank if k == run[-1] else 1 if k in run else n for k, n in enumerate(shape))
