"""Storing cores in a float type narrower than their own."""

import math

import numpy as np

from trring._base.arrays import HostArray
from trring._base.scaling import largest_magnitude, times_power_of_two

Shape = tuple[int, ...]

# A narrowed core peaks below 2**14, which leaves half precision its whole range beneath.
_PEAK_EXPONENT = 14


def own_precision(dtype: str) -> str:
    """Name the real type of a dtype's components."""
    return np.finfo(dtype).dtype.name


def stored_form(shape: Shape, dtype: str, precision: str) -> tuple[Shape, str]:
    """Return the shape and dtype in which a core is stored. NumPy has no complex half."""
    if not dtype.startswith("complex"):
        return shape, precision
    if precision == "float16":
        return (*shape, 2), precision
    return shape, np.result_type(precision, np.complex64).name


def narrow(core: HostArray, precision: str) -> tuple[HostArray, int]:
    """Return the array to store, and the power of two that it is to be multiplied by."""
    if precision == own_precision(core.dtype.name):
        return core, 0
    exponent = math.frexp(largest_magnitude(core))[1] - _PEAK_EXPONENT
    shape, dtype = stored_form(core.shape, core.dtype.name, precision)
    with np.errstate(under="ignore"):
        scaled = times_power_of_two(core, -exponent)
        if shape != core.shape:
            scaled = np.stack([scaled.real, scaled.imag], axis=-1)
        return scaled.astype(dtype), exponent


def widen(stored: HostArray, exponent: int, dtype: str) -> HostArray:
    """Undo `narrow`, exactly."""
    if dtype.startswith("complex") and stored.dtype.kind == "f":
        stored = stored[..., 0] + np.complex64(1j) * stored[..., 1]
    with np.errstate(all="ignore"):
        widened: HostArray = times_power_of_two(np.asarray(stored, dtype, order="C"), exponent)
    return widened
