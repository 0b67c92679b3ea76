"""Coding a dense block in the fewest bytes that we can find, within its bounds."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from trring._base import margins
from trring._base.progress import Report, silent
from trring._base.scaling import times_two_to
from trring._codec.format.block import Block, Coded
from trring._codec.format.fields import FieldWriter
from trring._codec.format.gaps import Gaps, collapsed, write_place
from trring._codec.format.stored import estimated_bytes
from trring._codec.search.block_search import BlockSearch, is_hurried
from trring._codec.search.bounds import Request
from trring._codec.search.modelling import coding
from trring._codec.search.source import Measured, Source

# The estimate of the stored size may be too high by this factor.
_ESTIMATE_FACTOR = 4
# An end of the range is tried as a gap if this share of the entries has it, and if its place takes
# less than that share of the bytes so far.
_PLATEAU_SHARE, _PLACE_SHARE = 0.1, 0.6
# Logarithms are coded if that lets the typical error be this many times as large.
_LOGARITHM_GAIN = 1.05
# Below 1, a relative error cannot turn an entry into zero.
_LOOSEST_RELATIVE = 0.9


def encode_block(
    source: Source, allowed: float, request: Request, report: Report = silent
) -> tuple[bytes, Measured]:
    """Code a block so that its error has at most a given norm, in the units of its tally.

    The bytes are decoded and measured. If they fail, or are no fewer, the block is stored.
    """
    x, found, best = source.x, list[bytes](), None
    max_error = math.inf if request.max_error is None else request.max_error
    relative = request.max_rel_error
    for own in _variants(source, found, request):
        bits = 8.0 * min(map(len, found), default=math.inf)
        for coded in _codings(own, allowed, max_error, request, bits):
            found.append(Block(x.dtype, _with_collisions(own, coded), coded).to_bytes(coding))
            report(min(map(len, found)), math.nan)
    for data in sorted(found, key=len):
        values = Block.from_bytes(data, x.shape, x.dtype).values()
        tally, _, ratio = measured = source.measured(values, is_relative=relative is not None)
        if tally.error <= allowed and tally.largest <= max_error and ratio <= (relative or 0):
            best = data, measured
            break
    known = source.gaps.known(x)
    if best is None or estimated_bytes(known) < _ESTIMATE_FACTOR * len(best[0]):
        data = Block(x.dtype, source.gaps, known).to_bytes(coding)
        if best is None or len(data) <= len(best[0]):
            return data, Measured(source.tally)
    return best


def _variants(source: Source, found: list[bytes], request: Request) -> Iterator[Source]:
    """Yield the block, and then perhaps the same with a constant background set aside."""
    yield source
    if not found or source.x.dtype.kind in "bc" or is_hurried(source, request):
        return
    end = max(source.limits, key=lambda end: np.count_nonzero(source.x == end))
    if _PLATEAU_SHARE * source.count < np.count_nonzero(is_end := source.x == end) < source.count:
        write_place(fields := FieldWriter(), collapsed(is_end))
        if len(fields) < _PLACE_SHARE * min(map(len, found)):
            yield source.keeping(end)


def _codings(
    source: Source, allowed: float, max_error: float, request: Request, bits: float
) -> Iterator[Coded]:
    if not source.is_codable:
        return
    if request.max_rel_error is not None:
        sizes = np.abs(source.gaps.known(source.x) * np.float64(1))
        least, most, typical = sizes.min(), sizes.max(), np.exp(np.log(sizes).mean())
        rms = times_two_to(allowed / math.sqrt(source.count), source.tally.exponent)
        ratio = min(request.max_rel_error, max_error / most, allowed / source.tally.norm)
        max_error = min(max_error, request.max_rel_error * float(least))
        if ratio * typical > _LOGARITHM_GAIN * min(max_error, math.sqrt(3) * rms):
            yield from _of_logarithms(source, min(ratio, _LOOSEST_RELATIVE), least, request)
            if not source.is_integer:
                return
    if bounds := source.bounds(allowed, max_error):
        yield from BlockSearch(source, bounds, request).candidates(bits)


def _of_logarithms(source: Source, ratio: float, least: float, request: Request) -> Iterator[Coded]:
    """Bound each entry's relative error by bounding the error of its logarithm."""
    x, is_known = source.x, source.gaps.is_known
    precision = np.finfo(np.float64 if source.is_integer else x.dtype)
    spacing = 1 if source.is_integer else float(precision.smallest_subnormal)
    # The entry is itself a number of its dtype, so rounding at most doubles the error.
    ratio = max(ratio - 2 * float(precision.eps) - spacing / least, ratio / 2)
    wide = x.astype(np.result_type(x, np.float64))
    logarithms = np.log(wide if x.dtype.kind == "c" else np.abs(wide), out=wide)
    inner = Source(logarithms if is_known is None else np.where(is_known, logarithms, np.nan))
    is_negative = np.zeros(x.shape, bool) if x.dtype.kind == "c" else x < 0
    signs = collapsed(is_negative if is_known is None else is_negative & is_known)
    radius = math.log1p(ratio) - margins.DECODED_ENTRY_UNITS * float(np.finfo(float).eps)
    if radius > 0 and inner.count == source.count and (bounds := inner.bounds(math.inf, radius)):
        for coded in BlockSearch(inner, bounds, request).candidates():
            yield replace(coded, limits=source.limits, signs=signs, needs_corrections=True)


def _with_collisions(source: Source, coded: Coded) -> Gaps:
    """Keep exactly each entry that some machine might decode to a mark, or to a kept value."""
    x, gaps, (low, high) = source.x, source.gaps, source.limits
    listed = [v for v in source.special.listed(x.dtype) if x.dtype.kind == "c" or low <= v <= high]
    if not listed:
        return gaps
    scaled, is_hit = coded.scaled(x.dtype), np.zeros(x.shape, bool)
    noise = margins.DECODED_ENTRY_UNITS * np.finfo(scaled.dtype).eps
    signs = False if coded.signs is None else coded.signs
    below, above = (coded.rounded(scaled + shift, x.dtype, signs) for shift in (-noise, noise))
    for value in listed:
        is_hit |= (np.minimum(below, above) <= value) & (value <= np.maximum(below, above))
    return gaps.excepting(x, is_hit if gaps.is_known is None else is_hit & gaps.is_known)
