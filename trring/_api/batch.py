"""`decompose_batch`."""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from typing import Literal, Unpack, overload

import trring_backends as backends
from trring._api.source import as_source
from trring._base.arguments import as_amount, as_integer, as_start
from trring._base.arrays import size, to_host
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.inputs import as_array, convert, is_chunked
from trring._base.options import FixedRankOptions, SearchOptions
from trring._base.tracing import require_untraced
from trring._batch.batch import RingBatch, warn_if_any_missed
from trring._batch.block import BatchGoal, compress_block
from trring._batch.stream import Stream
from trring._chunked import batches as chunked
from trring._chunked.blocks import Blocks
from trring_backends import Array


class _Options(SearchOptions, FixedRankOptions, total=False):
    r0: int | None
    shift: int | None
    max_memory: float | None


@overload
def decompose_batch(
    xs: Array, *, return_info: Literal[False] = False, **options: Unpack[_Options]
) -> RingBatch: ...
@overload
def decompose_batch(
    xs: Array, *, return_info: Literal[True], **options: Unpack[_Options]
) -> tuple[RingBatch, Info]: ...
@overload
def decompose_batch(
    xs: Array, *, return_info: bool, **options: Unpack[_Options]
) -> RingBatch | tuple[RingBatch, Info]: ...
@front_door
def decompose_batch(
    xs: Array,
    *,
    ranks: int | Sequence[int] | None = None,
    r0: int | None = None,
    shift: int | None = None,
    max_memory: float | None = None,
    return_info: bool = False,
    **options: Unpack[SearchOptions],
) -> RingBatch | tuple[RingBatch, Info]:
    """Compress many arrays of one shape together, each to within ``rtol`` of its own norm.

    Item ``i`` is what `tr_svd` gives for ``xs[i]``, but the whole batch moves through stacked
    operations. The host reads from the device once for each bond, or at fixed ranks twice in all.

    Parameters
    ----------
    xs : array of shape (B, n_0, ..., n_{d-1})
        It may be on disk or on a Dask cluster, as for `decompose`.
    rtol, max_rank, ranks : optional
        As for `tr_svd`. With ``ranks`` and no ``rtol`` the call can be traced and differentiated.
    r0, shift : int, optional
        As for `tr_svd`. By default they are chosen on a few items; with ``ranks``, the shift is 0.
    max_time : float, optional
        Seconds after which no further shift or ``r0`` is tried. Every item is then compressed.
    max_memory : float, optional
        Bytes of the device's memory to work in; by default, all that is free. A larger batch is
        moved and compressed in chunks, which are halved if memory runs out all the same.
    seed, progress, backend, device : optional
        As for `decompose`. No seed changes the result.
    return_info : bool, optional
        Return ``(batch, info)``, with the largest error of any item, the shift and ``r0``.

    Examples
    --------
    >>> xs = np.stack([tr.random_ring((5, 6, 7), (1, r, r), seed=r).full() for r in (1, 2, 3)])
    >>> batch = tr.decompose_batch(xs, rtol=1e-8)
    >>> [ring.ranks for ring in batch]
    [(1, 1, 1), (1, 2, 2), (1, 3, 3)]
    >>> bool(batch.errors.max() <= 1e-8)
    True
    """
    call = Call("decompose_batch", return_info, **options)
    rtol, max_rank, backend, device = call.goal.rtol, call.goal.max_rank, call.backend, call.device
    xs = as_source(xs, backend, device, max_memory) if is_chunked(xs) else as_array(xs, "xs")
    max_memory = None if max_memory is None else as_amount(max_memory, "max_memory", "2e9")
    if xs.ndim < 2 or size(xs) == 0:
        raise ValueError(
            f"xs has shape {tuple(xs.shape)}, but a batch has shape (B, n_0, ...), "
            "with at least one item and no empty axis."
        )
    if shift is not None or ranks is not None:
        shift = 0 if shift is None else as_integer(shift, "shift") % (xs.ndim - 1)
    ranks, r0 = as_start(xs.ndim - 1, ranks, max_rank, r0, shift or 0)
    # The compiler of PyTorch 2.9 cannot trace `vars`.
    shared = {field.name: getattr(call.goal, field.name) for field in fields(call.goal)}
    goal = BatchGoal(**shared, ranks=ranks, shift=shift, r0=r0)

    if isinstance(xs, Blocks):
        like, compress = xs.home, partial(chunked.compress, xs)
    elif backends.get(xs).is_traced(xs) and ranks is not None and rtol is None and not return_info:
        return compress_block(convert(xs, backend, device), goal)
    else:
        require_untraced([xs], "return_info" if return_info else "Choosing ranks or checking rtol")
        stream = Stream(xs, backend, device, max_memory)
        like, compress = stream.like, partial(stream.compress)
    with call.running(like):
        batch, goal = compress(goal, call.report)
    warn_if_any_missed(batch, rtol, ranks is not None, max_rank)
    if not return_info:
        return batch
    worst, r0 = float(to_host(batch.errors).max()), int(batch.ranks[0, goal.shift])
    return call.result(batch, worst, "tr_svd", shift=goal.shift, r0=r0)
