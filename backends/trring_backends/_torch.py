"""The adapter for PyTorch."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch

from trring_backends._adapter import Array, Backend, Device, Driver, DType
from trring_backends._shared import SharedContext

_MATMULS = {"cuda": torch.backends.cuda.matmul, "cpu": torch.backends.mkldnn.matmul}


def _precisions() -> tuple[str | None, ...]:
    """Read the older switch, which raises if the newer ones contradict it, and then those."""
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        older = None
    return older, *(matmul.fp32_precision for matmul in _MATMULS.values())


def _set_precisions(older: str | None, *newer: str | None) -> None:
    if older is not None:
        torch.set_float32_matmul_precision(older)
    for matmul, precision in zip(_MATMULS.values(), newer, strict=True):
        # A value that was inherited from the global setting goes back to inheriting.
        matmul.fp32_precision = "none"
        if matmul.fp32_precision != precision:
            matmul.fp32_precision = precision


@SharedContext
@contextmanager
def _full_precision() -> Iterator[None]:
    before = _precisions()
    _set_precisions(before[0] and "highest", "ieee", "ieee")
    ours = _precisions()
    try:
        yield
    finally:
        # If another thread has changed the setting meanwhile, its choice stands.
        if _precisions() == ours:
            _set_precisions(*before)


def _may_lose_precision(array: Array) -> bool:
    matmul = _MATMULS.get(array.device.type)
    if matmul is None or array.dtype in (torch.float64, torch.complex128):
        return False
    return _full_precision.is_needed(lambda: matmul.fp32_precision not in ("none", "ieee"))


def _is_observed(array: Array) -> bool:
    """Tell whether a subclass, a mode, a tracer or a forward gradient follows the operations."""
    return bool(
        type(array) not in (torch.Tensor, torch.nn.Parameter)
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or torch.jit.is_tracing()
        or torch.autograd.forward_ad.unpack_dual(array).tangent is not None
    )


def _off_mps(function: Callable[..., Array]) -> Callable[..., Array]:
    """Run a solver on the CPU for arrays on MPS, where it may fail or be wrong."""

    def call(*arrays: Array, **options: Any) -> Array:
        if (device := arrays[0].device).type != "mps":
            return function(*arrays, **options)
        return function(*(array.cpu() for array in arrays), **options).to(device)

    return call


def _loops_in_eigh(version: str, rows: int) -> bool:
    return rows > 32 and tuple(map(int, version.split(".")[:2])) < (2, 12)


class TorchBackend(Backend):
    def svd_drivers(self, matrix: Array) -> list[Driver]:
        svd = partial(torch.linalg.svd, full_matrices=False)
        if matrix.device.type == "mps":
            return [lambda a: [factor.to(a.device) for factor in svd(a.cpu())]]
        # CUDA's default, gesvdj, loses the small singular values that the error bound rests on.
        return [partial(svd, driver="gesvd"), svd] if matrix.is_cuda else [svd]

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors = super().eigh(matrix.cpu() if matrix.device.type == "mps" else matrix)
        return values.to(matrix.device), vectors.to(matrix.device)

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        return self._qr(matrix, "reduced")

    def triangle(self, matrix: Array) -> Array:
        return self._qr(matrix, "reduced" if matrix.requires_grad else "r")[1]

    def _qr(self, matrix: Array, mode: str) -> tuple[Array, Array]:
        if matrix.device.type == "mps":
            q, r = self._qr(matrix.cpu(), mode)
            return q.to(matrix.device), r.to(matrix.device)
        driver = partial(torch.linalg.qr, mode=mode)
        # The CPU's complex QR returns NaN once what is left of a column is subnormal.
        if matrix.is_cpu and matrix.is_complex() and not matrix.requires_grad:
            q, r = self._first_success(matrix, driver, fallback=np.linalg.qr)
        else:
            q, r = driver(matrix)
        return q, r

    def whitened(self, matrix: Array, gram: Array) -> Array:
        # Unlike cholesky and solve, these two do not wait to learn whether they have failed.
        root = _off_mps(lambda a: torch.linalg.cholesky_ex(a, upper=True)[0])(gram)
        return _off_mps(torch.linalg.solve_triangular)(root, matrix, upper=True, left=False)

    def stacked_eigh(self, stack: Array) -> tuple[Array, Array]:
        if stack.is_cuda and stack.ndim > 2 and _loops_in_eigh(torch.__version__, stack.shape[-1]):
            warnings.warn(
                f"PyTorch {torch.__version__} diagonalises matrices of this size one by one on "
                "CUDA, which makes a batch slow. Upgrade to 2.12 or later.",
                RuntimeWarning,
                stacklevel=2,
            )
        return super().stacked_eigh(stack)

    def einsum(self, subscripts: str, *operands: Array) -> Array:
        return torch.einsum(subscripts, *operands)

    def asarray(self, array: Array, *, dtype: DType = None, device: Device = None) -> Array:
        if isinstance(array, np.ndarray):
            # torch shares no memory that is read-only or has negative strides.
            shareable = array.flags.writeable and min(array.strides, default=0) >= 0
            array = torch.from_numpy(array if shareable else array.copy())
            device = torch.get_default_device() if device is None else device
        return array.to(device=device, dtype=dtype).resolve_conj().resolve_neg().contiguous()

    def to_numpy(self, array: Array) -> Array:
        return array.numpy(force=True)

    def host_view(self, array: Array) -> Array | None:
        if not array.is_cpu or self.is_tracked(array) or _is_observed(array):
            return None
        if not (array.is_floating_point() or array.is_complex()) or array.itemsize < 4:
            return None
        # Tensor.numpy would keep the owner from ever resizing the tensor.
        return np.from_dlpack(array.detach().resolve_conj().resolve_neg())

    def snapshot(self, array: Array) -> Array:
        # A trainable array stays shared, so that an optimiser's steps reach it.
        return array if array.requires_grad else array.clone(memory_format=torch.contiguous_format)

    def freeze(self, array: Array) -> Array:
        return array if array.requires_grad else array.contiguous()

    def is_on_cpu(self, array: Array) -> bool:
        return bool(array.is_cpu)

    def devices(self) -> list[Device]:
        found = torch.accelerator.current_accelerator(check_available=True)
        count = torch.accelerator.device_count() if found else 0
        return [torch.device("cpu"), *(torch.device(found.type, k) for k in range(count))]

    def resolve_device(self, device: Device) -> Device:
        try:
            return torch.empty(0, device=device).device
        except (AssertionError, RuntimeError, TypeError) as error:
            raise ValueError(
                f"PyTorch cannot use the device {device!r} ({error}). "
                "Pass one that this build of PyTorch offers, such as 'cpu'."
            ) from error

    def default_float(self, device: Device) -> DType:
        return torch.promote_types(torch.get_default_dtype(), torch.float32)

    def has_float64(self, device: Device) -> bool:
        return bool((device or torch.get_default_device()).type != "mps")

    def synchronize(self, array: Array) -> None:
        if array.device.type == getattr(torch.accelerator.current_accelerator(), "type", None):
            torch.accelerator.synchronize(array.device)

    def free_memory(self, device: Device) -> float:
        if device.type == "cuda":
            cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            return int(torch.cuda.mem_get_info(device)[0] + cached)
        if device.type == "mps":
            return int(torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory())
        return super().free_memory(device)

    def is_out_of_memory(self, error: BaseException) -> bool:
        is_plain = "can't allocate memory" in str(error) or "backend out of memory" in str(error)
        return is_plain or isinstance(error, MemoryError | torch.OutOfMemoryError)

    @contextmanager
    def scope(self, array: Array) -> Iterator[None]:
        if torch.compiler.is_compiling():
            yield  # A compiled graph has one setting, which is its owner's.
            return
        with super().scope(array), ExitStack() as stack:
            if _may_lose_precision(array):
                stack.enter_context(_full_precision)
            kind = array.device.type
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
            yield

    def is_traced(self, array: Array) -> bool:
        if torch.compiler.is_compiling():
            return True
        # torch.func (vmap, grad) has no public test for the tensors that it wraps.
        return bool(array.is_meta or torch._C._functorch.is_functorch_wrapped_tensor(array))

    def is_tracked(self, array: Array) -> bool:
        return bool(array.requires_grad and torch.is_grad_enabled()) or self.is_traced(array)

    def is_trainable(self, array: Array) -> bool:
        return bool(array.requires_grad)

    def detach(self, array: Array) -> Array:
        return array.detach()


def _vecdot(a: Array, b: Array, /, *, axis: int = -1) -> Array:
    # vdot needs no temporary, but it takes plain vectors only.
    is_plain = a.ndim == b.ndim == 1 and not torch._C._are_functorch_transforms_active()
    return torch.vdot(a, b) if is_plain else torch.linalg.vecdot(a, b, dim=axis)


def _conj(array: Array, /) -> Array:
    return torch.conj(array) if torch._C._are_functorch_transforms_active() else xp.conj(array)


def load() -> Backend:
    # torch.vmap has no rule for the compatibility layer's versions of these.
    mended = {"conj": _conj, "moveaxis": torch.movedim, "vecdot": _vecdot}
    solvers = {name: _off_mps(getattr(xp.linalg, name)) for name in ("cholesky", "inv", "solve")}
    linalg = SimpleNamespace(**vars(xp.linalg) | solvers)
    return TorchBackend("torch", SimpleNamespace(**vars(xp) | mended | {"linalg": linalg}))
