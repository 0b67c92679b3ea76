"""Adding and removing inner nodes, which carry no axis. All of it is exact."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import trring_backends as backends
from trring._base.arrays import eye
from trring._base.inputs import require_memory
from trring._graph.scaled import ScaledNetwork, edge
from trring._graph.tensor import Leg, Tensor, contract


def _renamed(tensor: Tensor, names: Mapping[Leg, Leg]) -> Tensor:
    return Tensor(tensor.array, {names.get(leg, leg): n for leg, n in tensor.legs.items()})


def renumbered(net: ScaledNetwork, numbers: Mapping[int, int]) -> ScaledNetwork:
    """Give the nodes new numbers. Those left out must hold the number 1."""
    names: dict[Leg, Leg] = {(u, v): edge(numbers[u], numbers[v]) for u, v in net.ranks}
    names.update(numbers.items())
    order = sorted(numbers, key=numbers.__getitem__)
    return replace(net, nodes=tuple(_renamed(net.nodes[k], names) for k in order))


def _cheapest_merge(net: ScaledNetwork, node: int) -> tuple[int, int]:
    """Return the storage that merging a node into a neighbour adds at least, and that neighbour."""
    size = net.nodes[node].size

    def growth(into: int) -> int:
        merged = net.nodes[into].size * size // net.nodes[node].length(edge(into, node)) ** 2
        return merged - net.nodes[into].size - size

    return min((growth(into), into) for into in net.neighbours(node) or [0])


def merge_node(net: ScaledNetwork, node: int) -> ScaledNetwork:
    """Contract a node into a neighbour, and leave a 1 in its place."""
    nodes, (growth, into) = list(net.nodes), _cheapest_merge(net, node)
    remedy = f"Keep node {node} in the target graph."
    require_memory(net.like, 3 * growth, f"Merging node {node} into node {into}", remedy)
    nodes[into], nodes[node] = contract(nodes[into], nodes[node]), Tensor(eye(net.like, 1), {})
    for other in set(net.neighbours(node)) - {into}:
        for k in into, other:
            nodes[k] = nodes[k].fuse([edge(node, other), edge(into, other)], edge(into, other))
    return replace(net, nodes=tuple(nodes))


def pruned(net: ScaledNetwork) -> ScaledNetwork:
    """Merge away every inner node that saves no storage."""
    while inner_nodes := range(net.ndim, len(net.nodes)):
        growth, node = min((_cheapest_merge(net, node)[0], node) for node in inner_nodes)
        if growth > 0:
            break
        numbers = {k: k - (k > node) for k in range(len(net.nodes)) if k != node}
        net = renumbered(merge_node(net, node), numbers)
    return net.with_nodes(net.nodes)


def with_bases(net: ScaledNetwork, axes: Collection[int]) -> ScaledNetwork:
    """Split a basis matrix off the core of each axis. What remains becomes a new node."""
    nodes = list(net.nodes)
    for axis in axes:
        node, bonds = len(nodes), nodes[axis].others(axis)
        names: dict[Leg, Leg] = {
            leg: edge(sum(leg) - axis, node) for leg in bonds if isinstance(leg, tuple)
        }
        basis, rest = backends.get(net.like).qr(nodes[axis].arrange([axis], bonds))
        link: dict[Leg, int] = {(axis, node): basis.shape[1]}
        nodes = [_renamed(tensor, names) for tensor in (*nodes, Tensor(rest, link | bonds))]
        nodes[axis] = Tensor(basis, {axis: basis.shape[0], **link})
    return net.with_nodes(nodes)
