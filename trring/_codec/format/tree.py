"""A tensor as a quantised core and a tree of bases."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from trring._base.arrays import HostArray
from trring._base.tiles import Tile
from trring._codec.format.basis import Basis
from trring._codec.format.fields import FieldReader, require
from trring._codec.format.integers import TensorWriter
from trring._codec.format.quantised import Quantised
from trring._graph.scaled import edge
from trring._graph.tensor import Leg, Tensor, sliced

#: For each axis, the lengths into which it is reshaped.
Factors = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Tree:
    """A coded tensor. Its factors are the legs from 0 up, and each basis names one more.

    Attributes
    ----------
    legs : dict
        Those of the core, in the order of its entries.
    """

    factors: Factors
    bases: Sequence[Basis]
    legs: dict[Leg, int]
    core: Quantised

    def expand(self, dtype: np.dtype[Any], tile: Tile = ()) -> HostArray:
        """Return the tensor, or a part of it. Axes are cut as early as possible."""
        groups, pending = self._groups(), self._by_name()
        wanted = list(zip(groups, tile, strict=False))
        spans = {legs[0]: span for legs, span in wanted if len(legs) == 1}

        def share(name: Leg) -> float:
            lengths = pending[name].legs.items()
            return math.prod(len(range(n)[spans.get(leg, slice(n))]) / n for leg, n in lengths)

        tensor, cuts = Tensor(self.core.values(dtype), self.legs), dict(spans)
        while pending:
            inner = {leg for basis in pending.values() for leg in basis.legs}
            ready = [name for name in (*tensor.legs, *pending) if name in pending.keys() - inner]
            tensor = pending.pop(min(ready, key=share)).expand(tensor)
            tensor = sliced(tensor, {leg: cuts.pop(leg) for leg in tensor.legs if leg in cuts})
        late = (cuts.get(g[0], slice(None)) if len(g) == 1 else s for g, s in wanted)
        return np.asarray(tensor.arrange(*groups)[(*late, ...)])

    def nodes(self, dtype: np.dtype[Any]) -> list[Tensor]:
        """Return the nodes of a network, first those that carry the axes.

        A basis is multiplied out if it is larger than the tensor or spans part of an axis.
        """
        groups, size = self._groups(), math.prod(map(math.prod, self.factors))
        merged = {leg for legs in groups if len(legs) > 1 for leg in legs}
        for basis in self.bases:
            if merged & set(basis.legs) or basis.length * basis.kept > size:
                merged.add(basis.name)
        core = Tensor(self.core.values(dtype), self.legs)
        for basis in reversed(self.bases):
            core = basis.expand(core) if basis.name in merged else core
        for legs in groups:
            core = core.fuse(legs, legs[0])
        tensors = [core, *(b.as_node(dtype) for b in self.bases if b.name not in merged)]
        for leg in core.legs:
            (used,) = np.nonzero(tensors[0].matrix(leg).any(axis=0))
            if leg in self._by_name() and len(used):
                tensors = [
                    _taken(each, leg, used) if leg in each.legs else each for each in tensors
                ]
        return _numbered(tensors, [legs[0] for legs in groups])

    def trimmed(self) -> "Tree":
        """Drop the trailing slices of the core that are zero."""
        if not self.legs:
            return self
        core, bases = self.core.trimmed(len(self.legs)), self._by_name()
        legs = dict(zip(self.legs, core.integers.shape, strict=False))
        bases |= {leg: bases[leg].truncated(kept) for leg, kept in legs.items()}
        return replace(self, bases=list(bases.values()), legs=legs, core=core)

    def write(self, fields: TensorWriter) -> None:
        for lengths in self.factors:
            fields.counted(lengths[1:])
        fields.integers(len(self.bases))
        for basis in self.bases:
            basis.write(fields)
        fields.counted(cast(int, leg) for leg, length in self.legs.items() if length > 1)
        self.core.write(fields)

    @classmethod
    def read(cls, fields: FieldReader, shape: Sequence[int], is_complex: bool) -> "Tree":
        factors = []
        for length in shape:
            later = fields.counted(63, 2, length)
            require(length % math.prod(later) == 0, "an axis has invalid factors")
            factors.append((length // math.prod(later), *later))
        legs: dict[Leg, int] = dict(enumerate(itertools.chain(*factors)))
        names = range(len(legs), len(legs) + fields.integer(0, 2 * len(legs)))
        bases = [Basis.read(fields, legs, name, is_complex) for name in names]
        order = fields.counted(len(legs))
        require(sorted(order) == [k for k in legs if legs[k] > 1], "a core has invalid legs")
        legs = {leg: legs[leg] for leg in order}
        core = Quantised.read(fields, tuple(legs.values()), is_complex)
        return cls(tuple(factors), bases, legs, core)

    def _by_name(self) -> dict[Leg, Basis]:
        return {basis.name: basis for basis in self.bases}

    def _groups(self) -> list[list[Leg]]:
        """List the legs of each axis."""
        names = itertools.count()
        return [[next(names) for _ in lengths] for lengths in self.factors]


def _taken(tensor: Tensor, leg: Leg, indices: HostArray) -> Tensor:
    return Tensor(tensor.matrix(leg)[:, indices], tensor.others(leg) | {leg: len(indices)})


def _numbered(tensors: list[Tensor], axes: Sequence[Leg]) -> list[Tensor]:
    """Order tensors, and rename their legs, as the nodes of a network.

    A node carries one axis at most. It keeps its longest, and hands on others to identity matrices.
    """
    dtype, carriers = tensors[0].array.dtype, dict[Leg, int]()
    for k, tensor in enumerate(list(tensors)):
        own = sorted((leg for leg in axes if leg in tensor.legs), key=tensor.length)
        carriers |= dict.fromkeys(own[-1:], k)
        for leg in own[:-1]:
            carriers[leg], length, bond = len(tensors), tensor.length(leg), ("bond", leg)
            tensors[k] = tensors[k].fuse([leg], bond)
            tensors.append(Tensor(np.eye(length, dtype=dtype), {leg: length, bond: length}))
    nodes = [
        tensors[carriers[leg]] if leg in carriers else Tensor(np.ones(1, dtype), {}) for leg in axes
    ]
    nodes += [tensor for k, tensor in enumerate(tensors) if k not in carriers.values()]

    def name(leg: Leg) -> Leg:
        ends = [k for k, node in enumerate(nodes) if leg in node.legs]
        return edge(*ends) if len(ends) == 2 else ends[0]

    return [Tensor(node.array, {name(leg): n for leg, n in node.legs.items()}) for node in nodes]
