"""The check of a ring that was computed from a dense array."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from trring._base import margins
from trring._base.scaling import spread
from trring._check.guarantee import Outcome, guaranteed
from trring._check.tolerance import Tolerance
from trring._kernels.dispatch import unhosted
from trring._svd import paper
from trring._svd.problem import Candidate, Problem
from trring_backends import Array


def checked_candidate(
    problem: Problem,
    candidate: Candidate,
    rtol: float | None,
    like: Array,
    *,
    measure: bool = False,
    sweep: Callable[[Problem], Candidate] | None = None,
) -> tuple[Candidate, float]:
    """Return a ring under the guarantee, at the user's scale and beside ``like``, and its error.

    The exact path is ``sweep``, by default a train from where the ring began.
    """
    tolerance = Tolerance(rtol, like, len(candidate.cores) - 1)
    sweep = sweep or partial(paper.tr_svd, shift=candidate.shift or 0, r0=1)

    def claimed(ring: Candidate) -> Outcome[Candidate]:
        return Outcome(ring, problem.relative(ring.squared_error), problem.is_over_budget(ring))

    def passes(outcome: Outcome[Candidate]) -> bool:
        estimate = None if tolerance.limit < tolerance.rounding else problem.estimate(outcome.value)
        return estimate is not None and estimate <= margins.PROBE_SLACK * tolerance.limit

    outcome = guaranteed(
        claimed(candidate),
        tolerance,
        lambda outcome: replace(outcome, relative_error=problem.measure(outcome.value)),
        lambda failed: claimed(problem.on_exact_path(sweep)),
        None if measure else passes,
    )
    cores = unhosted(spread(outcome.value.cores, problem.exponent), like)
    return replace(outcome.value, cores=tuple(cores)), outcome.relative_error
