"""Exact operations on the nodes of networks. All can be traced and differentiated."""

import math
from collections.abc import Sequence
from dataclasses import replace

import trring_backends as backends
from trring._base.arrays import eye, namespace, pad, zeros
from trring._base.inputs import require_memory
from trring._graph import contraction
from trring._graph.balancing import balanced, rebalanced
from trring._graph.inner_nodes import pruned, renumbered
from trring._graph.scaled import ScaledNetwork, edge, edge_ranks, incident
from trring._graph.tensor import Tensor, contract, mirror
from trring._values.indices import AxisChange
from trring_backends import Array

Nodes = Sequence[Tensor]

_REMEDY = "Round the two networks first, or more coarsely."


def add(first: Nodes, second: Nodes) -> list[Tensor]:
    """Add on the union of two graphs: ranks add up along a spanning tree, and are shared off it.

    The tree makes every node take the same term. For a ring this is Theorem 3.3 of Mickelin and
    Karaman, and as there, sharing is what lets rounding see what the terms have in common.
    """
    import networkx as nx

    first, second = _on_the_same_nodes(first, second)
    one, other = edge_ranks(first), edge_ranks(second)
    graph = nx.path_graph(len(first))
    graph.add_weighted_edges_from((*e, max(one.get(e, 1), other.get(e, 1))) for e in one | other)
    tree = {edge(*pair) for pair in nx.maximum_spanning_tree(graph).edges}
    if (one.keys() & other.keys()) - tree:
        # An edge that is shared must not be lopsided in a different way for each term.
        first, second = map(_levelled, (first, second))

    nodes = []
    for k, bonds in enumerate(incident(len(first), tree | one.keys() | other.keys())):
        a, b = (term[k].arrange([k], *([bond] for bond in bonds)) for term in (first, second))
        offsets = [0, *(one.get(bond, 1) if bond in tree else 0 for bond in bonds)]
        shape = [max(m, n + offset) for m, n, offset in zip(a.shape, b.shape, offsets, strict=True)]
        require_memory(a, 3 * math.prod(shape), "The sum", _REMEDY)
        core = pad(a, shape) + pad(_shifted(b, offsets), shape)
        nodes.append(Tensor(core, dict(zip([k, *bonds], shape, strict=True))))
    return nodes


def multiply(first: Nodes, second: Nodes) -> list[Tensor]:
    """Multiply entry by entry, on the union of two graphs. So do the ranks."""
    nodes, factors = [], _on_the_same_nodes(rebalanced(first), rebalanced(second))
    for k, (a, b) in enumerate(zip(*factors, strict=True)):
        require_memory(a.array, 2 * a.size * b.size // a.length(k), "The product", _REMEDY)
        renamed = {k if leg == k else mirror(leg): n for leg, n in b.legs.items()}
        node = contract(a, Tensor(b.array, renamed), kept=[k])
        for bond in a.others(k) | b.others(k):
            node = node.fuse([bond, mirror(bond)], bond)
        nodes.append(node)
    return nodes


def changed(nodes: Nodes, changes: Sequence[AxisChange]) -> tuple[Nodes, int] | Array:
    """Change every axis. Return the nodes and the number of axes, or the value if none remains."""
    nodes, kept = list(rebalanced(nodes)), []
    for axis, apply, is_dropped in changes:
        if axis is None:
            axis = len(nodes)
            nodes.append(Tensor(eye(nodes[0].array, 1), {}))
        bonds = nodes[axis].others(axis)
        matrix = apply(nodes[axis].arrange([axis], bonds), 0)
        nodes[axis] = Tensor(matrix, {axis: matrix.shape[0], **bonds})
        kept += [] if is_dropped else [axis]
    if not kept:
        return contraction.full(rebalanced(nodes), 0)
    # The node of a dropped axis stays as an inner node, unless merging it saves storage.
    order = [*kept, *(k for k in range(len(nodes)) if k not in kept)]
    net = renumbered(ScaledNetwork(tuple(nodes), len(kept)), {k: order.index(k) for k in order})
    if len(kept) < len(changes) and not _is_traced(nodes):
        net = pruned(replace(net, nodes=tuple(rebalanced(net.nodes))))
    return net.scaled_nodes(), len(kept)


def _on_the_same_nodes(*terms: Nodes) -> list[Nodes]:
    """Give each term as many inner nodes as any has."""
    count = max(map(len, terms))
    return [ScaledNetwork(tuple(term), 0).grown(count).nodes for term in terms]


def _is_traced(nodes: Nodes) -> bool:
    return any(backends.get(node.array).is_traced(node.array) for node in nodes)


def _levelled(nodes: Nodes) -> Nodes:
    if _is_traced(nodes):
        return nodes
    nodes, exponent = balanced(nodes)
    return ScaledNetwork(tuple(nodes), 0, exponent).scaled_nodes()


def _shifted(array: Array, offsets: Sequence[int]) -> Array:
    """Put so many zeros in front, along each axis."""
    for axis, offset in enumerate(offsets):
        if offset:
            filler = zeros(array, (*array.shape[:axis], offset, *array.shape[axis + 1 :]))
            array = namespace(array).concat([filler, array], axis=axis)
    return array
