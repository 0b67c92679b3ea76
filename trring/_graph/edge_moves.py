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
from trring._graph.distance import log_norm
from trring._graph.messages import Gauge, cut_between, spanning_tree
from trring._graph.scaled import Approximation, Web, edge
from trring._graph.tensor import Tensor
from trring._kernels.arrays import eye, namespace, pad
from trring._kernels.inputs import require_memory
from trring_backends import Array

# The end that stays, and the end that moves.
_ANCHORED, _CARRIED = "anchored", "carried"


class Move(NamedTuple):
    """Carry a factor ``rank`` of the edge between ``anchor`` and ``path[0]`` to ``path[-1]``."""

    anchor: int
    path: tuple[int, ...]
    rank: int


def align(web: Web, tolerance: float, anchor: int, start: int, norm: float) -> Approximation:
    """Put an edge in its singular basis, with the weights at the end that is to move."""
    gauge = Gauge(web, spanning_tree(web, [edge(anchor, start)]), start)
    gauge.send(start, anchor)
    messages = gauge.messages[anchor, start], gauge.messages[start, anchor]
    cut = cut_between(*messages, gauge.allowance(tolerance, norm) ** 2, web.exact, always=True)
    if cut is None:
        return Approximation(web, 0.0)
    roots = namespace(cut.values).sqrt(cut.values)
    gauge.apply(anchor, start, cut.first / roots, cut.second * roots)
    return Approximation(web.with_nodes(gauge.nodes), gauge.bound(math.sqrt(cut.error), norm))


@dataclass(frozen=True)
class Carrier:
    """A network with the end of an edge in transit, and the squared error spent on the way."""

    gauge: Gauge
    anchor: int
    at: int
    spent: float = 0.0

    @classmethod
    def release(cls, web: Web, tree: Any, anchor: int, start: int, rank: int) -> "Carrier":
        """Split an edge into ``rank`` consecutive blocks, and let go of the blocks' index."""
        name, nodes = edge(anchor, start), list(web.nodes)
        whole = nodes[anchor].length(name)
        rank = min(rank, whole)
        rest = -(-whole // rank)
        for k, end in (anchor, _ANCHORED), (start, _CARRIED):
            matrix = nodes[k].matrix(name)
            legs = nodes[k].others(name) | {end: rank, name: rest}
            nodes[k] = Tensor(pad(matrix, (matrix.shape[0], rank * rest)), legs)
        return cls(Gauge(replace(web, nodes=tuple(nodes)), tree, start), anchor, start)

    def step(self, target: int, allowed: float) -> "Carrier":
        """Pass the end to a neighbour in the tree, within a squared error."""
        gauge, name = self.gauge.copy(), edge(self.at, target)
        here, there = gauge.nodes[self.at], gauge.nodes[target]
        backend, xp = backends.get(here.array), namespace(here.array)
        legs = {_CARRIED: here.length(_CARRIED), name: here.length(name)}
        widest = min(here.size // here.length(*legs), here.length(*legs))
        entries = there.size // legs[name] * widest * legs[_CARRIED] + here.length(*legs) ** 2
        require_memory(here.array, 3 * entries, "Moving this edge", "Round the network first.")

        ahead = _block_diagonal(gauge.messages[target, self.at], legs[_CARRIED])
        if cut := cut_between(
            gauge.factor(self.at, list(legs)), ahead, allowed, gauge.web.exact, always=True
        ):
            kept, passed = here.matrix(*legs) @ cut.first, xp.matrix_transpose(cut.second)
        else:
            kept, passed = backend.qr(here.matrix(*legs))
        rank = kept.shape[1]
        passed = xp.matrix_transpose(xp.reshape(passed, (-1, legs[name])))
        gauge.nodes[self.at] = Tensor(kept, here.others(*legs) | {name: rank})
        gauge.nodes[target] = there.times(passed, [name], {name: rank, _CARRIED: legs[_CARRIED]})
        gauge.send(self.at, target)
        return Carrier(gauge, self.anchor, target, self.spent + (cut.error if cut else 0.0))

    def land(self) -> Web:
        """Fix the end where it is."""
        nodes, name = list(self.gauge.nodes), edge(self.anchor, self.at)
        if self.at == self.anchor:
            nodes[self.at] = nodes[self.at].trace(_ANCHORED, _CARRIED)
        else:
            for k, end in (self.anchor, _ANCHORED), (self.at, _CARRIED):
                nodes[k] = nodes[k].fuse([end, name], name)
        return replace(self.gauge.web, nodes=tuple(nodes))


def _block_diagonal(block: Array, count: int) -> Array:
    blocks = eye(block, count)[:, None, :, None] * block[None, :, None, :]
    return namespace(block).reshape(blocks, (count * block.shape[0], count * block.shape[1]))


def _along_path(web: Web, tolerance: float, move: Move, norm: float) -> Approximation:
    tree = spanning_tree(web, [edge(*pair) for pair in pairwise(move.path)])
    carrier = Carrier.release(web, tree, move.anchor, move.path[0], move.rank)
    allowed = carrier.gauge.allowance(tolerance, norm) ** 2 / (len(move.path) - 1)
    for target in move.path[1:]:
        carrier = carrier.step(target, allowed)
    landed = web.with_nodes(carrier.land().nodes)
    return Approximation(landed, carrier.gauge.bound(math.sqrt(carrier.spent), norm))


def carry(web: Web, tolerance: float, move: Move) -> Approximation:
    """Make a move. The bonds on its path are cut only as far as a rigorous bound allows."""
    if (norm := log_norm(web)) == -math.inf:
        return Approximation(web.zero(), 0.0)
    aligned = align(web, tolerance / 2, move.anchor, move.path[0], norm)
    step = partial(_along_path, move=move, norm=norm + math.log2(1 - aligned.error))
    return aligned.then(step, tolerance)
