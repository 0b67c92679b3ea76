"""Stopping the threads that code blocks, which Ctrl-C does not reach."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, TypeVar

T = TypeVar("T")

_own = threading.local()


def run_until(stop: threading.Event, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function in this thread, whose every `checkpoint` then heeds an event."""
    _own.stop = stop
    return function(*arguments)


def checkpoint() -> None:
    """Give up, if the caller no longer waits for this thread's result."""
    if hasattr(_own, "stop") and _own.stop.is_set():
        raise CancelledError
