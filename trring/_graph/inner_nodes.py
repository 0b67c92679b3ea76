"""Adding and removing nodes that carry no axis. All of it is exact."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import trring_backends as backends
from trring._graph.scaled import ScaledNetwork, edge
from trring._graph.tensor import Leg, Tensor, contract
from trring._kernels.arrays import eye
from trring._kernels.inputs import require_memory


def _renamed(node: Tensor, names: Mapping[Leg, Leg]) -> Tensor:
    return Tensor(node.array, {names.get(leg, leg): n for leg, n in node.legs.items()})


def renumbered(net: ScaledNetwork, numbers: Mapping[int, int]) -> ScaledNetwork:
    """Give the nodes new numbers. Those left out must hold the number 1."""
    names: dict[Leg, Leg] = {(u, v): edge(numbers[u], numbers[v]) for u, v in net.ranks}
    names.update(numbers.items())
    order = sorted(numbers, key=numbers.__getitem__)
    return replace(net, nodes=tuple(_renamed(net.nodes[k], names) for k in order))


def _cheapest_merge(net: ScaledNetwork, inner: int) -> tuple[int, int]:
    """Return the storage that merging a node into a neighbour adds at least, and that neighbour."""
    size = net.nodes[inner].size

    def growth(host: int) -> int:
        merged = net.nodes[host].size * size // net.nodes[inner].length(edge(host, inner)) ** 2
        return merged - net.nodes[host].size - size

    return min((growth(host), host) for host in net.neighbours(inner) or [0])


def dissolve(net: ScaledNetwork, inner: int) -> ScaledNetwork:
    """Contract a node into a neighbour, and leave a 1 in its place."""
    nodes, (growth, host) = list(net.nodes), _cheapest_merge(net, inner)
    remedy = f"Keep node {inner} in the target graph."
    require_memory(net.like, 3 * growth, f"Merging node {inner} into node {host}", remedy)
    nodes[host], nodes[inner] = contract(nodes[host], nodes[inner]), Tensor(eye(net.like, 1), {})
    for other in set(net.neighbours(inner)) - {host}:
        for k in host, other:
            nodes[k] = nodes[k].fuse([edge(inner, other), edge(host, other)], edge(host, other))
    return replace(net, nodes=tuple(nodes))


def pruned(net: ScaledNetwork) -> ScaledNetwork:
    """Dissolve every node without an axis that saves no storage."""
    while inner_nodes := range(net.ndim, len(net.nodes)):
        growth, inner = min((_cheapest_merge(net, inner)[0], inner) for inner in inner_nodes)
        if growth > 0:
            break
        numbers = {k: k - (k > inner) for k in range(len(net.nodes)) if k != inner}
        net = renumbered(dissolve(net, inner), numbers)
    return net.with_nodes(net.nodes)


def with_bases(net: ScaledNetwork, axes: Collection[int]) -> ScaledNetwork:
    """Split a basis matrix off the core of each axis. What remains becomes a new node."""
    nodes = list(net.nodes)
    for axis in axes:
        inner, bonds = len(nodes), nodes[axis].others(axis)
        names: dict[Leg, Leg] = {
            leg: edge(sum(leg) - axis, inner) for leg in bonds if isinstance(leg, tuple)
        }
        basis, rest = backends.get(net.like).qr(nodes[axis].arrange([axis], bonds))
        link: dict[Leg, int] = {(axis, inner): basis.shape[1]}
        nodes = [_renamed(node, names) for node in (*nodes, Tensor(rest, link | bonds))]
        nodes[axis] = Tensor(basis, {axis: basis.shape[0], **link})
    return net.with_nodes(nodes)
