"""The search of `select_graph`, within a family of graphs."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

from trring._base.call import Call
from trring._base.effort import Effort, Exhausted
from trring._graph.distance import distance
from trring._graph.network import TensorNetwork
from trring._graph.rounding import round_network
from trring._graph.scaled import Approximation, Edge, ScaledNetwork, laid_out
from trring._graph.transform import to_graph
from trring._graph_search.dense_source import DenseSource
from trring._graph_search.greedy import insert_greedily
from trring._graph_search.search import SETTINGS, Allowed, GraphSearch, under_cap


@dataclass(frozen=True)
class Selection:
    """A user's options for `select_graph`, and the search that they describe."""

    allowed: Allowed
    cost: Callable[[TensorNetwork], float] | None
    is_greedy: bool
    start: list[Edge] | None
    call: Call

    def from_network(self, net: ScaledNetwork, tolerance: float) -> Approximation:
        net = net.shortened()
        search = self._search(partial(distance, other=net, resolution=tolerance), tolerance)
        if self.start is None:
            search.keep(round_network(net, tolerance))
            search.keep(Approximation(net, 0.0))
        best = self._run(search, partial(round_network, net, SETTINGS.reference_share * tolerance))
        return best._replace(net=best.net.lengthened())

    def from_dense(self, source: DenseSource) -> Approximation:
        search = self._search(source.measure, source.tolerance)
        if self.start is None:
            search.keep(source.ring(source.problem))
        tight = source.tightened(SETTINGS.reference_share)
        tight = tight if search.best else replace(tight, deadline=self.call.goal.deadline)
        return self._run(search, partial(source.ring, tight))

    def _search(self, measure: Callable[[ScaledNetwork], float], tolerance: float) -> GraphSearch:
        cost = under_cap(self._cost, self.call.goal.max_rank)
        return GraphSearch(measure, tolerance, self.call.report, self.call.goal.deadline, cost)

    def _cost(self, net: ScaledNetwork) -> float:
        if not self.allowed(frozenset(net.ranks)):
            return math.inf
        if self.cost is None:
            return net.storage
        network = TensorNetwork._of(*laid_out(net.lengthened().scaled_nodes(), net.ndim))
        if math.isnan(value := float(self.cost(network))):
            raise ValueError(f"cost returned NaN for {network}. Return inf to rule a graph out.")
        return value

    def _run(self, search: GraphSearch, reference: Callable[[], Approximation]) -> Approximation:
        with suppress(Exhausted):
            if not search.best or self.call.goal.deadline.allows():
                for start in self._starts(search, reference()):
                    if self.is_greedy:
                        insert_greedily(search, start, self.allowed)
                    else:
                        search.offer(start.net)
                        search.improve(start.net, Effort(self.call.goal.deadline, math.inf))
        return search.result

    def _starts(self, search: GraphSearch, reference: Approximation) -> Iterator[Approximation]:
        """Yield the user's start or the source's graph, and others while none is allowed."""

        def on(edges: list[Edge]) -> Approximation:
            step = partial(to_graph, edges=edges)
            return reference.then(step, search.tolerance, SETTINGS.reference_share)

        yield reference if self.start is None else on(self.start)
        train = [(k, k + 1) for k in range(reference.net.ndim - 1)]
        for edges in train, None:
            if search.best is None:
                graph = self._spanning_forest(reference.net) if edges is None else edges
                with suppress(ValueError):  # The forest may leave apart what has to be joined.
                    yield on(graph)

    def _spanning_forest(self, net: ScaledNetwork) -> list[Edge]:
        """Join the axes by edges that keep the graph allowed, the thickest first (Kruskal)."""
        from networkx.utils import UnionFind

        parts, edges = UnionFind(), list[Edge]()
        pairs = combinations(range(net.ndim), 2)
        for u, v in sorted(pairs, key=lambda p: (-net.ranks.get(p, 1), p[1] - p[0])):
            if parts[u] != parts[v] and self.allowed(frozenset([*edges, (u, v)])):
                parts.union(u, v)
                edges.append((u, v))
        return edges
