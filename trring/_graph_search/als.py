"""Alternating least squares for a network on any graph, against a dense array."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

import trring_backends as backends
from trring._base.arrays import conj, is_complex, like, namespace, size
from trring._base.effort import Effort
from trring._fitting.convergence import StoppingRule, converge
from trring._graph import contraction
from trring._graph.scaled import Approximation, Edge, ScaledNetwork, edge
from trring._graph.tensor import Leg, Tensor, mirror
from trring._kernels.norms import energy
from trring._linalg.normal_equations import damped, divide
from trring_backends import Array

# Reading an entry of the array, and the Python calls of a solve, in multiplications.
_ENTRY_WORK, _CALL_WORK = 50, 1e7


@dataclass(frozen=True)
class Settings:
    """The tuning of fits, growth and refits. Factors on errors are on relative ones."""

    #: A fit goes on while a sweep takes 15% off the error, since it may be turning exact.
    stopping = StoppingRule(1 / 0.85 - 1, max_sweeps=61, max_increases=0, horizon=10)
    #: Solves after the first sweep overshoot by this factor, which speeds up slow convergence.
    relaxation: float = 1.3
    #: A move widens an edge by this factor, so that high ranks take few moves.
    growth: float = 1.15
    #: A move that lowers the error by this factor is worth trying again.
    progress: float = 0.995
    #: No move makes up for an error of this multiple of the tolerance.
    far: float = 3


SETTINGS = Settings()


class Fitter:
    """Fits nets to an array of moderate scale, and counts the work."""

    def __init__(self, x: Array, tolerance: float, effort: Effort) -> None:
        self._x = Tensor(x, dict(enumerate(x.shape)))
        self._tolerance, self._effort = tolerance, effort

    def _spend(self, work: float) -> None:
        self._effort.claim(work * (3 if is_complex(self._x.array) else 1))

    def _contract(
        self, tensors: list[Tensor], rows: Sequence[Leg], columns: Sequence[Leg]
    ) -> Array:
        plan = contraction.plan(contraction.shapes_of(tensors), (*rows, *columns))
        self._spend(plan.work + _ENTRY_WORK * plan.largest)
        return contraction.contract_all(tensors, rows, columns)

    def _solve(self, nodes: list[Tensor], k: int, relaxation: float) -> None:
        """Replace core ``k`` by the best one, given the others."""
        ndim, leaves = self._x.array.ndim, _orthonormalize_leaves(nodes, k)
        # Behind an orthonormal leaf, an edge is as good as an axis.
        free: list[Leg] = [k, *(edge(k, leaf) for leaf in leaves)]
        bonds, rows = list(nodes[k].others(*free)), nodes[k].arrange(free, nodes[k].others(*free))
        self._spend(_CALL_WORK + _ENTRY_WORK * self._x.size + rows.shape[1] ** 3)

        others = [Tensor(conj(node.array), node.legs) for j, node in enumerate(nodes) if j != k]
        best = self._contract([self._x, *others], free, bonds)
        if coupled := [node for j, node in enumerate(nodes) if j != k and j not in leaves]:
            square = [*coupled, *(node.mirrored(range(ndim)) for node in coupled)]
            gram = self._contract(square, bonds, list(map(mirror, bonds)))
            best = rows + relaxation * divide(best - rows @ gram, damped(gram, 0.0))
        nodes[k] = Tensor(best, {leg: nodes[k].length(leg) for leg in (*free, *bonds)})

    def sweep(
        self, net: ScaledNetwork, order: Iterable[int], relaxation: float = 1.0
    ) -> Approximation:
        """Solve for some cores in turn, and measure the result."""
        nodes = net.scaled_nodes()
        for k in order:
            self._solve(nodes, k, relaxation)
        self._spend(3 * _ENTRY_WORK * self._x.size)
        net = ScaledNetwork.of(nodes, net.ndim)
        return Approximation(net, net.relative_error(self._x.array))

    def fit(self, net: ScaledNetwork, aim: float = 0.0) -> Approximation:
        """Sweep until the error is within the tolerance, or will not soon be below ``aim``."""
        outcome = converge(net, self._sweeps(net), SETTINGS.stopping, self._tolerance, aim)
        return Approximation(*outcome[:2])

    def _sweeps(self, net: ScaledNetwork) -> Iterator[Approximation]:
        fit = self.sweep(net, order := range(len(net.nodes)))
        while True:
            yield fit
            fit = self.sweep(fit.net, order, SETTINGS.relaxation)


def _orthonormalize_leaves(nodes: list[Tensor], k: int) -> list[int]:
    """Give orthonormal columns to each matrix that hangs on node ``k``, and list them."""
    leaves = []
    for j, leaf in enumerate(nodes):
        name = edge(j, k)
        if list(leaf.others(j)) == [name] and leaf.length(j) >= leaf.length(name):
            basis, rest = backends.get(leaf.array).qr(leaf.matrix(name))
            legs: dict[Leg, int] = {name: leaf.length(name)}
            nodes[j] = Tensor(basis, leaf.others(name) | legs)
            nodes[k] = nodes[k].times(namespace(rest).matrix_transpose(rest), [name], legs)
            leaves.append(j)
    return leaves


def widened(
    net: ScaledNetwork, ranks: Mapping[Edge, int], rng: np.random.Generator
) -> ScaledNetwork:
    """Raise ranks and keep the array: a new index is zero at an edge's first end, else random."""
    nodes, xp = list(net.nodes), namespace(net.like)
    for pair, rank in ranks.items():
        for k in pair:
            old = nodes[k].matrix(pair)
            scale = math.sqrt(energy(old) / size(old)) * (k == pair[1])
            new = like(old, scale * rng.standard_normal((old.shape[0], rank - old.shape[1])))
            nodes[k] = Tensor(xp.concat([old, new], axis=1), nodes[k].others(pair) | {pair: rank})
    return net.with_nodes(nodes)
