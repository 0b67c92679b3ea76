"""Adding and removing nodes that carry no axis. All of it is exact."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import trring_backends as backends
from trring._graph.scaled import Web, edge
from trring._graph.tensor import Leg, Tensor, contract
from trring._kernels.arrays import eye
from trring._kernels.inputs import require_memory


def _renamed(node: Tensor, names: Mapping[Leg, Leg]) -> Tensor:
    return Tensor(node.array, {names.get(leg, leg): n for leg, n in node.legs.items()})


def renumbered(web: Web, numbers: Mapping[int, int]) -> Web:
    """Give the nodes new numbers. Those left out must hold the number 1."""
    names: dict[Leg, Leg] = {(u, v): edge(numbers[u], numbers[v]) for u, v in web.ranks}
    names.update(numbers.items())
    order = sorted(numbers, key=numbers.__getitem__)
    return replace(web, nodes=tuple(_renamed(web.nodes[k], names) for k in order))


def _cheapest_merge(web: Web, hub: int) -> tuple[int, int]:
    """Return the storage that merging a node into a neighbour adds at least, and that neighbour."""
    size = web.nodes[hub].size

    def growth(host: int) -> int:
        merged = web.nodes[host].size * size // web.nodes[hub].length(edge(host, hub)) ** 2
        return merged - web.nodes[host].size - size

    return min((growth(host), host) for host in web.neighbours(hub) or [0])


def dissolve(web: Web, hub: int) -> Web:
    """Contract a node into a neighbour, and leave a 1 in its place."""
    nodes, (growth, host) = list(web.nodes), _cheapest_merge(web, hub)
    remedy = f"Keep node {hub} in the target graph."
    require_memory(web.like, 3 * growth, f"Merging node {hub} into node {host}", remedy)
    nodes[host], nodes[hub] = contract(nodes[host], nodes[hub]), Tensor(eye(web.like, 1), {})
    for other in set(web.neighbours(hub)) - {host}:
        for k in host, other:
            nodes[k] = nodes[k].fuse([edge(hub, other), edge(host, other)], edge(host, other))
    return replace(web, nodes=tuple(nodes))


def pruned(web: Web) -> Web:
    """Dissolve every node without an axis that saves no storage."""
    while hubs := range(web.ndim, len(web.nodes)):
        growth, hub = min((_cheapest_merge(web, hub)[0], hub) for hub in hubs)
        if growth > 0:
            break
        numbers = {k: k - (k > hub) for k in range(len(web.nodes)) if k != hub}
        web = renumbered(dissolve(web, hub), numbers)
    return web.with_nodes(web.nodes)


def with_bases(web: Web, axes: Collection[int]) -> Web:
    """Split a basis matrix off the core of each axis. What remains becomes a new node."""
    nodes = list(web.nodes)
    for axis in axes:
        hub, bonds = len(nodes), nodes[axis].others(axis)
        names: dict[Leg, Leg] = {
            leg: edge(sum(leg) - axis, hub) for leg in bonds if isinstance(leg, tuple)
        }
        basis, rest = backends.get(web.like).qr(nodes[axis].arrange([axis], bonds))
        link: dict[Leg, int] = {(axis, hub): basis.shape[1]}
        nodes = [_renamed(node, names) for node in (*nodes, Tensor(rest, link | bonds))]
        nodes[axis] = Tensor(basis, {axis: basis.shape[0], **link})
    return web.with_nodes(nodes)
