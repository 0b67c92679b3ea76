"""From the options of ``compress`` to the array that it works on."""

import logging
import math
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from trring._chunked.stored import layout_of
from trring._cli.output import entries_bar
from trring._files.atomic import scratch_beside
from trring._files.foreign.dense import LazyArray
from trring._files.foreign.reading import Input, open_input
from trring._files.foreign.writing import write_dense
from trring._kernels.arrays import HostArray
from trring._kernels.extras import require
from trring._kernels.tiles import Tile

Shape = tuple[int, ...]

# This many entries are read at once: as a chunk on a cluster, or to be reshaped in memory.
_CHUNK_ENTRIES = 2**22
# The netCDF library must not be entered by two threads of a worker.
_READING = threading.Lock()


@contextmanager
def prepared(options: Namespace) -> Iterator[tuple[Input, Any]]:
    """Yield the input, and its array: reshaped, filled in, and if asked for on the cluster."""
    with ExitStack() as stack:
        given = stack.enter_context(open_input(options.input, options.var))
        path, name, array = options.input, options.var, given.array
        shape = _resolved(options.reshape, array.shape)
        if options.scheduler:
            stack.enter_context(_client(options.scheduler))
        if shape != array.shape and not _is_cheap_to_reshape(array):
            # Tiles of the new shape are scattered over the file, so it is first copied in order.
            path, name = stack.enter_context(scratch_beside(options.output)) / "x.npy", None
            with entries_bar("reshape", math.prod(shape)) as tick:
                write_dense(path, "x", array, shape, tick)
            array = stack.enter_context(open_input(path)).array

        array = _reshaped(array, shape)
        if options.scheduler:
            read = partial(_read_anew, path.absolute(), name, shape)
            yield given, _on_cluster(array, partial(_filled, read, options.fill))
        else:
            tick = stack.enter_context(entries_bar("read", None))
            read = partial(_filled, partial(_counted, array, tick), options.fill)
            yield given, LazyArray(read, shape, getattr(array, "chunks", None), array.strides)


def _resolved(wanted: Shape | None, shape: Shape) -> Shape:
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


def _is_cheap_to_reshape(array: Any) -> bool:
    is_in_order = isinstance(array, np.ndarray) and array.flags.c_contiguous
    return is_in_order or math.prod(array.shape) <= _CHUNK_ENTRIES


def _reshaped(array: Any, shape: Shape) -> Any:
    return array if array.shape == shape else np.asanyarray(array).reshape(shape)


def _counted(array: Any, tick: Callable[[int], object], tile: Tile) -> HostArray:
    block: HostArray = array[tile]
    tick(block.size)
    return block


def _filled(read: Callable[[Tile], HostArray], fill: float | None, tile: Tile) -> HostArray:
    block = np.asarray(read(tile))
    if block.dtype.kind in "biu" or not (missing := np.isnan(block)).any():
        return block
    if fill is not None:
        return np.where(missing, np.asarray(fill, block.dtype), block)
    first = np.unravel_index(missing.argmax(), block.shape)
    index = tuple(int(span.start + k) for span, k in zip(tile, first, strict=True))
    raise ValueError(
        f"The array has missing entries (NaN or a fill value), one of them at {index}. "
        "Replace them with --fill VALUE, or fit the others with trring.complete in Python."
    )


@contextmanager
def _client(address: str) -> Iterator[None]:
    distributed = require("distributed", "dask", "--scheduler")
    import dask

    # Dask would log, with a traceback, each failure that it also raises.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise OSError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        client.wait_for_workers(1, timeout=dask.config.get("distributed.comm.timeouts.connect"))
        yield


def _on_cluster(array: Any, read: Callable[[Tile], HostArray]) -> Any:
    """Make a Dask array whose chunks the workers read for themselves."""
    from dask.array import from_array

    is_read_whole = not isinstance(array, LazyArray | np.memmap)
    chunks = array.shape if is_read_whole else layout_of(array).block((), _CHUNK_ENTRIES)
    meta = np.empty((0,) * array.ndim, array.dtype)
    return from_array(LazyArray(read, array.shape), chunks, name=False, fancy=False, meta=meta)


def _read_anew(path: Path, name: str | None, shape: Shape, tile: Tile) -> HostArray:
    """Read a tile on a worker, to which no open file can be sent."""
    with _READING, open_input(path, name) as given:
        return np.array(_reshaped(given.array, shape)[tile])
