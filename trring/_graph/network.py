"""The `TensorNetwork` type."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Literal, Self, Unpack, overload

import trring_backends as backends
from trring._base.arguments import as_choice, as_integer, as_positive
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.options import CommonOptions, RtolOptions
from trring._graph import transform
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
from trring._values.container import adopt, listed
from trring_backends import Array

_ROUNDINGS = {"messages": round_network, "cycles": round_by_cycles}


class _RoundOptions(CommonOptions, total=False):
    method: str


class _InsertOptions(RtolOptions, total=False):
    rank: int | None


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
    @front_door
    def round(
        self,
        rtol: float | None = None,
        *,
        method: str = "messages",
        return_info: bool = False,
        **options: Unpack[CommonOptions],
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
        step = _ROUNDINGS[as_choice(method, "method", _ROUNDINGS)]
        return self._approximated(Call("round", return_info, rtol=rtol, **options), step, method)

    @overload
    def insert_edge(
        self,
        u: int,
        v: int,
        *,
        return_info: Literal[False] = False,
        **options: Unpack[_InsertOptions],
    ) -> Self: ...
    @overload
    def insert_edge(
        self, u: int, v: int, *, return_info: Literal[True], **options: Unpack[_InsertOptions]
    ) -> tuple[Self, Info]: ...
    @overload
    def insert_edge(
        self, u: int, v: int, *, return_info: bool, **options: Unpack[_InsertOptions]
    ) -> Self | tuple[Self, Info]: ...
    @front_door
    def insert_edge(
        self,
        u: int,
        v: int,
        *,
        rank: int | None = None,
        return_info: bool = False,
        **options: Unpack[RtolOptions],
    ) -> Self | tuple[Self, Info]:
        """Send part of what a path carries directly from ``u`` to ``v``, and round.

        If the edge exists, its rank is multiplied. If no other path joins the nodes there is
        nothing to send, and the network is only rounded.

        Parameters
        ----------
        u, v : int
        rank : int, optional
            The factor to split off the bond at one end of the path. It is clipped to that bond's
            rank, and rounding may lower it. By default, the one that leaves the least storage.
        rtol, max_rank, seed, progress, backend, device, return_info : optional
            As for `round`. The tolerance is for all steps together.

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
        return self._approximated(Call("insert_edge", return_info, **options), step)

    @overload
    def delete_edge(
        self, u: int, v: int, *, return_info: Literal[False] = False, **options: Unpack[RtolOptions]
    ) -> Self: ...
    @overload
    def delete_edge(
        self, u: int, v: int, *, return_info: Literal[True], **options: Unpack[RtolOptions]
    ) -> tuple[Self, Info]: ...
    @overload
    def delete_edge(
        self, u: int, v: int, *, return_info: bool, **options: Unpack[RtolOptions]
    ) -> Self | tuple[Self, Info]: ...
    @front_door
    def delete_edge(
        self, u: int, v: int, *, return_info: bool = False, **options: Unpack[RtolOptions]
    ) -> Self | tuple[Self, Info]:
        """Route an edge along another path between its ends, and round.

        The ranks on that path grow by at most the edge's rank. If there is no such edge, the
        network is only rounded.

        Parameters
        ----------
        u, v : int
        rtol, max_rank, seed, progress, backend, device, return_info : optional
            As for `round`. The tolerance is for all steps together.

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
        step = partial(transform.delete_edge, u=u, v=v)
        return self._approximated(Call("delete_edge", return_info, **options), step)

    @overload
    def to_graph(
        self,
        edges: Iterable[Edge],
        *,
        return_info: Literal[False] = False,
        **options: Unpack[RtolOptions],
    ) -> Self: ...
    @overload
    def to_graph(
        self, edges: Iterable[Edge], *, return_info: Literal[True], **options: Unpack[RtolOptions]
    ) -> tuple[Self, Info]: ...
    @overload
    def to_graph(
        self, edges: Iterable[Edge], *, return_info: bool, **options: Unpack[RtolOptions]
    ) -> Self | tuple[Self, Info]: ...
    @front_door
    def to_graph(
        self, edges: Iterable[Edge], *, return_info: bool = False, **options: Unpack[RtolOptions]
    ) -> Self | tuple[Self, Info]:
        """Return the same array with no edges but the given ones.

        Every other edge is routed along them. One that this leaves unused is inserted if that
        saves storage, and otherwise stays at rank 1.

        Parameters
        ----------
        edges : iterable of pairs of nodes
            They may name new nodes, which carry no axis. Such a node of this network that they do
            not name is merged into a neighbour.
        rtol, max_rank, seed, progress, backend, device, return_info : optional
            As for `round`. The tolerance is for all steps together.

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
        return self._approximated(Call("to_graph", return_info, **options), step)

    @overload
    def to_ring(
        self,
        rtol: float | None = None,
        *,
        return_info: Literal[False] = False,
        **options: Unpack[CommonOptions],
    ) -> TensorRing: ...
    @overload
    def to_ring(
        self,
        rtol: float | None = None,
        *,
        return_info: Literal[True],
        **options: Unpack[CommonOptions],
    ) -> tuple[TensorRing, Info]: ...
    @overload
    def to_ring(
        self, rtol: float | None = None, *, return_info: bool, **options: Unpack[CommonOptions]
    ) -> TensorRing | tuple[TensorRing, Info]: ...
    @front_door
    def to_ring(
        self,
        rtol: float | None = None,
        *,
        return_info: bool = False,
        **options: Unpack[CommonOptions],
    ) -> TensorRing | tuple[TensorRing, Info]:
        """Return the same array as a ring, by `to_graph` with the cycle through the axes in order.

        Parameters
        ----------
        rtol, max_rank, seed, progress, backend, device, return_info : optional
            As for `round`. The tolerance is for all steps together.
        """
        cycle = {edge(k, (k + 1) % self.ndim) for k in range(self.ndim) if self.ndim > 1}
        call = Call("to_ring", return_info, rtol=rtol, **options)
        net, error = self._transformed(call, partial(transform.to_graph, edges=sorted(cycle)))
        with backends.get(net.cores[0]).scope(net.cores[0]):
            return call.result(TensorRing._of(ring_cores(net._nodes)), error)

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

    def _approximated(
        self, call: Call, step: Transform, method: str | None = None
    ) -> Self | tuple[Self, Info]:
        return call.result(*self._transformed(call, step), method)

    def _transformed(self, call: Call, step: Transform) -> tuple[Self, float]:
        given = self._placed(call)
        with call.running(given._cores[0]):
            net, error = checked_network(step, given._nodes, self.ndim, call)
            call.report(net.storage, error)
            return self._of(*from_scaled(net, given._cores[0])), error
