"""What a file holds, whatever its format: named arrays, and the labels that give them meaning."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format.block import LARGEST_INTEGER
from trring._codec.search.special import Special, held_by
from trring._files.lazy import Shape, mapped

#: The attributes that tell how stored numbers become values.
STORAGE_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
#: Floats that NumPy lacks. They are held as float32.
NARROW_FLOATS = ("bfloat16", "float8_e4m3fn", "float8_e5m2", "float8_e4m3fnuz", "float8_e5m2fnuz")
_VALID_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
_WITH_NAMES = ("npz", "matlab", "hdf5", "netcdf", "zarr", "safetensors", "torch")


class Packing(NamedTuple):
    """A value is the stored number times ``scale``, plus ``offset``, computed in ``dtype``."""

    scale: float
    offset: float
    dtype: str


@dataclass(frozen=True)
class Labels:
    """All that a file says about an array, beyond its numbers.

    Attributes
    ----------
    dims : tuple of str or None
        The names of the axes.
    attrs : dict
    is_coordinate : bool
        Whether it only accompanies other arrays.
    missing : tuple of numbers
        The stored numbers that mark a missing entry. The first is the one that is written.
    packing : Packing or None
    narrow : str or None
        The one of the `NARROW_FLOATS` that the file stores.
    header : dict
        What only some formats know, such as a scan's ``affine``.
    loss : dict or None
        If it comes from a coded file that lost something, the bounds on that, by name.
    """

    dims: tuple[str, ...] | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    is_coordinate: bool = False
    missing: tuple[Any, ...] = ()
    packing: Packing | None = None
    narrow: str | None = None
    header: dict[str, Any] = field(default_factory=dict)
    loss: Mapping[str, float] | None = None

    def valid_range(self, dtype: np.dtype[Any]) -> tuple[Any, Any]:
        """Return the stored numbers outside which, by the CF conventions, an entry is missing."""
        attrs, (low, high) = self.attrs, Special.valid
        pair = np.ravel(attrs.get("valid_range", ()))
        ends: Any = pair if len(pair) == 2 else [attrs.get(key) for key in _VALID_ATTRIBUTES[1:]]
        for k, end in enumerate(map(np.ravel, ends)):
            # Beside packed integers, a float is in the units of the values.
            kinds = "iu" if self.packing and dtype.kind in "iu" else "iuf"
            if end.size == 1 and end.dtype.kind in kinds:
                is_twin = "_Unsigned" in attrs and end.dtype.kind != "f" and dtype.kind != "f"
                number = (end.astype(dtype) if is_twin else end).item()
                low, high = (low, number) if k else (number, high)
        return (low, high) if low <= high else Special.valid

    def with_marks(self, stored: HostArray, marks: Sequence[Any]) -> HostArray:
        """Put the first mark in each masked entry that holds none of some marks."""
        data = np.ma.getdata(stored)
        is_blank = np.ma.getmaskarray(stored) & ~np.isin(data, marks)
        return np.where(is_blank, self.missing[0], data)

    def unpack(self, stored: HostArray) -> HostArray:
        """Turn stored numbers into values. Among floats, a marked entry becomes NaN."""
        values = stored
        if self.packing:
            values = np.ma.getdata(stored).astype(self.packing.dtype)
            with np.errstate(over="ignore"):  # A mark may be near the largest float.
                values *= self.packing.scale
                values += self.packing.offset
        elif not self.missing or stored.dtype.kind not in "fc":
            return stored
        return np.where(np.ma.getmaskarray(stored), np.nan, np.ma.getdata(values))


@dataclass(frozen=True)
class Variable:
    """An array in a file, not yet read.

    Attributes
    ----------
    shape : tuple of int
    dtype : dtype
        That of the stored numbers, or of text or dates.
    open : callable
        Returns the stored numbers, masked where they are missing, as an array that may be lazy.
    labels : Labels
    nbytes : int or None
        What it takes on disk, if that is not simply its size.
    is_masked : bool
        Whether it has a mask that no marks explain.
    """

    shape: Shape
    dtype: np.dtype[Any]
    open: Callable[[], Any]
    labels: Labels = field(default_factory=Labels)
    nbytes: int | None = None
    is_masked: bool = False

    @classmethod
    def of(cls, array: Any, labels: Labels | None = None, nbytes: int | None = None) -> Self:
        """Describe an array that is at hand."""
        return cls(tuple(array.shape), array.dtype, lambda: array, labels or Labels(), nbytes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biufc"

    @property
    def size_on_disk(self) -> int:
        return self.size * self.dtype.itemsize if self.nbytes is None else self.nbytes

    def values(self) -> Any:
        """Open the array as its format's usual reader gives it."""
        is_plain = not self.labels.packing and not self.labels.missing
        return self.open() if is_plain else mapped(self.open(), self.labels.unpack)

    def special(self, base: Special | None = None) -> Special:
        """Add to a rule the stored numbers that the file declares to be missing."""
        marks, valid = self.labels.missing, self.labels.valid_range(self.dtype)
        return replace(base or Special(), marks=marks, valid=valid)

    def labelled(self, **changes: Any) -> Self:
        """Return it with some labels changed."""
        return replace(self, labels=replace(self.labels, **changes))

    def unpacked(self) -> Self:
        """Return it as a file would hold it that stores the values themselves."""
        attrs = {k: v for k, v in self.labels.attrs.items() if k not in STORAGE_ATTRIBUTES}
        dtype = np.dtype(self.labels.packing.dtype) if self.labels.packing else self.dtype
        if self.labels.packing and (valid := self.special().valid) != Special.valid:
            ends = np.sort(self.labels.unpack(np.array(valid)))
            attrs = {k: v for k, v in attrs.items() if k not in _VALID_ATTRIBUTES}
            attrs |= {
                k: v for k, v in zip(_VALID_ATTRIBUTES[1:], ends, strict=True) if np.isfinite(v)
            }
        plain = replace(self, dtype=dtype, open=self.values)
        return plain.labelled(attrs=attrs, missing=(), packing=None)

    def marking(self, *marks: Any) -> Self:
        """Return it with the entries missing that equal any of some stored numbers."""
        if not self.is_numeric or not (held := held_by(self.dtype, marks)):
            return self

        def mask(stored: HostArray) -> HostArray:
            return np.ma.array(stored, mask=np.isin(np.ma.getdata(stored), held))

        marked = replace(self, open=lambda: mapped(self.open(), mask))
        return marked.labelled(missing=tuple(dict.fromkeys([*self.labels.missing, *held])))


