"""Choosing the format of an input, and the array in it."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from trring._files.foreign import formats
from trring._files.foreign.dense import Variable
from trring._files.foreign.images import images

Reader = Callable[[Path, ExitStack], formats.Variables]

_FORMATS: dict[str, tuple[str, Reader]] = {
    ".npy": ("a NumPy array", formats.npy),
    ".npz": ("a NumPy archive", formats.npz),
    ".mat": ("a MATLAB file", formats.matlab),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), ("HDF5", formats.hdf5)),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), ("netCDF", formats.netcdf)),
    ".zarr": ("a Zarr store", formats.zarr),
    ".safetensors": ("safetensors", formats.safetensors),
}
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_LISTED = 20


@dataclass(frozen=True)
class Input:
    """An array from a file.

    Attributes
    ----------
    array : NumPy array or LazyArray
        Missing entries are NaN.
    nbytes : int
        The size of the file, but if it has other arrays too, no more than that of this one.
    """

    array: Any
    nbytes: int


@contextmanager
def open_input(path: Path, name: str | None = None) -> Iterator[Input]:
    """Open the array of that name, or the only one. It can be read while the context lasts."""
    description, reader = _format_of(path)
    with ExitStack() as files:
        with _reading(path, description):
            variables = dict(reader(path, files))
        variable = variables[_choose(path, variables, name)]
        with _reading(path, description):
            array = variable.open()
        nbytes = variable.nbytes or size_on_disk(path)
        if len(variables) > 1:
            nbytes = min(nbytes, variable.size * variable.itemsize)
        del variables  # MATLAB's older format has every array in memory.
        yield Input(array, nbytes)


def size_on_disk(path: Path) -> int:
    """Count the bytes of a file, or of all the files in a folder."""
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())


def is_zarr(path: Path) -> bool:
    """Tell whether a folder is a Zarr store."""
    return any((path / marker).is_file() for marker in _ZARR_MARKERS)


def _format_of(path: Path) -> tuple[str, Reader]:
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    suffix = ".zarr" if is_zarr(path) else path.suffix.lower()
    if path.is_dir() and suffix != ".zarr":
        return "a folder of images", images
    if suffix not in _FORMATS:
        raise ValueError(
            f"Cannot tell the format of {path} from its name. It should end in one of "
            f"{', '.join(_FORMATS)}, or be a folder of images."
        )
    return _FORMATS[suffix]


@contextmanager
def _reading(path: Path, description: str) -> Iterator[None]:
    """Name the file in a failure, of which each library has its own kinds."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).rstrip(".")
        raise ValueError(f"Cannot read {path} as {description}: {reason}.") from error


def _choose(path: Path, variables: dict[str, Variable], name: str | None) -> str:
    if not variables:
        raise ValueError(f"{path} holds no numeric array.")
    if name is not None:
        if name.lstrip("/") in variables:
            return name.lstrip("/")
        raise ValueError(f"{path} has no numeric array {name!r}. It has {_listed(variables)}.")
    # Scalars and coordinates keep an array company, and are not what anyone means to compress.
    data = {k: v for k, v in variables.items() if v.size > 1 and not v.is_coordinate} or variables
    if len(data) > 1:
        raise ValueError(f"{path} holds {len(data)} arrays. Choose with --var: {_listed(data)}.")
    return next(iter(data))


def _listed(variables: dict[str, Variable]) -> str:
    """Name the largest arrays, with their shapes."""
    names = sorted(variables, key=lambda name: -variables[name].size)
    listed = ", ".join(f"{name} {variables[name].shape}" for name in names[:_LISTED])
    return listed if len(names) <= _LISTED else f"{listed} and {len(names) - _LISTED} smaller ones"
