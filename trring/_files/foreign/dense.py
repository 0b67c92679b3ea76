"""A dense array in someone else's file."""

import base64
import math
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from trring._kernels.arrays import HostArray
from trring._kernels.tiles import Tile


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file, not yet read.

    Attributes
    ----------
    shape : tuple of int
    itemsize : int
        The bytes of an entry as the file stores it, before any compression.
    open : callable
        Returns a NumPy array or a `LazyArray`.
    is_coordinate : bool
        Whether it only labels the axes of other arrays.
    nbytes : int, optional
        What it takes on disk, if it has files of its own.
    """

    shape: tuple[int, ...]
    itemsize: int
    open: Callable[[], Any]
    is_coordinate: bool = False
    nbytes: int | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class LazyArray:
    """An array whose tiles are read on demand. ``chunks`` and ``strides`` tell how it is stored."""

    read: Callable[[Tile], HostArray]
    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None = None
    strides: tuple[int, ...] | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self[(slice(0, 1),) * self.ndim].dtype

    def __getitem__(self, tile: Tile) -> HostArray:
        return self.read(tile)

    def __array__(self, dtype: Any = None, copy: Any = None) -> HostArray:
        return np.asarray(self[tuple(slice(0, length) for length in self.shape)], dtype)


def is_numeric(dtype: Any) -> bool:
    """Tell whether a dtype holds numbers, perhaps as the two fields of a complex one."""
    if not isinstance(dtype, np.dtype):
        return False
    fields = tuple(name.lower() for name in dtype.names or ())
    return dtype.kind in "biufc" or fields in (("real", "imag"), ("r", "i"), ("re", "im"))


def joined(values: HostArray) -> HostArray:
    """Turn a pair of fields into complex numbers."""
    if not values.dtype.names:
        return values
    real, imaginary = (values[name] for name in values.dtype.names)
    unit = np.complex64(1j) if real.dtype.kind == "f" else np.complex128(1j)
    result: HostArray = real + unit * imaginary
    return result


def decoded(dataset: Any, attributes: Mapping[str, Any], unwritten: Any) -> LazyArray:
    """Apply the CF conventions to an HDF5 or Zarr array. Missing entries become NaN.

    ``unwritten`` is what the format returns where nothing was stored. It marks missing entries,
    unless it is zero, which both formats take by default.
    """
    missing = [*_numbers(attributes, "_FillValue"), *_numbers(attributes, "missing_value")]
    if unwritten is not None and not dataset.dtype.names and unwritten != 0:
        missing.append(unwritten)
    scale, offset = _factor(attributes, "scale_factor", 1), _factor(attributes, "add_offset", 0)

    def read(tile: Tile) -> HostArray:
        stored = joined(np.asarray(dataset[tile]))
        if not missing and (scale, offset) == (1, 0):
            return stored
        values = stored.astype(stored.dtype if stored.dtype.kind in "fc" else np.float64)
        # A mark that was written in double precision has to match data in single.
        values[np.isin(values, np.array(missing).astype(values.dtype))] = np.nan
        values *= scale
        values += offset
        return values

    return LazyArray(read, tuple(dataset.shape), dataset.chunks)


def _numbers(attributes: Mapping[str, Any], name: str) -> list[Any]:
    """Read an attribute, which may be text: a number, or in Zarr a double in base 64."""
    if (value := attributes.get(name)) is None:
        return []
    with suppress(TypeError, ValueError):
        return list(np.ravel(value).astype(np.float64))
    with suppress(TypeError, ValueError, struct.error):
        return list(struct.unpack("<d", base64.b64decode(value, validate=True)))
    raise ValueError(f"its attribute {name} is {value!r}, not a number")


def _factor(attributes: Mapping[str, Any], name: str, default: float) -> float:
    numbers = _numbers(attributes, name) if name in attributes else [default]
    if len(numbers) != 1 or not math.isfinite(numbers[0]):
        raise ValueError(f"its attribute {name} is {attributes[name]!r}, not one finite number")
    return float(numbers[0])
