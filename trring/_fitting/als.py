"""`tr_als`: the best ring of given ranks that alternating least squares finds."""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np

import trring_backends as backends
from trring._fitting.dense_target import DenseTarget
from trring._kernels.arguments import as_amount, as_positive, as_ranks, as_rtol, as_seed
from trring._kernels.arrays import epsilon, pad, rotated, size, zeros
from trring._kernels.effort import Deadline, StopReason
from trring._kernels.guarantee import measured
from trring._kernels.inputs import (
    as_dense,
    convert,
    require_memory,
    require_together,
)
from trring._kernels.progress import Report, progress_bar
from trring._kernels.scaling import normalize, spread
from trring._kernels.tolerance import Tolerance, allowed_fraction
from trring._ring import resizing
from trring._ring.als import Fit, Target, sweeps
from trring._ring.contraction import Cores, ranks_of, storage_of
from trring._ring.factored import RingCores
from trring._ring.ring import TensorRing, require_ring
from trring._ring.ring_target import RingTarget
from trring._svd.result import Info
from trring_backends import Array, Device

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


@overload
def tr_als(
    x: Any, ranks: int | Sequence[int], *, return_info: Literal[False] = False, **options: Any
) -> TensorRing: ...
@overload
def tr_als(
    x: Any, ranks: int | Sequence[int], *, return_info: Literal[True], **options: Any
) -> tuple[TensorRing, Info]: ...
def tr_als(  # type: ignore[misc]
    x: Any,
    ranks: int | Sequence[int],
    *,
    rtol: float | None = None,
    init: TensorRing | None = None,
    max_sweeps: int = 200,
    tol: float = 1e-4,
    max_time: float | None = None,
    seed: int = 0,
    progress: bool = False,
    backend: Any = None,
    device: Device = None,
    return_info: bool = False,
) -> TensorRing | tuple[TensorRing, Info]:
    """Fit a ring of given ranks by alternating least squares.

    Each sweep lowers the error, but may end in a local minimum. For a guaranteed error, with the
    ranks chosen for you, use ``decompose(x, rtol=..., method="optimize")``.

    A sweep costs O(size · r² + d r⁶) for a dense array, and O(d n r⁴ + d r⁶) for a ring of
    similar ranks. No gradient flows through the result.

    Parameters
    ----------
    x : array or TensorRing
        A ring is never expanded.
    ranks : int or sequence of int
        Exactly these ranks; a bond that its cores cannot fill is padded with zeros.
    rtol : float, optional
        Stop once the relative error is this small, and issue a `ToleranceWarning` if it never is.
    init : TensorRing, optional
        Where to start, narrowed or widened to ``ranks``. By default, a random ring of rank 1
        is grown to them in stages of a few sweeps.
    max_sweeps : int, optional
        The most sweeps at full ranks.
    tol : float, optional
        Stop when a sweep lowers the error by less than this share of it. The sweeps also stop
        when the error is down to rounding.
    max_time : float, optional
        Seconds after which the best ring so far is returned. One sweep always finishes.
    seed : int, optional
        Seeds the random start.
    progress, backend, device, return_info : optional
        As for `decompose`.

    Examples
    --------
    >>> x = tr.random_ring((8, 8, 8, 8), ranks=3, seed=1).full()
    >>> ring, info = tr.tr_als(x, 3, return_info=True)
    >>> ring.ranks, info.rel_error < 1e-12
    ((3, 3, 3, 3), True)

    References
    ----------
    Zhao, Zhou, Xie, Zhang and Cichocki, "Tensor ring decomposition", arXiv:1606.05535.
    """
    max_sweeps, seed = as_positive(max_sweeps, "max_sweeps"), as_seed(seed)
    rtol, tol, deadline = as_rtol(rtol), as_amount(tol, "tol", "1e-4"), Deadline(max_time)
    if isinstance(x, TensorRing):
        x = x.to(backend, device=device) if x.ndim > 1 else x.full()
    if not isinstance(x, TensorRing):
        x = as_dense(x, backend, device)
    like, shape = x.cores[0] if isinstance(x, TensorRing) else x, tuple(x.shape)
    library, ranks = backends.get(like), as_ranks(ranks, len(shape))
    if library.is_traced(like):
        raise TypeError("tr_als reads values, which tracing (jit, vmap, grad) hides. Use tr_svd.")
    useful = useful_ranks(like, shape, ranks)

    with library.scope(like), progress_bar(progress, "tr_als") as report:
        start = None if init is None else _as_start(init, like, shape, backend, device)
        arrays = [library.detach(array) for array in getattr(x, "cores", [x])]
        target, exponent = _as_target(arrays)
        cores: Cores
        reason: StopReason = "finished"
        if len(shape) == 1:
            cores, error, exponent = [library.snapshot(arrays[0])[None, :, None]], 0.0, 0
        elif target.norm_squared == 0:
            cores, error = [zeros(like, (1, n, 1)) for n in shape], 0.0
        else:
            rng = np.random.default_rng(seed)
            exact = allowed_fraction(None, like, len(shape)) / 4
            share = max(allowed_fraction(rtol or 0, like, len(shape)) * _MARGIN, exact)
            enough = share * target.norm_squared
            if start is None or start.norm_squared == 0:
                fit = _grown(arrays, target, shape, useful, enough, rng, deadline)
            else:
                fit = Fit(tuple(_resized(start, target, useful, rng)), math.inf)
            reason = "rtol" if fit.error <= enough else "max_time"
            if fit.error > enough and (deadline.allows() or fit.error == math.inf):
                fit, reason = _converge(
                    target, fit.cores, enough, max_sweeps, tol, deadline, report
                )
            cores, error = fit.cores, 0.0
            if return_info or rtol is not None:
                error, noise = _measured(arrays, target, cores, exponent)
                limit = "max_time ran out. Allow more" if reason == "max_time" else None
                Tolerance(rtol, like, len(shape)).warn_if_missed(
                    error, is_capped=True, noise=noise, cause=limit
                )
        ring = TensorRing._of(padded(spread(cores, exponent), ranks))
    return (ring, Info(error, "tr_als", stop_reason=reason)) if return_info else ring


