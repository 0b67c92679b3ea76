"""Selecting parts of a ring, on its cores."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

import trring_backends as backends
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores, merge
from trring._cores.evaluation import scalar
from trring._kernels.arrays import HostArray, eye, take
from trring._kernels.inputs import as_array
from trring_backends import Array, dtype_name


def select(cores: Cores, key: Any) -> list[Array] | Array:
    """Index as NumPy does. Return the cores that remain, or the entry if no axis does."""
    selected: list[Array] = []
    dropped: list[bool] = []
    axis = 0
    for item in _expand(key, len(cores)):
        if item is None:
            core = cores[axis % len(cores)]
            selected.append(eye(core, core.shape[0])[:, None, :])
            dropped.append(False)
            continue
        core, positions = cores[axis], _positions(item, cores[axis].shape[1], axis)
        is_whole = isinstance(item, slice) and item == slice(None)
        selected.append(core if is_whole else take(core, np.atleast_1d(positions), axis=1))
        dropped.append(positions.ndim == 0)
        axis += 1
    return absorb(selected, dropped)


def absorb(cores: Cores, dropped: Sequence[bool]) -> list[Array] | Array:
    """Merge each dropped core, of mode length 1, into the kept one before it; all, to a scalar."""
    if all(dropped):
        return scalar(cores)
    cores = rebalanced(cores) if any(dropped) else cores
    kept = [k for k, is_dropped in enumerate(dropped) if not is_dropped]
    ends = [*kept[1:], kept[0] + len(cores)]
    twice = [*cores, *cores]
    return [merge(twice[start:end]) for start, end in zip(kept, ends, strict=True)]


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


def _expand(key: Any, ndim: int) -> list[Any]:
    """Spell out the axes that an index leaves to an ellipsis, or leaves out."""
    items = list(key) if isinstance(key, tuple) else [key]
    gaps = [k for k, item in enumerate(items) if item is Ellipsis]
    named = [item for item in items if item is not None and item is not Ellipsis]
    if len(gaps) > 1:
        raise IndexError("An index can have only one ellipsis (...).")
    if len(named) > ndim:
        raise IndexError(f"The index names {len(named)} axes, but the ring has {ndim}.")
    if sum(isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0 for item in named) > 1:
        raise IndexError(
            "Only one axis at a time can be indexed by a list. Index the axes one after another, "
            "or use .entries(indices) for scattered entries."
        )
    gap = gaps[0] if gaps else len(items)
    return [*items[:gap], *[slice(None)] * (ndim - len(named)), *items[gap + 1 :]]


def _positions(item: Any, length: int, axis: int) -> HostArray:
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
        raise ValueError(f"{item!r} selects nothing of axis {axis}, and a ring has no empty axis.")
    return _in_range(positions, length, axis)


def _in_range(positions: HostArray, length: int, axis: int) -> HostArray:
    if np.any(outside := (positions < -length) | (positions >= length)):
        first = operator.index(positions[outside][0])
        raise IndexError(f"Index {first} is out of range for axis {axis}, of length {length}.")
    return np.asarray(positions.astype(np.int64) % length)
