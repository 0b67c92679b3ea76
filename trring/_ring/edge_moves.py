"""The edge moves, as methods of a ring and of a batch."""

from abc import abstractmethod
from typing import Literal, Self, Unpack, overload

from trring._base.arguments import as_positive
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.options import CommonOptions, RtolOptions
from trring._cores.contraction import ranks_of
from trring._cores.ring_format import RingFormat
from trring._values.indices import as_axis


class EdgeMoves(RingFormat):
    """On a batch, these work item by item, and `Info` has the largest error."""

    @abstractmethod
    def _rerouted(self, call: Call, bond: int, parts: int) -> Self | tuple[Self, Info]:
        """Divide the rank of a bond by up to ``parts``, and multiply the others to make up."""

    @overload
    def delete_edge(
        self, bond: int, *, return_info: Literal[False] = False, **options: Unpack[RtolOptions]
    ) -> Self: ...
    @overload
    def delete_edge(
        self, bond: int, *, return_info: Literal[True], **options: Unpack[RtolOptions]
    ) -> tuple[Self, Info]: ...
    @overload
    def delete_edge(
        self, bond: int, *, return_info: bool, **options: Unpack[RtolOptions]
    ) -> Self | tuple[Self, Info]: ...
    @front_door
    def delete_edge(
        self, bond: int, *, return_info: bool = False, **options: Unpack[RtolOptions]
    ) -> Self | tuple[Self, Info]:
        """Return the same array, to within ``rtol``, with rank 1 on a bond.

        The other ranks grow by up to the factor ``ranks[bond]``. Rounding happens on the way, and
        the options are as for `round`.

        Examples
        --------
        >>> tr.random_ring((6, 6, 6, 6), ranks=2).delete_edge(2).ranks
        (4, 4, 1, 4)

        References
        ----------
        Algorithm 7 and Remark 4.5 of Mickelin and Karaman, arXiv:1807.02513.
        """
        bond = as_axis(bond, self.ndim, "bond")
        call = Call("delete_edge", return_info, **options)
        return self._rerouted(call, bond, ranks_of(self._cores)[bond])

    @overload
    def insert_edge(
        self, rank: int, *, return_info: Literal[False] = False, **options: Unpack[RtolOptions]
    ) -> Self: ...
    @overload
    def insert_edge(
        self, rank: int, *, return_info: Literal[True], **options: Unpack[RtolOptions]
    ) -> tuple[Self, Info]: ...
    @overload
    def insert_edge(
        self, rank: int, *, return_info: bool, **options: Unpack[RtolOptions]
    ) -> Self | tuple[Self, Info]: ...
    @front_door
    def insert_edge(
        self, rank: int, *, return_info: bool = False, **options: Unpack[RtolOptions]
    ) -> Self | tuple[Self, Info]:
        """Return the same array, to within ``rtol``, with part of bond 1 moved to bond 0.

        Bond 1 is divided by ``rank``, rounding up, and every other bond grows by up to that
        factor. So a train becomes a ring. A ``rank`` above ``ranks[1]`` is clipped to it. The
        options are as for `round`.

        Examples
        --------
        >>> tr.random_ring((6, 6, 6, 6), ranks=(1, 6, 2, 2)).insert_edge(2).ranks
        (2, 3, 4, 4)

        References
        ----------
        Algorithm 8 and Remark 4.5 of Mickelin and Karaman, arXiv:1807.02513.
        """
        parts = as_positive(rank, "rank")
        return self._rerouted(Call("insert_edge", return_info, **options), 1 % self.ndim, parts)

    @overload
    def to_tt(
        self,
        rtol: float | None = None,
        *,
        return_info: Literal[False] = False,
        **options: Unpack[CommonOptions],
    ) -> Self: ...
    @overload
    def to_tt(
        self,
        rtol: float | None = None,
        *,
        return_info: Literal[True],
        **options: Unpack[CommonOptions],
    ) -> tuple[Self, Info]: ...
    @overload
    def to_tt(
        self, rtol: float | None = None, *, return_info: bool, **options: Unpack[CommonOptions]
    ) -> Self | tuple[Self, Info]: ...
    @front_door
    def to_tt(
        self,
        rtol: float | None = None,
        *,
        return_info: bool = False,
        **options: Unpack[CommonOptions],
    ) -> Self | tuple[Self, Info]:
        """Return the same array, to within ``rtol``, as a train: `delete_edge` on bond 0."""
        return self.delete_edge(0, rtol=rtol, return_info=return_info, **options)
