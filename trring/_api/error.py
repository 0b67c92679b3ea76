"""`relative_error`."""

from typing import Any, overload

import trring_backends as backends
from trring._api.source import as_source
from trring._base.arrays import like
from trring._base.inputs import is_chunked, require_together
from trring._base.tracing import eager_if_needed, require_untraced
from trring._batch.batch import RingBatch
from trring._check.tally import dense_error
from trring._chunked import solve as chunked
from trring._chunked.batches import item_errors
from trring._chunked.blocks import Blocks
from trring._graph.network import TensorNetwork
from trring._operator.operator import RingOperator
from trring._ring.ring import TensorRing
from trring._values.compressed import Compressed, in_one_format
from trring_backends import Array


@overload
def relative_error(approx: RingBatch, x: Any, *, max_memory: float | None = None) -> Array: ...
@overload
def relative_error(
    approx: TensorRing | TensorNetwork | RingOperator, x: Any, *, max_memory: float | None = None
) -> float: ...
@eager_if_needed
def relative_error(approx: Compressed, x: Any, *, max_memory: float | None = None) -> Any:
    """Measure ``‖approx − x‖ / ‖x‖`` in the Frobenius norm, without forming all of ``approx``.

    Parameters
    ----------
    approx : TensorRing, TensorNetwork, RingOperator or RingBatch
    x : array, or one of those
        An array is read in blocks, so it may be a memory map, an HDF5 dataset, a Zarr or a Dask
        array. A compressed value stays compressed, and the result is accurate even when the two
        nearly cancel.
    max_memory : float, optional
        As for `decompose`.

    Returns
    -------
    float, or for a batch an array with one for each item
        If ``x`` is zero, this is 0 when ``approx`` is too, and infinity otherwise.

    Examples
    --------
    >>> ring = tr.random_ring((4, 5, 6), ranks=2)
    >>> round(tr.relative_error(1.25 * ring, ring.full()), 6)
    0.25
    """
    if not isinstance(approx, Compressed):
        raise TypeError(
            f"approx must be a ring, network, operator or batch, not {type(approx).__name__}. "
            "The order is relative_error(approx, x)."
        )
    ours = approx.cores[0]
    library = backends.get(ours)
    if isinstance(x, Compressed):
        approx, x = in_one_format(approx, x, ("approx", "x"))
        require_untraced([*approx.cores, *x.cores], "relative_error")
        with library.scope(approx.cores[0]):
            return approx._relative_error(x)

    # Values that are read from a file belong to no library yet, so they join the cores.
    x = as_source(x, library, approx.device, max_memory) if is_chunked(x) else as_source(x)
    if tuple(x.shape) != approx._dense_shape:
        raise ValueError(
            f"approx has shape {approx._dense_shape} but x has shape {tuple(x.shape)}."
        )
    if not isinstance(x, Blocks):
        require_together(ours, x, ("approx", "x"))
        require_untraced([ours, x], "relative_error")
    if isinstance(approx, RingBatch):
        return like(approx.errors, item_errors(approx, x))
    if isinstance(x, Blocks):
        there = backends.get(x.like)
        return chunked.error(x, approx.to(there, device=there.device(x.like))._form_tile)
    with library.scope(x):
        return dense_error(approx._form_tile, x)
