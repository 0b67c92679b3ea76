"""A matrix on a few axes, as an operator on the whole ring."""

import math
from collections.abc import Sequence
from itertools import pairwise

from trring._base.arrays import eye, namespace, rotated
from trring._cores.contraction import Cores, ranks_of, shape_of, storage_of
from trring._values.single import exact_train
from trring_backends import Array


def gate_operator(cores: Cores, matrix: Array, axes: Sequence[int]) -> list[Array]:
    """Return the operator's cores, exactly. Its bonds take the way round that stores least."""
    xp, shape, ndim = namespace(matrix), shape_of(cores), len(cores)
    lengths = [shape[k] for k in axes]

    def storage(order: Sequence[int]) -> int:
        ranks, sizes = list(ranks_of(cores)), [shape[k] ** 2 for k in order]
        for count, (start, stop) in enumerate(pairwise(order), 1):
            for step in range((stop - start) % ndim):
                ranks[(start + step + 1) % ndim] *= min(
                    math.prod(sizes[:count]), math.prod(sizes[count:])
                )
        return storage_of(shape, ranks)

    order = min((rotated(sorted(axes), k) for k in range(len(axes))), key=storage)
    places = [axes.index(k) + side * len(axes) for k in order for side in (0, 1)]
    tensor = xp.permute_dims(xp.reshape(matrix, (*lengths, *lengths)), tuple(places))
    parts = dict(
        zip(
            order, exact_train(xp.reshape(tensor, tuple(shape[k] ** 2 for k in order))), strict=True
        )
    )
    operator, rank = [], 1
    for k in rotated(range(ndim), order[0]):
        if k in parts:
            part = parts[k]
        else:
            identity = xp.reshape(eye(matrix, shape[k]), (1, -1, 1))
            part = eye(matrix, rank)[:, None, :] * identity
        operator.append(xp.reshape(part, (rank, shape[k], shape[k], rank := part.shape[-1])))
    return list(rotated(operator, -order[0]))
