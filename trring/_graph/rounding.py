"""Rounding a network by passing messages, with one tolerance for all its edges.

On a tree the errors are known exactly. With cycles, a first stage drops what a rigorous bound
allows. That bound is pessimistic, so a second stage cuts harder and measures the result,
wherever that can be afforded.

Differences from Algorithm 6: edges are cut one by one, each weighted by its environment.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

from trring._base.arrays import HostArray
from trring._base.effort import Deadline
from trring._graph.distance import distance, is_measurable, log2_norm
from trring._graph.messages import Messages, noise_floor, spanning_tree, walk
from trring._graph.scaled import Approximation, Edge, ScaledNetwork, edge

Cost = Callable[[ScaledNetwork], float]
storage: Cost = attrgetter("storage")

# The factorisations for one end of an edge take as long as this many matmuls of their operands.
_QR_WORK = 30.0


@dataclass(frozen=True)
class Settings:
    """The search for the hardest cut that passes, by bisection on a nominal tolerance."""

    bounded_share: float = 1 / 32  # For the first stage: small, as its bound wastes most of it.
    settling_walks: int = 2  # Messages round a cycle depend on themselves, and need iterating.
    trials: int = 7  # Each costs a sweep and a measurement.
    min_factor: float = 1.15  # Between two trials. A smaller one seldom changes a rank.
    max_factor: float = 16.0  # An error near zero says nothing of where the next rank drops.
    resolution: float = 1.02  # A pass and a failure this close leave little between them.


SETTINGS = Settings()


class _Sweep:
    """One walk that cuts edges, prepared so that it can be tried at several tolerances.

    It cuts the edges of a spanning ``tree``. With ``cyclic`` it cuts the others too, and messages
    go round the cycles as in belief propagation. That judges long cycles well, but bounds nothing.
    """

    def __init__(self, net: ScaledNetwork, tree: Any, nominal: float, cyclic: bool = False) -> None:
        chords = [pair for pair in net.ranks if cyclic and not tree.has_edge(*pair)]
        self.messages, self._steps = Messages(net, tree, 0), walk(tree, 0, chords)
        for u, v, is_return in self._steps * (SETTINGS.settling_walks if chords else 1):
            if chords or not is_return:
                self.messages.send(u, v)
        share = nominal**2 / max(len(net.ranks), 1)
        pairs = (edge(u, v) for u, v, is_return in self._steps if is_return)
        self._errors = {p: self.messages.squared_errors(*p, share) for p in pairs if p in net.ranks}

    def __call__(self, tolerance: float) -> Approximation:
        """Cut, leaves first, so that on a tree the errors are orthogonal."""
        messages, left, spent = self.messages.copy(), tolerance**2, 0.0
        planned = _allocate(messages.net, self._errors, left)
        for u, v, is_return in self._steps:
            messages.send(u, v)
            if is_return and edge(u, v) in planned:
                spare = max(left - spent - sum(planned.values()), 0) / len(planned)
                spent += messages.cut(u, v, min(planned.pop(edge(u, v)) + spare, left - spent))
        return Approximation(messages.net.with_nodes(messages.nodes), math.sqrt(spent))


def _allocate(
    net: ScaledNetwork, errors: dict[Edge, HostArray], allowed: float
) -> dict[Edge, float]:
    """Divide a squared error among edges, always lowering the rank that saves most per error."""
    sizes = list(map(float, net.sizes))
    ranks = {pair: len(values) - 1 for pair, values in errors.items()}

    def next_cut(pair: Edge) -> tuple[float, float, Edge]:
        added = errors[pair][ranks[pair] - 1] - errors[pair][ranks[pair]]
        return added * ranks[pair] / (sizes[pair[0]] + sizes[pair[1]]), added, pair

    allowed -= sum(values[-1] for values in errors.values())
    cuts = sorted(next_cut(pair) for pair, rank in ranks.items() if rank > 1)
    while cuts:
        _, added, pair = heapq.heappop(cuts)
        if added <= allowed:
            allowed -= added
            for node in pair:
                sizes[node] *= 1 - 1 / ranks[pair]
            ranks[pair] -= 1
            if ranks[pair] > 1:
                heapq.heappush(cuts, next_cut(pair))
    return {pair: float(errors[pair][rank]) for pair, rank in ranks.items()}


def sweep_work(net: ScaledNetwork) -> float:
    """Estimate the time of a sweep, in multiplications: a QR at each end of each edge, and back."""
    return _QR_WORK * sum(net.nodes[k].size * r for pair, r in net.ranks.items() for k in pair)


def _covering_trees(net: ScaledNetwork) -> Iterator[Any]:
    """Yield spanning trees until every edge has been in one."""
    tree, waiting = spanning_tree(net), set(net.ranks)
    yield tree
    while waiting := {pair for pair in waiting if not tree.has_edge(*pair)}:
        yield (tree := spanning_tree(net, waiting))


def round_by_bound(net: ScaledNetwork, tolerance: float) -> Approximation:
    """Round along spanning trees that cover the graph, and measure nothing but the norm."""
    if (log2_whole := log2_norm(net)) == -math.inf:
        return Approximation(net.zero(), 0.0)

    def along(tree: Any, net: ScaledNetwork, share: float) -> Approximation:
        # The norm has fallen by at most the error so far.
        sweep, log2_left = _Sweep(net, tree, 0.0), log2_whole + math.log2(1 - result.relative_error)
        cut, error = sweep(sweep.messages.allowance(share, log2_left))
        return Approximation(cut, sweep.messages.bound(error, log2_left))

    trees, result = list(_covering_trees(net)), Approximation(net, 0.0)
    for k, tree in enumerate(trees):
        result = result.then(partial(along, tree), tolerance, 1 / (len(trees) - k))
    return result


def _sweeps(net: ScaledNetwork, tolerance: float) -> Iterator[Callable[[float], Approximation]]:
    """Yield the ways to cut a net at a nominal tolerance."""
    first, *later = _covering_trees(net)
    if later:
        yield _Sweep(net, first, tolerance, cyclic=True)
    sweep = _Sweep(net, first, tolerance)

    def along_trees(nominal: float) -> Approximation:
        result = sweep(nominal)
        for tree in later:
            result = _Sweep(result.net, tree, nominal)(nominal)
        return result

    yield along_trees


def cut_to_fit(
    net: ScaledNetwork,
    tolerance: float,
    measure: Callable[[ScaledNetwork], float] | None,
    best: Approximation | None = None,
    cost: Cost = storage,
    deadline: Deadline | None = None,
) -> Approximation | None:
    """Search for the cheapest truncation of a net whose measured error is within the tolerance.

    Return ``best`` unless something is cheaper. A forest needs no ``measure``.
    """
    least = cost(best.net) if best else math.inf
    for sweep in _sweeps(net, tolerance):
        passed, failed, nominal, previous = 0.0, math.inf, tolerance, None
        measured: dict[tuple[tuple[Edge, int], ...], float] = {}
        for _ in range(SETTINGS.trials):
            if deadline and not deadline.allows(sweep_work(net)):
                return best
            trial, error = sweep(nominal)
            key, trial_cost = tuple(trial.ranks.items()), cost(trial)
            if key in measured:
                error = measured[key]
            elif trial_cost < least:
                error = measured[key] = measure(trial) if measure else error
                if error <= tolerance:
                    best, least = Approximation(trial, error), trial_cost
            else:
                # It is no use even if it passes, so only a harder cut is of interest.
                error = min(error, tolerance)
            passed, failed = (nominal, failed) if error <= tolerance else (passed, nominal)
            ratio = max(error, tolerance) / (min(error, tolerance) or math.ulp(0.0))
            factor = min(max(ratio, SETTINGS.min_factor), SETTINGS.max_factor)
            is_stuck = key == previous and factor == SETTINGS.max_factor
            if is_stuck or failed <= SETTINGS.resolution * passed or not 0 < nominal < 1:
                break
            if passed and failed < math.inf:
                nominal, previous = math.sqrt(passed * failed), None
            else:
                nominal, previous = nominal * factor if passed else nominal / factor, key
    return best


def round_network(net: ScaledNetwork, tolerance: float) -> Approximation:
    """Lower the ranks as far as the tolerance allows."""
    return round_by_bound(net, SETTINGS.bounded_share * tolerance).then(
        _round_by_measure, tolerance
    )


def _round_by_measure(net: ScaledNetwork, tolerance: float) -> Approximation:
    import networkx as nx

    if not (tolerance and net.ranks):
        return Approximation(net, 0.0)
    tolerance = max(tolerance, noise_floor(net))
    if nx.is_forest(net.graph()):
        return cut_to_fit(net, tolerance, None) or Approximation(net, 0.0)
    bounded = round_by_bound(net, tolerance)
    if not is_measurable(net, tolerance):
        return bounded
    measure = partial(distance, other=net, resolution=tolerance)
    return cut_to_fit(net, tolerance, measure, bounded) or bounded


def round_unverified(net: ScaledNetwork, tolerance: float) -> ScaledNetwork:
    """Cut once along each covering tree, at a nominal tolerance that nothing verifies."""
    for tree in list(_covering_trees(net)):
        net = _Sweep(net, tree, tolerance)(tolerance).net
    return net


def capped(net: ScaledNetwork, max_rank: int) -> ScaledNetwork:
    """Cut every edge to a rank, whatever the error."""
    if log2_norm(net) == -math.inf:
        return net.zero()
    for tree in list(_covering_trees(net)):
        messages = Messages(net, tree, 0)
        for u, v, is_return in walk(tree, 0):
            messages.send(u, v)
            if is_return:
                messages.cut(u, v, noise_floor(net) ** 2 / len(net.nodes), max_rank)
        net = net.with_nodes(messages.nodes)
    return net


def narrowed(net: ScaledNetwork, max_storage: float) -> ScaledNetwork:
    """Cut as little as brings the storage down to a limit, or else as much as is possible."""
    sweep = _Sweep(net, spanning_tree(net), 0.0, cyclic=True)
    gentle, hard = noise_floor(net), 2.0
    while hard > SETTINGS.resolution * gentle:
        middle = math.sqrt(gentle * hard)
        gentle, hard = (
            (gentle, middle) if sweep(middle).net.storage <= max_storage else (middle, hard)
        )
    return sweep(hard).net
