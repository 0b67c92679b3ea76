"""From the canonical (CP) format."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

import trring_backends as backends
from trring._base import margins
from trring._base.arrays import (
    Lazy,
    adjoint,
    detached,
    epsilon,
    eye,
    fused,
    like,
    namespace,
    rotated,
    spans,
)
from trring._base.goal import Goal
from trring._base.integers import ceil_divide
from trring._base.progress import Report
from trring._base.scaling import exponents_of, log2_peak, times_power_of_two
from trring._base.thresholds import THRESHOLDS
from trring._convert.search import cheapest
from trring._cores.chain import cut_open
from trring._cores.contraction import Cores
from trring._cores.edges import rounded_sum
from trring._cores.factored import Rounded, Sequential
from trring._cores.rounding import round_cores
from trring_backends import Array, Backend

# A term is left as it is while its columns are level to within this many bits. Scaling it changes
# which terms a ring's rounding finds alike.
_LEVEL_BITS = 6


class Terms(Sequential):
    """The factors of a sum of outer products, and last its weights, as one row."""

    @property
    def open_ranks(self) -> Sequence[float]:
        return [1] * (len(self.arrays) - 1)

    def absorb(self, state: Array | None, axis: int, is_last: bool) -> Array:
        xp = namespace(factor := self.arrays[axis])
        state = self.arrays[-1] if state is None else state
        if is_last:
            return xp.reshape(state @ xp.matrix_transpose(factor), (-1, 1))
        return xp.reshape(state[:, None, :] * factor, (-1, factor.shape[1]))

    def balanced(self) -> Self:
        """Give the columns of a term like sizes, and its weight the size 1, if they are not."""
        xp = namespace(self.arrays[0])
        bits = xp.stack([exponents_of(log2_peak(array, 0)) for array in self.arrays])
        count = len(self.arrays) - 1
        shifts = xp.concat([xp.floor(xp.sum(bits, axis=0) / count) - bits[:-1, :], -bits[-1:, :]])
        shifts = xp.concat([shifts[:1, :] - xp.sum(shifts, axis=0), shifts[1:, :]])
        shifts = xp.where(xp.max(xp.abs(shifts), axis=0) > _LEVEL_BITS, shifts, 0 * shifts)
        arrays = [times_power_of_two(a, shifts[k, :]) for k, a in enumerate(self.arrays)]
        return replace(self, arrays=arrays)


def cheapest_grouping(
    arrays: Cores, goal: Goal, report: Report, choices: Sequence[tuple[int, int]]
) -> Rounded:
    """Convert the arrays of some `Terms`, at the best of some pairs of a shift and ``r0``."""
    *factors, weights = Terms(arrays).balanced().arrays
    factors[0] = factors[0] * weights
    if len(factors) == 1:
        return Rounded([namespace(weights).sum(factors[0], axis=1)[None, :, None]])
    if goal.rtol is not None or goal.max_rank:
        goal = replace(goal, log_norm=_log_norm(detached(factors)))

    def build(factors: Cores, choice: tuple[int, int], max_storage: float) -> Rounded:
        shift, r0 = choice
        return _grouped(rotated(factors, shift), r0, goal, max_storage).rolled(-shift)

    return cheapest(factors, choices, build, goal.deadline, report)


def _grouped(factors: Cores, r0: int, goal: Goal, max_storage: float) -> Rounded:
    """Return the ring with ``r0`` groups on bond 0, summed from a few terms at a time."""
    count = factors[0].shape[1]
    # The parts of a train share its end. Those of a ring hold whole groups, and share bond 1.
    width = ceil_divide(count, r0)
    step, bond = (
        (THRESHOLDS.unrounded_rank, 0)
        if r0 == 1
        else (width * max(THRESHOLDS.unrounded_rank // width, 1), 1)
    )
    parts = list(spans(count, step))
    rings = (_ring([factor[:, span] for factor in factors], width) for span in parts)
    return rounded_sum(rings, len(parts), bond, goal, round_cores, max_storage)


def _ring(factors: Cores, width: int) -> list[Array]:
    """Return the exact ring of some terms, in groups of up to ``width``."""
    count = factors[0].shape[1]
    on_bonds = np.divmod(np.arange(count), width)
    routes = [like(factors[0], np.eye(index.max() + 1)[index]) for index in on_bonds]
    routes += [eye(factors[0], count)] * (len(factors) - 2)
    return list(map(_core, factors, routes, rotated(routes, 1)))


@fused
def _core(backend: Backend, factor: Array, left: Array, right: Array) -> Array:
    """Put each term's column at the indices that the term uses on the two bonds."""
    return (backend.xp.matrix_transpose(left)[:, None, :] * factor) @ right


def _log_norm(factors: list[Array]) -> float:
    """Return the logarithm of the norm, or a close lower bound."""
    xp = backends.get(factors[0]).xp
    count = factors[0].shape[1]
    gram, logs = 1, 0
    for factor in factors:
        exponents = exponents_of(log2_peak(factor, 0))
        factor = times_power_of_two(factor, -exponents)
        lengths = xp.linalg.vector_norm(factor, axis=0)
        units = factor / xp.where(lengths > 0, lengths, lengths + 1)
        gram, logs = gram * (adjoint(units) @ units), logs + exponents + xp.log2(lengths)
    top = exponents_of(xp.max(logs))
    sizes = 2.0 ** (logs - top)
    squared = float(xp.real(xp.sum(gram * sizes * sizes[:, None])))
    rounding_bound = (
        margins.CANONICAL_UNITS
        * epsilon(gram)
        * (len(factors) + abs(float(top)))
        * float(xp.sum(sizes)) ** 2
    )
    if squared > 100 * rounding_bound:
        return math.log(squared - rounding_bound) / 2 + math.log(2) * float(top)

    # The terms cancel, so their Gram matrix says little. Orthogonalise their train instead.
    routes = [eye(gram, count)] * (len(factors) + 1)
    routes[0] = routes[-1] = xp.sum(routes[0], axis=1, keepdims=True)
    chain = cut_open(Lazy(len(factors), lambda k: _core(factors[k], *routes[k : k + 2])))
    return float(xp.log(xp.linalg.vector_norm(chain.factors[0])) + math.log(2) * chain.exponent)
