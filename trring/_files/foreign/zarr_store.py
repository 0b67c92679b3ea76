"""Zarr stores, in versions 2 and 3."""

import re
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.extras import require
from trring._files.contents import Contents, Labels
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


def write(path: Path, contents: Contents) -> None:
    """Write a group that xarray opens, or a bare array if that is what came in."""
    library = require("zarr", "io", "A Zarr store")
    version = 2 if contents.header.get("version") == 2 else 3
    if contents.header.get("bare"):
        labels = contents.only.labels
        fill = {"fill_value": labels.missing[0]} if labels.missing else {}
        array = library.create_array(path, data=contents.only.open(), zarr_format=version, **fill)
        array.attrs.update(_as_json(labels.attrs))
        return
    xarray = require("xarray", "io", "A Zarr group")
    for name in [*contents.variables, *filter(None, contents.groups)]:
        require_plain(name)
    groups = {"", *contents.groups, *(name.rpartition("/")[0] for name in contents.variables)}
    with warnings.catch_warnings():
        # Zarr 3 has not yet specified text, or the consolidated metadata that xarray looks for.
        warnings.filterwarnings("ignore", ".*(Zarr V3 specification|Zarr format 3 specification)")
        for group in sorted(groups):
            variables = {
                name.rpartition("/")[2]: _as_xarray(xarray, name, variable)
                for name, variable in contents.variables.items()
                if name.rpartition("/")[0] == group
            }
            dataset = xarray.Dataset(variables, attrs=_as_json(contents.groups.get(group, {})))
            dataset.to_zarr(path, group=group or None, mode="a", zarr_format=version)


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
