"""Blocks of a Dask array. Dask schedules the work, and only small results reach the client."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

import trring_backends as backends
from trring._base.arrays import reduce_pairwise
from trring._base.inputs import as_array
from trring._base.tiles import Tile
from trring._chunked.blocks import Blocks, Run, projected_shape
from trring_backends import Array, dtype_name

T = TypeVar("T")


@dataclass(frozen=True)
class DaskBlocks(Blocks):
    """Blocks that are tasks on whichever scheduler Dask is set to use."""

    array: Any

    def reduce(
        self,
        whole: Run,
        function: Callable[[Array, Tile], T],
        combine: Callable[[T, T], T],
        *,
        select: Callable[[int], Sequence[int]] = range,
        tick: Callable[[], None] = lambda: None,
    ) -> T:
        from dask import delayed
        from dask.array.core import slices_from_chunks

        array, visit, merge = self._spanning(whole), _shared(function), _shared(combine)
        chunks, tiles = array.to_delayed().ravel(), slices_from_chunks(array.chunks)
        visits = (delayed(_apply)(visit, chunks[k], tiles[k]) for k in select(len(tiles)))
        result: T = reduce_pairwise(merge, visits).compute()
        tick()
        return result

    def project(self, run: Run, rank: int, function: Callable[[Array], Array]) -> Blocks:
        from dask.array import map_blocks

        array = self._spanning(run)
        ends = projected_shape(array.shape, run, rank)
        chunks = tuple((ends[k],) if k in run else c for k, c in enumerate(array.chunks))
        meta = np.empty((0,) * self.ndim, dtype_name(self.like.dtype))
        array = map_blocks(_apply, _shared(function), array, chunks=chunks, meta=meta)
        layout = replace(self.layout, shape=array.shape, grain=array.chunksize)
        return replace(self, layout=layout, array=array)

    def finish(self, function: Callable[[Array], T]) -> T:
        from dask import delayed

        whole = self.array.rechunk(-1, method="tasks").to_delayed().item()
        result: T = delayed(_apply)(_shared(function), whole).compute()
        return result

    def _spanning(self, whole: Run) -> Any:
        # The other method, peer to peer, writes to the workers' disks.
        return self.array.rechunk(self.layout.block(whole, self.room.block), method="tasks")


def _shared(function: Callable[..., Any]) -> Any:
    """Make a function a task of its own, so that the arrays in it travel to each worker once."""
    from dask import delayed

    return delayed(function, traverse=False, pure=False)


def _apply(function: Callable[..., T], chunk: Array, *arguments: Any) -> T:
    chunk = as_array(chunk)
    return function(backends.get(chunk).to_numpy(chunk), *arguments)


def worker_memory() -> float:
    """Return the bytes that each thread of the smallest worker has, or else of this machine."""
    with suppress(ImportError, ValueError):
        from distributed import get_client

        workers = get_client().scheduler_info(n_workers=-1)["workers"].values()
        if limits := [w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]]:
            return float(min(limits))
    return backends.get("numpy").free_memory("cpu") / (os.cpu_count() or 1)


def require_known_shape(x: Any) -> None:
    """Refuse a Dask array whose chunks have lengths that are yet to be computed."""
    if any(map(math.isnan, x.shape)):
        raise ValueError(
            f"x has shape {x.shape}, with unknown lengths. Call x.compute_chunk_sizes() first."
        )
