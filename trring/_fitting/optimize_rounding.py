"""``round(method="optimize")``: the rank search, with the ring itself as the target."""

import math
from functools import partial

import trring_backends as backends
from trring._base import margins
from trring._base.call import Call
from trring._base.effort import Effort
from trring._base.goal import Goal
from trring._base.progress import Report
from trring._base.scaling import spread
from trring._base.tracing import require_untraced
from trring._check.tolerance import allowed_fraction, default_rtol
from trring._cores.contraction import Cores, ranks_of, shape_of
from trring._cores.factored import RingCores, Rounded, checked_ring
from trring._cores.norm import relative_distance
from trring._cores.rounding import round_cores
from trring._fitting.als import Fit
from trring._fitting.rank_search import SETTINGS, Objective, RankSearch
from trring._fitting.ring_target import RingTarget
from trring_backends import Array


def round_by_fitting(cores: Cores, call: Call) -> Rounded:
    """`refit` as a user asked, under the guarantee."""
    require_untraced(cores, "method='optimize'")
    search = partial(refit, report=call.report)
    return checked_ring(RingCores(cores), search, call.goal, measure=call.measures)


def refit(cores: Cores, goal: Goal, report: Report) -> Rounded:
    """Return the smallest ring found whose error is verified, and at worst that of the sweep."""
    effort, backend = Effort(goal.deadline), backends.get(cores[0])
    cores = [backend.detach(core) for core in cores]
    swept = round_cores(cores, goal)
    tolerance = goal.rtol or default_rtol(cores[0], len(cores))
    capped_error = relative_distance(swept.cores, cores) if swept.is_capped else 0.0
    limit = math.sqrt(allowed_fraction(goal.rtol, cores[0], len(cores)))
    is_final = max(ranks_of(swept.cores)) == 1 or limit == 0
    if (
        len(cores) == 1
        or goal.exact
        or (is_final and capped_error <= tolerance)
        or not effort.allows()
    ):
        return swept

    planned = [backend.for_planning(core) for core in cores]
    near = round_cores(planned, Goal(goal.rtol and SETTINGS.target_share * limit))
    target, offset = RingTarget(near.cores), near.relative_error
    allowed = max(limit / (1 + offset) - offset, 0) ** 2 * target.norm_squared
    objective = Objective(shape_of(cores), allowed, goal.max_rank)

    def scaled(ring: Cores, exponent: int) -> tuple[Array, ...]:
        return tuple(spread([backend.for_planning(core) for core in ring], exponent))

    def show(fit: Fit) -> None:
        report(objective.storage(fit), fit.relative_error(target))

    squared_error = allowed if capped_error <= tolerance else capped_error**2 * target.norm_squared
    start = Fit(scaled(swept.cores, -target.exponent), squared_error)
    found = _looser_sweeps(target, objective, start, effort)
    found = (
        RankSearch(target, objective, (found or [start])[0], effort, goal.seed, show).run() + found
    )
    for fit in found:
        fit = _measured(target, objective, fit.cores)
        if objective.sort_key(fit) < objective.sort_key(start):
            device = backend.device(cores[0])
            result = [backend.asarray(c, device=device) for c in scaled(fit.cores, target.exponent)]
            relative_error = fit.relative_error(target) * (1 + offset) + offset
            return Rounded(result, relative_error, fit.squared_error > objective.allowed)
    return swept


def _is_loose(target: RingTarget, objective: Objective) -> bool:
    return objective.allowed > margins.INNER_PRODUCT_CLEARANCE * target.rounding_bound


def _measured(target: RingTarget, objective: Objective, cores: Cores) -> Fit:
    measure = target.squared_error_bound if _is_loose(target, objective) else target.squared_error
    return Fit(tuple(cores), measure(cores))


def _looser_sweeps(
    target: RingTarget, objective: Objective, start: Fit, effort: Effort
) -> list[Fit]:
    """Raise the tolerance of the sweep, whose bound is seldom sharp, while its true error fits.

    This is much cheaper than fitting, and all that a ring of high ranks can afford.
    """
    found = [start]
    low, high = math.sqrt(objective.allowed / target.norm_squared), math.inf
    for _ in range(SETTINGS.looser_sweeps if start.squared_error <= objective.allowed else 0):
        rtol = min(SETTINGS.max_loosening * low, math.sqrt(low * high))
        cores = round_cores(target.cores, Goal(rtol, objective.max_rank)).cores
        if ranks_of(cores) == found[-1].ranks:
            low = rtol
            continue
        work = 0.0 if _is_loose(target, objective) else target.error_work(ranks_of(cores))
        if not effort.allows(work, SETTINGS.looser_share):
            break
        effort.spend(work)
        fit = _measured(target, objective, cores)
        low, high = (rtol, high) if fit.squared_error <= objective.allowed else (low, rtol)
        if objective.sort_key(fit) < objective.sort_key(found[-1]):
            found.append(fit)
    return found[:0:-1]
