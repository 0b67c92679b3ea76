"""The `RingBatch` type."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, Self, Unpack, overload

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_fixed_ranks
from trring._base.arrays import HostArray, detached, like, namespace, precision, rotated, to_host
from trring._base.call import Call, front_door
from trring._base.goal import Goal
from trring._base.info import Info
from trring._base.inputs import require_together
from trring._base.options import CommonOptions, FixedRankOptions
from trring._base.progress import silent
from trring._base.tracing import require_untraced
from trring._batch import rounding
from trring._batch.checked import Compute, checked_stack
from trring._batch.rounding import RoundedStack
from trring._batch.stack import RingStack, joined
from trring._check.tolerance import Tolerance
from trring._cores import contraction
from trring._cores.contraction import Cores
from trring._cores.edges import relative_to, reroute
from trring._cores.factored import Rounded
from trring._cores.norm import relative_distances
from trring._cores.rounding import round_cores
from trring._kernels.dispatch import hosted, unhosted
from trring._ring.edge_moves import EdgeMoves
from trring._ring.ring import TensorRing
from trring._values.compressed import Compressed, abridged
from trring._values.container import scoped
from trring._values.indices import as_axes, as_positions
from trring._values.scalars import as_scalars
from trring_backends import Array


class RingBatch(EdgeMoves):
    """Rings of one shape, each with ranks of its own. `decompose_batch` makes them.

    Core ``k`` has shape ``(B, r, shape[k], r')``, at the largest ranks of any item. An item of
    lower ranks is padded with zeros there, and ``batch[i]`` returns it without them.

    Everything works item by item, so ``shape`` and ``axis`` are those of one item, and `norm` or a
    sum over all axes has shape ``(B,)``. The other operand of ``+``, ``-`` or ``*`` is a batch, one
    ring for all items, a scalar, or an array of ``B`` scalars.
    """

    _noun, _shows_ratio = "batch", False

    def __init__(self, *arguments: Any) -> None:
        raise TypeError("A RingBatch is not built directly. Call trring.decompose_batch.")

    def __len__(self) -> int:
        return int(self._cores[0].shape[0])

    def __iter__(self) -> Iterator[TensorRing]:
        return (self[item] for item in range(len(self)))

    @scoped
    def __getitem__(self, key: Any) -> Any:
        """Return one item as a `TensorRing` at its own ranks, or several as a batch.

        Any further indices are for the axes of the items, as in ``batch[:, 0]``.
        """
        if isinstance(key, tuple):
            items, *axes = (slice(None), *key) if not key or key[0] is Ellipsis else key
            chosen = self[items]
            return Compressed.__getitem__(chosen, tuple(axes)) if axes else chosen
        if isinstance(key, slice | list) or getattr(key, "ndim", 0) > 0:
            return assemble(self._stack.taken(as_positions(key, len(self), 0)))
        if not -len(self) <= (item := operator.index(key)) < len(self):
            raise IndexError(f"Index {item} is out of range for a batch of {len(self)} items.")
        ranks = self._layout[item] if self._layout else contraction.ranks_of(self._cores)
        bonds = zip(self._cores, ranks, rotated(ranks, 1), strict=True)
        return TensorRing._of(core[item, :left, :, :right] for core, left, right in bonds)

    @property
    def ranks(self) -> HostArray:
        """Each item's ranks, as a NumPy array of shape (B, d)."""
        return np.array(self._layout or self._stack.ranks)

    @property
    def errors(self) -> Array:
        """Each item's relative error against the input of the call that made this batch.

        After `round` of rings that have no bond of rank 1, these are upper bounds.
        """
        return self._extras[0]

    @property
    def storage(self) -> int:
        """The scalars of all items at their own ranks, which leaves out the padding."""
        return int(np.sum(self.ranks * self.shape * np.roll(self.ranks, -1, axis=1)))

    @overload
    def round(
        self,
        rtol: float | None = None,
        *,
        return_info: Literal[False] = False,
        **options: Unpack[FixedRankOptions],
    ) -> "RingBatch": ...
    @overload
    def round(
        self,
        rtol: float | None = None,
        *,
        return_info: Literal[True],
        **options: Unpack[FixedRankOptions],
    ) -> tuple["RingBatch", Info]: ...
    @overload
    def round(
        self, rtol: float | None = None, *, return_info: bool, **options: Unpack[FixedRankOptions]
    ) -> "RingBatch | tuple[RingBatch, Info]": ...
    @front_door
    def round(
        self,
        rtol: float | None = None,
        *,
        ranks: int | Sequence[int] | None = None,
        return_info: bool = False,
        **options: Unpack[CommonOptions],
    ) -> "RingBatch | tuple[RingBatch, Info]":
        """Lower each item's ranks, to within ``rtol`` of its own norm.

        The arguments are those of `TensorRing.round`. With ``ranks``, or under tracing with
        ``max_rank`` alone, no value is read and the call can be differentiated. `Info` has the
        largest error of any item.
        """
        call = Call("round", return_info, rtol=rtol, **options)
        ranks = as_fixed_ranks(ranks, self.ndim, call.goal.max_rank)
        return self._approximated(call, lambda batch: batch._rounded(call.goal, ranks), "sweep")

    def _rerouted(self, call: Call, bond: int, parts: int) -> Any:
        def together(cores: Cores, goal: Goal, ranks: HostArray) -> RoundedStack:
            return rounding.rerouted(cores, goal, bond, parts)

        def alone(cores: Cores, goal: Goal) -> Rounded:
            return reroute(cores, bond, parts, relative_to(cores, goal))

        require_untraced(self._cores, "Changing an edge")
        return self._approximated(call, lambda batch: batch._checked(together, alone, call.goal))

    def _approximated(
        self, call: Call, step: Callable[["RingBatch"], "RingBatch"], method: str | None = None
    ) -> "RingBatch | tuple[RingBatch, Info]":
        given = self._placed(call)
        if call.measures:
            require_untraced(given._cores, "return_info")
        with call.running(given._cores[0]):
            batch = step(given)
            if call.report is not silent:
                call.report(batch.storage, float(to_host(batch.errors).max()))
        error = float(to_host(batch._relative_error(given)).max()) if call.measures else math.nan
        return call.result(batch, error, method)

    def _rounded(self, goal: Goal, ranks: tuple[int, ...] | None) -> "RingBatch":
        rtol, max_rank, cores = goal.rtol, goal.max_rank, self._cores
        if rtol is None and max_rank and backends.get(cores[0]).is_tracked(cores[0]):
            ranks = tuple(min(rank, max_rank) for rank in contraction.ranks_of(cores))
        if ranks is None or rtol is not None:
            require_untraced(cores, "Rounding to a tolerance")
        if ranks is None or self.ndim == 1:
            return self._checked(rounding.to_tolerance, round_cores, goal)
        batch = of_equal_ranks(rounding.at_ranks(cores, ranks))
        if rtol is not None:
            batch = self._of(batch._cores, None, [batch._relative_error(self)])
            warn_if_any_missed(batch, rtol, True, None)
        return batch

    def _checked(
        self, together: Compute, alone: Callable[[Cores, Goal], Rounded], goal: Goal
    ) -> "RingBatch":
        if self.ndim == 1:
            return self._with_cores(self._cores)
        *cores, errors = map(hosted, detached([*self._cores, self.errors]))
        stack = checked_stack(RingStack(cores, self.ranks, errors), together, alone, goal).trimmed()
        *cores, errors = unhosted([*stack.cores, stack.errors], self.errors)
        batch = assemble(RingStack(cores, stack.ranks, errors))
        if goal.rtol is not None and stack.is_capped(goal.max_rank).any():
            warn_if_any_missed(batch, goal.rtol, False, goal.max_rank)
        return batch

    @property
    def _stack(self) -> RingStack:
        if self._layout:
            return RingStack(self._cores, self.ranks, self.errors)
        return RingStack.unpadded(self._cores, self.errors)

    @property
    def _dense_shape(self) -> tuple[int, ...]:
        return (len(self), *self.shape)

    def _summary(self) -> dict[str, str]:
        ranks = abridged(contraction.ranks_of(self._cores))
        return {"items": str(len(self)), "shape": abridged(self.shape), "largest ranks": ranks}

    def _in_format(self, other: Any) -> Self | None:
        if not isinstance(other, TensorRing):
            return super()._in_format(other)
        xp = namespace(other.cores[0])
        require_together(self._cores[0], other.cores[0], ("The batch", "the ring"))
        return self._with_ranks([xp.broadcast_to(c, (len(self), *c.shape)) for c in other.cores])

    def _as_scalar(self, other: Any) -> Any:
        if not backends.find(other) or tuple(other.shape) != (len(self),):
            return super()._as_scalar(other)
        return as_scalars(other, self._cores[0])[:, None, None, None]

    def _reduced_whole(self, name: str, axis: Any, keepdims: bool) -> Any:
        axes, xp = as_axes(axis, self.ndim + 1), namespace(self._cores[0])
        if name == "norm":
            peak = xp.max(norms := self.norm()) + float(precision(norms).tiny)
            return peak * xp.linalg.vector_norm(norms / peak)
        if 0 not in axes:
            return getattr(self, name)([k - 1 for k in axes], keepdims=keepdims)
        return (
            getattr(xp, name)(getattr(self, name)())
            if len(axes) > self.ndim and not keepdims
            else NotImplemented
        )

    @scoped
    def _relative_error(self, exact: Self) -> Array:
        errors = relative_distances(self._cores, exact._cores)
        return like(namespace(self._cores[0]).real(self._cores[0]), np.array(errors))


def assemble(stack: RingStack) -> RingBatch:
    """Make a batch, without needless padding."""
    cores, ranks, errors = stack.trimmed()
    layout = None if np.all(ranks == ranks[0]) else tuple(map(tuple, ranks.tolist()))
    return RingBatch._of(cores, layout, [errors])


def of_equal_ranks(stack: RingStack) -> RingBatch:
    """Make a batch that has no padding. This reads no rank, which a compiler would trace."""
    return RingBatch._of(stack.cores, None, [stack.errors])


def join(batches: Sequence[RingBatch]) -> RingBatch:
    """Put batches of one shape one after another."""
    if len(batches) == 1:
        return batches[0]
    with backends.get(batches[0].errors).scope(batches[0].errors):
        return assemble(joined([batch._stack for batch in batches]))


def warn_if_any_missed(
    batch: RingBatch, rtol: float | None, is_fixed: bool, max_rank: int | None
) -> None:
    """Warn about the worst item, if it misses the tolerance."""
    if rtol is None and is_fixed:
        return
    errors = to_host(batch.errors)
    subject = f"The relative error of item {(worst := errors.argmax())}"
    Tolerance(rtol, batch.cores[0], len(batch.shape) - 1, subject).warn_if_missed(
        float(errors[worst]), is_capped=is_fixed or bool(batch._stack.is_capped(max_rank)[worst])
    )
