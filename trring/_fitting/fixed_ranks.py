"""Fitting a ring of given ranks, from a start that is grown to them."""

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import trring_backends as backends
from trring._cores.contraction import Cores, ranks_of, shape_of, storage_of
from trring._cores.factored import RingCores
from trring._fitting import resizing
from trring._fitting.als import Fit, Target, sweeps
from trring._fitting.dense_target import DenseTarget
from trring._fitting.ring_target import RingTarget
from trring._kernels.arrays import epsilon, rotated, size, zeros
from trring._kernels.effort import Deadline, StopReason
from trring._kernels.guarantee import measured
from trring._kernels.info import Info
from trring._kernels.inputs import (
    require_memory,
)
from trring._kernels.progress import Report, silent
from trring._kernels.scaling import normalize, spread
from trring._kernels.tolerance import Tolerance, allowed_fraction
from trring_backends import Array

# The sweeps aim at this share of the allowed squared error, since they only estimate their own.
_MARGIN = 0.98
# The default start is widened by this share at each stage, and swept this many times.
_GROWTH, _STAGE_SWEEPS = 0.25, 4
# A stage whose squared error is below this share may have enough rank to be exact.
_NEARLY_EXACT = 1e-2
# It then gets up to so many sweeps at a time, while each lowers the error by this share.
_BRISK = 30, 0.15
# With spare ranks, rounding can raise a tiny error for some sweeps before it falls again.
_SETBACKS = 6


@dataclass(frozen=True)
class Limits:
    """A user's reasons to stop sweeping. `tr_als` explains each."""

    rtol: float | None
    max_sweeps: int
    tol: float
    deadline: Deadline


def fit_at_ranks(
    arrays: Cores,
    ranks: tuple[int, ...],
    start: RingTarget | None,
    limits: Limits,
    seed: int,
    report: Report,
    measure: bool,
) -> tuple[Cores, Info]:
    """Fit a dense array, given as a list of one, or the cores of a ring. Warn of a miss."""
    like, rtol, deadline = arrays[0], limits.rtol, limits.deadline
    shape = shape_of(arrays) if len(arrays) > 1 else tuple(like.shape)
    target, exponent = _as_target(arrays)
    if len(shape) == 1:
        return [backends.get(like).snapshot(like)[None, :, None]], Info(0.0, "tr_als")
    if target.norm_squared == 0:
        return [zeros(like, (1, n, 1)) for n in shape], Info(0.0, "tr_als")
    rng = np.random.default_rng(seed)
    exact = allowed_fraction(None, like, len(shape)) / 4
    share = max(allowed_fraction(rtol or 0, like, len(shape)) * _MARGIN, exact)
    enough = share * target.norm_squared
    if start is None or start.norm_squared == 0:
        fit = _grown(arrays, target, shape, ranks, enough, rng, deadline)
    else:
        fit = Fit(tuple(_resized(start, target, ranks, rng)), math.inf)
    reason: StopReason = "rtol" if fit.squared_error <= enough else "max_time"
    if fit.squared_error > enough and (deadline.allows() or fit.squared_error == math.inf):
        fit, reason = _converge(
            target, fit.cores, enough, limits.max_sweeps, limits.tol, deadline, report
        )
    error, noise = (
        _measured(arrays, target, fit.cores, exponent)
        if measure or rtol is not None
        else (0.0, 0.0)
    )
    cause = "max_time ran out. Allow more time" if reason == "max_time" else None
    Tolerance(rtol, like, len(shape)).warn_if_missed(
        error, is_capped=True, noise=noise, cause=cause
    )
    return spread(fit.cores, exponent), Info(error, "tr_als", stop_reason=reason)


def useful_ranks(like: Array, shape: Sequence[int], ranks: tuple[int, ...]) -> tuple[int, ...]:
    """Lower ranks to what a ring of this shape can use. Refuse those that memory cannot hold."""
    most = math.isqrt(math.prod(shape))
    useful = resizing.fillable(shape, [min(rank, most) for rank in ranks])
    gram = max(left * right for left, right in zip(useful, rotated(useful, 1), strict=True)) ** 2
    entries = storage_of(shape, ranks) + 4 * gram
    require_memory(like, entries, f"Fitting at ranks={ranks}", "Ask for lower ranks.")
    return useful


def _as_target(arrays: Cores) -> tuple[Target, int]:
    """Given a dense array or a ring's cores, return ``x / 2**exponent`` and the exponent."""
    if len(arrays) > 1:
        target = RingTarget(arrays)
        return target, target.exponent
    x, norm_squared, exponent = normalize(arrays[0])
    return DenseTarget(x, norm_squared), exponent


