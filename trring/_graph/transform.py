"""Changing a network's graph: inserting and deleting edges, and going to a given graph."""

import math
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

from trring._graph.distance import log_norm
from trring._graph.edge_moves import Move, carry
from trring._graph.estimate_moves import drafts, factors
from trring._graph.inner_nodes import dissolve
from trring._graph.rounding import round_web
from trring._graph.scaled import Approximation, Edge, Web, edge

# The share of a tolerance for the steps before the last rounding, which spends it best.
_EARLY_SHARE = 1 / 8


def make_move(web: Web, tolerance: float, move: Move) -> Approximation:
    """Make a move and round."""
    return carry(web, _EARLY_SHARE * tolerance, move).then(round_web, tolerance)


def _route(web: Web, graph: Any, u: int, v: int) -> tuple[int, ...] | None:
    """Return the path from ``u`` to ``v`` through the smallest cores, other than their own edge."""
    import networkx as nx

    def weight(a: int, b: int, _: Any) -> int | None:
        return None if {a, b} == {u, v} else web.nodes[a].size + web.nodes[b].size

    try:
        return tuple(nx.shortest_path(graph, u, v, weight=weight))
    except nx.NetworkXNoPath:
        return None


def _deletion(web: Web, path: tuple[int, ...]) -> Move:
    return Move(path[-1], path, web.nodes[path[0]].length(edge(path[0], path[-1])))


def delete_edge(web: Web, tolerance: float, u: int, v: int) -> Approximation:
    """Route an edge along another path between its ends (Algorithm 7)."""
    if edge(u, v) not in web.ranks:
        return round_web(web, tolerance)
    if (path := _route(web, web.graph(), u, v)) is None:
        raise ValueError(
            f"The edge {edge(u, v)}, of rank {web.ranks[edge(u, v)]}, cannot be deleted: no other "
            f"path joins nodes {u} and {v}, so nothing could carry what it carries. "
            "Use to_graph to name the edges that should take its place."
        )
    return make_move(web, tolerance, _deletion(web, path))


def _insertions(
    web: Web, tolerance: float, u: int, v: int, rank: int | None, most: float = math.inf
) -> Iterator[tuple[int, int, Move]]:
    """Yield the shortfall from ``rank`` and the drafted storage of each way to insert an edge."""
    import networkx as nx

    path = _route(web, web.graph(), u, v)
    if path is None or rank == 1 or (norm := log_norm(web)) == -math.inf:
        return
    for anchor, *rest in path, path[::-1]:
        whole = web.ranks[edge(anchor, rest[0])]
        ranks = factors(whole) if rank is None else [min(rank, whole)]
        routes = nx.path_graph(rest, nx.DiGraph)
        for move, draft in drafts(web, tolerance, norm, anchor, rest[0], routes, ranks, most):
            if move.path[-1] == rest[-1]:
                yield max((rank or 0) - whole, 0), draft.storage, move


def insert_edge(web: Web, tolerance: float, u: int, v: int, rank: int | None) -> Approximation:
    """Split a factor off the bond at either end of a path, and send it directly (Algorithm 8)."""
    best = min(_insertions(web, tolerance, u, v, rank), default=None)
    return make_move(web, tolerance, best[-1]) if best else round_web(web, tolerance)


def to_graph(web: Web, tolerance: float, edges: Collection[Edge]) -> Approximation:
    """Route every other edge along the given ones, and insert those of them that save storage."""
    import networkx as nx

    named = {node for pair in edges for node in pair}
    count = max(web.ndim, max(named, default=0) + 1)
    for node in range(web.ndim, len(web.nodes)):
        if node not in named:
            web = dissolve(web, node)
    web = web.with_nodes(web.nodes[:count]).grown(count)
    target = nx.empty_graph(count)
    target.add_edges_from(edges)

    result, early = Approximation(web, 0.0), _EARLY_SHARE * tolerance
    if not all(nx.has_path(target, *pair) for pair in web.ranks):
        # Edges that carry next to nothing need no path.
        result = round_web(web, tolerance)
    while surplus := [pair for pair in result.web.ranks if not target.has_edge(*pair)]:
        pair = min(surplus, key=result.web.ranks.__getitem__)
        if (path := _route(result.web, target, *pair)) is None:
            raise ValueError(
                f"The target graph has no path between nodes {pair[0]} and {pair[1]}, which the "
                f"network joins with rank {result.web.ranks[pair]}. Add edges that connect them."
            )
        step = partial(make_move, move=_deletion(result.web, path))
        result = result.then(step, early, 1 / len(surplus))

    missing = [pair for pair in sorted(edges) if pair not in result.web.ranks]
    for k, pair in enumerate(missing):
        step = partial(_insert_if_smaller, pair=pair)
        result = result.then(step, 2 * early, 1 / (len(missing) - k))
    return result.then(round_web, tolerance)


def _insert_if_smaller(web: Web, tolerance: float, pair: Edge) -> Approximation:
    best = min(_insertions(web, tolerance, *pair, None, 2 * web.storage), default=None)
    if best and best[1] < web.storage:
        moved = make_move(web, tolerance, best[-1])
        if moved.web.storage < web.storage:
            return moved
    return Approximation(web, 0.0)
