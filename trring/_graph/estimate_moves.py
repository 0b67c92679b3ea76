"""Drafts of many moves at little cost, to see which are worth making.

A draft cuts each bond at a fixed share of the tolerance and verifies nothing. Moves whose paths
begin alike share their first steps.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from trring._graph.edge_moves import Move, MovingEnd, align
from trring._graph.messages import noise_floor, spanning_tree
from trring._graph.rounding import round_unverified
from trring._graph.scaled import ScaledNetwork, edge
from trring._kernels.integers import ceil_divide, divisors

# Factors of a rank that are tried grow by this ratio.
_FACTOR_RATIO = 1.4


def factors(rank: int) -> list[int]:
    """Return the shares of an edge's rank that a search tries to move, the whole edge first."""
    count = math.ceil(math.log(rank, _FACTOR_RATIO))
    wanted = {round(_FACTOR_RATIO**power) for power in range(2, count)}
    wanted |= set(divisors(rank)[1:])
    # Of the factors that leave the same rank behind, the least pads least.
    return sorted(
        {rank, *(ceil_divide(rank, ceil_divide(rank, factor)) for factor in wanted)}, reverse=True
    )


def estimated_moves(
    net: ScaledNetwork,
    tolerance: float,
    norm: float,
    anchor: int,
    start: int,
    routes: Any,
    ranks: Iterable[int],
    most: float = math.inf,
) -> Iterator[tuple[Move, ScaledNetwork]]:
    """Draft carrying an edge's end from ``start`` to each node of the directed tree ``routes``.

    A route is given up once the storage exceeds ``most``. ``norm`` is the net's `log2_norm`.
    """
    tolerance = max(tolerance, noise_floor(net))
    allowed = tolerance**2 / len(net.ranks)
    aligned = align(net, noise_floor(net), anchor, start, norm).net
    tree = spanning_tree(net, [edge(*pair) for pair in routes.edges])
    for rank in ranks:
        pending = [(MovingEnd.release(aligned, tree, anchor, start, rank), (start,))]
        while pending:
            end_in_transit, path = pending.pop()
            for target in routes.successors(path[-1]):
                moved, move = (
                    end_in_transit.step(target, allowed),
                    Move(anchor, (*path, target), rank),
                )
                draft = moved.land()
                if target == anchor or edge(anchor, target) in net.ranks:
                    # The end has closed a cycle, which the bonds behind it have yet to see.
                    yield move, round_unverified(draft, tolerance)
                else:
                    yield move, draft
                if draft.storage <= most and target != anchor:
                    pending.append((moved, move.path))  # type: ignore[arg-type]
