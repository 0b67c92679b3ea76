"""Checking a candidate, and handing it to the user."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from trring._kernels.effort import StopReason
from trring._kernels.scaling import spread
from trring._kernels.tolerance import Tolerance
from trring._ring.ring import TensorRing
from trring._svd import paper
from trring._svd.problem import Candidate, Problem

# An estimate from probes is measured exactly once it is this far above the tolerance. Less would
# often be chance, since a result spends nearly all of its tolerance.
_PROBE_SLACK = 1.05


@dataclass(frozen=True)
class Info:
    """What a call reached and chose. ``return_info=True`` asks for it.

    Attributes
    ----------
    rel_error : float
        The measured ``‖result − input‖ / ‖input‖``.
    method : str
        The method that ran.
    shift, r0 : int or None
        The axis at which the sweep of SVDs began, and the rank of the bond that enters it. They
        are None for a result that no such sweep made.
    stop_reason : str
        Why the call ended. ``"finished"``: it had nothing left to try. ``"rtol"``: a fit reached
        the tolerance. ``"stalled"``: a fit no longer improved. ``"effort"``: a search used up its
        default allowance of work, and ``max_time`` can grant more. ``"max_sweeps"`` and
        ``"max_time"``: that limit was reached.
    held_out_error : float or None
        For `complete`, the relative error on observed entries that were kept out of the fit. It
        is an estimate of the error on the missing ones.
    """

    rel_error: float
    method: str
    shift: int | None = None
    r0: int | None = None
    stop_reason: StopReason = field(default="finished", compare=False)
    held_out_error: float | None = field(default=None, compare=False)


def checked(
    problem: Problem,
    candidate: Candidate,
    tolerance: Tolerance,
    *,
    measure: bool = False,
    sweep: Callable[[Problem], Candidate] | None = None,
) -> tuple[Candidate, float]:
    """Hold a finished ring against the array, and take the exact path if it fails.

    Return the ring and its relative error, which is a measurement if ``measure`` asks for one or
    the ring has missed. The exact path is ``sweep``, by default a train from where the ring began.
    """
    bound, is_capped = problem.relative(candidate.error), problem.is_over_budget(candidate)
    if not measure and is_capped and tolerance.rtol is None:
        return candidate, bound
    if not (measure or is_capped or tolerance.limit < tolerance.rounding):
        estimate = problem.estimate(candidate)
        if estimate is not None and estimate <= _PROBE_SLACK * tolerance.limit:
            return candidate, min(bound, tolerance.limit)
    error = problem.measure(candidate)
    if tolerance.is_explained(error, bound if is_capped else 0.0):
        return candidate, error
    candidate = problem.on_exact_path(
        sweep or partial(paper.tr_svd, shift=candidate.shift or 0, r0=1)
    )
    return candidate, problem.measure(candidate)


def deliver(
    problem: Problem,
    exponent: int,
    candidate: Candidate,
    rtol: float | None,
    method: str,
    return_info: bool,
    sweep: Callable[[Problem], Candidate] | None = None,
) -> TensorRing | tuple[TensorRing, Info]:
    """Check a ring, warn if it has missed, and restore its scale."""
    tolerance = Tolerance(rtol, problem.x, len(candidate.cores) - 1)
    candidate, error = checked(problem, candidate, tolerance, measure=return_info, sweep=sweep)
    tolerance.warn_if_missed(error, is_capped=problem.is_over_budget(candidate))
    ring = TensorRing._of(spread(candidate.cores, exponent))
    r0 = None if candidate.shift is None else ring.ranks[candidate.shift]
    info = Info(error, method, candidate.shift, r0, problem.deadline.stop_reason)
    return (ring, info) if return_info else ring
