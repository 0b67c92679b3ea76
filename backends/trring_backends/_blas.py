"""The threads of NumPy's BLAS, whose number is a setting of the whole process."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The libraries that are now held to one thread, each with the number that it had.
_limited: list[tuple[Any, int]] = []


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def threads() -> int:
    """Return how many threads BLAS may use."""
    counts = [library.num_threads for library in _libraries()]
    # Apple's BLAS cannot be asked, and uses every core.
    return int(min(counts) if counts else os.cpu_count() or 1)


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, from the main thread alone: no other could be sure to undo it."""
    if _limited or threading.current_thread() is not threading.main_thread():
        yield
        return
    try:
        _limited.extend((each, count) for each in _libraries() if (count := each.num_threads) > 1)
        for library, _ in _limited:
            library.set_num_threads(1)
        yield
    finally:
        _restore()


def _restore() -> None:
    for library, count in _limited:
        if library.num_threads == 1:
            library.set_num_threads(count)
    _limited.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore)
