"""Algorithm 9 of Mickelin and Karaman: insert each edge that lowers the cost, in one pass.

Differences: the insertions share the tolerance, and a last rounding spends what they leave.
"""

from functools import partial
from itertools import combinations

from trring._graph.rounding import round_network, sweep_work
from trring._graph.scaled import Approximation
from trring._graph.transform import insert_edge
from trring._graph_search.search import Allowed, GraphSearch


def insert_greedily(search: GraphSearch, start: Approximation, allowed: Allowed) -> None:
    """Try every pair of axes once, from a network on an allowed graph."""
    current, ndim = start, start.net.ndim
    for u, v in combinations(range(ndim), 2):
        if not allowed(frozenset([*current.net.ranks, (u, v)])):
            continue
        if not search.deadline.allows(sweep_work(current.net)):
            break
        insertion = partial(insert_edge, u=u, v=v, rank=None)
        trial = current.then(insertion, search.tolerance, 1 / ndim)
        if search.cost(trial.net) < search.cost(current.net):
            search.keep(current := trial)
    search.keep(current)
    search.keep(current.then(round_network, search.tolerance))
