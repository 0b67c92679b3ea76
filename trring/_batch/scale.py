"""Bringing every item of a stack to a moderate scale, whatever the others' is."""

from typing import NamedTuple

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, fused, namespace, take, to_host
from trring._base.scaling import exponents_of, is_moderate, peak, times_power_of_two
from trring._kernels.norms import item_energies
from trring_backends import Array, Backend


class NonFiniteItem(Exception):
    """Some item of a stack holds NaN or infinity."""


class ScaledStack(NamedTuple):
    """Items of moderate scale, their squared norms, and the exponents taken out, if any were."""

    items: Array
    energies: Array
    exponents: Array | None

    def taken(self, items: HostArray) -> "ScaledStack":
        """Select items, as they are scaled."""
        return ScaledStack(take(self.items, items, 0), take(self.energies, items, 0), None)


def scaled(xs: Array) -> ScaledStack:
    """Divide each finite item by a power of two. A stack of moderate scale is not copied."""
    backend, energies = backends.get(xs), item_energies(xs)
    if not backend.is_traced(xs) and is_moderate(to_host(energies), xs):
        return ScaledStack(xs, energies, None)
    exponents = exponents_of(backend.xp.log2(_peaks(xs)))
    xs = times_power_of_two(xs, backend.xp.reshape(-exponents, (-1,) + (1,) * (xs.ndim - 1)))
    return ScaledStack(xs, item_energies(xs), exponents)


def non_finite_items(xs: Array) -> HostArray:
    """Return the indices of the items that hold NaN or infinity."""
    finite = np.isfinite(to_host(item_energies(xs)))
    # A squared norm may also be infinite by overflow.
    return np.flatnonzero(~(finite if finite.all() else np.isfinite(to_host(_peaks(xs)))))


def _peaks(xs: Array) -> Array:
    return peak(namespace(xs).reshape(xs, (xs.shape[0], -1)), (1,))


@fused
def relative(backend: Backend, squared_errors: Array, energies: Array) -> Array:
    """Turn squared errors into relative ones. A zero item has none."""
    xp = backend.xp
    return xp.sqrt(squared_errors / xp.where(energies > 0, energies, xp.ones_like(energies)))
