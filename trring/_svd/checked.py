"""Checking a candidate, and restoring its scale. Released pickles look for `Info` here."""

from collections.abc import Callable
from functools import partial

from trring._base import margins
from trring._base.info import Info
from trring._base.scaling import spread
from trring._check.tolerance import Tolerance
from trring._cores.contraction import ranks_of
from trring._kernels.dispatch import unhosted
from trring._svd import paper
from trring._svd.problem import Candidate, Problem
from trring_backends import Array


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
    bound, is_capped = problem.relative(candidate.squared_error), problem.is_over_budget(candidate)
    if not measure and is_capped and tolerance.rtol is None:
        return candidate, bound
    if not (measure or is_capped or tolerance.limit < tolerance.rounding):
        estimate = problem.estimate(candidate)
        if estimate is not None and estimate <= margins.PROBE_SLACK * tolerance.limit:
            return candidate, min(bound, tolerance.limit)
    error = problem.measure(candidate)
    if tolerance.is_explained(error, bound if is_capped else 0.0):
        return candidate, error
    candidate = problem.on_exact_path(
        sweep or partial(paper.tr_svd, shift=candidate.shift or 0, r0=1)
    )
    return candidate, problem.measure(candidate)


def finished(
    problem: Problem,
    exponent: int,
    candidate: Candidate,
    rtol: float | None,
    method: str,
    measure: bool,
    like: Array,
    sweep: Callable[[Problem], Candidate] | None = None,
) -> tuple[list[Array], Info]:
    """Check a ring, warn if it has missed, and restore its scale and the library of ``like``."""
    tolerance = Tolerance(rtol, like, len(candidate.cores) - 1)
    candidate, error = checked(problem, candidate, tolerance, measure=measure, sweep=sweep)
    tolerance.warn_if_missed(error, is_capped=problem.is_over_budget(candidate))
    r0 = None if candidate.shift is None else ranks_of(candidate.cores)[candidate.shift]
    info = Info(error, method, candidate.shift, r0, problem.deadline.stop_reason)
    return unhosted(spread(candidate.cores, exponent), like), info
