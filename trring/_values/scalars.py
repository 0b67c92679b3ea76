"""Scalars that meet a compressed value."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.arrays import is_complex, precision, size
from trring._base.inputs import convert, promoted, require_together
from trring._base.integers import thinnest
from trring._base.scaling import require_finite, spread
from trring_backends import Array


def as_scalar(value: Any, like: Array) -> Any:
    """Return a finite Python number, or a 0-d array beside ``like``; None for anything else."""
    if isinstance(value, (np.generic, np.ndarray)) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Complex):
        number = float(value) if isinstance(value, numbers.Real) else complex(value)
        if not math.isfinite(abs(number)):
            raise ValueError(f"The entries are finite, so they cannot be combined with {value}.")
        return number
    if not backends.find(value):
        return None
    if value.ndim:
        raise TypeError(
            f"Cores cannot be combined with a dense array of shape {tuple(value.shape)}. "
            "Compress the array with trring.decompose, or expand the cores with .full()."
        )
    return as_scalars(value, like)


def as_scalars(value: Array, like: Array) -> Array:
    """Accept a finite array beside ``like``."""
    require_together(like, value, ("The value", "the scalar"))
    # As a Python number does, a scalar leaves the cores' precision as it is.
    bits = precision(like).bits
    value = convert(value, dtype=f"complex{2 * bits}" if is_complex(value) else f"float{bits}")
    if not backends.get(value).is_traced(value):
        require_finite(value, "The scalar")
    return value


def scale(cores: Sequence[Array], scalar: Any) -> list[Array]:
    """Multiply a product of cores by what `as_scalar` returned."""
    if isinstance(scalar, float | complex):
        exponent = math.frexp(abs(scalar))[1]
        if abs(exponent) > precision(cores[0]).maxexp // 8:
            # One core might not hold so large a factor.
            cores = spread(cores, exponent)
            scalar = scalar / 2.0 ** (exponent // 2) / 2.0 ** (exponent - exponent // 2)
    if isinstance(scalar, complex):
        scalar = _complex_like(cores[0], scalar)
    if not isinstance(scalar, float):
        cores, (scalar,) = promoted(cores, [scalar])
    smallest = thinnest([size(core) for core in cores])
    return [core * scalar if k == smallest else core for k, core in enumerate(cores)]


def _complex_like(like: Array, value: complex) -> Array:
    backend = backends.get(like)
    number = np.asarray(value, dtype=f"complex{2 * precision(like).bits}")
    return backend.xp.reshape(backend.asarray(number, device=backend.device(like)), ())


def reciprocal(scalar: Any) -> Any:
    """Invert what `as_scalar` returned."""
    backend = backends.find(scalar)
    if not backend.is_traced(scalar) and backend.xp.any(scalar == 0) if backend else scalar == 0:
        raise ZeroDivisionError("A compressed value cannot be divided by zero.")
    return 1 / scalar
