"""Writing a file so that a failure leaves the old one whole."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PREFIX = ".trring-"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_may_replace = ContextVar("may_replace", default=True)


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """Make a hidden folder on the same file system as ``path``, and remove it afterwards."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    try:
        with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=path.parent) as folder:
            yield Path(folder)
    except OSError as error:
        # The system names no file when the disk is full, and else one that the user never chose.
        if error.errno in _NO_ROOM or (error.errno and _PREFIX in str(error.filename)):
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
        raise


@contextmanager
def keeping_existing_files() -> Iterator[None]:
    """Make `replacing` fail rather than take the place of anything."""
    token = _may_replace.set(False)
    try:
        yield
    finally:
        _may_replace.reset(token)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to. It takes the place of ``path`` once the context has succeeded."""
    target = Path(os.path.realpath(path))
    with scratch_beside(target) as folder:
        draft = folder / f"new{target.suffix}"
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        if not _may_replace.get():
            _add_new(draft, target)
        elif draft.is_dir():
            _swap_folders(draft, target, folder / "old")
        elif target.exists() and not target.is_file():
            raise FileExistsError(f"Cannot write {path}: it exists, and is not a plain file.")
        else:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)


@contextmanager
def updating(path: Path) -> Iterator[Path]:
    """Replace a file by one that is made from it, unless another process has done so meanwhile."""

    def version() -> tuple[int, ...]:
        return (status := path.stat()).st_ino, status.st_size, status.st_mtime_ns

    before, token = version(), _may_replace.set(True)
    try:
        with replacing(path) as draft:
            yield draft
            if version() != before:
                raise FileExistsError(
                    f"{path} has changed since the command began, and is left as it is."
                )
    finally:
        _may_replace.reset(token)


def _add_new(draft: Path, target: Path) -> None:
    """Linking fails if the name is taken, in one step. Folders and some disks have no links."""
    try:
        os.link(draft, target)
    except OSError:
        if target.exists():
            raise FileExistsError(
                f"{target} has appeared since the command began, and is left as it is. "
                "Choose another name, or pass --force."
            ) from None
        draft.rename(target)


def _swap_folders(draft: Path, target: Path, aside: Path) -> None:
    """A folder cannot be replaced in one step, so the old one is put back if the second fails."""
    try:
        if target.exists():
            target.rename(aside)
        draft.rename(target)
    finally:
        if aside.exists() and not target.exists():
            aside.rename(target)
