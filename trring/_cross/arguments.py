"""What a user passes to the calls that sample a function."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray
from trring._base.inputs import as_array


def require_callable(function: Any) -> None:
    """Refuse anything but a function."""
    if not callable(function):
        raise TypeError(
            f"function must be callable, not {type(function).__name__}. "
            "For a dense array, call trring.decompose."
        )


def as_weights(weights: Any, shape: Sequence[int]) -> list[HostArray]:
    """Accept a vector of weights for each axis."""
    if not np.iterable(weights) or len(weights := list(weights)) != len(shape):
        raise ValueError(f"weights must have a vector for each of the {len(shape)} axes.")
    return [as_axis_weights(own, shape[k], k) for k, own in enumerate(weights)]


def as_axis_weights(weights: Any, length: int, axis: int) -> HostArray:
    """Accept the weights of one axis."""
    vector = as_vector(weights, f"The weights of axis {axis}")
    if len(vector) != length:
        raise ValueError(f"The weights of axis {axis} are {len(vector)}, for {length} points.")
    if (vector < 0).any() or not vector.any():
        problem = f"one is {vector.min():g}" if vector.any() else "all are zero"
        raise ValueError(
            f"The weights of axis {axis} must be from 0 up, and not all zero, but {problem}."
        )
    return vector


def as_vector(value: Any, name: str) -> HostArray:
    """Accept some finite real numbers, of any library."""
    array = as_array(value, name)
    vector = backends.get(array).to_numpy(array)
    if vector.ndim != 1 or vector.dtype.kind not in "biuf" or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a vector of finite real numbers, not {value!r}.")
    return np.asarray(vector, np.float64)
