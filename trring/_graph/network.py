"""The `TensorNetwork` type."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Literal, Self, Unpack, overload

import trring_backends as backends
from trring._base.arguments import as_choice, as_integer, as_positive
from trring._base.info import Info, with_info
from trring._base.options import CommonOptions
from trring._base.progress import progress_bar
from trring._base.tracing import eager_if_needed
from trring._cores.factored import Goal
from trring._graph import contraction, transform
from trring._graph.balancing import rebalanced
from trring._graph.checks import as_cores, as_edge, as_edges
from trring._graph.cycles import round_by_cycles
from trring._graph.exchange import checked_network, from_scaled
from trring._graph.network_format import NetworkFormat
from trring._graph.rounding import round_network
from trring._graph.scaled import (
    Edge,
    Transform,
    edge,
    edge_ranks,
    laid_out,
    named,
    ring_cores,
    ring_nodes,
)
from trring._ring.ring import TensorRing
from trring._values.container import adopt, listed, scoped
from trring._values.indices import as_indices
from trring_backends import Array, Device

_ROUNDINGS = {"messages": round_network, "cycles": round_by_cycles}


class _RoundOptions(CommonOptions, total=False):
    method: str


class TensorNetwork(NetworkFormat):
    """An array stored as one core on each node of a graph.

    Node ``k`` carries axis ``k``, and nodes from ``ndim`` on carry none. An entry is the product
    of the cores, summed over the index of every edge. The graph need not be connected, and an edge
    of rank 1 is no edge. Networks are immutable.

    Parameters
    ----------
    cores : sequence of arrays
        Core ``k`` has shape ``(shape[k], *ranks)``, with one rank for each edge of node ``k``, in
        ascending order of its neighbours. For a node that carries no axis the first length is 1,
        and may be left out here. The cores are copied, except for tensors that require a gradient.
    edges : iterable of pairs of nodes
    ndim : int, optional
        The number of axes. By default, every node carries one.

    Examples
    --------
    A Tucker format: three matrices round a core that carries no axis.

    >>> cores = [np.ones((30, 2)), np.ones((40, 3)), np.ones((50, 4)), np.ones((2, 3, 4))]
    >>> net = tr.TensorNetwork(cores, [(0, 3), (1, 3), (2, 3)], ndim=3)
    >>> net.shape, net.edges
    ((30, 40, 50), {(0, 3): 2, (1, 3): 3, (2, 3): 4})
    """

    def __init__(
        self, cores: Iterable[Array], edges: Iterable[Edge], *, ndim: int | None = None
    ) -> None:
        cores = adopt(given := listed(cores))
        pairs = as_edges(edges, len(cores))
        ndim = len(cores) if ndim is None else as_integer(ndim, "ndim")
        cores = as_cores(cores, pairs, ndim)
        nodes = named(cores, pairs)
        if len(edge_ranks(nodes)) < len(pairs):
            self._assign(*laid_out(nodes, ndim))
        else:
            self._assign(cores, (ndim, tuple(pairs)))
        self._share(given)

    @classmethod
    def from_ring(cls, ring: TensorRing) -> "TensorNetwork":
        """Return the same array as a network, whose edges are the ring's bonds above rank 1.

        Examples
        --------
        >>> tr.TensorNetwork.from_ring(tr.random_ring((4, 5, 6), ranks=(1, 2, 3))).edges
        {(0, 1): 2, (1, 2): 3}
        """
        if not isinstance(ring, TensorRing):
            raise TypeError(
                f"from_ring takes a TensorRing, not {type(ring).__name__}. "
                "For a dense array, use trring.compress."
            )
        with backends.get(ring.cores[0]).scope(ring.cores[0]):
            return cls._of(*laid_out(ring_nodes(ring.cores), ring.ndim))

    @scoped
    def full(self) -> Array:
        """Form the dense array.

        Raises
        ------
        MemoryError
            At once, if the result or a step towards it cannot fit.
        """
        return contraction.full(rebalanced(self._nodes), self.ndim)

    @scoped
    def entries(self, indices: Array) -> Array:
        """Evaluate scattered entries.

        Parameters
        ----------
        indices : integer array of shape (m, d)
            One position in each row. Negative indices count from the end.

        Returns
        -------
        array of shape (m,)
        """
        return contraction.entries(
            rebalanced(self._nodes), as_indices(indices, self.shape, self._cores[0])
        )

    @overload
    def round(
        self,
        rtol: float | None = None,
        *,
        return_info: Literal[False] = False,
        **options: Unpack[_RoundOptions],
    ) -> Self: ...
    @overload
    def round(
        self,
        rtol: float | None = None,
        *,
        return_info: Literal[True],
        **options: Unpack[_RoundOptions],
    ) -> tuple[Self, Info]: ...
    @overload
    def round(
        self, rtol: float | None = None, *, return_info: bool, **options: Unpack[_RoundOptions]
    ) -> Self | tuple[Self, Info]: ...
    @eager_if_needed
    def round(
        self,
        rtol: float | None = None,
        *,
        max_rank: int | None = None,
        method: str = "messages",
        seed: int = 0,
        progress: bool = False,
        backend: Any = None,
        device: Device = None,
        return_info: bool = False,
    ) -> Self | tuple[Self, Info]:
        """Lower the ranks, so that ``‖result − self‖ ≤ rtol · ‖self‖``. No rank grows.

        Parameters
        ----------
        rtol : float, optional
            The relative error allowed. The default is just above the dtype's rounding noise.
        max_rank : int, optional
            A cap on every rank. It wins over ``rtol``, with a `ToleranceWarning`.
        method : {"messages", "cycles"}, optional
            ``"messages"`` weighs each edge by its environment, and measures the result.
            ``"cycles"`` is Algorithm 6 of [1]. It rounds each cycle as a ring, under a bound that
            leaves most of the tolerance unused.
        seed, progress, backend, device, return_info : optional
            As for `decompose`.

        Examples
        --------
        >>> x = tr.random_ring((4, 5, 6), ranks=(2, 3, 4))
        >>> tr.TensorNetwork.from_ring(x + x).round().edges
        {(0, 1): 3, (0, 2): 2, (1, 2): 4}

        References
        ----------
        [1] Mickelin and Karaman, arXiv:1807.02513.
        """
        goal = Goal.of(rtol, max_rank, seed)
        step = _ROUNDINGS[as_choice(method, "method", _ROUNDINGS)]
        with progress_bar(progress, "round") as report:
            net, error = self._moved(backend, device)._approximated(
                step, goal, "round", return_info
            )
            report(net.storage, error)
        return with_info(net, Info(error, method), return_info)

    @eager_if_needed
    def insert_edge(
        self, u: int, v: int, *, rank: int | None = None, rtol: float | None = None
    ) -> "TensorNetwork":
        """Send part of what a path carries directly from ``u`` to ``v``, and round.

        If the edge exists, its rank is multiplied. If no other path joins the nodes there is
        nothing to send, and the network is only rounded.

        Parameters
        ----------
        u, v : int
        rank : int, optional
            The factor to split off the bond at one end of the path. It is clipped to that bond's
            rank, and rounding may lower it. By default, the one that leaves the least storage.
        rtol : float, optional
            The relative error allowed in all, as in `round`.

        Examples
        --------
        >>> t = np.linspace(0, 1, 20)
        >>> x = np.cos(t[:, None, None] - t) * (1 + t[:, None])
        >>> train = tr.TensorNetwork.from_ring(tr.tr_svd(x))
        >>> train.edges, train.insert_edge(0, 2).edges
        ({(0, 1): 2, (1, 2): 2}, {(0, 2): 2})

        References
        ----------
        Algorithm 8 of Mickelin and Karaman, arXiv:1807.02513.
        """
        u, v = as_edge((u, v), len(self._cores))
        rank = None if rank is None else as_positive(rank, "rank")
        step = partial(transform.insert_edge, u=u, v=v, rank=rank)
        return self._transformed(step, rtol, "insert_edge")

    @eager_if_needed
    def delete_edge(self, u: int, v: int, *, rtol: float | None = None) -> "TensorNetwork":
        """Route an edge along another path between its ends, and round.

        The ranks on that path grow by at most the edge's rank. If there is no such edge, the
        network is only rounded.

        Parameters
        ----------
        u, v : int
        rtol : float, optional
            The relative error allowed in all, as in `round`.

        Raises
        ------
        ValueError
            If no other path joins the ends.

        Examples
        --------
        >>> net = tr.TensorNetwork.from_ring(tr.random_ring((8, 8, 8), ranks=2))
        >>> net.delete_edge(0, 2).edges
        {(0, 1): 4, (1, 2): 4}

        References
        ----------
        Algorithm 7 of Mickelin and Karaman, arXiv:1807.02513.
        """
        u, v = as_edge((u, v), len(self._cores))
        return self._transformed(partial(transform.delete_edge, u=u, v=v), rtol, "delete_edge")

    @eager_if_needed
    def to_graph(self, edges: Iterable[Edge], *, rtol: float | None = None) -> "TensorNetwork":
        """Return the same array with no edges but the given ones.

        Every other edge is routed along them. One that this leaves unused is inserted if that
        saves storage, and otherwise stays at rank 1.

        Parameters
        ----------
        edges : iterable of pairs of nodes
            They may name new nodes, which carry no axis. Such a node of this network that they do
            not name is merged into a neighbour.
        rtol : float, optional
            The relative error allowed in all, as in `round`.

        Raises
        ------
        ValueError
            If the target graph has no path between nodes that this network needs to join.

        Examples
        --------
        >>> net = tr.TensorNetwork.from_ring(tr.random_ring((8, 8, 8), ranks=2))
        >>> net.to_graph([(0, 3), (1, 3), (2, 3)]).edges
        {(0, 3): 4, (1, 3): 4, (2, 3): 4}
        """
        step = partial(transform.to_graph, edges=as_edges(edges, None))
        return self._transformed(step, rtol, "to_graph")

    @scoped
    def to_ring(self, rtol: float | None = None) -> TensorRing:
        """Return the same array as a ring, by `to_graph` with the cycle through the axes in order.

        Parameters
        ----------
        rtol : float, optional
            The relative error allowed in all, as in `round`.
        """
        cycle = {edge(k, (k + 1) % self.ndim) for k in range(self.ndim) if self.ndim > 1}
        return TensorRing._of(ring_cores(self.to_graph(cycle, rtol=rtol)._nodes))

    def plot(self, ax: Any = None) -> Any:
        """Draw the graph, with the ranks on its edges. This needs ``pip install ".[plot]"``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from trring._plot.drawing import draw

        return draw(self.shape, [(*pair, rank) for pair, rank in self.edges.items()], ax)

    def _transformed(self, step: Transform, rtol: float | None, name: str) -> Self:
        return self._approximated(step, Goal.of(rtol), name, measure=False)[0]

    @scoped
    def _approximated(
        self, step: Transform, goal: Goal, name: str, measure: bool
    ) -> tuple[Self, float]:
        net, error = checked_network(step, self._nodes, self.ndim, goal, name, measure)
        return self._of(*from_scaled(net, self._cores[0])), error
