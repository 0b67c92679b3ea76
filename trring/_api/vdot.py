"""`vdot`."""

import trring_backends as backends
from trring._values.compressed import Compressed, in_one_format
from trring_backends import Array


def vdot(a: Compressed, b: Compressed) -> Array:
    """Return the sum of ``conj(a) * b`` over all entries, as a 0-d array.

    ``a`` and ``b`` are rings, networks or operators; or batches, which give a sum for each item.
    For rings it costs O(d n r₀² r³), where r₀ is the rank of the bond at which both are thinnest.

    Examples
    --------
    >>> x = tr.random_ring((4, 5, 6), ranks=3)
    >>> bool(np.isclose(tr.vdot(x, 2j * x), 2j * x.norm() ** 2))
    True
    """
    a, b = in_one_format(a, b, ("a", "b"))
    with backends.get(a.cores[0]).scope(a.cores[0]):
        return a._vdot(b)
