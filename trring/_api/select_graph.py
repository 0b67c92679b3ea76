"""`select_graph`: a cheap graph for an array, a ring or a network."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, Unpack, overload

import trring_backends as backends
from trring._base.arguments import as_choice
from trring._base.effort import Deadline
from trring._base.info import Info, with_info
from trring._base.inputs import as_dense
from trring._base.options import SearchOptions
from trring._base.progress import progress_bar
from trring._base.tracing import eager_if_needed
from trring._cores.factored import Goal
from trring._graph.checks import as_edges
from trring._graph.network import TensorNetwork
from trring._graph.scaled import Edge
from trring._graph_search.dense_source import DenseSource
from trring._graph_search.search import Allowed
from trring._graph_search.selection import Selection
from trring._ring.ring import TensorRing
from trring_backends import Array, Device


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
@eager_if_needed
def select_graph(
    source: Array | TensorRing | TensorNetwork,
    *,
    rtol: float | None = None,
    allowed: Allowed | None = None,
    cost: Callable[[TensorNetwork], float] | None = None,
    method: str = "moves",
    start: Iterable[Edge] | None = None,
    max_rank: int | None = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: bool = False,
    backend: Any = None,
    device: Device = None,
    return_info: bool = False,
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
    goal, deadline = Goal.of(rtol, max_rank, seed), Deadline(max_time)
    is_greedy = as_choice(method, "method", ["moves", "greedy"]) == "greedy"
    edges = None if start is None else as_edges(start, None)
    if isinstance(source, TensorRing):
        source = TensorNetwork.from_ring(source)
    with progress_bar(progress, "select_graph") as report:
        selection = Selection(
            allowed or (lambda edges: True), cost, goal.max_rank, is_greedy, edges, report, deadline
        )
        if isinstance(source, TensorNetwork):
            network, error = source._moved(backend, device)._approximated(
                selection.from_network, goal, "select_graph", return_info
            )
        else:
            x = as_dense(source, backend, device, "source")
            with backends.get(x).scope(x):
                dense = DenseSource(x, goal, "select_graph", deadline)
                search = partial(selection.from_dense, dense)
                network, error = dense.checked(search, any_graph=allowed is None)
    return with_info(network, Info(error, method, stop_reason=deadline.stop_reason), return_info)
