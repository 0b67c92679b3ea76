"""Converting a user's cores to a `ScaledNetwork` and back, and checking a result on the way."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import trring_backends as backends
from trring._base.call import Call
from trring._base.goal import Goal
from trring._base.tracing import require_untraced
from trring._check.factored import Factored, Reduce, checked_factors
from trring._check.guarantee import Outcome
from trring._check.tolerance import Tolerance, allowed_fraction
from trring._graph.balancing import balanced
from trring._graph.distance import Reduction, distance
from trring._graph.rounding import capped
from trring._graph.scaled import Approximation, Layout, ScaledNetwork, Transform, laid_out
from trring._graph.tensor import Leg, Tensor
from trring_backends import Array


def to_scaled(nodes: Sequence[Tensor], ndim: int) -> ScaledNetwork:
    """Detach and balance nodes, in a library that does not compile for each new shape."""
    backend = backends.get(nodes[0].array)
    placed = (Tensor(backend.for_planning(backend.detach(n.array)), n.legs) for n in nodes)
    nodes, exponent = balanced(list(placed))
    return ScaledNetwork(tuple(nodes), ndim, exponent)


def from_scaled(net: ScaledNetwork, like: Array) -> tuple[list[Array], Layout]:
    """Return a net's cores, in the library and on the device of ``like``, and their layout."""
    backend = backends.get(like)
    cores, layout = laid_out(net.scaled_nodes(), net.ndim)
    return [backend.asarray(core, device=backend.device(like)) for core in cores], layout


@dataclass(frozen=True, kw_only=True)
class NetworkCores(Factored):
    """A network, as the check of a result sees it."""

    legs: Sequence[Mapping[Leg, int]]
    ndim: int

    @classmethod
    def of(cls, net: ScaledNetwork, exponent: int = 0) -> Self:
        arrays, legs = zip(*((node.array, node.legs) for node in net.nodes), strict=True)
        return cls(arrays, net.exponent + exponent, legs=legs, ndim=net.ndim)

    @property
    def net(self) -> ScaledNetwork:
        return ScaledNetwork(tuple(map(Tensor, self.arrays, self.legs)), self.ndim, self.exponent)

    def sweep(self, others: Sequence[Self], reduce: Reduce) -> list[Array]:
        return Reduction([value.net for value in (self, *others)]).sweep(reduce)

    def balanced(self) -> Self:
        return self.of(to_scaled(self.net.nodes, self.ndim), self.exponent)

    def distance(self, other: Self) -> float:
        return distance(other.net, self.net)


def checked_network(
    step: Transform, nodes: Sequence[Tensor], ndim: int, call: Call
) -> Approximation:
    """Apply a step as a user asked, under the guarantee."""
    require_untraced([node.array for node in nodes], call.name)
    net = to_scaled(nodes, ndim)
    steps = max(len(net.ranks), len(net.nodes) - 1)

    def attempt(source: NetworkCores, goal: Goal) -> Outcome[NetworkCores]:
        tolerance = math.sqrt(allowed_fraction(goal.rtol, source.arrays[0], steps))
        start = replace(source.net, exact=goal.exact, seed=goal.seed).shortened()
        result, error = step(start, tolerance)
        if goal.max_rank and result.excess(goal.max_rank):
            error = distance(result := capped(result, goal.max_rank), start)
        value = NetworkCores.of(ScaledNetwork(tuple(result.lengthened().scaled_nodes()), ndim))
        return Outcome(value, error, goal.max_rank is not None and error > tolerance)

    tolerance = Tolerance(call.goal.rtol, nodes[0].array, steps)
    outcome = checked_factors(NetworkCores.of(net), attempt, call.goal, tolerance, call.measures)
    return Approximation(outcome.value.net, outcome.relative_error)
