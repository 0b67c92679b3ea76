"""A network whose nodes are coded one by one, each with its edges' weights multiplied in."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.tiles import Tile
from trring._codec.format.fields import FieldReader, require
from trring._codec.format.integers import TensorWriter
from trring._codec.format.stored import read_stored, write_stored
from trring._codec.format.tree import Tree
from trring._graph import contraction
from trring._graph.balancing import rebalanced
from trring._graph.scaled import Edge, incident, named
from trring._graph.tensor import Tensor

# A weight is a power of two with so many levels to an octave, and no further from 1 than this.
LEVELS_PER_OCTAVE, _MOST_LEVELS = 4, 256


@dataclass(frozen=True)
class Network:
    """Cores that are coded or stored, in the layout of a `TensorNetwork`.

    Attributes
    ----------
    levels : dict
        For each edge, the level of each index. Both ends are divided by its weight.
    """

    ndim: int
    levels: Mapping[Edge, HostArray]
    cores: Sequence[Tree | HostArray]

    @classmethod
    def exact(cls, cores: Sequence[HostArray], ndim: int, ranks: Mapping[Edge, int]) -> "Network":
        return cls(ndim, {pair: np.zeros(rank, int) for pair, rank in ranks.items()}, cores)

    def nodes(self, dtype: np.dtype[Any]) -> list[Tensor]:
        cores = (c.expand(dtype) if isinstance(c, Tree) else c.astype(dtype) for c in self.cores)
        return weighted(named(list(cores), self.levels), self.levels, -1)

    def expand(self, dtype: np.dtype[Any], tile: Tile = ()) -> HostArray:
        whole = (*tile, *[slice(None)] * (self.ndim - len(tile)))
        return np.array(contraction.tile(rebalanced(self.nodes(dtype)), whole), order="C")

    def workspace(self, shape: Sequence[int], tile: Tile) -> int:
        """Return the entries of the largest tensor on the way to a part of the array."""
        parts = itertools.zip_longest(shape, tile, fillvalue=slice(None))
        lengths = [len(range(n)[span]) for n, span in parts]  # type: ignore[arg-type]
        legs: Iterable[dict[Any, int]] = (
            {k: lengths[k] if k < self.ndim else 1} | {pair: len(self.levels[pair]) for pair in own}
            for k, own in enumerate(incident(len(self.cores), self.levels))
        )
        shapes = contraction.shapes_of([Tensor(None, own) for own in legs])
        return contraction.plan(shapes, tuple(range(self.ndim))).largest

    def trimmed(self) -> "Network":
        return replace(self, cores=[c.trimmed() if isinstance(c, Tree) else c for c in self.cores])

    def write(self, fields: TensorWriter) -> None:
        fields.integers(len(self.cores) - self.ndim, len(self.levels))
        for pair, levels in self.levels.items():
            fields.integers(*pair, len(levels))
            fields.signed(np.diff(levels, prepend=0))
        for core in self.cores:
            fields.integers(isinstance(core, Tree))
            if isinstance(core, Tree):
                core.write(fields)
            else:
                write_stored(fields, core)

    @classmethod
    def read(cls, fields: FieldReader, shape: Sequence[int], dtype: np.dtype[Any]) -> "Network":
        lengths = [*shape, *[1] * fields.integer(0, fields.remaining)]
        levels: dict[Edge, HostArray] = {}
        for _ in range(fields.integer(0, fields.remaining)):
            pair = (u := fields.integer(0, len(lengths)), fields.integer(u + 1, len(lengths) - 1))
            require(pair > next(reversed(levels), ()), "its edges are out of order")
            levels[pair] = np.cumsum(fields.signed(fields.integer(2), 2 * _MOST_LEVELS))
            require(np.abs(levels[pair]).max() <= _MOST_LEVELS, "a weight is out of range")
        bonds = zip(lengths, incident(len(lengths), levels), strict=True)
        shapes = [(length, *(len(levels[pair]) for pair in own)) for length, own in bonds]
        fields.require_room(sum(map(math.prod, shapes)) * dtype.itemsize)
        cores = [
            Tree.read(fields, own, dtype.kind == "c")
            if fields.integer(0, 1)
            else read_stored(fields, math.prod(own), dtype).reshape(own)
            for own in shapes
        ]
        return cls(len(shape), levels, cores)


def weighted(nodes: Sequence[Tensor], levels: Mapping[Edge, HostArray], power: int) -> list[Tensor]:
    """Multiply both ends of every edge by a power of its weights."""
    nodes = list(nodes)
    for pair, own in levels.items():
        for k in pair if own.any() else ():
            matrix = nodes[k].matrix(pair)
            weights = np.exp2(power * own / LEVELS_PER_OCTAVE).astype(matrix.real.dtype)
            nodes[k] = Tensor(matrix * weights, nodes[k].others(pair) | {pair: len(own)})
    return nodes
