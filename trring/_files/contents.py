"""What a file holds, whatever its format: named arrays, and the labels that give them meaning."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from trring._base.arrays import HostArray
from trring._files.lazy import Shape, mapped

#: The attributes that tell how stored numbers become values.
STORAGE_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
#: Floats that NumPy lacks. They are held as float32.
NARROW_FLOATS = ("bfloat16", "float8_e4m3fn", "float8_e5m2", "float8_e4m3fnuz", "float8_e5m2fnuz")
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
    """

    dims: tuple[str, ...] | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    is_coordinate: bool = False
    missing: tuple[Any, ...] = ()
    packing: Packing | None = None
    narrow: str | None = None
    header: dict[str, Any] = field(default_factory=dict)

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
    """

    shape: Shape
    dtype: np.dtype[Any]
    open: Callable[[], Any]
    labels: Labels = field(default_factory=Labels)
    nbytes: int | None = None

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

    def labelled(self, **changes: Any) -> Self:
        """Return it with some labels changed."""
        return replace(self, labels=replace(self.labels, **changes))

    def unpacked(self) -> Self:
        """Return it as a file would hold it that stores the values themselves."""
        attrs = {k: v for k, v in self.labels.attrs.items() if k not in STORAGE_ATTRIBUTES}
        dtype = np.dtype(self.labels.packing.dtype) if self.labels.packing else self.dtype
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


def held_by(dtype: np.dtype[Any], marks: Any) -> list[Any]:
    """Return as that dtype the marks that an entry could equal."""
    if dtype.kind in "fc":
        # A mark that was written in double precision has to match data in single.
        with np.errstate(over="ignore"):
            pairs = [(mark, dtype.type(mark)) for mark in marks if not np.isnan(mark)]
        return [held for mark, held in pairs if np.isinf(held) == np.isinf(mark)]
    if dtype.kind == "b":
        return []
    limits = np.iinfo(dtype)
    whole_numbers = (int(mark) for mark in marks if math.isfinite(mark) and mark == int(mark))
    return [dtype.type(mark) for mark in whole_numbers if limits.min <= mark <= limits.max]


def with_nan(block: HostArray) -> HostArray:
    """Turn a masked array into floats, with NaN where it is masked."""
    if not np.ma.isMaskedArray(block):
        return block
    return np.where(np.ma.getmaskarray(block), np.nan, np.ma.getdata(block))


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
