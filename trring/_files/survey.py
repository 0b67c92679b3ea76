"""Measuring an array, and its distance from another, over the entries that are not missing."""

import math
import operator
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from trring._base.arrays import HostArray
from trring._base.inputs import convert
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import tiles
from trring._check.tally import Tally
from trring._files.foreign.staging import for_reading_in
from trring._files.lazy import blocks, whole

# An entry that is being measured takes up to this many bytes, in copies of double precision.
_BYTES_IN_USE = 128
# The copies of this many stay in the processor's cache.
_CACHED = 2**16


class Survey(NamedTuple):
    """The tally of some valid entries, their mean and their range.

    ``lost`` counts the entries that are missing, or infinite, in only one of the two arrays.
    For complex entries, ``low`` and ``high`` are those of the magnitudes.
    """

    tally: Tally = Tally()
    mean: complex = 0.0
    low: float = math.inf
    high: float = -math.inf
    lost: int = 0

    @classmethod
    @np.errstate(over="ignore", under="ignore")
    def of(cls, exact: HostArray, approximate: HostArray | None = None) -> Self:
        """Measure one block."""
        is_valid, lost, errors = _is_valid(exact), 0, np.zeros(1)
        if approximate is not None:
            is_kept = _is_valid(approximate)
            lost, is_valid = int(np.count_nonzero(is_valid != is_kept)), is_valid & is_kept
            errors = _distance(*(np.ma.getdata(a)[is_valid] for a in (exact, approximate)))
        values = convert(np.ma.getdata(exact)[is_valid] * np.float64(1))
        if not values.size:
            return cls(lost=lost)
        ordered = np.abs(values) if values.dtype.kind == "c" else values
        tally = Tally.of(values, convert(errors))._replace(largest=float(errors.max()))
        mean = complex(np.sum(values / values.size))
        return cls(tally, mean, float(ordered.min()), float(ordered.max()), lost)

    @classmethod
    def total(cls, parts: Iterable["Survey"]) -> Self:
        """Combine the surveys of all blocks."""
        tallies, means, lows, highs, losses = zip(*parts, cls(), strict=True)
        tally = Tally.total(tallies)
        shares = (part.entries / (tally.entries or 1) for part in tallies)
        return cls(tally, sum(map(operator.mul, shares, means)), min(lows), max(highs), sum(losses))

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
    limit = limit or THRESHOLDS.loaded_entries
    arrays = [exact] if approximate is None else [exact, approximate]
    if not exact.shape:
        return Survey.of(*map(whole, arrays))
    # Decoding a block twice costs more than reading one twice.
    leader = approximate if getattr(approximate, "chunks", None) else exact
    parts = []
    with tempfile.TemporaryDirectory() as folder:
        if leader is approximate:
            arrays[0] = for_reading_in(approximate.chunks, exact, Path(folder))
        for tile in blocks(leader, limit):
            read = [array[tile] for array in arrays]
            pieces = tiles(read[0].shape, min(limit, _CACHED))
            parts.append(
                Survey.total(Survey.of(*(part[piece] for part in read)) for piece in pieces)
            )
    return Survey.total(parts)


def _is_valid(block: HostArray) -> HostArray:
    return np.asarray(np.isfinite(np.ma.getdata(block)) & ~np.ma.getmaskarray(block))


def _distance(a: HostArray, b: HostArray) -> HostArray:
    if np.result_type(a, b).kind in "iu":
        # Floats would lose the last digits of long integers. Unsigned ones wrap round rightly.
        high, low = np.maximum(a, b).astype(np.uint64), np.minimum(a, b).astype(np.uint64)
        return np.asarray(high - low, np.float64)
    return np.asarray(np.abs(a * np.float64(1) - b))
