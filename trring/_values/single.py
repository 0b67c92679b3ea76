"""What one ring or one network can do beyond operators and batches: broadcasting, and spreads."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, Self, cast

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_integer
from trring._base.arrays import eye, is_complex, namespace, size
from trring._base.inputs import convert
from trring._base.scaling import safe_root, times_power_of_two
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import Tile
from trring._values.compressed import Compressed
from trring._values.container import scoped
from trring._values.indices import Axes, AxisChange, as_axes
from trring._values.scalars import as_scalars
from trring_backends import Array


class Single(Compressed):
    """A compressed value that stands for one plain array."""

    @abstractmethod
    def _of_train(self, cores: Sequence[Array]) -> Self:
        """Return a train in this value's format."""

    @abstractmethod
    def round(self) -> Self: ...

    @abstractmethod
    def full(self) -> Array: ...

    def _operands(self, other: Any) -> tuple[Self, Self] | None:
        """Broadcast as NumPy does. A dense array is taken if it is the same along some axis."""
        if backends.find(other) and other.ndim and (self.ndim == 1 or size(other) < self.size):
            like = self._cores[0]
            other = (
                convert(other, backends.get(like), self.device)
                if type(other) is np.ndarray
                else other
            )
            other = self._of_train(exact_train(as_scalars(other, like) * 1))
        if (operands := super()._operands(other)) is None or self.shape == operands[1].shape:
            return operands
        shapes = [(1,) * (max(v.ndim for v in operands) - v.ndim) + v.shape for v in operands]
        if any(m != n and 1 not in (m, n) for m, n in zip(*shapes, strict=True)):
            raise ValueError(
                f"The first {self._noun} has shape {self.shape} but the second has shape "
                f"{operands[1].shape}. The shapes must be equal, or broadcast to one."
            )
        shape = list(map(max, *shapes))
        return operands[0]._repeated(shape), operands[1]._repeated(shape)

    def _repeated(self, shape: Sequence[int]) -> Self:
        def repeat(length: int, core: Array, mode: int) -> Array:
            return namespace(core).broadcast_to(
                core, (*core.shape[:mode], length, *core.shape[mode + 1 :])
            )

        axes = [*[None] * (len(shape) - self.ndim), *range(self.ndim)]
        changes = [
            AxisChange(axis, partial(repeat, n)) for axis, n in zip(axes, shape, strict=True)
        ]
        return self if tuple(shape) == self.shape else cast(Self, self._changed(changes))

    @scoped
    def std(self, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        """Return the standard deviation over some axes, or all. It is real.

        The mean is taken off first, so a large one costs no more digits than it does in NumPy. The
        divisor is the number of entries less ``ddof``. As for `sum`, the result is compressed too,
        or an array if no axis remains. A root has no low ranks, so it takes as much memory as its
        dense array.

        Examples
        --------
        >>> x = tr.random_ring((4, 5, 6), ranks=2)
        >>> bool(np.isclose((x + 1e8).std(), x.full().std()))
        True
        >>> x.std(0).shape
        (5, 6)
        """
        return self._spread(axis, ddof, keepdims, 1)

    @scoped
    def var(self, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        """Return the variance: the square of `std`. That of a huge array stays compressed."""
        return self._spread(axis, ddof, keepdims, 2)

    def _spread(self, axis: Axes, ddof: int, keepdims: bool, power: int) -> Any:
        axes, xp = tuple(as_axes(axis, self.ndim)), namespace(self._cores[0])
        entries = math.prod(self.shape[k] for k in axes)
        if (count := entries - as_integer(ddof, "ddof")) < 1:
            raise ValueError(f"ddof={ddof} must be below the number of entries, {entries}.")
        if len(axes) == self.ndim:
            value, exponent = (self - self.mean())._scaled_norm()
            # No float need hold the count, or the norm.
            shift = count.bit_length() // 2
            result = (
                times_power_of_two(value / math.sqrt(count / 4**shift), exponent - shift) ** power
            )
            return (
                self._of_train(exact_train(xp.reshape(result, (1,) * self.ndim)))
                if keepdims
                else result
            )
        if self.size <= THRESHOLDS.expanded_entries and entries <= THRESHOLDS.tile_entries:
            deviations = self._deviations(tuple(slice(0, n) for n in self.shape), axes)
        else:
            # Rounding carries out the subtraction, whose terms would otherwise be squared apart.
            # It loses to a large mean the digits that NumPy would, which is no cause to warn.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                centred = (self - self.mean(axes, keepdims=True)).round()
            squares = (centred * centred.conj()).mean(axes, keepdims=True)
            if power == 2 and squares.size > THRESHOLDS.tile_entries:
                squares = getattr(squares, "real", squares) * (entries / count)
                return squares if keepdims else squares.sum(axes)
            deviations = safe_root(
                xp.real(squares.full()) if is_complex(self._cores[0]) else squares.full()
            )
        result = (deviations * math.sqrt(entries / count)) ** power
        return self._of_train(exact_train(result if keepdims else xp.squeeze(result, axis=axes)))

    def _deviations(self, tile: Tile, axes: tuple[int, ...]) -> Array:
        """Return the standard deviations of a block, which is expanded in parts."""
        lengths, xp = [span.stop - span.start for span in tile], namespace(self._cores[0])
        axis = max((k for k in range(self.ndim) if k not in axes), key=lengths.__getitem__)
        if math.prod(lengths) > 8 * THRESHOLDS.tile_entries:
            middle = tile[axis].start + lengths[axis] // 2
            halves = slice(tile[axis].start, middle), slice(middle, tile[axis].stop)
            parts = [
                self._deviations((*tile[:axis], half, *tile[axis + 1 :]), axes) for half in halves
            ]
            return xp.concat(parts, axis=axis)
        block = self._tile(tile)
        if not axes:
            return 0 * xp.abs(block)
        sizes = xp.abs(
            block - xp.sum(block, axis=axes, keepdims=True) / math.prod(lengths[k] for k in axes)
        )
        peaks = xp.max(sizes, axis=axes, keepdims=True)
        scaled = sizes / xp.where(peaks > 0, peaks, xp.ones_like(peaks))
        return peaks * safe_root(xp.mean(scaled**2, axis=axes, keepdims=True))


def exact_train(x: Array) -> list[Array]:
    """Hold an array as the middle core of a train, whose other cores only regroup its axes."""
    xp, entries = namespace(x), size(x)
    before = [math.prod(x.shape[:k]) for k in range(x.ndim + 1)]
    middle = next(k for k in range(x.ndim) if before[k + 1] ** 2 >= entries)
    ranks = [rows if k <= middle else entries // rows for k, rows in enumerate(before)]
    forms = zip(ranks, x.shape, ranks[1:], strict=False)
    return [
        xp.reshape(x if k == middle else eye(x, max(left, right)), (left, n, right))
        for k, (left, n, right) in enumerate(forms)
    ]
