"""Opening a name or a file object, and reporting what is wrong with its contents."""

import io
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, BinaryIO, cast

from trring._files.atomic import replacing

#: A file's name, or the file itself, open in binary mode.
FilePath = str | os.PathLike[str] | BinaryIO
#: The default limit on what a reader will allocate.
MAX_BYTES = 2**33


@contextmanager
def for_writing(path: Any) -> Iterator[BinaryIO]:
    """Open a file. A named one is written atomically."""
    if hasattr(path, "write"):
        yield _require_binary(path)
    else:
        with replacing(path) as draft, draft.open("wb") as file:
            yield file


def for_reading(path: Any) -> tuple[FilePath, AbstractContextManager[BinaryIO]]:
    """Return what messages call a file, and a context in which it is open and can seek."""
    if not hasattr(path, "read"):
        return path, open(os.fspath(path), "rb")
    file = _require_binary(path)
    can_seek = getattr(file, "seekable", bool)()
    return str(getattr(file, "name", "The file object")), nullcontext(
        file if can_seek else io.BytesIO(file.read())
    )


def _require_binary(file: Any) -> BinaryIO:
    if isinstance(file, io.TextIOBase):
        raise TypeError("The file is open as text. Open it in binary mode, with 'rb' or 'wb'.")
    return cast(BinaryIO, file)


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Report a failure as damage to the file, which zipfile and NumPy signal in a dozen ways."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        reason = str(error).rstrip(".") or type(error).__name__
        raise ValueError(f"{path} is corrupt: {reason}. Restore it from a copy.") from error
