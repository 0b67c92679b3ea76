"""Arrays whose parts are read on demand, and views of them."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from trring._base.arrays import HostArray, spans
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import Tile
from trring._chunked.stored import layout_of

Shape = tuple[int, ...]
#: For each axis, the position at which it is cut away, or the positions that are kept.
Index = tuple[int | range, ...]

# A part of a reshaped array is read in pieces if fewer than this share of its span is wanted,
# unless the span is too short to be worth another read.
_SPARSE, _SHORT = 1 / 16, 2**14


@dataclass(frozen=True, repr=False)
class LazyArray:
    """An array whose tiles are read on demand. ``chunks`` and ``strides`` tell how it is stored."""

    read: Callable[[Tile], HostArray]
    shape: Shape
    chunks: Shape | None = None
    strides: Shape | None = None

    def __repr__(self) -> str:
        return f"<array of shape {self.shape}, which is read when it is sliced>"

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        return self.read(tuple(slice(0, min(length, 1)) for length in self.shape)).dtype

    def __getitem__(self, key: Any) -> HostArray:
        index = as_index(key, self.shape)
        kept = [range(k, k + 1) if isinstance(k, int) else k for k in index]
        if not all(kept):
            return np.empty(shape_of(index), self.dtype)
        box = self.read(tuple(slice(min(k[0], k[-1]), max(k[0], k[-1]) + 1) for k in kept))
        steps = (0 if isinstance(k, int) else slice(None, None, k.step) for k in index)
        return np.asanyarray(box)[(*steps, ...)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> HostArray:
        return np.asanyarray(self[()], dtype)


def as_index(key: Any, shape: Shape) -> Index:
    """Accept integers, slices and one ellipsis, as NumPy does."""
    parts = list(key) if isinstance(key, tuple) else [key]
    gap = next((k for k, part in enumerate(parts) if part is ...), len(parts))
    del parts[gap : gap + 1]
    if len(parts) > len(shape):
        raise IndexError(f"{len(parts)} indices are too many for an array of shape {shape}.")
    parts[gap:gap] = [slice(None)] * (len(shape) - len(parts))
    for part, length in zip(parts, shape, strict=True):
        if not isinstance(part, slice) and not -length <= operator.index(part) < length:
            raise IndexError(f"The index {part} is outside an axis of length {length}.")
    return tuple(range(length)[part] for part, length in zip(parts, shape, strict=True))


def shape_of(index: Index) -> Shape:
    """Return the shape of what an index takes."""
    return tuple(len(k) for k in index if isinstance(k, range))


def whole(array: Any) -> HostArray:
    """Read all of an array, with its mask if it has one."""
    if isinstance(array, np.ndarray):
        return array
    block: HostArray = np.asanyarray(array[tuple(slice(0, length) for length in array.shape)])
    return block


def detached(block: HostArray) -> HostArray:
    """Copy a block, so that it outlives its file, in this machine's byte order."""
    library: Any = np.ma if np.ma.isMaskedArray(block) else np
    copy: HostArray = library.array(block, block.dtype.newbyteorder("="), copy=True)
    return copy


def blocks(array: Any, limit: int | None = None) -> Iterator[Tile]:
    """Cover an array with tiles of about ``limit`` entries, that split none of its chunks."""
    if 0 in array.shape:
        return iter(())
    layout = layout_of(array)
    step = layout.block((), max(limit or THRESHOLDS.loaded_entries, math.prod(layout.grain)))
    return itertools.product(*map(spans, array.shape, step))


def mapped(array: Any, function: Callable[[HostArray], HostArray]) -> LazyArray:
    """Apply a function of single entries to each tile as it is read."""

    def read(tile: Tile) -> HostArray:
        return function(np.asanyarray(array[tile] if tile else whole(array)))

    storage = (getattr(array, name, None) for name in ("chunks", "strides"))
    return LazyArray(read, tuple(array.shape), *storage)


