"""Listing the numeric arrays in a file, with each format's own library."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from trring._files.foreign.dense import LazyArray, Variable, decoded, is_numeric, joined
from trring._files.native import members
from trring._kernels.arrays import HostArray
from trring._kernels.extras import require
from trring._kernels.tiles import Tile

Variables = Iterator[tuple[str, Variable]]

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_NETCDF_MARKS = {"_FillValue", "missing_value", "valid_min", "valid_max", "valid_range"}
_SAFETENSORS_BYTES = {"BOOL": 1, "F8": 1, "I8": 1, "U8": 1, "16": 2, "32": 4, "64": 8}


def npy(path: Path, files: ExitStack) -> Variables:
    """Map the file into memory."""
    array = np.lib.format.open_memmap(path, mode="r")
    if array.dtype.kind in "biufc":
        yield path.stem, _in_hand(array)


def npz(path: Path, files: ExitStack) -> Variables:
    """Read only the array that is chosen, but all of it."""
    archive = files.enter_context(ZipFile(path))
    names = members.names(archive)
    if {"header", "core_0"} <= set(names):
        raise ValueError("it is compressed already. Use trring info or trring expand")
    for name in names:
        shape, dtype = members.describe(archive, name)
        if dtype.kind in "biufc":
            yield name, Variable(shape, dtype.itemsize, partial(members.read, archive, name))


def matlab(path: Path, files: ExitStack) -> Variables:
    """Give the axes as MATLAB shows them. A field of a struct is named ``struct.field``."""
    import scipy.io

    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] < 2:
            yield from _matlab_5(scipy.io.loadmat(file, appendmat=False))
            return
    for name, dataset in _hdf5_datasets(path, files, "A MATLAB v7.3 file"):
        kind = np.asarray(dataset.attrs.get("MATLAB_class", "")).astype(str).item()
        if kind.startswith(_MATLAB_NUMBERS) and not (
            name.startswith("#") or "MATLAB_empty" in dataset.attrs
        ):
            variable = Variable(
                dataset.shape[::-1], dataset.dtype.itemsize, partial(_reversed, dataset)
            )
            yield name.replace("/", "."), variable


def _matlab_5(values: dict[str, Any]) -> Variables:
    for name, value in values.items():
        if not isinstance(value, np.ndarray) or name.startswith("__"):
            continue
        if value.dtype.kind in "biufc":
            yield name, _in_hand(value)
        elif value.dtype.names and value.size == 1:
            yield from _matlab_5({f"{name}.{key}": value[key].item() for key in value.dtype.names})


def _reversed(dataset: Any) -> LazyArray:
    """MATLAB writes its column-major arrays as row-major ones with the axes reversed."""
    shape = dataset.shape[::-1]
    strides = tuple(math.prod(shape[:axis]) for axis in range(len(shape)))
    chunks = dataset.chunks and dataset.chunks[::-1]
    return LazyArray(lambda tile: joined(dataset[tile[::-1]]).T, shape, chunks, strides)


def hdf5(path: Path, files: ExitStack) -> Variables:
    """Search every group."""
    for name, dataset in _hdf5_datasets(path, files, "An HDF5 file"):
        open_ = partial(decoded, dataset, dataset.attrs, dataset.fillvalue)
        yield name, Variable(dataset.shape, dataset.dtype.itemsize, open_, dataset.is_scale)


def _hdf5_datasets(path: Path, files: ExitStack, what: str) -> list[tuple[str, Any]]:
    h5py = require("h5py", "io", what)
    items: list[tuple[str, Any]] = []
    files.enter_context(h5py.File(path, "r")).visititems(lambda *item: items.append(item))
    return [
        (name, item)
        for name, item in items
        if isinstance(item, h5py.Dataset) and item.shape is not None and is_numeric(item.dtype)
    ]


def netcdf(path: Path, files: ExitStack) -> Variables:
    """Search every group. The library applies the fill values, scale and offset."""
    library = require("netCDF4", "io", "A netCDF file")
    groups = [files.enter_context(library.Dataset(path.resolve(), auto_complex=True))]
    for group in groups:
        groups.extend(group.groups.values())
        labels = _labels({name: v.__dict__ for name, v in group.variables.items()})
        for name, array in group.variables.items():
            if is_numeric(array.dtype):
                is_label = array.dimensions == (name,) or name in labels
                variable = Variable(
                    array.shape, array.dtype.itemsize, partial(_unmasked, array), is_label
                )
                yield f"{group.path}/{name}".lstrip("/"), variable


def _labels(attributes: dict[str, Any]) -> set[str]:
    """Name the arrays that, by the CF conventions, others refer to for their coordinates."""
    return {
        label
        for attrs in attributes.values()
        for key in ("coordinates", "bounds")
        for label in str(attrs.get(key, "")).split()
    }


def _unmasked(array: Any) -> LazyArray:
    # The library would take 255 in an image for a default fill value, which bytes do not have.
    array.set_auto_mask(array.dtype.itemsize > 1 or bool(_NETCDF_MARKS & set(array.ncattrs())))

    def read(tile: Tile) -> HostArray:
        values = joined(array[tile])
        floats = values if values.dtype.kind in "fc" else values.astype(np.float64)
        return np.ma.filled(floats, np.nan)

    chunks = array.chunking()
    return LazyArray(read, array.shape, tuple(chunks) if isinstance(chunks, list) else None)


def zarr(path: Path, files: ExitStack) -> Variables:
    """Search every group of a store in version 2 or 3."""
    library = require("zarr", "io", "A Zarr store")
    root = library.open(path, mode="r")
    nodes = [(path.stem, root)] if isinstance(root, library.Array) else root.members(max_depth=None)
    arrays = dict(sorted(node for node in nodes if isinstance(node[1], library.Array)))
    labels = _labels({name: array.attrs for name, array in arrays.items()})
    for name, array in arrays.items():
        if is_numeric(array.dtype):
            axes = getattr(array.metadata, "dimension_names", array.attrs.get("_ARRAY_DIMENSIONS"))
            is_label = list(axes or ()) == [array.basename] or array.basename in labels
            open_ = partial(decoded, array, array.attrs, array.fill_value)
            yield name, Variable(array.shape, array.dtype.itemsize, open_, is_label)


def safetensors(path: Path, files: ExitStack) -> Variables:
    """Read slices of a tensor."""
    library = require("safetensors", "io", "A safetensors file")
    require("ml_dtypes", "io", "A safetensors file")  # This teaches NumPy bfloat16.
    file = files.enter_context(library.safe_open(path, framework="numpy"))
    for name in file.keys():  # noqa: SIM118 (it is not a mapping)
        tensor = file.get_slice(name)
        shape, dtype = tuple(tensor.get_shape()), tensor.get_dtype()
        itemsize = next((n for key, n in _SAFETENSORS_BYTES.items() if key in dtype), 1)
        yield name, Variable(shape, itemsize, partial(LazyArray, tensor.__getitem__, shape))


def _in_hand(array: HostArray) -> Variable:
    return Variable(array.shape, array.itemsize, lambda: array)
