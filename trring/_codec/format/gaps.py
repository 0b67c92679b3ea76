"""The entries that hold no finite number: which they are, and what they hold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.tiles import Tile
from trring._codec.format.fields import FieldReader, FieldWriter
from trring._codec.format.stored import read_stored, write_stored

# Complex entries can be infinite in endless ways. If they are in more, the block is not coded.
_MOST_VALUES = 8


@dataclass(frozen=True)
class Gaps:
    """Where a block is masked, and where it holds each of some values that are not finite.

    Each place is a boolean array, of length 1 on the axes along which it does not vary.
    """

    shape: tuple[int, ...]
    mask: HostArray | None = None
    values: HostArray = field(default_factory=lambda: np.zeros(0))
    places: Sequence[HostArray] = ()

    @classmethod
    def of(cls, x: HostArray) -> "Gaps":
        data, mask = np.ma.getdata(x), np.asarray(np.ma.getmask(x))
        rest, values, places = np.asarray(~np.isfinite(data) & ~mask), list[Any](), []
        while rest.any() and len(values) < _MOST_VALUES:
            values.append(value := data.flat[rest.argmax()])
            places.append(_collapsed(same := np.asarray(rest & _equals(data, value))))
            rest &= ~same
        return cls(
            x.shape, _collapsed(mask) if mask.any() else None, np.array(values, x.dtype), places
        )

    @property
    def are_all_found(self) -> bool:
        """Whether every entry that lies in no gap is sure to be finite."""
        return len(self.places) < _MOST_VALUES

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
        if self.mask is None:
            return part
        mask = np.broadcast_to(self.mask, self.shape)[tile].copy()
        np.copyto(part, part.dtype.type(np.nan if part.dtype.kind in "fc" else 0), where=mask)
        return np.ma.array(part, mask=mask)

    def write(self, fields: FieldWriter) -> None:
        fields.integers(2 * len(self.places) + (self.mask is not None))
        if self.mask is not None:
            _write_place(fields, self.mask)
        if self.places:
            write_stored(fields, self.values)
        for place in self.places:
            _write_place(fields, place)

    @classmethod
    def read(cls, fields: FieldReader, shape: tuple[int, ...], dtype: np.dtype[Any]) -> "Gaps":
        count, has_mask = divmod(fields.integer(0, 2 * _MOST_VALUES + 1), 2)
        mask = _read_place(fields, shape) if has_mask else None
        values = read_stored(fields, count, dtype) if count else np.zeros(0, dtype)
        return cls(shape, mask, values, [_read_place(fields, shape) for _ in values])


def _equals(data: HostArray, value: Any) -> HostArray:
    """Compare each part, with NaN equal to NaN."""
    pairs = [
        (data.real, value.real),
        *([(data.imag, value.imag)] if data.dtype.kind == "c" else []),
    ]
    return np.asarray(reduce(np.logical_and, (a == b if b == b else a != a for a, b in pairs)))


def _collapsed(place: HostArray) -> HostArray:
    for axis in range(place.ndim):
        first = place.take([0], axis)
        place = first if (place == first).all() else place
    return place


def _write_place(fields: FieldWriter, place: HostArray) -> None:
    """Append the bits, or their changes along an axis: whichever takes the fewest bytes."""
    fields.integers(*(length > 1 for length in place.shape))
    options = []
    for axis in -1, *(k for k, length in enumerate(place.shape) if length > 1):
        options.append(option := FieldWriter())
        option.integers(axis + 1)
        changes = place if axis < 0 else np.diff(place, axis=axis, prepend=False)
        write_stored(option, np.packbits(changes))
    fields += min(options, key=len)


def _read_place(fields: FieldReader, shape: tuple[int, ...]) -> HostArray:
    shape = tuple(length if fields.integer(0, 1) else 1 for length in shape)
    axis, size = fields.integer(0, len(shape)) - 1, math.prod(shape)
    packed = read_stored(fields, -(-size // 8), np.dtype(np.uint8))
    bits = np.unpackbits(packed, count=size).view(bool).reshape(shape)
    return bits if axis < 0 else np.logical_xor.accumulate(bits, axis)
