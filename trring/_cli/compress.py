"""``trring compress``."""

import math
import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import trring as tr
from trring._batch.batch import RingBatch, assemble
from trring._chunked.blocks import Blocks
from trring._chunked.source import as_source
from trring._cli.output import require_free
from trring._cli.source import prepared
from trring._cli.summary import describe, show
from trring._files.native import archive
from trring._files.native.header import PRECISIONS
from trring._files.native.precision import own_precision
from trring._kernels.arguments import as_max_rank, as_rtol
from trring._kernels.arrays import to_host
from trring_backends import dtype_name

METHODS = ("auto", "optimize", "exhaustive", "heuristic", "train", "network")

# The share of rtol that is kept back for a narrower float type, where that may be enough for it.
_RESERVE = 1 / 200
# Where the cap sets the error, a narrower type may add this share to it.
_CAPPED_SLACK = 1 / 1000


def compress(options: Namespace) -> None:
    """Compress, choose the float type, write the file, and report."""
    _check(options)
    require_free(options.output, options.input, options.force)
    with prepared(options) as (given, x):
        source = as_source(x, options.backend, options.device, options.max_memory)
        dtype = dtype_name((source.home if isinstance(source, Blocks) else source).dtype)
        x = x if isinstance(source, Blocks) else source
        value = _solve(x, _reserving(options.rtol, dtype, len(x.shape)), options)
        precision, value, error = _narrowest(value, x, options)

    notes = {"shape": given.array.shape, "method": options.method, "rtol": options.rtol}
    saved = archive.write(options.output, value, precision, notes | {"error": error})
    size = options.output.stat().st_size
    sizes = {"bytes_in": given.nbytes, "bytes_out": size, "ratio": given.nbytes / size}
    show(describe(saved) | sizes, options.json)
    if options.rtol and error > options.rtol:
        cause = "raise --max-rank" if options.max_rank else f"loosen it: {dtype} is too coarse"
        _warn(f"The error reached is {error:.3g}, above --rtol {options.rtol:g}. Please {cause}.")
    if size >= given.nbytes:
        _warn(
            f"The output ({size:,} bytes) is no smaller than the input ({given.nbytes:,} bytes). "
            "Loosen --rtol, try --reshape, or keep the input."
        )


def _check(options: Namespace) -> None:
    if as_rtol(options.rtol) is None and as_max_rank(options.max_rank) is None:
        raise ValueError("Say how much error is allowed, as in --rtol 1e-3, or give --max-rank.")
    if options.batch and options.method not in ("auto", "train"):
        raise ValueError(f"--batch takes --method auto or train, not {options.method}.")
    if options.method == "network" and (options.max_rank is not None or options.scheduler):
        raise ValueError("--method network takes --rtol, and neither --max-rank nor --scheduler.")
    if options.fill is not None and not math.isfinite(options.fill):
        raise ValueError(f"--fill must be a finite number, not {options.fill}.")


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
    bar: dict[str, Any] = {"progress": sys.stderr.isatty()}
    limits = {"max_rank": options.max_rank, "max_memory": options.max_memory}
    with warnings.catch_warnings():
        # The error is measured and judged afterwards, as it is stored.
        warnings.simplefilter("ignore", tr.ToleranceWarning)
        if options.batch:
            start: dict[str, Any] = {"shift": 0, "r0": 1} if options.method == "train" else {}
            return tr.decompose_batch(x, **shared, **bar, **limits, **start)
        if options.method == "train":
            return tr.tr_svd(x, **shared, **limits)
        if options.method == "network":
            return tr.compress(x, **shared, **bar)
        return tr.decompose(x, method=options.method, **shared, **bar, **limits)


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
    return assemble(value.cores, value.ranks, errors), float(to_host(errors).max())


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
