"""`relative_error`."""

from functools import partial
from typing import Any

import trring_backends as backends
from trring._chunked import solve as chunked
from trring._chunked.blocks import Blocks
from trring._chunked.source import as_source, is_chunked
from trring._cores.distance import ring_tile
from trring._cores.norm import relative_distance
from trring._graph.compare import network_distance, network_tile
from trring._graph.network import TensorNetwork
from trring._kernels.inputs import require_together, require_untraced
from trring._kernels.tiles import dense_error
from trring._ring.ring import TensorRing


def relative_error(
    approx: TensorRing | TensorNetwork, x: Any, *, max_memory: float | None = None
) -> float:
    """Measure ``‖approx − x‖ / ‖x‖`` in the Frobenius norm, without forming all of ``approx``.

    Parameters
    ----------
    approx : TensorRing or TensorNetwork
    x : array, TensorRing or TensorNetwork
        An array is read in blocks, so it may be a memory map, an HDF5 dataset, a Zarr or a Dask
        array. A compressed value stays compressed, and the result is accurate even when the two
        nearly cancel.
    max_memory : float, optional
        As for `decompose`.

    Returns
    -------
    float
        If ``x`` is zero, this is 0 when ``approx`` is too, and infinity otherwise.

    Examples
    --------
    >>> ring = tr.random_ring((4, 5, 6), ranks=2)
    >>> round(tr.relative_error(1.25 * ring, ring.full()), 6)
    0.25
    """
    if not isinstance(approx, TensorRing | TensorNetwork):
        raise TypeError(
            f"approx must be a TensorRing or a TensorNetwork, not {type(approx).__name__}. "
            "The order is relative_error(approx, x)."
        )
    library, is_compressed = (
        backends.get(approx.cores[0]),
        isinstance(x, TensorRing | TensorNetwork),
    )
    if not is_compressed:
        # Values that are read from a file belong to no library yet, so they join the cores.
        x = as_source(x, library, approx.device, max_memory) if is_chunked(x) else as_source(x)
    if tuple(x.shape) != approx.shape:
        raise ValueError(f"approx has shape {approx.shape} but x has shape {tuple(x.shape)}.")
    form_tile = (
        ring_tile if isinstance(approx, TensorRing) else partial(_network_tile, list(approx.edges))
    )
    if isinstance(x, Blocks):
        return chunked.error(x, form_tile, approx.cores)

    ours, theirs = approx.cores[0], x.cores[0] if is_compressed else x
    require_together(ours, theirs, ("approx", "x"))
    require_untraced([ours, theirs], "relative_error")
    with library.scope(ours), library.scope(theirs):
        if not is_compressed:
            return dense_error(partial(form_tile, approx.cores), x)
        if isinstance(approx, TensorRing) and isinstance(x, TensorRing):
            return relative_distance(approx.cores, x.cores)
        return network_distance(approx, x)


def _network_tile(edges: Any, cores: Any, tile: Any) -> Any:
    return network_tile(cores, edges, tile)
