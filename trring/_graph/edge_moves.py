"""Moving one end of an edge along a path: the step behind Algorithms 7 and 8.

An edge, or a factor of its rank, is detached at one end, which is passed from node to node. At the
last node it makes a new edge, or meets its own other end and is traced out.

Differences: the paper builds block cores and then rounds. Here each bond is truncated as it grows.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import trring_backends as backends
from trring._base.arrays import eye, namespace, pad
from trring._base.inputs import require_memory
from trring._base.integers import ceil_divide
from trring._graph import distance
from trring._graph.messages import Messages, cut_between, spanning_tree
from trring._graph.scaled import Approximation, ScaledNetwork, edge
from trring._graph.tensor import Tensor
from trring_backends import Array

_FIXED, _MOVING = "fixed end", "moving end"


class Move(NamedTuple):
    """Move a factor ``rank`` of the edge between ``anchor`` and ``path[0]`` to ``path[-1]``."""

    anchor: int
    path: tuple[int, ...]
    rank: int


def align(
    net: ScaledNetwork, tolerance: float, anchor: int, start: int, log2_norm: float
) -> Approximation:
    """Put an edge in its singular basis, with the weights at the end that is to move."""
    messages = Messages(net, spanning_tree(net, [edge(anchor, start)]), start)
    messages.send(start, anchor)
    limit = net.limit(messages.allowance(tolerance, log2_norm) ** 2)
    if (cut := cut_between(*messages.pair(anchor, start), limit, always=True)) is None:
        return Approximation(net, 0.0)
    roots = namespace(cut.values).sqrt(cut.values)
    messages.apply(anchor, start, cut.first / roots, cut.second * roots)
    error = messages.bound(math.sqrt(cut.squared_error), log2_norm)
    return Approximation(net.with_nodes(messages.nodes), error)


@dataclass(frozen=True)
class MovingEnd:
    """A network with one end of an edge detached, and the squared error spent on moving it."""

    messages: Messages
    anchor: int
    at: int
    spent: float = 0.0

    @classmethod
    def detach(cls, net: ScaledNetwork, tree: Any, anchor: int, start: int, rank: int) -> Self:
        """Split an edge into ``rank`` consecutive blocks, and detach the blocks' index."""
        name, nodes = edge(anchor, start), list(net.nodes)
        whole = nodes[anchor].length(name)
        rank = min(rank, whole)
        rest = ceil_divide(whole, rank)
        for k, end in (anchor, _FIXED), (start, _MOVING):
            matrix = nodes[k].matrix(name)
            legs = nodes[k].others(name) | {end: rank, name: rest}
            nodes[k] = Tensor(pad(matrix, (matrix.shape[0], rank * rest)), legs)
        return cls(Messages(replace(net, nodes=tuple(nodes)), tree, start), anchor, start)

    def step(self, target: int, allowed: float) -> "MovingEnd":
        """Pass the end to a neighbour in the tree, within a squared error."""
        messages, name = self.messages.copy(), edge(self.at, target)
        here, there = messages.nodes[self.at], messages.nodes[target]
        backend, xp = backends.get(here.array), namespace(here.array)
        legs = {_MOVING: here.length(_MOVING), name: here.length(name)}
        widest = min(here.size // here.length(*legs), here.length(*legs))
        entries = there.size // legs[name] * widest * legs[_MOVING] + here.length(*legs) ** 2
        require_memory(here.array, 3 * entries, "Moving this edge", "Round the network first.")

        incoming = _block_diagonal(messages.triangles[target, self.at], legs[_MOVING])
        outgoing, _ = messages.triangle(self.at, list(legs))
        if cut := cut_between(outgoing, incoming, messages.net.limit(allowed), always=True):
            kept, passed = here.matrix(*legs) @ cut.first, xp.matrix_transpose(cut.second)
        else:
            kept, passed = backend.qr(here.matrix(*legs))
        rank = kept.shape[1]
        passed = xp.matrix_transpose(xp.reshape(passed, (-1, legs[name])))
        messages.nodes[self.at] = Tensor(kept, here.others(*legs) | {name: rank})
        messages.nodes[target] = there.times(passed, [name], {name: rank, _MOVING: legs[_MOVING]})
        messages.send(self.at, target)
        spent = self.spent + (cut.squared_error if cut else 0.0)
        return MovingEnd(messages, self.anchor, target, spent)

    def attach(self) -> ScaledNetwork:
        """Fix the end where it is."""
        nodes, name = list(self.messages.nodes), edge(self.anchor, self.at)
        if self.at == self.anchor:
            nodes[self.at] = nodes[self.at].trace(_FIXED, _MOVING)
        else:
            for k, end in (self.anchor, _FIXED), (self.at, _MOVING):
                nodes[k] = nodes[k].fuse([end, name], name)
        return replace(self.messages.net, nodes=tuple(nodes))


def _block_diagonal(block: Array, count: int) -> Array:
    blocks = eye(block, count)[:, None, :, None] * block[None, :, None, :]
    return namespace(block).reshape(blocks, (count * block.shape[0], count * block.shape[1]))


def _along_path(
    net: ScaledNetwork, tolerance: float, move: Move, log2_norm: float
) -> Approximation:
    tree = spanning_tree(net, [edge(*pair) for pair in pairwise(move.path)])
    end = MovingEnd.detach(net, tree, move.anchor, move.path[0], move.rank)
    allowed = end.messages.allowance(tolerance, log2_norm) ** 2 / (len(move.path) - 1)
    for target in move.path[1:]:
        end = end.step(target, allowed)
    error = end.messages.bound(math.sqrt(end.spent), log2_norm)
    return Approximation(net.with_nodes(end.attach().nodes), error)


def move_edge(net: ScaledNetwork, tolerance: float, move: Move) -> Approximation:
    """Make a move. The bonds on its path are cut only as far as a rigorous bound allows."""
    if (log2_norm := distance.log2_norm(net)) == -math.inf:
        return Approximation(net.zero(), 0.0)
    aligned = align(net, tolerance / 2, move.anchor, move.path[0], log2_norm)
    log2_norm += math.log2(1 - aligned.relative_error)
    return aligned.then(partial(_along_path, move=move, log2_norm=log2_norm), tolerance)
