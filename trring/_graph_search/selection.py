"""The search of `select_graph`, within a family of graphs."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

from trring._graph.distance import distance
from trring._graph.network import TensorNetwork
from trring._graph.rounding import Cost, round_network
from trring._graph.scaled import Approximation, Edge, ScaledNetwork, laid_out
from trring._graph.transform import to_graph
from trring._graph_search.dense_source import DenseSource
from trring._graph_search.search import REFERENCE_SHARE, GraphSearch
from trring._kernels.effort import Deadline, Effort, Exhausted
from trring._kernels.progress import Report


def pricing(allowed: Callable[[Any], bool] | None, cost: Callable[[Any], float] | None) -> Cost:
    def price(net: ScaledNetwork) -> float:
        if allowed and not allowed(frozenset(net.ranks)):
            return math.inf
        if cost is None:
            return net.storage
        network = TensorNetwork._of(*laid_out(net.scaled_nodes(), net.ndim))
        if math.isnan(value := float(cost(network))):
            raise ValueError(f"cost returned NaN for {network}. Return inf to rule a graph out.")
        return value

    return price


@dataclass(frozen=True)
class Family:
    """The graphs that a search may use, and what each costs."""

    allowed: Callable[[frozenset[Edge]], bool]
    price: Cost
    report: Report
    deadline: Deadline

    def from_network(self, net: ScaledNetwork, tolerance: float) -> Approximation:
        search = self._search(partial(distance, other=net, resolution=tolerance), tolerance)
        search.keep(round_network(net, tolerance))
        search.keep(Approximation(net, 0.0))
        return self._run(search, lambda: round_network(net, REFERENCE_SHARE * tolerance).net)

    def from_dense(self, source: DenseSource) -> Approximation:
        search = self._search(source.measure, source.tolerance)
        search.keep(source.ring(source.problem))
        sharp = source.sharpened(REFERENCE_SHARE)
        sharp = sharp if search.best else replace(sharp, deadline=self.deadline)
        return self._run(search, lambda: source.ring(sharp).net)

    def _search(self, measure: Callable[[ScaledNetwork], float], tolerance: float) -> GraphSearch:
        return GraphSearch(measure, tolerance, self.report, self.deadline, self.price)

    def _run(self, search: GraphSearch, reference: Callable[[], ScaledNetwork]) -> Approximation:
        with suppress(Exhausted):
            if not search.best or self.deadline.allows():
                for start in self._starts(search, reference()):
                    search.offer(start)
                    search.improve(start, Effort(self.deadline, math.inf))
        return search.result

    def _starts(self, search: GraphSearch, reference: ScaledNetwork) -> Iterator[ScaledNetwork]:
        """Yield the source's own graph, and others for as long as none is allowed."""
        yield reference
        train = [(k, k + 1) for k in range(reference.ndim - 1)]
        for edges in train, None:
            if search.best is None:
                graph = self._spanning_forest(reference) if edges is None else edges
                with suppress(ValueError):  # The forest may leave apart what has to be joined.
                    yield to_graph(reference, REFERENCE_SHARE * search.tolerance, graph).net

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
