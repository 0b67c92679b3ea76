"""`decompose`, `tr_svd` and `relative_error` for arrays that are read in blocks."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import trring_backends as backends
from trring._base.effort import Deadline, StopReason
from trring._base.inputs import place
from trring._base.progress import Report, silent
from trring._base.scaling import spread
from trring._base.tiles import ScaledEnergy, Tile, block_error, total_error
from trring._check.tolerance import allowed_fraction
from trring._chunked.blocks import Blocks
from trring._chunked.core import Core, CoreSearch, CoreSweep, verified
from trring._chunked.probes import Probe, probed_error
from trring._chunked.shrink import Projections, Shrinking
from trring._chunked.stored import StoredBlocks
from trring._cores.contraction import Cores
from trring._cores.evaluation import ring_tile
from trring._svd.auto import RingSearch
from trring._svd.problem import Candidate, Problem
from trring_backends import Array

#: What `finished` needs: the problem, the exponent of its scale, and the ring that was found.
Solution = tuple[Problem, int, Candidate]


def search(
    blocks: Blocks,
    method: RingSearch,
    rtol: float | None,
    max_rank: int | None,
    seed: int,
    deadline: Deadline,
    report: Report,
) -> Solution:
    """Shrink the array, and run a search on its core."""
    # A bar cannot be drawn from another process.
    on_core = CoreSearch(method, report if isinstance(blocks, StoredBlocks) else silent)
    return _solve(blocks, on_core, rtol, max_rank, max_rank, 0, seed, deadline, report)


def sweep(
    blocks: Blocks,
    rtol: float | None,
    max_rank: int | None,
    ranks: tuple[int, ...] | None,
    r0: int | str,
    shift: int,
    seed: int,
    report: Report,
) -> Solution:
    """Shrink the array, and run TR-SVD on its core."""
    method = CoreSweep(r0, ranks)
    if ranks is None:
        return _solve(blocks, method, rtol, max_rank, max_rank, shift, seed, Deadline(), report)
    problem, exponent, candidate = _solve(
        blocks, method, None, None, max(ranks), shift, seed, Deadline(), report
    )
    return problem, exponent, replace(candidate, squared_error=math.inf)


def error(blocks: Blocks, form_tile: Callable[[Tile], Array]) -> float:
    """Measure, in one pass, the array whose tiles ``form_tile`` makes beside ``blocks.like``."""
    measure = partial(_error, form_tile, blocks.like)
    return total_error(blocks.reduce((), measure, operator.add))


def _ring_error(blocks: Blocks, cores: Cores) -> float:
    return error(blocks, partial(ring_tile, [place(core, blocks.like) for core in cores]))


def _error(
    form_tile: Callable[[Tile], Array], like: Array, block: Array, tile: Tile
) -> list[tuple[ScaledEnergy, ScaledEnergy]]:
    with backends.get(like).scope(like):
        return [block_error(form_tile(tile), place(block, like))]


@dataclass(frozen=True, kw_only=True)
class _BlockedProblem(Problem):
    """Its ``x`` has only the library, device and dtype of the array, which is ``blocks``."""

    blocks: Blocks
    exponent: int
    probes: tuple[Probe, ...]
    rerun: Callable[[], Solution]

    def measure(self, candidate: Candidate) -> float:
        return _ring_error(self.blocks, spread(candidate.cores, self.exponent))

    def estimate(self, candidate: Candidate) -> float | None:
        if not self.probes:
            return None
        with backends.get(like := self.blocks.like).scope(like):
            cores = [place(core, like) for core in candidate.cores]
            return self.relative(probed_error(cores, self.exponent, self.probes, self.seed))

    def on_exact_path(self, sweep: Callable[[Problem], Candidate]) -> Candidate:
        _, exponent, candidate = self.rerun()
        return replace(candidate, cores=tuple(spread(candidate.cores, exponent - self.exponent)))


def _solve(
    blocks: Blocks,
    method: Callable[[Core], Candidate],
    rtol: float | None,
    max_rank: int | None,
    largest_rank: int | None,
    bond: int,
    seed: int,
    deadline: Deadline,
    report: Report,
) -> Solution:
    like, is_strict = blocks.like, rtol is not None
    fraction = allowed_fraction(rtol, like, blocks.ndim - 1)

    def run(exact: bool) -> Solution:
        with backends.get(like).scope(like):
            passes = Shrinking(blocks, fraction, largest_rank, is_strict, bond, seed, exact, report)
            remainder, shrunk = passes.run()
        scaled_problem = partial(
            Core.of, like, blocks.shape, shrunk, bond, fraction, max_rank, seed, deadline, exact
        )
        shrunk, candidate, reason = remainder.finish(
            partial(_on_core, like, scaled_problem, method)
        )
        deadline.record(reason)  # A worker had a copy of the deadline.
        shrunk, candidate = verified(shrunk, candidate, fraction, partial(_ring_error, blocks))
        problem = _BlockedProblem(
            blocks.home,
            shrunk.norm_squared,
            fraction * shrunk.norm_squared,
            seed=seed,
            deadline=deadline,
            blocks=blocks,
            exponent=shrunk.exponent,
            probes=passes.probes,
            rerun=partial(run, True),
        )
        cores = tuple(place(core, blocks.home) for core in candidate.cores)
        return problem, shrunk.exponent, replace(candidate, cores=cores)

    return run(False)


def _on_core(
    like: Array,
    scaled_problem: Callable[[Array], Core],
    method: Callable[[Core], Candidate],
    array: Array,
) -> tuple[Projections, Candidate, StopReason]:
    with backends.get(like).scope(like):
        core = scaled_problem(array)
        return replace(core.shrunk, steps=()), method(core), core.problem.deadline.stop_reason
