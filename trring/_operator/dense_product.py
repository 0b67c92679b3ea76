"""An operator's product with dense vectors, one core at a time."""

import math
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, fused, is_complex, namespace, zeros
from trring._base.inputs import as_array, convert, promoted, require_memory, require_together
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores
from trring._cores.operators import flattened, rows_of, unflattened
from trring_backends import Array, Backend, dtype_name


def times_dense(cores: Cores, x: Array) -> Array:
    """Multiply as ``matmul`` does: by a vector, a matrix, or a stack of matrices."""
    x, xp = as_array(x, "The operand"), namespace(cores[0])
    require_together(cores[0], x, ("The operator", "its operand"))
    rows, columns = (math.prod(core.shape[side] for core in cores) for side in (1, 2))
    if x.ndim == 0 or x.shape[-min(x.ndim, 2)] != columns:
        raise ValueError(
            f"The operator has {columns} columns but is applied to an array of shape "
            f"{tuple(x.shape)}. Flatten it to ({columns},), or stack vectors as ({columns}, m)."
        )
    is_float = "float" in dtype_name(x.dtype) or is_complex(x)
    x = convert(x, dtype=None if is_float else cores[0].dtype)
    cores, (x,) = promoted(unflattened(rebalanced(flattened(cores)), rows_of(cores)), [x])
    vectors = x if x.ndim == 1 else xp.matrix_transpose(x)
    stack = tuple(vectors.shape[:-1])
    if 0 in stack:
        return zeros(x, (*stack[:-1], rows, stack[-1]))

    lengths = accumulate(cores[::-1], lambda n, c: n // c.shape[2] * c.shape[1], initial=columns)
    widest = max(n * core.shape[-1] for n, core in zip(lengths, cores[::-1], strict=False))
    remedy = "Apply it to fewer vectors at a time, or to a ring."
    require_memory(x, 3 * math.prod(stack) * max(widest, rows), "This product", remedy)
    total = _through_train(_slice(cores, 0), vectors)
    for index in range(1, cores[0].shape[0]):
        total = total + _through_train(_slice(cores, index), vectors)
    return xp.moveaxis(xp.reshape(total, (rows, *stack)), 0, -min(x.ndim, 2))


def _slice(cores: Cores, index: int) -> list[Array]:
    """Return the train in which bond 0 has this index. The ring is the sum of them."""
    train = list(cores)
    train[0] = train[0][index : index + 1, ...]
    train[-1] = train[-1][..., index : index + 1]
    return train


@fused
def _through_train(backend: Backend, cores: list[Array], state: Array) -> Array:
    """Replace the last column index by a row index, which goes first, until none is left."""
    xp = backend.xp
    for core in reversed(cores):
        rank, rows, columns, following = core.shape
        matrix = xp.reshape(xp.permute_dims(core, (2, 3, 1, 0)), (columns * following, -1))
        product = xp.reshape(state, (-1, columns * following)) @ matrix
        state = xp.moveaxis(xp.reshape(product, (-1, rows, rank)), 1, 0)
    return state


def linear_operator(cores: Cores, adjoint: Cores) -> Any:
    """Wrap an operator and its adjoint for SciPy."""
    from scipy.sparse.linalg import LinearOperator

    forward, backward = (partial(_times_host_array, each) for each in (cores, adjoint))
    shape = tuple(math.prod(core.shape[side] for core in cores) for side in (1, 2))
    products = {"matvec": forward, "matmat": forward, "rmatvec": backward, "rmatmat": backward}
    return LinearOperator(shape, dtype=np.dtype(dtype_name(cores[0].dtype)), **products)


def _times_host_array(cores: Cores, x: HostArray) -> Any:
    backend = backends.get(cores[0])
    with backend.scope(cores[0]):
        moved = convert(np.asarray(x), backend, backend.device(cores[0]))
        # SciPy's solvers write to what they get.
        return np.array(backend.to_numpy(times_dense(cores, moved)))
