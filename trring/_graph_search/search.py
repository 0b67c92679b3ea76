"""The greedy search over graphs (Algorithm 9), with deletions and moves besides insertions.

Moves are made on a reference that is more accurate than need be. What the search keeps is the
reference rounded as far as a measurement against the source allows, so errors never pile up.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from trring._graph.distance import log2_norm
from trring._graph.edge_moves import Move, move_edge
from trring._graph.estimate_moves import estimated_moves, factors
from trring._graph.rounding import Cost, cut_to_fit, round_unverified, storage, sweep_work
from trring._graph.scaled import Approximation, ScaledNetwork, edge
from trring._kernels.effort import Deadline, Effort
from trring._kernels.progress import Report

#: The share of the tolerance to which a reference is rounded.
REFERENCE_SHARE = 1 / 8
# A route is given up once it has multiplied the storage by this much.
_DETOUR = 2.0
# Promising estimated_moves that may fail in a row before the search stops.
_PATIENCE = 4
# The multiplications that take as long as the Python calls of one draft.
_DRAFT_WORK = 5e6


@dataclass
class GraphSearch:
    """The cheapest net so far that was measured to be within the tolerance of a source.

    Attributes
    ----------
    measure : callable
        Returns a net's relative distance from the source.
    cost : callable
        It is infinite for a graph that is not allowed.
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
                "To start elsewhere, convert the source with TensorNetwork.to_graph."
            )
        return self.best

    def keep(self, candidate: Approximation | None) -> bool:
        """Keep a net that is within the tolerance, if it is the cheapest so far."""
        if candidate is None or self.cost(candidate.net) >= self.least:
            return False
        self.best = candidate
        self.report(candidate.net.storage, candidate.relative_error)
        return True

    def offer(self, reference: ScaledNetwork) -> bool:
        """Round a reference as far as it may be, and `keep` that."""
        # Until there is a result, no deadline holds.
        deadline = self.deadline if self.best else Deadline()
        if not deadline.allows(sweep_work(reference)):
            return False
        return self.keep(
            cut_to_fit(reference, self.tolerance, self.measure, self.best, self.cost, deadline)
        )

    def improve(self, reference: ScaledNetwork, effort: Effort) -> None:
        """Make moves on the reference for as long as they lower the cost."""
        is_falling = True
        while is_falling and effort.allows() and effort.deadline.allows(sweep_work(reference)):
            base = round_unverified(reference, self.tolerance)
            is_falling, failures, touched = False, 0, set[int]()
            for _, move in sorted(self._promising(base, effort)):
                nodes = {move.anchor, *move.path}
                if failures == _PATIENCE or not effort.allows(0):
                    break
                if nodes & touched:
                    continue
                moved = self._try(reference, base, move)
                failures = 0 if moved else failures + 1
                if moved:
                    reference, is_falling, touched = moved, True, touched | nodes

    def _try(
        self, reference: ScaledNetwork, base: ScaledNetwork, move: Move
    ) -> ScaledNetwork | None:
        """Make a move that was drafted on ``base``. Return the new reference if it pays."""
        name = edge(move.anchor, move.path[0])
        if move.rank == base.ranks[name]:
            move = move._replace(rank=reference.ranks.get(name, 1))
        share = REFERENCE_SHARE * self.tolerance
        with suppress(MemoryError):
            moved = round_unverified(move_edge(reference, share, move).net, share)
            if self.offer(moved):
                return moved
        return None

    def _promising(self, base: ScaledNetwork, effort: Effort) -> Iterator[tuple[float, Move]]:
        """Yield the best move of each end of each edge with its drafted cost, if that is lower."""
        import networkx as nx

        graph, norm, current = base.graph(), log2_norm(base), self.cost(base)
        for (u, v), rank in base.ranks.items():
            for anchor, start in (u, v), (v, u):
                routes = nx.bfs_tree(nx.restricted_view(graph, [], [(u, v)]), start)
                if len(routes) == 1 or not effort.allows(0):
                    continue
                most, priced = _DETOUR * base.storage, []
                with suppress(MemoryError):
                    for move, draft in estimated_moves(
                        base, self.tolerance, norm, anchor, start, routes, factors(rank), most
                    ):
                        priced.append((self.cost(draft), move))
                        effort.spend(_DRAFT_WORK + 50 * draft.nodes[move.path[-1]].size ** 1.5)
                        if not effort.deadline.allows(sweep_work(draft)):
                            return
                if priced and min(priced)[0] < current:
                    yield min(priced)
