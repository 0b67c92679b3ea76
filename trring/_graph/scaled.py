"""A network as the algorithms work on it: named legs, cores near 1, and a separate scale."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import trring_backends as backends
from trring._base.arrays import epsilon, eye, zeros
from trring._base.scaling import peak, spread, times_power_of_two
from trring._base.thresholds import THRESHOLDS
from trring._check.tally import dense_error
from trring._graph import contraction
from trring._graph.tensor import Tensor
from trring._linalg.truncation import Limit
from trring_backends import Array

#: Two nodes, the lower first. It also names the leg that joins them.
Edge = tuple[int, int]
#: The number of axes, and the edges in ascending order.
Layout = tuple[int, tuple[Edge, ...]]


def edge(u: int, v: int) -> Edge:
    """Name the edge between two nodes."""
    return (u, v) if u < v else (v, u)


def incident(count: int, edges: Iterable[Edge]) -> list[list[Edge]]:
    """List the edges at each of ``count`` nodes, by ascending neighbour."""
    at: list[list[Edge]] = [[] for _ in range(count)]
    for pair in sorted(edges):
        for node in pair:
            at[node].append(pair)
    return at


def named(cores: Sequence[Array], edges: Iterable[Edge]) -> list[Tensor]:
    """Name the axes of cores: a node's own by its number, and each bond by its edge."""
    return [
        Tensor(core, dict(zip([k, *bonds], map(int, core.shape), strict=True)))
        for k, (core, bonds) in enumerate(zip(cores, incident(len(cores), edges), strict=True))
    ]


def ring_nodes(cores: Sequence[Array]) -> list[Tensor]:
    """Name the axes of a ring's cores. A loop is traced out, and a double edge is fused."""
    count = len(cores)
    names = [edge(k, (k - 1) % count) for k in range(count)] if count > 2 else ["a", "b"]
    nodes = [
        Tensor(core, dict(zip([names[k], k, names[(k + 1) % len(names)]], core.shape, strict=True)))
        for k, core in enumerate(cores)
    ]
    if count == 1:
        return [nodes[0].trace("a", "b")]
    return [node.fuse("ab", (0, 1)) for node in nodes] if count == 2 else nodes


def ring_cores(nodes: Sequence[Tensor]) -> list[Array]:
    """Return the cores of a ring, from nodes joined only to their neighbours in the cycle."""
    count = len(nodes)
    bonds = [[edge(k, (k - 1) % count)] if k or count > 2 else [] for k in range(count)]
    return [node.arrange(bonds[k], [k], bonds[(k + 1) % count]) for k, node in enumerate(nodes)]


def edge_ranks(nodes: Iterable[Tensor]) -> dict[Edge, int]:
    """Return the rank of each edge, in ascending order of the edges."""
    legs = (item for node in nodes for item in node.legs.items())
    return dict(sorted((leg, rank) for leg, rank in legs if isinstance(leg, tuple)))


def laid_out(nodes: Sequence[Tensor], ndim: int) -> tuple[list[Array], Layout]:
    """Return the cores and the layout that a `TensorNetwork` holds. This undoes `named`."""
    edges = tuple(edge_ranks(nodes))
    bonds = incident(len(nodes), edges)
    cores = [node.arrange([k], *([leg] for leg in bonds[k])) for k, node in enumerate(nodes)]
    return cores, (ndim, edges)


def moderate(array: Array) -> tuple[Array, int]:
    """Return ``y, e`` with ``array = 2**e * y``, where the largest entry of ``y`` is near 1."""
    exponent = math.frexp(float(peak(array)))[1]
    return times_power_of_two(array, -exponent), exponent


