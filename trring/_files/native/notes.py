"""The notes of a coded file. Their keys are those of docs/reference/formats.md, for good."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.extras import require as require_library
from trring._base.inputs import FLOAT_DTYPES
from trring._check.tally import Errors
from trring._codec.format.fields import require
from trring._codec.search.bounds import BOUNDS
from trring._codec.search.special import Special, held_by
from trring._files.contents import NARROW_FLOATS, Contents, Labels, Packing, Variable, with_nan
from trring._files.lazy import mapped, reshaped, whole
from trring._files.native import literals
from trring._files.native.coded import CodedArray, Reader
from trring._files.native.header import are_integers

#: The format of a file whose notes name none.
PLAIN = "npy"


def notes_on(contents: Contents, extras: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Describe a file's contents. ``extras`` has further keys for some of its arrays."""
    arrays = {
        name: note_on(name, variable) | extras.get(name, {})
        for name, variable in contents.variables.items()
    }
    notes = {
        "format": contents.format if contents.format != PLAIN else None,
        "groups": {name: literals.fields_to_json(attrs) for name, attrs in contents.groups.items()},
        "header": literals.fields_to_json(contents.header),
        "arrays": arrays if any(arrays.values()) else None,
    }
    return {key: value for key, value in notes.items() if value}


def note_on(name: str, variable: Variable) -> dict[str, Any]:
    """Describe one array."""
    labels = variable.labels
    note: dict[str, Any] = {
        "attrs": literals.fields_to_json(labels.attrs),
        "coordinate": labels.is_coordinate,
        "missing": labels.missing and literals.to_json(np.array(labels.missing)),
        "marked": bool(labels.missing),
        "packing": labels.packing and list(labels.packing),
        "narrow": labels.narrow,
        "header": literals.fields_to_json(labels.header),
    }
    if not variable.is_numeric:
        try:
            note["values"] = literals.to_json(whole(variable.open()))
        except TypeError as error:
            raise TypeError(f"Cannot keep {name}: {error}. Convert it, or drop it.") from None
    dims = {} if labels.dims is None else {"dims": list(labels.dims)}
    return dims | {key: value for key, value in note.items() if value}


@dataclass(frozen=True)
class Coded:
    """An open coded file: its ``contents`` as they went in, and each array's ``errors``."""

    reader: Reader
    contents: Contents
    errors: dict[str, Errors] = field(default_factory=dict)
    #: For each array, the packing of the numbers that were coded.
    packings: dict[str, Packing | None] = field(default_factory=dict)
    #: For each array, which of the numbers that were coded are missing.
    specials: dict[str, Special] = field(default_factory=dict)
    #: For each array, the bounds that were asked for, if the file has them.
    bounds: dict[str, dict[str, float]] = field(default_factory=dict)


def opened(reader: Reader) -> Coded:
    """Check a file's notes, which may come from anyone, and apply them to its arrays."""
    notes = reader.notes
    with reader.blaming():
        contents = Contents(_field(notes, "format", str, PLAIN))
        contents.header = literals.fields_from_json(notes.get("header", {}))
        _require_header(contents.header)
        for name, attrs in _field(notes, "groups", dict, {}).items():
            contents.groups[name] = literals.fields_from_json(attrs)
        coded, arrays = Coded(reader, contents), _field(notes, "arrays", dict, {})
        for name in dict.fromkeys([*arrays, *reader.arrays]):
            note = _field(arrays, name, dict, {})
            if name in reader.arrays:
                _add(coded, reader.arrays[name], note)
            else:
                require("values" in note, f"its notes describe an array {name!r} that it lacks")
                text = Variable.of(literals.array_from_json(note["values"]))
                require(not text.is_numeric, f"its notes hold the numbers of {name!r}")
                contents.variables[name] = replace(text, labels=_labels(note, text))
    return coded