def sliced(array: Any, index: Index) -> LazyArray:
    """View a part of an array."""
    source = mapped(array, np.asanyarray)

    def read(tile: Tile) -> HostArray:
        parts = iter(tile)
        return _take(source, tuple(k if isinstance(k, int) else k[next(parts)] for k in index))

    chunks = source.chunks and tuple(
        length for length, k in zip(source.chunks, index, strict=True) if isinstance(k, range)
    )
    return LazyArray(read, shape_of(index), chunks)


def _take(array: LazyArray, index: Index) -> HostArray:
    """Read a part, in halves while the entries between its steps would fill the memory."""
    ranges = [(axis, k) for axis, k in enumerate(index) if isinstance(k, range)]
    stepped = [(axis, k) for axis, k in ranges if len(k) > 1 and abs(k.step) > 1]
    if (
        not stepped
        or math.prod(len(k) * abs(k.step) for _, k in ranges) <= THRESHOLDS.loaded_entries
    ):
        return array[tuple(map(as_key, index))]
    axis, k = stepped[0]
    halves = k[: len(k) // 2], k[len(k) // 2 :]
    parts = [_take(array, (*index[:axis], half, *index[axis + 1 :])) for half in halves]
    return joined(parts, ranges.index((axis, k)))


def as_key(k: int | range) -> int | slice:
    """Turn one axis of an `Index` back into what NumPy takes."""
    if isinstance(k, int):
        return k
    return slice(k.start, k.stop if k.stop >= 0 else None, k.step) if k else slice(0, 0)


def joined(parts: Sequence[HostArray], axis: int = 0) -> HostArray:
    """Concatenate arrays, and their masks if they have any."""
    library: Any = np.ma if any(map(np.ma.isMaskedArray, parts)) else np
    result: HostArray = library.concatenate(parts, axis)
    return result


def reshaped(array: Any, shape: Shape) -> Any:
    """View an array in another shape, in row-major order."""
    if tuple(array.shape) == shape:
        return array
    if math.prod(shape) <= THRESHOLDS.loaded_entries or (
        isinstance(array, np.ndarray) and array.flags.c_contiguous
    ):
        return whole(array).reshape(shape)
    return LazyArray(partial(_gather, array, shape), shape)


def _gather(array: Any, shape: Shape, tile: Tile) -> HostArray:
    """Read a tile of the reshaped array from the stretch of entries that it spans."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    lengths = [span.stop - span.start for span in tile]
    start = sum(span.start * stride for span, stride in zip(tile, strides, strict=True))
    stretch = 1 + sum((n - 1) * stride for n, stride in zip(lengths, strides, strict=True))
    count = math.prod(lengths)
    if stretch > max(count, THRESHOLDS.loaded_entries) or stretch > max(count / _SPARSE, _SHORT):
        axis = next(axis for axis, length in enumerate(lengths) if length > 1)
        middle = tile[axis].start + lengths[axis] // 2
        halves = slice(tile[axis].start, middle), slice(middle, tile[axis].stop)
        parts = [_gather(array, shape, (*tile[:axis], half, *tile[axis + 1 :])) for half in halves]
        return joined(parts, axis)
    flat = joined([array[box].ravel() for box in _boxes(array.shape, start, start + stretch)])
    if stretch == count:
        return flat.reshape(lengths)
    offsets = (np.arange(n) * stride for n, stride in zip(lengths, strides, strict=True))
    part: HostArray = flat[sum(np.ix_(*offsets))]
    return part


def _boxes(shape: Shape, start: int, stop: int) -> Iterator[Tile]:
    """Cover a stretch of entries, in row-major order, with at most two tiles for each axis."""
    row = math.prod(shape[1:])
    while start < stop:
        k, offset = divmod(start, row)
        if not offset and (rows := (stop - start) // row):
            yield (slice(k, k + rows), *(slice(0, length) for length in shape[1:]))
            start += rows * row
        else:
            end = min(stop - k * row, row)
            yield from ((slice(k, k + 1), *box) for box in _boxes(shape[1:], offset, end))
            start = k * row + end
