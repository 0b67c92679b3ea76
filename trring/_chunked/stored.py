"""Blocks of an array on this machine: a memory map, an HDF5 dataset, a Zarr array or the like."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from trring._base.arrays import reduce_pairwise, spans
from trring._base.inputs import as_array
from trring._base.tiles import Tile
from trring._chunked.blocks import Blocks, Run, Shape, StorageLayout, projected_shape
from trring_backends import Array, dtype_name

T = TypeVar("T")

# Reading fewer neighbouring entries than this from a disk takes no less time.
_CONTIGUOUS_GRAIN = 2**11


@dataclass(frozen=True)
class StoredBlocks(Blocks):
    """Blocks that are read one after another. ``read`` returns a tile as a NumPy array."""

    read: Callable[[Tile], Array]

    def reduce(
        self,
        whole: Run,
        function: Callable[[Array, Tile], T],
        combine: Callable[[T, T], T],
        *,
        select: Callable[[int], Sequence[int]] = range,
        tick: Callable[[], None] = lambda: None,
    ) -> T:
        def visit(tile: Tile) -> T:
            tick()
            return function(self.read(tile), tile)

        tiles = _grid(self.shape, self.layout.block(whole, self.room.block))
        return reduce_pairwise(combine, (visit(tiles[k]) for k in select(len(tiles))))

    def project(self, run: Run, rank: int, function: Callable[[Array], Array]) -> Blocks:
        step = projected_shape(self.layout.block(run, self.room.block), run, rank)

        def read(tile: Tile) -> Array:
            projected = np.empty([s.stop - s.start for s in tile], dtype_name(self.like.dtype))
            for part in _grid(projected.shape, step):
                source = tuple(
                    slice(0, n) if k in run else slice(s.start + p.start, s.start + p.stop)
                    for k, (n, s, p) in enumerate(zip(self.shape, tile, part, strict=True))
                )
                wanted = tuple(s if k in run else slice(None) for k, s in enumerate(tile))
                projected[part] = function(self.read(source))[wanted]
            return projected

        return replace(self, layout=self.layout.projected(run, rank), read=read)

    def finish(self, function: Callable[[Array], T]) -> T:
        return function(self.read(tuple(slice(0, length) for length in self.shape)))


def read_tile(x: Any, tile: Tile) -> Array:
    """Read a tile of a stored array. Masked entries are refused."""
    return as_array(x[tile])


def layout_of(x: Any) -> StorageLayout:
    """Ask a stored array for its order and its chunks, in whichever way its library tells them."""
    shape = tuple(map(int, x.shape))
    order = tuple(reversed(range(len(shape))))
    if strides := getattr(x, "strides", None):
        order = tuple(sorted(order, key=lambda axis: abs(strides[axis])))
    chunks = x.chunking() if hasattr(x, "chunking") else getattr(x, "chunks", None)
    if isinstance(chunks, tuple | list):
        return StorageLayout(shape, tuple(int(np.max(length)) for length in chunks), order)
    entries = StorageLayout(shape, (1,) * len(shape), order)
    return replace(entries, grain=entries.block((), _CONTIGUOUS_GRAIN))


def _grid(shape: Shape, step: Shape) -> list[Tile]:
    return list(itertools.product(*map(spans, shape, step)))