def _add(coded: Coded, array: CodedArray, note: dict[str, Any]) -> None:
    shape = tuple(_field(note, "shape", list, array.shape))
    is_shape = "shape" not in note or are_integers(note["shape"], None, 0)
    require(is_shape and math.prod(shape) == math.prod(array.shape), "a noted shape does not fit")
    limits = _numbers(note, "limits", 2)
    require(
        not limits or (array.dtype.kind == "f" and limits[0] <= limits[1]), "limits are invalid"
    )
    variable = Variable(
        shape, array.dtype, lambda: array, nbytes=array.nbytes, is_masked=array.layout.is_masked
    )
    labels = _labels(note, variable)

    def open_() -> Any:
        finish = partial(_finished, limits, labels.narrow)
        return reshaped(mapped(array, finish), shape)

    errors = Errors(*_numbers(note, "errors", 3) or array.errors)
    bounds = _field(note, "bounds", dict, array.bounds)
    bounds = {name: _numbers(bounds, name, 1)[0] for name in BOUNDS if name in bounds}
    variable = replace(variable, open=open_, labels=labels)
    if _field(note, "marked", bool, False):
        variable = variable.marking(*labels.missing)
    if errors.rms or errors.largest:
        variable = variable.labelled(loss=bounds or {"rmse": errors.rms})
    coded.specials[array.name] = variable.special()
    for fill in _numbers(note, "filled", 1):
        variable = _filled(variable.unpacked(), fill)
    coded.contents.variables[array.name] = variable
    coded.errors[array.name], coded.bounds[array.name] = errors, bounds
    coded.packings[array.name] = labels.packing


def _finished(limits: list[float], narrow: str | None, block: HostArray) -> HostArray:
    """Bring decoded floats back among those that their file could hold."""
    if not limits and not narrow:
        return block
    block = block.copy()
    values = np.ma.getdata(block)
    if narrow:
        library = require_library("ml_dtypes", "io", f"An array of {narrow}")
        largest = float(library.finfo(narrow).max)
        limits = [-largest, largest]
    np.copyto(values, np.clip(values, limits[0], limits[1]), where=np.isfinite(values))
    if narrow:
        values[...] = values.astype(narrow).astype(values.dtype)
    return block


def _filled(variable: Variable, fill: float) -> Variable:
    dtype = variable.dtype if held_by(variable.dtype, [fill]) else np.dtype(np.float64)

    def put(block: HostArray) -> HostArray:
        return np.where(np.isnan(with_nan(block)), dtype.type(fill), np.ma.getdata(block))

    filled = replace(
        variable, dtype=dtype, open=lambda: mapped(variable.open(), put), is_masked=False
    )
    return filled.labelled(narrow=None)


def _labels(note: dict[str, Any], variable: Variable) -> Labels:
    dims, packing = _field(note, "dims", list, None), _field(note, "packing", list, None)
    if dims is not None:
        is_text = all(isinstance(dim, str) for dim in dims)
        require(is_text and len(dims) == len(variable.shape), "an array's dims do not fit it")
    if packing is not None:
        scale, offset = _numbers({"packing": packing[:2]}, "packing", 2)
        require(variable.is_numeric and packing[2:] in map(list, zip(FLOAT_DTYPES)), "bad packing")
        packing = Packing(scale, offset, packing[2])
    narrow = _field(note, "narrow", str, None)
    is_narrow = narrow in NARROW_FLOATS and variable.dtype == np.float32
    require(narrow is None or is_narrow, "an array's narrow type is invalid")
    missing = literals.array_from_json(note["missing"]).ravel() if "missing" in note else ()
    header = literals.fields_from_json(note.get("header", {}))
    if "affine" in header:
        header["affine"] = np.asarray(header["affine"], float).reshape(4, 4)
    return Labels(
        dims=None if dims is None else tuple(dims),
        attrs=literals.fields_from_json(note.get("attrs", {})),
        is_coordinate=_field(note, "coordinate", bool, False),
        missing=tuple(held_by(variable.dtype, missing)) if len(missing) else (),
        packing=packing,
        narrow=narrow,
        header=header,
    )


def _require_header(header: dict[str, Any]) -> None:
    links = _field(header, "links", dict, {})
    require(all(isinstance(target, str) for target in links.values()), "a link is no name")
    _field(header, "stacked", dict, {})


def _field(fields: dict[str, Any], key: str, kind: type, default: Any) -> Any:
    require(
        key not in fields or type(fields[key]) is kind, f"its note {key!r} is no {kind.__name__}"
    )
    return fields.get(key, default)


def _numbers(note: dict[str, Any], key: str, count: int) -> list[float]:
    """Read so many finite numbers, or none. A single one stands by itself."""
    if key not in note:
        return []
    values = note[key] if count > 1 else [note[key]]
    is_list = isinstance(values, list) and len(values) == count
    is_finite = is_list and all(type(v) in (int, float) and math.isfinite(v) for v in values)
    require(is_finite, f"its note {key!r} is invalid")
    return list(map(float, values))
