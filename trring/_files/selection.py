"""Choosing among the arrays of a file, and taking parts of them."""

import posixpath
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from trring._files.contents import Contents, Variable
from trring._files.foreign.microscopy import tiff_header_of_part
from trring._files.lazy import Index, as_index, as_key, shape_of, sliced

# The attributes by which the CF and UGRID conventions name the arrays that locate another.
_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping", "formula_terms", "mesh")
_REFERENCE_ENDINGS = ("_coordinates", "_connectivity")
_LISTED = 20
# What a header says that holds for any part of its array.
_TRUE_OF_PARTS = {"byte_order", "enum", "enum_name", "icc_profile", "mode", "png"}


def choose(contents: Contents, name: str | None, title: object, how: str = "name=") -> str:
    """Return the name of the array that was asked for, or of the only one. ``how`` asks for one."""
    numeric = {key: v for key, v in contents.variables.items() if v.is_numeric}
    if name is None:
        require_largest(contents, title, how)
        if len(data := contents.data) > 1:
            raise ValueError(
                f"{title} holds {len(data)} arrays. Choose with {how}: {listed(data)}."
            )
        return next(iter(data))
    for key in name, name.lstrip("/"), contents.header.get("links", {}).get(name.lstrip("/")):
        if key in numeric:
            return str(key)
        if key in contents.unread:
            raise ValueError(f"Cannot read {name} in {title}: {contents.unread[key].reason}.")
    raise ValueError(f"{title} has no numeric array {name!r}. It has {listed(numeric) or 'none'}.")


def require_largest(contents: Contents, title: object, how: str) -> None:
    """Refuse a file whose largest array cannot be read, since that is probably the one meant."""
    data = contents.data
    largest = max((variable.size for variable in data.values()), default=0)
    larger = [(name, why) for name, (size, why) in contents.unread.items() if size >= largest]
    if larger:
        causes = "; ".join(f"{name}: {why}" for name, why in larger[:_LISTED])
        others = f" To take what is smaller, choose with {how}: {listed(data)}." if data else ""
        raise ValueError(f"Cannot read the largest in {title}. {causes}.{others}")
    if not data:
        raise ValueError(f"{title} holds no numeric array.")


def listed(variables: Mapping[str, Variable]) -> str:
    """Name the largest arrays, with their shapes."""
    names = sorted(variables, key=lambda name: -variables[name].size)
    text = ", ".join(f"{name} {variables[name].shape}".strip() for name in names[:_LISTED])
    return text if len(names) <= _LISTED else f"{text} and {len(names) - _LISTED} smaller ones"


def companions(variables: Mapping[str, Variable], name: str) -> set[str]:
    """Name the arrays that one refers to: by its dimensions, or in its attributes."""
    labels = variables[name].labels
    words = [
        word.rstrip(":")
        for key, value in labels.attrs.items()
        if str(key) in _REFERENCES or str(key).endswith(_REFERENCE_ENDINGS)
        for word in str(value).split()
    ]
    found = (nearest(variables, name, word) for word in [*(labels.dims or ()), *words])
    return {other for other in found if other is not None}


def nearest(names: Mapping[str, Any], start: str, word: str) -> str | None:
    """Look for a name in an array's group, and then in those above it."""
    groups = start.split("/")[:-1]
    paths = (posixpath.join("/", *groups[:k], word) for k in range(len(groups), -1, -1))
    return next((p for path in paths if (p := posixpath.normpath(path)[1:]) in names), None)


def narrowed(contents: Contents, names: Iterable[str]) -> Contents:
    """Keep some arrays, and whatever locates them."""
    variables, kept = contents.variables, list(names)
    asked = set(kept)
    for name in kept:
        kept += sorted(companions(variables, name).difference(kept))
    if contents.header.get("dataset"):
        dims = {dim for name in asked for dim in variables[name].labels.dims or ()}
        kept += [
            n
            for n, v in variables.items()
            if v.labels.is_coordinate and set(v.labels.dims or ()) <= dims
        ]
    elif contents.format == "xarray" and asked >= contents.data.keys():
        kept = list(variables)
    groups = {
        group: attrs
        for group, attrs in contents.groups.items()
        if not group or any(name.startswith(f"{group}/") for name in kept)
    }
    return about(replace(contents, groups=groups, unread={}), asked, set(kept))


