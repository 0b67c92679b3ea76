"""The environment of an edge, as a message from each side, and the truncation of the edge.

The message from ``u`` to ``v`` is the triangle of a QR factorisation of everything on ``u``'s side
of their edge. It stands in for orthogonalising that side, and leaves the cores as they are. On a
tree, the two messages of an edge give the singular values of the array's unfolding there.

A graph with cycles is opened: the edges outside a spanning tree count as free axes. The array is
then a partial trace of the open tree, which bounds how far an error can grow.
"""

import copy
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import trring_backends as backends
from trring._base.arrays import HostArray, adjoint, epsilon, namespace
from trring._base.scaling import peak, times_two_to
from trring._check.tolerance import default_rtol
from trring._graph.scaled import Edge, ScaledNetwork, edge
from trring._graph.tensor import Leg, Tensor
from trring._linalg.truncation import Limit, Truncation, analyse
from trring_backends import Array


class Step(NamedTuple):
    """One crossing of an edge, on a walk that crosses each edge out and back."""

    source: int
    target: int
    is_return: bool


def spanning_tree(net: ScaledNetwork, preferred: Collection[Edge] = ()) -> Any:
    """Span the nodes, with the ``preferred`` edges if possible, and else the thickest.

    Edges of rank 1 join what is not connected.
    """
    import networkx as nx

    graph = nx.path_graph(len(net.nodes))
    graph.add_weighted_edges_from((*pair, rank) for pair, rank in net.ranks.items())
    graph.add_weighted_edges_from((*pair, math.inf) for pair in preferred)
    return nx.maximum_spanning_tree(graph)


def walk(tree: Any, root: int, chords: Iterable[Edge] = ()) -> list[Step]:
    """Walk round a tree, depth first, and out and back along each of the other edges given."""
    import networkx as nx

    excursions: dict[int, list[Step]] = {}
    for u, v in chords:
        excursions.setdefault(u, []).extend([Step(u, v, False), Step(v, u, True)])
    steps = excursions.get(root, [])
    for u, v, kind in nx.dfs_labeled_edges(tree, root):
        if u != v and kind == "forward":
            steps += [Step(u, v, False), *excursions.get(v, [])]
        elif u != v and kind == "reverse":
            steps.append(Step(v, u, True))
    return steps


def noise_floor(net: ScaledNetwork) -> float:
    """Return the relative error below which a truncation only removes rounding noise."""
    return default_rtol(net.like, len(net.ranks)) / 4


class EdgeCut(NamedTuple):
    """Factors for the two ends of an edge, the singular values kept, and the squared error.

    Each factor has one column for each value, and takes the square root of it.
    """

    first: Array
    second: Array
    values: Array
    squared_error: float


def _truncation(first: Array, second: Array, limit: Limit) -> tuple[Truncation, float, float]:
    """Analyse the product of two messages, at norm 1. Return what it was divided by, too."""
    xp = namespace(first)
    product = first @ xp.matrix_transpose(second)
    largest = float(peak(product)) or 1.0
    norm = float(xp.linalg.vector_norm(product / largest))
    scale = largest * (norm or 1.0)
    return analyse(product / scale, limit), scale, norm


def cut_between(first: Array, second: Array, limit: Limit, always: bool = False) -> EdgeCut | None:
    """Cut the edge between two messages, within a squared relative error.

    Return None if the rank stays as it is, unless ``always`` asks for the singular basis anyway.
    """
    # The factors divide by the values kept, which therefore must not be pure noise.
    if limit.allowed < epsilon(first) ** 2:
        return None
    backend, xp = backends.get(first), namespace(first)
    truncation, scale, norm = _truncation(first, second, limit)
    if not norm or (truncation.rank == first.shape[1] and not always):
        return None
    basis, rest = truncation.split(truncation.rank)
    rotation, values, right = backend.svd(rest)
    roots = xp.sqrt(values * scale)
    return EdgeCut(
        xp.matrix_transpose(second) @ adjoint(right) / roots,
        xp.matrix_transpose(adjoint(basis @ rotation) @ first) / roots,
        values,
        float(truncation.squared_errors[truncation.rank]),
    )


