"""What an index or a sum does to each axis, whichever format holds the axes."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_integer
from trring._base.arrays import HostArray, namespace, take
from trring._base.inputs import as_array
from trring_backends import Array, dtype_name

#: One axis, several, or None for all.
Axes = int | Sequence[int] | None


class AxisChange(NamedTuple):
    """What becomes of one axis.

    Attributes
    ----------
    axis : int or None
        None stands for a new axis, of length 1.
    apply : callable
        Given the axis' core and the place of the axis in it, returns the new core.
    is_dropped : bool
        Whether the axis then has length 1, and goes.
    """

    axis: int | None
    apply: Callable[[Array, int], Array] = lambda core, mode: core
    is_dropped: bool = False


def indexed(key: Any, shape: Sequence[int]) -> list[AxisChange]:
    """Translate an index as NumPy does, except that a list keeps its place."""
    changes, axes = [], iter(range(len(shape)))
    for item in expanded_index(key, len(shape)):
        axis = None if item is None else next(axes)
        if axis is None or (isinstance(item, slice) and item == slice(None)):
            changes.append(AxisChange(axis))
        elif (library := backends.find(item)) and library.is_traced(item) and _is_index(item):
            changes.append(AxisChange(axis, partial(_taken_by_tracer, item), item.ndim == 0))
        else:
            positions = as_positions(item, shape[axis], axis)
            changes.append(AxisChange(axis, partial(_taken, positions), positions.ndim == 0))
    return changes


def summed(axis: Any, ndim: int, *, mean: bool, keepdims: bool) -> list[AxisChange]:
    """Translate the ``axis`` of a sum or a mean."""

    def reduce(core: Array, mode: int) -> Array:
        return namespace(core).sum(core, axis=mode, keepdims=True) / (
            core.shape[mode] if mean else 1
        )

    axes = as_axes(axis, ndim)
    return [
        AxisChange(k, reduce, not keepdims) if k in axes else AxisChange(k) for k in range(ndim)
    ]


def _taken(positions: HostArray, core: Array, mode: int) -> Array:
    return take(core, np.atleast_1d(positions), axis=mode)


def _is_index(item: Array) -> bool:
    return bool(item.ndim <= 1 and dtype_name(item.dtype).startswith(("int", "uint")))


def _taken_by_tracer(positions: Array, core: Array, mode: int) -> Array:
    xp = namespace(core)
    return xp.take(core, xp.reshape(positions, (-1,)) % core.shape[mode], axis=mode)


def as_axes(axis: Any, ndim: int) -> list[int]:
    """Accept one axis, several different ones, or None for all."""
    named = range(ndim) if axis is None else axis if np.iterable(axis) else [axis]
    axes = [as_axis(k, ndim) for k in named]
    if len(set(axes)) < len(axes):
        raise ValueError(f"axis={axis} names an axis twice.")
    return axes


def as_axis(value: Any, ndim: int, name: str = "axis") -> int:
    """Accept the number of an axis or a bond. A negative one counts from the end."""
    if not -ndim <= (number := as_integer(value, name)) < ndim:
        raise ValueError(
            f"{name}={number} is out of range for {ndim} axes. Use {-ndim} to {ndim - 1}."
        )
    return number % ndim


def as_indices(indices: Any, shape: Sequence[int], like: Array) -> Array:
    """Check an ``(m, d)`` table of positions, and put it on the device of ``like``."""
    indices = as_array(indices, "indices")
    if indices.ndim != 2 or indices.shape[1] != len(shape):
        raise ValueError(
            f"indices has shape {tuple(indices.shape)}, but {len(shape)} axes need "
            f"(m, {len(shape)}): one row for each entry."
        )
    if not dtype_name(indices.dtype).startswith(("int", "uint")):
        raise TypeError(f"indices must be integers, not {dtype_name(indices.dtype)}.")
    source, backend = backends.get(indices), backends.get(like)
    if source.is_traced(indices):
        return indices % source.xp.asarray(shape)
    table = source.to_numpy(indices)
    columns = [_in_range(table[:, axis], length, axis) for axis, length in enumerate(shape)]
    table = np.stack(columns, axis=1).astype(np.int32 if max(shape) < 2**31 else np.int64)
    return backend.asarray(table, device=backend.device(like))


def expanded_index(key: Any, ndim: int) -> list[Any]:
    """Spell out the axes that an index leaves to an ellipsis, or leaves out."""
    items = list(key) if isinstance(key, tuple) else [key]
    gaps = [k for k, item in enumerate(items) if item is Ellipsis]
    named = [item for item in items if item is not None and item is not Ellipsis]
    if len(gaps) > 1:
        raise IndexError("An index can have only one ellipsis (...).")
    if len(named) > ndim:
        raise IndexError(f"The index names {len(named)} axes, but there are {ndim}.")
    if sum(isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0 for item in named) > 1:
        raise IndexError(
            "Only one axis at a time can be indexed by a list. Index the axes one after another, "
            "or use .entries(indices) for scattered entries."
        )
    gap = gaps[0] if gaps else len(items)
    return [*items[:gap], *[slice(None)] * (ndim - len(named)), *items[gap + 1 :]]


def as_positions(item: Any, length: int, axis: int) -> HostArray:
    """Return the positions that one axis' index selects; for an integer, as a 0-d array."""
    if isinstance(item, slice):
        positions = np.arange(*item.indices(length))
    else:
        array = as_array(item, "The index")
        positions = backends.get(array).to_numpy(array)
        if positions.dtype == bool and positions.shape == (length,):
            positions = np.flatnonzero(positions)
        if positions.ndim > 1 or (positions.size and positions.dtype.kind not in "iu"):
            raise IndexError(
                f"Cannot index axis {axis} with {item!r}. Use an integer, a slice, a list of "
                f"integers, or {length} booleans."
            )
    if positions.size == 0:
        raise ValueError(f"{item!r} selects nothing of axis {axis}, and would leave an empty axis.")
    return _in_range(positions, length, axis)


def _in_range(positions: HostArray, length: int, axis: int) -> HostArray:
    if np.any(outside := (positions < -length) | (positions >= length)):
        first = operator.index(positions[outside][0])
        raise IndexError(f"Index {first} is out of range for axis {axis}, of length {length}.")
    return np.asarray(positions.astype(np.int64) % length)
