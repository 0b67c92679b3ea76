"""Opening an array that is stored, or on a cluster, to be read in blocks."""

from functools import partial
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

import trring_backends as backends
from trring._base.inputs import as_dense, convert
from trring._chunked.blocks import Blocks, Room, StorageLayout
from trring._chunked.cluster import DaskBlocks, require_known_shape, worker_memory
from trring._chunked.stored import StoredBlocks, layout_of, read_tile
from trring_backends import Array, Device


def _dask_array_in(x: Any) -> Any:
    """Take the Dask array out of a wrapper such as a DataArray, so that it stays on its cluster."""
    is_wrapper = hasattr(x, "__dask_graph__") and x.__dask_graph__() and not is_dask_array(x)
    return x.data if is_wrapper and is_dask_array(getattr(x, "data", None)) else x


def as_blocks(x: Any, backend: Any, device: Device, max_memory: float | None) -> Blocks | Array:
    """Return the `Blocks` of an array that `is_chunked`. A small one is read whole."""
    x = _dask_array_in(x)
    if is_dask_array(x):
        return _on_cluster(x, backend, device, max_memory)

    shape = tuple(x.shape)
    if not shape or 0 in shape:
        return as_dense(np.zeros(shape))  # This raises.
    like = _specimen(read_tile(x, (slice(0, 1),) * len(shape)).dtype, backend, device)
    library = backends.get(like)
    free = min(library.free_memory(library.device(like)), backends.get("numpy").free_memory("cpu"))
    room = Room.of(shape, like, max_memory, free)
    blocks = StoredBlocks(layout_of(x), room, like, like, partial(read_tile, x))
    if blocks.size > room.core:
        return blocks
    return blocks.finish(partial(as_dense, backend=backend, device=device))


def _on_cluster(x: Any, backend: Any, device: Device, max_memory: float | None) -> Blocks | Array:
    require_known_shape(x)
    if not x.shape or 0 in x.shape:
        return as_dense(np.zeros(x.shape))  # This raises.
    home = _specimen(x.dtype, backend, device)
    like = convert(home, "numpy")
    layout = StorageLayout(x.shape, x.chunksize, tuple(reversed(range(x.ndim))))
    return DaskBlocks(layout, Room.of(x.shape, like, max_memory, worker_memory()), like, home, x)


def _specimen(dtype: Any, backend: Any, device: Device) -> Array:
    """Return an array like the one that values of this dtype become."""
    return convert(np.zeros(1, dtype), backend, device)
