"""A dense array as the source of a search over graphs."""

from collections.abc import Callable
from dataclasses import replace

import trring_backends as backends
from trring._graph.exchange import leave
from trring._graph.network import TensorNetwork
from trring._graph.scaled import Approximation, Web, ring_nodes
from trring._kernels.effort import Deadline
from trring._kernels.inputs import require_values
from trring._kernels.tolerance import Tolerance, allowed_fraction
from trring._svd.auto import auto
from trring._svd.paper import single_core
from trring._svd.problem import Candidate, Problem, pose
from trring_backends import Array


class DenseSource:
    """An array posed as a `Problem`, with the ways from its rings to webs and back to the user."""

    def __init__(
        self, x: Array, rtol: float | None, name: str, seed: int, deadline: Deadline
    ) -> None:
        require_values(x, name)
        backend = backends.get(x)
        self._like, self._standard = x, Tolerance(rtol, x, x.ndim - 1)
        self.problem, self._exponent = pose(
            backend.for_planning(backend.detach(x)), rtol, None, seed, deadline
        )
        self.tolerance = self.problem.relative(self.problem.allowed)

    def measure(self, web: Web) -> float:
        """Return a web's relative error."""
        return web.error(self.problem.x)

    def sharpened(self, share: float) -> Problem:
        """Pose the problem at a share of the tolerance, though not below rounding noise.

        That is for a stage which the search can do without, so the deadline may cut it short.
        """
        problem = replace(self.problem, deadline=self.problem.deadline.part(1))
        noise = allowed_fraction(None, problem.x, 1) * problem.norm_squared
        return replace(
            problem, allowed=max(share**2 * problem.allowed, min(noise, problem.allowed))
        )

    def ring(self, problem: Problem) -> Approximation:
        """Return the ring that `decompose` finds."""
        is_vector = problem.x.ndim == 1
        return self.as_web(single_core(problem.x) if is_vector else auto(problem, lambda *_: None))

    def as_web(self, ring: Candidate) -> Approximation:
        """Return a ring as a web."""
        web = Web.of(ring_nodes(ring.cores), len(ring.cores))
        return Approximation(
            replace(web, exact=self.problem.exact), self.problem.relative(ring.error)
        )

    def checked(self, search: Callable[[], Approximation]) -> tuple[TensorNetwork, float]:
        """Measure what a search finds, and run it again on the exact path if that fails."""
        error = self.measure(web := search().web)
        if not self._standard.is_explained(error):
            self.problem = replace(self.problem, exact=True)
            error = self.measure(web := search().web)
        self._standard.warn_if_missed(error)
        scaled = replace(web, exponent=web.exponent + self._exponent)
        return TensorNetwork._of(*leave(scaled, self._like)), error
