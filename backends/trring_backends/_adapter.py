"""The generic adapter, which each library's adapter refines."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

import array_api_compat
import numpy as np

from trring_backends import _host
from trring_backends._einsum import einsum_by_matmul

Array: TypeAlias = Any
Device: TypeAlias = Any
DType: TypeAlias = Any
Driver: TypeAlias = Callable[[Array], Sequence[Array]]
Result = TypeVar("Result")

# Entries in a block whose temporaries still fit in a CPU's last-level cache.
CACHE_BLOCK = 2**19
# Entries in a block that is large enough to hide the cost of launching a kernel.
LAUNCH_BLOCK = 2**22
# From so many matrices on, a loop over them on the host is slow enough to warn of.
_MANY_MATRICES = 256
_DLPACK_CPU = 1
_is_unchecked = ContextVar("is_unchecked", default=False)


@lru_cache(maxsize=None, typed=True)
def dtype_name(dtype: DType) -> str:
    """Name a dtype of any library as NumPy would, such as ``"float32"``."""
    if isinstance(dtype, (np.dtype, type)):  # The compiler of PyTorch 2.9 cannot trace a union.
        return str(np.dtype(dtype).name)
    return str(dtype).rpartition(".")[2]


class Backend:
    """What the algorithms need from an array library, beyond the array API standard.

    This class serves any library that follows the standard and its ``linalg`` extension. A
    subclass overrides what its library lacks, gets wrong or does better. The factorisations take
    a matrix or a stack of matrices, and return reduced factors.

    Parameters
    ----------
    name : str
        The name by which ``backend=`` and error messages know the library.
    xp : module
        Its array API namespace.
    """

    #: What a user can do about a device that offers no float64.
    float64_remedy = "use a device that supports float64"

    def __init__(self, name: str, xp: Any) -> None:
        linalg = getattr(xp, "linalg", None)
        if missing := [call for call in ("svd", "qr", "eigh") if not hasattr(linalg, call)]:
            raise TypeError(
                f"The array library {name!r} has no linalg.{missing[0]}. "
                "Convert the array to NumPy, or register an adapter that supplies it."
            )
        self.name = name
        self.xp = xp

    def __repr__(self) -> str:
        return f"<backend {self.name!r}>"

    # Factorisations

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """Return ``u, s, vh``, from the first driver that succeeds."""
        u, s, vh = self._first_success(matrix, *self.svd_drivers(matrix), fallback=_host.svd)
        return u, s, vh

    def svd_drivers(self, matrix: Array) -> list[Driver]:
        """List the library's SVD routines, fastest first. LAPACK's gesvd backs them up."""
        return [lambda a: self.xp.linalg.svd(a, full_matrices=False)]

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        """Return the ascending eigenvalues and the eigenvectors of a Hermitian matrix."""
        values, vectors = self._first_success(matrix, self.xp.linalg.eigh, fallback=_host.eigh)
        return values, vectors

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        """Return ``q, r``."""
        q, r = self.xp.linalg.qr(matrix)
        return q, r

    def triangle(self, matrix: Array) -> Array:
        """Return the ``r`` of a QR factorisation, without forming ``q`` where that is possible."""
        return self.qr(matrix)[1]

    def has_stacked_qr(self, stack: Array) -> bool:
        """Tell whether QR takes a whole stack at once. An accelerator takes a call for each."""
        return self.is_on_cpu(stack)

    def whitened(self, matrix: Array, gram: Array) -> Array:
        """Return ``matrix @ r⁻¹``, for the upper Cholesky factor ``r`` of a definite matrix."""
        xp = self.xp
        root = xp.linalg.cholesky(gram)
        root = xp.conj(root) if xp.isdtype(root.dtype, "complex floating") else root
        return xp.matrix_transpose(xp.linalg.solve(root, xp.matrix_transpose(matrix)))

    def einsum(self, subscripts: str, *operands: Array) -> Array:
        """Contract the operands, pair by pair in a good order."""
        return einsum_by_matmul(self.xp, subscripts, *operands)

    def _first_success(self, matrix: Array, *drivers: Driver, fallback: Driver) -> Sequence[Array]:
        if self.is_traced(matrix):
            return drivers[0](matrix)
        for driver in drivers:
            try:
                factors = driver(matrix)
            except (RuntimeError, ValueError) as error:  # A LinAlgError is a ValueError.
                if self.is_out_of_memory(error):
                    raise
            else:
                # Some drivers report a failure only by returning NaN.
                if _is_unchecked.get() or self.run(_all_finite, list(factors)):
                    return factors
        if math.prod(matrix.shape[:-2]) >= _MANY_MATRICES:
            message = (
                f"{self.name} failed on a stack of matrices. The host factorises them instead."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        device = self.device(matrix)
        return [self.asarray(factor, device=device) for factor in fallback(self.to_numpy(matrix))]

    # Transfer

    def asarray(self, array: Array, *, dtype: DType = None, device: Device = None) -> Array:
        """Bring a NumPy array, or one of this library, to a dtype and device, in plain layout."""
        if not isinstance(array, np.ndarray):
            if dtype is not None:
                array = self.xp.astype(array, dtype, copy=False)
            return array if device is None else array_api_compat.to_device(array, device)
        return self.xp.asarray(array, dtype=dtype, device=device)

    def to_numpy(self, array: Array) -> Array:
        """Read an array's values into host memory."""
        return np.from_dlpack(array, device="cpu")

    def host_view(self, array: Array) -> Array | None:
        """Return a NumPy array on the same memory, for the compiled kernels, or None.

        It is None wherever the library has to see each operation, as for gradients or tracing.
        """
        return None

    def snapshot(self, array: Array) -> Array:
        """Return an array that later changes to ``array`` do not reach."""
        return self.xp.asarray(array, copy=True)

    def freeze(self, array: Array) -> Array:
        """Prepare an array of our own for keeping: compact, and read-only where that exists."""
        return array

    def for_planning(self, array: Array) -> Array:
        """Place a small array where many operations on ever-changing shapes are cheap."""
        return array

    # Devices

    def device(self, array: Array) -> Device:
        """Return the array's device, or None where tracing hides it."""
        return array_api_compat.device(array)

    def is_on_cpu(self, array: Array) -> bool:
        """Tell a CPU from an accelerator, where each operation and each wait has a price."""
        where = getattr(array, "__dlpack_device__", None)
        return where is None or where()[0] == _DLPACK_CPU

    def devices(self) -> list[Device]:
        """List the devices that can be computed on."""
        return list(self.xp.__array_namespace_info__().devices())

    def resolve_device(self, device: Device) -> Device:
        """Turn what a user passes as ``device=`` into the library's own object."""
        return device

    def default_float(self, device: Device) -> DType:
        """Return the dtype that integers become."""
        return self.xp.__array_namespace_info__().default_dtypes(device=device)["real floating"]

    def has_float64(self, device: Device) -> bool:
        """Tell whether new arrays on the device can be float64."""
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=device)

    def synchronize(self, array: Array) -> None:
        """Wait until the device has computed the array."""

    def block_size(self, array: Array) -> int:
        """Return how many entries of a large array to work on at a time."""
        return CACHE_BLOCK if self.is_on_cpu(array) else LAUNCH_BLOCK

    def padded_rank(self, rank: int) -> int:
        """Return the width at which to compute with a rank that the data has chosen."""
        return rank

    def free_memory(self, device: Device) -> float:
        """Return the bytes that a new array could take, or infinity if that is unknown."""
        return _host.free_memory()

    def is_out_of_memory(self, error: BaseException) -> bool:
        """Tell whether an exception means that an allocation failed."""
        return isinstance(error, MemoryError)

    @contextmanager
    def scope(self, array: Array) -> Iterator[None]:
        """Compute on the array's device, at its dtype's full precision, inside this context."""
        # Overflow and underflow are detected from results, whatever numpy.seterr says.
        with np.errstate(all="ignore"):
            yield

    # Tracing and gradients

    def is_traced(self, array: Array) -> bool:
        """Tell whether the array stands for values that cannot be read, as under jit or vmap."""
        return False

    def is_tracked(self, array: Array) -> bool:
        """Tell whether the array is traced, or a gradient may be asked for through it."""
        return self.is_traced(array)

    def is_trainable(self, array: Array) -> bool:
        """Tell whether an optimiser may change the array in place."""
        return False

    def detach(self, array: Array) -> Array:
        """Return the same values as a constant, through which no gradient flows."""
        return array

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call ``function(self, *arguments)``, compiled as a whole if the library compiles.

        The function reads no values. Its integers, strings, tuples and functions are constants.
        """
        return function(self, *arguments)

    def over_stack(
        self, function: Callable[[Array], tuple[Array, ...]], stack: Array
    ) -> tuple[Array, ...]:
        """Call a function that treats the matrices of a stack apart, in parts if that is faster."""
        return function(stack)

    def register_container(
        self, cls: type, flatten: Callable[[Any], Any], unflatten: Callable[[Any, Any], Any]
    ) -> None:
        """Let the library's transformations see the arrays inside instances of ``cls``."""

    # These follow from the others. No adapter needs to override them.

    def stacked_eigh(self, stack: Array) -> tuple[Array, Array]:
        """Like `eigh`, but without waiting for the device. The caller must look out for NaN."""
        try:
            values, vectors = self.xp.linalg.eigh(stack)
        except (RuntimeError, ValueError):
            return self.eigh(stack)
        return values, vectors

    def exp2(self, exponent: Array) -> Array:
        """Return 2 to a whole power, exactly. An accelerator's own power may be a rounding off."""
        xp, power = self.xp, 2.0**exponent
        if self.is_on_cpu(exponent) or not hasattr(xp, "frexp"):
            return power
        # A number over twice its mantissa is the power of two below it.
        above = 1.25 * power
        return above / (2 * xp.clip(xp.frexp(above)[0], min=0.5))

    def run_unchecked(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Like `run`, but no factorisation waits for the device. The caller looks out for NaN."""
        token = _is_unchecked.set(True)
        try:
            return self.run(function, *arguments)
        finally:
            _is_unchecked.reset(token)

    def for_few_shapes(self, array: Array) -> Array:
        """Like `for_planning`, for one sweep. That is never worth leaving an accelerator for."""
        return array if self.host_view(array) is None else self.for_planning(array)


def _all_finite(backend: Backend, arrays: list[Array]) -> Array:
    xp = backend.xp
    # One sum carries any NaN or infinity, at less cost than a test of each entry.
    return sum(xp.abs(xp.sum(array * 0)) for array in arrays) < math.inf
