"""Environments: an operator, projected on the cores to one side of a bond.

Cores have shape (left rank, rows, columns, right rank), and an environment has shape (test rank,
operator rank, trial rank). A ring has a stack of them, one for each way to close it.
"""

import trring_backends as backends
from trring._base.arrays import adjoint, namespace
from trring_backends import Array


def half_product(environment: Array, matrix: Array, core: Array) -> Array:
    """Apply an environment and an operator core to a core. The last axis runs over two bonds."""
    xp, (test, inner, trial) = namespace(core), environment.shape
    (_, rows, length, following), (_, _, columns, rank) = matrix.shape, core.shape
    half = xp.reshape(environment, (-1, trial)) @ xp.reshape(core, (trial, -1))
    matrix = xp.reshape(xp.permute_dims(matrix, (1, 3, 0, 2)), (-1, inner * length))
    product = matrix @ xp.reshape(half, (test, inner * length, -1))
    product = xp.reshape(product, (test * rows, following, columns, rank))
    product = xp.permute_dims(product, (0, 2, 1, 3))
    return xp.reshape(product, (test * rows * columns, following * rank))


def next_environment(environment: Array, test: Array, matrix: Array, trial: Array) -> Array:
    """Extend an environment by one core of the operator, between a test core and a trial core."""
    xp, rank, (*stack, _, inner, last) = namespace(environment), test.shape[-1], environment.shape
    half = half_product(xp.reshape(environment, (-1, inner, last)), matrix, trial)
    product = adjoint(xp.reshape(test, (-1, rank))) @ xp.reshape(half, (*stack, -1, half.shape[1]))
    return xp.reshape(product, (*stack, rank, -1, trial.shape[-1]))


def open_ends(like: Array, test: int, inner: int, trial: int, span: slice = slice(None)) -> Array:
    """Return the environments of a ring's open bond: one for each triple of its indices."""
    xp, count = namespace(like), test * inner * trial
    places = xp.arange(count, dtype=xp.int32, device=backends.get(like).device(like))
    units = xp.astype(places[span][:, None] == places, like.dtype)
    return xp.reshape(units, (-1, test, inner, trial))
