"""`select_graph`: a cheap graph for an array, a ring or a network."""

from collections.abc import Callable
from functools import partial

import trring_backends as backends
from trring._graph.compare import as_network
from trring._graph.network import TensorNetwork
from trring._graph.scaled import Edge
from trring._graph_search.dense_source import DenseSource
from trring._graph_search.selection import Selection
from trring._kernels.arguments import as_rtol
from trring._kernels.effort import Deadline
from trring._kernels.inputs import as_dense
from trring._kernels.progress import progress_bar
from trring._ring.ring import TensorRing
from trring_backends import Array


def select_graph(
    source: Array | TensorRing | TensorNetwork,
    *,
    rtol: float | None = None,
    allowed: Callable[[frozenset[Edge]], bool] | None = None,
    cost: Callable[[TensorNetwork], float] | None = None,
    max_time: float | None = None,
    progress: bool = False,
) -> TensorNetwork:
    """Search greedily for the graph on which an array costs least, within ``rtol`` in all.

    Each step inserts an edge, deletes one, or moves one of its ends. The search stops when no step
    lowers the cost, so the graph is a local optimum. It adds no nodes; `compress` does.

    Parameters
    ----------
    source : array, TensorRing or TensorNetwork
        A ring or a network is never made dense.
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    allowed : callable, optional
        Given a frozenset of edges ``(u, v)`` with ``u < v``, tells whether that graph may be used.
        An edge of rank 1 is no edge, so a family should include the subgraphs of its members. If
        the source's graph is not allowed, the search starts from the train, or else from a tree
        of the family.
    cost : callable, optional
        Given a `TensorNetwork`, returns the number to minimise. By default, its storage.
    max_time : float, optional
        Seconds after which the search returns its best network so far. The first always finishes.
    progress : bool, optional
        Show a bar with the best storage and error so far.

    Raises
    ------
    ValueError
        If the search reaches no graph that is allowed.

    Examples
    --------
    Of six axes, only the second and the fifth are coupled:

    >>> t = np.linspace(0, 1, 10)[:, None]
    >>> waves, ones = np.sin(t * [1, 5, 9]), np.ones((10, 3))
    >>> ring = tr.from_cp([ones, waves, ones, ones, waves, ones])
    >>> net = tr.select_graph(ring, rtol=1e-9)
    >>> net.edges, net.storage, ring.storage
    ({(1, 4): 3}, 100, 260)

    References
    ----------
    Algorithm 9 of Mickelin and Karaman, arXiv:1807.02513.
    """
    for name, function in ("allowed", allowed), ("cost", cost):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")
    deadline = Deadline(max_time)
    is_compressed = isinstance(source, TensorRing | TensorNetwork)
    like = source.cores[0] if is_compressed else as_dense(source, name="source")
    with backends.get(like).scope(like), progress_bar(progress, "select_graph") as report:
        selection = Selection(allowed or (lambda edges: True), cost, report, deadline)
        if not is_compressed:
            dense = DenseSource(like, as_rtol(rtol), "select_graph", 0, deadline)
            return dense.checked(partial(selection.from_dense, dense))[0]
        return as_network(source)._transformed(selection.from_network, rtol, "select_graph")
