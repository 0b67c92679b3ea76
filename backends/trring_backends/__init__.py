"""One thin adapter per array library, and the registry that finds it."""

from trring_backends._adapter import Array, Backend, Device, DType, dtype_name
from trring_backends._blas import one_thread as one_blas_thread
from trring_backends._compilers import is_compiling, uncompiled
from trring_backends._native import compiled_kernels, describe_kernels
from trring_backends._registry import available, find, get, register

__all__ = [
    "Array",
    "Backend",
    "DType",
    "Device",
    "available",
    "compiled_kernels",
    "describe_kernels",
    "dtype_name",
    "find",
    "get",
    "is_compiling",
    "one_blas_thread",
    "register",
    "uncompiled",
]
