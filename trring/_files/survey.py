"""Measuring an array, and its distance from another, over the entries that are not missing."""

import math
import operator
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from trring._base.arrays import HostArray
from trring._base.inputs import convert
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import tiles
from trring._check.tally import Tally
from trring._codec.search.special import Extremes, Special
from trring._files.contents import Variable
from trring._files.foreign.staging import for_reading_in
from trring._files.lazy import blocks, whole

# An entry that is being measured takes up to this many bytes, in copies of double precision.
_BYTES_IN_USE = 128
# The copies of this many stay in the processor's cache.
_CACHED = 2**16


class Survey(NamedTuple):
    """The tally of some valid entries, their mean and their range.

    ``lost`` counts the entries that are missing, or infinite, in only one of the two arrays.
    ``bias`` is the mean error. For complex entries, ``low`` and ``high`` are those of the
    magnitudes.
    """

    tally: Tally = Tally()
    mean: complex = 0.0
    low: float = math.inf
    high: float = -math.inf
    lost: int = 0
    bias: float = 0.0

    @classmethod
    @np.errstate(over="ignore", under="ignore")
    def of(cls, exact: HostArray, approximate: HostArray | None = None) -> Self:
        """Measure one block."""
        is_valid, lost, errors = _is_valid(exact), 0, np.zeros(1)
        if approximate is not None:
            is_kept = _is_valid(approximate)
            lost, is_valid = int(np.count_nonzero(is_valid != is_kept)), is_valid & is_kept
            errors = _difference(*(np.ma.getdata(a)[is_valid] for a in (exact, approximate)))
        values = convert(np.ma.getdata(exact)[is_valid] * np.float64(1))
        if not values.size:
            return cls(lost=lost)
        ordered = np.abs(values) if values.dtype.kind == "c" else values
        tally = Tally.of(values, convert(errors))._replace(largest=float(np.abs(errors).max()))
        mean, bias = complex(np.sum(values / values.size)), float(np.sum(errors.real / values.size))
        return cls(tally, mean, float(ordered.min()), float(ordered.max()), lost, bias)

    @classmethod
    def total(cls, parts: Iterable["Survey"]) -> Self:
        """Combine the surveys of all blocks."""
        tallies, means, lows, highs, losses, biases = zip(*parts, cls(), strict=True)
        tally = Tally.total(tallies)
        shares = [part.entries / (tally.entries or 1) for part in tallies]
        mean, bias = (sum(map(operator.mul, shares, each)) for each in (means, biases))
        return cls(tally, mean, min(lows), max(highs), sum(losses), bias)

    @property
    def deviation(self) -> float:
        """The standard deviation, to about half the digits of the mean."""
        rms = self.tally.rms
        return rms * math.sqrt(max(1 - (abs(self.mean) / rms) ** 2, 0)) if rms else 0.0


def entries_within(max_memory: float | None) -> int:
    """Count the entries that may be measured at once."""
    return max(int(min(THRESHOLDS.loaded_entries, (max_memory or math.inf) / _BYTES_IN_USE)), 1)


def measure(exact: Any, approximate: Any = None, limit: int | None = None) -> Survey:
    """Measure arrays of one shape, which are read in blocks."""
    return _in_pieces(Survey.of, exact, approximate, limit)


def measure_data(
    variable: Variable, special: Special, approximate: Any = None, limit: int | None = None
) -> tuple[Survey, Extremes]:
    """Measure an array's values, less those that are missing by the one rule and came back so."""
    found = list[Extremes]()

    def survey(stored: HostArray, other: HostArray | None = None) -> Survey:
        is_aside, values = special.is_missing(stored), variable.labels.unpack(stored)
        found.append(Extremes.of(np.ma.getdata(stored)[~is_aside]))
        if not is_aside.any():
            return Survey.of(values, other)
        if other is None:
            return Survey.of(np.ma.array(values, mask=is_aside))
        is_aside &= np.ma.filled(values == other, False)
        return Survey.of(np.ma.array(values, mask=is_aside), np.ma.array(other, mask=is_aside))

    first, extremes = _in_pieces(survey, variable.open(), approximate, limit), Extremes.total(found)
    if not extremes.far():
        return first, extremes
    special = special.marking(extremes.far())
    return _in_pieces(survey, variable.open(), approximate, limit), extremes


def _in_pieces(
    survey: Callable[..., Survey], exact: Any, approximate: Any, limit: int | None
) -> Survey:
    limit = limit or THRESHOLDS.loaded_entries
    arrays = [exact] if approximate is None else [exact, approximate]
    if not exact.shape:
        return survey(*map(whole, arrays))
    # Decoding a block twice costs more than reading one twice.
    leader = approximate if getattr(approximate, "chunks", None) else exact
    parts = []
    with tempfile.TemporaryDirectory() as folder:
        if leader is approximate:
            arrays[0] = for_reading_in(approximate.chunks, exact, Path(folder), limit)
        for tile in blocks(leader, limit):
            read = [array[tile] for array in arrays]
            pieces = tiles(read[0].shape, min(limit, _CACHED))
            parts.append(Survey.total(survey(*(part[piece] for part in read)) for piece in pieces))
    return Survey.total(parts)


def _is_valid(block: HostArray) -> HostArray:
    return np.asarray(np.isfinite(np.ma.getdata(block)) & ~np.ma.getmaskarray(block))


def _difference(exact: HostArray, other: HostArray) -> HostArray:
    if np.result_type(exact, other).kind in "iu":
        # Floats would lose the last digits of long integers. Unsigned ones wrap round rightly.
        high, low = (f(exact, other).astype(np.uint64) for f in (np.maximum, np.minimum))
        return np.asarray((high - low) * np.where(other < exact, -1.0, 1.0))
    return np.asarray(other * np.float64(1) - exact)
