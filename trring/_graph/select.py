"""`select_graph`: a cheap graph for an array, a ring or a network."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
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
from trring._kernels.effort import Deadline, Effort, Exhausted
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
    max_time: float | None = None,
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
        the source's graph is not allowed, the search starts from the train, or else from a tree
        of the family.
    cost : callable, optional
        Given a `TensorNetwork`, returns the number to minimise. By default, its storage.
    max_time : float, optional
        Seconds after which the search returns its best network so far. The first always finishes.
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
    deadline = Deadline(max_time)
    is_compressed = isinstance(source, TensorRing | TensorNetwork)
    like = source.cores[0] if is_compressed else as_dense(source, name="source")
    with backends.get(like).scope(like), progress_bar(progress, "select_graph") as report:
        family = _Family(allowed or (lambda edges: True), _pricing(allowed, cost), report, deadline)
        if not is_compressed:
            dense = DenseSource(like, as_rtol(rtol), "select_graph", 0, deadline)
            return dense.checked(partial(family.from_dense, dense))[0]
        return as_network(source)._transformed(family.from_web, rtol, "select_graph")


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


@dataclass(frozen=True)
class _Family:
    """The graphs that a search may use, and what each costs."""

    allowed: Callable[[frozenset[Edge]], bool]
    price: Cost
    report: Report
    deadline: Deadline

    def from_web(self, web: Web, tolerance: float) -> Approximation:
        search = self._search(partial(distance, other=web, resolution=tolerance), tolerance)
        search.keep(round_web(web, tolerance))
        search.keep(Approximation(web, 0.0))
        return self._run(search, lambda: round_web(web, REFERENCE_SHARE * tolerance).web)

    def from_dense(self, source: DenseSource) -> Approximation:
        search = self._search(source.measure, source.tolerance)
        search.keep(source.ring(source.problem))
        sharp = source.sharpened(REFERENCE_SHARE)
        sharp = sharp if search.best else replace(sharp, deadline=self.deadline)
        return self._run(search, lambda: source.ring(sharp).web)

    def _search(self, measure: Callable[[Web], float], tolerance: float) -> Search:
        return Search(measure, tolerance, self.report, self.deadline, self.price)

    def _run(self, search: Search, reference: Callable[[], Web]) -> Approximation:
        with suppress(Exhausted):
            if not search.best or self.deadline.allows():
                for start in self._starts(search, reference()):
                    search.offer(start)
                    search.improve(start, Effort(self.deadline, math.inf))
        return search.result

    def _starts(self, search: Search, reference: Web) -> Iterator[Web]:
        """Yield the source's own graph, and others for as long as none is allowed."""
        yield reference
        train = [(k, k + 1) for k in range(reference.ndim - 1)]
        for edges in train, None:
            if search.best is None:
                graph = self._spanning_forest(reference) if edges is None else edges
                with suppress(ValueError):  # The forest may leave apart what has to be joined.
                    yield to_graph(reference, REFERENCE_SHARE * search.tolerance, graph).web

    def _spanning_forest(self, web: Web) -> list[Edge]:
        """Join the axes by edges that keep the graph allowed, the thickest first (Kruskal)."""
        from networkx.utils import UnionFind

        parts, edges = UnionFind(), list[Edge]()
        pairs = combinations(range(web.ndim), 2)
        for u, v in sorted(pairs, key=lambda p: (-web.ranks.get(p, 1), p[1] - p[0])):
            if parts[u] != parts[v] and self.allowed(frozenset([*edges, (u, v)])):
                parts.union(u, v)
                edges.append((u, v))
        return edges
