"""Care over the files that a command writes."""

from pathlib import Path

from trring._files.atomic import scratch_beside
from trring._files.contents import Contents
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


def require_apart(output: Path | None, *inputs: Contents) -> None:
    """Refuse an output that would replace one of the files that an input is made of."""
    if output is None or not output.exists():
        return
    target = output.resolve()
    for part in (part.resolve() for contents in inputs for part in contents.parts):
        # No file of a store ends as ours do, so such a one is an earlier result.
        is_inside = target.is_relative_to(part) and target.suffix not in (".trr", ".npz")
        if is_inside or part.is_relative_to(target):
            raise FileExistsError(
                f"Writing {output} would destroy a part of the input. Choose another name."
            )
