"""netCDF, classic and version 4."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from trring._base.extras import require
from trring._files.contents import Contents, Labels, Variable
from trring._files.foreign import cf, hdf5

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
    library = require("netCDF4", "io", "A netCDF file")
    xarray = require("xarray", "io", "A netCDF file")
    with path.open("rb") as file:
        model = _CLASSIC.get(file.read(4))
    sizes = {} if model else hdf5.sizes_on_disk(path)
    contents, unlimited = Contents("netcdf"), []
    for group, dataset in cf.open_groups(
        xarray, path, files, engine="netcdf4", auto_complex=True
    ).items():
        contents.groups[group] = dict(dataset.attrs)
        unlimited += [cf.path_of(group, d) for d in dataset.encoding.get("unlimited_dims", ())]
        for key, array in dataset.variables.items():
            name, labels = cf.path_of(group, key), Labels(array.dims, dict(array.attrs))
            fill = None if "_FillValue" in array.attrs else _default_fill(library, array.dtype)
            cf.add(contents, name, cf.lazily(array), array.dtype, labels, sizes.get(name), fill)
    with path.open("rb") as file:
        if model and (size := path.stat().st_size) < (needed := _classic_size(file)):
            raise ValueError(f"it is truncated: it has {size:,} of its {needed:,} bytes")
    header = {"model": model, "unlimited": sorted(unlimited)}
    contents.header = {key: value for key, value in header.items() if value}
    return cf.with_coordinates(contents)


def _default_fill(library: Any, dtype: np.dtype[Any]) -> Any:
    """Return what stands where nothing was written. Bytes use all their values, as in an image."""
    is_wide = dtype.kind in "iuf" and dtype.itemsize > 1
    return library.default_fillvals.get(dtype.str[1:]) if is_wide else None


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
    options = {"format": model} if is_classic else {"auto_complex": True}
    with library.Dataset(path.resolve(), "w", **options) as file:
        for name, attrs in contents.groups.items():
            _set_attributes(file.createGroup(name) if name else file, attrs)
        # The dimensions of a group are seen from those below it, so it comes before them.
        for name in sorted(contents.variables, key=lambda name: name.count("/")):
            folder = name.rpartition("/")[0]
            group = file.createGroup(folder) if folder else file
            _write_variable(library, group, name, contents)


def _write_variable(library: Any, group: Any, name: str, contents: Contents) -> None:
    variable = contents.variables[name]
    dims = cf.dims_of(name, variable)
    for dim, length in zip(dims, variable.shape, strict=True):
        if dim not in group.dimensions and _inherited(group.parent, dim) != length:
            is_unlimited = cf.path_of(group.path, dim) in contents.header.get("unlimited", ())
            group.createDimension(dim, None if is_unlimited else length)
    for dim, length in zip(dims, variable.shape, strict=True):
        if len(group.dimensions.get(dim, ())) not in (0, length):
            raise ValueError(f"its arrays give the dimension {dim} two lengths. Write .h5 instead")
    is_default = variable.labels.missing == (_default_fill(library, variable.dtype),)
    is_implied = is_default and "_FillValue" not in variable.labels.attrs
    is_implied &= contents.format == "netcdf"
    attrs = cf.attributes(variable, is_implied)
    values, dtype = _typed(variable, attrs)
    fill = attrs.pop("_FillValue", None)
    if fill is not None and variable.is_numeric:
        fill = np.asarray(fill).astype(dtype)
    array = group.createVariable(name.rpartition("/")[2], dtype, dims, fill_value=fill)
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
