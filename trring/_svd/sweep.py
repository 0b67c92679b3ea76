"""The one sweep of TR-SVD (Algorithm 1), for an array or a stack of arrays.

The sweep only reshapes. How each unfolding is cut is up to the caller.
"""

from collections.abc import Callable, Iterator, Sequence

from trring._base.arrays import fused, namespace, pad
from trring._base.integers import ceil_divide
from trring._kernels.unfolding import transposed
from trring_backends import Array, Backend

#: Given an unfolding and the bond that it ends at, returns an orthonormal basis and the rest.
SplitUnfolding = Callable[[Array, int], tuple[Array, Array]]


def sweep(
    basis: Array, rest: Array, shape: Sequence[int], r0: int, cut: SplitUnfolding
) -> Iterator[Array]:
    """Yield the cores one by one, so that a search can give up half way.

    Parameters
    ----------
    basis, rest : arrays of shape (..., shape[0], rank) and (..., rank, prod(shape[1:]))
        The factors of the first unfolding, which searches share between values of ``r0``.
    shape : sequence of int
        At least two axes.
    r0 : int
        The rank of the bond that closes the ring.
    cut : callable
        Called for bonds 2, 3, and so on.
    """
    xp, stack = namespace(rest), rest.shape[:-2]
    core, rest = _open_ring(basis, rest, r0)
    yield core
    for bond, size in enumerate(shape[1:-1], 2):
        rank = rest.shape[-2]
        basis, rest = cut(xp.reshape(rest, (*stack, rank * size, -1)), bond)
        yield xp.reshape(basis, (*stack, rank, size, -1))
    yield xp.reshape(rest, (*stack, -1, shape[-1], r0))


@fused
def _open_ring(backend: Backend, basis: Array, rest: Array, r0: int) -> tuple[Array, Array]:
    """Split the first rank into ``r0`` consecutive blocks, and move the block's index last."""
    xp, stack = backend.xp, rest.shape[:-2]
    size, columns = basis.shape[-2], rest.shape[-1]
    r1 = ceil_divide(basis.shape[-1], r0)
    core = xp.reshape(pad(basis, (*stack, size, r0 * r1)), (*stack, size, r0, r1))
    blocks = xp.reshape(pad(rest, (*stack, r0 * r1, columns)), (*stack, r0, r1 * columns))
    moved = transposed(blocks) if r0 > 1 else blocks
    return xp.moveaxis(core, -2, -3), xp.reshape(moved, (*stack, r1, -1))
