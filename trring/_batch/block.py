"""TR-SVD of a stack of arrays that fits on its device."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, takewhile

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, epsilon, like, namespace, rotated, to_host
from trring._base.goal import Goal
from trring._base.scaling import spread
from trring._batch.batch import RingBatch, assemble, capped_items
from trring._batch.cuts import FixedCuts, ToleranceCuts
from trring._batch.scale import NonFiniteItem, ScaledStack, non_finite_items, relative, scaled
from trring._check.guarantee import Outcome, verified
from trring._check.tolerance import Tolerance, allowed_fraction, default_rtol
from trring._cores.contraction import left_unfolding
from trring._kernels.checks import product_residuals
from trring._kernels.products import project
from trring._kernels.stacked import GRAM_RESOLUTION, Method, method_for
from trring._kernels.unfolding import unfold
from trring._svd import fixed
from trring._svd.sweep import sweep
from trring_backends import Array

# The values of r0 that are tried on a sample, as far as the axis is long enough.
_TRIED_R0 = (1, 2, 3, 4, 6, 8)


@dataclass(frozen=True, kw_only=True)
class BatchGoal(Goal):
    """A goal for each item, and the sweep's options. None for ``shift`` or ``r0`` means: choose."""

    ranks: tuple[int, ...] | None
    shift: int | None
    r0: int | None


def plan(sample: Array, goal: BatchGoal) -> BatchGoal:
    """Fill in the shift and ``r0`` that do best on a few items."""
    shape, (shift, r0) = sample.shape[1:], (goal.shift, goal.r0)
    options = [
        replace(goal, shift=axis, r0=rank)
        for axis in (range(len(shape)) if shift is None else [shift])
        for rank in (_TRIED_R0 if r0 is None else [r0])
        if r0 or (rank**2 <= shape[axis] and rank <= (goal.max_rank or rank))
    ]
    enough = goal.rtol or default_rtol(sample, len(shape))

    def sort_key(option: BatchGoal) -> tuple[float, int]:
        batch = compress_block(sample, option, check=False)
        return float(np.maximum(to_host(batch.errors), enough).sum()), batch.storage

    first, *others = options
    tried = chain([first], takewhile(lambda _: goal.deadline.allows(), others))
    return min(tried, key=sort_key) if others else first


def compress_block(xs: Array, goal: BatchGoal, *, check: bool = True) -> RingBatch:
    """Compress items at the goal's shift and ``r0``. The caller warns of any miss."""
    backend, tolerance = backends.get(xs), Tolerance(goal.rtol, xs, xs.ndim - 2)
    with backend.scope(xs):
        stack = scaled(backend.detach(xs) if goal.ranks is None else xs)
        if stack.exponents is not None and not backend.is_traced(xs) and len(non_finite_items(xs)):
            raise NonFiniteItem
        batch = _swept(stack, goal, tolerance.steps)
        # The discarded energies leave out rounding, and count errors that land on padding.
        _, r0, length, r1 = batch.cores[goal.shift or 0].shape
        is_padded = r0 > 1 and r0 * r1 > min(length, math.prod(xs.shape[1:]) // length)
        if check and (goal.ranks is None or goal.rtol is not None):
            batch = _verified(batch, stack, goal, tolerance)
        elif is_padded or tolerance.limit < tolerance.rounding:
            batch = _measured(batch, stack)
        cores = batch.cores if stack.exponents is None else spread(batch.cores, stack.exponents)
        return RingBatch._of(cores, batch._layout, [batch.errors])


def _verified(
    batch: RingBatch, stack: ScaledStack, goal: BatchGoal, tolerance: Tolerance
) -> RingBatch:
    """Measure every item. If one has missed, all take the exact path."""

    def claimed(batch: RingBatch) -> Outcome[RingBatch]:
        is_capped = goal.ranks is not None or capped_items(batch, goal.max_rank)
        return Outcome(batch, to_host(batch.errors), is_capped)

    return verified(
        claimed(batch),
        tolerance,
        lambda outcome: claimed(_measured(outcome.value, stack)),
        lambda failed: claimed(_swept(stack, replace(goal, exact=True), tolerance.steps)),
    ).value


def _swept(stack: ScaledStack, goal: BatchGoal, steps: int) -> RingBatch:
    """Run TR-SVD. The errors are what it has discarded."""
    if goal.ranks is not None:
        return _at_ranks(stack, goal.ranks, goal.shift or 0, goal.exact)
    fraction = allowed_fraction(goal.rtol, stack.items, steps) / max(steps, 1)
    sweep = partial(_to_tolerance, stack, goal, fraction)
    try:
        return sweep("svd" if goal.exact else method_for(stack.items, fraction))
    except FloatingPointError:
        return sweep("exact")


def _measured(batch: RingBatch, stack: ScaledStack) -> RingBatch:
    """Return the same batch, with each item's true relative error."""
    targets = namespace(stack.items).reshape(stack.items, (len(batch), -1))
    factors = list(map(left_unfolding, batch.cores))
    errors = relative(product_residuals(targets, factors), stack.energies)
    return RingBatch._of(batch.cores, batch._layout, [errors])


def _to_tolerance(
    stack: ScaledStack, goal: BatchGoal, fraction: float, method: Method
) -> RingBatch:
    xs, shift, r0 = stack.items, goal.shift or 0, goal.r0 or 1
    count, *shape = xs.shape
    if len(shape) == 1:
        return _at_ranks(stack, (1,), 0, goal.exact)
    sizes, cap = rotated(shape, shift), goal.max_rank or math.prod(shape)
    cuts = ToleranceCuts(method, fraction * to_host(stack.energies))
    ranks: list[HostArray] = [np.full(count, r0)]

    def cut(unfolding: Array, bond: int) -> tuple[Array, Array]:
        # The rows that only pad an item add nothing to its rank.
        own_rows = sizes[bond - 1] * ranks[-1]
        basis, rank = cuts(unfolding, np.minimum(own_rows, cap), own_rows, r0 if bond == 1 else 1)
        ranks.append(rank)
        return basis, project(basis, unfolding)

    first = cut(unfold(xs, shape, shift, stack=(count,)), 1)
    cores = rotated(list(sweep(*first, sizes, r0, cut)), -shift)
    errors = relative(like(stack.energies, cuts.spent), stack.energies)
    return assemble(cores, np.stack(rotated(ranks, -shift), axis=1), errors)


def _at_ranks(stack: ScaledStack, ranks: tuple[int, ...], shift: int, exact: bool) -> RingBatch:
    xs, sure = stack.items, method_for(stack.items, 0.0)

    def attempt(method: Method) -> RingBatch:
        cuts = FixedCuts(method)

        def split(unfolding: Array, rank: int) -> tuple[Array, Array]:
            basis = cuts(unfolding, rank)
            return basis, project(basis, unfolding)

        cores = fixed.at_ranks(xs, ranks, shift, split, (xs.shape[0],))
        spent = cuts.spent(namespace(xs).zeros_like(stack.energies))
        return RingBatch._of(cores, None, [relative(spent, stack.energies)])

    if exact or backends.get(xs).is_tracked(xs):
        return attempt("svd" if exact else sure)
    # A plain Gram matrix does if every error turns out either well above its noise or negligible.
    batch = attempt("gram" if sure == "exact" else sure)
    errors = to_host(batch.errors)
    resolved = errors**2 >= (10 * GRAM_RESOLUTION * epsilon(xs) if sure == "exact" else 0)
    negligible = errors <= default_rtol(xs, len(ranks) - 1)
    return batch if np.all(resolved | negligible) else attempt("exact")
