"""Attributes, text and dates as JSON, with their types. docs/reference/formats.md has the forms."""

import math
import re
import warnings
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.extras import require as require_library
from trring._codec.format.fields import require
from trring._files.native.header import are_integers

_DTYPE = r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)|(datetime|timedelta)64(\[\w+\])?"
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
# Text is padded to its longest entry, which a small file could make enormous.
_MAX_CHARACTERS = 2**26


def to_json(value: Any) -> Any:
    """Return the JSON form of a value, or raise TypeError."""
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str):
        return _array_to_json(np.asarray(value))
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, float | complex):
        return _array_to_json(np.asarray(value))
    if isinstance(value, bytes):
        return {"bytes": value.decode("latin-1")}
    if isinstance(value, list):
        return list(map(to_json, value))
    if isinstance(value, tuple):
        return {"tuple": list(map(to_json, value))}
    if isinstance(value, dict):
        return {"dict": fields_to_json(value)}
    if type(value).__module__.startswith("cftime"):
        date = [getattr(value, name) for name in _DATE_FIELDS]
        return {"date": [value.calendar, value.has_year_zero, *date]}
    raise TypeError(f"a {type(value).__name__} is neither numbers, text nor a date")


def fields_to_json(fields: dict[Any, Any]) -> dict[str, Any]:
    """Return the JSON form of attributes. One that has none is kept as text, with a warning."""
    result = {}
    for name, value in fields.items():
        try:
            result[str(name)] = to_json(value)
        except TypeError as error:
            warnings.warn(f"The attribute {name} is kept as text: {error}.", stacklevel=2)
            result[str(name)] = str(value)
    return result


def _array_to_json(array: HostArray) -> dict[str, Any]:
    flat, name = array.astype(array.dtype.newbyteorder("=")).ravel(), array.dtype.name
    values: list[Any]
    if array.dtype.kind == "S":
        name, values = "bytes", [item.decode("latin-1") for item in flat.tolist()]
    elif array.dtype.kind in "UTO":
        is_padded = array.dtype.kind == "U" and array.nbytes <= _MAX_CHARACTERS
        name, values = "str" if is_padded else "object", list(map(to_json, flat.tolist()))
    elif re.fullmatch(_DTYPE, name):
        numbers = flat.view(_plain(flat.dtype)).tolist()
        values = [number if math.isfinite(number) else str(number) for number in numbers]
    else:
        raise TypeError(f"the dtype {array.dtype} is neither numbers, text nor dates")
    return {"dtype": name, "shape": list(array.shape), "values": values}


def _plain(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the real numbers that entries of a dtype are made of."""
    return np.dtype(np.int64) if dtype.kind in "mM" else np.zeros(0, dtype).real.dtype


def from_json(form: Any) -> Any:
    """Undo `to_json`. A form that is invalid raises an error of any kind."""
    if isinstance(form, list):
        return list(map(from_json, form))
    match form:
        case {"dtype": _}:
            return array_from_json(form)[()]
        case {"bytes": str(text)}:
            return text.encode("latin-1")
        case {"tuple": list(items)}:
            return tuple(map(from_json, items))
        case {"dict": fields}:
            return fields_from_json(fields)
        case {"date": [calendar, has_year_zero, *date]}:
            cftime = require_library("cftime", "io", "A date in a model's calendar")
            first = cftime.num2date(0, "days since 2000-01-01", calendar)
            return type(first)(*date, has_year_zero=has_year_zero)
    require(not isinstance(form, dict), "an attribute has an unknown form")
    return form


def fields_from_json(fields: Any) -> dict[str, Any]:
    """Undo `fields_to_json`."""
    require(isinstance(fields, dict), "some attributes are no JSON object")
    return {name: from_json(form) for name, form in fields.items()}


def array_from_json(form: Any) -> HostArray:
    """Return the array that a form holds, even if it has no axes."""
    name, shape, values = form["dtype"], form["shape"], form["values"]
    require(shape == [] or are_integers(shape, None, 0), "an attribute's shape is invalid")
    require(isinstance(values, list), "an attribute's values are no list")
    if name == "object":
        return np.fromiter(map(from_json, values), object, len(values)).reshape(shape)
    if name in ("str", "bytes"):
        require(all(isinstance(item, str) for item in values), "some text is not text")
        longest = max(map(len, values), default=0)
        require(len(values) * longest <= _MAX_CHARACTERS, "some text is too long")
        items = values if name == "str" else [item.encode("latin-1") for item in values]
        return np.array(items, name).reshape(shape)
    require(re.fullmatch(_DTYPE, name), "an attribute's dtype is unknown")
    plain = _plain(np.dtype(name))
    numbers = [float(item) if plain.kind == "f" else item for item in values]
    return np.asarray(np.array(numbers, plain).view(name).reshape(shape))
