"""Searching graphs and ranks by fitting, which finds cycles that no sequence of SVDs can."""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import partial
from itertools import combinations

import numpy as np

from trring._graph.inner_nodes import pruned, with_bases
from trring._graph.rounding import narrowed, sweep_work
from trring._graph.scaled import Approximation, Edge, Web
from trring._graph.tensor import Tensor
from trring._graph_search.als import Fitter, widened
from trring._graph_search.search import Search
from trring._kernels.arrays import like
from trring._kernels.effort import Effort, Exhausted
from trring_backends import Array

# The factor by which a move widens an edge.
_GROWTH = 1.15
# A move that lowers the error by this factor is worth trying again.
_PROGRESS = 0.995
# No move makes up for an error of this multiple of the tolerance.
_OUT_OF_REACH = 3
# Narrowing to a given storage bisects, with about this many sweeps.
_NARROWING_SWEEPS = 12


def _wider(web: Web, pair: Edge) -> dict[Edge, int]:
    return {pair: math.ceil(_GROWTH * web.ranks.get(pair, 1))}


def grow(search: Search, x: Array, effort: Effort, seed: int) -> None:
    """Start with no edge, and always widen the pair of nodes that gains most for its storage.

    See "Adaptive learning of tensor network structures", arXiv:2008.05437.
    """
    fitter, rng = Fitter(x, search.tolerance, effort), np.random.default_rng(seed)
    vectors = [Tensor(like(x, rng.standard_normal(n)), {k: n}) for k, n in enumerate(x.shape)]

    def price(trial: Approximation) -> float:
        return (trial.error**2 - current.error**2) / (trial.web.storage - current.web.storage)

    with suppress(Exhausted, MemoryError):
        current = fitter.fit(Web.of(vectors, x.ndim))
        while current.error > search.tolerance:
            web = current.web
            wider = {p: widened(web, _wider(web, p), rng) for p in combinations(range(x.ndim), 2)}
            trials = [fitter.sweep(w, 2 * p) for p, w in wider.items() if w.storage < search.least]
            if not trials:
                return
            current = fitter.fit(min(trials, key=price).web)
        search.keep(current)
        search.offer(current.web)


def _moves(web: Web, rng: np.random.Generator) -> Iterator[tuple[Hashable, Callable[[Web], Web]]]:
    """Yield the moves on a web with their names: basis matrices, wider edges, and then chords."""
    for k in sorted(range(web.ndim), key=lambda k: -web.nodes[k].size):
        if len(web.neighbours(k)) > 1:
            yield k, partial(with_bases, axes=[k])
    pairs = combinations(range(len(web.nodes)), 2)
    for pair in sorted(
        pairs, key=lambda p: (p not in web.ranks, sum(web.nodes[k].size for k in p))
    ):
        yield pair, partial(widened, ranks=_wider(web, pair), rng=rng)


def refit(search: Search, x: Array, effort: Effort, seed: int) -> None:
    """Lower the error of a web that is smaller than the best, until it is the best, and repeat.

    After each move and a fit, the web is cut back below the best storage and fitted again.
    """
    fitter, rng = Fitter(x, search.tolerance, effort), np.random.default_rng(seed)

    def below_best(web: Web, aim: float) -> Approximation:
        effort.deadline.require(_NARROWING_SWEEPS * sweep_work(web))
        return fitter.fit(pruned(narrowed(web, search.least - 1)), aim)

    current, tried = search.result, set[Hashable]()
    with suppress(Exhausted, MemoryError):
        while True:
            if current.error <= search.tolerance:
                search.keep(current)
                if not current.web.ranks:
                    return
                current = below_best(current.web, search.tolerance)
                continue
            untried = [(name, move) for name, move in _moves(current.web, rng) if name not in tried]
            if not untried or current.error > _OUT_OF_REACH * search.tolerance:
                return
            name, move = untried[0]
            trial = below_best(fitter.fit(move(current.web)).web, search.tolerance)
            if trial.error > _PROGRESS * current.error:
                tried.add(name)
            current = min(current, trial, key=lambda fit: fit.error)
