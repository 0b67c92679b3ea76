"""`decompose_batch` for items that are read in blocks, each of which holds whole items."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, detached, to_host
from trring._base.inputs import place, promoted
from trring._base.progress import Report
from trring._base.scaling import quotient
from trring._base.tiles import Tile
from trring._batch.batch import RingBatch, join
from trring._batch.block import BatchGoal, compress_block, plan
from trring._batch.scale import non_finite_items, scaled
from trring._batch.stream import non_finite_error, sample_span
from trring._chunked.blocks import Blocks
from trring._cores.contraction import Cores
from trring._cores.evaluation import full
from trring_backends import Array

T = TypeVar("T")


def compress(blocks: Blocks, goal: BatchGoal, report: Report) -> tuple[RingBatch, BatchGoal]:
    """Check every item in one pass, and compress them in another."""
    if len(bad := np.concatenate(_each(blocks, _non_finite))):
        raise non_finite_error(bad)
    if goal.ranks is None:
        (goal,) = _each(blocks, partial(_plan, goal), select=lambda count: [count // 2])
    batch = join(_each(blocks, partial(_compress, goal), tick=partial(report, 0, 0.0)))
    report(batch.storage, float(to_host(batch.errors).max()))
    backend = backends.get(blocks.home)
    return batch.to(backend, device=backend.device(blocks.home)), goal


def item_errors(batch: RingBatch, xs: Blocks | Array) -> HostArray:
    """Measure the relative error of each item."""
    if not isinstance(xs, Blocks):
        with backends.get(xs).scope(xs):
            cores, (xs,) = promoted(detached(batch.cores), detached([xs]))
            return _errors(cores, xs, slice(None))
    return np.concatenate(_each(xs, partial(_errors, [place(c, xs.like) for c in batch.cores])))


def _each(blocks: Blocks, function: Callable[[Array, slice], T], **options: Any) -> list[T]:
    """Apply a function to the items of each block, and to their span in the batch."""
    visit = partial(_visit, function, blocks.like)
    return blocks.reduce(tuple(range(1, blocks.ndim)), visit, operator.add, **options)


def _visit(function: Callable[[Array, slice], T], like: Array, block: Array, tile: Tile) -> list[T]:
    with backends.get(like).scope(like):
        return [function(place(block, like), tile[0])]


def _non_finite(items: Array, span: slice) -> HostArray:
    return non_finite_items(items) + int(span.start)


def _plan(goal: BatchGoal, items: Array, span: slice) -> BatchGoal:
    return plan(items[sample_span(items, items.shape[0]), ...], goal)


def _compress(goal: BatchGoal, items: Array, span: slice) -> RingBatch:
    return compress_block(items, goal)


def _errors(cores: Cores, items: Array, span: slice) -> HostArray:
    difference = full([core[span, ...] for core in cores]) - items
    (errors, above), (norms, below) = (
        (
            np.sqrt(to_host(stack.energies)),
            0 if stack.exponents is None else to_host(stack.exponents),
        )
        for stack in (scaled(difference), scaled(items))
    )
    return np.array(list(map(quotient, *np.broadcast_arrays(errors, norms, above - below))))
