"""Deleting and inserting edges (Algorithms 7 and 8 of Mickelin and Karaman).

Both cut one bond into slices. The ring is the sum of the rings that keep one slice each, and in
that sum the slices share the bond, so the rest of its rank travels round the other way.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

import trring_backends as backends
from trring._base.arrays import detached, reduce_pairwise, rotated, size, spans
from trring._base.call import Call
from trring._base.goal import Goal
from trring._base.integers import ceil_divide, thinnest
from trring._base.scaling import spread
from trring._base.thresholds import THRESHOLDS
from trring._base.tracing import require_untraced
from trring._cores.arithmetic import add
from trring._cores.canonical import left_canonical
from trring._cores.chain import Chain, cut_open, cut_open_level
from trring._cores.contraction import Cores, mirrored, ranks_of
from trring._cores.factored import RingCores, Rounded, checked_ring
from trring._cores.norm import log_norm
from trring._cores.rounding import Rounding, round_cores
from trring._cores.sweep import ChooseBasis
from trring._kernels.products import project
from trring_backends import Array

R = TypeVar("R", bound=Rounded)
#: Rounds a ring, or each of a stack, cut open at a bond.
Round = Callable[[Cores, Goal, int | None], R]

# The share of the tolerance that all partial sums together may spend.
_PARTIAL_SHARE = 1 / 4
# A search gives up at an unfolding this many times larger than the storage that it has left.
_WORKSPACE_SHARE = 8


class TooLarge(Exception):
    """A partial result has outgrown the storage at which a search loses interest."""


def rounded_sum(
    terms: Iterable[Cores],
    count: int,
    bond: int,
    goal: Goal,
    round_at: Round[R],
    max_storage: float = math.inf,
) -> R:
    """Add ``count`` rings that share ``bond``, and round on the way (Remark 4.5).

    The goal's ``log_norm`` is that of the whole sum, so cancellation cannot break the bound.
    """
    fine = replace(goal, rtol=goal.rtol and goal.rtol * _PARTIAL_SHARE / (2 * count), max_rank=None)
    spent = 0.0

    def shrunk(cores: Cores) -> Cores:
        nonlocal spent
        if max(ranks_of(cores)) <= THRESHOLDS.unrounded_rank:
            return cores
        rounded = round_at(cores, fine, bond)
        spent = spent + rounded.relative_error
        if sum(map(size, rounded.cores)) > max_storage:
            raise TooLarge
        return rounded.cores

    cores = reduce_pairwise(lambda a, b: add(shrunk(a), shrunk(b), bond), terms)
    rest = replace(goal, rtol=goal.rtol and max(goal.rtol - float(np.max(spent)), 0.0))
    rounded = round_at(cores, rest, bond if count > 1 or cores[bond].shape[-3] == 1 else None)
    return replace(rounded, relative_error=spent + rounded.relative_error)


def reroute(
    cores: Cores, bond: int, parts: int, goal: Goal, max_storage: float = math.inf
) -> Rounded:
    """Divide the rank of ``bond`` by up to ``parts``, and multiply the others to make up."""
    ranks, backend = ranks_of(cores), backends.get(cores[0])
    if len(cores) == 1:
        return round_cores(cores, goal)
    rank, end = ranks[bond], thinnest(ranks)
    if parts >= rank > 1 == ranks[end] and not any(map(backend.is_tracked, cores)):
        sweep = partial(_move_end, count=(bond - end) % len(cores), max_storage=max_storage)
        return Rounding(cut_open(rotated(cores, end)), goal).run(sweep).rolled(-end)
    slices = list(spans(rank, ceil_divide(rank, parts)))
    return sum_of_slices(cores, bond, slices, goal, round_cores, max_storage)


def sum_of_slices(
    cores: Cores,
    bond: int,
    slices: list[slice],
    goal: Goal,
    round_at: Round[R],
    max_storage: float = math.inf,
) -> R:
    """Write a ring, or each of a stack, as the sum of those that keep one slice of a bond."""
    if 1 < len(slices) < ranks_of(cores)[bond]:
        # The slices come to share their indices, so these must be of like size.
        chain = cut_open_level(rotated(cores, bond))
        cores = rotated(spread(list(chain.cores), chain.exponent), -bond)

    def term(span: slice) -> Cores:
        kept = list(cores)
        kept[bond], kept[bond - 1] = cores[bond][..., span, :, :], cores[bond - 1][..., span]
        return kept

    return rounded_sum(map(term, slices), len(slices), bond, goal, round_at, max_storage)


def _move_end(chain: Chain, cut: ChooseBasis, count: int, max_storage: float) -> list[Array]:
    """Close a train into a ring, and open that again after ``count`` cores, in a single pass.

    With both arms of the train orthonormal, each is rebuilt from the new end to the old one, while
    it carries the index of the bond between them. No core is ever larger than its cut needs.
    """
    backend, cores = backends.get(chain.factors[0]), list(chain.cores)
    xp, storage = backend.xp, 0

    def rebuild(arm: Cores, state: Array, cuts: int) -> tuple[list[Array], Array]:
        nonlocal storage
        rebuilt, state = [], state[None, :, :]  # (new bond, carried index, old bond)
        for k, core in enumerate(arm):
            (rank, carried, _), (_, length, following) = state.shape, core.shape
            if rank * length * carried * following > _WORKSPACE_SHARE * (max_storage - storage):
                raise TooLarge
            product = state[:, None, :, :] @ xp.moveaxis(core, 1, 0)
            unfolding = xp.reshape(product, (rank * length, -1))
            basis = cut(unfolding, k) if k < cuts else backend.qr(unfolding)[0]
            state = xp.reshape(project(basis, unfolding), (-1, carried, following))
            rebuilt.append(xp.reshape(basis, (rank, length, -1)))
            storage += size(basis)
        return rebuilt, state[:, :, 0]

    head, left = left_canonical(cores[:count])
    tail, right = left_canonical(mirrored(cores[count:]))
    # The old end is cut once only, when the second arm reaches it.
    tail, state = rebuild(mirrored(tail), left @ xp.matrix_transpose(right), len(tail) - 1)
    head, state = rebuild(mirrored(head), state, count)
    tail[-1] = tail[-1] @ xp.matrix_transpose(state)
    return spread([*mirrored(head), *tail], chain.exponent)


def relative_to(cores: Cores, goal: Goal) -> Goal:
    """Make a goal relative to the norm of a ring."""
    if goal.rtol is None and goal.max_rank is None:
        return goal
    return replace(goal, log_norm=float(log_norm(detached(cores))))


def change(cores: Cores, call: Call, bond: int, parts: int) -> Rounded:
    """`reroute` as a user asked, under the guarantee."""
    require_untraced(cores, "Changing an edge")

    def compute(cores: Cores, goal: Goal) -> Rounded:
        return reroute(cores, bond, parts, relative_to(cores, goal))

    return checked_ring(RingCores(cores), compute, call.goal, measure=call.measures)
