"""The `RingBatch` type."""

import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import trring_backends as backends
from trring._batch import rounding
from trring._cores import contraction, evaluation, norm
from trring._cores.contraction import padded
from trring._cores.factored import Goal, RingCores, checked_ring
from trring._cores.rounding import round_cores
from trring._kernels.arguments import as_fixed_ranks, as_max_rank, as_rtol
from trring._kernels.arrays import HostArray, detached, like, namespace, rotated, take, to_host
from trring._kernels.container import Container, scoped
from trring._kernels.guarantee import passes
from trring._kernels.inputs import require_untraced
from trring._kernels.tolerance import Tolerance
from trring._ring.ring import TensorRing, abridged, compression_ratio
from trring_backends import Array, dtype_name


class RingBatch(Container):
    """Rings of one shape, each with ranks of its own. `decompose_batch` makes them.

    Core ``k`` has shape ``(B, r, shape[k], r')``, at the largest ranks of any item. An item of
    lower ranks is padded with zeros there, and ``batch[i]`` returns it without them.
    """

    def __init__(self, *arguments: Any) -> None:
        raise TypeError("A RingBatch is not built directly. Call trring.decompose_batch.")

    def __repr__(self) -> str:
        return (
            f"RingBatch(items={len(self)}, shape={abridged(self.shape)}, "
            f"largest ranks={abridged(contraction.ranks_of(self._cores))}, "
            f"dtype={dtype_name(self.dtype)}, storage={self.storage})"
        )

    def __len__(self) -> int:
        return int(self._cores[0].shape[0])

    def __iter__(self) -> Iterator[TensorRing]:
        return (self[item] for item in range(len(self)))

    @scoped
    def __getitem__(self, key: int | slice) -> Any:
        """Return one item as a `TensorRing` at its own ranks, or a slice as a batch."""
        if isinstance(key, slice):
            if not len(items := np.arange(len(self))[key]):
                raise ValueError(f"{key} selects no item, and a batch cannot be empty.")
            *cores, errors = (take(array, items, 0) for array in (*self._cores, self.errors))
            return assemble(cores, self.ranks[items], errors)
        if not -len(self) <= (item := operator.index(key)) < len(self):
            raise IndexError(f"Index {item} is out of range for a batch of {len(self)} items.")
        ranks = self._layout[item] if self._layout else contraction.ranks_of(self._cores)
        bonds = zip(self._cores, ranks, rotated(ranks, 1), strict=True)
        return TensorRing._of(core[item, :left, :, :right] for core, left, right in bonds)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one item's dense array."""
        return contraction.shape_of(self._cores)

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

    @property
    def compression_ratio(self) -> float:
        """The entries of the dense arrays for each stored scalar."""
        return compression_ratio((len(self), *self.shape), self.storage)

    @scoped
    def full(self) -> Array:
        """Form the dense arrays, of shape ``(B, *shape)``."""
        return evaluation.full(self._cores)

    @scoped
    def norm(self) -> Array:
        """Return each item's Frobenius norm, of shape ``(B,)``."""
        return norm.norm(self._cores)

    @scoped
    def round(
        self,
        rtol: float | None = None,
        *,
        max_rank: int | None = None,
        ranks: int | Sequence[int] | None = None,
    ) -> "RingBatch":
        """Lower each item's ranks, to within ``rtol`` of its own norm.

        The arguments are those of `TensorRing.round`. With ``ranks``, or under tracing with
        ``max_rank`` alone, no value is read and the call can be differentiated.
        """
        rtol, max_rank = as_rtol(rtol), as_max_rank(max_rank)
        backend, ndim = backends.get(self._cores[0]), len(self._cores)
        ranks = as_fixed_ranks(ranks, ndim, max_rank)
        if rtol is None and max_rank and backend.is_tracked(self._cores[0]):
            ranks = tuple(min(rank, max_rank) for rank in contraction.ranks_of(self._cores))
        if ranks is None or rtol is not None:
            require_untraced(self._cores, "Rounding to a tolerance")
        if ndim == 1:
            return self._of(self._cores, self._layout, [0 * self.errors])
        if ranks is None:
            constant = detached(self._cores)
            batch = assemble(*rounding.to_tolerance(constant, self.ranks, rtol, max_rank))
            return self._checked(batch, Goal(rtol, max_rank))
        cores, errors = rounding.at_ranks(self._cores, ranks)
        batch = self._of(cores, None, [errors])
        warn_if_any_missed(batch, rtol, True, None)
        return batch

    def _checked(self, rounded: "RingBatch", goal: Goal) -> "RingBatch":
        """Check every item by a sketch. Any that fails is rounded again, as a ring on its own."""
        tolerance = Tolerance(goal.rtol, self._cores[0], len(self._cores))
        bounds, is_capped = to_host(rounded.errors), _is_capped(rounded, goal.max_rank)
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
    worst, tolerance = errors.argmax(), Tolerance(rtol, batch.cores[0], len(batch.shape) - 1)
    tolerance.warn_if_missed(
        float(errors[worst]),
        is_capped=is_fixed or bool(_is_capped(batch, max_rank)[worst]),
        subject=f"The relative error of item {worst}",
    )


def _is_capped(batch: RingBatch, max_rank: int | None) -> HostArray:
    return np.asarray(batch.ranks.max(axis=1) >= (max_rank or math.inf))
