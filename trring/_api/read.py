"""`read` and `open_array`: an array from a file of any common format."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.arguments import as_integer, as_positive
from trring._base.arrays import HostArray
from trring._base.tiles import Tile
from trring._files.contents import Contents
from trring._files.labelled import as_array
from trring._files.lazy import LazyArray, as_index, as_key, detached, joined, mapped
from trring._files.native.source import CodedSource
from trring._files.native.streams import MAX_BYTES
from trring._files.opening import is_coded, open_any
from trring._files.selection import choose


def read(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    labels: bool = True,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
) -> Any:
    """Read an array into memory, from any file that the command line reads or writes.

    Parameters
    ----------
    path : str or path
        NumPy, MATLAB, HDF5, netCDF, Zarr, safetensors, PyTorch, TIFF, an image, NIfTI, MRC, DICOM,
        a folder of images, or a trring file. Most need ``pip install ".[io]"``.
    name : str, optional
        The array to take, if the file has several. Scalars and coordinates do not count.
    labels : bool, optional
        If False, the result is never a DataArray.
    shape, dtype : optional
        Those of a file of raw binary, in row-major order. One length may be -1.

    Returns
    -------
    NumPy array, masked array or xarray.DataArray
        A DataArray, with its coordinates and attributes, if the file names the axes. Packed
        numbers are unpacked. Missing entries are NaN, or masked in a plain array of integers.

    Raises
    ------
    ValueError
        If the file is damaged, of a format that is not read, or leaves open which array is meant.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(path := pathlib.Path(folder, "run.npz"), field=np.eye(3), step=0.1)
    ...     tr.read(path).shape
    (3, 3)
    """
    with _opened(path, shape, dtype) as contents:
        return as_array(contents, choose(contents, name, path), labels)


@contextmanager
def open_array(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    shape: Sequence[int] | None = None,
    dtype: Any = None,
) -> Iterator[Any]:
    """Open an array in a file, to be read in parts while the ``with`` block lasts.

    The arguments are those of `read`. Of a trring file, only the parts that are taken are expanded.

    Yields
    ------
    array
        It has ``shape``, ``ndim``, ``dtype`` and ``dims``, and gives NumPy arrays when it is
        indexed with integers, slices or one list. `encode`, `decompose` and `relative_error` read
        it in blocks. A pickled copy opens the file for itself.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(path := pathlib.Path(folder, "cube.npy"), np.ones((20, 30, 40)))
    ...     with tr.open_array(path) as x:
    ...         x[0, ::2].shape, tr.decompose(x, rtol=1e-6).ranks
    ((15, 40), (1, 1, 1))
    """
    with _opened(path, shape, dtype) as contents:
        variable = contents.variables[name := choose(contents, name, path)]
        array = mapped(variable.values(), detached)
        origin = os.path.abspath(path), name, shape, dtype
        yield _OpenArray(
            array.read, array.shape, array.chunks, array.strides, variable.labels.dims, origin
        )


@dataclass(frozen=True, repr=False)
class _OpenArray(LazyArray):
    """``origin`` has the arguments that open it again."""

    dims: tuple[str, ...] | None = None
    origin: tuple[Any, ...] = ()

    def __getitem__(self, key: Any) -> HostArray:
        parts = list(key) if isinstance(key, tuple) else [key]
        lists = [k for k, part in enumerate(parts) if np.ndim(part)]
        if not lists:
            return super().__getitem__(key)
        if len(lists) > 1 or np.ndim(taken := np.asarray(parts[k := lists[0]])) > 1:
            raise IndexError("An array in a file takes one flat list of indices at most.")
        before, after = parts[:k], parts[k + 1 :]
        axis = self.ndim - 1 - len(after) if any(part is ... for part in before) else k
        indices = np.arange(self.shape[axis])[taken if taken.size else []].tolist()
        index = as_index((*before, slice(None), *after), self.shape)
        whole = [slice(None) if isinstance(own, range) else 0 for own in index]
        box = [as_key(own if isinstance(own, range) else range(own, own + 1)) for own in index]
        spans = [slice(i, i + 1) for i in indices] or [slice(0, 0)]
        read = joined(
            [LazyArray.__getitem__(self, (*box[:axis], span, *box[axis + 1 :])) for span in spans],
            axis,
        )
        # NumPy decides where the list's axis goes.
        return np.asanyarray(read[(*whole[:axis], np.arange(len(indices)), *whole[axis + 1 :])])

    def __reduce__(self) -> tuple[Any, ...]:
        read = partial(_read_anew, self.origin)
        return _OpenArray, (read, self.shape, self.chunks, self.strides, self.dims, self.origin)


def _read_anew(origin: tuple[Any, ...], tile: Tile) -> Any:
    path, name, shape, dtype = origin
    if shape is None and os.path.isfile(path) and is_coded(Path(path)):
        variable = CodedSource.of(path, MAX_BYTES).opened().contents.variables[name]
        return mapped(variable.values(), detached)[tile]
    with open_array(path, name, shape=shape, dtype=dtype) as array:
        return np.asanyarray(array[tile])


@contextmanager
def _opened(path: Any, shape: Any, dtype: Any) -> Iterator[Contents]:
    if (shape is None) != (dtype is None):
        raise TypeError("Raw binary needs both shape and dtype, and other formats take neither.")
    if shape is not None:
        lengths = [as_integer(length, "Each length") for length in np.ravel(shape)]
        shape = tuple(n if n == -1 else as_positive(n, "Each length") for n in lengths)
    with open_any(Path(path), shape, dtype) as contents:
        yield contents
