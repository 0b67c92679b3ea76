"""Drawing a graph of cores with Matplotlib."""

import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from trring._base.extras import require
from trring._plot.layout import free_direction, label_spot, positions

_INK, _AXIS_NODE, _INNER_NODE = "#30363d", "#2f6db3", "#e8a33d"
# Lengths, in units of the distance between the closest nodes.
_RADIUS, _STUB, _MARGIN = 0.17, 0.4, 0.8
_INCHES_PER_UNIT, _MOST_INCHES = 1.2, 10.0


def _matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plot", "Plotting")


def draw(shape: Sequence[int], bonds: Iterable[tuple[int, int, int]], ax: Any = None) -> Any:
    """Draw nodes joined by ``(u, v, rank)`` bonds, where node ``k`` has an axis of ``shape[k]``."""
    circle = _matplotlib("patches").Circle
    ranks: dict[tuple[int, int], list[int]] = {}
    for u, v, rank in bonds:
        ranks.setdefault((min(u, v), max(u, v)), []).append(rank)
    points = positions(len(shape), ranks)
    width, height = (np.ptp(part) + 2 * _MARGIN for part in (points.real, points.imag))
    if ax is None:
        inches = min(_INCHES_PER_UNIT, _MOST_INCHES / max(width, height))
        figure = _matplotlib("pyplot").figure(figsize=(inches * width, inches * height))
        ax = figure.add_axes((0, 0, 1, 1))
    box = ax.get_position().size * ax.figure.get_size_inches()
    font = min(12, 12 * min(box[0] / width, box[1] / height))

    def write(at: complex, text: str, **style: Any) -> None:
        ax.text(at.real, at.imag, text, ha="center", va="center", size=font, zorder=4, **style)

    def line(start: complex, end: complex, **style: Any) -> None:
        ax.plot([start.real, end.real], [start.imag, end.imag], color=_INK, zorder=1, **style)

    for (u, v), parallel in ranks.items():
        rank = math.prod(parallel)
        weight = font / 12 * (1 + 0.6 * math.log2(rank))
        style = {"linewidth": weight, "linestyle": ":" if rank == 1 else "-"}
        if u == v:
            centre = points[u] - 1.5j * _RADIUS
            ax.add_patch(circle((centre.real, centre.imag), 1.5 * _RADIUS, fill=False, **style))
            spot = centre - 1.5j * _RADIUS
        else:
            line(points[u], points[v], **style)
            spot = label_spot(points, ranks, u, v)
        backing = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "none"}
        write(spot, "×".join(map(str, parallel)), color=_INK, bbox=backing)

    for k, point in enumerate(points):
        colour = _AXIS_NODE if k < len(shape) else _INNER_NODE
        ax.add_patch(circle((point.real, point.imag), _RADIUS, color=colour, zorder=3))
        write(point, str(k), color="white" if k < len(shape) else _INK, weight="bold")
        if k < len(shape):
            neighbours = [points[u + v - k] for u, v in ranks if k in (u, v) and u != v]
            outwards = free_direction(point, neighbours, points.mean())
            line(point, point + _STUB * outwards, linewidth=font / 12)
            write(point + (_STUB + _RADIUS) * outwards, str(shape[k]), color=_AXIS_NODE)

    ax.set_xlim(points.real.min() - _MARGIN, points.real.max() + _MARGIN)
    ax.set_ylim(points.imag.min() - _MARGIN, points.imag.max() + _MARGIN)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def save_plot(value: Any, path: str | os.PathLike[str]) -> None:
    """Write ``value.plot()`` to a file, in the format that its extension names, with no window."""
    figure = _matplotlib("figure").Figure(figsize=(7, 7))
    value.plot(figure.add_axes((0, 0, 1, 1)))
    figure.savefig(path, dpi=120, bbox_inches="tight")
