"""Rounding a network (Algorithm 6), with one tolerance for all its paths and cycles.

On a tree the errors are known exactly. With cycles, a first stage drops what a rigorous bound
allows. That bound is pessimistic, so a second stage cuts harder and measures the result,
wherever that can be afforded.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter
from typing import Any

from trring._graph.distance import distance, is_measurable, log_norm
from trring._graph.messages import Gauge, noise_floor, spanning_tree, walk
from trring._graph.scaled import Approximation, Edge, Web, edge
from trring._kernels.arrays import HostArray
from trring._kernels.effort import Deadline

Cost = Callable[[Web], float]
storage: Cost = attrgetter("storage")

# The share of the tolerance that the first stage may spend, by its pessimistic bound.
_BOUNDED_SHARE = 1 / 32
# Walks round the graph before messages that follow its cycles are used.
_SETTLING_WALKS = 2
# The search for the hardest cut that passes: its trials, the range of the factor between two of
# them, and the ratio between a pass and a failure at which it is done.
_TRIALS = 7
_LEAST_STRIDE, _GREATEST_STRIDE = 1.15, 16.0
_CLOSE_ENOUGH = 1.02
# The factorisations for one end of an edge take as long as this many matmuls of their operands.
_QR_WORK = 30.0


class _Sweep:
    """One walk that cuts edges, prepared so that it can be tried at several tolerances.

    It cuts the edges of a spanning ``tree``. With ``cyclic`` it cuts the others too, and messages
    go round the cycles as in belief propagation. That judges long cycles well, but bounds nothing.
    """

    def __init__(self, web: Web, tree: Any, tolerance: float, *, cyclic: bool = False) -> None:
        chords = [pair for pair in web.ranks if cyclic and not tree.has_edge(*pair)]
        self.gauge, self._steps = Gauge(web, tree, 0), walk(tree, 0, chords)
        for u, v, is_return in self._steps * (_SETTLING_WALKS if chords else 1):
            if chords or not is_return:
                self.gauge.send(u, v)
        share = tolerance**2 / max(len(web.ranks), 1)
        pairs = (edge(u, v) for u, v, is_return in self._steps if is_return)
        self._errors = {p: self.gauge.errors(*p, share) for p in pairs if p in web.ranks}

    def __call__(self, tolerance: float) -> Approximation:
        """Cut, leaves first, so that on a tree the errors are orthogonal."""
        gauge, left, spent = self.gauge.copy(), tolerance**2, 0.0
        planned = _allot(gauge.web, self._errors, left)
        for u, v, is_return in self._steps:
            gauge.send(u, v)
            if is_return and edge(u, v) in planned:
                spare = max(left - spent - sum(planned.values()), 0) / len(planned)
                spent += gauge.cut(u, v, min(planned.pop(edge(u, v)) + spare, left - spent))
        return Approximation(gauge.web.with_nodes(gauge.nodes), math.sqrt(spent))


def _allot(web: Web, errors: dict[Edge, HostArray], allowed: float) -> dict[Edge, float]:
    """Divide a squared error among edges, always lowering the rank that saves most per error."""
    sizes = [float(node.size) for node in web.nodes]
    ranks = {pair: len(values) - 1 for pair, values in errors.items()}

    def offer(pair: Edge) -> tuple[float, float, Edge]:
        price = errors[pair][ranks[pair] - 1] - errors[pair][ranks[pair]]
        return price * ranks[pair] / (sizes[pair[0]] + sizes[pair[1]]), price, pair

    allowed -= sum(values[-1] for values in errors.values())
    offers = sorted(offer(pair) for pair, rank in ranks.items() if rank > 1)
    while offers:
        _, price, pair = heapq.heappop(offers)
        if price <= allowed:
            allowed -= price
            for node in pair:
                sizes[node] *= 1 - 1 / ranks[pair]
            ranks[pair] -= 1
            if ranks[pair] > 1:
                heapq.heappush(offers, offer(pair))
    return {pair: float(errors[pair][rank]) for pair, rank in ranks.items()}


def sweep_work(web: Web) -> float:
    """Estimate the time of a sweep, in multiplications: a QR at each end of each edge, and back."""
    return _QR_WORK * sum(
        web.nodes[k].size * rank for pair, rank in web.ranks.items() for k in pair
    )


def _covering_trees(web: Web) -> Iterator[Any]:
    """Yield spanning trees until every edge has been in one."""
    tree, waiting = spanning_tree(web), set(web.ranks)
    yield tree
    while waiting := {pair for pair in waiting if not tree.has_edge(*pair)}:
        yield (tree := spanning_tree(web, waiting))


def _is_forest(web: Web) -> bool:
    """Tell whether the graph has no cycle."""
    import networkx as nx

    return bool(nx.is_forest(web.graph()))


def _cut_by_bound(web: Web, tolerance: float, tree: Any, norm: float) -> Approximation:
    sweep = _Sweep(web, tree, 0.0)
    cut, error = sweep(sweep.gauge.allowance(tolerance, norm))
    return Approximation(cut, sweep.gauge.bound(error, norm))


def round_by_bound(web: Web, tolerance: float) -> Approximation:
    """Round along spanning trees that cover the graph, and measure nothing but the norm."""
    if (norm := log_norm(web)) == -math.inf:
        return Approximation(web.zero(), 0.0)
    trees, result = list(_covering_trees(web)), Approximation(web, 0.0)
    for k, tree in enumerate(trees):
        # The norm falls by at most the error so far.
        step = partial(_cut_by_bound, tree=tree, norm=norm + math.log2(1 - result.error))
        result = result.then(step, tolerance, 1 / (len(trees) - k))
    return result


def _cutters(web: Web, tolerance: float) -> Iterator[Callable[[float], Approximation]]:
    """Yield the ways to cut a web at a nominal tolerance."""
    first, *later = _covering_trees(web)
    if later:
        yield _Sweep(web, first, tolerance, cyclic=True)
    sweep = _Sweep(web, first, tolerance)

    def along_trees(nominal: float) -> Approximation:
        result = sweep(nominal)
        for tree in later:
            result = _Sweep(result.web, tree, nominal)(nominal)
        return result

    yield along_trees


def cut_to_fit(
    web: Web,
    tolerance: float,
    measure: Callable[[Web], float] | None,
    best: Approximation | None = None,
    cost: Cost = storage,
    deadline: Deadline | None = None,
) -> Approximation | None:
    """Search for the cheapest truncation of a web whose measured error is within the tolerance.

    Return ``best`` unless something is cheaper. A forest needs no ``measure``.
    """
    least = cost(best.web) if best else math.inf
    for cutter in _cutters(web, tolerance):
        passed, failed, nominal, previous = 0.0, math.inf, tolerance, None
        measured: dict[tuple[tuple[Edge, int], ...], float] = {}
        for _ in range(_TRIALS):
            if deadline and not deadline.allows(sweep_work(web)):
                return best
            trial, error = cutter(nominal)
            key, price = tuple(trial.ranks.items()), cost(trial)
            if key in measured:
                error = measured[key]
            elif price < least:
                error = measured[key] = measure(trial) if measure else error
                if error <= tolerance:
                    best, least = Approximation(trial, error), price
            else:
                # It is no use even if it passes, so only a harder cut is of interest.
                error = min(error, tolerance)
            passed, failed = (nominal, failed) if error <= tolerance else (passed, nominal)
            ratio = max(error, tolerance) / (min(error, tolerance) or math.ulp(0.0))
            stride = min(max(ratio, _LEAST_STRIDE), _GREATEST_STRIDE)
            is_stuck = key == previous and stride == _GREATEST_STRIDE
            if is_stuck or failed <= _CLOSE_ENOUGH * passed or not 0 < nominal < 1:
                break
            if passed and failed < math.inf:
                nominal, previous = math.sqrt(passed * failed), None
            else:
                nominal, previous = nominal * stride if passed else nominal / stride, key
    return best


def round_web(web: Web, tolerance: float) -> Approximation:
    """Lower the ranks as far as the tolerance allows."""
    return round_by_bound(web, _BOUNDED_SHARE * tolerance).then(_round_by_measure, tolerance)


def _round_by_measure(web: Web, tolerance: float) -> Approximation:
    if not (tolerance and web.ranks):
        return Approximation(web, 0.0)
    tolerance = max(tolerance, noise_floor(web))
    if _is_forest(web):
        return cut_to_fit(web, tolerance, None) or Approximation(web, 0.0)
    bounded = round_by_bound(web, tolerance)
    if not is_measurable(web, tolerance):
        return bounded
    measure = partial(distance, other=web, resolution=tolerance)
    return cut_to_fit(web, tolerance, measure, bounded) or bounded


def draft_round(web: Web, tolerance: float) -> Web:
    """Cut once along each covering tree, at a nominal tolerance that nothing verifies."""
    for tree in list(_covering_trees(web)):
        web = _Sweep(web, tree, tolerance)(tolerance).web
    return web


def narrowed(web: Web, most: float) -> Web:
    """Cut as little as brings the storage down to ``most``, or else as much as is possible."""
    sweep = _Sweep(web, spanning_tree(web), 0.0, cyclic=True)
    gentle, hard = noise_floor(web), 2.0
    while hard > _CLOSE_ENOUGH * gentle:
        middle = math.sqrt(gentle * hard)
        gentle, hard = (gentle, middle) if sweep(middle).web.storage <= most else (middle, hard)
    return sweep(hard).web
