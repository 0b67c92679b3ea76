"""What the header says about each kind of value, and the shapes of cores that follow from it."""

import itertools
import math
from typing import Any, ClassVar

import numpy as np

from trring._base.arrays import HostArray, rotated, to_host
from trring._batch.batch import RingBatch, assemble
from trring._batch.stack import RingStack
from trring._codec.format.fields import Corrupt
from trring._cores.contraction import ranks_of
from trring._files.native.header import Header, Shape, are_integers
from trring._graph.network import TensorNetwork
from trring._operator.operator import RingOperator
from trring._ring.ring import TensorRing
from trring._values.container import adopt


class Ring:
    """A ring, which also supplies what the other kinds have in common."""

    type: ClassVar[Any] = TensorRing
    #: Whether the cores are mostly zeros, and worth deflating.
    is_padded = False

    def fields(self, value: Any) -> dict[str, Any]:
        """Describe a value."""
        return {"shape": value.shape, "ranks": value.ranks}

    def extras(self, value: Any) -> dict[str, HostArray]:
        """Return the arrays that are stored beside the cores."""
        return {}

    def entries(self, header: Header) -> int:
        """Count the entries of the dense array."""
        return math.prod(header.lengths("shape"))

    def core_shapes(self, header: Header) -> list[Shape]:
        """Work out the cores' shapes from the header alone."""
        return _chain(header, header.lengths("shape"))

    def extra_forms(self, header: Header) -> dict[str, tuple[Shape, str]]:
        """Work out the shape and dtype of each of the `extras`."""
        return {}

    def build(self, header: Header, cores: list[HostArray], *extras: HostArray) -> Any:
        """Make the value from arrays of the right shapes."""
        return self.type(cores)


class Operator(Ring):
    type = RingOperator

    def fields(self, value: Any) -> dict[str, Any]:
        return {name: getattr(value, name) for name in ("row_shape", "column_shape", "ranks")}

    def entries(self, header: Header) -> int:
        return math.prod(header.lengths("row_shape") + header.lengths("column_shape"))

    def core_shapes(self, header: Header) -> list[Shape]:
        rows = header.lengths("row_shape")
        return _chain(header, rows, header.lengths("column_shape", len(rows)))


class Network(Ring):
    type = TensorNetwork

    def fields(self, value: Any) -> dict[str, Any]:
        edges = [[u, v, rank] for (u, v), rank in sorted(value.edges.items())]
        return {"shape": value.shape, "nodes": len(value.cores), "edges": edges}

    def core_shapes(self, header: Header) -> list[Shape]:
        shape, nodes = header.lengths("shape"), header.integer("nodes")
        if not len(shape) <= nodes <= header.arrays:
            raise header.bad("nodes", f"from {len(shape)} to the number of cores")
        shapes = [[length] for length in (*shape, *[1] * (nodes - len(shape)))]
        for u, v, rank in self._edges(header):
            shapes[u].append(rank)
            shapes[v].append(rank)
        return list(map(tuple, shapes))

    def build(self, header: Header, cores: list[HostArray], *extras: HostArray) -> Any:
        edges = [(u, v) for u, v, _ in self._edges(header)]
        return TensorNetwork(cores, edges, ndim=len(header.lengths("shape")))

    def _edges(self, header: Header) -> list[list[int]]:
        edges, nodes = header.fields.get("edges"), header.integer("nodes")
        if not (
            isinstance(edges, list)
            and all(are_integers(e, 3, 0) and e[0] < e[1] < nodes and e[2] > 0 for e in edges)
            and all(a[:2] < b[:2] for a, b in itertools.pairwise(edges))
        ):
            raise header.bad("edges", "an ascending list of [u, v, rank] with u < v")
        return edges


class Batch(Ring):
    type = RingBatch
    is_padded = True

    def fields(self, value: Any) -> dict[str, Any]:
        return {"count": len(value), "shape": value.shape, "ranks": ranks_of(value.cores)}

    def extras(self, value: Any) -> dict[str, HostArray]:
        return {"item_ranks": value.ranks.astype(np.int64), "item_errors": to_host(value.errors)}

    def entries(self, header: Header) -> int:
        return header.integer("count") * super().entries(header)

    def core_shapes(self, header: Header) -> list[Shape]:
        return [(header.integer("count"), *shape) for shape in super().core_shapes(header)]

    def extra_forms(self, header: Header) -> dict[str, tuple[Shape, str]]:
        count, ndim = header.integer("count"), len(header.lengths("shape"))
        return {"item_ranks": ((count, ndim), "int64"), "item_errors": ((count,), "float64")}

    def build(self, header: Header, cores: list[HostArray], *extras: HostArray) -> Any:
        ranks, errors = extras
        if np.any((ranks < 1) | (ranks > header.lengths("ranks"))):
            raise Corrupt("an item's rank is not between 1 and the header's")
        for k, core in enumerate(cores):
            left, right = (
                np.arange(core.shape[axis]) >= ranks[:, bond % len(cores), None]
                for axis, bond in ((1, k), (3, k + 1))
            )
            if np.any(core.any(axis=2) & (left[:, :, None] | right[:, None, :])):
                raise Corrupt(f"core {k} has values beyond an item's ranks")
        real = np.finfo(header.dtype).dtype
        return assemble(RingStack(adopt(cores), ranks.astype(np.int64), errors.astype(real)))


KINDS = {"ring": Ring(), "network": Network(), "operator": Operator(), "batch": Batch()}


def kind_of(value: Any) -> str:
    """Name the kind of a compressed value."""
    for name, kind in KINDS.items():
        if isinstance(value, kind.type):
            return name
    raise TypeError(
        f"Only a ring, network, operator or batch can be saved, not {type(value).__name__}. "
        "The order is save(path, value)."
    )


def _chain(header: Header, *modes: Shape) -> list[Shape]:
    ranks = header.lengths("ranks", len(modes[0]))
    return list(zip(ranks, *modes, rotated(ranks, 1), strict=True))
