"""`vdot`."""

import trring_backends as backends
from trring._cores.arithmetic import aligned
from trring._cores.norm import inner
from trring._ring.ring import TensorRing, require_ring
from trring_backends import Array


def vdot(a: TensorRing, b: TensorRing) -> Array:
    """Return the sum of ``conj(a) * b`` over all entries, as a 0-d array.

    It costs O(d n r₀² r³), where r₀ is the rank of the bond at which both rings are thinnest.

    Examples
    --------
    >>> x = tr.random_ring((4, 5, 6), ranks=3)
    >>> bool(np.isclose(tr.vdot(x, 2j * x), 2j * x.norm() ** 2))
    True
    """
    first, second = require_ring(a, "a").cores, require_ring(b, "b").cores
    with backends.get(first[0]).scope(first[0]):
        return inner(*aligned(first, second))
