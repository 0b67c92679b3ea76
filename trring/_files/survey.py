"""Measuring an array, and its distance from another, over the entries that are not missing."""

import math
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from trring._base.arrays import HostArray
from trring._base.tiles import tiles
from trring._codec.search.bounds import Errors
from trring._files.foreign.staging import for_reading_in
from trring._files.lazy import SMALL, blocks, whole

# An entry that is being measured takes up to this many bytes, in copies of double precision.
_BYTES_IN_USE = 128
# The copies of this many stay in the processor's cache.
_CACHED = 2**16


class Tally(NamedTuple):
    """The statistics of some valid entries, and of the errors on them.

    ``lost`` counts the entries that are missing, or infinite, in only one of the two arrays.
    For complex entries, ``low`` and ``high`` are those of the magnitudes.
    """

    valid: int = 0
    mean: complex = 0.0
    rms: float = 0.0
    low: float = math.inf
    high: float = -math.inf
    rms_error: float = 0.0
    largest_error: float = 0.0
    lost: int = 0

    @classmethod
    def of(cls, exact: HostArray, approximate: HostArray | None = None) -> Self:
        """Measure one block."""
        is_valid, lost, errors = _is_valid(exact), 0, np.zeros(0)
        if approximate is not None:
            is_kept = _is_valid(approximate)
            lost, is_valid = int(np.count_nonzero(is_valid != is_kept)), is_valid & is_kept
            errors = _distance(*(np.ma.getdata(a)[is_valid] for a in (exact, approximate)))
        values = np.ma.getdata(exact)[is_valid] * np.float64(1)
        if not values.size:
            return cls(lost=lost)
        ordered = np.abs(values) if values.dtype.kind == "c" else values
        mean = complex(np.sum(values / values.size))
        low, high, largest = (
            float(ordered.min()),
            float(ordered.max()),
            float(errors.max(initial=0)),
        )
        return cls(values.size, mean, _rms(ordered), low, high, _rms(errors), largest, lost)

    @classmethod
    def total(cls, parts: Iterable["Tally"]) -> Self:
        """Combine the tallies of all blocks."""
        parts = [*parts, cls()]
        valid = sum(part.valid for part in parts)
        shares = [(part.valid / (valid or 1), part) for part in parts]
        return cls(
            valid,
            sum(share * part.mean for share, part in shares),
            math.hypot(*(math.sqrt(share) * part.rms for share, part in shares)),
            min(part.low for part in parts),
            max(part.high for part in parts),
            math.hypot(*(math.sqrt(share) * part.rms_error for share, part in shares)),
            max(part.largest_error for part in parts),
            sum(part.lost for part in parts),
        )

    @property
    def deviation(self) -> float:
        """The standard deviation, to about half the digits of the mean."""
        share = abs(self.mean) / self.rms if self.rms else 0.0
        return self.rms * math.sqrt(max(1 - share**2, 0))

    @property
    def errors(self) -> Errors:
        relative = self.rms_error / self.rms if self.rms else math.inf if self.rms_error else 0.0
        return Errors(relative, self.rms_error, self.largest_error)


def entries_within(max_memory: float | None) -> int:
    """Count the entries that may be measured at once."""
    return max(int(min(SMALL, (max_memory or math.inf) / _BYTES_IN_USE)), 1)


def measure(exact: Any, approximate: Any = None, limit: int = SMALL) -> Tally:
    """Measure arrays of one shape, which are read in blocks."""
    arrays = [exact] if approximate is None else [exact, approximate]
    if not exact.shape:
        return Tally.of(*map(whole, arrays))
    # Decoding a block twice costs more than reading one twice.
    leader = approximate if getattr(approximate, "chunks", None) else exact
    parts = []
    with tempfile.TemporaryDirectory() as folder:
        if leader is approximate:
            arrays[0] = for_reading_in(approximate.chunks, exact, Path(folder))
        for tile in blocks(leader, limit):
            read = [array[tile] for array in arrays]
            pieces = tiles(read[0].shape, min(limit, _CACHED))
            parts.append(Tally.total(Tally.of(*(part[piece] for part in read)) for piece in pieces))
    return Tally.total(parts)


def _is_valid(block: HostArray) -> HostArray:
    return np.asarray(np.isfinite(np.ma.getdata(block)) & ~np.ma.getmaskarray(block))


def _distance(a: HostArray, b: HostArray) -> HostArray:
    if np.result_type(a, b).kind in "iu":
        # Floats would lose the last digits of long integers. Unsigned ones wrap round rightly.
        high, low = np.maximum(a, b).astype(np.uint64), np.minimum(a, b).astype(np.uint64)
        return np.asarray(high - low, np.float64)
    with np.errstate(over="ignore"):
        return np.asarray(np.abs(a * np.float64(1) - b))


def _rms(values: HostArray) -> float:
    peak = float(np.abs(values).max(initial=0))
    if not 0 < peak < math.inf:
        return peak
    return peak * (float(np.linalg.norm(values / peak)) / math.sqrt(values.size))
