"""`decompose`, `tr_svd` and `relative_error` for arrays that are read in blocks."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import trring_backends as backends
from trring._chunked.blocks import Blocks, place
from trring._chunked.core import Core, Search, Sweep, verified
from trring._chunked.shrink import Shrinking, Shrunk
from trring._chunked.stored import StoredBlocks
from trring._kernels.inputs import convert
from trring._kernels.progress import Report
from trring._kernels.scaling import spread_exponent
from trring._kernels.tolerance import allowed_fraction
from trring._ring.contraction import Cores
from trring._ring.distance import Scaled, Tile, block_error, ring_tile, total_error
from trring._svd.problem import Candidate, Problem
from trring_backends import Array

#: What `deliver` needs: the problem, the exponent of its scale, and the ring that was found.
Solution = tuple[Problem, int, Candidate]


def search(
    blocks: Blocks,
    method: Callable[[Problem, Report], Candidate],
    rtol: float | None,
    max_rank: int | None,
    seed: int,
    report: Report,
) -> Solution:
    """Shrink the array, and run a search on its core."""
    # A bar cannot be drawn from another process.
    on_core = Search(method, report if isinstance(blocks, StoredBlocks) else _ignore)
    return _solve(blocks, on_core, rtol, max_rank, max_rank, 0, seed, report)


def sweep(
    blocks: Blocks,
    rtol: float | None,
    max_rank: int | None,
    ranks: tuple[int, ...] | None,
    r0: int | str,
    shift: int,
    seed: int,
) -> Solution:
    """Shrink the array, and run TR-SVD on its core."""
    method = Sweep(r0, ranks)
    if ranks is None:
        return _solve(blocks, method, rtol, max_rank, max_rank, shift, seed, _ignore)
    problem, exponent, candidate = _solve(
        blocks, method, None, None, max(ranks), shift, seed, _ignore
    )
    return problem, exponent, replace(candidate, error=math.inf)


def error(blocks: Blocks, form_tile: Callable[[Cores, Tile], Array], cores: Cores) -> float:
    """Measure, in one pass, the array whose tiles ``form_tile`` makes from the cores."""
    backend = backends.get(blocks.like)
    moved = [convert(core, backend, backend.device(blocks.like)) for core in cores]
    measure = partial(_error, partial(form_tile, moved), blocks.like)
    return total_error(blocks.reduce((), measure, operator.add))


def _error(
    form_tile: Callable[[Tile], Array], like: Array, block: Array, tile: Tile
) -> list[tuple[Scaled, Scaled]]:
    with backends.get(like).scope(like):
        return [block_error(form_tile(tile), place(block, like))]


@dataclass(frozen=True, kw_only=True)
class _BlockedProblem(Problem):
    """Its ``x`` has only the library, device and dtype of the array, which is ``blocks``."""

    blocks: Blocks
    exponent: int

    def measure(self, candidate: Candidate) -> float:
        return error(self.blocks, ring_tile, spread_exponent(candidate.cores, self.exponent))


def _solve(
    blocks: Blocks,
    method: Callable[[Core], Candidate],
    rtol: float | None,
    max_rank: int | None,
    largest_rank: int | None,
    bond: int,
    seed: int,
    report: Report,
) -> Solution:
    like = blocks.like
    fraction = allowed_fraction(rtol, like, blocks.ndim - 1)
    with backends.get(like).scope(like):
        passes = Shrinking(blocks, fraction, largest_rank, rtol is not None, bond, seed, report)
        remainder, shrunk = passes.run()
    pose = partial(Core.of, like, blocks.shape, shrunk, bond, fraction, max_rank, seed)
    found = remainder.finish(partial(_on_core, like, pose, method))
    shrunk, candidate = verified(*found, fraction, partial(error, blocks, ring_tile))
    problem = _BlockedProblem(
        blocks.home,
        shrunk.norm_squared,
        fraction * shrunk.norm_squared,
        blocks=blocks,
        exponent=shrunk.exponent,
    )
    cores = tuple(place(core, blocks.home) for core in candidate.cores)
    return problem, shrunk.exponent, replace(candidate, cores=cores)


def _on_core(
    like: Array, pose: Callable[[Array], Core], method: Callable[[Core], Candidate], array: Array
) -> tuple[Shrunk, Candidate]:
    with backends.get(like).scope(like):
        core = pose(array)
        return replace(core.shrunk, steps=()), method(core)


def _ignore(storage: int, error: float) -> None:
    pass
