"""The entries that are kept exactly while the others are coded: where they are, and what."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.tiles import Tile
from trring._codec.format.fields import FieldReader, FieldWriter, require
from trring._codec.format.stored import read_stored, write_stored

#: So many values can each have a place of their own.
MOST_VALUES = 8
_HAS_EXCEPTIONS = 32


@dataclass(frozen=True)
class Gaps:
    """Where a block is masked, and where it holds each of some values.

    Each place is a boolean array, of length 1 on the axes along which it does not vary.

    Attributes
    ----------
    exceptions : tuple of two host arrays, or None
        A place, and the values that are put there last of all. It need not lie in a gap.
    """

    shape: tuple[int, ...]
    mask: HostArray | None = None
    values: HostArray = field(default_factory=lambda: np.zeros(0))
    places: Sequence[HostArray] = ()
    exceptions: tuple[HostArray, HostArray] | None = None

    def excepting(self, x: HostArray, place: HostArray) -> "Gaps":
        """Keep the entries of ``x`` at a further place exactly."""
        if not place.any():
            return self
        place = place | self.exceptions[0] if self.exceptions else place
        return replace(self, exceptions=(collapsed(place), x[place]))

    @cached_property
    def is_known(self) -> HostArray | None:
        """Which entries lie in no gap, or None if all do."""
        places = [*self.places, *([] if self.mask is None else [self.mask])]
        return np.broadcast_to(~reduce(np.logical_or, places), self.shape) if places else None

    def known(self, x: HostArray) -> HostArray:
        """Return the entries that lie in no gap."""
        return np.ma.getdata(x) if self.is_known is None else np.ma.getdata(x)[self.is_known]

    def restore(self, part: HostArray, tile: Tile) -> HostArray:
        """Put the gaps back in a part of the block. Under the mask is NaN, or else zero."""
        for value, place in zip(self.values, self.places, strict=True):
            np.copyto(part, value, where=np.broadcast_to(place, self.shape)[tile])
        if self.exceptions:
            place, whole = (
                np.broadcast_to(self.exceptions[0], self.shape),
                np.zeros(self.shape, part.dtype),
            )
            whole[place] = self.exceptions[1]
            np.copyto(part, whole[tile], where=place[tile])
        if self.mask is None:
            return part
        mask = np.broadcast_to(self.mask, self.shape)[tile].copy()
        np.copyto(part, part.dtype.type(np.nan if part.dtype.kind in "fc" else 0), where=mask)
        return np.ma.array(part, mask=mask)

    def write(self, fields: FieldWriter) -> None:
        flag = _HAS_EXCEPTIONS * bool(self.exceptions)
        fields.integers(flag + 2 * len(self.places) + (self.mask is not None))
        if self.mask is not None:
            write_place(fields, self.mask)
        if self.places:
            write_stored(fields, self.values)
        for place in self.places:
            write_place(fields, place)
        if self.exceptions:
            write_place(fields, self.exceptions[0])
            write_stored(fields, self.exceptions[1])

    @classmethod
    def read(cls, fields: FieldReader, shape: tuple[int, ...], dtype: np.dtype[Any]) -> "Gaps":
        flags = fields.integer(0, 2 * _HAS_EXCEPTIONS - 1)
        count, has_mask = divmod(flags % _HAS_EXCEPTIONS, 2)
        require(count <= MOST_VALUES, "a block has too many kinds of gap")
        mask = read_place(fields, shape) if has_mask else None
        values = read_stored(fields, count, dtype) if count else np.zeros(0, dtype)
        places, exceptions = [read_place(fields, shape) for _ in values], None
        if flags & _HAS_EXCEPTIONS:
            count = int(np.broadcast_to(place := read_place(fields, shape), shape).sum())
            exceptions = place, read_stored(fields, count, dtype)
        return cls(shape, mask, values, places, exceptions)


def collapsed(place: HostArray) -> HostArray:
    """Shorten to 1 the axes along which a place does not vary."""
    for axis in range(place.ndim):
        first = place.take([0], axis)
        place = first if (place == first).all() else place
    return place


def write_place(fields: FieldWriter, place: HostArray) -> None:
    """Append the bits, or their changes along an axis: whichever takes the fewest bytes."""
    fields.integers(*(length > 1 for length in place.shape))
    options = []
    for axis in -1, *(k for k, length in enumerate(place.shape) if length > 1):
        options.append(option := FieldWriter())
        option.integers(axis + 1)
        changes = place if axis < 0 else np.diff(place, axis=axis, prepend=False)
        write_stored(option, np.packbits(changes))
    fields += min(options, key=len)


def read_place(fields: FieldReader, shape: tuple[int, ...]) -> HostArray:
    """Read what `write_place` appended."""
    shape = tuple(length if fields.integer(0, 1) else 1 for length in shape)
    axis, size = fields.integer(0, len(shape)) - 1, math.prod(shape)
    packed = read_stored(fields, -(-size // 8), np.dtype(np.uint8))
    bits = np.unpackbits(packed, count=size).view(bool).reshape(shape)
    return bits if axis < 0 else np.logical_xor.accumulate(bits, axis)
