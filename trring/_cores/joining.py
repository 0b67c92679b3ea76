"""Joining rings exactly: side by side along an axis, or as an outer product."""

from collections.abc import Sequence

from trring._base.arrays import eye, namespace, reduce_pairwise, size, zeros
from trring._cores.arithmetic import add, multiply
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores, core_times, times_core, trace
from trring_backends import Array


def concatenate(rings: Sequence[Cores], axis: int) -> Cores:
    """Add the rings, each filled with zeros where the others lie."""

    def filled(cores: Cores, before: int, after: int) -> Cores:
        core = cores[axis]
        left, right = (zeros(core, (core.shape[0], n, core.shape[2])) for n in (before, after))
        return [
            *cores[:axis],
            namespace(core).concat([left, core, right], axis=1),
            *cores[axis + 1 :],
        ]

    def joined(first: Cores, second: Cores) -> Cores:
        return add(filled(first, 0, second[axis].shape[1]), filled(second, first[axis].shape[1], 0))

    return reduce_pairwise(joined, rings)


def outer(first: Cores, second: Cores) -> list[Array]:
    """Put two rings in one loop. A closing bond has to pass along the cores of one or the other."""
    p, q = first[0].shape[0], second[0].shape[0]
    one, other = sum(map(size, first)), sum(map(size, second))
    costs = [p**2 * one + q**2 * other, one + (p * q) ** 2 * other, (p * q) ** 2 * one + other]
    choice = costs.index(min(costs))
    if choice == 1:
        return [*first, *_beside_a_bond(_as_train(second), p)]
    if choice == 2:
        return [*_beside_a_bond(_as_train(first), q), *second]
    return [*_as_train(first), *_as_train(second)]


def _beside_a_bond(cores: Cores, rank: int) -> list[Array]:
    """Multiply every slice by an identity, which carries another bond's index past the cores."""
    xp, identity = namespace(cores[0]), eye(cores[0], rank)[:, None, :]
    return multiply([xp.broadcast_to(identity, (rank, c.shape[1], rank)) for c in cores], cores)


def _as_train(cores: Cores) -> Cores:
    """Carry bond 0 from the first core to the last along the other bonds."""
    if (rank := cores[0].shape[0]) == 1:
        return cores
    if len(cores) == 1:
        return [trace(cores[0])[None, :, None]]
    xp, (first, *middle, last) = namespace(cores[0]), _beside_a_bond(rebalanced(cores), rank)
    ends = xp.reshape(eye(first, rank), (-1,))
    return [times_core(ends[None, :], first), *middle, core_times(last, ends[:, None])]
