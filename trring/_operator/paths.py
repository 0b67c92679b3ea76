"""Exact changes of an operator's cores that follow from where they are zero."""

from collections.abc import Sequence

import numpy as np

from trring._base.arrays import HostArray, namespace, reduce_pairwise, take, to_host
from trring._cores.arithmetic import add
from trring._cores.contraction import Cores
from trring._cores.operators import flattened, rows_of, unflattened
from trring_backends import Array


def opened(cores: Cores) -> list[Array]:
    """Return a train that equals the ring with no rounding: one block for each index of bond 0.

    Rounding would be relative to the Frobenius norm, beside which a part that sets an eigenvalue,
    such as a projector, can be negligible.
    """
    xp = namespace(cores[0])
    links = [to_host(xp.max(xp.abs(core), axis=(1, 2))) > 0 for core in cores]
    trains = (flattened(_paths_through(cores, links, k)) for k in range(cores[0].shape[0]))
    return unflattened(reduce_pairwise(lambda a, b: add(a, b, 0), trains), rows_of(cores))


def _paths_through(cores: Cores, links: Sequence[HostArray], index: int) -> list[Array]:
    """Keep the indices of each bond that lie on a path from one index of bond 0 back to it."""
    forward, backward = ([np.arange(len(links[0])) == index] for _ in range(2))
    for earlier, later in zip(links, reversed(links), strict=True):
        forward.append(forward[-1] @ earlier)
        backward.append(later @ backward[-1])
    kept = [np.flatnonzero(a & b) for a, b in zip(forward, reversed(backward), strict=True)]
    if not len(kept[0]):
        return [0 * core[:1, :, :, :1] for core in cores]
    return [take(take(core, kept[k], 0), kept[k + 1], 3) for k, core in enumerate(cores)]
