"""Feeding a batch to its device in chunks that fit there."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, item_bytes, size, spans, to_host
from trring._base.inputs import convert
from trring._base.progress import Report, silent
from trring._batch.batch import RingBatch, join
from trring._batch.block import SAMPLE_ENTRIES, BatchGoal, compress_block, plan
from trring._batch.scale import NonFiniteItem, non_finite_items
from trring._kernels.dispatch import hosted, unhosted
from trring_backends import Array, Device

# The copies of a chunk that a sweep holds at its worst, some of them in double precision.
_WORKING_COPIES = 8
# cuSOLVER's batched eigh is reported to fail from about 32,000 matrices on.
_MOST_ITEMS = 2**14
# The sample on which the shift and r0 are chosen: so many items, or fewer if they are large.
_SAMPLE_ITEMS = 8


class Stream:
    """A batch that stays where it is, and moves to its destination a chunk at a time."""

    def __init__(self, xs: Array, backend: Any, device: Device, max_memory: float | None) -> None:
        self._xs, self._destination = xs, (backend, device)
        self._count = int(xs.shape[0])
        self.like = probe = convert(xs[:1, ...], backend, device)
        self._backend = backends.get(probe)
        memory = min(self._backend.free_memory(self._backend.device(probe)), max_memory or math.inf)
        fitting = memory / (_WORKING_COPIES * size(probe) * item_bytes(probe))
        self._step = int(max(min(fitting, _MOST_ITEMS, self._count), 1))

    def compress(self, goal: BatchGoal, report: Report) -> tuple[RingBatch, BatchGoal]:
        """Settle the goal on a sample, and compress."""
        # One chunk shows a bad item at once. Several are scanned before any is worked on.
        if self._step >= self._count or not len(self._non_finite_items()):
            with suppress(NonFiniteItem):
                return self._compressed(goal, report)
        raise non_finite_error(self._non_finite_items())

    def _non_finite_items(self) -> HostArray:
        """Look for them where the batch is, so that it moves only once."""
        chunks = spans(self._count, self._step)
        return np.concatenate([s.start + _non_finite(convert(self._xs[s, ...])) for s in chunks])

    def _compressed(self, goal: BatchGoal, report: Report) -> tuple[RingBatch, BatchGoal]:
        if goal.ranks is None and None in (goal.shift, goal.r0):
            goal = plan(self._chunk(sample_span(self._xs, self._step)), goal)
        batches: list[RingBatch] = []
        for batch in self._blocks(goal):
            batches.append(batch)
            if report is not silent:
                worst = max(float(to_host(done.errors).max()) for done in batches)
                report(sum(done.storage for done in batches), worst)
        batch = join(batches)
        *cores, errors = unhosted([*batch.cores, batch.errors], self.like)
        return RingBatch._of(cores, batch._layout, [errors]), goal

    def _chunk(self, span: slice) -> Array:
        return hosted(convert(self._xs[span, ...], *self._destination))

    def _blocks(self, goal: BatchGoal) -> Iterator[RingBatch]:
        """Compress each chunk. When memory runs out, go on with chunks half as long."""
        start = 0
        while start < self._count:
            stop = min(start + self._step, self._count)
            try:
                batch = compress_block(self._chunk(slice(start, stop)), goal)
            except Exception as error:
                if stop - start == 1 or not self._backend.is_out_of_memory(error):
                    raise
                self._step = (stop - start) // 2
            else:
                yield batch
                start = stop


def sample_span(xs: Array, most: int) -> slice:
    """Pick a few items, evenly spread."""
    count = int(xs.shape[0])
    wanted = min(_SAMPLE_ITEMS, max(SAMPLE_ENTRIES * count // size(xs), 1), most)
    return slice(0, count // wanted * wanted, count // wanted)


def _non_finite(chunk: Array) -> HostArray:
    with backends.get(chunk).scope(chunk):
        return non_finite_items(chunk)


def non_finite_error(bad: HostArray) -> ValueError:
    """Refuse a batch in which the items at these indices hold NaN or infinity."""
    others = f", as do {len(bad) - 1} more items" if len(bad) > 1 else ""
    return ValueError(
        f"Item {bad[0]} of xs has non-finite entries (NaN or infinity){others}. "
        "Replace them, or if they mark missing data, use trring.complete."
    )
