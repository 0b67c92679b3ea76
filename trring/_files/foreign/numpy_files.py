"""NumPy's own files, and raw binary."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from trring._files.contents import Contents, Labels, Unread, Variable
from trring._files.foreign.zarr_store import require_plain
from trring._files.lazy import Shape, blocks
from trring._files.native import members

_NOT_NUMBERS = "its entries are records or Python objects, and not numbers"


def read_npy(path: Path, files: ExitStack) -> Contents:
    """Map the file into memory."""
    array = np.lib.format.open_memmap(path, mode="r")
    if array.dtype.kind == "V":
        raise ValueError(_NOT_NUMBERS)
    return Contents("npy", {path.stem: Variable.of(array)})


def read_npz(path: Path, files: ExitStack) -> Contents:
    """Read only the arrays that are chosen, but all of each."""
    archive, contents = files.enter_context(ZipFile(path)), Contents("npz")
    names = members.names(archive)
    if {"header", "core_0"} <= set(names):
        raise ValueError("it is compressed already. Use trring info or trring expand")
    for name in names:
        shape, dtype = members.describe(archive, name)
        if dtype.kind in "VO":
            contents.unread[name] = Unread(math.prod(shape), _NOT_NUMBERS)
        else:
            nbytes = archive.getinfo(f"{name}.npy").compress_size
            open_ = partial(members.read, archive, name)
            contents.variables[name] = Variable(shape, dtype, open_, nbytes=nbytes)
    return contents


def read_raw(shape: Shape, dtype: np.dtype[Any], path: Path, files: ExitStack) -> Contents:
    """Map a file that has nothing but its numbers, in row-major order."""
    size = path.stat().st_size
    known = abs(math.prod(shape)) * dtype.itemsize
    lengths = tuple(size // known if length == -1 else length for length in shape)
    if not size or math.prod(lengths) * dtype.itemsize != size:
        raise ValueError(f"it has {size:,} bytes, but {shape} of {dtype.name} takes {known:,}")
    labels = Labels(header={"byte_order": ">"} if dtype.str[0] == ">" else {})
    return Contents(
        "raw", {path.stem: Variable.of(np.memmap(path, dtype, "r", 0, lengths), labels)}
    )


def write_npy(path: Path, contents: Contents) -> None:
    values = contents.only.open()
    if isinstance(values, np.memmap) and values.filename:
        Path(values.filename).replace(path)  # It was staged in this very format.
        return
    with path.open("wb") as file:
        np.lib.format.write_array(file, values, allow_pickle=False)


def write_npz(path: Path, contents: Contents) -> None:
    # numpy.savez would take an array named "file" for its own argument.
    with ZipFile(path, "w", ZIP_DEFLATED, compresslevel=1) as archive:
        for name, variable in contents.variables.items():
            require_plain(name)
            values = np.asarray(variable.open())
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(
                    member, values.astype(str) if values.dtype == "O" else values
                )


def write_raw(path: Path, contents: Contents) -> None:
    order = ">" if contents.only.labels.header.get("byte_order") == ">" else "<"
    flat = np.ravel(contents.only.open())
    with path.open("wb") as file:
        for tile in blocks(flat):
            file.write(flat[tile].astype(flat.dtype.newbyteorder(order)).tobytes())
