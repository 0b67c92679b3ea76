"""The singular values across two bonds of a ring, which physics calls its Schmidt values."""

from collections.abc import Sequence

import trring_backends as backends
from trring._base.arrays import eye, namespace, precision, rotated
from trring._base.scaling import exponents_of, log2_peak, times_power_of_two
from trring._cores.chain import cut_open_level, differentiable_factor, exact_factor
from trring._cores.contraction import Cores, left_unfolding, mirrored
from trring._cores.norm import scaled_norm
from trring_backends import Array


def scaled_singular_values(cores: Cores, axes: Sequence[int]) -> tuple[Array, Array]:
    """Return ``values, exponent`` for the unfolding whose rows are a run of neighbouring axes."""
    if len(axes) in (0, len(cores)):
        value, exponent = scaled_norm(cores)
        return value[None], exponent
    starts = [k for k in axes if (k - 1) % len(cores) not in axes]
    if len(starts) > 1:
        raise ValueError(
            f"axes={tuple(axes)} are not neighbours round the ring. Bring them together with "
            ".transpose first."
        )
    xp, chain = namespace(cores[0]), cut_open_level(rotated(cores, starts[0]))
    level, count = list(chain.cores), len(axes)
    (rows, above), (columns, below) = _arc_factor(level[:count]), _arc_factor(level[count:])
    rows, columns = xp.permute_dims(rows, (2, 0, 1)), xp.permute_dims(columns, (1, 0, 2))
    middle = xp.reshape(rows, (rows.shape[0], -1)) @ left_unfolding(columns)
    return xp.linalg.svdvals(middle), chain.exponent + above + below


def entropy(values: Array) -> Array:
    """Return ``−Σ p ln p``, where p are the squared values, scaled to a sum of 1."""
    xp, tiny = namespace(values), float(precision(values).tiny)
    weights = (values / xp.max(values)) ** 2
    weights = weights / xp.sum(weights)
    return xp.sum(weights * xp.log(1 / xp.where(weights > tiny, weights, xp.ones_like(weights))))


def _arc_factor(arc: Cores) -> tuple[Array, Array]:
    """Reduce an arc by QR to shape (first bond, last bond, columns), times ``2**exponent``."""
    backend = backends.get(arc[0])
    if arc[0].shape[0] < arc[-1].shape[-1]:
        # The bond that is carried along should be the thinner.
        factor, exponent = _arc_factor(list(mirrored(arc)))
        return backend.xp.permute_dims(factor, (1, 0, 2)), exponent
    xp, ends, exponent = backend.xp, arc[-1].shape[-1], 0
    reduce = differentiable_factor if any(map(backend.is_tracked, arc)) else exact_factor
    factor = eye(arc[0], ends)[:, :, None]
    for core in reversed(arc):
        product = xp.reshape(left_unfolding(core) @ factor, (ends * core.shape[0], -1))
        shift = exponents_of(log2_peak(product, None))
        factor = xp.reshape(reduce(times_power_of_two(product, -shift)), (ends, core.shape[0], -1))
        exponent = exponent + shift
    return xp.permute_dims(factor, (1, 0, 2)), exponent
