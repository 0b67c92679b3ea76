"""Telling whether an input has to be read in blocks."""

from functools import partial
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

import trring_backends as backends
from trring._base.arguments import as_amount
from trring._base.inputs import as_dense, convert
from trring._chunked.blocks import Blocks, Room, StorageLayout
from trring._chunked.cluster import DaskBlocks, require_known_shape, worker_memory
from trring._chunked.stored import StoredBlocks, layout_of, read_tile
from trring_backends import Array, Device


def is_chunked(x: Any) -> bool:
    """Tell whether ``x`` is a Dask array, or is stored and gives its values when it is sliced."""
    if isinstance(x, np.memmap) or is_dask_array(x):
        return True
    is_sliceable = all(hasattr(x, name) for name in ("shape", "dtype", "__getitem__", "__array__"))
    return is_sliceable and not hasattr(x, "cores") and not backends.find(x)


def dask_array_in(x: Any) -> Any:
    """Take the Dask array out of a wrapper such as a DataArray, so that it stays on its cluster."""
    is_wrapper = hasattr(x, "__dask_graph__") and x.__dask_graph__() and not is_dask_array(x)
    return x.data if is_wrapper and is_dask_array(getattr(x, "data", None)) else x


def as_source(
    x: Any, backend: Any = None, device: Device = None, max_memory: Any = None
) -> Blocks | Array:
    """Return the `Blocks` of a Dask array or a large stored one, and otherwise a dense array."""
    if max_memory is not None and not (max_memory := as_amount(max_memory, "max_memory", "2e9")):
        raise ValueError("max_memory is 0, which leaves no room to work in. Try 2e9.")
    x = dask_array_in(x)
    if not is_chunked(x):
        return as_dense(x, backend, device)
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
