"""The arrays inside an ``.npz`` archive, which can be described without being read."""

import math
from zipfile import ZipFile

import numpy as np

from trring._base.arrays import HostArray

_READ_HEADER = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
    (3, 0): np.lib.format.read_array_header_2_0,
}


def names(archive: ZipFile) -> list[str]:
    """List the arrays."""
    return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def describe(archive: ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
    """Return an array's shape and dtype, having checked that the archive holds that much."""
    with archive.open(f"{name}.npy") as member:
        shape, _, dtype = _READ_HEADER[np.lib.format.read_magic(member)](member)
        held = archive.getinfo(f"{name}.npy").file_size - member.tell()
    if not dtype.hasobject and held != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{name} claims shape {shape} and dtype {dtype}, but has {held} bytes")
    return shape, dtype


def read(archive: ZipFile, name: str) -> HostArray:
    """Read an array, and verify its checksum. Nothing is ever unpickled."""
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)
