"""From a command's options to the arrays that it reads."""

import math
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from trring._base.arrays import HostArray
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import Tile
from trring._cli.cluster import connected, on_cluster
from trring._cli.output import require_apart
from trring._cli.terminal import entries_bar
from trring._codec.search.special import Special, held_by
from trring._files.atomic import scratch_beside
from trring._files.contents import Contents, Variable, with_nan
from trring._files.foreign.reading import open_contents, size_on_disk
from trring._files.foreign.writing import write_contents
from trring._files.lazy import LazyArray, Shape, detached, mapped, reshaped, whole
from trring._files.selection import choose
from trring._files.series import in_series, series_in


@dataclass(frozen=True)
class Origin:
    """Where arrays come from. Unlike an open file, this can be sent to a worker."""

    paths: tuple[Path, ...]
    shape: Shape | None = None
    dtype: Any = None
    missing: tuple[float, ...] = ()
    dim: str | None = None

    @classmethod
    def of(cls, paths: Sequence[Path], options: Namespace) -> Self:
        dim = getattr(options, "append", None)
        return cls(tuple(paths), options.shape, options.dtype, tuple(options.missing), dim)

    @contextmanager
    def opened(self) -> Iterator[Contents]:
        """Open the files, with the numbers of ``--missing`` masked in all but their coordinates."""
        paths = [path for given in self.paths for path in series_in(given) or [given]]
        opener = partial(open_contents, shape=self.shape, dtype=self.dtype)
        opening = (
            opener(paths[0]) if len(paths) == 1 else nullcontext(in_series(paths, self.dim, opener))
        )
        with opening as contents:
            contents.parts.update(path for path in paths if path.is_file())
            data = contents.data
            for mark in self.missing:
                if not math.isnan(mark) and not any(
                    held_by(v.dtype, [mark]) for v in data.values()
                ):
                    raise ValueError(f"No array of {paths[0]} can hold --missing {mark:g}.")
            contents.variables |= {name: v.marking(*self.missing) for name, v in data.items()}
            yield contents

    def reader(
        self, name: str, shape: Shape, opening: Callable[[Variable], Any]
    ) -> Callable[[Tile], HostArray]:
        """Return a function that opens the file anew, wherever it runs, and reads a tile."""
        origin = replace(self, paths=tuple(path.absolute() for path in self.paths))
        return partial(_read_anew, origin, name, shape, opening)


def _read_anew(
    origin: Origin, name: str, shape: Shape, opening: Callable[[Variable], Any], tile: Tile
) -> HostArray:
    with origin.opened() as contents:
        block = detached(reshaped(opening(contents.variables[name]), shape)[tile])
    if isinstance(block, np.ma.MaskedArray):
        # Short integers cannot hold the default, and Dask would retry sending them for ever.
        block.fill_value = 0
    return block


def bytes_in(path: Path, contents: Contents, taken: Any) -> int:
    """Count what some arrays take on disk: the whole file, if it has no others."""
    variables = [contents.variables[name] for name in taken]
    total = sum(variable.size_on_disk for variable in variables)
    if len(variables) < len(contents.variables) + len(contents.unread) or contents.order:
        return total
    # Arrays that are linked lie in other files.
    return max(size_on_disk(path), sum(variable.nbytes or 0 for variable in variables))


@dataclass(frozen=True)
class Prepared:
    """The array that is to become plain cores.

    Attributes
    ----------
    name, shape, nbytes, order
        As in the input.
    valid : array
        Reshaped, with NaN for missing entries. It can be sliced where the work is done.
    filled : array
        The same with ``--fill`` for those, and if asked for on the cluster.
    """

    name: str
    shape: Shape
    nbytes: int
    order: list[str]
    valid: LazyArray
    filled: Any


