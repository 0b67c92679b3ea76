"""Fitting a ring of given ranks, from a start that is grown to them."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

import trring_backends as backends
from trring._base.arrays import epsilon, rotated, size, zeros
from trring._base.call import Call
from trring._base.effort import Deadline, StopReason
from trring._base.inputs import require_memory
from trring._base.progress import Report, silent
from trring._base.scaling import spread
from trring._check.factored import is_zero, measured, noise_in_double
from trring._check.tolerance import Tolerance, allowed_fraction
from trring._cores.contraction import Cores, ranks_of, shape_of, storage_of
from trring._cores.factored import RingCores
from trring._fitting import resizing
from trring._fitting.als import Fit, Target, sweeps
from trring._fitting.convergence import StoppingRule, converge
from trring._fitting.dense_target import DenseTarget
from trring._fitting.ring_target import RingTarget
from trring._kernels.norms import normalize
from trring_backends import Array


@dataclass(frozen=True)
class Settings:
    #: The sweeps aim at this share of the allowed squared error, since they only estimate theirs.
    aim_share: float = 0.98
    #: Each stage of the start widens by this share, and takes the few sweeps that orient it. With
    #: spare ranks, rounding can raise a tiny error for some sweeps before it falls again.
    growth: float = 0.25
    stage = StoppingRule(0.0, max_sweeps=4, max_increases=6, ceiling=1.0)
    #: A stage whose relative squared error is below this may have enough rank to be exact. It
    #: gets more sweeps, as long as they are fast.
    nearly_exact: float = 1e-2
    exact_stage = replace(stage, tol=0.15, max_sweeps=30)


SETTINGS = Settings()


def fit_at_ranks(
    arrays: Cores,
    ranks: tuple[int, ...],
    start: RingTarget | None,
    max_sweeps: int,
    tol: float,
    call: Call,
) -> tuple[Cores, float, StopReason]:
    """Fit a dense array, given as a list of one, or the cores of a ring. Warn of a miss."""
    like, rtol, deadline = arrays[0], call.goal.rtol, call.goal.deadline
    shape = shape_of(arrays) if len(arrays) > 1 else tuple(like.shape)
    (target, exponent), tolerance = _as_target(arrays), Tolerance(rtol, like, len(shape))
    if len(shape) == 1:
        return [backends.get(like).snapshot(like)[None, :, None]], 0.0, "finished"
    nothing = [zeros(like, (1, n, 1)) for n in shape]
    if target.norm_squared == 0:
        # If a ring's terms have only rounded to zero, all of it is lost.
        lost = float(len(arrays) > 1 and not is_zero(RingCores(arrays)))
        tolerance.warn_if_missed(lost, is_capped=True, noise=lost)
        return nothing, lost, "finished"
    rng = np.random.default_rng(call.goal.seed)
    exact = allowed_fraction(None, like, len(shape)) / 4
    share = max(allowed_fraction(rtol or 0, like, len(shape)) * SETTINGS.aim_share, exact)
    fitter = _Fitter(target, share * target.norm_squared, deadline)
    if start is None or start.norm_squared == 0:
        backend = backends.get(like)
        planned = [backend.for_planning(array) for array in arrays]
        planner = fitter if planned[0] is like else replace(fitter, target=_as_target(planned)[0])
        fit, device = planner.grow(planned[0], shape, ranks, rng), backend.device(like)
        fit = fit._replace(cores=tuple(backend.asarray(c, device=device) for c in fit.cores))
    else:
        fit = Fit(tuple(_resized(start, target, ranks, rng)), math.inf)
    reason: StopReason = "rtol" if fit.squared_error <= fitter.allowed else "max_time"
    if fit.squared_error > fitter.allowed and (deadline.allows() or fit.squared_error == math.inf):
        rule = replace(SETTINGS.stage, tol=tol, max_sweeps=max_sweeps)
        fit, reason = fitter.converge(fit.cores, rule, call.report)
    relative_error = noise = 0.0
    if call.measures or rtol is not None:
        relative_error, noise = _measured(arrays, target, RingCores(fit.cores, exponent), tolerance)
    if not noise <= tolerance.rounding and is_zero(RingCores(arrays)):
        return nothing, 0.0, "finished"
    cause = "max_time ran out. Allow more time" if reason == "max_time" else None
    tolerance.warn_if_missed(relative_error, is_capped=True, noise=noise, cause=cause)
    return spread(fit.cores, exponent), relative_error, reason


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


def _measured(
    arrays: Cores, target: Target, fit: RingCores, tolerance: Tolerance
) -> tuple[float, float]:
    """Return the relative error of a fit, and the noise from cancellation in a ring ``x``."""
    if len(arrays) == 1:
        return math.sqrt(target.squared_error(fit.arrays) / target.norm_squared), 0.0
    error, noise = measured(fit, source := RingCores(arrays), epsilon(arrays[0]))
    return max(error, noise_in_double(fit, source, noise, tolerance)), noise


def _resized(
    start: RingTarget, target: Target, ranks: Sequence[int], rng: np.random.Generator
) -> Cores:
    """Bring a user's start to the ranks, and to the scale of the target."""
    first, *others = start.cores
    cores = [first * math.sqrt(target.norm_squared / start.norm_squared), *others]
    if any(map(operator.gt, ranks_of(cores), ranks)):
        cores = resizing.narrowed(cores, ranks)
    return resizing.widened(cores, ranks, rng)


