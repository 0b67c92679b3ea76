"""Writing a dense array that need not fit in memory."""

import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from trring._files.atomic import replacing
from trring._kernels.arrays import HostArray
from trring._kernels.extras import require
from trring._kernels.tiles import tiles

_TILE_ENTRIES = 2**22


def write_dense(
    path: Path,
    name: str,
    array: Any,
    shape: tuple[int, ...],
    tick: Callable[[int], object] = lambda entries: None,
) -> None:
    """Write an array, tile by tile and reshaped, in the format that the path's suffix names."""
    suffix = path.suffix.lower()
    if suffix != ".npy" and suffix not in _WRITERS:
        raise ValueError(
            f"Cannot tell which format to give {path}. "
            f"Its name should end in one of .npy, {', '.join(_WRITERS)}."
        )
    dtype = array.dtype
    with replacing(path) as draft:
        needed = math.prod(shape) * dtype.itemsize * (1 if suffix == ".npy" else 2)
        if needed > (free := shutil.disk_usage(draft.parent).free):
            raise OSError(f"Writing {path} needs {needed:,} bytes, but the disk has {free:,} free.")
        flat = draft if suffix == ".npy" else draft.with_name("values.npy")
        with flat.open("wb") as file:
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for tile in tiles(array.shape, _TILE_ENTRIES):
                block = np.ascontiguousarray(array[tile], dtype)
                file.write(block.data)
                tick(block.size)
        if flat != draft:
            _WRITERS[suffix](draft, name, np.load(flat, mmap_mode="r"))


def _npz(path: Path, name: str, values: Any) -> None:
    with path.open("wb") as file:
        np.savez(file, **{name: values})


def _matlab(path: Path, name: str, values: HostArray) -> None:
    import scipy.io

    with path.open("wb") as file:
        scipy.io.savemat(file, {name: values})


def _hdf5(path: Path, name: str, values: HostArray) -> None:
    with require("h5py", "io", "An HDF5 file").File(path, "w") as file:
        file.create_dataset(name, data=values)


def _zarr(path: Path, name: str, values: HostArray) -> None:
    require("zarr", "io", "A Zarr store").create_array(path, data=values)


_WRITERS = {".npz": _npz, ".mat": _matlab, ".h5": _hdf5, ".hdf5": _hdf5, ".zarr": _zarr}
