"""Local search over graphs, by moving the ends of edges.

Moves are made on a reference that is more accurate than need be. What the search keeps is the
reference rounded as far as a measurement against the source allows, so errors never pile up.

Differences from Algorithm 9: edges are also deleted and moved, best first, until none pays.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from trring._base.effort import Deadline, Effort
from trring._base.progress import Report
from trring._graph import distance
from trring._graph.edge_moves import Move, move_edge
from trring._graph.estimate_moves import estimated_moves, factors
from trring._graph.rounding import Cost, cut_to_fit, round_unverified, storage, sweep_work
from trring._graph.scaled import Approximation, Edge, ScaledNetwork, edge

#: Tells whether a graph may be used.
Allowed = Callable[[frozenset[Edge]], bool]

# A rank above a user's cap costs more than any network under it. That leads the search towards the
# cap, and still gives a result to cut down if no network under it meets the tolerance.
_EXCESS_COST = 1e15
# The multiplications that take as long as the Python calls of one estimate.
_ESTIMATE_WORK = 5e6


@dataclass(frozen=True)
class Settings:
    """The search by moves, and its comparison with fits."""

    reference_share: float = 1 / 8  # Of the tolerance, for each move, so that many moves fit.
    max_growth: float = 2.0  # A route that multiplies the storage by more seldom wins it back.
    patience: int = 4  # Failures in a row. The moves come best first, so later ones are no better.
    # A growing fit may jump to an exact structure until its error is this low. From there it is
    # given up, if it stores so many times more than the best net does at the same error.
    settled_error: float = 1e-3
    outdone_factor: float = 1.5


SETTINGS = Settings()


def under_cap(cost: Cost, max_rank: int | None) -> Cost:
    """Return a cost that prefers any network under a cap on the ranks to any above it."""
    return lambda net: cost(net) + _EXCESS_COST * net.excess(max_rank)


@dataclass
class GraphSearch:
    """The cheapest net so far that was measured to be within the tolerance of a source.

    ``measure`` gives a network's relative error. ``cost`` is infinite if its graph is not allowed.
    """

    measure: Callable[[ScaledNetwork], float]
    tolerance: float
    report: Report
    deadline: Deadline
    cost: Cost = storage
    best: Approximation | None = None

    @property
    def least(self) -> float:
        """The cost to beat."""
        return self.cost(self.best.net) if self.best else math.inf

    @property
    def result(self) -> Approximation:
        """The best net, which there has to be."""
        if self.best is None:
            raise ValueError(
                "No graph that the search reached is allowed, or has a finite cost. Edges of rank "
                "1 are left out of the set that `allowed` sees, so it should accept subgraphs too. "
                "To start elsewhere, pass start=."
            )
        return self.best

    def keep(self, candidate: Approximation | None) -> bool:
        """Keep a net that is within the tolerance, if it is the cheapest so far."""
        if candidate is None or self.cost(candidate.net) >= self.least:
            return False
        self.best = candidate
        self.report(candidate.net.storage, candidate.relative_error)
        return True

    def outdoes(self, storage: int, relative_error: float) -> bool:
        """Tell whether a growing fit has fallen too far behind the best net to catch up."""
        if not self.tolerance < relative_error < SETTINGS.settled_error:
            return False
        best = self.result.net
        if self.cost(best) > best.storage:  # It is above a cap, so a fit may be the only way.
            return False
        rival = round_unverified(best, relative_error)
        return storage > SETTINGS.outdone_factor * rival.storage

    def offer(self, reference: ScaledNetwork) -> bool:
        """Round a reference as far as it may be, and `keep` that."""
        # Until there is a result, no deadline holds.
        deadline = self.deadline if self.best else Deadline()
        if not deadline.allows(sweep_work(reference)):
            return False
        cut = cut_to_fit(reference, self.tolerance, self.measure, self.best, self.cost, deadline)
        return self.keep(cut)

    def improve(self, reference: ScaledNetwork, effort: Effort) -> None:
        """Make moves on the reference for as long as they lower the cost."""
        is_falling = True
        while is_falling and effort.allows() and effort.deadline.allows(sweep_work(reference)):
            rounded = round_unverified(reference, self.tolerance)
            is_falling, failures, touched = False, 0, set[int]()
            for _, move in sorted(self._promising(rounded, effort)):
                nodes = {move.anchor, *move.path}
                if failures == SETTINGS.patience or not effort.allows(0):
                    break
                if nodes & touched:
                    continue
                if move.rank == rounded.ranks[name := edge(move.anchor, move.path[0])]:
                    # The whole edge is to move, and in the reference it may be thicker.
                    move = move._replace(rank=reference.ranks.get(name, 1))
                moved = self.try_move(reference, move)
                failures = 0 if moved else failures + 1
                if moved:
                    reference, is_falling, touched = moved, True, touched | nodes

    def try_move(self, reference: ScaledNetwork, move: Move) -> ScaledNetwork | None:
        """Make a move, and return the new reference if that lowers the cost."""
        share = SETTINGS.reference_share * self.tolerance
        with suppress(MemoryError):
            moved = round_unverified(move_edge(reference, share, move).net, share)
            if self.offer(moved):
                return moved
        return None

    def _promising(self, rounded: ScaledNetwork, effort: Effort) -> Iterator[tuple[float, Move]]:
        """Yield the best move of each end of each edge, with its estimated cost if lower."""
        import networkx as nx

        graph, current = rounded.graph(), self.cost(rounded)
        moves = partial(estimated_moves, rounded, self.tolerance, distance.log2_norm(rounded))
        for (u, v), rank in rounded.ranks.items():
            for anchor, start in (u, v), (v, u):
                routes = nx.bfs_tree(nx.restricted_view(graph, [], [(u, v)]), start)
                if len(routes) == 1 or not effort.allows(0):
                    continue
                max_storage, options = SETTINGS.max_growth * rounded.storage, []
                with suppress(MemoryError):
                    for move, estimate in moves(anchor, start, routes, factors(rank), max_storage):
                        options.append((self.cost(estimate), move))
                        effort.spend(
                            _ESTIMATE_WORK + 50 * estimate.nodes[move.path[-1]].size ** 1.5
                        )
                        if not effort.deadline.allows(sweep_work(estimate)):
                            return
                if options and min(options)[0] < current:
                    yield min(options)
