"""`compress`: the smallest network that we can find for a dense array."""

from functools import partial
from typing import Literal, Unpack, overload

from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.options import TimedOptions
from trring._graph.network import TensorNetwork
from trring._graph_search.dense_source import DenseSource
from trring._graph_search.stages import smallest_network
from trring_backends import Array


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
@front_door
def compress(
    x: Array, *, rtol: float | None, return_info: bool = False, **options: Unpack[TimedOptions]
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
    call = Call("compress", return_info, rtol=rtol, **options)
    with call.running(x := call.dense(x)):
        source = DenseSource(x, call.goal, call.name)
        search = partial(smallest_network, source, call.report)
        return call.result(*source.checked(search, any_graph=True))