def with_nan(block: HostArray) -> HostArray:
    """Turn a masked array into floats, with NaN where it is masked."""
    if not np.ma.isMaskedArray(block):
        return block
    if is_beyond_floats(block):
        warnings.warn("Integers above 2⁵³ lose digits as floats, which NaN needs.", stacklevel=2)
    return np.where(np.ma.getmaskarray(block), np.nan, np.ma.getdata(block))


def is_beyond_floats(block: HostArray) -> bool:
    """Tell whether some entry that is not masked is an integer too long for a float."""
    if block.dtype.kind not in "iu" or block.itemsize < 8:
        return False
    values = np.ma.compressed(block)
    return max(-int(values.min(initial=0)), int(values.max(initial=0))) > LARGEST_INTEGER


class Unread(NamedTuple):
    """Something in a file that cannot be read: how many entries it may have, and why not."""

    size: float
    reason: str


@dataclass
class Contents:
    """The arrays of a file by name, with ``/`` between the names of groups.

    Attributes
    ----------
    format : str
    variables : dict of Variable
    groups : dict
        The attributes of each group. The root's name is empty.
    header : dict
        What only this format knows about the file as a whole.
    unread : dict of Unread
    dropped : list of str
        What its format's own library sees in it, and is not kept.
    order : list of str
        The files of a folder, as they are stacked.
    parts : set of Path
        The files and stores that its values come from, if they are not simply the one opened.
    """

    format: str
    variables: dict[str, Variable] = field(default_factory=dict)
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)
    header: dict[str, Any] = field(default_factory=dict)
    unread: dict[str, Unread] = field(default_factory=dict)
    order: list[str] = field(default_factory=list)
    parts: set[Path] = field(default_factory=set)
    dropped: list[str] = field(default_factory=list)

    @property
    def only(self) -> Variable:
        """The array of a file that has one."""
        (variable,) = self.variables.values()
        return variable

    @property
    def is_nameless(self) -> bool:
        """Whether it holds one array, whose name is no more than the file's."""
        has_names = self.format in _WITH_NAMES and not self.header.get("bare")
        return len(self.variables) == 1 and not has_names

    @property
    def data(self) -> dict[str, Variable]:
        """The arrays that the file is about, which scalars, text and coordinates accompany."""
        numeric = {name: v for name, v in self.variables.items() if v.is_numeric}
        own = {name: v for name, v in numeric.items() if not v.labels.is_coordinate}
        return {name: v for name, v in own.items() if v.size > 1} or own or numeric
