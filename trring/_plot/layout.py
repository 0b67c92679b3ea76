"""Where to put the nodes of a graph, their free axes, and the labels of its edges."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from trring._base.arrays import HostArray

# Places along an edge where its label may go, the most natural first.
_ALONG = np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74])
# The distance from other edges at which a label clearly belongs to its own.
_CLEARANCE = 0.22


def positions(ndim: int, pairs: Collection[tuple[int, int]]) -> HostArray:
    """Place the nodes in the complex plane, with the closest two a unit apart.

    A ring, with or without chords and gaps, goes on a circle in the order of its axes. Any other
    graph is laid out so that distances follow the lengths of paths.
    """
    import networkx as nx

    graph = nx.empty_graph(max(ndim, *(max(pair) + 1 for pair in pairs), 1))
    graph.add_edges_from(pairs)
    count, is_split = len(graph), not nx.is_connected(graph)
    is_ring = all(graph.has_edge(k, (k + 1) % ndim) for k in range(ndim))
    if count == ndim and (is_ring or is_split):
        points = 1j * np.exp(-2j * np.pi * (np.arange(count) - (count % 2 == 0) / 2) / count)
    else:
        lengths = dict(nx.shortest_path_length(graph))
        apart = 1 + max(max(row.values()) for row in lengths.values()) / 2
        table = {u: {v: lengths[u].get(v, apart) for v in graph} for u in graph}
        placed = nx.kamada_kawai_layout(graph, dist=table)
        points = np.array([complex(*placed[node]) for node in graph])
        # Turn the edges upright or level as far as possible, and the long side across the page.
        points *= np.exp(-0.25j * np.angle(sum((points[u] - points[v]) ** 4 for u, v in pairs)))
        points *= 1j if np.ptp(points.imag) > 1.01 * np.ptp(points.real) else 1
    gaps = np.abs(points[:, None] - points)[np.triu_indices(count, 1)]
    return np.asarray(points / max(gaps.min(), np.median(gaps) / count) if count > 1 else points)


def free_direction(point: complex, neighbours: Sequence[complex], centre: complex) -> complex:
    """Return the direction from a node that is farthest from its edges, or else outwards."""
    if not neighbours:
        return complex(np.exp(1j * np.angle(point - centre if point != centre else 1j)))
    angles = np.sort(np.angle(np.array(neighbours) - point))
    gaps = np.diff(angles, append=angles[0] + 2 * math.pi)
    middles = np.exp(1j * (angles + gaps / 2))
    outwards = np.cos(np.angle(middles) - np.angle(point - centre))
    return complex(middles[np.argmax(gaps + 0.1 * outwards)])


def label_spot(points: HostArray, pairs: Collection[tuple[int, int]], u: int, v: int) -> complex:
    """Return a point near the middle of the edge ``(u, v)`` that is clear of the other edges."""
    spots = points[u] + _ALONG * (points[v] - points[u])
    others = np.array([pair for pair in pairs if pair != (u, v)], dtype=int).reshape(-1, 2)
    starts, spans = points[others[:, 0]], points[others[:, 1]] - points[others[:, 0]]
    offsets = spots[:, None] - starts
    gaps = np.abs(offsets - np.clip((offsets / spans).real, 0, 1) * spans)
    return complex(spots[np.argmax(gaps.min(axis=1, initial=_CLEARANCE))])
