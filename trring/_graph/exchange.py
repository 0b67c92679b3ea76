"""The way between the cores that users hold and the webs that the algorithms work on."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import trring_backends as backends
from trring._graph.balancing import balanced
from trring._graph.distance import Reduction, distance
from trring._graph.scaled import Approximation, Layout, Web, laid_out
from trring._graph.tensor import Leg, Tensor
from trring._kernels.arguments import as_rtol
from trring._kernels.guarantee import Factored, Outcome, Reduce, guaranteed
from trring._kernels.tolerance import Tolerance, allowed_fraction
from trring_backends import Array


def enter(nodes: Sequence[Tensor], ndim: int) -> Web:
    """Take constant copies of nodes to where work on ever-changing shapes is cheap."""
    backend = backends.get(nodes[0].array)
    placed = (Tensor(backend.for_planning(backend.detach(n.array)), n.legs) for n in nodes)
    nodes, exponent = balanced(list(placed))
    return Web(tuple(nodes), ndim, exponent)


def leave(web: Web, like: Array) -> tuple[list[Array], Layout]:
    """Return a web's cores, in the library and on the device of ``like``, and their layout."""
    backend = backends.get(like)
    cores, layout = laid_out(web.scaled_nodes(), web.ndim)
    return [backend.asarray(core, device=backend.device(like)) for core in cores], layout


def require_values(like: Array, name: str) -> None:
    """Refuse traced cores, for a call that chooses ranks from their values."""
    if backends.get(like).is_traced(like):
        raise TypeError(
            f"{name} chooses ranks from the cores' values, which tracing (jit, vmap, grad) hides. "
            "Fix the ranks first: call it outside the traced function."
        )


@dataclass(frozen=True, kw_only=True)
class NetworkCores(Factored):
    """A network, as the check of a result sees it."""

    legs: Sequence[Mapping[Leg, int]]
    ndim: int

    @classmethod
    def of(cls, web: Web, exponent: int = 0) -> Self:
        arrays, legs = zip(*((node.array, node.legs) for node in web.nodes), strict=True)
        return cls(arrays, web.exponent + exponent, legs=legs, ndim=web.ndim)

    @property
    def web(self) -> Web:
        return Web(tuple(map(Tensor, self.arrays, self.legs)), self.ndim, self.exponent)

    def sweep(self, others: Sequence[Self], reduce: Reduce) -> list[Array]:
        return Reduction([value.web for value in (self, *others)]).sweep(reduce)

    def balanced(self) -> Self:
        return self.of(enter(self.web.nodes, self.ndim), self.exponent)

    def distance(self, other: Self) -> float:
        return distance(other.web, self.web)


def within(
    rtol: float | None,
    step: Callable[[Web, float], Approximation],
    nodes: Sequence[Tensor],
    ndim: int,
    name: str,
) -> Web:
    """Apply a step at a user's tolerance, with the check and any warning."""
    rtol = as_rtol(rtol)
    for node in nodes:
        require_values(node.array, name)
    web = enter(nodes, ndim)
    steps = max(len(web.ranks), len(web.nodes) - 1)

    def attempt(source: NetworkCores, rtol: float | None, exact: bool) -> Outcome[NetworkCores]:
        tolerance = math.sqrt(allowed_fraction(rtol, source.arrays[0], steps))
        result, error = step(replace(source.web, exact=exact), tolerance)
        return Outcome(NetworkCores.of(Web(tuple(result.scaled_nodes()), ndim)), error)

    tolerance = Tolerance(rtol, nodes[0].array, steps)
    return guaranteed(NetworkCores.of(web), attempt, tolerance).value.web
