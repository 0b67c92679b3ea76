"""What a command says on standard error while it runs."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def printable(text: object) -> str:
    """Make one line of text, which may quote a file whose control characters must not get out."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))


def complain(level: str, message: str) -> None:
    """Print an error or a warning."""
    print(f"trring: {level}: {printable(message)}", file=sys.stderr)


def warn(message: str) -> None:
    """Issue a warning, which `main` prints as one line."""
    warnings.warn(message, stacklevel=2)


@contextmanager
def entries_bar(title: str, total: int | None) -> Iterator[Callable[[int], object]]:
    """Count entries on standard error, if that is a terminal."""
    from tqdm import tqdm

    style = {"unit": " entries", "unit_scale": True, "leave": False}
    with tqdm(desc=title, total=total, disable=not sys.stderr.isatty(), **style) as bar:
        yield bar.update
