"""netCDF, classic and version 4."""

import importlib.util
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from trring._base.extras import require
from trring._files.contents import Contents, Labels, Unread, Variable
from trring._files.foreign import cf, hdf5
from trring._files.selection import nearest

_CLASSIC = {
    b"CDF\x01": "NETCDF3_CLASSIC",
    b"CDF\x02": "NETCDF3_64BIT_OFFSET",
    b"CDF\x05": "NETCDF3_64BIT_DATA",
}
_CLASSIC_DTYPES = ("int8", "int16", "int32", "float32", "float64", "bytes8")
# The bytes of each type, by its number in a classic header.
_TYPE_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)
_WIDER = {"bool": "int8", "float16": "float32"}
# The library writes these attributes itself.
_RESERVED = ("_NCProperties", "_IsNetcdf4", "_SuperblockVersion")


def read(path: Path, files: ExitStack) -> Contents:
    """Search every group. As in xarray, ``valid_range`` masks nothing."""
    xarray = require("xarray", "io", "A netCDF file")
    with path.open("rb") as file:
        model = _CLASSIC.get(file.read(4))
    sizes = {} if model else hdf5.sizes_on_disk(path)
    contents = Contents("netcdf")
    for group, dataset in cf.open_groups(
        xarray, path, files, engine="netcdf4", auto_complex=True
    ).items():
        contents.groups[group] = dict(dataset.attrs)
        for key, array in dataset.variables.items():
            name, labels = cf.path_of(group, key), Labels(array.dims, dict(array.attrs))
            fill = None if "_FillValue" in array.attrs else default_fill(array.dtype)
            cf.add(contents, name, cf.lazily(array), array.dtype, labels, sizes.get(name), fill)
    with path.open("rb") as file:
        if model and (size := path.stat().st_size) < (needed := _classic_size(file)):
            raise ValueError(f"it is truncated: it has {size:,} of its {needed:,} bytes")
    with require("netCDF4", "io", "A netCDF file").Dataset(path.resolve()) as root:
        _note_structure(root, contents)
        model = root.data_model if root.data_model != "NETCDF4" else None
    dimensions = contents.header.get("dimensions", {})
    arrays = contents.variables.items()
    used = {nearest(dimensions, name, dim) for name, v in arrays for dim in v.labels.dims or ()}
    extras = {"model": model, "unused": [name for name in dimensions if name not in used]}
    contents.header |= {key: value for key, value in extras.items() if value}
    return cf.with_coordinates(contents)


def _note_structure(group: Any, contents: Contents) -> None:
    """Note what xarray passes over: where each dimension is defined, and the types of enums."""
    header, variables = contents.header, contents.variables
    for key, dim in group.dimensions.items():
        header.setdefault("dimensions", {})[name := cf.path_of(group.path, key)] = len(dim)
        if dim.isunlimited():
            header.setdefault("unlimited", []).append(name)
    for key, array in group.variables.items():
        name, members = cf.path_of(group.path, key), getattr(array.datatype, "enum_dict", None)
        if name in variables and members:
            enum = {str(key): int(number) for key, number in members.items()}
            variables[name].labels.header.update(enum=enum, enum_name=array.datatype.name)
        if (
            name in variables
            and array.dtype is not str
            and type(array.datatype).__name__ == "VLType"
        ):
            reason = "its entries are lists, and not numbers"
            contents.unread[name] = Unread(variables.pop(name).size, reason)
        elif name in variables and "least_significant_digit" in array.ncattrs():
            variables[name].labels.attrs["least_significant_digit"] = array.least_significant_digit
    for child in group.groups.values():
        _note_structure(child, contents)


def default_fill(dtype: np.dtype[Any]) -> Any:
    """Return what stands where nothing was written. Bytes use all their values, as in an image."""
    is_wide = dtype.kind in "iuf" and dtype.itemsize > 1
    fills = require("netCDF4", "io", "A netCDF file").default_fillvals
    return fills.get(dtype.str[1:]) if is_wide else None


def is_fill_implied(contents: Contents, variable: Variable) -> bool:
    """Tell whether an array's only mark is netCDF's default, which no attribute names."""
    labels = variable.labels
    is_possible = contents.format == "netcdf" and "_FillValue" not in labels.attrs
    return is_possible and labels.missing == (default_fill(variable.dtype),)


def _classic_size(file: BinaryIO) -> int:
    """Read in a classic header where the last array ends. The library would give zeros there."""
    version = file.read(4)[3]

    def number(width: int = 8 if version == 5 else 4) -> int:
        return int.from_bytes(file.read(width))

    def skip(count: int) -> None:
        file.seek(count + -count % 4, os.SEEK_CUR)

    def items() -> Iterator[None]:
        """Pass the tag of a list, and the name of each item."""
        number(4)
        for _ in range(number()):
            skip(number())
            yield

    def skip_attributes() -> None:
        for _ in items():
            skip(_TYPE_SIZES[number(4)] * number())

    records, lengths = number(), [number() for _ in items()]
    skip_attributes()
    arrays = []
    for _ in items():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_SIZES[number(4)] * math.prod(filter(None, shape))
        number()
        arrays.append((number(4 if version == 1 else 8), size, 0 in shape))
    # Arrays along the unlimited dimension are interleaved, and padded if there are several.
    sizes = [size for _, size, is_interleaved in arrays if is_interleaved]
    later = (records - 1) * sum(size + -size % 4 * (len(sizes) > 1) for size in sizes)
    return max(
        (start + size + later * is_interleaved for start, size, is_interleaved in arrays), default=0
    )


