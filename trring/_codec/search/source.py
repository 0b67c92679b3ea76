"""A dense block that is to be coded, and the errors that its coding may have."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trring._base import margins
from trring._base.arrays import HostArray, spans
from trring._base.scaling import times_power_of_two, times_two_to
from trring._check.tally import Tally
from trring._codec.format.block import LARGEST_INTEGER, working_dtype
from trring._codec.format.gaps import Gaps
from trring._codec.format.parts import as_real
from trring._codec.search import inpainting, rate
from trring._codec.search.tree_search import in_fixed_bases

# Single precision is used if its margin takes no more than this share of a bound.
_SINGLE_SHARE = 0.005
# Integers that must be right to this root-mean-square error are cheapest without any.
_LOSSLESS_BELOW = 0.2


class Bounds(NamedTuple):
    """What the error may be before the values are rounded to their dtype, over ``2**exponent``.

    Attributes
    ----------
    norm, radius : float
        The bounds on its norm and on each entry.
    is_single : bool
        Whether they leave room for single precision.
    needs_norm : bool
        Whether the norm has to be watched: the radius may be enough to keep it.
    """

    norm: float
    radius: float
    is_single: bool
    needs_norm: bool


class Source:
    """A block with its gaps, its range and its norm."""

    def __init__(self, x: HostArray) -> None:
        self.gaps, self.x = Gaps.of(x), np.asarray(x, order="C")
        known = self.gaps.known(self.x)
        is_finite = self.gaps.are_all_found or bool(np.isfinite(known).all())
        parts = as_real(known if is_finite else known[np.isfinite(known)])
        low, high = (parts.min().item(), parts.max().item()) if parts.size else (0, 0)
        self.peak = max(-low, high)
        self.limits = (int(low), int(high)) if x.dtype.kind in "biu" else ()
        is_exact = not self.limits or self.peak <= LARGEST_INTEGER
        self.is_codable = known.size > 1 and is_finite and is_exact
        exponent = math.frexp(self.peak)[1]
        squared = sum(part @ part for part in _in_double(parts, -exponent))
        self.tally = Tally(known.size, exponent, math.sqrt(squared))

    def scaled(self, is_single: bool) -> HostArray:
        """Return the entries over ``2**exponent``, with a smooth fill in the gaps."""
        working, is_known = working_dtype(self.x.dtype, is_single), self.gaps.is_known
        x = self.x if is_known is None else np.where(is_known, self.x, 0)
        x = times_power_of_two(
            x.astype(np.result_type(x, working), copy=False), -self.tally.exponent
        )
        scaled = np.asarray(x, working)
        if is_known is not None:
            inpainting.interpolate(scaled, is_known)
        return scaled

    def squared_errors(self) -> HostArray:
        """Predict roughly, on the scale of `tally`, the squared error at each of `rate.STEPS`."""
        if not self.is_codable:
            return np.zeros(len(rate.STEPS))
        errors = in_fixed_bases(self.scaled(is_single=False)).squared_errors()
        return np.asarray(errors * (self.tally.entries / self.x.size))

    def measured(self, values: HostArray, exponent: int = 0) -> Tally:
        """Measure the errors of ``2**exponent`` times some values."""
        squared, largest, unit = 0.0, 0.0, self.tally.exponent
        exact = _in_double(self.gaps.known(self.x), -unit)
        for a, b in zip(exact, _in_double(self.gaps.known(values), exponent - unit), strict=True):
            errors = np.abs(a - b)
            squared, largest = squared + errors @ errors, max(largest, errors.max())
        largest = times_two_to(largest, unit) if math.isfinite(squared) else math.inf
        return self.tally._replace(error=math.sqrt(squared), largest=largest)

    def bounds(self, norm: float, max_error: float) -> Bounds | None:
        """Turn bounds on the decoded entries into `Bounds`, unless rounding would take it all."""
        entries, exponent = self.tally.entries, self.tally.exponent
        rms = times_two_to(norm / math.sqrt(entries), exponent)
        max_error = 0 if self.limits and rms < _LOSSLESS_BELOW else max_error
        needs_norm = max_error > rms
        radius = times_two_to(self._before_rounding(max_error), -exponent)
        bounds = np.array([norm if needs_norm else math.inf, radius])
        filled = self.tally.norm * math.sqrt(self.x.size / entries)
        units = np.array([margins.DECODED_NORM_UNITS * filled, margins.DECODED_ENTRY_UNITS])
        is_single = bool((np.finfo(np.float32).eps * units <= _SINGLE_SHARE * bounds).all())
        noise = float(np.finfo(np.float32 if is_single else np.float64).eps) * units
        if not (2 * noise < bounds).all():
            return None
        return Bounds(norm - float(noise[0]), radius - float(noise[1]), is_single, needs_norm)

    def _before_rounding(self, bound: float) -> float:
        """Return how far a value may be off, if rounding to the dtype is to leave it in bounds."""
        if bound == math.inf:
            return bound
        if self.limits:
            return math.floor(bound) + 0.5
        precision = np.finfo(self.x.dtype)
        eps, least = float(precision.eps), float(precision.smallest_subnormal)
        return max(bound - eps * self.peak - eps * bound - least, bound / 2)


def _in_double(values: HostArray, exponent: int) -> Iterator[HostArray]:
    """Yield the entries times a power of two, a few at a time."""
    flat, dtype = values.ravel(), np.result_type(values, np.float64)
    return (
        times_power_of_two(flat[span].astype(dtype), exponent) for span in spans(flat.size, 2**15)
    )
