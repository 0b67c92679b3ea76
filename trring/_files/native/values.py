"""The ring or the network in a coded file, within the file's bounds."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base import margins
from trring._base.arrays import HostArray
from trring._base.goal import Goal
from trring._base.inputs import in_double
from trring._base.scaling import times_power_of_two
from trring._base.tiles import Tile
from trring._check.tally import dense_error
from trring._check.tolerance import default_rtol, warn
from trring._chunked import solve
from trring._chunked.blocks import Blocks
from trring._chunked.source import as_blocks
from trring._codec.format.block import Block, Coded, working_dtype
from trring._codec.format.fields import require, require_room
from trring._codec.format.network import Network
from trring._codec.format.predicted import Predicted
from trring._codec.format.tree import Tree
from trring._codec.search.special import Special
from trring._files.native.coded import CodedArray
from trring._graph.inner_nodes import pruned
from trring._graph.network import TensorNetwork
from trring._graph.scaled import ScaledNetwork, laid_out, ring_cores
from trring._graph.tensor import Tensor
from trring._ring.ring import TensorRing
from trring._svd import paper
from trring._svd.checked import checked_candidate
from trring._svd.problem import Problem
from trring._values.single import exact_train

# Blocks that stay in memory, not yet expanded, while an array that is too large for it is joined.
_CACHED_BLOCKS = 16
# A tree's core may be as large as its block, and is copied on its way to a network.
_NETWORK_BYTES = 16
# An unfolding is judged by a sample of at most so many rows and columns.
_SAMPLED = 192


@np.errstate(all="ignore")
def value_of(array: CodedArray, special: Special) -> TensorRing | TensorNetwork:
    """Return the network that a single block holds, or else a ring that joins the blocks.

    Where either would miss a bound, the decoded array itself becomes one core among identities.
    """
    if not array.shape or not array.records:
        raise ValueError(f"No ring has the shape {array.shape}. Read this file with decode.")
    filled = _Filled(array, special)
    block = filled.block(0)
    value: TensorRing | TensorNetwork | None
    if len(array.records) > 1 or not isinstance(block.body, Coded) or block.body.needs_corrections:
        value = _joined(filled)
    elif (value := _as_it_is(filled, block, block.body)) is None:
        value = TensorNetwork.from_ring(TensorRing._of(exact_train(filled.whole())))
    if filled.has_missing:
        warn(
            f"{array.reader.name} has missing entries, which a network cannot hold. It has made-up "
            "values there, which count in its sums and means. Mask them, or use decode.",
            UserWarning,
        )
    return value


def network_in(array: CodedArray, body: Coded) -> TensorRing | TensorNetwork | None:
    """Return a block's tree or network with nothing added, unless the dtype cannot hold it."""
    if isinstance(body.value, Predicted):
        return None
    dtype = _dtype_of(array)
    with array.reader.blaming():
        if isinstance(body.value, Tree) and (size := math.prod(array.shape)) > 2**19:
            require_room(_NETWORK_BYTES * size, array.reader.max_bytes)
        nodes = tuple(body.value.nodes(working_dtype(dtype, False)))
        net = ScaledNetwork(nodes, len(array.shape), body.exponent)
        net = net if isinstance(body.value, Network) else pruned(net)
        cast = [Tensor(node.array.astype(dtype), node.legs) for node in net.scaled_nodes()]
        if not all(np.isfinite(node.array).all() for node in cast):
            require(isinstance(body.value, Tree), "a core is not finite")
            return None
        if array.layout.is_ring:
            return TensorRing(ring_cores(cast))
        cores, (ndim, edges) = laid_out(cast, net.ndim)
        return TensorNetwork(cores, edges, ndim=ndim)


def _dtype_of(array: CodedArray) -> np.dtype[Any]:
    return working_dtype(array.dtype, array.dtype.name in ("float16", "float32", "complex64"))


class _Filled:
    """An array in floats with nothing missing, and without what only raises its ranks."""

    def __init__(self, array: CodedArray, special: Special) -> None:
        self.shape, self.chunks, self.dtype = array.shape, array.chunks, _dtype_of(array)
        self.array, self._special = array, special
        self.block = functools.lru_cache(_CACHED_BLOCKS)(array.block)
        self.has_missing = self.has_kept = False
        self.is_by_entry = bool(array.bounds.keys() & {"max_error", "max_rel_error"})

    def __array__(self, dtype: Any = None, copy: Any = None) -> HostArray:
        return self.whole()

    def __getitem__(self, tile: Tile) -> HostArray:
        return self._formed(tile, self.block)

    def whole(self) -> HostArray:
        with self.array.reader.blaming():
            require_room(math.prod(self.shape) * self.dtype.itemsize, self.array.reader.max_bytes)

        def once(number: int) -> Block:
            return self.array.block(number) if number else self.block(0)

        return self._formed((slice(None),) * len(self.shape), once)

    def is_bare(self, block: Block) -> bool:
        """Tell whether a block's tree or network is all that its bounds need. Note its gaps."""
        gaps, body = block.gaps, block.body
        values = np.concatenate([gaps.values, *(gaps.exceptions or ())[1:]])
        is_missing = self._special.is_missing(values)
        self.has_missing |= gaps.mask is not None or bool(is_missing.any())
        has_kept = not is_missing[: len(gaps.values)].all()
        self.has_kept |= has_kept
        if not isinstance(body, Coded):
            return False
        self.is_by_entry |= body.corrections is not None
        # Near the end of the range, a sum on the way to an entry could overflow.
        is_huge = body.exponent > np.finfo(self.dtype).maxexp - 16
        return isinstance(body.value, Network) or not (
            has_kept or is_huge or body.needs_corrections or self.is_by_entry
        )

    def _formed(self, tile: Tile, read: Callable[[int], Block]) -> HostArray:
        wanted = [range(n)[span] for n, span in zip(self.shape, tile, strict=True)]
        result = np.empty(tuple(map(len, wanted)), self.dtype)

        def put(number: int, source: Tile, target: Tile) -> None:
            block = read(number)
            with self.array.reader.blaming():
                result[target] = self._part(block, source)

        self.array.side_by_side(put, list(self.array.layout.overlaps(wanted)))
        return result

    def _part(self, block: Block, tile: Tile) -> HostArray:
        body, is_bare = block.body, self.is_bare(block)
        if isinstance(body, Coded) and is_bare:
            working = working_dtype(self.dtype, body.is_single and self.dtype.char in "fF")
            values = times_power_of_two(body.value.expand(working, tile), body.exponent)
            return np.asarray(np.nan_to_num(values.astype(self.dtype, copy=False), copy=False))
        is_coded = isinstance(body, Coded)
        fill = body.values(block.dtype, block.gaps.shape, tile) if isinstance(body, Coded) else 0
        values = block.gaps.restore(np.array(fill), tile) if is_coded else block.values(tile)
        return np.where(self._special.is_missing(values), fill, np.ma.getdata(values))


