"""A coded file that any thread or process can open for itself, and that then stays open a while."""

import functools
import io
import os
import weakref
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

from trring._base.arguments import as_amount
from trring._files.native.coded import Reader
from trring._files.native.notes import Coded, opened

# So many files stay open in a process, each with its cache of blocks.
_OPEN_FILES = 4


@dataclass(frozen=True)
class CodedSource:
    """A file's absolute path with its size and time, or else its bytes."""

    place: str | bytes
    max_bytes: float
    version: tuple[int, ...] = ()

    @classmethod
    def of(cls, given: Any, max_bytes: float) -> Self:
        """Accept a path, bytes, or a file object."""
        max_bytes = as_amount(max_bytes, "max_bytes", "2e10")
        if not isinstance(given, str | os.PathLike):
            return cls(given.read() if hasattr(given, "read") else bytes(given), max_bytes)
        path = os.path.abspath(os.path.expanduser(given))
        return cls(path, max_bytes, _version_of(os.stat(path)))

    def opened(self) -> Coded:
        return _opened(self, os.getpid())


def _version_of(status: os.stat_result) -> tuple[int, ...]:
    return status.st_size, status.st_mtime_ns


@functools.lru_cache(_OPEN_FILES)
def _opened(source: CodedSource, process: int) -> Coded:
    """A forked process opens the file anew, since it would share its position with its parent."""
    if isinstance(source.place, bytes):
        return opened(Reader(io.BytesIO(source.place), "The data", source.max_bytes))
    with ExitStack() as stack:
        file = stack.enter_context(open(source.place, "rb"))
        if _version_of(os.fstat(file.fileno())) != source.version:
            raise ValueError(f"{source.place} has changed since it was opened. Open it again.")
        result = opened(Reader(file, source.place, source.max_bytes))
        weakref.finalize(result.reader, stack.pop_all().close)
    return result
