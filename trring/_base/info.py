"""What ``return_info=True`` returns."""

from dataclasses import dataclass, field

from trring._base.effort import StopReason


@dataclass(frozen=True)
class Info:
    """What a call reached and chose. ``return_info=True`` asks for it.

    Attributes
    ----------
    rel_error : float
        The measured ``‖result − input‖ / ‖input‖``. For `cross`, `elementwise` and `integrate` it
        is an estimate from samples. For `TensorRing.transpose` and `QuanticsGrid.fourier` it is an
        upper bound.
    method : str
        The method that ran.
    shift, r0 : int or None
        The axis at which the sweep of SVDs began, and the rank of the bond that enters it. They
        are None for a result that no such sweep made.
    stop_reason : str
        Why the call ended. ``"finished"``: it had nothing left to try. ``"rtol"``: a fit reached
        the tolerance. ``"stalled"``: a fit no longer improved. ``"effort"``: a search used up its
        default allowance of work, and ``max_time`` can grant more. ``"max_sweeps"``,
        ``"max_time"`` and ``"max_evaluations"``: that limit was reached.
    held_out_error : float or None
        For `complete`, the relative error on observed entries that were kept out of the fit. It
        is an estimate of the error on the missing ones.
    evaluations : int or None
        For those that sample, the number of points at which the function was evaluated.
    estimated_error : float or None
        For `evolve`, the part of ``rel_error`` that is an estimate: that of the steps and of the
        truncations on the way. The rest is a bound on the last rounding.
    """

    rel_error: float
    method: str
    shift: int | None = None
    r0: int | None = None
    stop_reason: StopReason = field(default="finished", compare=False)
    held_out_error: float | None = field(default=None, compare=False)
    evaluations: int | None = field(default=None, compare=False)
    estimated_error: float | None = field(default=None, compare=False)
