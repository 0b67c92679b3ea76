"""A dense array as the source of a search over graphs."""

import math
from collections.abc import Callable
from dataclasses import replace

import trring_backends as backends
from trring._base.goal import Goal
from trring._base.tracing import require_untraced
from trring._check.guarantee import Outcome, guaranteed
from trring._check.tolerance import Tolerance, allowed_fraction
from trring._graph.exchange import from_scaled
from trring._graph.network import TensorNetwork
from trring._graph.rounding import capped
from trring._graph.scaled import Approximation, ScaledNetwork, ring_nodes
from trring._svd.auto import searched
from trring._svd.problem import Candidate, Problem
from trring_backends import Array


class DenseSource:
    """An array as a scaled `Problem`, against which networks are measured and checked."""

    def __init__(self, x: Array, goal: Goal, name: str) -> None:
        require_untraced([x], name)
        backend, self.max_rank = backends.get(x), goal.max_rank
        self._standard = Tolerance(goal.rtol, x, x.ndim - 1)
        self.problem = Problem.of(
            backend.for_planning(backend.detach(x)), replace(goal, max_rank=None)
        )
        self.tolerance = self.problem.relative(self.problem.allowed)

    def measure(self, net: ScaledNetwork) -> float:
        """Return a net's relative error."""
        return net.relative_error(self.problem.x)

    def tightened(self, share: float) -> Problem:
        """Return the problem at a share of the tolerance, though not below rounding noise.

        That is for a stage which the search can do without, so the deadline may cut it short.
        """
        problem = replace(self.problem, deadline=self.problem.deadline.part(1))
        noise = allowed_fraction(None, problem.x, 1) * problem.norm_squared
        allowed = max(share**2 * problem.allowed, min(noise, problem.allowed))
        return replace(problem, allowed=allowed)

    def ring(self, problem: Problem) -> Approximation:
        """Return the ring that `decompose` finds."""
        return self.as_scaled(searched(problem))

    def as_scaled(self, ring: Candidate) -> Approximation:
        """Return a ring as a net."""
        net = ScaledNetwork.of(ring_nodes(ring.cores), len(ring.cores))
        error = self.problem.relative(ring.squared_error)
        return Approximation(replace(net, exact=self.problem.exact, seed=self.problem.seed), error)

    def checked(
        self, search: Callable[[], Approximation], any_graph: bool
    ) -> tuple[TensorNetwork, float]:
        """Return what a search finds under the guarantee, and its measured error.

        A result above the cap is cut down to it. With ``any_graph``, a ring may take its place.
        """

        def attempt(exact: bool) -> Outcome[ScaledNetwork]:
            self.problem = replace(self.problem, exact=exact)
            net, error = search()
            if not (self.max_rank and net.excess(self.max_rank)):
                return Outcome(net, error)
            nets = [capped(net, self.max_rank)]
            if any_graph:
                nets.append(self.ring(replace(self.problem, max_rank=self.max_rank)).net)
            return Outcome(min(nets, key=self.measure), math.inf, is_capped=True)

        def measure(outcome: Outcome[ScaledNetwork]) -> Outcome[ScaledNetwork]:
            return replace(outcome, relative_error=self.measure(outcome.value))

        outcome = guaranteed(attempt(False), self._standard, measure, lambda failed: attempt(True))
        cores, layout = from_scaled(self.unscaled(outcome.value), self._standard.like)
        return TensorNetwork._of(cores, layout), outcome.relative_error

    def unscaled(self, net: ScaledNetwork) -> ScaledNetwork:
        """Bring a net from the scale of the problem to that of the array."""
        return replace(net, exponent=net.exponent + self.problem.exponent)
