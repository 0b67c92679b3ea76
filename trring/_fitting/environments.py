"""What the rest of a ring looks like from one core.

With core ``k`` as a matrix ``w`` of shape ``(n, r · r')``, the ring's unfolding along axis ``k``
is ``w @ e``. The design matrix ``e`` has a column for each index of the other axes and is never
formed: fitting needs only products ``e @ adjoint(e)``, which are products of transfer matrices.

The generators here read a list of cores lazily, so that the caller can replace core ``k`` before
it asks for the environment of core ``k + 1``.
"""

from collections.abc import Iterator, Sequence

from trring._base.arrays import conj, epsilon, fused, namespace, precision, rotated
from trring._base.scaling import peak
from trring._cores.canonical import shift_left, shift_right
from trring._cores.contraction import Cores
from trring_backends import Array, Backend

# Cores over which a product of transfer matrices cannot fall from rounding size to underflow.
_RESCALE_INTERVAL = 6


@fused
def as_rows(backend: Backend, core: Array) -> Array:
    """Lay out a core with one flattened slice in each row."""
    xp = backend.xp
    return xp.reshape(xp.permute_dims(core, (1, 0, 2)), (core.shape[1], -1))


@fused
def as_core(backend: Backend, rows: Array, left_rank: int) -> Array:
    """Undo `as_rows`."""
    xp = backend.xp
    return xp.permute_dims(xp.reshape(rows, (rows.shape[0], left_rank, -1)), (1, 0, 2))


def overlaps(others: Cores, cores: Cores) -> Iterator[Array]:
    """Yield, core by core, the design matrix of ``others`` times the adjoint of that of ``cores``.

    There are at least two cores. A whole pass takes O(d) products of transfer matrices.
    """
    suffixes = [_transfer(others[-1], cores[-1])]
    for k in range(len(cores) - 2, 0, -1):
        suffixes.append(
            _rescale_if_tiny(_join(_transfer(others[k], cores[k]), suffixes[-1]), len(suffixes))
        )
    yield _regroup(suffixes.pop())
    prefix = _transfer(others[0], cores[0])
    for k in range(1, len(cores) - 1):
        yield _regroup(_join(suffixes.pop(), prefix))
        prefix = _rescale_if_tiny(_join(prefix, _transfer(others[k], cores[k])), k)
    yield _regroup(prefix)


def overlap_work(shape: Sequence[int], others: Sequence[int], ranks: Sequence[int]) -> float:
    """Count the multiplications in a pass of `overlaps` that starts at the thinnest bond."""
    widths = [other * rank for other, rank in zip(others, ranks, strict=True)]
    return sum(
        left * right * (2 * n + 3 * min(widths) + 100.0)
        for left, n, right in zip(widths, shape, rotated(widths, 1), strict=True)
    )


def grams(cores: list[Array]) -> Iterator[Array]:
    """Yield the Gram matrix of each core's design matrix, changing the gauge on the way.

    The cores before the current one are kept left-orthogonal and those after it right-orthogonal.
    That makes the Gram matrix the identity for a train, and keeps it well scaled for a ring. A
    bond that is wider than one of its cores can fill shrinks.
    """
    for k in range(len(cores) - 1, 0, -1):
        cores[k - 1], cores[k] = shift_left(cores[k - 1], cores[k])
    for k, gram in enumerate(overlaps(cores, cores), 1):
        yield gram
        if k < len(cores):
            cores[k - 1], cores[k] = shift_right(cores[k - 1], cores[k])


@fused
def _transfer(backend: Backend, other: Array, core: Array) -> Array:
    """Sum two cores over their mode. The axes are both left bonds, then both right bonds."""
    xp = backend.xp
    product = xp.matrix_transpose(as_rows(other)) @ conj(as_rows(core))
    bonds = (other.shape[0], other.shape[2], core.shape[0], core.shape[2])
    return xp.permute_dims(xp.reshape(product, bonds), (0, 2, 1, 3))


@fused
def _join(backend: Backend, first: Array, second: Array) -> Array:
    xp, inner = backend.xp, second.shape[0] * second.shape[1]
    product = xp.reshape(first, (-1, inner)) @ xp.reshape(second, (inner, -1))
    return xp.reshape(product, (*first.shape[:2], *second.shape[2:]))


def _rescale_if_tiny(chain: Array, length: int) -> Array:
    """Now and then, raise a product of transfer matrices that is smaller than epsilon.

    Two unrelated long rings overlap so little that the product would underflow. Its size means
    nothing by then, but it still gives a direction of descent.
    """
    if length % _RESCALE_INTERVAL:
        return chain
    scale = peak(chain) + float(precision(chain).tiny)
    return chain * (epsilon(chain) / namespace(chain).clip(scale, max=epsilon(chain)))


@fused
def _regroup(backend: Backend, chain: Array) -> Array:
    xp = backend.xp
    return xp.reshape(xp.permute_dims(chain, (2, 0, 3, 1)), (chain.shape[2] * chain.shape[0], -1))
