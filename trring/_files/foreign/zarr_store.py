"""Zarr stores, in versions 2 and 3."""

import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.extras import require
from trring._files.contents import Contents, Labels, Variable
from trring._files.foreign import cf

_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_DIMENSIONS = "_ARRAY_DIMENSIONS"
# A member's name becomes a folder's, so it must not lead elsewhere on any system.
_UNSAFE = r"[. ]*|\.z.*|zarr\.json|.*[\\:\x00-\x1f].*"


def is_zarr(path: Path) -> bool:
    """Tell whether a folder is a Zarr store."""
    return any((path / marker).is_file() for marker in _MARKERS)


def require_plain(name: str) -> None:
    """Refuse a name that, as a path, could lead out of the folder that it is put in."""
    if any(re.fullmatch(_UNSAFE, part, re.DOTALL | re.IGNORECASE) for part in name.split("/")):
        raise ValueError(f"the name {name!r} is not safe as a path. Write .h5 or .npy instead")


def read(path: Path, files: ExitStack) -> Contents:
    """Search every group: as xarray sees them, if it can open the store."""
    library = require("zarr", "io", "A Zarr store")
    root = library.open(path, mode="r")
    is_bare = isinstance(root, library.Array)
    nodes = {path.stem: root} if is_bare else {"": root, **dict(root.members(max_depth=None))}
    contents = Contents("zarr", header={"version": root.metadata.zarr_format})
    contents.header |= {"bare": True} if is_bare else {}
    labelled = {} if is_bare else _through_xarray(path, files)
    for name, node in sorted(nodes.items()):
        if not isinstance(node, library.Array):
            contents.groups[name] = dict(node.attrs)
            continue
        seen = labelled.get(name)
        labels = _labels(node) if seen is None else Labels(seen.dims, dict(seen.attrs))
        fill = node.fill_value if node.dtype.kind in "iufc" else None
        cf.add(contents, name, node, node.dtype, labels, node.nbytes_stored(), fill)
        if (variable := contents.variables.get(name)) and variable.is_numeric:
            marks = {
                "dtype": variable.dtype.name,
                "marks": np.array(variable.labels.missing),
                "fill_value": node.fill_value,
            }
            labels.header["zarr"] = marks | {
                "attrs": {k: node.attrs[k] for k in {"_FillValue"} & {*node.attrs}}
            }
    return cf.with_coordinates(contents)


def _through_xarray(path: Path, files: ExitStack) -> dict[str, Any]:
    xarray = require("xarray", "io", "A Zarr group")
    with suppress(KeyError, TypeError, ValueError):  # Some array lacks the names of its axes.
        groups = cf.open_groups(xarray, path, files, engine="zarr", consolidated=False)
        return {
            cf.path_of(group, name): array
            for group, dataset in groups.items()
            for name, array in dataset.variables.items()
        }
    return {}


def _labels(array: Any) -> Labels:
    attrs = dict(array.attrs)
    if (dims := attrs.pop(_DIMENSIONS, None)) is not None and array.metadata.zarr_format == 2:
        # There xarray keeps the attribute as the array's own fill value, even if it is zero.
        attrs |= {} if array.fill_value is None else {"_FillValue": array.fill_value}
    dims = getattr(array.metadata, "dimension_names", dims)
    is_named = dims is not None and len(dims) == array.ndim and None not in dims
    return Labels(tuple(map(str, dims)) if is_named else None, attrs)


def holds(variable: Variable) -> bool:
    """Tell whether packing survives JSON, from which a float32 factor comes back as float64."""
    packing, loss = variable.labels.packing, variable.labels.loss or {}
    if not packing or packing.dtype != "float32":
        return True
    peak = abs(packing.offset) + abs(packing.scale) * 256**variable.dtype.itemsize
    tightest = min(loss.get("rmse", math.inf), loss.get("max_error", math.inf))
    rounding = float(np.finfo(np.float32).eps) * peak
    return bool(rounding < min(tightest, abs(packing.scale)))


