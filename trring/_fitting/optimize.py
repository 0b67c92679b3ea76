"""``decompose(method="optimize")``: the rank search, on a compressed copy of a dense array."""

import math
from collections.abc import Callable
from dataclasses import replace

import trring_backends as backends
from trring._base.arrays import adjoint
from trring._base.effort import DEFAULT_WORK, Effort
from trring._base.progress import Report
from trring._check.tolerance import default_rtol
from trring._cores.contraction import ranks_of
from trring._fitting.als import Fit
from trring._fitting.dense_target import DenseTarget
from trring._fitting.rank_search import SETTINGS, Objective, RankSearch
from trring._kernels.norms import energy
from trring._svd.auto import auto
from trring._svd.problem import Candidate, Problem
from trring._svd.shrink import shrink


def optimize(problem: Problem, report: Report) -> Candidate:
    """Return the smallest ring found whose error is verified, and at worst that of `auto`."""
    return optimize_against(problem, report, DEFAULT_WORK, lambda storage, error: False)[0]


def optimize_against(
    problem: Problem, report: Report, work: float, is_outdone: Callable[[int, float], bool]
) -> tuple[Candidate, bool]:
    """`optimize` until a growing ring ``is_outdone`` by a rival, and tell whether one was.

    The search also stops at the problem's deadline, or without one after ``work`` multiplications.
    """
    effort, backend = Effort(problem.deadline, work), backends.get(problem.x)
    first = auto(problem, report)
    is_within = first.squared_error <= problem.allowed
    # No ring beats the SVD of a matrix, or ranks of 1; and no fit is exact to the last bit.
    is_final = problem.x.ndim < 3 or max(ranks_of(first.cores)) == 1 or problem.allowed == 0
    if (is_final and is_within) or not effort.allows(0):
        return first, False

    shrunk = shrink(replace(problem, x=backend.for_planning(problem.x)), SETTINGS.shrink_share)
    inner = shrunk.problem
    # The margin covers the rounding of the errors that the search works with.
    margin = min(default_rtol(inner.x, inner.x.ndim) * inner.norm_squared, inner.allowed / 100)
    objective = Objective(inner.lengths or inner.shape, inner.allowed - margin, inner.max_rank)
    cores = zip(shrunk.bases, map(backend.for_planning, first.cores), strict=True)
    start = Fit(
        tuple(core if basis is None else adjoint(basis) @ core for basis, core in cores),
        objective.allowed if is_within else first.squared_error - shrunk.squared_error,
    )

    def figures(fit: Fit) -> tuple[int, float]:
        return objective.storage(fit), problem.relative(fit.squared_error + shrunk.squared_error)

    target = DenseTarget(inner.x, energy(inner.x))
    watchers = (lambda fit: report(*figures(fit))), (lambda fit: is_outdone(*figures(fit)))
    search = RankSearch(target, objective, start, effort, problem.seed, *watchers)
    for fit in search.run():
        lifted = shrunk.lift(Candidate(fit.cores, math.inf, None))
        moved = (backend.asarray(core, device=backend.device(problem.x)) for core in lifted.cores)
        found = replace(lifted, cores=tuple(moved))
        found = replace(found, squared_error=problem.measure(found) ** 2 * problem.norm_squared)
        if problem.sort_key(found) < problem.sort_key(first):
            return found, search.was_outdone
    return first, search.was_outdone
