"""Keeping a network in range: each index of each edge gets a power of two of its own.

Rounding errors are relative to the product of the cores' norms, so the exponents are chosen to
make that small. They are found on the host, from the largest entry at each index of the bonds.
"""

from collections.abc import Sequence

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, like, namespace, precision, to_host
from trring._base.scaling import (
    ORDINARY_BITS,
    exponents_of,
    is_extreme,
    log2_peak,
    spread,
    times_power_of_two,
)
from trring._graph.tensor import Leg, Tensor

#: For each node and each of its edges, a number for each index.
_AtEnds = dict[tuple[int, Leg], HostArray]

# A network is left as it is unless balancing divides the product of norms by this many bits.
_WORTHWHILE_BITS = 4
# Passes of messages through the graph and back, and then sweeps that level edge after edge.
_MESSAGE_PASSES, _LEVELLING_SWEEPS = 2, 3


def balanced(nodes: Sequence[Tensor]) -> tuple[list[Tensor], int]:
    """Return nodes whose largest entries are about 1, and the exponent that was taken out."""
    sizes = _Sizes(nodes)
    level = {end: np.zeros(nodes[end[0]].length(end[1])) for end in sizes.ends}
    gauge = min(map(sizes.levelled, (level, sizes.from_messages(level))), key=sizes.log2_product)
    if sizes.log2_product(gauge) > sizes.log2_product(level) - _WORTHWHILE_BITS:
        gauge = level
    scaled, exponent = [], 0
    for k, node in enumerate(nodes):
        logs = sizes.scaled(k, gauge)
        shift = int(np.floor(logs.max())) + 1 if logs.max() > sizes.zero / 2 else 0
        if gauge is level:
            scaled.append(Tensor(times_power_of_two(node.array, -shift), node.legs))
        else:
            matrix = node.arrange([k], node.others(k))
            shifts = np.round(np.ravel(logs - sizes.logs[k])) - shift
            matrix = times_power_of_two(matrix, like(namespace(matrix).real(matrix), shifts))
            scaled.append(Tensor(matrix, {k: node.length(k), **node.others(k)}))
        exponent += shift
    return scaled, exponent


def rebalanced(nodes: Sequence[Tensor]) -> Sequence[Tensor]:
    """Return the same network with no partial product out of range: as it is, if it is ordinary.

    Traced cores cannot be read, and get one exponent each.
    """
    arrays, backend = [node.array for node in nodes], backends.get(nodes[0].array)
    is_needed = is_extreme(arrays, None, ORDINARY_BITS)
    if backend.is_traced(is_needed):
        shifts = [exponents_of(log2_peak(array, None)) for array in arrays]
        shifts = [backend.xp.where(is_needed, shift, 0 * shift) for shift in shifts]
        arrays = [times_power_of_two(a, -shift) for a, shift in zip(arrays, shifts, strict=True)]
        exponent = sum(shifts)
    elif is_needed:
        nodes, exponent = balanced(nodes)
        arrays = [node.array for node in nodes]
    else:
        return nodes
    return [Tensor(a, node.legs) for a, node in zip(spread(arrays, exponent), nodes, strict=True)]


class _Sizes:
    """For each node, log₂ of its largest entry at each index of its edges."""

    def __init__(self, nodes: Sequence[Tensor]) -> None:
        self._edges = [list(node.others(k)) for k, node in enumerate(nodes)]
        self.ends = [(k, leg) for k, edges in enumerate(self._edges) for leg in edges]
        #: Stands for the logarithm of zero, and is far below that of any product of two floats.
        self.zero = -16.0 * precision(nodes[0].array).maxexp
        self.logs = []
        for k, node in enumerate(nodes):
            logs = to_host(log2_peak(node.arrange([k], node.others(k)), 0))
            self.logs.append(np.fmax(logs, self.zero).reshape(tuple(node.others(k).values())))

    def scaled(self, k: int, added: _AtEnds, without: Leg = None) -> HostArray:
        """Add numbers along each edge of a node, except one."""
        logs = self.logs[k]
        for axis, leg in enumerate(self._edges[k]):
            if leg != without:
                logs = logs + added[k, leg].reshape(-1, *[1] * (logs.ndim - 1 - axis))
        return logs

    def log2_product(self, gauge: _AtEnds) -> float:
        return sum(float(_log2_norm(self.scaled(k, gauge))) for k in range(len(self.logs)))

    def from_messages(self, level: _AtEnds) -> _AtEnds:
        """Level each edge by the sizes of all that lies on its two sides, as if on a tree."""
        import networkx as nx

        graph = nx.Graph([leg for _, leg in self.ends])
        order = list(nx.dfs_postorder_nodes(graph))
        incoming = dict(level)
        for k in (order + order[::-1]) * _MESSAGE_PASSES:
            for leg in self._edges[k]:
                incoming[_across(k, leg)] = self._slices(k, leg, incoming)
        return {end: np.round((incoming[end] - incoming[_across(*end)]) / 2) for end in self.ends}

    def levelled(self, gauge: _AtEnds) -> _AtEnds:
        """Give the two slices at each index of each edge like norms (Osborne's iteration)."""
        gauge = dict(gauge)
        for end in [end for end in self.ends if end < _across(*end)] * _LEVELLING_SWEEPS:
            other = _across(*end)
            here, there = (self._slices(*side, gauge) for side in (end, other))
            # Each core counts relative to its own norm.
            offset = _log2_norm(there + gauge[other]) - _log2_norm(here + gauge[end])
            gauge[end] = np.round((there - here - offset) / 2)
            gauge[other] = -gauge[end]
        return gauge

    def _slices(self, k: int, leg: Leg, added: _AtEnds) -> HostArray:
        """Return the log₂ norms of a node's slices along an edge, relative to the largest."""
        logs = self.scaled(k, added, without=leg)
        axes = tuple(axis for axis, other in enumerate(self._edges[k]) if other != leg)
        norms = _log2_norm(logs, axes)
        return np.asarray(norms - norms.max())


def _across(k: int, leg: Leg) -> tuple[int, Leg]:
    """Return the other end of an edge."""
    assert isinstance(leg, tuple)
    return sum(leg) - k, leg


def _log2_norm(logs: HostArray, axes: tuple[int, ...] | None = None) -> HostArray:
    top = logs.max(axis=axes, keepdims=True)
    return np.asarray(np.log2(np.exp2(2 * (logs - top)).sum(axis=axes)) / 2 + top.squeeze(axes))
