"""To and from xarray's DataArray."""

import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.extras import require
from trring._codec.search.special import Special, held_by
from trring._files.contents import Contents, Labels, Packing, Variable, with_nan
from trring._files.foreign import cf
from trring._files.lazy import detached, whole
from trring._files.selection import narrowed


def is_labelled(x: Any) -> bool:
    """Tell whether ``x`` is a DataArray or a Dataset, without importing xarray."""
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(x, xarray.DataTree):
        raise TypeError("x is a DataTree. Pass one of its data sets, as in x['group'].dataset.")
    return bool(xarray and isinstance(x, xarray.DataArray | xarray.Dataset))


def from_xarray(x: Any) -> Contents:
    """Describe a DataArray or a Dataset. Marks mask nothing here: they are for the coder."""
    is_set = hasattr(x, "data_vars")
    if odd := [n for n in (*x.dims, *x.coords, *(x if is_set else ())) if not isinstance(n, str)]:
        raise TypeError(f"The name {odd[0]!r} is not a string. Change it with x.rename.")
    others = x.variables if is_set else x.coords
    if odd := [name for name, c in others.items() if not isinstance(c.dtype, np.dtype)]:
        raise TypeError(f"Cannot keep {odd[0]}, of type {x[odd[0]].dtype}. Convert it, or drop it.")
    stacked = {d: list(i.names) for d, i in x.indexes.items() if d in x.dims and i.nlevels > 1}
    header: dict[str, Any] = {"stacked": stacked} if stacked else {}
    variables = {
        key: Variable.of(np.asarray(c), Labels(c.dims, dict(c.attrs), is_coordinate=True))
        for key, c in x.coords.items()
        if key not in stacked
    }
    if is_set:
        variables |= {name: _data_of(array) for name, array in x.items()}
        return Contents("xarray", variables, {"": dict(x.attrs)}, header | {"dataset": True})
    name = x.name if isinstance(x.name, str) and x.name not in x.coords else ""
    header |= {} if (name or None) == x.name else {"name": x.name}
    return Contents("xarray", variables | {name: _data_of(x)}, header=header)


def _data_of(x: Any) -> Variable:
    # Asking for the data of an array that is still in its file would read all of it.
    data = cf.lazily(x.variable) if x.chunks is None and "source" in x.encoding else x.data
    dtype = x.dtype if isinstance(x.dtype, np.dtype) else np.dtype(float)
    variable = Variable(x.shape, dtype, lambda: data, Labels(x.dims, dict(x.attrs)))
    # An array that was opened without decoding still has its fill values.
    marks = held_by(dtype, cf.declared_marks(x.attrs)) if variable.is_numeric else []
    return variable.labelled(missing=tuple(dict.fromkeys(marks)))


def special_of(x: Any, variable: Variable, base: Special) -> Special:
    """Add to a rule what an array declares. xarray unpacks values, but not their valid range."""
    if not x.encoding.keys() & {"scale_factor", "add_offset"}:
        return variable.special(base)
    packing = Packing(
        x.encoding.get("scale_factor", 1), x.encoding.get("add_offset", 0), variable.dtype.name
    )
    packed = replace(variable, dtype=np.dtype(x.encoding.get("dtype", variable.dtype)))
    return packed.labelled(packing=packing).unpacked().special(base)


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
    """Put the fill values back where they were."""
    values, labels = whole(variable.open()), variable.labels
    if count := np.count_nonzero(np.isin(np.ma.compressed(values), labels.missing)):
        warnings.warn(
            f"{count:,} values now equal the fill value, {labels.missing[0]}. To tell them from "
            "the missing entries, pass labels=False.",
            stacklevel=2,
        )
    return labels.with_marks(values, labels.missing)


def as_dataset(contents: Contents) -> Any:
    """Read all arrays of what was a Dataset."""
    dataset = _as_variables(contents).assign_attrs(contents.groups.get("", {}))
    coordinates = [key for key, v in contents.variables.items() if v.labels.is_coordinate]
    return dataset.set_coords(coordinates).set_index(contents.header.get("stacked", {}))


def _as_variables(contents: Contents) -> Any:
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
    return (
        xarray.decode_cf(dataset, mask_and_scale=False, decode_timedelta=False)
        if is_file
        else dataset
    )


def _as_dataarray(contents: Contents, name: str) -> Any:
    dataset = _as_variables(contents)
    if contents.format != "xarray":
        return dataset[name.rpartition("/")[2]]
    array = dataset.set_coords([key for key in contents.variables if key != name])[name]
    stacked = contents.header.get("stacked", {})
    array = array.set_index({dim: levels for dim, levels in stacked.items() if dim in array.dims})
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
            own = [
                key
                for key in extra
                if set(contents.variables[key].labels.dims or ()) <= set(labels.dims or ())
            ]
            variable = variable.labelled(
                attrs=labels.attrs | ({"coordinates": " ".join(own)} if own else {})
            )
        variables[name] = variable
    return replace(contents, variables=variables)
