"""Changing a network's graph: inserting and deleting edges, and going to a given graph."""

import math
from collections.abc import Collection
from functools import partial
from typing import Any

from trring._graph import distance
from trring._graph.edge_moves import Move, move_edge
from trring._graph.estimate_moves import estimated_moves, factors
from trring._graph.inner_nodes import merge_node
from trring._graph.rounding import round_network
from trring._graph.scaled import Approximation, Edge, ScaledNetwork, edge

# The share of a tolerance for the steps before the last rounding, which spends it best.
_EARLY_SHARE = 1 / 8


def make_move(net: ScaledNetwork, tolerance: float, move: Move) -> Approximation:
    """Make a move and round."""
    return move_edge(net, _EARLY_SHARE * tolerance, move).then(round_network, tolerance)


def _route(net: ScaledNetwork, graph: Any, u: int, v: int) -> tuple[int, ...] | None:
    """Return the path from ``u`` to ``v`` through the smallest cores, other than their own edge."""
    import networkx as nx

    def weight(a: int, b: int, _: Any) -> int | None:
        return None if {a, b} == {u, v} else net.nodes[a].size + net.nodes[b].size

    try:
        return tuple(nx.shortest_path(graph, u, v, weight=weight))
    except nx.NetworkXNoPath:
        return None


def _deletion(net: ScaledNetwork, path: tuple[int, ...]) -> Move:
    return Move(path[-1], path, net.nodes[path[0]].length(edge(path[0], path[-1])))


def delete_edge(net: ScaledNetwork, tolerance: float, u: int, v: int) -> Approximation:
    """Route an edge along another path between its ends (Algorithm 7)."""
    if edge(u, v) not in net.ranks:
        return round_network(net, tolerance)
    if (path := _route(net, net.graph(), u, v)) is None:
        raise ValueError(
            f"The edge {edge(u, v)}, of rank {net.ranks[edge(u, v)]}, cannot be deleted: no other "
            f"path joins nodes {u} and {v}, so nothing could carry what it carries. "
            "Use to_graph to name the edges that should take its place."
        )
    return make_move(net, tolerance, _deletion(net, path))


def best_insertion(
    net: ScaledNetwork, tolerance: float, pair: Edge, rank: int | None, max_storage: float
) -> tuple[float, Move | None]:
    """Return the least estimated storage with an edge inserted, and the move that gives it."""
    import networkx as nx

    path, options = _route(net, net.graph(), *pair), []
    if path is None or rank == 1 or (log2_norm := distance.log2_norm(net)) == -math.inf:
        return math.inf, None
    for anchor, *rest in path, path[::-1]:
        whole = net.ranks[edge(anchor, rest[0])]
        ranks = factors(whole) if rank is None else [min(rank, whole)]
        routes = nx.path_graph(rest, nx.DiGraph)
        for move, estimate in estimated_moves(
            net, tolerance, log2_norm, anchor, rest[0], routes, ranks, max_storage
        ):
            if move.path[-1] == rest[-1]:
                # An end whose bond can give the whole of ``rank`` comes first.
                options.append((max((rank or 0) - whole, 0), estimate.storage, move))
    return min(options)[1:] if options else (math.inf, None)


def insert_edge(
    net: ScaledNetwork, tolerance: float, u: int, v: int, rank: int | None
) -> Approximation:
    """Split a factor off the bond at either end of a path, and send it directly (Algorithm 8)."""
    _, move = best_insertion(net, tolerance, (u, v), rank, math.inf)
    return make_move(net, tolerance, move) if move else round_network(net, tolerance)


def to_graph(net: ScaledNetwork, tolerance: float, edges: Collection[Edge]) -> Approximation:
    """Route every other edge along the given ones, and insert those of them that save storage."""
    import networkx as nx

    named = {node for pair in edges for node in pair}
    count = max(net.ndim, max(named, default=0) + 1)
    for node in range(net.ndim, len(net.nodes)):
        if node not in named:
            net = merge_node(net, node)
    net = net.with_nodes(net.nodes[:count]).grown(count)
    target = nx.empty_graph(count)
    target.add_edges_from(edges)

    result, early = Approximation(net, 0.0), _EARLY_SHARE * tolerance
    if not all(nx.has_path(target, *pair) for pair in net.ranks):
        # Edges that carry next to nothing need no path.
        result = round_network(net, tolerance)
    while surplus := [pair for pair in result.net.ranks if not target.has_edge(*pair)]:
        pair = min(surplus, key=result.net.ranks.__getitem__)
        if (path := _route(result.net, target, *pair)) is None:
            raise ValueError(
                f"The target graph has no path between nodes {pair[0]} and {pair[1]}, which the "
                f"network joins with rank {result.net.ranks[pair]}. Add edges that connect them."
            )
        step = partial(make_move, move=_deletion(result.net, path))
        result = result.then(step, early, 1 / len(surplus))

    missing = [pair for pair in sorted(edges) if pair not in result.net.ranks]
    for k, pair in enumerate(missing):
        step = partial(_insert_if_smaller, pair=pair)
        result = result.then(step, 2 * early, 1 / (len(missing) - k))
    return result.then(round_network, tolerance)


def _insert_if_smaller(net: ScaledNetwork, tolerance: float, pair: Edge) -> Approximation:
    storage, move = best_insertion(net, tolerance, pair, None, 2 * net.storage)
    moved = make_move(net, tolerance, move) if move and storage < net.storage else None
    return moved if moved and moved.net.storage < net.storage else Approximation(net, 0.0)
