"""Rounding coefficients to multiples of a step, with an eye on the bits that each will take."""

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format import tables
from trring._codec.format.contexts import CONTEXTS
from trring._codec.format.integers import as_tokens
from trring._codec.format.parts import as_real
from trring._codec.format.quantised import OFFSET_UNIT, Quantised
from trring._codec.search import rate
from trring._codec.search.modelling import cheapest_tables, fit
from trring._kernels.quantization import quantize
from trring._kernels.tokens import integer_dtype, leading_bits, token_counts, tokens_of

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
        self._shape, self._values = parts.shape, parts.ravel()
        self._peak = max(-float(self._values.min()), float(self._values.max()))
        self._contexts = np.zeros(len(self._values), np.uint8)
        self._thresholds = np.array([[rate.DEAD_ZONE, 0.42]])
        self._adapt(as_tokens(self.at(step).integers))

    def squared_error(self, step: float) -> float:
        return self._rounded(step, np.zeros(0, np.int16))[1]

    def at(self, step: float) -> Quantised:
        whole = np.empty(len(self._values), integer_dtype(1.001 * self._peak / step + 1))
        return Quantised(whole.reshape(self._shape), step, self._rounded(step, whole)[0])

    def bits(self, integers: HostArray) -> float:
        """Estimate the bits of what `at` has returned, in the contexts that were expected."""
        counts = token_counts(self._contexts, tokens_of(integers.ravel()))
        counts = counts[counts.any(axis=1)]
        shares = np.maximum(counts, 1) / counts.sum(axis=1, keepdims=True)
        tokens = np.arange(256)
        return float(np.sum(counts * (leading_bits(tokens)[1] + (tokens > 0) - np.log2(shares))))

    def _rounded(self, step: float, out: HostArray) -> tuple[tuple[int, ...], float]:
        """Return the offsets that put the magnitudes at their means, and the squared error."""
        totals = quantize(self._values, step, self._contexts, self._thresholds, out)
        counts, sums = totals[:3], totals[3:6]
        offsets = np.rint(OFFSET_UNIT * sums / np.maximum(counts, 1))
        gain = offsets / OFFSET_UNIT @ (2 * sums - counts * offsets / OFFSET_UNIT)
        return tuple(map(int, offsets)), max(float(totals[6] - gain), 0) * step**2

    def _adapt(self, tokens: HostArray) -> None:
        if not tokens.any():
            return
        modelled = fit(tokens, None)
        counts, extra_bits = modelled.counts(), np.tile([np.inf, 2.0], (CONTEXTS, 1))
        used = np.flatnonzero(counts.any(axis=1))
        bits = tables.token_bits(counts.shape[1])[cheapest_tables(counts[used])]
        extra_bits[used] = np.diff(bits[:, :3]) + np.array([1, 0])
        shifts = _EXCHANGE_RATES / 2 * extra_bits * [1, -1]
        self._thresholds = np.clip(0.5 + shifts, [0.5, 0.1], [_WIDEST_DEAD_ZONE, 0.5])
        self._contexts = modelled.contexts.ravel()
