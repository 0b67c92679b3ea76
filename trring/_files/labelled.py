"""To and from xarray's DataArray."""

import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.extras import require
from trring._files.contents import Contents, Labels, Variable, with_nan
from trring._files.foreign import cf
from trring._files.lazy import detached, whole
from trring._files.selection import narrowed


def is_labelled(x: Any) -> bool:
    """Tell whether ``x`` is a DataArray, without importing xarray."""
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(x, xarray.Dataset | xarray.DataTree):
        raise TypeError(f"x is a {type(x).__name__}. Pass one of its arrays, as in x['name'].")
    return bool(xarray and isinstance(x, xarray.DataArray))


def from_dataarray(x: Any) -> tuple[Contents, str, Any]:
    """Return a DataArray's labels and coordinates, and the name and the data of the array."""
    if odd := [name for name in (*x.dims, *x.coords) if not isinstance(name, str)]:
        raise TypeError(f"The name {odd[0]!r} is not a string. Change it with x.rename.")
    if odd := [name for name, c in x.coords.items() if not isinstance(c.dtype, np.dtype)]:
        raise TypeError(f"Cannot keep {odd[0]}, of type {x[odd[0]].dtype}. Convert it, or drop it.")
    name = x.name if isinstance(x.name, str) and x.name not in x.coords else ""
    stacked = {d: list(i.names) for d, i in x.indexes.items() if d in x.dims and i.nlevels > 1}
    header = {"stacked": stacked} if stacked else {}
    header |= {} if (name or None) == x.name else {"name": x.name}
    variables = {
        key: Variable.of(np.asarray(c), Labels(c.dims, dict(c.attrs), is_coordinate=True))
        for key, c in x.coords.items()
        if key not in stacked
    }
    # Asking for the data of an array that is still in its file would read all of it.
    is_stored = x.chunks is None and "source" in x.encoding
    labels, lazy = Labels(x.dims, dict(x.attrs)), cf.lazily(x.variable)
    # An array that was opened without decoding still has its fill values.
    if marks := cf.declared_marks(x.attrs):
        variables[name] = Variable(x.shape, x.dtype, lambda: lazy, labels).marking(*marks)
    else:
        data = lazy if is_stored else x.data
        variables[name] = Variable(x.shape, np.dtype(float), lambda: data, labels)
    return Contents("xarray", variables, header=header), name, variables[name].open()


def as_array(contents: Contents, name: str, labels: bool) -> Any:
    """Read an array: as a DataArray if its axes have names and those are wanted."""
    variable = contents.variables[name]
    if labels and variable.labels.dims is not None:
        header = {} if variable.labels.is_coordinate else contents.header
        return _as_dataarray(narrowed(replace(contents, header=header), [name]), name)
    return _in_memory(variable)


def _in_memory(variable: Variable) -> HostArray:
    values = whole(variable.values())
    if variable.labels.missing and not np.ma.is_masked(values):
        values = np.ma.getdata(values)
    is_own = values.dtype.isnative and values.flags.writeable and type(values) is not np.memmap
    return values if is_own else detached(values)


def _marked(variable: Variable) -> HostArray:
    """Put the fill value back where it was."""
    values, mark = whole(variable.open()), variable.labels.missing[0]
    if count := np.count_nonzero(np.isin(np.ma.compressed(values), variable.labels.missing)):
        warnings.warn(
            f"{count:,} values now equal the fill value, {mark}. To tell them from the missing "
            "entries, pass labels=False.",
            stacklevel=2,
        )
    return np.asarray(np.ma.filled(values, mark))


def _as_dataarray(contents: Contents, name: str) -> Any:
    xarray = require("xarray", "io", "Unless labels=False, an array with named axes")
    is_file = contents.format != "xarray"
    variables = {}
    for key, variable in contents.variables.items():
        if variable.labels.dims is not None or not variable.shape:
            attrs = (variable.unpacked() if is_file else variable).labels.attrs
            is_marked = variable.labels.missing and not is_file
            values = _marked(variable) if is_marked else with_nan(_in_memory(variable))
            short = key.rpartition("/")[2] if is_file else key
            variables[short] = xarray.Variable(variable.labels.dims or (), values, attrs)
    dataset = xarray.Dataset(variables)
    if is_file:
        dataset = xarray.decode_cf(dataset, mask_and_scale=False, decode_timedelta=False)
        return dataset[name.rpartition("/")[2]]
    array = dataset.set_coords([key for key in variables if key != name])[name]
    array = array.set_index(contents.header.get("stacked", {}))
    array.name = contents.header.get("name", name or None)
    return array


def in_cf_terms(contents: Contents) -> Contents:
    """Say what a DataArray's labels say as a file does: dates in numbers, coordinates by name."""
    if contents.format != "xarray":
        return contents
    extra = [
        name
        for name, variable in contents.variables.items()
        if variable.labels.is_coordinate and variable.labels.dims != (name,)
    ]
    variables = {}
    for name, variable in contents.variables.items():
        labels = variable.labels
        if variable.dtype.kind in "mMO":
            xarray = require("xarray", "io", "Writing dates")
            dates = xarray.Variable(labels.dims, whole(variable.open()), labels.attrs)
            numbers = xarray.conventions.encode_cf_variable(dates, name=name)
            variable = Variable.of(numbers.values, replace(labels, attrs=numbers.attrs))
        elif extra and not labels.is_coordinate:
            variable = variable.labelled(attrs=labels.attrs | {"coordinates": " ".join(extra)})
        variables[name] = variable
    return replace(contents, variables=variables)
