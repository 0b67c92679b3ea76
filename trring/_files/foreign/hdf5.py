"""HDF5."""

import functools
import glob
import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.extras import require
from trring._files.contents import Contents, Labels, Unread
from trring._files.foreign import cf
from trring._files.foreign.hdf5_text import encoded, set_text, text_type
from trring._files.lazy import LazyArray

# By these, HDF5 and netCDF tie dimensions to arrays. `Labels.dims` takes their place.
_DIMENSION_ATTRIBUTES = ("DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4", "_NCProperties", "_nc3")
_SCALE_ATTRIBUTES = ("CLASS", "NAME")
# netCDF stores a dimension that has no coordinate as an array of this name, with no values.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def library(what: str) -> Any:
    """Import h5py, with the filters of hdf5plugin if that is installed."""
    h5py = require("h5py", "io", what)
    with suppress(ImportError):
        _register(require("hdf5plugin", "io", what))
    return h5py


@functools.cache
def _register(plugins: Any) -> None:
    """netCDF4, if imported first, offers filters of the same numbers, which h5py cannot use."""
    plugins.register(force=True)


def walk(path: Path, files: ExitStack, contents: Contents) -> Iterator[tuple[str, Any]]:
    """Yield each group and array once, following links. Note other names, and what is broken."""
    h5py = library("An HDF5 file")
    root = files.enter_context(h5py.File(path, "r"))
    seen: dict[Any, str] = {}
    # What is reached through a link waits, so that an array goes by its own name if it has one.
    own, linked = [("", root)], list[tuple[str, Any]]()
    while own or linked:
        name, item = (own or linked).pop(0)
        contents.parts.add(Path(item.file.filename))
        if seen.setdefault(item.id, name) != name:
            contents.header.setdefault("links", {})[name] = seen[item.id]
        elif isinstance(item, h5py.Group):
            yield name, item
            for key in item:
                link, member = item.get(key, getlink=True), cf.path_of(name, key)
                if isinstance(link, h5py.ExternalLink):
                    contents.parts.update(_places(item.file, link.filename))
                try:
                    (own if isinstance(link, h5py.HardLink) else linked).append((member, item[key]))
                except (KeyError, OSError, RuntimeError):
                    target = getattr(link, "filename", None) or getattr(link, "path", "an object")
                    reason = f"it is a link to {target}, which cannot be opened"
                    contents.unread[member] = Unread(math.inf, reason)
        elif isinstance(item, h5py.Dataset) and item.shape is None:
            null = {"dtype": item.dtype.str, "attrs": _attributes(item)}
            contents.header.setdefault("null", {})[name] = null
            _note_text(h5py, contents, name, item)
        elif isinstance(item, h5py.Dataset):
            contents.parts.update(_sources(item))
            if obstacle := _obstacle(h5py, item):
                contents.unread[name] = Unread(item.size, obstacle)
            else:
                yield name, item
        else:
            contents.dropped.append(f"the named type {name}")


def _obstacle(h5py: Any, dataset: Any) -> str | None:
    properties = dataset.id.get_create_plist()
    for number, _, _, title in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            return (
                f"it needs the HDF5 filter {number} ({title.decode(errors='replace'):.40}). For "
                'those of hdf5plugin, run in a clone of trring: pip install ".[io]"'
            )
    # HDF5 reads the fill value in place of a source that is absent.
    parts = dataset.virtual_sources() if dataset.is_virtual else ()
    for source, name in sorted({(part.file_name, part.dset_name) for part in parts}):
        # A percent sign stands for a series of sources, of any length.
        if "%" not in source + name and not _has_source(h5py, dataset.file, source, name):
            return f"its values are those of {name} in {source}, which is absent"
    return None


def _sources(dataset: Any) -> Iterator[Path]:
    """Yield the other files in which an array's values may lie."""
    names = {part.file_name for part in dataset.virtual_sources()} if dataset.is_virtual else set()
    for name in {*names, *(name for name, *_ in dataset.external or ())} - {"."}:
        yield from _places(dataset.file, name)


