"""The stages of `compress`: trees, moves of edges, fitted rings, growth and refits."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import trring_backends as backends
from trring._fitting.optimize import optimize
from trring._graph.inner_nodes import pruned, renumbered
from trring._graph.messages import noise_floor
from trring._graph.scaled import Approximation, ScaledNetwork
from trring._graph.tensor import Tensor
from trring._graph_search.dense_source import DenseSource
from trring._graph_search.refit import grow, refit
from trring._graph_search.search import GraphSearch
from trring._graph_search.trees import Splits, build_tree, grow_tree
from trring._kernels.arrays import namespace, rotated, size
from trring._kernels.effort import DEFAULT_WORK, Deadline, Effort, Exhausted
from trring._kernels.progress import Report
from trring._svd.shrink import shrink

# Trees are first built to this share of the tolerance, and then rounded.
_TREE_SHARE = 1 / 3
# The share of that which may go to shrinking the array beforehand.
_SHRINK_SHARE = 1 / 4
# Edges of a tree drop much the same parts of noisy data, so each can spend more than an equal
# part of the budget. Trees are planned for each of these multiples of that part.
_OVERLAPS = (1, 3)
# Every split of the axes is analysed up to this many axes...
_MOST_AXES = 8
# ...and no search for a tree is begun that would unfold more entries than this in all.
_MOST_ENTRIES = 2**30
# The default effort of each later stage. A second ring gets little if the first was of no use.
_MOVES_WORK, _SECOND_RING_WORK, _REFIT_WORK = DEFAULT_WORK / 6, DEFAULT_WORK / 4, DEFAULT_WORK / 2


def smallest_network(source: DenseSource, report: Report) -> Approximation:
    """Return the smallest network that any stage finds, and at worst the ring of `decompose`."""
    search = GraphSearch(source.measure, source.tolerance, report, source.problem.deadline)
    search.keep(first := source.ring(source.problem))
    # Nothing beats the SVD of a matrix, or no edge at all; and noise cannot be measured.
    if first.net.ndim > 2 and first.net.ranks and source.tolerance >= noise_floor(first.net):
        with suppress(Exhausted):
            _run_stages(source, search)
    return search.result


def _run_stages(source: DenseSource, search: GraphSearch) -> None:
    problem, deadline = source.problem, source.problem.deadline
    order = natural = tuple(range(problem.x.ndim))
    winners = []
    with suppress(Exhausted):
        trees, order = _trees(source, deadline.part(1 / 2))
        winners = [tree for tree in trees if search.offer(tree)]
    reference = winners[-1] if winners else source.ring(source.sharpened(_TREE_SHARE)).net
    search.improve(reference, Effort(deadline.part(1 / 6), _MOVES_WORK))
    search.keep(search.result._replace(net=pruned(search.result.net)))

    def show(storage: int, error: float) -> None:
        search.report(
            *min((storage, error), (search.result.net.storage, search.result.relative_error))
        )

    work = DEFAULT_WORK
    for axes in dict.fromkeys([natural, _as_cycle(order)]):
        with suppress(Exhausted):
            ring = _fitted_ring(source, axes, show, deadline.part(1 / 2), work)
            work = DEFAULT_WORK if search.keep(ring) else _SECOND_RING_WORK
    grow(search, problem.x, Effort(deadline.part(1 / 2), _REFIT_WORK), problem.seed)
    deadline.require()
    refit(search, problem.x, Effort(deadline, _REFIT_WORK), problem.seed)


def _trees(
    source: DenseSource, deadline: Deadline
) -> tuple[Iterable[ScaledNetwork], tuple[int, ...]]:
    """Return accurate trees, and an order of the axes that suits a ring."""
    import networkx as nx

    shrunk = shrink(replace(source.sharpened(_TREE_SHARE), deadline=deadline), _SHRINK_SHARE)
    core, ndim = shrunk.problem, source.problem.x.ndim

    def lifted(nodes: list[Tensor]) -> ScaledNetwork:
        for k, basis in enumerate(shrunk.bases):
            if basis is not None:
                matrix = namespace(basis).matrix_transpose(basis)
                nodes[k] = nodes[k].times(matrix, [k], {k: basis.shape[0]})
        return replace(ScaledNetwork.of(nodes, ndim), exact=core.exact)

    if ndim <= _MOST_AXES and 2 ** (ndim - 1) * size(core.x) <= _MOST_ENTRIES:
        splits = Splits(replace(core, allowed=source.problem.allowed))
        shares = [overlap / (2 * ndim - 3) for overlap in _OVERLAPS]
        roots = dict.fromkeys(map(splits.best_tree, shares))
        return (lifted(build_tree(core, root)) for root in roots), splits.best_order(shares[-1])
    if ndim**2 * size(core.x) <= _MOST_ENTRIES:
        tree = lifted(grow_tree(core))
        return [pruned(tree)], tuple(k for k in nx.dfs_preorder_nodes(tree.graph()) if k < ndim)
    return [], tuple(range(ndim))


def _as_cycle(order: Sequence[int]) -> tuple[int, ...]:
    """Pick one of the orders that give the same ring."""
    forwards = rotated(order, order.index(0))
    return min(forwards, (0, *forwards[:0:-1]))


def _fitted_ring(
    source: DenseSource, order: tuple[int, ...], report: Report, deadline: Deadline, work: float
) -> Approximation:
    """Fit a ring that passes through the axes in the given order."""
    x = Tensor(source.problem.x, dict(enumerate(source.problem.shape)))
    permuted = backends.get(x.array).asarray(x.arrange(*([axis] for axis in order)))
    ring = source.as_scaled(
        optimize(replace(source.problem, x=permuted, deadline=deadline), report, work)
    )
    return ring._replace(net=renumbered(ring.net, dict(enumerate(order))))
