"""Searching graphs and ranks by fitting, which finds cycles that no sequence of SVDs can."""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import partial
from itertools import combinations

import numpy as np

from trring._base.arrays import like
from trring._base.effort import Effort, Exhausted
from trring._graph.inner_nodes import pruned, with_bases
from trring._graph.rounding import narrowed, sweep_work
from trring._graph.scaled import Approximation, Edge, ScaledNetwork
from trring._graph.tensor import Tensor
from trring._graph_search.als import SETTINGS, Fitter, widened
from trring._graph_search.search import GraphSearch
from trring_backends import Array

# Narrowing to a given storage bisects, with about this many sweeps.
_NARROWING_SWEEPS = 12


def _wider(net: ScaledNetwork, pair: Edge) -> dict[Edge, int]:
    return {pair: math.ceil(SETTINGS.growth * net.ranks.get(pair, 1))}


def grow(search: GraphSearch, x: Array, effort: Effort, seed: int) -> None:
    """Start with no edge, and always widen the pair of nodes that gains most for its storage.

    See "Adaptive learning of tensor network structures", arXiv:2008.05437.
    """
    fitter, rng = Fitter(x, search.tolerance, effort), np.random.default_rng(seed)
    vectors = [Tensor(like(x, rng.standard_normal(n)), {k: n}) for k, n in enumerate(x.shape)]

    def change_per_scalar(trial: Approximation) -> float:
        change = trial.relative_error**2 - current.relative_error**2
        return change / (trial.net.storage - current.net.storage)

    with suppress(Exhausted, MemoryError):
        current = fitter.fit(ScaledNetwork.of(vectors, x.ndim))
        while current.relative_error > search.tolerance:
            net, smallest = current.net, search.result.net.storage
            if search.outdoes(net.storage, current.relative_error):
                return
            wider = {p: widened(net, _wider(net, p), rng) for p in combinations(range(x.ndim), 2)}
            trials = [fitter.sweep(w, 2 * p) for p, w in wider.items() if w.storage < smallest]
            if not trials:
                return
            current = fitter.fit(min(trials, key=change_per_scalar).net)
        search.keep(current)
        search.offer(current.net)


def _moves(
    net: ScaledNetwork, rng: np.random.Generator
) -> Iterator[tuple[Hashable, Callable[[ScaledNetwork], ScaledNetwork]]]:
    """Yield the moves on a net with their names: basis matrices, wider edges, and then chords."""
    for k in sorted(range(net.ndim), key=lambda k: -net.nodes[k].size):
        if len(net.neighbours(k)) > 1:
            yield k, partial(with_bases, axes=[k])
    pairs = combinations(range(len(net.nodes)), 2)
    for pair in sorted(
        pairs, key=lambda p: (p not in net.ranks, sum(net.nodes[k].size for k in p))
    ):
        yield pair, partial(widened, ranks=_wider(net, pair), rng=rng)


def refit(search: GraphSearch, x: Array, effort: Effort, seed: int) -> None:
    """Lower the error of a net that is smaller than the best, until it is the best, and repeat.

    After each move and a fit, the net is narrowed to below the best storage and fitted again.
    """
    fitter, rng = Fitter(x, search.tolerance, effort), np.random.default_rng(seed)

    def below_best(net: ScaledNetwork, aim: float) -> Approximation:
        effort.deadline.require(_NARROWING_SWEEPS * sweep_work(net))
        return fitter.fit(pruned(narrowed(net, search.result.net.storage - 1)), aim)

    current, tried = search.result, set[Hashable]()
    with suppress(Exhausted, MemoryError):
        while True:
            if current.relative_error <= search.tolerance:
                is_refused = not search.keep(current) and current is not search.result
                if is_refused or not current.net.ranks:
                    return
                current = below_best(current.net, search.tolerance)
                continue
            untried = [(name, move) for name, move in _moves(current.net, rng) if name not in tried]
            if not untried or current.relative_error > SETTINGS.far * search.tolerance:
                return
            name, move = untried[0]
            trial = below_best(fitter.fit(move(current.net)).net, search.tolerance)
            if trial.relative_error > SETTINGS.progress * current.relative_error:
                tried.add(name)
            current = min(current, trial, key=lambda fit: fit.relative_error)
