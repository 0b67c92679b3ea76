"""`compress`: the smallest network that we can find for a dense array."""

from typing import Any, Literal, Unpack, overload

import trring_backends as backends
from trring._base.effort import Deadline
from trring._base.info import Info, with_info
from trring._base.inputs import as_dense
from trring._base.options import TimedOptions
from trring._base.progress import progress_bar
from trring._base.tracing import eager_if_needed
from trring._cores.factored import Goal
from trring._graph.network import TensorNetwork
from trring._graph_search.dense_source import DenseSource
from trring._graph_search.stages import smallest_network
from trring_backends import Array, Device


@overload
def compress(
    x: Array,
    *,
    rtol: float | None,
    return_info: Literal[False] = False,
    **options: Unpack[TimedOptions],
) -> TensorNetwork: ...
@overload
def compress(
    x: Array, *, rtol: float | None, return_info: Literal[True], **options: Unpack[TimedOptions]
) -> tuple[TensorNetwork, Info]: ...
@overload
def compress(
    x: Array, *, rtol: float | None, return_info: bool, **options: Unpack[TimedOptions]
) -> TensorNetwork | tuple[TensorNetwork, Info]: ...
@eager_if_needed
def compress(
    x: Array,
    *,
    rtol: float | None,
    max_rank: int | None = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: bool = False,
    backend: Any = None,
    device: Device = None,
    return_info: bool = False,
) -> TensorNetwork | tuple[TensorNetwork, Info]:
    """Compress an array to the smallest network found with ``‖net − x‖ ≤ rtol · ‖x‖``.

    The search covers trees, with the axes in any order and basis matrices where they pay; fitted
    rings, in the given order and in the best one; and then moves of edges, chords and refits of the
    whole network. The result is never larger than that of `decompose`.

    Parameters
    ----------
    x : array
        Of any supported library. The network has its library, device and dtype.
    rtol : float
        The relative error allowed, in the Frobenius norm.
    max_rank : int, optional
        A cap on every rank. If no network found under it meets ``rtol``, one is cut down to it,
        with a `ToleranceWarning`.
    max_time : float, optional
        Seconds after which the search returns its best network so far. One sweep and the final
        check always finish. Without it, the effort is fixed and the result repeatable.
    seed : int, optional
        Seeds the sketches and the fits. The bound holds for every seed.
    progress : bool, optional
        Show a bar with the best storage and error so far.
    backend, device : optional
        Move ``x`` there first.
    return_info : bool, optional
        Return ``(net, info)``, with the measured error. See `Info`.

    Examples
    --------
    The first axis is coupled to the third, and the second to the fourth. No ring in this order of
    the axes can keep the two pairs apart:

    >>> t = np.linspace(0, 1, 12)
    >>> pair = np.cos(t[:, None] - t)
    >>> x = np.einsum("ac,bd->abcd", pair, pair)
    >>> net = tr.compress(x, rtol=1e-10)
    >>> net.edges, net.storage
    ({(0, 2): 2, (1, 3): 2}, 96)
    """
    goal, deadline = Goal.of(rtol, max_rank, seed), Deadline(max_time)
    x = as_dense(x, backend, device)
    with backends.get(x).scope(x), progress_bar(progress, "compress") as report:
        source = DenseSource(x, goal, "compress", deadline)
        network, error = source.checked(lambda: smallest_network(source, report), any_graph=True)
    info = Info(error, "compress", stop_reason=deadline.stop_reason)
    return with_info(network, info, return_info)
