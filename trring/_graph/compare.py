"""What `relative_error` needs when either side is a network."""

from collections.abc import Sequence

from trring._graph import contraction
from trring._graph.balancing import rebalanced
from trring._graph.distance import distance
from trring._graph.exchange import to_scaled
from trring._graph.network import TensorNetwork
from trring._graph.scaled import named
from trring._kernels.inputs import common_dtype
from trring._kernels.tiles import Tile
from trring._ring.ring import TensorRing
from trring_backends import Array


def network_tile(cores: Sequence[Array], edges: Sequence[tuple[int, int]], tile: Tile) -> Array:
    """Form one block of a network's dense array."""
    return contraction.tile(rebalanced(named(cores, edges)), tile)


def as_network(value: TensorRing | TensorNetwork) -> TensorNetwork:
    """See a ring as a network."""
    return TensorNetwork.from_ring(value) if isinstance(value, TensorRing) else value


def network_distance(approx: TensorRing | TensorNetwork, x: TensorRing | TensorNetwork) -> float:
    """Return ``‖approx − x‖ / ‖x‖`` for two values of one shape, library and device."""
    dtype = common_dtype(approx.cores[0], x.cores[0])
    first, second = (as_network(value).to(dtype=dtype) for value in (approx, x))
    return distance(to_scaled(first._nodes, x.ndim), to_scaled(second._nodes, x.ndim))