@dataclass(frozen=True)
class _Fitter:
    """Fits rings to a target, until their squared error is ``allowed`` or time runs out."""

    target: Target
    allowed: float
    deadline: Deadline

    def grow(
        self, like: Array, shape: Sequence[int], ranks: Sequence[int], rng: np.random.Generator
    ) -> Fit:
        """Grow a start from rank 1, and stop short of the ranks if its error is small enough.

        The strongest directions then settle first. A random start at full ranks ends in a poor
        local minimum several times as often.
        """

        def goes_on(fit: Fit) -> bool:
            return fit.squared_error > self.allowed and self.deadline.allows()

        norm = math.sqrt(self.target.norm_squared)
        fit = self._stage(resizing.random_cores(like, shape, [1] * len(shape), norm, rng))
        fit = resizing.grow(fit, self._stage, goes_on, SETTINGS.growth, ranks, rng)
        return self._widen_and_narrow(fit, rng) if goes_on(fit) else fit

    def _widen_and_narrow(self, fit: Fit, rng: np.random.Generator) -> Fit:
        """Pass through ranks that are higher by 1, which leads out of most local minima."""
        d = len(fit.cores)
        wider = resizing.wider_ranks(fit.cores, range(d), 0.0, [math.inf] * d)
        wide = self._stage(resizing.widened(fit.cores, wider, rng))
        narrow = resizing.narrowed(wide.cores, fit.ranks)
        trial = self._stage(resizing.widened(narrow, fit.ranks, rng))
        is_usable = trial.ranks == fit.ranks or trial.squared_error <= self.allowed
        return trial if is_usable and trial.squared_error < fit.squared_error else fit

    def _stage(self, cores: Cores) -> Fit:
        """Sweep a few times. If the error tends to zero, go on without the spare ranks."""
        fit, _ = self.converge(cores, SETTINGS.stage)
        nearly_exact = SETTINGS.nearly_exact * self.target.norm_squared
        while self.allowed < fit.squared_error < nearly_exact and self.deadline.allows():
            cores = resizing.without_spare_ranks(fit.cores, fit.squared_error)
            trial, _ = self.converge(cores, SETTINGS.exact_stage)
            if trial.squared_error > fit.squared_error / 2:
                break
            fit = trial
        return fit

    def converge(
        self, cores: Cores, rule: StoppingRule, report: Report = silent
    ) -> tuple[Fit, StopReason]:
        """Sweep under a rule for the relative error, and return the best fit."""

        def best_so_far(best: Fit) -> Iterator[tuple[Fit, float]]:
            for fit in sweeps(self.target, cores):
                report(sum(map(size, fit.cores)), relative_error := fit.relative_error(self.target))
                best = min(fit, best, key=lambda fit: fit.squared_error)
                yield best, relative_error
                if not self.deadline.allows():
                    return

        start = Fit(tuple(cores), math.inf)
        rtol = math.sqrt(self.allowed / self.target.norm_squared)
        best, _, reason = converge(start, best_so_far(start), rule, rtol)
        return best, reason
