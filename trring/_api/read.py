"""`read` and `open_array`: an array from a file of any common format."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.arguments import as_integer, as_positive
from trring._files.contents import Contents
from trring._files.labelled import as_array
from trring._files.lazy import detached, mapped
from trring._files.opening import open_any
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
        It has ``shape``, ``ndim`` and ``dtype``, and gives NumPy arrays when it is indexed with
        integers and slices. `encode`, `decompose` and `relative_error` read it in blocks.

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
        values = contents.variables[choose(contents, name, path)].values()
        yield mapped(values, detached)


@contextmanager
def _opened(path: Any, shape: Any, dtype: Any) -> Iterator[Contents]:
    if (shape is None) != (dtype is None):
        raise TypeError("Raw binary needs both shape and dtype, and other formats take neither.")
    if shape is not None:
        lengths = [as_integer(length, "Each length") for length in np.ravel(shape)]
        shape = tuple(n if n == -1 else as_positive(n, "Each length") for n in lengths)
    with open_any(Path(path), shape, dtype) as contents:
        yield contents
