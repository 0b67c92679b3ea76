"""Cheap estimates of the results of many moves, to see which are worth making.

An estimate cuts each bond at a fixed share of the tolerance and verifies nothing. Moves whose paths
begin alike share their first steps.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from trring._base.integers import ceil_divide, divisors
from trring._graph.edge_moves import Move, MovingEnd, align
from trring._graph.messages import noise_floor, spanning_tree
from trring._graph.rounding import round_unverified
from trring._graph.scaled import ScaledNetwork, edge

# Factors of a rank that are tried grow by this ratio.
_FACTOR_RATIO = 1.4


def factors(rank: int) -> list[int]:
    """Return the factors of an edge's rank that a search tries to move, the whole edge first."""
    count = math.ceil(math.log(rank, _FACTOR_RATIO))
    wanted = {round(_FACTOR_RATIO**power) for power in range(2, count)}
    wanted |= set(divisors(rank)[1:])
    # Of the factors that leave the same rank behind, the least pads least.
    least = {ceil_divide(rank, ceil_divide(rank, factor)) for factor in wanted}
    return sorted({rank, *least}, reverse=True)


def estimated_moves(
    net: ScaledNetwork,
    tolerance: float,
    log2_norm: float,
    anchor: int,
    start: int,
    routes: Any,
    ranks: Iterable[int],
    max_storage: float = math.inf,
) -> Iterator[tuple[Move, ScaledNetwork]]:
    """Estimate moving an edge's end from ``start`` to each node of the directed tree ``routes``.

    A route is given up once the storage exceeds ``max_storage``.
    """
    tolerance = max(tolerance, noise_floor(net))
    allowed = tolerance**2 / len(net.ranks)
    aligned = align(net, noise_floor(net), anchor, start, log2_norm).net
    tree = spanning_tree(net, [edge(*pair) for pair in routes.edges])
    for rank in ranks:
        pending = [(MovingEnd.detach(aligned, tree, anchor, start, rank), (start,))]
        while pending:
            end, path = pending.pop()
            for target in routes.successors(path[-1]):
                moved, move = end.step(target, allowed), Move(anchor, (*path, target), rank)
                estimate = moved.attach()
                # Closing a cycle can lower the ranks of bonds that were cut before it closed.
                closes_cycle = target == anchor or edge(anchor, target) in net.ranks
                yield move, round_unverified(estimate, tolerance) if closes_cycle else estimate
                if estimate.storage <= max_storage and target != anchor:
                    pending.append((moved, move.path))  # type: ignore[arg-type]
