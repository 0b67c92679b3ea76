"""The adapter for NumPy."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from trring_backends import _blas
from trring_backends._adapter import CACHE_BLOCK, Array, Backend, Device, DType

# A stack is worked on in parts of about this size, which keeps its temporaries small.
_PART_ENTRIES = 4 * CACHE_BLOCK


def _threads_for_qr(matrix: Array) -> AbstractContextManager[None]:
    # A narrow QR is thousands of matrix-vector products. From this size OpenBLAS wakes its threads
    # for each, which more than doubles the time until the matrix outgrows the cache.
    is_slowed = 2**13 < matrix.shape[-2] * matrix.shape[-1] <= CACHE_BLOCK
    return _blas.one_thread() if is_slowed else nullcontext()


class NumPyBackend(Backend):
    def qr(self, matrix: Array) -> tuple[Array, Array]:
        with _threads_for_qr(matrix):
            return super().qr(matrix)

    def triangle(self, matrix: Array) -> Array:
        with _threads_for_qr(matrix):
            return np.linalg.qr(matrix, mode="r")

    def einsum(self, subscripts: str, *operands: Array) -> Array:
        return np.einsum(subscripts, *operands, optimize=True)

    def asarray(self, array: Array, *, dtype: DType = None, device: Device = None) -> Array:
        # BLAS needs native byte order and plain strides; matmul is many times slower without it.
        dtype = array.dtype.newbyteorder("=") if dtype is None else dtype
        return np.asarray(array, dtype=dtype, order="C")

    def to_numpy(self, array: Array) -> Array:
        return np.asarray(array)

    def snapshot(self, array: Array) -> Array:
        return np.array(array, order="C")

    def freeze(self, array: Array) -> Array:
        view = np.ascontiguousarray(array).view()
        view.flags.writeable = False
        return view

    def over_stack(
        self, function: Callable[[Array], tuple[Array, ...]], stack: Array
    ) -> tuple[Array, ...]:
        if stack.size < _PART_ENTRIES:
            return function(stack)
        # NumPy loops over a stack on one core, and BLAS's threads only slow small matrices down.
        # So as many threads as BLAS may use each take parts of the stack instead.
        threads = _blas.threads()
        turns = min(math.ceil(stack.size / _PART_ENTRIES / threads), len(stack) // 2 // threads)
        if (count := threads * turns) < 2:
            return function(stack)

        def call(part: Array) -> tuple[Array, ...]:
            with self.scope(part):
                return function(part)

        with _blas.one_thread(), ThreadPoolExecutor(threads) as pool:
            parts = pool.map(call, np.array_split(stack, count))
            return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def is_on_cpu(self, array: Array) -> bool:
        return True

    def device(self, array: Array) -> Device:
        return "cpu"

    def resolve_device(self, device: Device) -> Device:
        if device != "cpu":
            raise ValueError(
                f"NumPy has no device {device!r}, only 'cpu'. "
                "Pass backend='torch', 'jax' or 'cupy' as well."
            )
        return device


def load() -> Backend:
    return NumPyBackend("numpy", np)
