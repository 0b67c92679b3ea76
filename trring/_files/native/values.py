"""The ring or the network in a coded file."""

import functools
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base import margins
from trring._base.arrays import HostArray
from trring._base.goal import Goal
from trring._base.scaling import times_power_of_two
from trring._base.tiles import Tile
from trring._chunked import solve
from trring._chunked.blocks import Blocks
from trring._chunked.source import as_blocks
from trring._codec.format.block import Block, Coded, working_dtype
from trring._codec.format.fields import require
from trring._codec.format.network import Network
from trring._files.native.coded import CodedArray
from trring._graph.inner_nodes import pruned
from trring._graph.network import TensorNetwork
from trring._graph.scaled import ScaledNetwork, laid_out, ring_cores
from trring._graph.tensor import Tensor
from trring._ring.ring import TensorRing
from trring._svd import paper
from trring._svd.checked import checked_candidate
from trring._svd.problem import Problem

# Blocks that stay in memory, not yet expanded, while several are joined.
_CACHED_BLOCKS = 16
# Below this tolerance, the default one joins them.
_LEAST_RTOL = 1e-13


@np.errstate(all="ignore")
def value_of(array: CodedArray) -> TensorRing | TensorNetwork:
    """Return the network that a single block holds, or else a ring that joins the blocks."""
    if not array.shape or not array.records:
        raise ValueError(f"No ring has the shape {array.shape}. Read this file with decode.")
    dtype = working_dtype(array.dtype, array.dtype.name in ("float16", "float32", "complex64"))
    body = array.block(0).body if len(array.records) == 1 else None
    if not isinstance(body, Coded) or body.needs_corrections:
        return _joined(array).to(dtype=dtype)
    with array.reader.blaming():
        nodes = tuple(body.value.nodes(working_dtype(dtype, False)))
        net = ScaledNetwork(nodes, len(array.shape), body.exponent)
        net = net if isinstance(body.value, Network) else pruned(net)
        cast = [Tensor(node.array.astype(dtype), node.legs) for node in net.scaled_nodes()]
        require(all(np.isfinite(node.array).all() for node in cast), "a core is not finite")
        if array.layout.is_ring:
            return TensorRing(ring_cores(cast))
        cores, (ndim, edges) = laid_out(cast, net.ndim)
        return TensorNetwork(cores, edges, ndim=ndim)


class _Unrounded:
    """An array as its blocks' networks give it: in double precision, with nothing missing."""

    def __init__(self, array: CodedArray) -> None:
        self.shape, self.chunks, self._array = array.shape, array.chunks, array
        self.dtype = working_dtype(array.dtype, False)
        self._block = functools.lru_cache(_CACHED_BLOCKS)(array.block)

    def __array__(self, dtype: Any = None, copy: Any = None) -> HostArray:
        return self[(slice(None),) * len(self.shape)]

    def __getitem__(self, tile: Tile) -> HostArray:
        wanted = [range(n)[span] for n, span in zip(self.shape, tile, strict=True)]
        result = np.empty(tuple(map(len, wanted)), self.dtype)
        for number, source, target in self._array.layout.overlaps(wanted):
            block = self._block(number)
            with self._array.reader.blaming():
                result[target] = self._part(block, source)
        return result

    def _part(self, block: Block, tile: Tile) -> HostArray:
        if not isinstance(body := block.body, Coded):
            return np.asarray(np.nan_to_num(block.stored()[tile], posinf=0, neginf=0))
        if body.needs_corrections:
            return body.values(block.dtype, tile)
        return np.asarray(times_power_of_two(body.value.expand(self.dtype, tile), body.exponent))


def _joined(array: CodedArray) -> TensorRing:
    """Factorise the blocks by TR-SVD, within the part of the error that coding kept back."""
    share = margins.JOINING_SHARE / 2 * array.errors.relative if len(array.records) > 1 else 0
    rtol = min(share, margins.JOINING_SHARE) if share > _LEAST_RTOL else None
    x = as_blocks(_Unrounded(array), None, None, backends.get("numpy").free_memory("cpu"))
    if isinstance(x, Blocks):
        problem, ring = solve.sweep(x, Goal(rtol))
    else:
        ring = paper.tr_svd(problem := Problem.of(x, Goal(rtol), probed=True), 0, 1)
    return TensorRing._of(checked_candidate(problem, ring, rtol, problem.x)[0].cores)
