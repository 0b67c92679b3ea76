"""Algorithm 6 of Mickelin and Karaman: round each cycle and path of a network as a ring.

Differences: the cycles share the tolerance, since their errors add up; and a chord of a cycle
counts as an outside part, an identity matrix.
"""

import math
from collections.abc import Iterator
from functools import partial

from trring._base.arrays import eye, rotated
from trring._base.goal import Goal
from trring._base.scaling import times_two_to
from trring._cores.rounding import round_cores
from trring._graph.distance import log2_norm
from trring._graph.messages import noise_floor
from trring._graph.scaled import Approximation, Edge, ScaledNetwork, edge, ring_nodes
from trring._graph.tensor import Leg, Tensor

#: Nodes in order, each with the edge that enters it. The first of a path has none.
Path = dict[int, Edge | None]


def round_by_cycles(net: ScaledNetwork, tolerance: float) -> Approximation:
    """Write the graph as a union of cycles and paths, and call Algorithm 4 on each."""
    chains, result = list(_cycles_and_paths(net)), Approximation(net, 0.0)
    for k, chain in enumerate(chains):
        result = result.then(partial(_round_chain, chain), tolerance, 1 / (len(chains) - k))
    return result


def _cycles_and_paths(net: ScaledNetwork) -> Iterator[Path]:
    """Cover the edges by a basis of cycles, and those on no cycle by paths."""
    import networkx as nx

    for cycle in nx.cycle_basis(net.graph()):
        yield {v: edge(u, v) for u, v in zip(rotated(cycle, -1), cycle, strict=True)}
    paths: list[Path] = []
    for u, v in nx.dfs_edges(nx.Graph(nx.bridges(net.graph()))):
        if not paths or u != list(paths[-1])[-1]:
            paths.append({u: None})
        paths[-1][v] = edge(u, v)
    yield from paths


def _round_chain(chain: Path, net: ScaledNetwork, tolerance: float) -> Approximation:
    """Round the ring whose long indices hold a chain's axes and all other edges at its nodes."""
    if (log2_whole := log2_norm(net)) == -math.inf:
        return Approximation(net.zero(), 0.0)
    bonds = list(zip(chain, chain.values(), rotated(list(chain.values()), 1), strict=True))
    cores = [
        net.nodes[k].arrange([left], net.nodes[k].others(left, right), [right])
        for k, left, right in bonds
    ]

    # Theorem 4.1: a relative error of the ring grows by at most 1 / share in the whole.
    log2_ring = log2_norm(ScaledNetwork(tuple(ring_nodes(cores)), len(cores)))
    share = times_two_to(1.0, log2_whole - log2_ring - _log2_outside(net, chain))
    is_noise = tolerance > 0 and share * tolerance < noise_floor(net)
    rounded = round_cores(
        cores, Goal(None if is_noise else share * tolerance, exact=net.exact, seed=net.seed)
    )

    nodes = list(net.nodes)
    for (k, left, right), core in zip(bonds, rounded.cores, strict=True):
        legs = {left: core.shape[0], **nodes[k].others(left, right)}
        nodes[k] = Tensor(core, legs | {right: core.shape[2]})
    error = rounded.relative_error and rounded.relative_error / share
    return Approximation(net.with_nodes(nodes), error)


def _log2_outside(net: ScaledNetwork, chain: Path) -> float:
    """Return the base-2 logarithm of the product of the norms of the parts outside a chain."""
    nodes = []
    for k, node in enumerate(net.nodes):
        links: list[Leg] = [edge(k, v) for v in net.neighbours(k) if v in chain]
        nodes.append(Tensor(eye(net.like, 1), {}) if k in chain else node.fuse([k, *links], k))
    chords = [r for e, r in net.ranks.items() if set(e) <= set(chain) and e not in chain.values()]
    outside = ScaledNetwork(tuple(nodes), len(nodes), net.exponent)
    return log2_norm(outside) + sum(map(math.log2, chords)) / 2
