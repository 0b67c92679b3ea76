"""Files that continue each other along a dimension, as one."""

import bisect
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.tiles import Tile
from trring._files.contents import Contents, Variable
from trring._files.foreign.frames import in_order, visible
from trring._files.foreign.zarr_store import is_zarr
from trring._files.lazy import LazyArray, detached, joined, mapped, whole
from trring._files.survey import measure

Opener = Callable[[Path], AbstractContextManager[Contents]]

# These attributes give the numbers their meaning.
_MEANING = ("units", "calendar", "standard_name", "valid_range", "valid_min", "valid_max")
# Arrays up to this size are read at once, so that their files need not be opened again.
_FEW_ENTRIES = 2**12


def axis_of(variable: Variable, dim: str) -> int | None:
    """Return the axis of an array that has a name."""
    return variable.labels.dims.index(dim) if dim in (variable.labels.dims or ()) else None  # type: ignore[union-attr]


def in_series(paths: Sequence[Path], dim: str | None, opener: Opener) -> Contents:
    """Join files along a dimension. Each is open only while it is read."""
    parts = [_detached(path, opener) for path in paths]
    dim = dim or _dimension(parts[0], parts[1])
    for (before, contents), titles in zip(
        itertools.pairwise(parts), itertools.pairwise(paths), strict=True
    ):
        require_continued(before, contents, dim, titles)
    variables = {
        name: first
        if (axis := axis_of(first, dim)) is None
        else _joined([p.variables[name] for p in parts], axis)
        for name, first in parts[0].variables.items()
    }
    files = {*paths, *(path for part in parts for path in part.parts)}
    return replace(parts[0], variables=variables, order=[path.name for path in paths], parts=files)


def require_continued(
    first: Contents,
    second: Contents,
    dim: str,
    titles: Sequence[object],
    tolerances: Mapping[str, float] | None = None,
) -> None:
    """Refuse arrays that differ from earlier ones in more than their place along a dimension."""
    problem = f"{titles[1]} does not continue {titles[0]} along {dim}"
    if all(axis_of(variable, dim) is None for variable in first.variables.values()):
        known = sorted({d for v in first.variables.values() for d in v.labels.dims or ()})
        raise ValueError(
            f"{titles[0]} has no dimension {dim!r}. It has {', '.join(known) or 'none'}."
        )
    if odd := sorted(first.variables.keys() ^ second.variables.keys()):
        raise ValueError(
            f"{problem}: only {titles[odd[0] in second.variables]} has the array {odd[0]}."
        )
    for name, variable in first.variables.items():
        other, axis = second.variables[name], axis_of(variable, dim)
        ours, theirs = _description(variable, dim), _description(other, dim)
        for key in filter(lambda key: ours[key] != theirs[key], ours):
            raise ValueError(
                f"{problem}: the {key} of {name} is {theirs[key]}, and not {ours[key]}."
            )
        if axis is None and not _are_equal(variable, other, (tolerances or {}).get(name, 0)):
            raise ValueError(f"{problem}: the values of {name} differ.")
        if variable.labels.dims == (dim,) and name.rpartition("/")[2] == dim:
            _require_onward(whole(variable.open()), whole(other.open()), problem)


def _description(variable: Variable, dim: str) -> dict[str, str]:
    labels, axis = variable.labels, axis_of(variable, dim)
    shape = ", ".join(dim if k == axis else str(n) for k, n in enumerate(variable.shape))
    facts = {
        "order of dimensions": labels.dims,
        "shape": f"({shape})",
        "type": variable.dtype.name if variable.dtype.kind not in "SUO" else "text",
        "packing": labels.packing and tuple(labels.packing),
        "mark of missing entries": np.array(labels.missing).tolist(),
    }
    facts |= {f"attribute {key}": np.asarray(labels.attrs.get(key)).tolist() for key in _MEANING}
    return {key: str(fact) for key, fact in facts.items()}


def _are_equal(first: Variable, second: Variable, tolerance: float) -> bool:
    if not first.is_numeric:
        return bool(np.array_equal(whole(first.open()), whole(second.open())))
    survey = measure(second.values(), first.values())
    return not survey.lost and survey.tally.largest <= tolerance


def _require_onward(before: HostArray, after: HostArray, problem: str) -> None:
    """Refuse a coordinate that repeats itself, or turns back."""
    before, after = np.ma.getdata(before), np.ma.getdata(after)
    if (is_repeated := np.isin(after, before)).any():
        raise ValueError(f"{problem}: both have the coordinate {after[is_repeated][0]}.")
    if before.dtype.kind in "iufmM" and len(before) and len(after):
        rises = (both := np.concatenate([before, after]))[1:] > both[:-1]
        others = np.delete(rises, len(before) - 1)
        if len(others) and (others != rises[len(before) - 1]).all():
            raise ValueError(
                f"{problem}: its coordinate turns back, from {before[-1]} to {after[0]}."
            )


def _dimension(first: Contents, second: Contents) -> str:
    """Find the only dimension that is unlimited, or else whose coordinate changes."""
    changed = [
        name
        for name, variable in first.variables.items()
        if variable.labels.dims == (name,)
        and name in second.variables
        and not np.array_equal(whole(variable.open()), whole(second.variables[name].open()))
    ]
    for found in first.header.get("unlimited", []), changed:
        if len(found) == 1:
            return str(found[0]).rpartition("/")[2]
    raise ValueError("Cannot tell along which dimension to join the inputs. Give --append DIM.")


def _detached(path: Path, opener: Opener) -> Contents:
    """Describe a file's arrays so that they outlive it."""

    def read(name: str, tile: Tile) -> HostArray:
        with opener(path) as contents:
            return detached(mapped(contents.variables[name].open(), np.asanyarray)[tile])

    with opener(path) as contents:
        variables = {}
        for name, variable in contents.variables.items():
            array: Any
            if variable.size <= _FEW_ENTRIES or not variable.is_numeric:
                array = whole(variable.open()).copy()
            else:
                chunks = getattr(variable.open(), "chunks", None)
                array = LazyArray(functools.partial(read, name), variable.shape, chunks)
            variables[name] = replace(variable, open=functools.partial(lambda held: held, array))
    return replace(contents, variables=variables)


def _joined(parts: Sequence[Variable], axis: int) -> Variable:
    starts = [0, *itertools.accumulate(part.shape[axis] for part in parts)]

    def read(tile: Tile) -> HostArray:
        start, stop, _ = tile[axis].indices(starts[-1])
        first = min(bisect.bisect(starts, start), len(parts)) - 1
        met = range(first, max(bisect.bisect_left(starts, stop), first + 1))
        spans = (
            slice(max(start - starts[k], 0), min(stop, starts[k + 1]) - starts[k]) for k in met
        )
        tiles = ((*tile[:axis], span, *tile[axis + 1 :]) for span in spans)
        return joined([parts[k].open()[own] for k, own in zip(met, tiles, strict=True)], axis)

    shape = (*parts[0].shape[:axis], starts[-1], *parts[0].shape[axis + 1 :])
    array = LazyArray(read, shape, getattr(parts[0].open(), "chunks", None))
    nbytes = sum(part.size_on_disk for part in parts)
    return replace(parts[0], shape=shape, open=lambda: array, nbytes=nbytes)


def series_in(path: Path) -> list[Path]:
    """List the netCDF files of a folder, in the order of the numbers in their names."""
    if not path.is_dir() or is_zarr(path):
        return []
    return in_order(
        [file for file in visible(path) if file.suffix.lower() in (".nc", ".nc4", ".cdf")]
    )
