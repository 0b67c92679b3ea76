"""From the canonical (CP) format."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self, Unpack, overload

import numpy as np

import trring_backends as backends
from trring._base import margins
from trring._base.arguments import as_integer, as_positive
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
    zeros,
)
from trring._base.info import Info
from trring._base.inputs import as_array, convert, promoted, require_together
from trring._base.integers import ceil_divide, divisors
from trring._base.options import SearchOptions
from trring._base.progress import Report
from trring._base.scaling import exponents_of, log2_peak, require_finite, times_power_of_two
from trring._base.tracing import eager_if_needed
from trring._convert.search import Conversion, cheapest
from trring._cores.chain import orthogonalize
from trring._cores.contraction import Cores
from trring._cores.edges import SMALL_RANK, rounded_sum
from trring._cores.factored import Goal, Rounded, Sequential
from trring._ring.ring import TensorRing
from trring._values.container import adopt
from trring_backends import Array, Backend, Device

# A term is left as it is while its columns are level to within this many bits. Scaling it changes
# which terms a ring's rounding finds alike.
_LEVEL_BITS = 6


class _Options(SearchOptions, total=False):
    r0: int | None
    shift: int | None


@overload
def from_cp(
    factors: Sequence[Array],
    weights: Array = None,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> TensorRing: ...
@overload
def from_cp(
    factors: Sequence[Array],
    weights: Array = None,
    *,
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[TensorRing, Info]: ...
@overload
def from_cp(
    factors: Sequence[Array],
    weights: Array = None,
    *,
    return_info: bool,
    **options: Unpack[_Options],
) -> TensorRing | tuple[TensorRing, Info]: ...
@eager_if_needed
def from_cp(
    factors: Sequence[Array],
    weights: Array = None,
    *,
    rtol: float | None = None,
    r0: int | None = None,
    shift: int | None = None,
    max_rank: int | None = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: bool = False,
    backend: Any = None,
    device: Device = None,
    return_info: bool = False,
) -> TensorRing | tuple[TensorRing, Info]:
    """Convert a sum of outer products to the smallest ring that we can find.

    The terms are dealt into ``r0`` groups of consecutive terms. The group's index travels on bond
    ``shift``, the index within the group on the next bond, and both on all others. Rounding then
    removes what the terms share. Each choice of ``shift`` and ``r0`` costs O(d n r³).

    Parameters
    ----------
    factors : sequence of arrays
        Factor ``k`` has shape ``(shape[k], r)``, with one column for each term.
    weights : array of shape (r,), optional
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    r0 : int, optional
        The number of groups. By default, every divisor of ``r`` is tried.
    shift : int, optional
        By default, every bond is tried. ``r0=1, shift=0`` gives the train.
    max_rank, max_time, seed, progress, backend, device, return_info : optional
        As for `decompose`.

    Examples
    --------
    Only the first and last axes of this array are coupled:

    >>> x = np.linspace(0, 1, 10)[:, None]
    >>> powers, ones = x ** np.arange(4), np.ones((10, 4))
    >>> factors = [powers, ones, ones, powers]
    >>> tr.from_cp(factors, r0=1, shift=0).ranks, tr.from_cp(factors).ranks
    ((1, 4, 4, 4), (4, 1, 1, 1))

    References
    ----------
    Section 4.3.2 of Mickelin and Karaman, arXiv:1807.02513.
    """
    conversion = Conversion(rtol, max_rank, max_time, seed)
    factors = adopt(factors, "factor", backend, device)
    for k, factor in enumerate(factors):
        if factor.ndim != 2 or factor.shape[1] != factors[0].shape[-1]:
            raise ValueError(
                f"Factor {k} has shape {tuple(factor.shape)}, and factor 0 has shape "
                f"{tuple(factors[0].shape)}. Factors are matrices with one column for each term."
            )
    ndim, count = len(factors), factors[0].shape[1]
    shifts = range(ndim) if shift is None else [as_integer(shift, "shift") % ndim]
    groups = divisors(count) if r0 is None else [min(as_positive(r0, "r0"), count)]
    if shift is None and len(groups) > 1:
        groups.pop()  # One term in each group is the train of the next shift.

    choices = [(shift, r0) for r0 in groups for shift in shifts]

    def search(arrays: Cores, goal: Goal, report: Report) -> Rounded:
        *factors, weights = _Terms(arrays).balanced().arrays
        factors[0] = factors[0] * weights
        if ndim == 1:
            return Rounded([namespace(weights).sum(factors[0], axis=1)[None, :, None]])
        if goal.rtol is not None or goal.max_rank:
            goal = replace(goal, log_norm=_log_norm(detached(factors)))

        def build(factors: Cores, choice: tuple[int, int], max_storage: float) -> Rounded:
            shift, r0 = choice
            return _grouped(rotated(factors, shift), r0, goal, max_storage).rolled(-shift)

        return cheapest(factors, choices, build, conversion.deadline, report)

    is_moved = isinstance(weights, list | tuple) or backend is not None or device is not None
    with backends.get(factors[0]).scope(factors[0]):
        terms = _Terms(_with_weights(factors, weights, is_moved))
    return conversion.run("from_cp", terms, search, progress, return_info)


class _Terms(Sequential):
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


def _with_weights(factors: list[Array], weights: Any, is_moved: bool) -> list[Array]:
    backend = backends.get(factors[0])
    if weights is None:
        return [*factors, zeros(factors[0], (1, factors[0].shape[1])) + 1]
    if is_moved:
        weights = convert(as_array(weights, "weights"), backend, backend.device(factors[0]))
    weights = convert(as_array(weights, "weights"))
    require_together(factors[0], weights, ("Factor 0", "weights"))
    if tuple(weights.shape) != (count := factors[0].shape[1],):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}, but {count} terms need ({count},)."
        )
    if not backend.is_traced(weights):
        require_finite(weights, "weights")
    factors, (weights,) = promoted(factors, [weights])
    return [*factors, weights[None, :]]


def _grouped(factors: Cores, r0: int, goal: Goal, max_storage: float) -> Rounded:
    """Return the ring with ``r0`` groups on bond 0, summed from a few terms at a time."""
    count = factors[0].shape[1]
    # The parts of a train share its end. Those of a ring hold whole groups, and share bond 1.
    width = ceil_divide(count, r0)
    step, bond = (SMALL_RANK, 0) if r0 == 1 else (width * max(SMALL_RANK // width, 1), 1)
    parts = list(spans(count, step))
    rings = (_ring([factor[:, span] for factor in factors], width) for span in parts)
    return rounded_sum(rings, len(parts), bond, goal, max_storage)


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
    chain = orthogonalize(Lazy(len(factors), lambda k: _core(factors[k], *routes[k : k + 2])))
    return float(xp.log(xp.linalg.vector_norm(chain.factors[0])) + math.log(2) * chain.exponent)
