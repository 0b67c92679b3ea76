"""Handing a candidate to the user."""

from dataclasses import dataclass, field

from trring._kernels.effort import StopReason
from trring._kernels.scaling import spread_exponent
from trring._kernels.tolerance import default_rtol, warn_if_missed
from trring._ring.ring import TensorRing
from trring._svd.problem import Candidate, Problem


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


def deliver(
    problem: Problem,
    exponent: int,
    candidate: Candidate,
    rtol: float | None,
    method: str,
    return_info: bool,
) -> TensorRing | tuple[TensorRing, Info]:
    """Restore the scale, and measure the error if it is asked for or could be above ``rtol``."""
    ring = TensorRing._of(spread_exponent(candidate.cores, exponent))
    steps = ring.ndim - 1
    in_doubt = rtol is not None and (
        candidate.error > problem.allowed or 0 < rtol < default_rtol(problem.x, steps)
    )
    if not (in_doubt or return_info):
        return ring
    error = problem.measure(candidate)
    warn_if_missed(error, rtol, problem.x, steps)
    r0 = None if candidate.shift is None else ring.ranks[candidate.shift]
    return (ring, Info(error, method, candidate.shift, r0)) if return_info else ring
