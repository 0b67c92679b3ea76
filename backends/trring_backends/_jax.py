"""The adapter for JAX."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from trring_backends._adapter import LAUNCH_BLOCK, Array, Backend, Device, Driver, DType, Result

_CONSTANT = int, str, tuple, FunctionType
_jit = cache(jax.jit)
_register_pytree = cache(jax.tree_util.register_pytree_node)
_nothing = jax.jit(lambda: 0)


def _accurate_svd(matrix: Array) -> Any:
    svd = partial(jax.lax.linalg.svd, full_matrices=False)
    by_qr = partial(svd, algorithm=jax.lax.linalg.SvdAlgorithm.QR)
    return jax.lax.platform_dependent(matrix, cuda=by_qr, rocm=by_qr, default=svd)


class JaxBackend(Backend):
    float64_remedy = "call jax.config.update('jax_enable_x64', True) to compute in float64"

    def svd_drivers(self, matrix: Array) -> list[Driver]:
        default = partial(jnp.linalg.svd, full_matrices=False)
        # A GPU's default, Jacobi, loses the small singular values that the error bound rests on.
        return [_jit(_accurate_svd), default]

    def triangle(self, matrix: Array) -> Array:
        return jnp.linalg.qr(matrix, mode="r")

    def whitened(self, matrix: Array, gram: Array) -> Array:
        root = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
        return jax.lax.linalg.triangular_solve(
            root, matrix, lower=True, transpose_a=True, conjugate_a=True
        )

    def einsum(self, subscripts: str, *operands: Array) -> Array:
        return jnp.einsum(subscripts, *operands, precision="highest")

    def asarray(self, array: Array, *, dtype: DType = None, device: Device = None) -> Array:
        if dtype is not None and array.dtype != dtype:
            array = array.astype(dtype)
        if isinstance(array, np.ndarray):
            # On a CPU, JAX may share the memory of an array that its owner can still change.
            return jax.device_put(array.copy(), device)
        return array if device is None else jax.device_put(array, device)

    def to_numpy(self, array: Array) -> Array:
        return np.asarray(array)

    def host_view(self, array: Array) -> Array | None:
        if self.is_traced(array) or [device.platform for device in array.devices()] != ["cpu"]:
            return None
        return self.to_numpy(array)

    def snapshot(self, array: Array) -> Array:
        return array

    def for_planning(self, array: Array) -> Array:
        # Each operation compiles anew for each shape, which costs far more than the operation.
        return self.to_numpy(array)

    def device(self, array: Array) -> Device:
        if self.is_traced(array):
            return None
        # What is made beside a sharded array has another shape, so every device gets all of it.
        is_sharded = isinstance(device := array.device, jax.sharding.NamedSharding)
        return device.update(spec=jax.sharding.PartitionSpec()) if is_sharded else device

    def is_on_cpu(self, array: Array) -> bool:
        if self.is_traced(array):
            return bool(jax.default_backend() == "cpu")
        return all(device.platform == "cpu" for device in array.devices())

    def devices(self) -> list[Device]:
        return list(dict.fromkeys([*jax.devices("cpu"), *jax.devices()]))

    def resolve_device(self, device: Device) -> Device:
        if not isinstance(device, str):
            return device
        platform, _, index = device.partition(":")
        try:
            return jax.devices(platform)[int(index or 0)]
        except (IndexError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"JAX has no device {device!r}. Use one of {jax.devices()}."
            ) from error

    def default_float(self, device: Device) -> DType:
        return jnp.result_type(float)

    def has_float64(self, device: Device) -> bool:
        return bool(jax.config.jax_enable_x64)

    def synchronize(self, array: Array) -> None:
        array.block_until_ready()

    def block_size(self, array: Array) -> int:
        return LAUNCH_BLOCK

    def padded_rank(self, rank: int) -> int:
        # Each new shape is compiled, so there are few: 1, 2, 4, 8, 12, 16, 24, 32, 48, and so on.
        power = 1 << (rank - 1).bit_length()
        return 3 * power // 4 if 8 < rank <= 3 * power // 4 else power

    def free_memory(self, device: Device) -> float:
        if usage := getattr(device, "memory_stats", lambda: None)():
            return int(usage["bytes_limit"] - usage["bytes_in_use"])
        return super().free_memory(device)

    def is_out_of_memory(self, error: BaseException) -> bool:
        return "RESOURCE_EXHAUSTED" in str(error) or super().is_out_of_memory(error)

    @contextmanager
    def scope(self, array: Array) -> Iterator[None]:
        with super().scope(array), jax.default_matmul_precision("highest"), ExitStack() as stack:
            # A 64-bit array that outlived its enable_x64 context would be narrowed on first use.
            if array.dtype in (np.float64, np.complex128):
                stack.enter_context(jax.enable_x64(True))
            # Under jit, even operations on constants give tracers, whose values cannot be read.
            if not self.is_traced(array) and self.is_traced(_nothing()):
                stack.enter_context(jax.ensure_compile_time_eval())
            yield

    def is_traced(self, array: Array) -> bool:
        return isinstance(array, jax.core.Tracer)

    def detach(self, array: Array) -> Array:
        return jax.lax.stop_gradient(array) if self.is_traced(array) else array

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        constants = [k for k, value in enumerate(arguments, 1) if isinstance(value, _CONSTANT)]
        result: Result = _jit(function, static_argnums=(0, *constants))(self, *arguments)
        return result

    def register_container(
        self, cls: type, flatten: Callable[[Any], Any], unflatten: Callable[[Any, Any], Any]
    ) -> None:
        _register_pytree(cls, flatten, unflatten)


def load() -> Backend:
    return JaxBackend("jax", jnp)
