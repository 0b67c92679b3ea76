"""A dense block that is to be coded, and the errors that its coding may have."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from trring._base import margins
from trring._base.arrays import HostArray, spans
from trring._base.scaling import times_power_of_two, times_two_to
from trring._check.tally import Tally
from trring._codec.format.block import LARGEST_INTEGER, working_dtype
from trring._codec.format.parts import as_real
from trring._codec.search import inpainting, rate
from trring._codec.search.special import Special
from trring._codec.search.tree_search import in_fixed_bases

# Single precision is used if its margin takes no more than this share of a bound.
_SINGLE_SHARE = 0.005
# Integers that must be right to this root-mean-square error are cheapest without any.
_LOSSLESS_BELOW = 0.2
# So many entries are measured at a time, which then stay in the cache.
_RUN = 2**14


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


class Measured(NamedTuple):
    """The errors of some entries. ``bias`` is their sum, in the units of the tally."""

    tally: Tally
    bias: float = 0.0
    largest_relative: float = 0.0

    @classmethod
    def total(cls, parts: Sequence["Measured"]) -> Self:
        whole = Tally.total(part.tally for part in parts)
        biases = (times_two_to(part.bias, part.tally.exponent - whole.exponent) for part in parts)
        return cls(whole, sum(biases), max((part.largest_relative for part in parts), default=0.0))

    @property
    def mean_error(self) -> float:
        return times_two_to(self.bias / (self.tally.entries or 1), self.tally.exponent)


class Source:
    """A block with its gaps, its range and its norm.

    Attributes
    ----------
    count : int
        The entries that lie in no gap. The tally also has those that are kept.
    low, high : number
        The range of those entries, or of their parts.
    """

    def __init__(self, x: HostArray, special: Special | None = None) -> None:
        self.special = special = special or Special()
        self.gaps, self.x = special.gaps(x), np.asarray(x, order="C")
        self.count = (known := self.gaps.known(self.x)).size
        parts = as_real(known)
        self.low: float = parts.min().item() if parts.size else 0
        self.high: float = parts.max().item() if parts.size else 0
        self.is_integer, self.peak = x.dtype.kind in "biu", max(-self.low, self.high)
        self.is_codable = self.count > 1 and not (self.is_integer and self.peak > LARGEST_INTEGER)
        counted = self.x[~special.is_missing(x)] if special.kept else known
        parts = as_real(counted)
        exponent = math.frexp(max(self.peak, _peak(parts) if special.kept else 0))[1]
        squared = sum(part @ part for part in in_double_runs(parts, -exponent))
        self.tally = Tally(counted.size, exponent, math.sqrt(squared))

    @property
    def limits(self) -> tuple[float, float]:
        """What decoded values are clipped to."""
        return (-math.inf, math.inf) if self.x.dtype.kind == "c" else (self.low, self.high)

    def keeping(self, value: Any) -> "Source":
        """Return the same block with one more value kept exactly."""
        mask = self.gaps.mask
        x = (
            self.x
            if mask is None
            else np.ma.array(self.x, mask=np.broadcast_to(mask, self.x.shape))
        )
        return Source(x, replace(self.special, kept=(*self.special.kept, value)))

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

    def squared_errors(self, is_single: bool) -> HostArray:
        """Predict roughly, on the scale of `tally`, the squared error at each of `rate.STEPS`."""
        if not self.is_codable:
            return np.zeros(len(rate.STEPS))
        errors = in_fixed_bases(self.scaled(is_single)).squared_errors()
        return np.asarray(errors * (self.count / self.x.size))

    def measured(self, values: HostArray, exponent: int = 0, is_relative: bool = False) -> Measured:
        """Measure the errors of ``2**exponent`` times some values, outside the gaps."""
        squared, largest, bias, relative, unit = 0.0, 0.0, 0.0, 0.0, self.tally.exponent
        is_known = None if self.gaps.is_known is None else self.gaps.is_known.ravel()
        pairs = self.x.ravel(), np.ma.getdata(values).ravel()
        for span in spans(self.x.size, _RUN):
            exact, other = (a[span] if is_known is None else a[span][is_known[span]] for a in pairs)
            if exact.size:
                errors = _widened(other, exponent - unit) - _widened(exact, -unit)
                bias += errors.sum().real
                squared, largest = (
                    squared + (errors := np.abs(errors)) @ errors,
                    max(largest, errors.max()),
                )
                relative = max(relative, _largest_ratio(other, exact)) if is_relative else 0.0
        largest = times_two_to(largest, unit) if math.isfinite(squared) else math.inf
        tally = self.tally._replace(error=math.sqrt(squared), largest=largest)
        return Measured(tally, float(bias), relative)

    def bounds(self, norm: float, max_error: float) -> Bounds | None:
        """Turn bounds on the decoded entries into `Bounds`, unless rounding would take it all."""
        entries, exponent = self.count, self.tally.exponent
        rms = times_two_to(norm / math.sqrt(entries), exponent)
        max_error = 0 if self.is_integer and rms < _LOSSLESS_BELOW else max_error
        needs_norm = max_error > rms
        radius = times_two_to(self._before_rounding(max_error), -exponent)
        bounds = np.array([norm if needs_norm else math.inf, radius])
        filled = self.tally.norm * math.sqrt(self.x.size / entries)
        units = np.array([margins.DECODED_NORM_UNITS * filled, margins.DECODED_ENTRY_UNITS])
        is_single = bool((np.finfo(np.float32).eps * units <= _SINGLE_SHARE * bounds).all())
        noise = float(np.finfo(np.float32 if is_single else np.float64).eps) * units
        if not (2 * noise < bounds).all():
            return None
        if not is_single and self.x.dtype.char in "efF":
            norm *= 1 - margins.UNRELATED_SHARE**2 / 2
        return Bounds(norm - float(noise[0]), radius - float(noise[1]), is_single, needs_norm)

    def _before_rounding(self, bound: float) -> float:
        """Return how far a value may be off, if rounding to the dtype is to leave it in bounds."""
        if bound == math.inf:
            return bound
        if self.is_integer:
            return math.floor(bound) + 0.5
        precision = np.finfo(self.x.dtype)
        eps, least = float(precision.eps), float(precision.smallest_subnormal)
        return max(bound - eps * self.peak - eps * bound - least, bound / 2)


def _peak(parts: HostArray) -> float:
    return max(-float(parts.min(initial=0)), float(parts.max(initial=0)))


def _widened(values: HostArray, exponent: int) -> HostArray:
    wide = np.result_type(values, np.float64)
    if abs(exponent) < 1000:
        return np.asarray(np.multiply(values, 2.0**exponent, dtype=wide))
    return np.asarray(times_power_of_two(values.astype(wide), exponent))


def in_double_runs(values: HostArray, exponent: int) -> Iterator[HostArray]:
    """Yield the entries times a power of two, a few at a time."""
    flat = values.ravel()
    return (_widened(flat[span], exponent) for span in spans(flat.size, _RUN))


def _largest_ratio(values: HostArray, exact: HostArray) -> float:
    """Return the largest error of an entry over its own size. No entry may be zero."""
    values, exact = _widened(values, 0), _widened(exact, 0)
    sizes = np.maximum(np.abs(exact.real), np.abs(exact.imag))
    parts = [(a.real / sizes, a.imag / sizes) for a in (values - exact, exact)]
    ratio = float((np.hypot(*parts[0]) / np.hypot(*parts[1])).max())
    return ratio if ratio == ratio else math.inf
