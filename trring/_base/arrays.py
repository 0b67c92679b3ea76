"""Small array operations that the standard lacks."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

import trring_backends as backends
from trring_backends import Array, Backend, dtype_name

P = ParamSpec("P")
T = TypeVar("T")

#: Values that have been read to the host, such as a spectrum from which a rank is chosen.
HostArray = NDArray[Any]


class Lazy(Sequence[Array]):
    """Arrays that are formed on each use, so that only one at a time takes memory."""

    def __init__(self, count: int, form: Callable[[int], Array]) -> None:
        self._positions, self._form = range(count), form

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, k: Any) -> Array:
        return self._form(self._positions[k])

    def __iter__(self) -> Iterator[Array]:
        return map(self._form, self._positions)


def namespace(array: Array) -> Any:
    """Return the array API namespace of an array."""
    return backends.get(array).xp


def fused(function: Callable[Concatenate[Backend, P], T]) -> Callable[P, T]:
    """Supply the backend of the first argument, and let it compile the function as a whole.

    The function reads no values, and is called with positional arguments only.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        first = arguments[0]
        return backends.get(first[0] if isinstance(first, list) else first).run(
            function, *arguments
        )

    return call  # type: ignore[return-value]


def is_complex(array: Array) -> bool:
    """Tell whether the dtype is complex."""
    return dtype_name(array.dtype).startswith("complex")


def is_double(array: Array) -> bool:
    """Tell whether the dtype is float64 or complex128."""
    return dtype_name(array.dtype) in ("float64", "complex128")


def precision(array: Array) -> "np.finfo[Any]":
    """Return the limits of the dtype."""
    return np.finfo(np.float64 if is_double(array) else np.float32)


def epsilon(array: Array) -> float:
    """Return the spacing of the dtype's numbers at 1."""
    return float(precision(array).eps)


def item_bytes(array: Array) -> int:
    """Return the bytes that one floating-point entry takes."""
    return precision(array).bits // (4 if is_complex(array) else 8)


def size(array: Array) -> int:
    """Count the entries."""
    return math.prod(array.shape)


def conj(array: Array) -> Array:
    """Conjugate, without the copy that a real array would get."""
    return namespace(array).conj(array) if is_complex(array) else array


def detached(arrays: Iterable[Array]) -> list[Array]:
    """Return the same values as constants, through which no gradient flows."""
    return [backends.get(array).detach(array) for array in arrays]


def adjoint(matrix: Array) -> Array:
    """Return the conjugate transpose of a matrix, or of each in a stack."""
    return namespace(matrix).matrix_transpose(conj(matrix))


def to_host(array: Array) -> HostArray:
    """Read real values in double precision. This waits for the device."""
    return np.asarray(backends.get(array).to_numpy(array), dtype=np.float64)


def like(array: Array, values: HostArray) -> Array:
    """Give host values the library, device and dtype of ``array``."""
    backend = backends.get(array)
    values = values.astype(dtype_name(array.dtype), copy=False)
    return backend.asarray(values, device=backend.device(array))


def zeros(array: Array, shape: Sequence[int]) -> Array:
    """Make zeros with the library, device and dtype of ``array``."""
    backend = backends.get(array)
    return backend.xp.zeros(tuple(shape), dtype=array.dtype, device=backend.device(array))


def eye(array: Array, rows: int) -> Array:
    """Make an identity matrix with the library, device and dtype of ``array``."""
    backend = backends.get(array)
    return backend.xp.eye(rows, dtype=array.dtype, device=backend.device(array))


def take(array: Array, positions: HostArray, axis: int) -> Array:
    """Select positions, given on the host, along an axis."""
    backend = backends.get(array)
    # 32 bits serve every device, wherever they are enough.
    positions = positions.astype(np.int32 if array.shape[axis] < 2**31 else np.int64)
    indices = backend.asarray(positions, device=backend.device(array))
    return backend.xp.take(array, indices, axis=axis)


def pad(array: Array, shape: Sequence[int]) -> Array:
    """Append zeros along each axis, up to ``shape``."""
    for axis, length in enumerate(shape):
        if missing := length - array.shape[axis]:
            filler = zeros(array, (*array.shape[:axis], missing, *array.shape[axis + 1 :]))
            array = namespace(array).concat([array, filler], axis=axis)
    return array


def rotated(items: Sequence[T], shift: int) -> tuple[T, ...]:
    """Rotate a sequence, so that item ``shift`` comes first."""
    shift %= len(items)
    return (*items[shift:], *items[:shift])


def tails(values: HostArray) -> HostArray:
    """Sum what is left along the last axis after dropping none, one, and so on, to all."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.add.accumulate(values[..., ::-1], axis=-1, out=sums[..., -2::-1])
    return sums


def smallest_rank(errors: HostArray, allowed: Any, cap: Any = None) -> HostArray:
    """The rule: the least rank whose error is allowed, but at least 1 and at most ``cap``.

    The last axis of ``errors`` runs over the ranks from 0 up. ``allowed`` and ``cap`` may differ
    along the axes before it.
    """
    needed = (errors[..., 1:-1] > np.asarray(allowed)[..., None]).sum(axis=-1) + 1
    return np.asarray(needed if cap is None else np.minimum(needed, cap))


def spans(length: int, step: int) -> Iterator[slice]:
    """Cover ``range(length)`` with slices of at most ``step``."""
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def reduce_pairwise(combine: Callable[[T, T], T], items: Iterable[T]) -> T:
    """Reduce in a balanced tree, so that rounding errors grow with the logarithm of the count."""
    pending: list[T] = []
    for count, item in enumerate(items, 1):
        while count % 2 == 0:
            item, count = combine(pending.pop(), item), count // 2
        pending.append(item)
    return functools.reduce(combine, pending)


def flat_blocks(x: Array) -> Iterator[Array]:
    """Yield the entries as constants, in vectors whose temporaries stay small."""
    backend = backends.get(x)
    flat = backend.xp.reshape(backend.detach(x), (-1,))
    return (flat[span] for span in spans(size(x), backend.block_size(x)))
