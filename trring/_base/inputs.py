"""Turning what users pass into plain floating-point arrays, on the backend that they chose."""

import math
import numbers
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

import trring_backends as backends
from trring._base.arrays import is_complex, is_double, item_bytes, like, namespace, precision, size
from trring._base.scaling import largest_magnitude
from trring_backends import Array, Backend, Device, DType, dtype_name

FLOAT_DTYPES = ("float32", "float64", "complex64", "complex128")
_SINGLE = {"float64": "float32", "complex128": "complex64"}


def as_array(x: Any, name: str = "x") -> Array:
    """Pass an array of any library through, and read anything else with NumPy. Refuse gaps."""
    values, is_missing = without_mask(x, name)
    if is_missing is not False and (count := np.count_nonzero(is_missing)):
        raise ValueError(
            f"{name} has {count} masked entries. "
            "Fill them in, or fit the others with trring.complete."
        )
    return values


def without_mask(x: Any, name: str = "x") -> tuple[Array, Any]:
    """Return ``x`` as an array, and which of its entries are masked, or False if it has no mask."""
    if is_dask_array(x):
        raise TypeError(
            f"{name} is a Dask array, which this call cannot read in blocks. Call .compute(), or "
            "compress it with trring.decompose and pass the ring."
        )
    # The compiler of PyTorch 2.9 cannot trace a union.
    if backends.find(x) and not isinstance(x, (np.generic, np.ma.MaskedArray)):
        return x, False
    if hasattr(x, "cores"):
        raise TypeError(f"{name} must be a dense array, not a {type(x).__name__}. Call .full().")
    try:
        values = _keeping_masks(x)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error
    if values.ndim == 0 and values.dtype.kind in "OSU" and (remedy := _remedy_for(x)):
        raise TypeError(f"{name} must be an array, not a {type(x).__name__}. {remedy}")
    return np.asarray(values), np.ma.getmask(values)


def _remedy_for(x: Any) -> str | None:
    """Say how to get the array out of something that NumPy takes for a single object."""
    if isinstance(x, str | os.PathLike):
        return "Read the file first, as with numpy.load, or give it to `trring compress`."
    for attribute, call in ("toarray", ".toarray()"), ("get_fdata", ".get_fdata()"):
        if hasattr(x, attribute):
            return f"Call {call}."
    return None if isinstance(x, numbers.Number) else "Convert it to an array of numbers."


def _keeping_masks(x: Any) -> Any:
    """Read with NumPy, which by itself drops the masks inside a list or behind ``__array__``."""
    if not isinstance(x, list | tuple):
        return np.asanyarray(x)
    if all(issubclass(kind, numbers.Number) for kind in set(map(type, x))):
        return np.asarray(x)
    items = list(map(_keeping_masks, x))
    return np.ma.stack(items) if any(map(np.ma.isMaskedArray, items)) else np.asarray(items)


def as_dense(x: Any, backend: Any = None, device: Device = None, name: str = "x") -> Array:
    """Check the shape of a dense input, and `convert` it."""
    x = as_array(x, name)
    if x.ndim == 0:
        raise ValueError(
            f"{name} is a scalar ({x!r}), but a ring needs at least one axis. "
            "Pass an array, or a nested list of numbers."
        )
    if size(x) == 0:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, with an empty axis. Every axis needs an entry."
        )
    return convert(x, backend, device)


def convert(x: Array, backend: Any = None, device: Device = None, dtype: DType = None) -> Array:
    """Move an array, and give it a plain layout and one of the `FLOAT_DTYPES`.

    Whatever is None stays as it is, as far as the destination allows.
    """
    source = backends.get(x)
    target = source if backend is None else backends.get(backend)
    device = None if device is None else target.resolve_device(device)
    home = source.device(x) if device is None and target is source else device
    name = _working_dtype(x, target, home) if dtype is None else as_dtype(dtype, x)

    stays = target is source and device is None and name == dtype_name(x.dtype)
    if name in _SINGLE and not stays and not target.has_float64(home):
        if dtype is not None:
            raise ValueError(f"{name} is not available here. Please {target.float64_remedy}.")
        name = _SINGLE[name]
    with source.scope(x):
        if is_double(x) and name not in _SINGLE and not source.is_traced(x):
            _require_single_range(x, target)
        if target is source:
            return target.asarray(x, dtype=getattr(target.xp, name), device=device)
        if dtype_name(x.dtype).startswith(("bfloat", "float8", "complex32")):
            x = source.asarray(x, dtype=getattr(source.xp, _working_dtype(x, source, None)))
        return target.asarray(source.to_numpy(x).astype(name, copy=False), device=device)


def place(array: Array, like: Array) -> Array:
    """Bring an array to the library, device and dtype of ``like``."""
    backend = backends.get(like)
    return convert(array, backend, backend.device(like), like.dtype)