@dataclass(frozen=True)
class ScaledNetwork:
    """``2**exponent`` times the contraction of ``nodes``, of which ``ndim`` carry an axis.

    ``exact`` says to truncate on the exact path, because a result has failed its check. ``seed``
    is that of the truncations' sketches. An axis in ``bases`` holds coefficients of those columns,
    and counts in the storage at their length.
    """

    nodes: tuple[Tensor, ...]
    ndim: int
    exponent: int = 0
    exact: bool = False
    seed: int = 0
    bases: Mapping[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, nodes: Iterable[Tensor], ndim: int, exponent: int = 0) -> "ScaledNetwork":
        """Take the scale out of the nodes."""
        scaled = []
        for node in nodes:
            array, shift = moderate(node.array)
            scaled.append(Tensor(array, node.legs))
            exponent += shift
        return cls(tuple(scaled), ndim, exponent)

    def with_nodes(self, nodes: Iterable[Tensor]) -> "ScaledNetwork":
        scaled = self.of(nodes, self.ndim, self.exponent)
        return replace(self, nodes=scaled.nodes, exponent=scaled.exponent)

    def shortened(self) -> "ScaledNetwork":
        """Take an orthonormal basis out of each axis that is far longer than its bonds can span."""
        nodes, bases = list(self.nodes), {}
        for k, node in enumerate(self.nodes):
            if (length := node.length(k)) >= THRESHOLDS.long_axis and length**2 > 4 * node.size:
                bases[k], rest = backends.get(node.array).qr(node.arrange([k], node.others(k)))
                nodes[k] = Tensor(rest, {k: rest.shape[0], **node.others(k)})
        return replace(self.with_nodes(nodes), bases=bases) if bases else self

    def lengthened(self) -> "ScaledNetwork":
        """Undo `shortened`."""
        nodes = list(self.nodes)
        for k, basis in self.bases.items():
            columns = basis @ nodes[k].arrange([k], others := nodes[k].others(k))
            nodes[k] = Tensor(columns, {k: basis.shape[0], **others})
        return replace(self.with_nodes(nodes), bases={}) if self.bases else self

    def scaled_nodes(self) -> list[Tensor]:
        """Return nodes that contract to the network, scale included."""
        arrays = spread([node.array for node in self.nodes], self.exponent)
        return [Tensor(array, node.legs) for array, node in zip(arrays, self.nodes, strict=True)]

    @property
    def like(self) -> Array:
        """An array of the cores' library, device and dtype."""
        return self.nodes[0].array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.nodes[k].length(k) for k in range(self.ndim))

    @property
    def sizes(self) -> list[int]:
        """The scalars that each node stands for."""
        sizes = [node.size for node in self.nodes]
        for k, basis in self.bases.items():
            sizes[k] = sizes[k] // basis.shape[1] * basis.shape[0]
        return sizes

    @property
    def storage(self) -> int:
        return sum(self.sizes)

    @cached_property
    def ranks(self) -> dict[Edge, int]:
        return edge_ranks(self.nodes)

    def excess(self, max_rank: int | None) -> int:
        """Add up by how much the ranks exceed a cap."""
        return sum(max(rank - (max_rank or rank), 0) for rank in self.ranks.values())

    def limit(self, allowed: float, max_rank: int | None = None) -> Limit:
        """Describe the truncation of a matrix of norm 1, within a squared error."""
        return Limit(allowed, 1.0, max_rank, self.seed, exact=self.exact)

    def neighbours(self, node: int) -> list[int]:
        return [sum(leg) - node for leg in self.nodes[node].legs if isinstance(leg, tuple)]

    def graph(self) -> Any:
        """Return the graph, for networkx."""
        import networkx as nx

        graph = nx.empty_graph(len(self.nodes))
        graph.add_edges_from(self.ranks)
        return graph

    def zero(self) -> "ScaledNetwork":
        """Return the zero of this shape, which has no edge."""
        lengths = enumerate(node.length(k) for k, node in enumerate(self.nodes))
        nodes = tuple(Tensor(zeros(self.like, [n]), {k: n}) for k, n in lengths)
        return replace(self, nodes=nodes, exponent=0)

    def grown(self, count: int) -> "ScaledNetwork":
        """Add unconnected nodes that carry no axis, up to ``count`` in all."""
        one = Tensor(eye(self.like, 1), {})
        return replace(self, nodes=self.nodes + (one,) * (count - len(self.nodes)))

    def relative_error(self, x: Array) -> float:
        """Measure the relative error against a dense array, block by block."""
        return dense_error(partial(contraction.tile, self.scaled_nodes()), x)


class Approximation(NamedTuple):
    """A network, and its relative distance from the one that it approximates."""

    net: ScaledNetwork
    relative_error: float

    def then(self, step: "Transform", tolerance: float, share: float = 1.0) -> "Approximation":
        """Take a further step, which may spend a share of what is left of the tolerance."""
        # A step given nothing at all would not even remove rounding noise.
        left = max(tolerance - self.relative_error, tolerance * epsilon(self.net.like))
        net, error = step(self.net, share * left / (1 + self.relative_error))
        return Approximation(net, self.relative_error + error * (1 + self.relative_error))


#: Approximates a network within a relative tolerance.
Transform = Callable[[ScaledNetwork, float], Approximation]