def useful_ranks(like: Array, shape: Sequence[int], ranks: tuple[int, ...]) -> tuple[int, ...]:
    """Lower ranks to what a ring of this shape can use. Refuse those that memory cannot hold."""
    most = math.isqrt(math.prod(shape))
    useful = resizing.fillable(shape, [min(rank, most) for rank in ranks])
    gram = max(left * right for left, right in zip(useful, rotated(useful, 1), strict=True)) ** 2
    entries = storage_of(shape, ranks) + 4 * gram
    require_memory(like, entries, f"Fitting at ranks={ranks}", "Ask for lower ranks.")
    return useful


def padded(cores: Cores, ranks: Sequence[int]) -> list[Array]:
    """Fill the bonds with zeros, up to exactly these ranks."""
    bonds = zip(cores, ranks, rotated(ranks, 1), strict=True)
    return [pad(core, (left, core.shape[1], right)) for core, left, right in bonds]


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
        return math.sqrt(target.error(cores) / target.norm_squared), 0.0
    source = RingCores(arrays)
    return measured(RingCores(cores, exponent), source, epsilon(arrays[0]))


def _as_start(
    init: Any, like: Array, shape: tuple[int, ...], backend: Any, device: Device
) -> RingTarget:
    init = require_ring(init, "init").to(backend, device=device)
    if init.shape != shape:
        raise ValueError(f"init has shape {init.shape} but x has shape {shape}.")
    require_together(init.cores[0], like, ("init", "x"))
    return RingTarget([convert(backends.get(c).detach(c), dtype=like.dtype) for c in init.cores])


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
    while fit.error > enough and deadline.allows():
        if (wider := resizing.wider_ranks(fit.cores, bonds, _GROWTH, ranks)) == fit.ranks:
            # A detour through higher ranks leads out of most minima that remain.
            wider = resizing.wider_ranks(fit.cores, bonds, 0.0, [math.inf] * len(shape))
            wide = stage(resizing.widened(fit.cores, wider, rng))
            back = stage(resizing.widened(resizing.narrowed(wide.cores, fit.ranks), fit.ranks, rng))
            if back.error < fit.error and (back.ranks == fit.ranks or back.error <= enough):
                fit = back
            break
        fit = stage(resizing.widened(fit.cores, wider, rng))
    device = backend.device(arrays[0])
    return Fit(tuple(backend.asarray(core, device=device) for core in fit.cores), fit.error)


def _shed(target: Target, fit: Fit, enough: float, deadline: Deadline) -> Fit:
    """If the error is falling towards zero, get there, shedding the spare ranks that slow it."""
    while enough < fit.error < _NEARLY_EXACT * target.norm_squared and deadline.allows():
        trial, _ = _converge(
            target, resizing.without_spare_ranks(fit.cores, fit.error), enough, *_BRISK, deadline
        )
        if trial.error > fit.error / 2:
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
    report: Report = lambda *_: None,
) -> tuple[Fit, StopReason]:
    """Sweep until the squared error is ``enough``, or the error falls by less than ``tol``."""
    best, previous, setbacks = Fit(tuple(cores), math.inf), math.inf, 0
    for fit in itertools.islice(sweeps(target, cores), max_sweeps):
        error = math.sqrt(fit.error / target.norm_squared)
        report(sum(map(size, fit.cores)), error)
        best, setbacks = (best, setbacks + 1) if fit.error > best.error else (fit, 0)
        # A start on a long ring explains next to nothing at first, and has not converged.
        has_stalled = error < 0.999 and abs(previous - error) <= tol * min(error, 1 - error)
        if fit.error <= enough:
            return best, "rtol"
        if has_stalled or (error < 0.999 and setbacks > _SETBACKS):
            return best, "stalled"
        if not deadline.allows():
            return best, "max_time"
        previous = error
    return best, "max_sweeps"
