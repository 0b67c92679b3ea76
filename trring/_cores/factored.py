"""Rings, and other formats that unfold axis by axis, as the check of a result sees them."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

import trring_backends as backends
from trring._base.arrays import namespace, precision, rotated, size, to_host
from trring._base.goal import Goal
from trring._base.integers import thinnest
from trring._base.scaling import peak, spread, times_power_of_two
from trring._base.thresholds import THRESHOLDS
from trring._check.factored import Factored, Reduce, checked_factors
from trring._check.guarantee import Outcome
from trring._check.tolerance import Tolerance
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores, ranks_of, slices_of, trace
from trring._kernels.dispatch import has_twins, hosted, unhosted
from trring_backends import Array


class Sequential(Factored):
    """A format that can be contracted one axis after another, round the ring."""

    @property
    @abstractmethod
    def open_ranks(self) -> Sequence[float]:
        """For each axis, the rank that a sweep has to carry along if it starts there."""

    @abstractmethod
    def absorb(self, state: Array | None, axis: int, is_last: bool) -> Array:
        """Extend the rows of a partial contraction by an axis. The first has no ``state``."""

    def sweep(self, others: Sequence["Sequential"], reduce: Reduce) -> list[Array]:
        values = [self, *others]
        # Any third value is a perturbed copy of the first.
        costs = [sum(ranks) for ranks in zip(*(v.open_ranks for v in values[:2]), strict=True)]
        axes = rotated(range(len(costs)), thinnest(costs))
        states: list[Any] = [None] * len(values)
        for axis in axes:
            pairs = zip(values, states, strict=True)
            states = reduce([value.absorb(state, axis, axis == axes[-1]) for value, state in pairs])
        return states


class OfRings(Sequential):
    """A format whose arrays are the cores of one or more rings."""

    @abstractmethod
    def rebalanced(self) -> Cores:
        """Return the arrays, with each ring `rebalanced`."""

    def balanced(self) -> Self:
        # The scale of tiny cores moves into the exponent, where it cannot underflow.
        cores = self.rebalanced()
        bits = np.frexp(to_host(namespace(cores[0]).stack(list(map(peak, cores)))))[1]
        shifts = np.where(bits < -precision(cores[0]).maxexp // 4, bits, 0).tolist()
        arrays = [times_power_of_two(core, -n) for core, n in zip(cores, shifts, strict=True)]
        return replace(self, arrays=arrays, exponent=self.exponent + sum(shifts))


@dataclass(frozen=True)
class RingCores(OfRings):
    """The cores of a ring, or of a stack of rings."""

    @property
    def open_ranks(self) -> Sequence[float]:
        return ranks_of(self.arrays)

    def absorb(self, state: Array | None, axis: int, is_last: bool) -> Array:
        return absorb_core(state, self.arrays[axis], is_last)

    def rebalanced(self) -> Cores:
        return rebalanced(self.arrays)


def absorb_core(state: Array | None, core: Array, is_last: bool) -> Array:
    """`Sequential.absorb` for a ring, whose state has the open bond and the next as its columns."""
    xp, (*stack, rank, length, _) = namespace(core), core.shape
    if state is None:
        slices = trace(core) if is_last else slices_of(core)
        return xp.reshape(slices, (*stack, length, -1))
    rows = state.shape[-2]
    if is_last:
        closing = xp.reshape(xp.moveaxis(core, -1, -3), (*stack, -1, length))
        return xp.reshape(state @ closing, (*stack, -1, 1))
    if state.shape[-1] == rank:
        product = state @ xp.reshape(core, (*stack, rank, -1))
    else:
        slices = slices_of(core)[..., None, :, :, :]
        product = xp.reshape(state, (*stack, rows, 1, -1, rank)) @ slices
    return xp.reshape(product, (*stack, rows * length, -1))


@dataclass(frozen=True)
class Rounded:
    """Cores, their relative error or a bound on it, and whether a rank limit has set that.

    Without an ``rtol`` the bound is not worked out: it is zero, or under a limit infinite.
    """

    cores: Cores
    relative_error: Any = 0.0
    is_capped: bool = False

    def sort_key(self) -> tuple[float, int]:
        """Order rings: those that no cap has spoilt by storage, then the others by error."""
        return self.relative_error if self.is_capped else 0.0, sum(map(size, self.cores))

    def rolled(self, shift: int) -> "Rounded":
        return replace(self, cores=rotated(self.cores, shift))


def checked_ring(
    source: Sequential,
    compute: Callable[[Cores, Goal], Rounded],
    goal: Goal,
    *,
    measure: bool = False,
) -> Rounded:
    """Make a ring from the arrays of a source, under the guarantee.

    The ranks are chosen where small operations and new shapes are cheap, and the result comes back.
    """

    def attempt(source: Sequential, goal: Goal) -> Outcome[RingCores]:
        rounded = compute(source.arrays, goal)
        cores = spread(rounded.cores, source.exponent)
        return Outcome(RingCores(cores), rounded.relative_error, rounded.is_capped)

    like = source.arrays[0]
    if all(map(has_twins, source.arrays)):
        source = source.map(hosted)
    elif sum(map(size, source.arrays)) <= THRESHOLDS.host_storage:
        source = source.map(backends.get(like).for_few_shapes)
    tolerance = Tolerance(goal.rtol, like, len(source.open_ranks))
    outcome = checked_factors(source, attempt, goal, tolerance, measure)
    return Rounded(unhosted(outcome.value.arrays, like), outcome.relative_error, outcome.is_capped)


def computed_on_host(function: Callable[..., Array], *groups: Cores) -> Array:
    """Call a function of lists of constants where small operations of many shapes are cheap."""
    like, backend = groups[0][0], backends.get(groups[0][0])
    if any(backend.is_tracked(array) for group in groups for array in group):
        return function(*groups)
    moved = ([backend.for_few_shapes(array) for array in group] for group in groups)
    result = function(*(list(map(hosted, group)) for group in moved))
    return unhosted([np.asarray(result) if isinstance(result, np.generic) else result], like)[0]
