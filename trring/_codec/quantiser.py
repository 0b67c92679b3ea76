"""Rounding coefficients to multiples of a step, with an eye on the bits that each will take."""

import math
from typing import Any, NamedTuple

import numpy as np

from trring._codec import rate, tables
from trring._codec.contexts import CONTEXTS
from trring._codec.fields import FieldReader, FieldWriter, require
from trring._codec.integers import Sparse, cheapest_tables, read_integers, write_integers
from trring._codec.modelling import fit
from trring._codec.parts import as_complex, as_real
from trring._kernels.arrays import HostArray

# Magnitudes of 1, of 2 and of more are each moved by an offset, in so many parts of a step.
_OFFSET_UNIT = 64
# A value below this many of the expected steps is zero at any step near that one.
_NEGLIGIBLE = 0.35
# No context zeroes more than this many steps.
_WIDEST_DEAD_ZONE = 1.3
# The squared steps that a bit is worth, at the edge of the dead zone and beyond it.
_EXCHANGE_RATES = np.array([0.13, 0.16])


class Quantised(NamedTuple):
    """Whole numbers, the step that they count, and the offsets of their magnitudes."""

    integers: Sparse
    step: float
    offsets: tuple[int, ...]

    def values(self, dtype: np.dtype[Any]) -> HostArray:
        whole = self.integers.values
        offsets = np.array([*self.offsets[::-1], 0, *self.offsets]) * np.sign(np.arange(-3, 4))
        values = (whole + (offsets / _OFFSET_UNIT).take(whole + 3, mode="clip")) * self.step
        parts = self.integers.dense(values.astype(np.finfo(dtype).dtype))
        return as_complex(parts) if dtype.kind == "c" else parts

    def write(self, fields: FieldWriter) -> None:
        fields.real(self.step)
        fields.signed(self.offsets)
        write_integers(fields, self.integers)

    @classmethod
    def read(cls, fields: FieldReader, shape: tuple[int, ...], is_complex: bool) -> "Quantised":
        step, offsets = fields.real(), tuple(fields.signed(3, _OFFSET_UNIT))
        require(0 < step < np.inf, "a step is not a positive number")
        return cls(read_integers(fields, (*shape, 2) if is_complex else shape), step, offsets)


class Quantiser:
    """Quantises one tensor, at any step near the one that it expects.

    A first rounding shows the context in which each entry will be coded. Each threshold is then
    moved to where the bits that a larger magnitude takes there equal the error that it saves.
    """

    def __init__(self, values: HostArray, step: float) -> None:
        parts = as_real(values)
        magnitudes = np.abs(parts).ravel()
        self._shape, self._positions = parts.shape, np.flatnonzero(magnitudes > _NEGLIGIBLE * step)
        self._magnitudes = magnitudes.take(self._positions)
        self._is_negative = parts.ravel().take(self._positions) < 0
        magnitudes[self._positions] = 0
        self._negligible = float(np.square(magnitudes, out=magnitudes).sum(dtype=np.float64))
        del magnitudes
        self._dead_zones: Any = rate.DEAD_ZONE
        self._roundings: Any = 0.42
        self._adapt(self.at(step).integers)

    def squared_error(self, step: float) -> float:
        return self._rounded(step)[2]

    def at(self, step: float) -> Quantised:
        whole, offsets, _ = self._rounded(step)
        kept = np.flatnonzero(whole)
        values = whole.take(kept).astype(np.int64)
        values *= 1 - 2 * self._is_negative.take(kept).view(np.int8)
        return Quantised(Sparse(self._shape, self._positions.take(kept), values), step, offsets)

    def _rounded(self, step: float) -> tuple[HostArray, tuple[int, ...], float]:
        """Return the whole magnitudes, the offsets that put them at their means, and the error."""
        scaled = np.minimum(self._magnitudes / step, 2.0**61)
        whole = np.maximum(np.floor(scaled + self._roundings), 1)
        whole *= scaled >= self._dead_zones
        scaled -= whole
        kinds = np.minimum(whole, 3).astype(np.intp)
        counts, sums = np.bincount(kinds, minlength=4)[1:], np.bincount(kinds, scaled, 4)[1:]
        offsets = np.rint(_OFFSET_UNIT * sums / np.maximum(counts, 1))
        gain = offsets / _OFFSET_UNIT @ (2 * sums - counts * offsets / _OFFSET_UNIT)
        error = max(float(np.square(scaled).sum(dtype=np.float64) - gain), 0) * step**2
        return whole, tuple(map(int, offsets)), self._negligible + error

    def _adapt(self, first: Sparse) -> None:
        if not len(first.values):
            return
        modelled, contexts = fit(first.tokens(), None), np.zeros(math.prod(self._shape), np.uint8)
        for positions, _, own in modelled.passes:
            contexts[positions] = own
        counts, extra_bits = modelled.counts(), np.tile([np.inf, 2.0], (CONTEXTS, 1))
        used = np.flatnonzero(counts.any(axis=1))
        bits = tables.token_bits(counts.shape[1])[cheapest_tables(counts[used])]
        extra_bits[used] = np.diff(bits[:, :3]) + np.array([1, 0])
        shifts = (_EXCHANGE_RATES / 2 * extra_bits).astype(self._magnitudes.dtype)
        contexts = contexts.take(self._positions)
        self._dead_zones = np.clip(0.5 + shifts[:, 0], 0.5, _WIDEST_DEAD_ZONE).take(contexts)
        self._roundings = np.clip(0.5 - shifts[:, 1], 0.1, 0.5).take(contexts)
