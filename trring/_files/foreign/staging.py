"""Bringing an array to the form in which a format stores it, on disk if it is large."""

import math
import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trring._base.arrays import HostArray
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import Tile
from trring._check.tolerance import warn
from trring._codec.search.special import held_by
from trring._files.contents import Variable, is_beyond_floats, with_nan
from trring._files.foreign.cf import described
from trring._files.lazy import LazyArray, Shape, blocks, mapped, whole

Tick = Callable[[int], object]

# Unpacking a chunk up to this many times costs less than a copy on the disk.
_REREADS = 4


class Marking(NamedTuple):
    """How a format says that an entry is missing.

    Attributes
    ----------
    is_declared : bool
        Whether it names the mark, in a tag or an attribute.
    has_attributes : bool
        Whether it keeps those of the CF conventions, which can name several marks.
    default : callable
        Gives, for a dtype, the number that its readers take for a mark unless another is named.
    """

    is_declared: bool = False
    has_attributes: bool = False
    default: Callable[[np.dtype[Any]], Any] = lambda dtype: None


def staged(
    variable: Variable, folder: Path, marking: Marking, is_same: bool, tick: Tick
) -> Variable:
    """Read an array once, with a mark that no value equals in its missing entries, or else NaN.

    In the same format as it came in, a mark means what it meant, with or without a convention.
    Another format is given a mark that no entry has only if an attribute declares it.
    """
    values, mask = _copied(variable.open(), folder, tick)
    labels, masked = variable.labels, _masked(values, mask)
    if not variable.is_numeric:
        return _holding(variable, values)
    can_mark = marking.is_declared or (is_same and bool(labels.missing))
    is_declared = is_same or bool(labels.attrs.keys() & {"_FillValue", "missing_value"})
    default = None if is_same or "_FillValue" in labels.attrs else marking.default(variable.dtype)
    is_misread = default is not None and _holds_any(masked, (default,))
    if mask is None and not is_misread and not (can_mark and is_declared and labels.missing):
        return _holding(variable, values).labelled(missing=())
    if not can_mark and not any(is_beyond_floats(masked[tile]) for tile in blocks(masked)):
        return _holding(variable, _copied(mapped(masked, with_nan), folder)[0]).labelled(missing=())
    if not labels.missing or _holds_any(masked, labels.missing):
        variable = _with_new_mark(variable, _free_mark(masked))
    elif is_misread:
        variable = variable.labelled(attrs=labels.attrs | {"_FillValue": labels.missing[0]})
    labels, (mark, *others) = variable.labels, variable.labels.missing
    if not can_mark:
        warn(
            f"Floats cannot hold these integers, so missing entries are {mark}, and not NaN.",
            UserWarning,
        )
    elif marking.has_attributes:
        others = held_by(variable.dtype, described(variable.labelled(missing=())).labels.missing)
    elif marking.is_declared:
        others = []
    if mask is not None or mark.dtype != variable.dtype:
        filled = mapped(masked, lambda block: labels.with_marks(block.astype(mark.dtype), others))
        values = _copied(filled, folder)[0]
    return _holding(variable, values)


def _with_new_mark(variable: Variable, mark: Any) -> Variable:
    labels = variable.labels
    if labels.missing:
        warn(
            f"Some values now equal {labels.missing[0]}, which marked the missing entries. "
            f"Their mark is now {mark}.",
            UserWarning,
        )
    stale = ["missing_value", *["_Unsigned"] * (mark.dtype != variable.dtype)]
    attrs = {key: value for key, value in labels.attrs.items() if key not in stale}
    return variable.labelled(attrs=attrs | {"_FillValue": mark}, missing=(mark,))


def for_reading_in(block: Shape, array: Any, folder: Path, limit: int) -> Any:
    """Copy an array to the disk, if reading it in such blocks would unpack each chunk too often."""
    chunks = getattr(array, "chunks", None) or block
    spans = zip(chunks, array.shape, block, strict=True)
    if math.prod(max(min(chunk, n) / step, 1) for chunk, n, step in spans) <= _REREADS:
        return array
    values, mask = _copied(array, folder, limit=limit)
    if mask:
        return _masked(values, mask)
    return LazyArray(lambda tile: np.array(values()[tile]), array.shape)


def _masked(values: Callable[[], HostArray], mask: Callable[[], HostArray] | None) -> LazyArray:
    return LazyArray(
        lambda tile: np.ma.array(values()[tile], mask=mask is not None and mask()[tile], copy=True),
        values().shape,
    )


def _holding(variable: Variable, values: Callable[[], HostArray]) -> Variable:
    return replace(variable, dtype=values().dtype, open=values)


def _holds_any(array: Any, marks: tuple[Any, ...]) -> bool:
    return any(np.isin(np.ma.compressed(array[tile]), marks).any() for tile in blocks(array))


def _free_mark(array: Any) -> Any:
    """Choose a number that no entry equals, of a wider type if need be."""
    dtype = np.dtype(np.int8) if array.dtype == bool else array.dtype
    if dtype.kind in "fc":
        return dtype.type(np.nan)
    for end in map(dtype.type, (np.iinfo(dtype).min, np.iinfo(dtype).max)):
        if not _holds_any(array, (end,)):
            return end
    if dtype.itemsize == 2:
        is_free = np.ones(2**16, bool)
        for tile in blocks(array):
            is_free[np.ma.compressed(array[tile]).astype(np.uint16)] = False
        if is_free.any():
            return np.flatnonzero(is_free).astype(dtype).max()
    if dtype.itemsize == 8:
        raise ValueError("its integers leave no number free to mark the missing entries")
    wider = np.dtype(f"i{2 * dtype.itemsize}")
    return wider.type(np.iinfo(wider).min)


def _copied(
    array: Any, folder: Path, tick: Tick = lambda entries: None, limit: int | None = None
) -> tuple[Callable[[], HostArray], Callable[[], HostArray] | None]:
    """Copy an array, and its mask if any entry is masked. Each is opened by calling it."""
    if math.prod(array.shape) <= THRESHOLDS.staged_entries or array.dtype.kind not in "biufc":
        block = whole(array)
        tick(block.size)
        data, gaps = np.asarray(np.ma.getdata(block), order="C"), np.ma.getmaskarray(block)
        return (lambda: data), (lambda: gaps) if gaps.any() else None
    values, mask = _OnDisk(folder, array.shape, array.dtype), None
    for tile in blocks(array, limit):
        block = array[tile]
        values.put(tile, np.ma.getdata(block))
        if np.ma.is_masked(block):
            mask = mask or _OnDisk(folder, array.shape, np.dtype(bool))
            mask.put(tile, np.ma.getmaskarray(block))
        tick(block.size)
    return values, mask


class _OnDisk:
    """An ``.npy`` file of zeros. It is mapped anew for each use, so that it holds no memory."""

    def __init__(self, folder: Path, shape: Shape, dtype: np.dtype[Any]) -> None:
        self._path = Path(tempfile.mkdtemp(dir=folder), "values.npy")
        np.lib.format.open_memmap(self._path, "w+", dtype, tuple(shape))
        if hasattr(os, "posix_fallocate"):
            # A mapped file that finds the disk full ends the process, with no error to catch.
            with self._path.open("r+b") as file:
                os.posix_fallocate(file.fileno(), 0, self._path.stat().st_size)

    def __call__(self) -> HostArray:
        return np.lib.format.open_memmap(self._path, "r")

    def put(self, tile: Tile, block: HostArray) -> None:
        np.lib.format.open_memmap(self._path, "r+")[tile] = block
