"""The command line."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from threadpoolctl import threadpool_limits

from trring._cli.parser import parse
from trring._cli.terminal import complain
from trring._files.atomic import keeping_existing_files

# As in a shell, the status after a signal is its number plus this.
_SIGNALLED = 128


class _Terminated(BaseException):
    """A signal asks the process to end. Its number is the argument."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status. A failure is one line on standard error."""
    arguments = parse(argv)
    # Nothing else runs in this process, so JAX may as well keep float64 input as it is.
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # A name that the terminal cannot show is no error.
    try:
        care = nullcontext() if getattr(arguments, "force", True) else keeping_existing_files()
        threads = getattr(arguments, "threads", None)
        limit = nullcontext() if threads is None else threadpool_limits(threads)
        with warnings.catch_warnings(), _unwinding_on_signals(), care, limit:
            warnings.showwarning = _show_warning
            arguments.run(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt:
        complain("error", "Interrupted.")
        return _SIGNALLED + signal.SIGINT
    except _Terminated as stop:
        complain("error", "Terminated.")
        return _SIGNALLED + int(stop.args[0])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        complain("error", _explain(error))
        return 1
    return 0


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Turn a request to end into an exception, so that unfinished files are removed."""

    def stop(number: int, frame: Any) -> None:
        raise _Terminated(number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in signal.Signals if is_main and n.name in ("SIGTERM", "SIGHUP")]
    # One that is ignored, as under nohup, stays so.
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ImportError | IndexError | MemoryError | OSError | TypeError | ValueError):
        return str(error) or type(error).__name__
    return f"{type(error).__name__}: {error}"


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    complain("warning", str(message))