def _as_it_is(filled: _Filled, block: Block, body: Coded) -> TensorRing | TensorNetwork | None:
    """Return a block's own network, if that keeps the bounds in the dtype that it is given."""
    array = filled.array
    if not filled.is_bare(block) or (net := network_in(array, body)) is None:
        return None
    if isinstance(body.value, Network) or body.is_single or filled.dtype.char in "dD":
        return net
    # Errors that have nothing in common add in squares, so a small one costs next to nothing.
    rounding = dense_error(net._form_tile, filled.whole())
    allowed = margins.UNRELATED_SHARE * array.errors.relative
    return net if rounding <= max(allowed, _excused(filled)) else None


def _excused(filled: _Filled) -> float:
    """Return the relative error that rounding may add. Only ``rtol`` makes room for any."""
    array = filled.array
    is_relative = array.bounds.keys() == {"rtol"} or not (array.bounds or array.errors.rms)
    return default_rtol(np.zeros(1, filled.dtype), len(filled.shape)) if is_relative else 0.0


def _joined(filled: _Filled) -> TensorRing:
    """Factorise the blocks by TR-SVD, within the part of the error that coding kept back."""
    array, free = filled.array, backends.get("numpy").free_memory("cpu")
    share = margins.JOINING_SHARE / 2 * min(array.errors.relative, 1) * (len(array.records) > 1)
    if math.prod(filled.shape) * filled.dtype.itemsize > min(free / 4, array.reader.max_bytes):
        return _joined_out_of_core(filled, share, min(free, array.reader.max_bytes))
    x = filled.whole()
    rtol, rounding = max(share, _excused(filled)), default_rtol(x, x.ndim)
    # Values that were set aside count in the norm here, and may not have counted in the file's.
    if filled.is_by_entry or filled.has_kept or rtol < rounding or not _has_low_ranks(x, rtol):
        return TensorRing._of(exact_train(x))
    problem = Problem.of(x, Goal(rtol), probed=True)
    return TensorRing._of(
        checked_candidate(problem, paper.tr_svd(problem, 0, 1), rtol, problem.x)[0].cores
    )


def _joined_out_of_core(filled: _Filled, share: float, room: float) -> TensorRing:
    """Only a ring of low ranks can stand for an array that is too large to be decoded."""
    dtype, filled.dtype = filled.dtype, working_dtype(filled.dtype, False)
    rtol, x = share or None, as_blocks(filled, None, None, room)
    if isinstance(x, Blocks):
        problem, ring = solve.sweep(x, Goal(rtol))
    else:
        ring = paper.tr_svd(problem := Problem.of(x, Goal(rtol), probed=True), 0, 1)
    if filled.is_by_entry or filled.has_kept:
        warn(
            f"{filled.array.reader.name} is too large to be decoded whole, so its ring is only "
            "within a relative error of it, and single entries may miss their bound. Read parts "
            "of it with open_array."
        )
    return TensorRing._of(checked_candidate(problem, ring, rtol, problem.x)[0].cores).to(
        dtype=dtype
    )


def _has_low_ranks(x: HostArray, rtol: float) -> bool:
    """Guess from a sample whether TR-SVD would halve the ranks of the squarest unfolding."""
    peak = float(np.finfo(x.dtype).max)
    splits = [math.prod(x.shape[:k]) for k in range(1, x.ndim)] or [1]
    matrix = x.reshape(min(splits, key=lambda rows: max(rows, x.size // rows)), -1)
    rng = np.random.default_rng(0)
    sample = matrix[np.ix_(*(rng.choice(n, min(n, _SAMPLED), False) for n in matrix.shape))]
    scale = float(np.abs(sample).max())
    if not 1e3 / math.sqrt(peak) < scale < math.sqrt(peak) / 1e3:
        return not scale
    values = np.linalg.svdvals(in_double(sample))
    return len(values) > 1 and bool(
        np.linalg.norm(values[len(values) // 2 :]) <= rtol * np.linalg.norm(values)
    )