def about(contents: Contents, names: set[str], kept: Any) -> Contents:
    """Keep the arrays ``kept``, of which all but ``names`` only keep those company."""
    variables = {
        name: variable.labelled(is_coordinate=name not in names)
        for name, variable in contents.variables.items()
        if name in kept
    }
    return replace(contents, variables=variables)


def part_of(contents: Contents, key: Any, keeps_space: bool = False) -> Contents:
    """Slice the arrays: by a dict of dimensions, or by an index of the only one that is data.

    With ``keeps_space``, the three axes that an affine describes stay, if only with length 1.
    """
    data, indices = contents.data, {}
    if not isinstance(key, dict):
        if len({(v.shape, v.labels.dims) for v in data.values()}) > 1:
            raise ValueError(
                "The arrays have different axes. Slice by name, as in time=0,lat=10:20, "
                f"or choose one with --var: {listed(data)}."
            )
        first = next(iter(data.values()))
        indices = dict.fromkeys(data, as_index(key, first.shape))
        named = dict(zip(first.labels.dims or (), next(iter(indices.values())), strict=False))
        key = {dim: as_key(k) for dim, k in named.items()}
    known = {dim for variable in contents.variables.values() for dim in variable.labels.dims or ()}
    if unknown := key.keys() - known:
        names = ", ".join(sorted(known)) or "no names"
        raise ValueError(f"There is no dimension {min(unknown)!r}. The axes have {names}.")

    variables = {}
    for name, variable in contents.variables.items():
        by_name = tuple(key.get(dim, slice(None)) for dim in variable.labels.dims or ())
        index = indices.get(name) or as_index(by_name, variable.shape)
        if keeps_space and "affine" in variable.labels.header:
            index = (*(range(k, k + 1) if isinstance(k, int) else k for k in index[:3]), *index[3:])
        if name in data and variable.size and 0 in shape_of(index):
            raise ValueError(f"The slice takes nothing from an array of shape {variable.shape}.")
        variables[name] = _part(variable, index, contents, name in data)
    return replace(contents, variables=variables)


def _part(variable: Variable, index: Index, contents: Contents, is_data: bool) -> Variable:
    if index == tuple(map(range, variable.shape)):
        return variable
    labels = variable.labels
    dims, attrs = labels.dims, labels.attrs
    if dims:
        gone = [dim for dim, k in zip(dims, index, strict=True) if isinstance(k, int)]
        dims = tuple(dim for dim, k in zip(dims, index, strict=True) if isinstance(k, range))
        # The coordinate of an axis that is cut away becomes a scalar, which has to be named.
        if is_data and (scalars := [dim for dim in gone if dim in contents.variables]):
            names = dict.fromkeys([*str(attrs.get("coordinates", "")).split(), *scalars])
            attrs = attrs | {"coordinates": " ".join(names)}
    part = replace(variable, shape=shape_of(index), open=lambda: sliced(variable.open(), index))
    return part.labelled(dims=dims, attrs=attrs, header=_moved(labels.header, index))


def _moved(header: dict[str, Any], index: Index) -> dict[str, Any]:
    """Return what a header still says truly of a part: its affine is moved along."""
    kept = {key: header[key] for key in header.keys() & _TRUE_OF_PARTS}
    if "axes" in header:
        kept |= tiff_header_of_part(header, index)
    if "affine" not in header:
        if header.keys() & {"geotiff", "mrc"}:
            warnings.warn("The slice does not keep its place in space.", stacklevel=2)
        return kept
    if any(isinstance(k, int) for k in index[:3]):
        return kept
    shift = np.eye(4)
    for axis, k in enumerate(k for k in index[:3] if isinstance(k, range)):
        shift[axis, axis], shift[axis, 3] = k.step, k.start
    if len(index) > 3:
        time = index[3]
        header = header | {"times": [time, 1] if isinstance(time, int) else [time.start, time.step]}
    return header | {"affine": np.asarray(header["affine"]) @ shift}