def write(path: Path, contents: Contents) -> None:
    """Write the numbers as they are stored, in the data model that they came in."""
    library = require("netCDF4", "io", "A netCDF file")
    model = contents.header.get("model")
    dtypes = {
        cf.with_sign(v.dtype, v.labels.attrs, stored=True) for v in contents.variables.values()
    }
    is_classic = model in _CLASSIC.values() and (
        model == "NETCDF3_64BIT_DATA" or all(dtype.name in _CLASSIC_DTYPES for dtype in dtypes)
    )
    if model == "NETCDF4_CLASSIC":
        is_classic = all(dtype.name in _CLASSIC_DTYPES for dtype in dtypes)
    options = {"format": model} if is_classic else {"auto_complex": True}
    with library.Dataset(path.resolve(), "w", **options) as file:
        for name, attrs in contents.groups.items():
            _set_attributes(file.createGroup(name) if name else file, attrs)
        _define_dimensions(file, contents)
        # The dimensions of a group are seen from those below it, so it comes before them.
        for name in sorted(contents.variables, key=lambda name: name.count("/")):
            folder = name.rpartition("/")[0]
            group = file.createGroup(folder) if folder else file
            _write_variable(group, name, contents)


def _define_dimensions(file: Any, contents: Contents) -> None:
    """Define each dimension in the group that had it, if its arrays still agree on its length."""
    for name, length in contents.header.get("dimensions", {}).items():
        folder, _, dim = name.rpartition("/")
        lengths = {
            n
            for key, v in contents.variables.items()
            for own, n in zip(v.labels.dims or (), v.shape, strict=False)
            if own == dim and nearest(contents.header["dimensions"], key, dim) == name
        }
        lengths |= {length} if name in contents.header.get("unused", ()) else set()
        if len(lengths) == 1:
            is_unlimited = name in contents.header.get("unlimited", ())
            (file.createGroup(folder) if folder else file).createDimension(
                dim, None if is_unlimited else lengths.pop()
            )


def _write_variable(group: Any, name: str, contents: Contents) -> None:
    variable = contents.variables[name]
    dims = cf.dims_of(name, variable)
    for dim, length in zip(dims, variable.shape, strict=True):
        if dim not in group.dimensions and _inherited(group.parent, dim) != length:
            is_unlimited = cf.path_of(group.path, dim) in contents.header.get("unlimited", ())
            group.createDimension(dim, None if is_unlimited else length)
    for dim, length in zip(dims, variable.shape, strict=True):
        if len(group.dimensions.get(dim, ())) not in (0, length):
            raise ValueError(f"its arrays give the dimension {dim} two lengths. Write .h5 instead")
    attrs = cf.attributes(variable, is_fill_implied(contents, variable))
    values, dtype = _typed(variable, attrs)
    fill = attrs.pop("_FillValue", None)
    if fill is not None and variable.is_numeric:
        fill = np.asarray(fill).astype(dtype)
    packing = (
        {"compression": "zlib", "complevel": 1} if variable.is_numeric and values.size > 1 else {}
    )
    header = variable.labels.header
    if "enum_name" in header and np.isin(values, list(header["enum"].values())).all():
        known = group.enumtypes.get(header["enum_name"])
        dtype = known or group.createEnumType(dtype, header["enum_name"], header["enum"])
    array = group.createVariable(name.rpartition("/")[2], dtype, dims, fill_value=fill, **packing)
    array.set_auto_maskandscale(False)
    array.set_auto_chartostring(False)
    _set_attributes(array, attrs)
    if values.size:
        array[tuple(slice(0, length) for length in values.shape) or ...] = values


def _typed(variable: Variable, attrs: dict[str, Any]) -> tuple[Any, Any]:
    """Return the values in a type that netCDF has, and that type."""
    values = np.asarray(variable.open())
    if values.dtype.kind == "b":
        attrs["dtype"] = "bool"  # xarray's convention
        return values.view(np.int8), np.int8
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind in "UO" or (values.dtype.kind == "S" and values.itemsize > 1):
        return values.astype(str).astype(object), str
    values = values.view(cf.with_sign(values.dtype, attrs, stored=True))
    return values, np.float32 if values.dtype == np.float16 else values.dtype


def _inherited(group: Any, dim: str) -> int | None:
    if group is None:
        return None
    return len(group.dimensions[dim]) if dim in group.dimensions else _inherited(group.parent, dim)


def _set_attributes(owner: Any, attrs: dict[str, Any]) -> None:
    for key, value in attrs.items():
        if key not in _RESERVED:
            value = cf.storable(value)
            if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str | bytes):
                value = np.ravel(value).astype(_WIDER.get(value.dtype.name, value.dtype))
            owner.setncattr(key, value)


@contextmanager
def small_caches(max_memory: float | None) -> Iterator[None]:
    """Keep the library's cache of chunks, 64 MiB for each array, to a small part of some memory."""
    if max_memory is None or not importlib.util.find_spec("netCDF4"):
        yield
        return
    library = require("netCDF4", "io", "A netCDF file")
    size, *others = library.get_chunk_cache()
    library.set_chunk_cache(min(size, int(max_memory) // 16), *others)
    try:
        yield
    finally:
        library.set_chunk_cache(size, *others)
