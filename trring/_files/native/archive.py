"""The ``.npz`` format of `save` and `load`."""

import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO
from zipfile import BadZipFile, ZipFile

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_amount
from trring._base.arrays import HostArray, like
from trring._base.scaling import require_finite
from trring._base.tracing import require_untraced
from trring._codec.format.fields import Corrupt
from trring._files.native import members
from trring._files.native.header import FORMAT, VERSION, Header
from trring._files.native.index import SIGNATURE
from trring._files.native.kinds import KINDS, kind_of
from trring._files.native.notes import Coded
from trring._files.native.precision import narrow, own_precision, stored_form, widen
from trring._files.native.streams import MAX_BYTES, FilePath, blaming, for_reading, for_writing
from trring._files.native.values import value_of
from trring._files.selection import choose
from trring._values.container import Container
from trring_backends import dtype_name

_MAX_HEADER_BYTES = 2**24
_ZIP_SIGNATURE = b"PK\x03\x04"


def starts_coded(file: BinaryIO) -> bool:
    """Tell whether a coded file, or the stump of one, comes next. The position stays."""
    start = file.read(len(SIGNATURE))
    file.seek(-len(start), os.SEEK_CUR)
    return bool(start) and SIGNATURE.startswith(start)


def compressed_value(file: Coded, name: str | None, how: str = "name=") -> Any:
    """Return the ring or network of an array in a coded file, in the units of its values."""
    name = choose(file.contents, name, file.reader.name, how)
    value, packing = value_of(file.reader.arrays[name], file.specials[name]), file.packings[name]
    if packing:
        value = value * packing.scale
        return value + packing.offset if packing.offset else value
    return value


@dataclass(frozen=True)
class Saved:
    """A file's value, its header, and what the command line noted about the dense array."""

    value: Any
    header: dict[str, Any]
    source: dict[str, Any]


def write(
    path: FilePath,
    value: Container,
    precision: str | None = None,
    source: dict[str, Any] | None = None,
) -> Saved:
    """Save, perhaps in a narrower float type and with notes on the dense array."""
    name, dtype = kind_of(value), dtype_name(value.dtype)
    precision = precision or own_precision(dtype)
    cores, exponents = zip(*(narrow(core, precision) for core in _on_host(value)), strict=True)
    fields: dict[str, Any] = {"format": FORMAT, "version": VERSION, "kind": name, "dtype": dtype}
    fields |= {"precision": precision, **KINDS[name].fields(value)}
    if any(exponents):
        fields["exponents"] = exponents
    if source:
        fields["source"] = source
    arrays: dict[str, Any] = {"header": np.bytes_(json.dumps(fields, allow_nan=False))}
    arrays |= {f"core_{k}": core for k, core in enumerate(cores)} | KINDS[name].extras(value)
    with for_writing(path) as file:
        (np.savez_compressed if KINDS[name].is_padded else np.savez)(file, **arrays)
    return Saved(value, fields, source or {})


def narrowed(value: Any, precision: str) -> Any:
    """Return the value that would be loaded, had it been written in that precision."""
    dtype = dtype_name(value.dtype)
    cores = [widen(*narrow(core, precision), dtype) for core in _on_host(value)]
    moved = (like(value.cores[0], core) for core in cores)
    return value._of(moved, value._layout, value._extras)


def _on_host(value: Container) -> Iterator[HostArray]:
    for k, core in enumerate(value.cores):
        require_untraced([core], "save")
        array = backends.get(core).to_numpy(core)
        require_finite(array, f"Core {k}")
        yield array


def read(path: FilePath, max_bytes: float = MAX_BYTES) -> Saved:
    """Load to NumPy, with the header."""
    path, opening = for_reading(path)
    with opening as file:
        return read_from(file, path, max_bytes)


def read_from(file: BinaryIO, path: FilePath, max_bytes: float) -> Saved:
    max_bytes = as_amount(max_bytes, "max_bytes", "2e10")
    with _as_archive(file, path) as archive:
        header = _read_header(archive, path)
        with blaming(path):
            kind = KINDS[header.choice("kind", KINDS)]
            shapes = kind.core_shapes(header)
            exponents, source = header.exponents(len(shapes)), header.source(kind.entries(header))
            cores = {
                f"core_{k}": stored_form(shape, header.dtype, header.precision)
                for k, shape in enumerate(shapes)
            }
            extras = kind.extra_forms(header)
        claimed = sum(map(math.prod, shapes)) * np.dtype(header.dtype).itemsize
        if claimed > max_bytes:
            raise ValueError(
                f"{path} is too large: its header claims {claimed:,} bytes of cores, above the "
                f"limit of {max_bytes:,.0f}. If you trust the file, raise max_bytes."
            )
        with blaming(path):
            _require_forms(archive, cores | extras)
            arrays = [
                widen(members.read(archive, name), exponent, header.dtype)
                for name, exponent in zip(cores, exponents, strict=True)
            ]
            value = kind.build(header, arrays, *(members.read(archive, name) for name in extras))
    return Saved(value, header.fields, source)


def _as_archive(file: BinaryIO, path: FilePath) -> ZipFile:
    start = file.read(len(_ZIP_SIGNATURE))
    if not _ZIP_SIGNATURE.startswith(start):
        raise _foreign(path, "it is not an .npz archive")
    with blaming(path):
        try:
            return ZipFile(file)
        except BadZipFile as error:
            # An archive's index comes last, so a cut is noticed as no archive at all.
            if "not a zip file" not in str(error):
                raise
    raise ValueError(
        f"{path} is truncated: it ends after {file.seek(0, os.SEEK_END):,} bytes, before the "
        "archive's index. Copy or download it again."
    )


def _read_header(archive: ZipFile, path: FilePath) -> Header:
    names = members.names(archive)
    if "header" not in names and "core_0" not in names:
        raise _foreign(path, f"it has no header among its arrays ({', '.join(names):.80})")
    with blaming(path):
        if "header" not in names:
            raise Corrupt("it has cores but no header")
        shape, dtype = members.describe(archive, "header")
        is_text = not shape and dtype.kind in "SU"
        if is_text and dtype.itemsize > _MAX_HEADER_BYTES:
            raise Corrupt(f"its header is longer than the limit of {_MAX_HEADER_BYTES:,} bytes")
        text = members.read(archive, "header").item() if is_text else "null"
        fields = json.loads(text) if "core_0" in names or FORMAT in str(text) else None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise _foreign(path, "its header is another program's")
    header = Header(fields, len(names) - 1)
    with blaming(path):
        version = header.integer("version")
    if version > VERSION:
        raise ValueError(
            f"{path} is newer than this trring: it has format version {version}, and versions up "
            f"to {VERSION} can be read. Upgrade trring."
        )
    return header


def _require_forms(archive: ZipFile, forms: dict[str, tuple[tuple[int, ...], str]]) -> None:
    if odd := set(members.names(archive)) ^ {"header", *forms}:
        problem = "missing" if min(odd) in forms else "not in its header"
        raise Corrupt(f"the array {min(odd)} is {problem}")
    for name, expected in forms.items():
        shape, dtype = members.describe(archive, name)
        if (shape, dtype.name) != expected:
            raise Corrupt(
                f"the header gives {name} shape {expected[0]} and dtype {expected[1]}, "
                f"but it has shape {shape} and dtype {dtype.name}"
            )


def _foreign(path: FilePath, reason: str) -> ValueError:
    return ValueError(f"{path} is not a trring file: {reason}.")
