"""Care over what a command writes: to files, and to the terminal while it runs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from trring._files.atomic import scratch_beside
from trring._files.foreign.reading import is_zarr


def require_free(output: Path, source: Path, force: bool) -> None:
    """Refuse, before any work is done, an output that must not or cannot be written."""
    if output.exists():
        if source.exists() and source.resolve().is_relative_to(output.resolve()):
            raise FileExistsError(f"Writing {output} would destroy the input. Choose another name.")
        if output.is_dir() and not (is_zarr(output) and output.suffix.lower() == ".zarr"):
            raise IsADirectoryError(f"{output} is a folder. Name a file to write.")
        if not force:
            raise FileExistsError(f"{output} exists already. Pass --force to overwrite it.")
    with scratch_beside(output):
        pass


@contextmanager
def entries_bar(title: str, total: int | None) -> Iterator[Callable[[int], object]]:
    """Count entries on standard error, if that is a terminal."""
    from tqdm import tqdm

    style = {"unit": " entries", "unit_scale": True, "leave": False}
    with tqdm(desc=title, total=total, disable=not sys.stderr.isatty(), **style) as bar:
        yield bar.update
