"""A dense array as the source of a search over graphs."""

from collections.abc import Callable
from dataclasses import replace

import trring_backends as backends
from trring._graph.exchange import from_scaled
from trring._graph.network import TensorNetwork
from trring._graph.scaled import Approximation, ScaledNetwork, ring_nodes
from trring._kernels.effort import Deadline
from trring._kernels.inputs import require_untraced
from trring._kernels.tolerance import Tolerance, allowed_fraction
from trring._svd.auto import searched
from trring._svd.problem import Candidate, Problem, scaled_problem
from trring_backends import Array


class DenseSource:
    """An array as a scaled `Problem`, against which networks are measured and checked."""

    def __init__(
        self, x: Array, rtol: float | None, name: str, seed: int, deadline: Deadline
    ) -> None:
        require_untraced([x], name)
        backend = backends.get(x)
        self._like, self._standard = x, Tolerance(rtol, x, x.ndim - 1)
        self.problem, self._exponent = scaled_problem(
            backend.for_planning(backend.detach(x)), rtol, None, seed, deadline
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
        return Approximation(replace(net, exact=self.problem.exact), error)

    def checked(self, search: Callable[[], Approximation]) -> tuple[TensorNetwork, float]:
        """Measure what a search finds, and run it again on the exact path if that fails."""
        error = self.measure(net := search().net)
        if not self._standard.is_explained(error):
            self.problem = replace(self.problem, exact=True)
            error = self.measure(net := search().net)
        self._standard.warn_if_missed(error)
        scaled = replace(net, exponent=net.exponent + self._exponent)
        return TensorNetwork._of(*from_scaled(scaled, self._like)), error
