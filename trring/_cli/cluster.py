"""``--scheduler``: an input that the workers of a Dask cluster read for themselves."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.extras import require
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import Tile
from trring._chunked.stored import layout_of
from trring._files.lazy import LazyArray


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Send Dask's work to the cluster at an address, if there is one."""
    if not address:
        yield
        return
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


def on_cluster(array: Any, read: Callable[[Tile], HostArray]) -> Any:
    """Make a Dask array like one that is at hand, whose chunks the workers get from ``read``."""
    from dask.array import from_array

    is_read_whole = not isinstance(array, LazyArray | np.memmap)
    chunks = array.shape if is_read_whole else layout_of(array).block((), THRESHOLDS.loaded_entries)
    meta = read((slice(0, 1),) * array.ndim)[(slice(0, 0),) * array.ndim]
    source = LazyArray(read, array.shape)
    return from_array(source, chunks, name=False, fancy=False, asarray=False, meta=meta)


def for_each(function: Callable[[Tile], Any], tiles: Iterator[Tile]) -> list[Any]:
    """Call a function on the workers."""
    import dask

    shared = dask.delayed(function)
    return list(dask.compute(*(shared(tile) for tile in tiles)))