@contextmanager
def _closing_store(library: Any, path: Path) -> Iterator[Any]:
    """Zarr writes on threads of its own. Let none of them write once this context has ended."""
    idle, state = threading.Condition(), {"is_open": True, "writes": 0}

    class Store(library.storage.LocalStore):  # type: ignore[misc]
        async def set(self, key: str, value: Any) -> None:
            with idle:
                if not state["is_open"]:
                    return
                state["writes"] += 1
            try:
                await super().set(key, value)
            finally:
                with idle:
                    state["writes"] -= 1
                    idle.notify_all()

    try:
        yield Store(path)
    finally:
        with idle:
            state["is_open"] = False
            idle.wait_for(lambda: not state["writes"])


def write(path: Path, contents: Contents) -> None:
    """Write a group that xarray opens, or a bare array if that is what came in."""
    library = require("zarr", "io", "A Zarr store")
    with _closing_store(library, path) as store:
        _write(library, store, contents)


def _write(library: Any, store: Any, contents: Contents) -> None:
    version = 2 if contents.header.get("version") == 2 else 3
    if contents.header.get("bare"):
        labels = contents.only.labels
        fill = {"fill_value": labels.missing[0]} if labels.missing else {}
        fill |= {"dimension_names": labels.dims} if version == 3 else {}
        array = library.create_array(store, data=contents.only.open(), zarr_format=version, **fill)
        loss = {key: v for key, v in cf.attributes(contents.only).items() if key == cf.LOSS}
        array.attrs.update(_as_json(labels.attrs | loss))
        return
    xarray = require("xarray", "io", "A Zarr group")
    for name in [*contents.variables, *filter(None, contents.groups)]:
        require_plain(name)
    groups = {"", *contents.groups, *(name.rpartition("/")[0] for name in contents.variables)}
    with warnings.catch_warnings():
        # Zarr 3 has not yet specified text, or the consolidated metadata that xarray looks for.
        warnings.filterwarnings("ignore", ".*(Zarr V3 specification|Zarr format 3 specification)")
        direct = {name: v for name, v in contents.variables.items() if _is_as_it_was(v)}
        for group in sorted(groups):
            variables = {
                name.rpartition("/")[2]: _as_xarray(xarray, name, variable)
                for name, variable in contents.variables.items()
                if name.rpartition("/")[0] == group and name not in direct
            }
            dataset = xarray.Dataset(variables, attrs=_as_json(contents.groups.get(group, {})))
            dataset.to_zarr(
                store, group=group or None, mode="a", zarr_format=version, consolidated=False
            )
        for name, variable in direct.items():
            _write_as_it_was(library, store, name, variable, version)
        library.consolidate_metadata(store, zarr_format=version)


def _is_as_it_was(variable: Variable) -> bool:
    """Tell whether an array came from Zarr, and has the marks that it had there."""
    own = variable.labels.header.get("zarr", {})
    is_alike = own.get("dtype") == variable.dtype.name
    return bool(is_alike and np.array_equal(own["marks"], variable.labels.missing))


def _write_as_it_was(library: Any, store: Any, name: str, variable: Variable, version: int) -> None:
    """xarray would name every axis, and choose a fill value of its own."""
    own, dims = variable.labels.header["zarr"], variable.labels.dims
    attrs = cf.attributes(variable, is_fill_implied=True)
    attrs = {key: value for key, value in attrs.items() if key != "_FillValue"} | own["attrs"]
    attrs |= {_DIMENSIONS: dims} if version == 2 and dims is not None else {}
    values = np.asarray(variable.open()).view(cf.with_sign(variable.dtype, attrs, stored=True))
    options: dict[str, Any] = {"dimension_names": dims} if version == 3 else {}
    options |= {"fill_value": own["fill_value"], "attributes": _as_json(attrs)}
    library.create_array(store, name=name, data=values, zarr_format=version, **options)


def _as_xarray(xarray: Any, name: str, variable: Any) -> Any:
    attrs = cf.attributes(variable)
    stored = cf.with_sign(variable.dtype, attrs, stored=True)
    values = np.asarray(variable.open()).astype(stored, copy=False)
    fill = {
        key: np.asarray(attrs.pop(key)).astype(stored)[()] for key in attrs.keys() & {"_FillValue"}
    }
    encoding = {} if fill else {"_FillValue": None}
    return xarray.Variable(cf.dims_of(name, variable), values, _as_json(attrs) | fill, encoding)


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str | int | float | None) else str(value)
