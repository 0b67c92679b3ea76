"""`decompose`, `tr_svd` and `relative_error` for arrays that are read in blocks."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import trring_backends as backends
from trring._base.effort import StopReason
from trring._base.goal import Goal
from trring._base.inputs import place
from trring._base.progress import Report, silent
from trring._base.scaling import spread
from trring._base.tiles import Tile
from trring._check.tally import Tally
from trring._check.tolerance import allowed_fraction
from trring._chunked.blocks import Blocks
from trring._chunked.core import Core, CoreSearch, CoreSweep, smaller_if_allowed
from trring._chunked.probes import Probe, probed_error
from trring._chunked.shrink import Projections, Shrinking
from trring._chunked.stored import StoredBlocks
from trring._cores.contraction import Cores
from trring._cores.evaluation import ring_tile
from trring._svd.auto import RingSearch
from trring._svd.problem import Candidate, Problem
from trring_backends import Array

#: The problem, and the ring that was found for it and is still to be checked.
Solution = tuple[Problem, Candidate]


def search(blocks: Blocks, method: RingSearch, goal: Goal, report: Report) -> Solution:
    """Shrink the array, and run a search on its core."""
    # A bar cannot be drawn from another process.
    on_core = CoreSearch(method, report if isinstance(blocks, StoredBlocks) else silent)
    return _solve(blocks, on_core, goal.max_rank, 0, report, goal)


def sweep(
    blocks: Blocks,
    goal: Goal,
    ranks: tuple[int, ...] | None = None,
    r0: int | str = 1,
    shift: int = 0,
    report: Report = silent,
) -> Solution:
    """Shrink the array, and run TR-SVD on its core."""
    method = CoreSweep(r0, ranks)
    if ranks is None:
        return _solve(blocks, method, goal.max_rank, shift, report, goal)
    problem, candidate = _solve(
        blocks, method, max(ranks), shift, report, Goal(None, None, goal.seed)
    )
    return problem, replace(candidate, squared_error=math.inf)


def error(blocks: Blocks, form_tile: Callable[[Tile], Array]) -> float:
    """Measure, in one pass, the array whose tiles ``form_tile`` makes beside ``blocks.like``."""
    measure = partial(_error, form_tile, blocks.like)
    return Tally.total(blocks.reduce((), measure, operator.add)).errors.relative


def _ring_error(blocks: Blocks, cores: Cores) -> float:
    return error(blocks, partial(ring_tile, [place(core, blocks.like) for core in cores]))


def _error(
    form_tile: Callable[[Tile], Array], like: Array, block: Array, tile: Tile
) -> list[Tally]:
    with backends.get(like).scope(like):
        return [Tally.between(form_tile(tile), place(block, like))]


@dataclass(frozen=True, kw_only=True)
class _BlockedProblem(Problem):
    """Its ``x`` has only the library, device and dtype of the array, which is ``blocks``."""

    blocks: Blocks
    block_probes: tuple[Probe, ...]
    rerun: Callable[[], Solution]

    def measure(self, candidate: Candidate) -> float:
        return _ring_error(self.blocks, spread(candidate.cores, self.exponent))

    def estimate(self, candidate: Candidate) -> float | None:
        if not self.block_probes:
            return None
        with backends.get(like := self.blocks.like).scope(like):
            cores = [place(core, like) for core in candidate.cores]
            return self.relative(probed_error(cores, self.exponent, self.block_probes, self.seed))

    def on_exact_path(self, sweep: Callable[[Problem], Candidate]) -> Candidate:
        problem, candidate = self.rerun()
        cores = spread(candidate.cores, problem.exponent - self.exponent)
        return replace(candidate, cores=tuple(cores))


def _solve(
    blocks: Blocks,
    method: Callable[[Core], Candidate],
    largest_rank: int | None,
    bond: int,
    report: Report,
    goal: Goal,
) -> Solution:
    like, is_strict = blocks.like, goal.rtol is not None
    fraction = allowed_fraction(goal.rtol, like, blocks.ndim - 1)
    with backends.get(like).scope(like):
        options = is_strict, bond, goal.seed, goal.exact, report
        remainder, shrunk = (passes := Shrinking(blocks, fraction, largest_rank, *options)).run()
    pose = partial(Core.of, like, blocks.shape, shrunk, bond, fraction, goal)
    shrunk, candidate, reason = remainder.finish(partial(_on_core, like, pose, method))
    goal.deadline.record(reason)  # A worker had a copy of the deadline.
    shrunk, candidate = smaller_if_allowed(
        shrunk, candidate, fraction, partial(_ring_error, blocks)
    )
    problem = _BlockedProblem(
        blocks.home,
        shrunk.norm_squared,
        fraction * shrunk.norm_squared,
        seed=goal.seed,
        exponent=shrunk.exponent,
        blocks=blocks,
        block_probes=passes.probes,
        rerun=partial(
            _solve, blocks, method, largest_rank, bond, report, replace(goal, exact=True)
        ),
    )
    cores = tuple(place(core, blocks.home) for core in candidate.cores)
    return problem, replace(candidate, cores=cores)


def _on_core(
    like: Array,
    pose: Callable[[Array], Core],
    method: Callable[[Core], Candidate],
    array: Array,
) -> tuple[Projections, Candidate, StopReason]:
    with backends.get(like).scope(like):
        core = pose(array)
        return replace(core.shrunk, steps=()), method(core), core.problem.deadline.stop_reason
