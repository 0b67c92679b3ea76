"""The CF conventions, by which netCDF, HDF5 and Zarr files mark, pack and locate their arrays."""

import base64
import json
import math
import struct
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._files.contents import Contents, Labels, Packing, Unread, Variable
from trring._files.lazy import LazyArray, mapped
from trring._files.selection import companions

#: The attribute in which an expanded array says what it may have lost.
LOSS = "lossy_compression"

_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
_CHUNK_KEYS = ("chunksizes", "chunks")
_DECODERS = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "decode_coords",
    "concat_characters",
)


def open_groups(xarray: Any, path: Path, files: ExitStack, **options: Any) -> dict[str, Any]:
    """Open every group with xarray, leaving the numbers as they are stored."""
    # open_groups takes decode_cf=False too, and ignores it.
    options |= dict.fromkeys(_DECODERS, False)
    groups = xarray.open_groups(path.resolve(), cache=False, **options)
    for dataset in groups.values():
        files.callback(dataset.close)
    return {name.strip("/"): dataset for name, dataset in groups.items()}


def lazily(variable: Any) -> LazyArray:
    """View one of xarray's variables."""
    chunks = next((variable.encoding[k] for k in _CHUNK_KEYS if variable.encoding.get(k)), None)
    # xarray keeps the encoding of an array when it is sliced.
    chunks = chunks if chunks and len(chunks) == variable.ndim else None
    return LazyArray(lambda tile: variable[tile].values, variable.shape, chunks)


def path_of(group: str, name: str) -> str:
    """Return the full name of a member of a group."""
    return f"{group}/{name}".lstrip("/")


def joined(values: HostArray) -> HostArray:
    """Turn a pair of fields into complex numbers."""
    if not values.dtype.names:
        return values
    real, imaginary = (values[name] for name in values.dtype.names)
    result = np.empty(values.shape, np.result_type(real, np.complex64))
    result.real, result.imag = real, imaginary
    return result


def add(
    contents: Contents,
    name: str,
    array: Any,
    dtype: np.dtype[Any],
    labels: Labels,
    nbytes: int | None,
    unwritten: Any = None,
) -> None:
    """List an array, or why it cannot be read.

    ``unwritten`` is what the format returns where nothing was stored. It marks missing entries,
    unless it is zero, which HDF5 and Zarr take by default.
    """
    variable = Variable(tuple(array.shape), dtype, lambda: mapped(array, joined), labels, nbytes)
    try:
        if tuple(field.lower() for field in dtype.names or ()) in _COMPLEX_FIELDS:
            variable, unwritten = replace(variable, dtype=joined(np.zeros(0, dtype)).dtype), None
        elif dtype.kind == "V":
            raise ValueError("its entries are records, and not numbers")
        if variable.is_numeric:
            variable = described(variable, [unwritten] if unwritten else [])
        contents.variables[name] = variable
    except ValueError as error:
        contents.unread[name] = Unread(variable.size, str(error))


def described(variable: Variable, unwritten: Sequence[Any] = ()) -> Variable:
    """Apply what an array's attributes say of its sign, its packing and its marks."""
    attrs, dtype = variable.labels.attrs, variable.dtype
    marks = [*declared_marks(attrs), *unwritten]
    if (meant := with_sign(dtype, attrs)) != dtype:
        open_, span = variable.open, 2 ** (8 * dtype.itemsize)
        variable = replace(
            variable, dtype=meant, open=lambda: mapped(open_(), lambda block: block.astype(meant))
        )
        marks = [int(m) + turn for m in marks if math.isfinite(m) for turn in (0, span, -span)]
    scale, offset = _factor(attrs, "scale_factor", 1), _factor(attrs, "add_offset", 0)
    if (scale, offset) != (1, 0):
        given = [np.asarray(attrs[key]) for key in ("scale_factor", "add_offset") if key in attrs]
        width = np.float32 if all(number.dtype == np.float32 for number in given) else np.float64
        unpacked = np.result_type(variable.dtype, width).name
        variable = variable.labelled(packing=Packing(scale, offset, unpacked))
    return variable.marking(*marks)


