"""MATLAB's files. Axes are as MATLAB shows them, and a field of a struct is ``struct.field``."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from trring._files.contents import Contents, Unread, Variable
from trring._files.foreign import cf, hdf5
from trring._files.foreign.nesting import nested
from trring._files.lazy import LazyArray

_NUMBERS = ("double", "single", "logical", "int", "uint")
_SPARSE = "it is sparse. Save full() of it"
_NESTED = "it is a cell array, an array of structs or an object. Save its parts by themselves"
_NAME = r"[A-Za-z][A-Za-z0-9_]{0,62}"


def read(path: Path, files: ExitStack) -> Contents:
    """Read a file up to version 7 whole, and one of version 7.3 in blocks."""
    import scipy.io

    contents = Contents("matlab")
    with path.open("rb") as file:
        version = scipy.io.matlab.matfile_version(file)[0]
        if version == 2:
            _list_hdf5(path, files, contents)
            return contents
        load = partial(scipy.io.loadmat, file, spmatrix=False)
        values = dict(_leaves(load()))
        sizes = {}
        if version == 1:
            parts = scipy.io.matlab.varmats_from_mat(file)
            sizes = {name: part.getbuffer().nbytes for name, part in parts}
        if any(getattr(value, "dtype", np.dtype(float)).kind in "iu" for value in values.values()):
            # MATLAB stores doubles that are whole numbers as integers. Asking SciPy for their
            # class drops imaginary parts, so it is only done for those.
            with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
                for name, typed in _leaves(load(mat_dtype=True)):
                    if isinstance(typed, np.ndarray) and values[name].dtype.kind in "iu":
                        values[name] = typed
    for name, value in values.items():
        if not isinstance(value, np.ndarray):
            contents.unread[name] = Unread(math.prod(value.shape), _SPARSE)
        elif value.dtype.kind in "VO":
            contents.unread[name] = Unread(_entries(value), _NESTED)
        else:
            contents.variables[name] = Variable.of(value, nbytes=sizes.get(name))
    return contents


def _leaves(values: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if name.startswith("__") or not hasattr(value, "shape"):
            continue
        # Objects and function handles are subclasses that look like structs.
        if type(value) is np.ndarray and value.dtype.names and value.size == 1:
            yield from _leaves({f"{name}.{key}": value[key].item() for key in value.dtype.names})
        else:
            yield name, value


def _entries(value: Any) -> int:
    """Count the numbers inside cells and structs."""
    if not isinstance(value, np.ndarray) or value.dtype.kind in "biufc":
        return math.prod(getattr(value, "shape", (0,)))
    if value.dtype.names:
        return sum(_entries(value[key]) for key in value.dtype.names)
    return sum(map(_entries, value.flat)) if value.dtype.kind == "O" else 0


def _list_hdf5(path: Path, files: ExitStack, contents: Contents) -> None:
    items = dict(hdf5.walk(path, files, contents))
    contents.header.clear()
    nested = sum(getattr(item, "size", 0) for name, item in items.items() if name.startswith("#"))
    for key, item in items.items():
        name = key.replace("/", ".")
        kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
        if key.startswith("#") or "MATLAB_empty" in item.attrs:
            continue
        if "MATLAB_sparse" in item.attrs:
            entries = int(item.attrs["MATLAB_sparse"]) * (item["jc"].size - 1)
            contents.unread[name] = Unread(entries, _SPARSE)
        elif not hasattr(item, "shape") or "MATLAB_sparse" in item.parent.attrs:
            continue
        elif kind == "char" and item.ndim == 2:
            rows = ["".join(map(chr, row)) for row in item[...].T]
            contents.variables[name] = Variable.of(np.array(rows))
        elif kind.startswith(_NUMBERS):
            dtype = (
                np.dtype(bool) if kind == "logical" else cf.joined(np.zeros(0, item.dtype)).dtype
            )
            open_, nbytes = partial(_reversed, item, dtype), hdf5.size_on_disk(item)
            contents.variables[name] = Variable(item.shape[::-1], dtype, open_, nbytes=nbytes)
        else:
            contents.unread[name] = Unread(nested, _NESTED)


def _reversed(dataset: Any, dtype: np.dtype[Any]) -> LazyArray:
    """MATLAB writes its column-major arrays as row-major ones with the axes reversed."""
    shape = dataset.shape[::-1]
    strides = tuple(math.prod(shape[:axis]) for axis in range(len(shape)))
    chunks = dataset.chunks and dataset.chunks[::-1]
    return LazyArray(
        lambda tile: cf.joined(dataset[tile[::-1]]).T.astype(dtype, copy=False),
        shape,
        chunks,
        strides,
    )


def write(path: Path, contents: Contents) -> None:
    """Write version 5, with a struct for each group."""
    import scipy.io

    for name, variable in contents.variables.items():
        if not all(re.fullmatch(_NAME, part) for part in re.split("[./]", name)):
            raise ValueError(
                f"{name!r} is no name in MATLAB, where a letter is followed by letters, digits "
                "and underscores. Give another with --var"
            )
        if variable.dtype.kind in "mM":
            raise ValueError(f"{name} holds dates or durations. Write .npz instead")
    root = nested({name: np.asarray(v.open()) for name, v in contents.variables.items()}, "./")
    with path.open("wb") as file:
        scipy.io.savemat(file, root, long_field_names=True, do_compression=True)
