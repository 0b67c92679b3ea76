"""Section 2 of Mickelin and Karaman: TR-SVD, and its two searches over the shift and ``r0``.

Every truncation gets the same share of the squared error, as in the paper's tables.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import trring_backends as backends
from trring._base.arrays import namespace, rotated, size
from trring._base.effort import Exhausted
from trring._base.integers import ceil_divide, divisors, thinnest
from trring._base.progress import Report, silent
from trring._kernels.unfolding import unfold
from trring._linalg.truncation import Truncation
from trring._svd.problem import Candidate, Problem
from trring._svd.sweep import sweep
from trring_backends import Array


def tr_svd(
    problem: Problem, shift: int, r0: int | Literal["balanced"], report: Report = silent
) -> Candidate:
    """Algorithm 1."""
    if problem.x.ndim == 1:
        return single_core(problem.x)
    first = _first_truncation(problem, shift, None if r0 == "balanced" else r0)
    if r0 == "balanced":
        r0, _ = min(_splits(first.rank, problem.max_rank), key=lambda r: abs(r[0] - r[1]))
    return _finish(problem, first, shift, r0, report)


def exhaustive(problem: Problem, report: Report) -> Candidate:
    """Algorithm 2: try every shift, and every divisor of its first rank."""

    def candidates() -> Iterator[Candidate]:
        for shift in range(problem.x.ndim):
            first = _first_truncation(problem, shift)
            for r0, _ in _splits(first.rank, problem.max_rank):
                yield _finish(problem, first, shift, r0)

    best, later = None, replace(problem, deadline=problem.deadline.part(1))
    with suppress(Exhausted):
        for candidate in candidates():
            best = min(best or candidate, candidate, key=problem.sort_key)
            report(best.storage, problem.relative(best.squared_error))
            problem = later  # Only the first sweep has to finish.
    assert best is not None
    return best


def heuristic(problem: Problem, report: Report) -> Candidate:
    """Algorithm 3: choose the shift and ``r0`` from the interaction ranks."""
    try:
        ranks = interaction_ranks(replace(problem, deadline=problem.deadline.part(1 / 2)))
    except Exhausted:
        return tr_svd(problem, 0, 1)
    shift = thinnest(ranks)
    first = _first_truncation(problem, shift)
    r0, _ = min(
        _splits(first.rank, problem.max_rank),
        key=lambda r: abs(ranks[shift - 1] - r[1]) + abs(ranks[shift] - r[0]),
    )
    return _finish(problem, first, shift, r0, report)


def interaction_ranks(problem: Problem) -> tuple[int, ...]:
    """Return the δ-rank of each unfolding that has axes ``k`` and ``k + 1`` as its rows."""
    limit = problem.limit(problem.even_share, None)
    unfoldings = (unfold(problem.x, problem.shape, k, 2) for k in range(problem.x.ndim))
    return tuple(problem.analyse(unfolding, limit).rank for unfolding in unfoldings)


def single_core(x: Array) -> Candidate:
    """A vector is its own ring."""
    return Candidate((namespace(x).reshape(backends.get(x).snapshot(x), (1, -1, 1)),), 0.0)


def _first_truncation(problem: Problem, shift: int, r0: int | None = None) -> Truncation:
    # The first rank is shared out between two bonds, each with its own cap.
    cap = problem.max_rank and problem.max_rank * (r0 or problem.max_rank)
    unfolding = unfold(problem.x, problem.shape, shift)
    any_basis = r0 == 1 and problem.x.ndim > 2
    return problem.analyse(unfolding, problem.limit(problem.even_share, cap, any_basis))


def _splits(rank: int, max_rank: int | None) -> list[tuple[int, int]]:
    """List the ways to write ``rank`` as ``r0 * r1``; under a cap, also the nearest to it."""
    cap = max_rank or rank
    choices = range(1, cap + 1) if cap < rank else divisors(rank)
    return [(r0, min(ceil_divide(rank, r0), cap)) for r0 in choices]


def _finish(
    problem: Problem, first: Truncation, shift: int, r0: int, report: Report = silent
) -> Candidate:
    """Run the sweep from its first truncation on."""
    # Where r0 does not divide the rank, the spare places are filled with further vectors.
    r1 = min(ceil_divide(first.rank, r0), problem.max_rank or first.rank)
    rank = min(r0 * r1, first.width)
    errors, analyse = [first.squared_errors[rank]], problem.later_cuts()

    def cut(unfolding: Array, bond: int) -> tuple[Array, Array]:
        # The last step always projects, so that no core is a view of the input.
        limit = problem.limit(problem.even_share, problem.max_rank, bond < problem.x.ndim - 1)
        truncation = analyse(unfolding, limit)
        errors.append(truncation.squared_errors[truncation.rank])
        return truncation.split(truncation.rank)

    cores = []
    for core in sweep(*first.split(rank), rotated(problem.shape, shift), r0, cut):
        cores.append(core)
        report(sum(map(size, cores)), problem.relative(sum(errors)))
    return Candidate(rotated(cores, -shift), float(sum(errors)), shift)
