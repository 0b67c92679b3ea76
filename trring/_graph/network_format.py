"""A network as an array: its entries, and the operations that it supplies to `Compressed`."""

from collections.abc import Sequence
from typing import Any, Self

import trring_backends as backends
from trring._base.arrays import eye, namespace, zeros
from trring._base.inputs import in_double
from trring._base.scaling import times_power_of_two
from trring._base.tiles import Tile
from trring._graph import arithmetic, contraction
from trring._graph.balancing import rebalanced
from trring._graph.distance import distance, scaled_norm
from trring._graph.exchange import to_scaled
from trring._graph.scaled import Edge, Layout, edge_ranks, laid_out, named, ring_nodes
from trring._graph.tensor import Tensor
from trring._ring.ring import TensorRing
from trring._values.compressed import abridged
from trring._values.container import scoped
from trring._values.indices import AxisChange, as_indices
from trring._values.single import Single
from trring_backends import Array


class NetworkFormat(Single):
    """One core on each node of a graph."""

    _layout: Layout
    _noun = "network"

    @classmethod
    def _from_nodes(cls, nodes: Sequence[Tensor], ndim: int) -> Self:
        return cls._of(*laid_out(nodes, ndim))

    @property
    def _nodes(self) -> list[Tensor]:
        return named(self._cores, self._layout[1])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense array."""
        return tuple(int(core.shape[0]) for core in self._cores[: self._layout[0]])

    @property
    def edges(self) -> dict[Edge, int]:
        """The rank of each edge ``(u, v)``, with ``u < v``."""
        return edge_ranks(self._nodes)

    @scoped
    def full(self) -> Array:
        """Form the dense array.

        Raises
        ------
        MemoryError
            At once, if the result or a step towards it cannot fit.
        """
        return contraction.full(rebalanced(self._nodes), self.ndim)

    @scoped
    def entries(self, indices: Array) -> Array:
        """Evaluate scattered entries.

        Parameters
        ----------
        indices : integer array of shape (m, d)
            One position in each row. Negative indices count from the end.

        Returns
        -------
        array of shape (m,)
        """
        return contraction.entries(
            rebalanced(self._nodes), as_indices(indices, self.shape, self._cores[0])
        )

    def _summary(self) -> dict[str, str]:
        edges = self.edges if len(self.edges) <= 8 else f"<{len(self.edges)}>"
        return {"shape": abridged(self.shape), "edges": str(edges)}

    def _in_format(self, other: Any) -> Self | None:
        if not isinstance(other, TensorRing):
            return super()._in_format(other)
        with backends.get(other.cores[0]).scope(other.cores[0]):
            return self._from_nodes(ring_nodes(other.cores), other.ndim)

    def _of_train(self, cores: Sequence[Array]) -> Self:
        return self._from_nodes(ring_nodes(cores), len(cores))

    def _tile(self, tile: Tile) -> Array:
        return contraction.tile(rebalanced(self._nodes), tile)

    def _rebalanced(self) -> Self:
        return self._from_nodes(rebalanced(self._nodes), self.ndim)

    def _ones(self) -> Self:
        return self._of([zeros(self._cores[0], [n]) + 1 for n in self.shape], (self.ndim, ()))

    def _plus(self, other: Self) -> Self:
        return self._from_nodes(arithmetic.add(self._nodes, other._nodes), self.ndim)

    def _times(self, other: Self) -> Self:
        return self._from_nodes(arithmetic.multiply(self._nodes, other._nodes), self.ndim)

    def _changed(self, changes: Sequence[AxisChange]) -> Any:
        result = arithmetic.changed(self._nodes, changes)
        return self._from_nodes(*result) if isinstance(result, tuple) else result

    def _scaled_norm(self) -> tuple[Array, Array]:
        like = self._cores[0]
        if any(map(backends.get(like).is_tracked, self._cores)):
            return contraction.scaled_norm(rebalanced(self._nodes), self.ndim)
        one = namespace(like).real(eye(like, 1)[0, 0])
        mantissa, exponent = scaled_norm(to_scaled(self._nodes, self.ndim))
        return one * mantissa, one * exponent

    def _vdot(self, other: Self) -> Array:
        bra, ket = rebalanced(self._nodes), rebalanced(other._nodes)
        return times_power_of_two(*contraction.inner(bra, ket, self.ndim))

    def _relative_error(self, exact: Self) -> float:
        nodes = (named(list(map(in_double, v._cores)), v._layout[1]) for v in (self, exact))
        first, second = (to_scaled(each, self.ndim) for each in nodes)
        return distance(first, second)
