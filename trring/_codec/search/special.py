"""The one rule for the entries that are no ordinary data, and so come back exactly."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format.gaps import MOST_VALUES, Gaps, collapsed

# A value is far if it lies so many times the range of the rest away from the rest. If the rest is
# constant, its range is taken to be the second number.
_FAR, _CONSTANT_RANGE = 3, 32
#: A far value is a mark if it occurs so often. A rarer one may be a true peak.
MUCH_REPEATED = 16
# At most so many values at each end can be far.
_PEELED = 4


@dataclass(frozen=True)
class Special:
    """Entries that come back exactly, and that no other entry turns into.

    Attributes
    ----------
    marks : tuple of numbers
        Stand for missing entries. Like NaN and infinities, they count in no norm.
    valid : tuple of two numbers
        Entries outside this range are missing too.
    kept : tuple of numbers
        Are data, and count in the norm.
    """

    marks: tuple[Any, ...] = ()
    valid: tuple[Any, Any] = (-math.inf, math.inf)
    kept: tuple[Any, ...] = ()

    def marking(self, marks: Iterable[Any]) -> Self:
        """Add marks. One that is kept stays data."""
        added = (mark for mark in marks if mark not in self.kept)
        return replace(self, marks=tuple(dict.fromkeys([*self.marks, *added])))

    def listed(self, dtype: np.dtype[Any]) -> list[Any]:
        """Return the marks and the kept values that a dtype can hold."""
        return list(dict.fromkeys(held_by(dtype, [*self.marks, *self.kept])))

    def is_missing(self, x: HostArray) -> HostArray:
        """Tell which entries are masked, not finite, marked or not valid."""
        data = np.ma.getdata(x)
        found = np.asarray(~np.isfinite(data) | np.ma.getmask(x))
        for mark in held_by(data.dtype, self.marks):
            found |= data == mark
        if data.dtype.kind in "iuf" and self.valid != Special.valid:
            found |= (data < self.valid[0]) | (data > self.valid[1])
        return found

    def gaps(self, x: HostArray) -> Gaps:
        """Set aside all special entries of a block."""
        data, mask = np.ma.getdata(x), np.asarray(np.ma.getmask(x))
        listed, rest = self.listed(data.dtype), self.is_missing(data)
        for value in listed:
            rest |= data == value
        rest &= ~mask
        values, places, same = list[Any](), list[HostArray](), rest
        while rest.any():
            values.append(value := data.flat[rest.argmax()])
            same = np.asarray(rest & _equals(data, value))
            # Values outside the valid range may all differ. They share a place, as exceptions.
            if len(values) == MOST_VALUES or (value not in listed and np.isfinite(value)):
                places.append(collapsed(rest))
                break
            places.append(collapsed(same))
            rest &= ~same
        gaps = Gaps(
            x.shape, collapsed(mask) if mask.any() else None, np.array(values, x.dtype), places
        )
        return gaps.excepting(data, np.asarray(rest & ~same)) if places else gaps


def held_by(dtype: np.dtype[Any], marks: Any) -> list[Any]:
    """Return as that dtype the marks that an entry could equal."""
    marks = [
        mark if dtype.kind == "c" else mark.real
        for mark in marks
        if dtype.kind == "c" or not mark.imag
    ]
    if dtype.kind in "fc":
        # A mark that was written in double precision has to match data in single.
        with np.errstate(over="ignore"):
            pairs = [(mark, dtype.type(mark)) for mark in marks if mark == mark]
        return [held for mark, held in pairs if (abs(held) == math.inf) == (abs(mark) == math.inf)]
    if dtype.kind == "b":
        return []
    limits = np.iinfo(dtype)
    whole_numbers = (int(mark) for mark in marks if math.isfinite(mark) and mark == int(mark))
    return [dtype.type(mark) for mark in whole_numbers if limits.min <= mark <= limits.max]


def _equals(data: HostArray, value: Any) -> HostArray:
    """Compare each part, with NaN equal to NaN."""
    if data.dtype.kind == "c":
        return np.asarray(_equals(data.real, value.real) & _equals(data.imag, value.imag))
    return np.asarray(data == value if value == value else data != data)


@dataclass(frozen=True)
class Extremes:
    """What finds the far values of an array, from block after block.

    Attributes
    ----------
    counts : Counter
        Of the values that may be far.
    others : tuple of numbers
        The least and the largest of those that cannot be, if there are any.
    """

    counts: Counter[Any] = field(default_factory=Counter)
    others: tuple[Any, ...] = ()

    @classmethod
    def of(cls, values: HostArray) -> Self:
        """Look at finite numbers."""
        if values.dtype.kind not in "iuf" or not values.size:
            return cls()
        low, high = values.min().item(), values.max().item()
        inner = np.unique(values.flat[:: values.size // 1021 + 1])[_PEELED:-_PEELED].tolist()
        if inner and inner[-1] - inner[0] > (high - low) / _FAR:
            return cls(others=(low, high))
        counts, rest = Counter[Any](), values.ravel()
        for _ in range(_PEELED):
            is_low, is_high = rest == low, rest == high
            counts[low], counts[high] = (
                int(np.count_nonzero(is_low)),
                int(np.count_nonzero(is_high)),
            )
            if not (rest := rest[~(is_low | is_high)]).size:
                return cls(counts)
            low, high = rest.min().item(), rest.max().item()
        return cls(counts, (low, high))

    @classmethod
    def total(cls, parts: Iterable["Extremes"]) -> Self:
        counts, others = Counter[Any](), list[Any]()
        for part in parts:
            counts.update(part.counts)
            others += part.others
        return cls(counts, (min(others), max(others)) if others else ())

    def far(self, least: int = MUCH_REPEATED) -> dict[Any, int]:
        """Count the values that occur at least so often, and lie far from all the rest."""
        rest = [*self.others, *(value for value, count in self.counts.items() if count < least)]
        rest = rest or sorted(self.counts, key=abs)[:1]
        low, high, left = min(rest, default=0), max(rest, default=0), dict(self.counts)
        while left:
            distances = {value: max(low - value, value - high) for value in left}
            nearest = min(distances, key=distances.__getitem__)
            if distances[nearest] > _FAR * (high - low or _CONSTANT_RANGE):
                break
            low, high = min(low, nearest), max(high, nearest)
            del left[nearest]
        return left
