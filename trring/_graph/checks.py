"""Checks on the nodes, edges and cores that users pass."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from trring._base.arguments import as_integer
from trring._graph.scaled import Edge, edge, incident
from trring_backends import Array


def as_edge(pair: Any, count: int | None) -> Edge:
    """Accept two different nodes, below ``count`` if that is given, in either order."""
    try:
        u, v = pair
    except (TypeError, ValueError):
        raise TypeError(f"An edge is a pair of nodes, such as (0, 2), not {pair!r}.") from None
    u, v = (as_integer(node, f"Each node of the edge {pair!r}") for node in (u, v))
    for node in u, v:
        if node < 0 or (count is not None and node >= count):
            known = "Nodes count from 0" if count is None else f"The nodes are 0 to {count - 1}"
            raise ValueError(f"The edge ({u}, {v}) names node {node}. {known}.")
    if u == v:
        raise ValueError(f"The edge ({u}, {v}) is a loop. An edge joins two different nodes.")
    return edge(u, v)


def as_edges(edges: Any, count: int | None) -> list[Edge]:
    """Accept pairs of nodes, none of them twice."""
    if not isinstance(edges, Iterable) or isinstance(edges, str):
        raise TypeError(f"edges must list pairs of nodes, such as [(0, 1), (1, 2)], not {edges!r}.")
    pairs = sorted(as_edge(pair, count) for pair in edges)
    for pair, following in pairwise(pairs):
        if pair == following:
            raise ValueError(
                f"The edge {pair} is listed twice. Two edges between the same nodes are one edge, "
                "whose rank is the product of theirs."
            )
    return pairs


def as_cores(cores: Sequence[Array], edges: Sequence[Edge], ndim: int) -> list[Array]:
    """Refuse cores that do not fit the graph. Give a node without an axis its length of 1."""
    if not 1 <= ndim <= len(cores):
        raise ValueError(f"ndim={ndim} must lie between 1 and the number of cores, {len(cores)}.")
    fitted, ranks = [], dict[Edge, int]()
    for k, (core, bonds) in enumerate(zip(cores, incident(len(cores), edges), strict=True)):
        if k >= ndim and core.ndim == len(bonds):
            core = core[None, ...]
        if core.ndim != 1 + len(bonds) or (k >= ndim and core.shape[0] != 1):
            first = "its axis' length" if k < ndim else "1, as it carries no axis"
            raise ValueError(
                f"Core {k} has shape {tuple(core.shape)}, but node {k} has the edges {bonds}. "
                f"Its shape should be {first}, then the rank of each edge in that order."
            )
        for pair, rank in zip(bonds, core.shape[1:], strict=True):
            if ranks.setdefault(pair, rank) != rank:
                raise ValueError(
                    f"The edge {pair} has rank {ranks[pair]} in core {pair[0]} but {rank} in core "
                    f"{k}. A core's bonds are in ascending order of its neighbours."
                )
        fitted.append(core)
    return fitted
