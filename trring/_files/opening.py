"""Opening any file as dense arrays: another program's, or one of ours."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZipFile, is_zipfile

from trring._files.contents import Contents, Variable
from trring._files.foreign.reading import open_contents
from trring._files.lazy import LazyArray, Shape, reshaped
from trring._files.native import archive, coded, members
from trring._files.native.notes import opened
from trring._files.native.streams import MAX_BYTES


@contextmanager
def open_ours(path: Path, max_bytes: float = MAX_BYTES) -> Iterator[Contents]:
    """Open a trring file of either version. Only what is sliced is expanded."""
    if is_coded(path):
        with coded.reading(path, max_bytes) as reader:
            yield opened(reader).contents
        return
    saved = archive.read(path, max_bytes)
    dense = LazyArray(saved.value._form_tile, saved.value._dense_shape)
    shape = tuple(saved.source.get("shape", dense.shape))
    variable = Variable(shape, saved.value.dtype, lambda: reshaped(dense, shape))
    # As a Zarr store, such a file has always expanded to one array with no group round it.
    yield Contents("cores", {"": variable}, header={"bare": True})


@contextmanager
def open_any(
    path: Path, shape: Shape | None = None, dtype: Any = None, max_bytes: float = MAX_BYTES
) -> Iterator[Contents]:
    """Open a file, whose arrays can be read while the context lasts."""
    is_ours = shape is None and path.is_file() and (is_coded(path) or _has_cores(path))
    with open_ours(path, max_bytes) if is_ours else open_contents(path, shape, dtype) as contents:
        yield contents


def is_coded(path: Path) -> bool:
    """Tell whether a file starts as a coded one does, whatever its name."""
    with path.open("rb") as file:
        return archive.starts_coded(file)


def _has_cores(path: Path) -> bool:
    if not is_zipfile(path):
        return False
    with ZipFile(path) as file:
        return {"header", "core_0"} <= set(members.names(file))
