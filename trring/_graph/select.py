"""`select_graph`: a cheap graph for an array, a ring or a network."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import trring_backends as backends
from trring._graph.compare import as_network
from trring._graph.dense import DenseSource
from trring._graph.distance import distance
from trring._graph.network import TensorNetwork
from trring._graph.rounding import Cost, round_web
from trring._graph.search import REFERENCE_SHARE, Search
from trring._graph.transform import to_graph
from trring._graph.web import Approximation, Edge, Web, laid_out
from trring._kernels.arguments import as_rtol
from trring._kernels.effort import Effort
from trring._kernels.inputs import as_dense
from trring._kernels.progress import Report, progress_bar
from trring._ring.ring import TensorRing
from trring_backends import Array


def select_graph(
    source: Array | TensorRing | TensorNetwork,
    *,
    rtol: float | None = None,
    allowed: Callable[[frozenset[Edge]], bool] | None = None,
    cost: Callable[[TensorNetwork], float] | None = None,
    progress: bool = False,
) -> TensorNetwork:
    """Search greedily for the graph on which an array costs least, within ``rtol`` in all.

    Each step inserts an edge, deletes one, or moves one of its ends. The search stops when no step
    lowers the cost, so the graph is a local optimum. It adds no nodes; `compress` does.

    Parameters
    ----------
    source : array, TensorRing or TensorNetwork
        A ring or a network is never made dense.
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    allowed : callable, optional
        Given a frozenset of edges ``(u, v)`` with ``u < v``, tells whether that graph may be used.
        An edge of rank 1 is no edge, so a family should include the subgraphs of its members. If
        the source's graph is not allowed, the search starts from the train.
    cost : callable, optional
        Given a `TensorNetwork`, returns the number to minimise. By default, its storage.
    progress : bool, optional
        Show a bar with the best storage and error so far.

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
    Algorithm 9 of Mickelin and Karaman, arXiv:1807.02513.
    """
    for name, function in ("allowed", allowed), ("cost", cost):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")
    is_compressed = isinstance(source, TensorRing | TensorNetwork)
    like = source.cores[0] if is_compressed else as_dense(source, name="source")
    with backends.get(like).scope(like), progress_bar(progress, "select_graph") as report:
        price = _pricing(allowed, cost)
        if not is_compressed:
            dense = DenseSource(like, as_rtol(rtol), "select_graph")
            return dense.deliver(_from_dense(dense, price, report))
        step = partial(_from_web, price=price, report=report)
        return as_network(source)._transformed(step, rtol, "select_graph")


def _pricing(allowed: Callable[[Any], bool] | None, cost: Callable[[Any], float] | None) -> Cost:
    def price(web: Web) -> float:
        if allowed and not allowed(frozenset(web.ranks)):
            return math.inf
        if cost is None:
            return web.storage
        network = TensorNetwork._of(*laid_out(web.scaled_nodes(), web.ndim))
        if math.isnan(value := float(cost(network))):
            raise ValueError(f"cost returned NaN for {network}. Return inf to rule a graph out.")
        return value

    return price


def _from_web(web: Web, tolerance: float, price: Cost, report: Report) -> Approximation:
    search = Search(partial(distance, other=web, resolution=tolerance), tolerance, report, price)
    search.keep(round_web(web, tolerance))
    search.keep(Approximation(web, 0.0))
    return _run(search, round_web(web, REFERENCE_SHARE * tolerance).web)


def _from_dense(source: DenseSource, price: Cost, report: Report) -> Approximation:
    search = Search(source.measure, source.tolerance, report, price)
    search.keep(source.ring(source.problem))
    return _run(search, source.ring(source.sharpened(REFERENCE_SHARE)).web)


def _run(search: Search, reference: Web) -> Approximation:
    for start in _starts(search, reference):
        search.offer(start)
        search.improve(start, Effort(None, math.inf))
    return search.result


def _starts(search: Search, reference: Web) -> Iterator[Web]:
    yield reference
    if search.best is None:
        train = [(k, k + 1) for k in range(reference.ndim - 1)]
        yield to_graph(reference, REFERENCE_SHARE * search.tolerance, train).web
