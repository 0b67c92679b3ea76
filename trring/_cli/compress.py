"""``trring compress`` to plain cores, in version 1 of the format."""

import math
import sys
import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import trring as tr
from trring._api.source import as_source, home_of
from trring._base.arrays import to_host
from trring._base.tiles import Tile
from trring._batch.batch import RingBatch, assemble
from trring._batch.stack import RingStack
from trring._check.tolerance import Tolerance
from trring._chunked.blocks import Blocks
from trring._cli import advice
from trring._cli.cluster import for_each
from trring._cli.output import require_free
from trring._cli.source import prepared
from trring._cli.summary import about_input, describe, show, sizes
from trring._cli.terminal import warn
from trring._codec.search.special import Extremes
from trring._files.lazy import LazyArray, blocks
from trring._files.native import archive
from trring._files.native.header import PRECISIONS
from trring._files.native.precision import own_precision
from trring._files.survey import Survey, entries_within, measure
from trring_backends import dtype_name

METHODS = ("auto", "optimize", "exhaustive", "heuristic", "train", "network")

# The share of rtol that is kept back for a narrower float type, where that may be enough for it.
_RESERVE = 1 / 200
# Where the cap sets the error, a narrower type may add this share to it.
_CAPPED_SLACK = 1 / 1000
# With no rtol, the valid entries' error is worth a warning at this many times that of them all.
_FILL_SLACK = 2


def compress(options: Namespace) -> None:
    """Compress, choose the float type, write the file, and report."""
    require_free(options.output, options.input, options.force)
    with prepared(options) as given:
        x = given.filled
        source = as_source(x, options.backend, options.device, options.max_memory)
        dtype = dtype_name(home_of(source).dtype)
        x = x if isinstance(source, Blocks) else source
        value = _solve(x, _reserving(options.rtol, dtype, len(x.shape)), options)
        precision, value, error = _narrowest(value, x, options)
        survey, extremes = _on_valid_entries(value, given.valid, options)

    missing, found = math.prod(given.shape) - survey.tally.entries, survey.tally.errors
    reported = max(found.relative, error * options.batch) if missing else error
    errors = {"error": reported, "rms_error": found.rms, "largest_error": found.largest}
    notes = {"shape": given.shape, "method": options.method, "rtol": options.rtol}
    notes |= {key: number for key, number in errors.items() if math.isfinite(number)}
    saved = archive.write(options.output, value, precision, notes)
    size = options.output.stat().st_size
    read = about_input(given.name, given.order, missing)
    show(read | describe(saved) | sizes(given.nbytes, size), options.json)

    advice.on_rtol(options.rtol)
    tolerance = Tolerance(options.rtol, value.cores[0], value.ndim - 1)
    if options.rtol is not None and error > tolerance.limit:
        cause = "raise --max-rank" if options.max_rank else f"loosen it: {dtype} is too coarse"
        warn(f"The error reached is {error:.3g}, above --rtol {options.rtol:g}. Please {cause}.")
    elif missing and reported > (options.rtol or _FILL_SLACK * error):
        warn(
            f"The error on the valid entries is {reported:.3g}, because --fill {options.fill:g} "
            "counts as data. Write a .trr file, which spends nothing on missing entries."
        )
    elif options.rtol and not advice.on_outliers(given.name, extremes.far(1)):
        advice.on_mean(given.name, survey, found.rms)
    advice.on_sizes(given.nbytes, size, "Loosen --rtol, try --reshape, write a .trr file")


def _narrower(dtype: str) -> tuple[str, ...]:
    return PRECISIONS[: PRECISIONS.index(own_precision(dtype))]


def _reserving(rtol: float | None, dtype: str, ndim: int) -> float | None:
    """Tighten ``rtol`` by the least that makes room for the rounding of a narrower type."""
    if not rtol:
        return rtol
    for precision in _narrower(dtype):
        # Rounding errors are independent of the truncation's, so their squares add.
        share = ndim * min(float(np.finfo(precision).eps) / 2 / rtol, 1) ** 2
        if share <= _RESERVE:
            return rtol * (1 - share)
    return rtol


def _solve(x: Any, rtol: float | None, options: Namespace) -> Any:
    shared: dict[str, Any] = {"rtol": rtol, "backend": options.backend, "device": options.device}
    shared["progress"] = sys.stderr.isatty()
    timed: dict[str, Any] = {"max_time": options.max_time}
    limits = {"max_rank": options.max_rank, "max_memory": options.max_memory}
    with warnings.catch_warnings():
        # The error is measured and judged afterwards, as it is stored.
        warnings.simplefilter("ignore", tr.ToleranceWarning)
        if options.batch:
            start: dict[str, Any] = {"shift": 0, "r0": 1} if options.method == "train" else {}
            return tr.decompose_batch(x, **shared, **timed, **limits, **start)
        if options.method == "train":
            return tr.tr_svd(x, **shared, **limits)
        if options.method == "network":
            return tr.compress(x, **shared, **timed)
        return tr.decompose(x, method=options.method, **shared, **timed, **limits)


def _narrowest(value: Any, x: Any, options: Namespace) -> tuple[str, Any, float]:
    """Return the narrowest type whose measured error is allowed, the value in it, and the error."""
    dtype = dtype_name(value.dtype)
    full = _measured(value, x, options) if options.max_rank else None
    allowed = options.rtol or 0.0
    if full and full[1] > allowed:
        allowed = full[1] * (1 + _CAPPED_SLACK)
    for precision in _narrower(dtype):
        # Below this, a type's rounding is too large to be worth a pass.
        if allowed > np.finfo(precision).eps / 16:
            narrow, error = _measured(archive.narrowed(value, precision), x, options)
            if error <= allowed:
                return precision, narrow, error
    return own_precision(dtype), *(full or _measured(value, x, options))


def _measured(value: Any, x: Any, options: Namespace) -> tuple[Any, float]:
    """Measure the error, which for a batch is the largest, and put a batch's errors right."""
    errors = tr.relative_error(value, x, max_memory=options.max_memory)
    if not isinstance(value, RingBatch):
        return value, errors
    return assemble(RingStack(value.cores, value.ranks, errors)), float(to_host(errors).max())


def _on_valid_entries(value: Any, valid: LazyArray, options: Namespace) -> tuple[Survey, Extremes]:
    """Measure the errors where the input has values."""
    survey = partial(_survey, valid, LazyArray(value.to("numpy")._form_tile, valid.shape))
    tiles = blocks(valid, entries_within(options.max_memory))
    parts = for_each(survey, tiles) if options.scheduler else list(map(survey, tiles))
    return Survey.total(own for own, _ in parts), Extremes.total(own for _, own in parts)


def _survey(exact: LazyArray, approximate: LazyArray, tile: Tile) -> tuple[Survey, Extremes]:
    values = np.asarray(exact[tile])
    return measure(values, approximate[tile]), Extremes.of(values[np.isfinite(values)])
