"""The operations that a ring and a stack of rings supply to `Compressed`."""

from collections.abc import Sequence
from typing import Any, Self

from trring._base.tiles import Tile
from trring._cores import arithmetic, evaluation, indexing, norm
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores, shape_of
from trring._values.compressed import Compressed
from trring._values.container import scoped
from trring._values.indices import AxisChange
from trring_backends import Array


class RingFormat(Compressed):
    """Cores of shape ``(..., r, n, r')`` in a closed chain."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense array; for a batch, of one item."""
        return shape_of(self._cores)

    @scoped
    def full(self) -> Array:
        """Form the dense array; for a batch, of shape ``(B, *shape)``.

        Raises
        ------
        MemoryError
            At once, if the result cannot fit.
        """
        return evaluation.full(self._cores)

    def _with_ranks(self, cores: Cores) -> Self:
        """Return the exact result of an operation, whose ranks are those of its cores."""
        return self._of(cores, None, [0 * array for array in self._extras])

    def _tile(self, tile: Tile) -> Array:
        return evaluation.ring_tile(self._cores, tile)

    def _rebalanced(self) -> Self:
        return self._with_cores(rebalanced(self._cores))

    def _ones(self) -> Self:
        return self._with_ranks(arithmetic.ones_like(self._cores))

    def _plus(self, other: Self) -> Self:
        return self._with_ranks(arithmetic.add(self._cores, other._cores))

    def _times(self, other: Self) -> Self:
        return self._with_ranks(arithmetic.multiply(self._cores, other._cores))

    def _changed(self, changes: Sequence[AxisChange]) -> Any:
        result = indexing.changed(self._cores, changes)
        return self._with_ranks(result) if isinstance(result, list) else result

    def _scaled_norm(self) -> tuple[Array, Array]:
        return norm.scaled_norm(self._cores)

    def _vdot(self, other: Self) -> Array:
        return norm.inner(self._cores, other._cores)
