"""`concatenate` and `outer`."""

from collections.abc import Iterable

import trring_backends as backends
from trring._base.inputs import common_dtype, require_together
from trring._cores import joining
from trring._cores.contraction import Cores
from trring._ring.ring import TensorRing, require_ring
from trring._values.indices import as_axis


def concatenate(rings: Iterable[TensorRing], axis: int = 0) -> TensorRing:
    """Join rings along an axis, exactly. The ranks add up, as in a sum.

    Parameters
    ----------
    rings : sequence of TensorRing
        Of one library and device, and of one shape but for that axis.
    axis : int, optional

    Examples
    --------
    >>> a, b = tr.random_ring((4, 5, 6), ranks=2), tr.random_ring((4, 3, 6), ranks=3)
    >>> tr.concatenate([a, b], axis=1).shape
    (4, 8, 6)
    """
    if not isinstance(rings, Iterable) or isinstance(rings, TensorRing):
        raise TypeError(f"Expected a list of rings, not {type(rings).__name__}.")
    if not (rings := list(rings)):
        raise ValueError("The list of rings is empty. At least one is needed.")
    cores = _together(rings)
    axis, first = as_axis(axis, rings[0].ndim), rings[0].shape
    for k, shape in enumerate(ring.shape for ring in rings):
        if len(shape) != len(first) or (*shape[:axis], first[axis], *shape[axis + 1 :]) != first:
            raise ValueError(
                f"Ring 0 has shape {first} but ring {k} has shape {shape}. They may differ only "
                f"along axis {axis}."
            )
    with backends.get(cores[0][0]).scope(cores[0][0]):
        return TensorRing._of(joining.concatenate(cores, axis))


def outer(a: TensorRing, b: TensorRing) -> TensorRing:
    """Return the outer product, of shape ``a.shape + b.shape``, as ``np.multiply.outer`` does.

    It is exact. Trains keep their cores. The closing bond of any other ring has to pass along one
    of the two, and multiplies its ranks.

    Examples
    --------
    >>> a, b = tr.random_ring((4, 5), ranks=(1, 2)), tr.random_ring((6, 7), ranks=(1, 3))
    >>> tr.outer(a, b).ranks
    (1, 2, 1, 3)
    """
    first, second = _together([a, b])
    with backends.get(first[0]).scope(first[0]):
        return TensorRing._of(joining.outer(first, second))


def _together(rings: list[TensorRing]) -> list[Cores]:
    """Refuse what is no ring or is in another place, and return the cores in one dtype."""
    heads = [require_ring(ring, f"Ring {k}").cores[0] for k, ring in enumerate(rings)]
    for k, head in enumerate(heads):
        require_together(heads[0], head, ("Ring 0", f"ring {k}"))
    dtype = common_dtype(*heads)
    return [(ring if ring.dtype == dtype else ring.to(dtype=dtype)).cores for ring in rings]
