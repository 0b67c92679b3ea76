"""Exact operations on cores. None reads a value, so all can be traced and differentiated."""

import math
import numbers
import operator
from typing import Any

import numpy as np

import trring_backends as backends
from trring._cores.balancing import in_gauge_of, rebalanced
from trring._cores.contraction import Cores, ranks_of, shape_of, storage_of, trace
from trring._cores.indexing import absorb
from trring._kernels.arguments import as_integer
from trring._kernels.arrays import fused, is_complex, namespace, pad, precision, size, zeros
from trring._kernels.inputs import as_array, common_dtype, convert, require_memory, require_together
from trring._kernels.integers import thinnest
from trring._kernels.scaling import require_finite, spread
from trring_backends import Array, Backend, dtype_name

_REMEDY = "Round the two rings first, or more coarsely."


def promoted(first: Cores, second: Cores) -> tuple[list[Array], list[Array]]:
    """Give two lists of arrays, each of one dtype, the dtype that holds them both."""
    xp, dtype = namespace(first[0]), common_dtype(first[0], second[0])

    def cast(arrays: Cores) -> list[Array]:
        return [array if array.dtype == dtype else xp.astype(array, dtype) for array in arrays]

    return cast(first), cast(second)


def aligned(first: Cores, second: Cores) -> tuple[list[Array], list[Array]]:
    """Refuse two rings that differ in shape, library or device, and give them one dtype."""
    if shape_of(first) != shape_of(second):
        raise ValueError(
            f"The first ring has shape {shape_of(first)} but the second has shape "
            f"{shape_of(second)}. The shapes must be equal."
        )
    require_together(first[0], second[0], ("The first ring", "the second"))
    return promoted(first, second)


def add(first: Cores, second: Cores, bond: int | None = None) -> list[Array]:
    """Add by Theorem 3.3: ranks add up, except at ``bond``, which the two rings share.

    By default that is where sharing leaves the lowest rank. It is then the sum's thinnest bond, at
    which rounding cuts the ring open, and only from there can rounding see what the terms share.
    If the two are lopsided there in different ways, the second takes the gauge of the first.
    """
    if len(first) == 1:
        return [(trace(first[0]) + trace(second[0]))[None, :, None]]
    shared = list(map(max, ranks_of(first), ranks_of(second)))
    if bond is None:
        bond = thinnest(shared)
        second = in_gauge_of(second, first, bond)
    ranks = list(map(operator.add, ranks_of(first), ranks_of(second)))
    ranks[bond] = shared[bond]
    require_memory(first[0], storage_of(shape_of(first), ranks), "The sum", _REMEDY)
    last = (bond - 1) % len(first)
    pairs = enumerate(zip(first, second, strict=True))
    return [_join(a, b, k == bond, k == last) for k, (a, b) in pairs]


@fused
def _join(backend: Backend, a: Array, b: Array, shares_left: bool, shares_right: bool) -> Array:
    xp, (left, length, right) = backend.xp, a.shape
    if shares_left:
        rank = max(left, b.shape[0])
        return xp.concat([pad(core, (rank, length, core.shape[2])) for core in (a, b)], axis=2)
    if not shares_right:
        b = xp.concat([zeros(b, (b.shape[0], length, right)), b], axis=2)
    rank = max(right, b.shape[2])
    return xp.concat([pad(core, (core.shape[0], length, rank)) for core in (a, b)], axis=0)


def multiply(first: Cores, second: Cores) -> list[Array]:
    """Multiply entry by entry. So do the ranks."""
    ranks = list(map(operator.mul, ranks_of(first), ranks_of(second)))
    entries = storage_of(shape_of(first), ranks)
    require_memory(first[0], entries, "The product", _REMEDY)
    return list(map(_kronecker, rebalanced(first), rebalanced(second)))


@fused
def _kronecker(backend: Backend, a: Array, b: Array) -> Array:
    product = a[:, None, :, :, None] * b[None, :, :, None, :]
    return backend.xp.reshape(product, (a.shape[0] * b.shape[0], a.shape[1], -1))


