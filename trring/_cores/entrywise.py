"""Exact functions of each entry: integer powers, and real and imaginary parts."""

import math
import numbers
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from trring._base.arrays import HostArray, is_complex, like, namespace, rotated
from trring._base.inputs import require_memory
from trring._base.integers import thinnest
from trring._base.scaling import spread
from trring._cores.arithmetic import kronecker, multiply, ones_like
from trring._cores.chain import cut_open_level
from trring._cores.contraction import Cores, core_times, ranks_of, shape_of, storage_of, times_core
from trring_backends import Array


def as_exponent(value: Any) -> int:
    """Accept a whole number from 0 up."""
    value = value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value
    is_real = isinstance(value, numbers.Real)
    if is_real and value >= 0 and float(value).is_integer():
        return int(value)
    raise (ValueError if is_real else TypeError)(
        f"A ring's exponent must be a whole number from 0 up, not {value!r}. For any other power, "
        "call trring.elementwise."
    )


def power(cores: Cores, exponent: int) -> Cores:
    """Raise every entry to a power k. A rank r becomes rᵏ, or in a train (r + k − 1 choose k)."""
    if exponent <= 1:
        return cores if exponent else ones_like(cores)
    ranks = ranks_of(cores)
    is_symmetric = min(ranks) == 1 < max(ranks)
    grown = [math.comb(r + exponent - 1, r - 1) if is_symmetric else r**exponent for r in ranks]
    remedy = "Use trring.multiply or trring.elementwise, which round as they go."
    require_memory(cores[0], storage_of(shape_of(cores), grown), "The exact power", remedy)
    if is_symmetric:
        chain = cut_open_level(rotated(cores, bond := thinnest(ranks)))
        powers = [_symmetric_power(core, exponent) for core in chain.cores]
        return rotated(spread(powers, chain.exponent * exponent), -bond)
    root = power(cores, exponent // 2)
    square = multiply(root, root)
    return multiply(square, cores) if exponent % 2 else square


def _symmetric_power(core: Array, exponent: int) -> Array:
    """Restrict each slice's Kronecker power to symmetric tensors, which a train never leaves."""
    result = core
    for degree in range(2, exponent + 1):
        left, right = (_symmetrizer(rank, degree) for rank in core.shape[::2])
        product = times_core(like(core, left.T), kronecker(result, core))
        result = core_times(product, like(core, right))
    return result


def _symmetrizer(rank: int, degree: int) -> HostArray:
    """Return the symmetric tensors of a degree, as orthonormal columns over (one lower, index)."""
    lower, upper = (
        list(combinations_with_replacement(range(rank), k)) for k in (degree - 1, degree)
    )
    columns = {monomial: k for k, monomial in enumerate(upper)}
    basis = np.zeros((len(lower), rank, len(upper)))
    for row, index in np.ndindex(len(lower), rank):
        monomial = tuple(sorted((*lower[row], index)))
        basis[row, index, columns[monomial]] = math.sqrt(monomial.count(index) / degree)
    return basis.reshape(-1, len(upper))


def real_part(cores: Cores) -> Cores:
    """Write each slice as a real one of twice the size, and keep a corner of the product."""
    xp, bond = namespace(cores[0]), thinnest(ranks_of(cores))
    if not is_complex(cores[0]):
        return cores
    result = []
    for k, core in enumerate(cores):
        core = core if k == bond else xp.concat([core, 1j * core], axis=0)
        is_last = (k + 1) % len(cores) == bond
        result.append(
            xp.real(core) if is_last else xp.concat([xp.real(core), xp.imag(core)], axis=2)
        )
    return result
