"""The `RingBatch` type."""

import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self, Unpack, overload

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_fixed_ranks
from trring._base.arrays import (
    HostArray,
    detached,
    like,
    namespace,
    precision,
    rotated,
    take,
    to_host,
)
from trring._base.call import Call, front_door
from trring._base.goal import Goal
from trring._base.info import Info
from trring._base.inputs import require_together
from trring._base.options import CommonOptions, FixedRankOptions
from trring._base.progress import silent
from trring._base.tracing import require_untraced
from trring._batch import rounding
from trring._check.factored import passes
from trring._check.tolerance import Tolerance
from trring._cores import contraction
from trring._cores.contraction import padded
from trring._cores.factored import RingCores, checked_ring
from trring._cores.norm import relative_distances
from trring._cores.ring_format import RingFormat
from trring._cores.rounding import round_cores
from trring._ring.ring import TensorRing
from trring._values.compressed import Compressed, abridged
from trring._values.container import scoped
from trring._values.indices import as_axes, as_positions
from trring._values.scalars import as_scalars
from trring_backends import Array


class RingBatch(RingFormat):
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
            items = as_positions(key, len(self), 0)
            *cores, errors = (take(array, items, 0) for array in (*self._cores, self.errors))
            return assemble(cores, self.ranks[items], errors)
        if not -len(self) <= (item := operator.index(key)) < len(self):
            raise IndexError(f"Index {item} is out of range for a batch of {len(self)} items.")
        ranks = self._layout[item] if self._layout else contraction.ranks_of(self._cores)
        bonds = zip(self._cores, ranks, rotated(ranks, 1), strict=True)
        return TensorRing._of(core[item, :left, :, :right] for core, left, right in bonds)

    @property
    def ranks(self) -> HostArray:
        """Each item's ranks, as a NumPy array of shape (B, d)."""
        return np.array(self._layout or [contraction.ranks_of(self._cores)] * len(self))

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
        given, ranks = self._placed(call), as_fixed_ranks(ranks, self.ndim, call.goal.max_rank)
        if return_info:
            require_untraced(given._cores, "return_info")
        with call.running(given._cores[0]):
            batch = given._rounded(call.goal, ranks)
            if call.report is not silent:
                call.report(batch.storage, float(to_host(batch.errors).max()))
        error = float(to_host(batch._relative_error(given)).max()) if return_info else math.nan
        return call.result(batch, error, "sweep")

    def _rounded(self, goal: Goal, ranks: tuple[int, ...] | None) -> "RingBatch":
        rtol, max_rank, cores = goal.rtol, goal.max_rank, self._cores
        if rtol is None and max_rank and backends.get(cores[0]).is_tracked(cores[0]):
            ranks = tuple(min(rank, max_rank) for rank in contraction.ranks_of(cores))
        if ranks is None or rtol is not None:
            require_untraced(cores, "Rounding to a tolerance")
        if self.ndim == 1:
            return self._with_cores(cores)
        if ranks is None:
            batch = assemble(*rounding.to_tolerance(detached(cores), self.ranks, rtol, max_rank))
            return self._checked(batch, goal)
        rounded, errors = rounding.at_ranks(cores, ranks)
        batch = self._of(rounded, None, [errors])
        if rtol is not None:
            batch = self._of(rounded, None, [batch._relative_error(self)])
            warn_if_any_missed(batch, rtol, True, None)
        return batch

    def _checked(self, rounded: "RingBatch", goal: Goal) -> "RingBatch":
        """Check every item by a sketch. Any that fails is rounded again, as a ring on its own."""
        tolerance = Tolerance(goal.rtol, self._cores[0], len(self._cores))
        bounds, is_capped = to_host(rounded.errors), capped_items(rounded, goal.max_rank)
        is_done = passes(RingCores(self._cores), RingCores(rounded.cores), bounds, tolerance)
        is_done = is_done | (is_capped & ((bounds > tolerance.limit) | (goal.rtol is None)))
        if goal.rtol is not None and np.any(is_capped & (bounds > tolerance.limit)):
            warn_if_any_missed(rounded, goal.rtol, False, goal.max_rank)
        if np.all(is_done):
            return rounded
        items = []
        for item, is_right in enumerate(is_done):
            if is_right:
                items.append(rounded[item : item + 1])
                continue
            source = RingCores(detached(self[item].cores))
            ring = checked_ring(source, round_cores, goal, measure=True)
            errors = like(rounded.errors, np.array([ring.relative_error]))
            items.append(self._of([core[None, ...] for core in ring.cores], None, [errors]))
        return join(items)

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


def assemble(cores: Sequence[Array], ranks: HostArray, errors: Array) -> RingBatch:
    """Make a batch from padded cores and a (B, d) table of ranks, without needless padding."""
    widest = ranks.max(axis=0).tolist()
    bonds = zip(cores, widest, rotated(widest, 1), strict=True)
    layout = None if np.all(ranks == widest) else tuple(map(tuple, ranks.tolist()))
    return RingBatch._of(
        [core[:, :left, :, :right] for core, left, right in bonds], layout, [errors]
    )


def join(batches: Sequence[RingBatch]) -> RingBatch:
    """Put batches of one shape one after another."""
    if len(batches) == 1:
        return batches[0]
    xp, ranks = namespace(batches[0].errors), np.concatenate([batch.ranks for batch in batches])
    widest = ranks.max(axis=0).tolist()
    with backends.get(batches[0].errors).scope(batches[0].errors):
        parts = zip(*(padded(batch.cores, widest) for batch in batches), strict=True)
        cores = [xp.concat(list(part)) for part in parts]
        return assemble(cores, ranks, xp.concat([batch.errors for batch in batches]))


def warn_if_any_missed(
    batch: RingBatch, rtol: float | None, is_fixed: bool, max_rank: int | None
) -> None:
    """Warn about the worst item, if it misses the tolerance."""
    if rtol is None and is_fixed:
        return
    errors = to_host(batch.errors)
    subject = f"The relative error of item {(worst := errors.argmax())}"
    Tolerance(rtol, batch.cores[0], len(batch.shape) - 1, subject).warn_if_missed(
        float(errors[worst]), is_capped=is_fixed or bool(capped_items(batch, max_rank)[worst])
    )


def capped_items(batch: RingBatch, max_rank: int | None) -> HostArray:
    """Tell which items have a rank that has reached a cap."""
    return np.asarray(
        batch.ranks.max(axis=1) >= max_rank if max_rank else np.zeros(len(batch), bool)
    )
