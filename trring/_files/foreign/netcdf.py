"""netCDF, classic and version 4."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from trring._files.contents import Contents, Labels, Variable
from trring._files.foreign import cf, hdf5
from trring._kernels.extras import require

_CLASSIC = {
    b"CDF\x01": "NETCDF3_CLASSIC",
    b"CDF\x02": "NETCDF3_64BIT_OFFSET",
    b"CDF\x05": "NETCDF3_64BIT_DATA",
}
_CLASSIC_DTYPES = ("int8", "int16", "int32", "float32", "float64", "bytes8")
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
    if model:
        _require_whole(path, contents)
    header = {"model": model, "unlimited": sorted(unlimited)}
    contents.header = {key: value for key, value in header.items() if value}
    return cf.with_coordinates(contents)


def _default_fill(library: Any, dtype: np.dtype[Any]) -> Any:
    """Return what stands where nothing was written. Bytes use all their values, as in an image."""
    is_wide = dtype.kind in "iuf" and dtype.itemsize > 1
    return library.default_fillvals.get(dtype.str[1:]) if is_wide else None


def _require_whole(path: Path, contents: Contents) -> None:
    """The library reads zeros beyond the end of a classic file."""
    needed = sum(variable.size_on_disk for variable in contents.variables.values())
    if (size := path.stat().st_size) < needed + _least_header(contents):
        raise ValueError(f"it is truncated: {size:,} bytes are too few for its arrays")


def _least_header(contents: Contents) -> int:
    """Count the bytes of a classic header, from below."""

    def padded(value: Any) -> int:
        count = len(value.encode()) if isinstance(value, str) else np.asarray(value).nbytes
        return count + -count % 4

    variables = contents.variables
    dims = {dim for variable in variables.values() for dim in variable.labels.dims or ()}
    every = [*contents.groups.values(), *(v.labels.attrs for v in variables.values())]
    return (
        32
        + sum(8 + padded(dim) for dim in dims)
        + sum(12 + padded(key) + padded(value) for attrs in every for key, value in attrs.items())
        + sum(28 + padded(name) + 4 * len(v.shape) for name, v in variables.items())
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
