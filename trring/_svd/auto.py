"""The default search: over shifts, splits of the first rank, and the use of the error budget."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

from trring._base.arrays import size
from trring._base.effort import Exhausted
from trring._base.integers import ceil_divide, divisors
from trring._base.progress import Report, silent
from trring._base.thresholds import THRESHOLDS
from trring._cores.contraction import ranks_of
from trring._linalg.truncation import work_of
from trring._svd.auto_settings import SETTINGS
from trring._svd.paper import single_core
from trring._svd.problem import Candidate, Problem
from trring._svd.shrink import shrink
from trring._svd.trials import Start, Trials

#: A search for a ring of at least two axes.
RingSearch = Callable[[Problem, Report], Candidate]


def auto(problem: Problem, report: Report) -> Candidate:
    """Try every rotated train, then splits while the effort lasts, then refine the best."""
    if size(problem.x) < THRESHOLDS.shrink_entries or problem.x.ndim < 3:
        return _search(problem, report)
    shrunk = shrink(problem, SETTINGS.shrink_share)
    return shrunk.lift(_search(shrunk.problem, report))


def searched(problem: Problem, report: Report = silent, method: RingSearch = auto) -> Candidate:
    """Run a search, unless the array is a vector, which is its own ring."""
    return single_core(problem.x) if problem.x.ndim == 1 else method(problem, report)


def _search(problem: Problem, report: Report) -> Candidate:
    trials = Trials(problem, report)
    with suppress(Exhausted):
        _try_starts(trials)
    return trials.best


def _try_starts(trials: Trials) -> None:
    problem, tried = trials.problem, set[Start]()

    def attempt(start: Start) -> None:
        if start not in tried:
            tried.add(start)
            trials.run(start)

    first_ranks = []
    even = problem.limit(problem.even_share, None)
    for shift in range(problem.x.ndim):
        first_ranks.append(rank := even.rank(trials.first_step(shift).squared_errors))
        attempt(Start(shift, 1, min(rank, problem.max_rank or rank)))

    effort = max(trials.work, SETTINGS.min_work)
    allowance = trials.work + effort
    for work, start in _splits(problem, first_ranks):
        # If no train meets the budget under max_rank, some splits run whatever their work.
        is_needed = trials.storage_to_beat == math.inf and len(tried) <= 2 * problem.x.ndim
        if trials.work + work <= allowance or is_needed:
            attempt(start)

    if problem.max_rank and trials.storage_to_beat == math.inf:
        # The cap may bind at some bonds only. The others then leave them nearly all the budget.
        for shift in range(problem.x.ndim):
            r0 = ranks_of(trials.best.cores)[shift] if shift == trials.best.shift else 1
            trials.run(Start(shift, r0, problem.max_rank), None, SETTINGS.capped_share_factor)

    _refine(trials, trials.work + effort)


def _splits(problem: Problem, first_ranks: list[int]) -> Iterator[tuple[int, Start]]:
    """Yield starts with the work of their second step: each shift's most even split, then more."""
    cap = problem.max_rank or max(first_ranks)
    starts = []
    for shift, rank in enumerate(first_ranks):
        root = math.isqrt(rank)
        pairs = {(r0, rank // r0) for r0 in divisors(rank)[1:]}
        pairs |= {(r, ceil_divide(rank, r)) for r in (2, root) if 1 < r < rank}
        pairs |= {(ceil_divide(rank, r), r) for r in (2, root) if 1 < r < rank}
        capped = {(min(r0, cap), min(r1, cap)) for r0, r1 in pairs}
        rows = problem.shape[(shift + 1) % len(first_ranks)]
        columns = size(problem.x) // (problem.shape[shift] * rows)
        by_evenness = sorted(capped, key=lambda pair: (-min(pair), pair[0] * pair[1], pair))
        for turn, (r0, r1) in enumerate(by_evenness):
            work = work_of(r1 * rows, columns * r0)
            # With r1 = 1 this is the next shift's train, truncated in another order.
            starts.append(((1 if r1 == 1 else turn + 1) * work, work, Start(shift, r0, r1)))
    return (entry[1:] for entry in sorted(starts))


def _refine(trials: Trials, allowance: float) -> None:
    """Run the forecasts of least storage, and try the neighbours of each new best."""
    followed: set[tuple[int, ...]] = set()
    forecasts, cap = trials.forecasts, trials.problem.max_rank or math.inf
    while forecasts and trials.work < allowance and trials.storage_to_beat < math.inf:
        forecasts.sort(key=lambda forecast: forecast.storage)
        forecast = forecasts.pop(0)
        if forecast.storage > SETTINGS.forecast_slack * trials.storage_to_beat:
            break
        shift, r0, r1 = forecast.start
        for a, b in [(r0, r1), (r0 - 1, r1), (r0, r1 - 1), _raised(r0, r1), _raised(r1, r0)[::-1]]:
            key = (shift, a, b, *(forecast.ranks[2:] if (a, b) == (r0, r1) else []))
            is_valid = min(a, b) > 0 and max(a, b) <= cap
            if is_valid and key not in followed and trials.work < allowance:
                followed.add(key)
                trials.run(Start(shift, a, b), forecast)
            if forecast.storage > trials.storage_to_beat:
                break


def _raised(rank: int, other: int) -> tuple[int, int]:
    """Add 1 to one of the first two ranks. If that doubles it, the other can fall."""
    return rank + 1, round(SETTINGS.opened_rank_share * other) if rank == 1 else other
