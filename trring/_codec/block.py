"""One block of an array as bytes."""

import math
from typing import Any

import numpy as np

from trring._codec.bounds import Sums
from trring._kernels.arrays import HostArray

#: The dtypes that a file can hold, by their numbers in it.
DTYPES = (
    *("float64", "float32", "float16", "complex128", "complex64", "bool"),
    *("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
)


def encode_block(x: HostArray) -> tuple[bytes, Sums]:
    valid = np.ma.masked_invalid(x).compressed()
    sums = Sums(valid.size, 0, float(np.linalg.norm(valid * 1.0)), 0.0, 0.0)
    return np.asarray(x).tobytes() + np.ma.getmaskarray(x).tobytes(), sums


def decode_block(data: bytes, shape: tuple[int, ...], dtype: Any, max_bytes: float) -> HostArray:
    count = math.prod(shape)
    values = np.frombuffer(data, dtype, count).reshape(shape).copy()
    return np.ma.array(values, mask=np.frombuffer(data[-count:], bool).reshape(shape).copy())
