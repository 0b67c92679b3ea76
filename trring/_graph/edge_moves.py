"""Carrying one end of an edge along a path: the move behind Algorithms 7 and 8.

An edge, or a factor of its rank, is let go at one end. That end is passed from node to node, each
bond on the way taking it on and being cut at once. Where it lands it makes a new edge, or closes
on its own other end and vanishes.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import trring_backends as backends
from trring._graph.distance import log2_norm
from trring._graph.messages import Messages, cut_between, spanning_tree
from trring._graph.scaled import Approximation, ScaledNetwork, edge
from trring._graph.tensor import Tensor
from trring._kernels.arrays import eye, namespace, pad
from trring._kernels.inputs import require_memory
from trring._kernels.integers import ceil_divide
from trring_backends import Array

# The end that stays, and the end that moves.
_ANCHORED, _CARRIED = "anchored", "carried"


class Move(NamedTuple):
    """Carry a factor ``rank`` of the edge between ``anchor`` and ``path[0]`` to ``path[-1]``."""

    anchor: int
    path: tuple[int, ...]
    rank: int


def align(
    net: ScaledNetwork, tolerance: float, anchor: int, start: int, norm: float
) -> Approximation:
    """Put an edge in its singular basis, with the weights at the end that is to move."""
    messages = Messages(net, spanning_tree(net, [edge(anchor, start)]), start)
    messages.send(start, anchor)
    sides = messages.triangles[anchor, start], messages.triangles[start, anchor]
    cut = cut_between(*sides, messages.allowance(tolerance, norm) ** 2, net.exact, always=True)
    if cut is None:
        return Approximation(net, 0.0)
    roots = namespace(cut.values).sqrt(cut.values)
    messages.apply(anchor, start, cut.first / roots, cut.second * roots)
    return Approximation(
        net.with_nodes(messages.nodes), messages.bound(math.sqrt(cut.squared_error), norm)
    )


@dataclass(frozen=True)
class MovingEnd:
    """A network with the end of an edge in transit, and the squared error spent on the way."""

    messages: Messages
    anchor: int
    at: int
    spent: float = 0.0

    @classmethod
    def release(
        cls, net: ScaledNetwork, tree: Any, anchor: int, start: int, rank: int
    ) -> "MovingEnd":
        """Split an edge into ``rank`` consecutive blocks, and let go of the blocks' index."""
        name, nodes = edge(anchor, start), list(net.nodes)
        whole = nodes[anchor].length(name)
        rank = min(rank, whole)
        rest = ceil_divide(whole, rank)
        for k, end in (anchor, _ANCHORED), (start, _CARRIED):
            matrix = nodes[k].matrix(name)
            legs = nodes[k].others(name) | {end: rank, name: rest}
            nodes[k] = Tensor(pad(matrix, (matrix.shape[0], rank * rest)), legs)
        return cls(Messages(replace(net, nodes=tuple(nodes)), tree, start), anchor, start)

    def step(self, target: int, allowed: float) -> "MovingEnd":
        """Pass the end to a neighbour in the tree, within a squared error."""
        messages, name = self.messages.copy(), edge(self.at, target)
        here, there = messages.nodes[self.at], messages.nodes[target]
        backend, xp = backends.get(here.array), namespace(here.array)
        legs = {_CARRIED: here.length(_CARRIED), name: here.length(name)}
        widest = min(here.size // here.length(*legs), here.length(*legs))
        entries = there.size // legs[name] * widest * legs[_CARRIED] + here.length(*legs) ** 2
        require_memory(here.array, 3 * entries, "Moving this edge", "Round the network first.")

        ahead = _block_diagonal(messages.triangles[target, self.at], legs[_CARRIED])
        if cut := cut_between(
            messages.factor(self.at, list(legs)), ahead, allowed, messages.net.exact, always=True
        ):
            kept, passed = here.matrix(*legs) @ cut.first, xp.matrix_transpose(cut.second)
        else:
            kept, passed = backend.qr(here.matrix(*legs))
        rank = kept.shape[1]
        passed = xp.matrix_transpose(xp.reshape(passed, (-1, legs[name])))
        messages.nodes[self.at] = Tensor(kept, here.others(*legs) | {name: rank})
        messages.nodes[target] = there.times(passed, [name], {name: rank, _CARRIED: legs[_CARRIED]})
        messages.send(self.at, target)
        return MovingEnd(
            messages, self.anchor, target, self.spent + (cut.squared_error if cut else 0.0)
        )

    def land(self) -> ScaledNetwork:
        """Fix the end where it is."""
        nodes, name = list(self.messages.nodes), edge(self.anchor, self.at)
        if self.at == self.anchor:
            nodes[self.at] = nodes[self.at].trace(_ANCHORED, _CARRIED)
        else:
            for k, end in (self.anchor, _ANCHORED), (self.at, _CARRIED):
                nodes[k] = nodes[k].fuse([end, name], name)
        return replace(self.messages.net, nodes=tuple(nodes))


def _block_diagonal(block: Array, count: int) -> Array:
    blocks = eye(block, count)[:, None, :, None] * block[None, :, None, :]
    return namespace(block).reshape(blocks, (count * block.shape[0], count * block.shape[1]))


def _along_path(net: ScaledNetwork, tolerance: float, move: Move, norm: float) -> Approximation:
    tree = spanning_tree(net, [edge(*pair) for pair in pairwise(move.path)])
    end_in_transit = MovingEnd.release(net, tree, move.anchor, move.path[0], move.rank)
    allowed = end_in_transit.messages.allowance(tolerance, norm) ** 2 / (len(move.path) - 1)
    for target in move.path[1:]:
        end_in_transit = end_in_transit.step(target, allowed)
    landed = net.with_nodes(end_in_transit.land().nodes)
    return Approximation(
        landed, end_in_transit.messages.bound(math.sqrt(end_in_transit.spent), norm)
    )


def move_edge(net: ScaledNetwork, tolerance: float, move: Move) -> Approximation:
    """Make a move. The bonds on its path are cut only as far as a rigorous bound allows."""
    if (norm := log2_norm(net)) == -math.inf:
        return Approximation(net.zero(), 0.0)
    aligned = align(net, tolerance / 2, move.anchor, move.path[0], norm)
    step = partial(_along_path, move=move, norm=norm + math.log2(1 - aligned.relative_error))
    return aligned.then(step, tolerance)