def _places(owner: Any, name: str) -> Iterator[Path]:
    """Yield the files that HDF5 may take a name to mean. ``%b`` stands for any block's number."""
    folder = Path(owner.filename).parent
    for place in folder / name, folder / Path(name).name, Path(name):
        yield from map(Path, glob.glob(glob.escape(str(place)).replace("%b", "[0-9]*")))


def _has_source(h5py: Any, owner: Any, source: str, name: str) -> bool:
    if source == ".":
        return name in owner
    for place in _places(owner, source):
        with suppress(OSError), h5py.File(place, "r") as file:
            return name in file
    return False


def size_on_disk(dataset: Any) -> int | None:
    """Count the bytes that an array takes, unless they are in other files."""
    return None if dataset.is_virtual else int(dataset.id.get_storage_size())


def sizes_on_disk(path: Path) -> dict[str, int | None]:
    """Count the bytes of each array."""
    with ExitStack() as files:
        items = walk(path, files, Contents("hdf5"))
        return {name: size_on_disk(item) for name, item in items if hasattr(item, "shape")}


def read(path: Path, files: ExitStack) -> Contents:
    """Search every group."""
    h5py, contents = library("An HDF5 file"), Contents("hdf5")
    for name, item in walk(path, files, contents):
        attrs = _attributes(item)
        _note_text(h5py, contents, name, item)
        for key in [key for key, value in attrs.items() if _is_beyond_notes(h5py, value)]:
            contents.dropped.append(
                f"the attribute {key} of /{name}, which holds records or references"
            )
            del attrs[key]
        if isinstance(item, h5py.Group):
            contents.groups[name] = attrs
        elif _BARE_DIMENSION not in str(item.attrs.get("NAME")):
            labels = Labels(_dims(name, item), attrs, is_coordinate=item.is_scale)
            if members := h5py.check_enum_dtype(item.dtype):
                labels.header["enum"] = {str(key): int(number) for key, number in members.items()}
            if item.maxshape != item.shape:
                labels.header["maxshape"] = list(item.maxshape)
            array, is_text = item, item.dtype.kind == "O"
            if is_text and not h5py.check_string_dtype(item.dtype):
                reason = "its entries are lists or references, and not numbers"
                contents.unread[name] = Unread(item.size, reason)
                continue
            if is_text:
                array = _as_text(item)
            fill = item.fillvalue if item.dtype.kind in "iufc" else None
            cf.add(contents, name, array, item.dtype, labels, size_on_disk(item), fill)
    # A group that only holds arrays follows from their names.
    implied = {"", *(name.rpartition("/")[0] for name in contents.variables)}
    contents.groups = {
        g: attrs for g, attrs in contents.groups.items() if attrs or g not in implied
    }
    return cf.with_coordinates(contents)


def _note_text(h5py: Any, contents: Contents, name: str, item: Any) -> None:
    """Note the types of an item's text. Its values take the empty name, which no attribute has."""
    owners = {key: item.attrs.get_id(key) for key in _shown(item)}
    owners |= {"": item.id} if isinstance(item, h5py.Dataset) and item.dtype.kind == "O" else {}
    for key, owner in owners.items():
        if described := text_type(h5py, owner):
            contents.header.setdefault("text", {}).setdefault(name, {})[key] = described


def _is_beyond_notes(h5py: Any, value: Any) -> bool:
    array = np.asarray(value)
    is_linked = array.dtype.kind == "O" and any(
        isinstance(each, h5py.Reference) for each in array.flat
    )
    return bool(array.dtype.kind == "V" or is_linked)


def _as_text(dataset: Any) -> LazyArray:
    text = dataset.asstr("utf-8", errors="surrogateescape")
    return LazyArray(lambda tile: np.asarray(text[tile], object), dataset.shape)


def _shown(item: Any) -> list[str]:
    hidden = _DIMENSION_ATTRIBUTES + _SCALE_ATTRIBUTES * getattr(item, "is_scale", False)
    return [key for key in item.attrs if not key.startswith(hidden)]


