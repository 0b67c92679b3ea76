"""Care over the files that a command writes."""

from pathlib import Path

from trring._files.atomic import scratch_beside
from trring._files.foreign.zarr_store import is_zarr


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
