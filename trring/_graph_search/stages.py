"""The stages of `compress`: trees, moves of edges, fitted rings, growth and refits."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import trring_backends as backends
from trring._base.arrays import namespace, rotated, size
from trring._base.effort import DEFAULT_WORK, Deadline, Effort, Exhausted
from trring._base.progress import Report
from trring._base.thresholds import THRESHOLDS
from trring._fitting.optimize import optimize_against
from trring._graph.inner_nodes import pruned, renumbered
from trring._graph.messages import noise_floor
from trring._graph.rounding import storage
from trring._graph.scaled import Approximation, ScaledNetwork
from trring._graph.tensor import Tensor
from trring._graph_search.dense_source import DenseSource
from trring._graph_search.refit import grow, refit
from trring._graph_search.search import GraphSearch, under_cap
from trring._graph_search.trees import Order, Splits, build_tree, grow_tree
from trring._svd.shrink import shrink


@dataclass(frozen=True)
class Settings:
    """The stages of `compress`. Work is in multiplications, and a deadline takes its place."""

    tree_share: float = 1 / 3  # Of the tolerance, to build a tree. Rounding spends the rest better.
    shrink_share: float = 1 / 4  # Of that, to shrink the array before its many unfoldings.
    # Edges of a tree drop much the same parts of noisy data, so each can spend more than an equal
    # part of the budget. Trees are planned for each of these multiples of that part.
    overlaps: tuple[int, ...] = (1, 3)
    max_entries: int = 2**30  # That a search for a tree may unfold in all, to bound its time.
    moves_work: float = DEFAULT_WORK / 6  # Little, since moves seldom improve on the best tree.
    ring_work: float = DEFAULT_WORK  # As in `decompose`, so that the same ring is found.
    second_ring_work: float = DEFAULT_WORK / 4  # If the first ring was of no use.
    refit_work: float = DEFAULT_WORK / 2  # For growth and for refits, half an allowance each.
    outdone_refit_work: float = DEFAULT_WORK / 16  # For refits, if fits have proved to be no match.


SETTINGS = Settings()


def smallest_network(source: DenseSource, report: Report) -> Approximation:
    """Return the smallest network that any stage finds, and at worst the ring of `decompose`."""
    problem, cost = source.problem, under_cap(storage, source.max_rank)
    search = GraphSearch(source.measure, source.tolerance, report, problem.deadline, cost)
    search.keep(first := source.ring(problem))
    if first.net.excess(source.max_rank):
        ring = source.ring(replace(problem, max_rank=source.max_rank))
        search.keep(ring if ring.relative_error <= source.tolerance else None)
    # Nothing beats the SVD of a matrix, or no edge at all; and noise cannot be measured.
    if first.net.ndim > 2 and first.net.ranks and source.tolerance >= noise_floor(first.net):
        with suppress(Exhausted):
            _run_stages(source, search)
    return search.result


def _run_stages(source: DenseSource, search: GraphSearch) -> None:
    problem, deadline = source.problem, source.problem.deadline
    order = natural = tuple(range(problem.x.ndim))
    kept = []
    with suppress(Exhausted):
        trees, order = _trees(source, deadline.part(1 / 2))
        kept = [tree for tree in trees if search.offer(tree)]
    reference = kept[-1] if kept else source.ring(source.tightened(SETTINGS.tree_share)).net
    search.improve(reference, Effort(deadline.part(1 / 6), SETTINGS.moves_work))
    search.keep(search.result._replace(net=pruned(search.result.net)))

    work, outdone = SETTINGS.ring_work, []
    for axes in dict.fromkeys([natural, _as_cycle(order)]):
        with suppress(Exhausted):
            ring, is_outdone = _fitted_ring(source, search, axes, deadline.part(1 / 2), work)
            work = SETTINGS.ring_work if search.keep(ring) else SETTINGS.second_ring_work
            outdone.append(is_outdone)
    work = SETTINGS.outdone_refit_work if outdone and all(outdone) else SETTINGS.refit_work
    grow(search, problem.x, Effort(deadline.part(1 / 2), SETTINGS.refit_work), problem.seed)
    deadline.require()
    refit(search, problem.x, Effort(deadline, work), problem.seed)


def _trees(source: DenseSource, deadline: Deadline) -> tuple[Iterable[ScaledNetwork], Order]:
    """Return accurate trees, and an order of the axes that suits a ring."""
    import networkx as nx

    tight = replace(source.tightened(SETTINGS.tree_share), deadline=deadline)
    shrunk = shrink(tight, SETTINGS.shrink_share)
    core, ndim = shrunk.problem, source.problem.x.ndim

    def lifted(nodes: list[Tensor]) -> ScaledNetwork:
        for k, basis in enumerate(shrunk.bases):
            if basis is not None:
                matrix = namespace(basis).matrix_transpose(basis)
                nodes[k] = nodes[k].times(matrix, [k], {k: basis.shape[0]})
        return replace(ScaledNetwork.of(nodes, ndim), exact=core.exact, seed=core.seed)

    if ndim <= THRESHOLDS.split_axes and 2 ** (ndim - 1) * size(core.x) <= SETTINGS.max_entries:
        splits = Splits(replace(core, allowed=source.problem.allowed))
        shares = [overlap / (2 * ndim - 3) for overlap in SETTINGS.overlaps]
        roots = dict.fromkeys(map(splits.best_tree, shares))
        return (lifted(build_tree(core, root)) for root in roots), splits.best_order(shares[-1])
    if ndim**2 * size(core.x) <= SETTINGS.max_entries:
        tree = lifted(grow_tree(core))
        return [pruned(tree)], tuple(k for k in nx.dfs_preorder_nodes(tree.graph()) if k < ndim)
    return [], tuple(range(ndim))


def _as_cycle(order: Order) -> Order:
    """Pick one of the orders that give the same ring."""
    forwards = rotated(order, order.index(0))
    return min(forwards, (0, *forwards[:0:-1]))


def _fitted_ring(
    source: DenseSource, search: GraphSearch, order: Order, deadline: Deadline, work: float
) -> tuple[Approximation, bool]:
    """Fit a ring that passes through the axes in this order, and tell whether it was given up."""

    def show(storage: int, error: float) -> None:
        best, best_error = search.result
        search.report(*min((storage, error), (best.storage, best_error)))

    permuted = Tensor.of(source.problem.x).arrange(*([axis] for axis in order))
    problem = replace(source.problem, x=backends.get(permuted).asarray(permuted), deadline=deadline)
    candidate, was_outdone = optimize_against(problem, show, work, search.outdoes)
    ring = source.as_scaled(candidate)
    return ring._replace(net=renumbered(ring.net, dict(enumerate(order)))), was_outdone
