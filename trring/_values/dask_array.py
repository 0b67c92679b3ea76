"""A compressed value as a Dask array."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.extras import require
from trring._base.tiles import Tile, tiles
from trring_backends import Array, dtype_name

_CHUNK_ENTRIES = 2**23


def to_dask(
    form_tile: Callable[[Tile], Array], shape: tuple[int, ...], like: Array, chunks: Any
) -> Any:
    """Return the Dask array of NumPy chunks that ``form_tile`` makes, in the dtype of ``like``."""
    da = require("dask.array", "dask", "to_dask")
    from dask import delayed

    dtype = np.dtype(dtype_name(like.dtype))
    if isinstance(chunks, str) and chunks == "auto":
        # Dask's own rule makes cubes, which on many short axes shrink to single entries.
        chunks = tuple(span.stop for span in next(tiles(shape, _CHUNK_ENTRIES)))
    chunks = da.core.normalize_chunks(chunks, shape, dtype=dtype)
    # As a task of their own, the cores travel to each worker once.
    shared = delayed(form_tile, traverse=False)
    meta = np.empty((0,) * len(shape), dtype)
    return da.map_blocks(_chunk, shared, chunks=chunks, dtype=dtype, meta=meta)


def _chunk(form_tile: Callable[[Tile], Array], block_info: Any = None) -> Array:
    block = form_tile(tuple(itertools.starmap(slice, block_info[None]["array-location"])))
    return backends.get(block).to_numpy(block)