def _measured(arrays: Cores, target: Target, cores: Cores, exponent: int) -> tuple[float, float]:
    """Return the error of a fit, and the noise that cancellation in a ring ``x`` causes."""
    if len(arrays) == 1:
        return math.sqrt(target.squared_error(cores) / target.norm_squared), 0.0
    source = RingCores(arrays)
    return measured(RingCores(cores, exponent), source, epsilon(arrays[0]))


def _resized(
    start: RingTarget, target: Target, ranks: Sequence[int], rng: np.random.Generator
) -> Cores:
    """Bring a user's start to the ranks, and to the scale of the target."""
    first, *others = start.cores
    cores = [first * math.sqrt(target.norm_squared / start.norm_squared), *others]
    if any(map(operator.gt, ranks_of(cores), ranks)):
        cores = resizing.narrowed(cores, ranks)
    return resizing.widened(cores, ranks, rng)


def _grown(
    arrays: Cores,
    target: Target,
    shape: Sequence[int],
    ranks: tuple[int, ...],
    enough: float,
    rng: np.random.Generator,
    deadline: Deadline,
) -> Fit:
    """Grow a start from rank 1, and stop short of the ranks if its error is small enough.

    The strongest directions then settle first. A random start at full ranks ends in a poor local
    minimum several times as often.
    """
    backend = backends.get(arrays[0])
    planned = [backend.for_planning(array) for array in arrays]
    if planned[0] is not arrays[0]:
        target, _ = _as_target(planned)
    norm = math.sqrt(target.norm_squared)
    cores = resizing.random_cores(planned[0], shape, [1] * len(shape), norm, rng)
    bonds = range(len(shape))

    def stage(cores: Cores) -> Fit:
        return _shed(
            target,
            _converge(target, cores, enough, _STAGE_SWEEPS, 0.0, deadline)[0],
            enough,
            deadline,
        )

    fit = stage(cores)
    while fit.squared_error > enough and deadline.allows():
        if (wider := resizing.wider_ranks(fit.cores, bonds, _GROWTH, ranks)) == fit.ranks:
            # A detour through higher ranks leads out of most minima that remain.
            wider = resizing.wider_ranks(fit.cores, bonds, 0.0, [math.inf] * len(shape))
            wide = stage(resizing.widened(fit.cores, wider, rng))
            back = stage(resizing.widened(resizing.narrowed(wide.cores, fit.ranks), fit.ranks, rng))
            if back.squared_error < fit.squared_error and (
                back.ranks == fit.ranks or back.squared_error <= enough
            ):
                fit = back
            break
        fit = stage(resizing.widened(fit.cores, wider, rng))
    device = backend.device(arrays[0])
    return Fit(tuple(backend.asarray(core, device=device) for core in fit.cores), fit.squared_error)


def _shed(target: Target, fit: Fit, enough: float, deadline: Deadline) -> Fit:
    """If the error is falling towards zero, get there, shedding the spare ranks that slow it."""
    while enough < fit.squared_error < _NEARLY_EXACT * target.norm_squared and deadline.allows():
        trial, _ = _converge(
            target,
            resizing.without_spare_ranks(fit.cores, fit.squared_error),
            enough,
            *_BRISK,
            deadline,
        )
        if trial.squared_error > fit.squared_error / 2:
            break
        fit = trial
    return fit


def _converge(
    target: Target,
    cores: Cores,
    enough: float,
    max_sweeps: int,
    tol: float,
    deadline: Deadline,
    report: Report = silent,
) -> tuple[Fit, StopReason]:
    """Sweep until the squared error is ``enough``, or the error falls by less than ``tol``."""
    best, previous, setbacks = Fit(tuple(cores), math.inf), math.inf, 0
    for fit in itertools.islice(sweeps(target, cores), max_sweeps):
        error = math.sqrt(fit.squared_error / target.norm_squared)
        report(sum(map(size, fit.cores)), error)
        best, setbacks = (
            (best, setbacks + 1) if fit.squared_error > best.squared_error else (fit, 0)
        )
        # A start on a long ring explains next to nothing at first, and has not converged.
        has_stalled = error < 0.999 and abs(previous - error) <= tol * min(error, 1 - error)
        if fit.squared_error <= enough:
            return best, "rtol"
        if has_stalled or (error < 0.999 and setbacks > _SETBACKS):
            return best, "stalled"
        if not deadline.allows():
            return best, "max_time"
        previous = error
    return best, "max_sweeps"
