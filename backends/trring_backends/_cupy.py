"""The adapter for CuPy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx
from cupy._core import _routines_linalg as matmul_settings

from trring_backends._adapter import Array, Backend, Device, DType
from trring_backends._shared import SharedContext


@SharedContext
@contextmanager
def _full_precision() -> Iterator[None]:
    # CUPY_TF32=1 selects this setting, which has no public name. It covers complex64 too.
    before = matmul_settings.get_compute_type(cupy.float32)
    matmul_settings.set_compute_type(cupy.float32, matmul_settings.COMPUTE_TYPE_DEFAULT)
    try:
        yield
    finally:
        matmul_settings.set_compute_type(cupy.float32, before)


class CuPyBackend(Backend):
    def triangle(self, matrix: Array) -> Array:
        return cupy.linalg.qr(matrix, mode="r")

    def is_on_cpu(self, array: Array) -> bool:
        return False

    def devices(self) -> list[Device]:
        return [cupy.cuda.Device(k) for k in range(cupy.cuda.runtime.getDeviceCount())]

    def einsum(self, subscripts: str, *operands: Array) -> Array:
        return cupy.einsum(subscripts, *operands, optimize=True)

    def asarray(self, array: Array, *, dtype: DType = None, device: Device = None) -> Array:
        if device is None:
            device = array.device if isinstance(array, cupy.ndarray) else cupy.cuda.Device()
        with device:
            return cupy.asarray(array, dtype=dtype, order="C")

    def to_numpy(self, array: Array) -> Array:
        return cupy.asnumpy(array)

    def snapshot(self, array: Array) -> Array:
        with array.device:
            return cupy.copy(array, order="C")

    def resolve_device(self, device: Device) -> Device:
        if isinstance(device, cupy.cuda.Device):
            return device
        index = str(device).removeprefix("cuda").removeprefix(":") or "0"
        if not index.isdigit() or int(index) >= cupy.cuda.runtime.getDeviceCount():
            raise ValueError(f"CuPy has no device {device!r}. Name a GPU, as in 'cuda:0'.")
        return cupy.cuda.Device(int(index))

    def default_float(self, device: Device) -> DType:
        return cupy.float64

    def has_float64(self, device: Device) -> bool:
        return True

    def synchronize(self, array: Array) -> None:
        array.device.synchronize()

    def free_memory(self, device: Device) -> float:
        with device:
            return int(
                cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
            )

    @contextmanager
    def scope(self, array: Array) -> Iterator[None]:
        # CuPy computes on the current device, and ignores a solver's failure unless told not to.
        with super().scope(array), array.device, cupyx.errstate(linalg="raise"), _full_precision:
            yield


def _on_device(create: Callable[..., Array]) -> Callable[..., Array]:
    """Honour ``device=``, which the compatibility layer ignores."""

    def call(*arguments: Any, device: Device = None, **options: Any) -> Array:
        with cupy.cuda.Device() if device is None else device:
            return create(*arguments, **options)

    return call


def _vecdot(a: Array, b: Array, /) -> Array:
    """The compatibility layer's version conjugates, and so copies, a real array too."""
    return ((a.conj() if a.dtype.kind == "c" else a)[..., None, :] @ b[..., None])[..., 0, 0]


def load() -> Backend:
    if not cupy.is_available():
        raise RuntimeError(
            "CuPy is installed, but it finds no GPU. "
            "Check the CUDA driver, or use backend='numpy', 'torch' or 'jax'."
        )
    try:
        cupy.linalg.eigh(cupy.eye(2))
    except (ImportError, OSError, RuntimeError) as error:
        raise RuntimeError(
            f"CuPy finds a GPU, but cannot run a solver on it ({error}). Its wheel brings none of "
            'CUDA\'s libraries: install the CUDA toolkit, or run pip install "cupy-cuda12x[ctk]".'
        ) from error
    mended = {"eye": _on_device(xp.eye), "zeros": _on_device(xp.zeros), "vecdot": _vecdot}
    return CuPyBackend("cupy", SimpleNamespace(**vars(xp) | mended))