def declared_marks(attrs: Mapping[str, Any]) -> list[Any]:
    """Return the stored numbers that attributes say are missing entries."""
    return [*_numbers(attrs, "_FillValue"), *_numbers(attrs, "missing_value")]


def with_sign(dtype: np.dtype[Any], attrs: Mapping[str, Any], *, stored: bool = False) -> Any:
    """Return the dtype that ``_Unsigned`` says is meant by integers, or that stores them."""
    claim = str(attrs.get("_Unsigned")).lower()
    if dtype.kind not in "iu" or claim not in ("true", "false"):
        return dtype
    return np.dtype(f"{'u' if (claim == 'true') != stored else 'i'}{dtype.itemsize}")


def _numbers(attributes: Mapping[str, Any], name: str) -> list[Any]:
    """Read an attribute, which may be text: a number, or in Zarr a double in base 64."""
    if (value := attributes.get(name)) is None:
        return []
    with suppress(TypeError, ValueError):
        numbers = np.ravel(value)
        return list(numbers if numbers.dtype.kind in "iuc" else numbers.astype(np.float64))
    with suppress(TypeError, ValueError, struct.error):
        return list(struct.unpack("<d", base64.b64decode(value, validate=True)))
    raise ValueError(f"its attribute {name} is {value!r}, not a number")


def _factor(attributes: Mapping[str, Any], name: str, default: float) -> float:
    numbers = _numbers(attributes, name) if name in attributes else [default]
    if len(numbers) != 1 or not math.isfinite(numbers[0]):
        raise ValueError(f"its attribute {name} is {attributes[name]!r}, not one finite number")
    return float(numbers[0])


def with_coordinates(contents: Contents) -> Contents:
    """Mark the arrays that locate others, or that are named as their own dimension."""
    variables = contents.variables
    referred = {other for name in variables for other in companions(variables, name)}
    for name in referred:
        variables[name] = variables[name].labelled(is_coordinate=True)
    return contents


def attributes(variable: Variable, is_fill_implied: bool = False) -> dict[str, Any]:
    """Return an array's attributes, with those that say how it is packed, marked and coded."""
    labels = variable.labels
    attrs = {key: labels.header[key] for key in labels.header.keys() & {"affine"}} | labels.attrs
    if labels.packing and not attrs.keys() & {"scale_factor", "add_offset"}:
        number = np.zeros(0, labels.packing.dtype).real.dtype.type
        attrs |= {"scale_factor": number(labels.packing.scale)}
        attrs |= {"add_offset": number(labels.packing.offset)}
    if labels.loss:
        bounds = ", ".join(f"{name}={bound:.6g}" for name, bound in labels.loss.items())
        earlier = [str(attrs[LOSS])] if LOSS in attrs else []
        attrs[LOSS] = "; ".join([*earlier, f"trring: {bounds}"])
    if labels.missing and not is_fill_implied and "missing_value" not in attrs:
        attrs["_FillValue"] = labels.missing[0]
    elif "_FillValue" in attrs and variable.is_numeric:
        with np.errstate(all="ignore"):
            fills = np.array(_numbers(attrs, "_FillValue")).astype(variable.dtype)
        del attrs["_FillValue"]
        if fills.size and (np.isnan(fills[0]) or fills[0] in labels.missing):
            attrs["_FillValue"] = fills[0]
    return attrs


def storable(value: Any) -> Any:
    """Return an attribute as text or an array, which is all that netCDF and HDF5 hold."""
    if isinstance(value, str | bytes):
        return value
    with suppress(ValueError):
        array = np.asarray(value)
        if array.dtype.kind in "biufcS":
            return array[()]
        if array.ndim == 1 and all(isinstance(item, str) for item in value):
            return list(map(str, value))
    return json.dumps(value, default=str)


def dims_of(name: str, variable: Variable) -> tuple[str, ...]:
    """Return the names of an array's axes, which are made up if it has none."""
    stem = name.rpartition("/")[2]
    return variable.labels.dims or tuple(f"{stem}_{k}" for k in range(len(variable.shape)))
