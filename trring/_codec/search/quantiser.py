"""Rounding coefficients to multiples of a step, with an eye on the bits that each will take."""

import numpy as np

from trring._base.arrays import HostArray, spans
from trring._codec.format import tables
from trring._codec.format.contexts import CONTEXTS, positions_of
from trring._codec.format.integers import Sparse
from trring._codec.format.parts import as_real
from trring._codec.format.quantised import OFFSET_UNIT, RUN, Quantised
from trring._codec.search import rate
from trring._codec.search.modelling import cheapest_tables, fit

# A value below this many of the expected steps is zero at any step near that one.
_NEGLIGIBLE = 0.35
# No context zeroes more than this many steps.
_WIDEST_DEAD_ZONE = 1.3
# The squared steps that a bit is worth, at the edge of the dead zone and beyond it.
_EXCHANGE_RATES = np.array([0.13, 0.16])


class Quantiser:
    """Quantises one tensor, at any step near the one that it expects.

    A first rounding shows the context in which each entry will be coded. Each threshold is then
    moved to where the bits that a larger magnitude takes there equal the error that it saves.
    """

    def __init__(self, values: HostArray, step: float) -> None:
        parts = as_real(values)
        magnitudes = np.abs(parts).ravel()
        self._shape, self._positions = parts.shape, positions_of(magnitudes > _NEGLIGIBLE * step)
        self._values = parts.ravel()[self._positions]
        magnitudes[self._positions] = 0
        self._negligible = float(np.square(magnitudes, out=magnitudes).sum(dtype=np.float64))
        del magnitudes
        self._contexts = np.zeros(len(self._values), np.uint8)
        self._dead_zones, self._roundings = np.array([[rate.DEAD_ZONE], [0.42]], parts.dtype)
        self._adapt(self.at(step).integers.tokens())

    def squared_error(self, step: float) -> float:
        return self._rounded(step)[1]

    def at(self, step: float) -> Quantised:
        is_small = float(np.abs(self._values).max(initial=0)) < 2**30 * step
        whole = np.empty(len(self._values), np.int32 if is_small else np.int64)
        offsets, _ = self._rounded(step, whole)
        is_kept = whole != 0
        integers = Sparse(self._shape, self._positions[is_kept], whole[is_kept])
        return Quantised(integers, step, offsets)

    def _rounded(self, step: float, out: HostArray | None = None) -> tuple[tuple[int, ...], float]:
        """Return the offsets that put the magnitudes at their means, and the squared error."""
        counts, sums, squares = np.zeros(3), np.zeros(3), 0.0
        for span in spans(len(self._values), RUN):
            values, contexts = self._values[span], self._contexts[span].astype(np.intp)
            scaled = np.minimum(np.abs(values) / step, 2.0**61)
            whole = np.maximum(np.floor(scaled + self._roundings.take(contexts)), 1)
            whole *= scaled >= self._dead_zones.take(contexts)
            scaled -= whole
            kinds = np.minimum(whole, 3).astype(np.intp)
            counts += np.bincount(kinds, minlength=4)[1:]
            sums += np.bincount(kinds, scaled, 4)[1:]
            squares += float(scaled @ scaled)
            if out is not None:
                out[span] = np.copysign(whole, values)
        offsets = np.rint(OFFSET_UNIT * sums / np.maximum(counts, 1))
        gain = offsets / OFFSET_UNIT @ (2 * sums - counts * offsets / OFFSET_UNIT)
        error = max(squares - float(gain), 0) * step**2
        return tuple(map(int, offsets)), self._negligible + error

    def _adapt(self, tokens: HostArray) -> None:
        if not tokens.any():
            return
        modelled, contexts = fit(tokens, None), np.zeros(tokens.size, np.uint8)
        for positions, _, own in modelled.passes:
            contexts[positions] = own
        counts, extra_bits = modelled.counts(), np.tile([np.inf, 2.0], (CONTEXTS, 1))
        used = np.flatnonzero(counts.any(axis=1))
        bits = tables.token_bits(counts.shape[1])[cheapest_tables(counts[used])]
        extra_bits[used] = np.diff(bits[:, :3]) + np.array([1, 0])
        shifts = (_EXCHANGE_RATES / 2 * extra_bits).astype(self._values.dtype)
        self._contexts = contexts[self._positions]
        self._dead_zones = np.clip(0.5 + shifts[:, 0], 0.5, _WIDEST_DEAD_ZONE)
        self._roundings = np.clip(0.5 - shifts[:, 1], 0.1, 0.5)