def _attributes(item: Any) -> dict[str, Any]:
    attrs = {}
    for key in _shown(item):
        value = item.attrs[key]
        if isinstance(value, bytes):
            with suppress(UnicodeDecodeError):
                value = value.decode()
        attrs[key] = "" if type(value).__name__ == "Empty" else value
    return attrs


def _dims(name: str, dataset: Any) -> tuple[str, ...] | None:
    if dataset.is_scale and dataset.ndim == 1:
        return (name.rpartition("/")[2],)
    with suppress(RuntimeError):  # A scale may have been deleted.
        if dataset.ndim and all(map(len, dataset.dims)):
            return tuple(dim[0].name.rpartition("/")[2] for dim in dataset.dims)
    return None


def write(path: Path, contents: Contents) -> None:
    """Write every array, with a dimension scale for each axis that has a name."""
    h5py = require("h5py", "io", "An HDF5 file")
    types = contents.header.get("text", {})
    with h5py.File(path, "w") as file:
        for name, attrs in contents.groups.items():
            _set_attributes(h5py, file.require_group(name or "/"), attrs, types.get(name, {}))
        for name, variable in contents.variables.items():
            values, labels, own = np.asarray(variable.open()), variable.labels, types.get(name, {})
            if values.dtype.kind in "UO":
                values = encoded(h5py, values, own.get(""))
            elif "enum" in labels.header and values.dtype.kind in "iu":
                values = values.view(h5py.enum_dtype(labels.header["enum"], values.dtype))
            fill = labels.missing[0] if labels.missing else None
            is_implied = contents.format == "hdf5" and "_FillValue" not in labels.attrs
            is_packed = variable.is_numeric and values.size > 1
            options = (
                {"compression": "gzip", "compression_opts": 1, "shuffle": True} if is_packed else {}
            )
            if (longest := labels.header.get("maxshape")) and values.ndim:
                options["maxshape"] = [
                    None if most is None else max(most, n)
                    for most, n in zip(longest, values.shape, strict=True)
                ]
            dataset = file.create_dataset(name, data=values, fillvalue=fill, **options)
            _set_attributes(h5py, dataset, cf.attributes(variable, is_implied), own)
        for name, null in contents.header.get("null", {}).items():
            if (name.rpartition("/")[0] or "/") in file and name not in file:
                dtype = h5py.string_dtype() if null["dtype"] == "|O" else null["dtype"]
                dataset = file.create_dataset(name, data=h5py.Empty(dtype))
                _set_attributes(h5py, dataset, null["attrs"], types.get(name, {}))
        for name, variable in contents.variables.items():
            if variable.labels.dims == (name.rpartition("/")[2],):
                file[name].make_scale(variable.labels.dims[0])
        for name, variable in contents.variables.items():
            for axis, dim in enumerate(variable.labels.dims or ()):
                _attach(file[name], axis, dim)
        for name, target in contents.header.get("links", {}).items():
            if target in file and name not in file:
                file[name] = h5py.SoftLink(f"/{target}")


def _attach(dataset: Any, axis: int, dim: str) -> None:
    group, length = dataset.parent, dataset.shape[axis]
    if dim not in group and "/" not in dim:
        if getattr(dataset.file.get(dim), "shape", None) == (length,):
            group = dataset.file
        else:
            group.create_dataset(dim, (length,), "f4").make_scale(f"{_BARE_DIMENSION}.{length:10}")
    if getattr(scale := group.get(dim), "is_scale", False) and not dataset.is_scale:
        dataset.dims[axis].attach_scale(scale)


def _set_attributes(h5py: Any, owner: Any, attrs: dict[str, Any], types: dict[str, Any]) -> None:
    for key, value in attrs.items():
        value = np.bytes_(value) if isinstance(value, bytes) else cf.storable(value)
        if isinstance(value, str | list) or (key in types and np.asarray(value).dtype.kind == "S"):
            set_text(h5py, owner, key, value, types.get(key))
        else:
            owner.attrs[key] = value