class Messages:
    """Nodes under change, with all messages towards a root along a spanning tree.

    Errors here are relative to the open tree. `allowance` and `bound` convert them.
    """

    def __init__(self, net: ScaledNetwork, tree: Any, root: int) -> None:
        self.net, self.nodes = net, list(net.nodes)
        self.triangles: dict[tuple[int, int], Array] = {}
        returns = [step for step in walk(tree, root) if step.is_return]
        scales = [self.send(step.source, step.target) for step in returns]
        scales.append(self.triangle(root, ())[1])
        #: The base-2 logarithm of the open tree's norm.
        self.log2_norm = net.exponent + sum(map(math.log2, scales)) if all(scales) else -math.inf
        # A trace over an edge of rank r has norm √r, and here each edge is seen from both ends.
        closed = {edge(*pair) for pair in tree.edges}
        lengths = (n for k, node in enumerate(self.nodes) for n in node.others(k, *closed).values())
        self._log2_trace_norm = sum(map(math.log2, lengths)) / 4

    def copy(self) -> "Messages":
        other = copy.copy(self)
        other.nodes, other.triangles = list(self.nodes), dict(self.triangles)
        return other

    def allowance(self, tolerance: float, log2_norm: float) -> float:
        """Return the error here that is sure to keep an array of that norm within a tolerance."""
        noise = noise_floor(self.net) if tolerance else 0.0
        sure = times_two_to(tolerance, log2_norm - self.log2_norm - self._log2_trace_norm)
        return max(sure, times_two_to(noise, min(log2_norm - self.log2_norm, 0)))

    def bound(self, error: float, log2_norm: float) -> float:
        """Bound what an error here does to an array of that norm. Noise counts as rounding does."""
        plain = times_two_to(error, max(self.log2_norm - log2_norm, 0))
        if plain <= noise_floor(self.net):
            return plain
        return times_two_to(error, self.log2_norm + self._log2_trace_norm - log2_norm)

    def triangle(self, u: int, legs: Sequence[Leg]) -> tuple[Array, float]:
        """Return a node's triangle on some legs, given the messages on the rest, and its scale."""
        node = self.nodes[u]
        backend, xp = backends.get(node.array), namespace(node.array)
        for leg in node.others(u, *legs):
            if isinstance(leg, tuple) and (key := (sum(leg) - u, u)) in self.triangles:
                weight = xp.matrix_transpose(self.triangles[key])
                node = node.times(weight, [leg], {leg: weight.shape[1]})
        triangle = backend.triangle(node.matrix(*legs))
        scale = float(peak(triangle))
        return triangle / (scale or 1.0), scale

    def pair(self, u: int, v: int) -> tuple[Array, Array]:
        """Return the two messages of an edge, that from ``u`` first."""
        return self.triangles[u, v], self.triangles[v, u]

    def send(self, u: int, v: int) -> float:
        """Renew the message from ``u`` to ``v``, and return the scale taken out of it."""
        self.triangles[u, v], scale = self.triangle(u, [edge(u, v)])
        return scale

    def squared_errors(self, u: int, v: int, allowed: float) -> HostArray:
        """Return an edge's squared error at each rank, resolved as far as ``allowed`` needs."""
        return _truncation(*self.pair(u, v), self.net.limit(allowed))[0].squared_errors

    def cut(self, u: int, v: int, allowed: float, max_rank: int | None = None) -> float:
        """Lower an edge's rank within a squared error or to a cap, and return what that spent."""
        if self.nodes[u].length(edge(u, v)) == 1:
            return 0.0
        if (cut := cut_between(*self.pair(u, v), self.net.limit(allowed, max_rank))) is None:
            self._drop_excess(u, v)
            self._drop_excess(v, u)
            return 0.0
        self.apply(u, v, cut.first, cut.second)
        return cut.squared_error

    def apply(self, u: int, v: int, first: Array, second: Array) -> None:
        """Multiply the two ends of an edge, and its messages, by a factor each."""
        name = edge(u, v)
        for key, factor in ((u, v), first), ((v, u), second):
            self.nodes[key[0]] = self.nodes[key[0]].times(factor, [name], {name: factor.shape[1]})
            message = self.triangles[key] @ factor
            self.triangles[key] = message / (float(peak(message)) or 1.0)

    def _drop_excess(self, u: int, v: int) -> None:
        """Lower, exactly, a rank that exceeds all the other legs of ``u`` together."""
        name, node = edge(u, v), self.nodes[u]
        if node.size < node.length(name) ** 2:
            basis, rest = backends.get(node.array).qr(node.matrix(name))
            legs: dict[Leg, int] = {name: basis.shape[1]}
            rest = namespace(rest).matrix_transpose(rest)
            self.nodes[u] = Tensor(basis, node.others(name) | legs)
            self.nodes[v] = self.nodes[v].times(rest, [name], legs)
            self.send(u, v)
            self.send(v, u)