def as_scalar(value: Any, like: Array) -> Any:
    """Return a finite Python number, or a 0-d array beside ``like``; None for anything else."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Complex):
        number = float(value) if isinstance(value, numbers.Real) else complex(value)
        if not math.isfinite(abs(number)):
            raise ValueError(f"A ring's entries are finite, so it cannot be combined with {value}.")
        return number
    if not (backend := backends.find(value)):
        return None
    if value.ndim:
        raise TypeError(
            f"A ring cannot be combined with a dense array of shape {tuple(value.shape)}. "
            "Compress the array with trring.decompose, or expand the ring with .full()."
        )
    require_together(like, value, ("The ring", "the scalar"))
    # As a Python number does, a scalar leaves the ring's precision as it is.
    bits = precision(like).bits
    value = convert(value, dtype=f"complex{2 * bits}" if is_complex(value) else f"float{bits}")
    if not backend.is_traced(value):
        require_finite(value, "The scalar")
    return value


def scale(cores: Cores, scalar: Any) -> list[Array]:
    """Multiply by what `as_scalar` returned."""
    if not (isinstance(scalar, float) and abs(scalar) == 1):
        cores = rebalanced(cores)
    if isinstance(scalar, float | complex):
        exponent = math.frexp(abs(scalar))[1]
        if abs(exponent) > precision(cores[0]).maxexp // 8:
            # One core might not hold so large a factor.
            cores = spread(cores, exponent)
            scalar = scalar / 2.0 ** (exponent // 2) / 2.0 ** (exponent - exponent // 2)
    if isinstance(scalar, complex):
        scalar = _complex_like(cores[0], scalar)
    if not isinstance(scalar, float):
        cores, (scalar,) = promoted(cores, [scalar])
    smallest = min(range(len(cores)), key=lambda k: size(cores[k]))
    return [core * scalar if k == smallest else core for k, core in enumerate(cores)]


def _complex_like(like: Array, value: complex) -> Array:
    backend = backends.get(like)
    number = np.asarray(value, dtype=f"complex{2 * precision(like).bits}")
    return backend.xp.reshape(backend.asarray(number, device=backend.device(like)), ())


def reciprocal(scalar: Any) -> Any:
    """Invert what `as_scalar` returned."""
    backend = backends.find(scalar)
    if not (backend and backend.is_traced(scalar)) and scalar == 0:
        raise ZeroDivisionError("A ring cannot be divided by zero.")
    return 1 / scalar


def add_scalar(cores: Cores, scalar: Any) -> Cores:
    """Add what `as_scalar` returned to every entry."""
    if isinstance(scalar, float) and scalar == 0:
        return cores  # The built-in sum starts from 0.
    ones = [zeros(core, (1, core.shape[1], 1)) + 1 for core in cores]
    return add(*promoted(cores, scale(ones, scalar)))


def as_axis(value: Any, ndim: int, name: str = "axis") -> int:
    """Accept the number of an axis or a bond. A negative one counts from the end."""
    if not -ndim <= (number := as_integer(value, name)) < ndim:
        raise ValueError(
            f"{name}={number} is out of range for a ring of {ndim} axes. Use {-ndim} to {ndim - 1}."
        )
    return number % ndim


def total(cores: Cores, axis: Any, *, mean: bool) -> list[Array] | Array:
    """Sum or average over axes. Return the cores that remain, or a 0-d array if none does."""
    xp, ndim = namespace(cores[0]), len(cores)
    named = range(ndim) if axis is None else axis if np.iterable(axis) else [axis]
    axes = [as_axis(k, ndim) for k in named]
    if len(set(axes)) < len(axes):
        raise ValueError(f"axis={axis} names an axis twice.")
    summed = list(cores := rebalanced(cores))
    for k in axes:
        summed[k] = xp.sum(cores[k], axis=1, keepdims=True) / (cores[k].shape[1] if mean else 1)
    return absorb(summed, [k in axes for k in range(ndim)])


def mode_product(cores: Cores, matrix: Any, axis: Any) -> list[Array]:
    """Apply a user's matrix along an axis."""
    axis, backend = as_axis(axis, len(cores)), backends.get(cores[0])
    if isinstance(matrix, list | tuple):
        matrix = convert(as_array(matrix, "matrix"), backend, backend.device(cores[0]))
    matrix, length = as_array(matrix, "matrix"), cores[axis].shape[1]
    require_together(cores[0], matrix, ("The ring", "the matrix"))
    if matrix.ndim != 2 or matrix.shape[1] != length or matrix.shape[0] == 0:
        raise ValueError(
            f"The matrix has shape {tuple(matrix.shape)}, but axis {axis} of the ring has length "
            f"{length}. It must have shape (m, {length}), with m at least 1."
        )
    is_float = "float" in dtype_name(matrix.dtype) or is_complex(matrix)
    matrix = convert(matrix, dtype=None if is_float else cores[0].dtype)
    if not backend.is_traced(matrix):
        require_finite(matrix, "The matrix")
    result, (matrix,) = promoted(rebalanced(cores), [matrix])
    result[axis] = matrix @ result[axis]
    return result
