"""`select_graph`: a cheap graph for an array, a ring or a network."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Literal, Unpack, overload

from trring._base.arguments import as_choice
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.options import SearchOptions
from trring._graph.checks import as_edges
from trring._graph.network import TensorNetwork
from trring._graph.scaled import Edge
from trring._graph_search.dense_source import DenseSource
from trring._graph_search.search import Allowed
from trring._graph_search.selection import Selection
from trring._ring.ring import TensorRing
from trring_backends import Array


class _Options(SearchOptions, total=False):
    allowed: Allowed | None
    cost: Callable[[TensorNetwork], float] | None
    method: str
    start: Iterable[Edge] | None


@overload
def select_graph(
    source: Array | TensorRing | TensorNetwork,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> TensorNetwork: ...
@overload
def select_graph(
    source: Array | TensorRing | TensorNetwork,
    *,
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[TensorNetwork, Info]: ...
@overload
def select_graph(
    source: Array | TensorRing | TensorNetwork, *, return_info: bool, **options: Unpack[_Options]
) -> TensorNetwork | tuple[TensorNetwork, Info]: ...
@front_door
def select_graph(
    source: Array | TensorRing | TensorNetwork,
    *,
    allowed: Allowed | None = None,
    cost: Callable[[TensorNetwork], float] | None = None,
    method: str = "moves",
    start: Iterable[Edge] | None = None,
    return_info: bool = False,
    **options: Unpack[SearchOptions],
) -> TensorNetwork | tuple[TensorNetwork, Info]:
    """Search for the graph on which an array costs least, within ``rtol`` in all.

    The graph is a local optimum. The search adds no nodes; `compress` does.

    Parameters
    ----------
    source : array, TensorRing or TensorNetwork
        A ring or a network is never made dense.
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    allowed : callable, optional
        Given a frozenset of edges ``(u, v)`` with ``u < v``, tells whether that graph may be used.
        An edge of rank 1 is no edge, so a family should include the subgraphs of its members. If
        the source's graph is not allowed, the search starts from the train, or else from a tree
        of the family.
    cost : callable, optional
        Given a `TensorNetwork`, returns the number to minimise. By default, its storage.
    method : {"moves", "greedy"}, optional
        ``"moves"`` inserts edges, deletes them and moves their ends, until no step lowers the
        cost. ``"greedy"`` is Algorithm 9 of [1]: one pass that inserts each edge that lowers it.
    start : iterable of pairs of nodes, optional
        The graph to begin on, as `TensorNetwork.to_graph` takes it. By default, that of the
        source; for a dense array, that of the ring of `decompose`.
    max_rank, max_time, seed, progress, backend, device, return_info : optional
        As for `compress`.

    Raises
    ------
    ValueError
        If the search reaches no graph that is allowed.

    Examples
    --------
    Of six axes, only the second and the fifth are coupled:

    >>> t = np.linspace(0, 1, 10)[:, None]
    >>> waves, ones = np.sin(t * [1, 5, 9]), np.ones((10, 3))
    >>> ring = tr.from_cp([ones, waves, ones, ones, waves, ones])
    >>> net = tr.select_graph(ring, rtol=1e-9)
    >>> net.edges, net.storage, ring.storage
    ({(1, 4): 3}, 100, 260)

    References
    ----------
    [1] Mickelin and Karaman, arXiv:1807.02513.
    """
    for name, function in ("allowed", allowed), ("cost", cost):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")
    call = Call("select_graph", return_info, **options)
    is_greedy = as_choice(method, "method", ["moves", "greedy"]) == "greedy"
    edges = None if start is None else as_edges(start, None)
    selection = Selection(allowed or (lambda edges: True), cost, is_greedy, edges, call)
    if isinstance(source, TensorRing):
        source = TensorNetwork.from_ring(source)
    if isinstance(source, TensorNetwork):
        return source._approximated(call, selection.from_network, method)
    with call.running(x := call.dense(source, "source")):
        dense = DenseSource(x, call.goal, call.name)
        search = partial(selection.from_dense, dense)
        return call.result(*dense.checked(search, any_graph=allowed is None), method)
