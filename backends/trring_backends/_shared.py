"""Changing a process-wide setting safely from several threads."""

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack


class SharedContext:
    """A context that its first user enters and its last user leaves."""

    def __init__(self, make_context: Callable[[], AbstractContextManager[None]]) -> None:
        self._make_context = make_context
        self._entered = ExitStack()
        self._lock = threading.Lock()
        self._users = 0
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_users)

    def is_needed(self, test: Callable[[], bool]) -> bool:
        """Test the setting as its owner left it. If others have changed it, the answer is yes."""
        with self._lock:
            return self._users > 0 or test()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._entered.enter_context(self._make_context())
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users = max(self._users - 1, 0)
            if self._users == 0:
                self._entered.close()

    def _forget_users(self) -> None:
        """Leave the context in a forked child, where the threads that entered it are gone."""
        self._lock, self._users = threading.Lock(), 0
        self._entered.close()