def in_double(array: Array, *, detach: bool = True) -> Array:
    """Return an array in double precision: on its device, or on the host if that has none."""
    backend = backends.get(array)
    array = backend.detach(array) if detach else array
    if is_double(array):
        return array
    name = "complex128" if is_complex(array) else "float64"
    if backend.has_float64(backend.device(array)):
        return backend.xp.astype(array, getattr(backend.xp, name))
    return backend.to_numpy(array).astype(name)


def in_dtype_of(model: Array, array: Array) -> Array:
    """Undo `in_double`. What is out of range overflows or underflows, for a check to find."""
    if backends.get(array) is backends.get(model):
        return namespace(array).astype(array, model.dtype, copy=False)
    return like(model, array)


def as_dtype(dtype: DType, x: Array = None) -> str:
    """Name a dtype that a user asked for, which ``x`` must be able to take."""
    if (name := dtype_name(dtype)) not in FLOAT_DTYPES:
        raise TypeError(f"dtype must be one of {', '.join(FLOAT_DTYPES)}, not {dtype!r}.")
    if x is not None and is_complex(x) and not name.startswith("complex"):
        raise TypeError(f"dtype={name} would drop the imaginary parts. Use a complex dtype.")
    return name


def _working_dtype(x: Array, target: Backend, device: Device) -> str:
    name = dtype_name(x.dtype)
    if name in FLOAT_DTYPES:
        return name
    if name.startswith(("int", "uint", "bool")):
        return dtype_name(target.default_float(device))
    if name.startswith("complex"):
        return "complex64" if name == "complex32" else "complex128"
    if name.startswith(("float", "bfloat")):
        return "float64" if name in ("float96", "float128") else "float32"
    raise TypeError(f"An array of dtype {name} holds no numbers. Convert it to a numeric dtype.")


def _require_single_range(x: Array, target: Backend) -> None:
    limits = np.finfo(np.float32)
    largest = largest_magnitude(x)
    smallest_precise = float(limits.tiny / limits.eps)
    if 0 < largest < math.inf and not smallest_precise <= largest <= float(limits.max):
        raise ValueError(
            f"Values of magnitude {largest:.1e} do not fit in single precision. "
            f"Rescale them, or keep them in float64 (if need be, {target.float64_remedy})."
        )


def common_dtype(*arrays: Array) -> DType:
    """Return the floating dtype that can hold the values of all the arrays."""
    bits = max(precision(array).bits for array in arrays)
    name = f"complex{2 * bits}" if any(map(is_complex, arrays)) else f"float{bits}"
    return getattr(backends.get(arrays[0]).xp, name)


def promoted(first: Sequence[Array], second: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """Give two lists of arrays, each of one dtype, the dtype that holds them both."""
    xp, dtype = namespace(first[0]), common_dtype(first[0], second[0])

    def cast(arrays: Sequence[Array]) -> list[Array]:
        return [array if array.dtype == dtype else xp.astype(array, dtype) for array in arrays]

    return cast(first), cast(second)


def require_together(first: Array, second: Array, names: tuple[str, str]) -> None:
    """Refuse two arrays of different libraries or devices."""
    one, other = backends.get(first), backends.get(second)
    if one is not other:
        raise TypeError(
            f"{names[0]} uses {one.name} but {names[1]} uses {other.name}. "
            "Move one of them first; a ring has .to(backend)."
        )
    here, there = one.device(first), other.device(second)
    if here is not None and there is not None and here != there:
        raise ValueError(
            f"{names[0]} is on {here} but {names[1]} is on {there}. "
            "Move one of them first; a ring has .to(device=...)."
        )


def require_memory(like: Array, entries: int, what: str, remedy: str) -> None:
    """Refuse at once to make ``entries`` values like those of ``like``, if they cannot fit."""
    backend = backends.get(like)
    needed = entries * item_bytes(like)
    # Asking the system costs more than making a small array.
    if needed > 2**24 and needed > (free := backend.free_memory(backend.device(like))):
        raise MemoryError(
            f"{what} needs {_bytes(needed)}, but {_bytes(int(free))} is free. {remedy}"
        )


def _bytes(count: int) -> str:
    if count < 10**18:
        return f"{count / 10**9:,.1f} GB"
    return f"about 10^{math.log10(count):.0f} bytes"


def is_chunked(x: Any) -> bool:
    """Tell whether ``x`` is a Dask array, or is stored and gives its values when it is sliced."""
    if isinstance(x, np.memmap) or is_dask_array(x):
        return True
    is_sliceable = all(hasattr(x, name) for name in ("shape", "dtype", "__getitem__", "__array__"))
    return is_sliceable and not hasattr(x, "cores") and not backends.find(x)
