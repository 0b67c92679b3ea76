"""Telling the format of an input, and opening it."""

import errno
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.tiles import Tile
from trring._files.contents import Contents, Variable
from trring._files.foreign import (
    dicom,
    frames,
    hdf5,
    matlab,
    mrc,
    netcdf,
    nifti,
    numpy_files,
    pictures,
    tiff,
    weights,
    zarr_store,
)
from trring._files.lazy import LazyArray, Shape, mapped
from trring._files.native.index import SIGNATURE

Reader = Callable[[Path, ExitStack], Contents]

_FORMATS: dict[str, tuple[str, Reader]] = {
    ".npy": ("a NumPy array", numpy_files.read_npy),
    ".npz": ("a NumPy archive", numpy_files.read_npz),
    ".mat": ("a MATLAB file", matlab.read),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5", ".nxs"), ("HDF5", hdf5.read)),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), ("netCDF", netcdf.read)),
    ".zarr": ("a Zarr store", zarr_store.read),
    ".safetensors": ("safetensors", weights.read_safetensors),
    **dict.fromkeys((".pt", ".pth"), ("a PyTorch file", weights.read_torch)),
    **dict.fromkeys((".tif", ".tiff"), ("TIFF", tiff.read)),
    **dict.fromkeys(pictures.SUFFIXES, ("an image", pictures.read)),
    **dict.fromkeys((".nii", ".nii.gz"), ("NIfTI", nifti.read)),
    **dict.fromkeys((".mrc", ".mrcs", ".map", ".mrc.gz", ".map.gz"), ("MRC", mrc.read)),
    ".dcm": ("DICOM", dicom.read),
}
_TABLE = (
    "is a table of text, which is not read. Convert it, as in: "
    "numpy.save('out.npy', pandas.read_csv(path).to_numpy(float))"
)
_GRIB = "is GRIB, which is not read. Convert it, as in: cdo -f nc4 copy FILE out.nc"
_RAW = "does not say how its numbers are laid out. Give, for example: --shape 64,64,64 --dtype f4"
#: Why a file is not read, by its first bytes, and by its ending.
_REFUSED_STARTS = {
    b"\x0e\x03\x13\x01": "is HDF4, which is not read. Convert it, as in: h4toh5 FILE out.h5",
    b"GRIB": _GRIB,
    SIGNATURE: "is compressed already. Use trring info or trring expand, or trring.decode",
    b"version https://git-lfs": "only points to a file in Git LFS. Fetch that with: git lfs pull",
}
_REFUSED_ENDINGS = {
    **dict.fromkeys((".csv", ".tsv", ".txt"), _TABLE),
    **dict.fromkeys((".grib", ".grib2", ".grb", ".grb2"), _GRIB),
    **dict.fromkeys((".raw", ".bin", ".dat", ".f32", ".f64"), _RAW),
}
# Few of the libraries may be entered by two threads.
_READING = threading.RLock()


@contextmanager
def open_contents(path: Path, shape: Shape | None = None, dtype: Any = None) -> Iterator[Contents]:
    """Open a file, whose arrays can be read while the context lasts. Raw binary has a ``shape``."""
    description, reader = _format_of(path, shape, dtype)
    guard = partial(_guard, path, description)
    with _READING, guard(), ExitStack() as opening:
        contents = reader(path, opening)
        files = opening.pop_all()
    if path.is_dir():
        contents.parts |= {path / name for name in contents.order} or {path}
    is_open = [True]
    try:
        for name, variable in contents.variables.items():
            open_ = partial(_open, variable, partial(guard, is_open))
            contents.variables[name] = replace(variable, open=open_)
        yield contents
    finally:
        with _READING:
            is_open.clear()
            files.close()


def _open(variable: Variable, guard: Callable[[], AbstractContextManager[None]]) -> Any:
    if not variable.size:
        return np.empty(variable.shape, variable.dtype)
    with _READING, guard():
        array = variable.open()
    if isinstance(array, np.ndarray):
        return array
    source = mapped(array, np.asanyarray)

    def read(tile: Tile) -> HostArray:
        with _READING, guard():
            return source.read(tile)

    return LazyArray(read, source.shape, source.chunks, source.strides)


def size_on_disk(path: Path) -> int:
    """Count the bytes of a file, or of all the files in a folder."""
    return sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())


def ending_of(path: Path) -> str:
    """Return a name's suffix in lower case, with the one before it if it is that of gzip."""
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def _format_of(path: Path, shape: Shape | None, dtype: Any) -> tuple[str, Reader]:
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if shape is not None:
        return "raw binary", partial(numpy_files.read_raw, shape, np.dtype(dtype))
    ending = ".zarr" if zarr_store.is_zarr(path) else ending_of(path)
    if path.is_dir():
        if ending == ".zarr":
            return _FORMATS[ending]
        if any(map(dicom.is_dicom, frames.visible(path))):
            return "a DICOM series", dicom.read
        return "a folder of images", frames.read
    with path.open("rb") as file:
        start = file.read(32)
    reason = next((why for mark, why in _REFUSED_STARTS.items() if start.startswith(mark)), None)
    if not reason and (ending in _FORMATS or dicom.is_dicom(path)):
        return _FORMATS.get(ending, _FORMATS[".dcm"])
    if reason := reason or _REFUSED_ENDINGS.get(ending):
        raise ValueError(f"{path} {reason}")
    raise ValueError(
        f"Cannot tell the format of {path} from its name. It should end in one of "
        f"{', '.join(_FORMATS)}, or be a folder of images. Raw binary takes --shape and --dtype."
    )


@contextmanager
def _guard(path: Path, description: str, is_open: object = True) -> Iterator[None]:
    """Name the file in a failure, of which each library has its own kinds."""
    if not is_open:
        raise ValueError(f"{path} is closed. Use its array inside the with block.")
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).rstrip(".") or type(error).__name__
        raise ValueError(f"Cannot read {path} as {description}: {reason}.") from error