@contextmanager
def prepared(options: Namespace) -> Iterator[Prepared]:
    """Open the input of ``compress``."""
    origin = Origin.of(options.inputs, options)
    with ExitStack() as stack:
        contents = stack.enter_context(origin.opened())
        require_apart(options.output, contents)
        name = key = choose(contents, options.var, options.input, "--var")
        variable = contents.variables[name]
        shape = resolved(options.reshape, variable.shape)
        stack.enter_context(connected(options.scheduler))
        array = _with_nan(variable)
        if shape != variable.shape and not _is_cheap_to_reshape(array):
            # Tiles of the new shape are scattered over the file, so it is first copied in order.
            copy = stack.enter_context(scratch_beside(options.output)) / "x.npy"
            origin, key = Origin((copy,)), "x"
            with entries_bar("reshape", math.prod(shape)) as tick:
                write_contents(copy, Contents("npy", {key: Variable.of(array)}), tick)
            array = stack.enter_context(origin.opened()).only.open()
        elif shape != variable.shape:
            array = whole(array)

        array = reshaped(array, shape)
        if options.scheduler:
            valid = LazyArray(origin.reader(key, shape, _with_nan), shape)
            filled = on_cluster(array, partial(_filled, valid.read, options.fill))
        else:
            tick = stack.enter_context(entries_bar("read", None))
            valid = mapped(array, partial(_counted, tick))
            filled = replace(valid, read=partial(_filled, valid.read, options.fill))
        nbytes = bytes_in(options.input, contents, [name])
        yield Prepared(name, variable.shape, nbytes, contents.order, valid, filled)


def resolved(wanted: Shape | None, shape: Shape) -> Shape:
    """Return the shape that ``--reshape`` means."""
    entries = math.prod(shape)
    if not shape or not entries:
        raise ValueError(f"The array has shape {shape}, which leaves nothing to compress.")
    if wanted is None:
        return shape
    lengths = tuple(entries // -math.prod(wanted) if n == -1 else n for n in wanted)
    if math.prod(lengths) != entries:
        raise ValueError(
            f"--reshape {wanted} does not fit an array of shape {shape}, with {entries:,} entries."
        )
    return lengths


def _with_nan(variable: Variable) -> Any:
    special = variable.special()
    if special == Special():
        return variable.values()

    def values(stored: HostArray) -> HostArray:
        is_missing = special.is_missing(stored) & ~np.isinf(np.ma.getdata(stored))
        masked = np.ma.array(stored, mask=is_missing)
        return with_nan(variable.labels.unpack(masked))

    return mapped(variable.open(), values)


def _is_cheap_to_reshape(array: Any) -> bool:
    is_in_order = isinstance(array, np.ndarray) and array.flags.c_contiguous
    return is_in_order or math.prod(array.shape) <= THRESHOLDS.loaded_entries


def _counted(tick: Callable[[int], object], block: HostArray) -> HostArray:
    tick(block.size)
    return block


def _filled(read: Callable[[Tile], HostArray], fill: float | None, tile: Tile) -> HostArray:
    block = np.asarray(read(tile))
    if block.dtype.kind in "biu" or np.isfinite(block).all():
        return block
    if (infinite := np.isinf(block)).any():
        raise ValueError(
            f"The array has infinite entries, one of them at {_first(infinite, tile)}. Write a "
            ".trr file, which keeps them, or let --fill replace them: --missing inf --missing -inf."
        )
    if fill is None:
        raise ValueError(
            "The array has missing entries (NaN or a fill value), one of them at "
            f"{_first(np.isnan(block), tile)}. Write a .trr file, which keeps them missing, or "
            "replace them with --fill VALUE."
        )
    if not held_by(block.dtype, [fill]):
        raise ValueError(f"--fill {fill:g} is too large for the array's {block.dtype}.")
    return np.where(np.isnan(block), np.asarray(fill, block.dtype), block)


def _first(is_odd: HostArray, tile: Tile) -> tuple[int, ...]:
    first = np.unravel_index(is_odd.argmax(), is_odd.shape)
    return tuple(int(span.start + k) for span, k in zip(tile, first, strict=True))
