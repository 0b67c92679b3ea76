"""TR-SVD of a stack of arrays that fits on its device."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, takewhile

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, epsilon, like, namespace, rotated, size, to_host
from trring._base.goal import Goal
from trring._base.scaling import spread
from trring._batch.batch import RingBatch, assemble, of_equal_ranks
from trring._batch.cuts import FixedCuts, ToleranceCuts
from trring._batch.scale import NonFiniteItem, ScaledStack, non_finite_items, relative, scaled
from trring._batch.stack import RingStack
from trring._check.tolerance import Tolerance, allowed_fraction, default_rtol
from trring._cores.contraction import left_unfolding
from trring._kernels.checks import product_residuals
from trring._kernels.dispatch import has_twins
from trring._kernels.products import project
from trring._kernels.stacked import Method, method_for
from trring._kernels.unfolding import unfold
from trring._svd import fixed
from trring._svd.sweep import sweep
from trring_backends import Array

# The values of r0 that are tried on a sample, as far as the axis is long enough.
_TRIED_R0 = (1, 2, 3, 4, 6, 8)
#: The most entries of that sample, unless one item has more.
SAMPLE_ENTRIES = 2**20
# From a squared error of so many epsilons for each pair of vectors on, those of a Gram matrix leave
# at most about 2% more error than the singular vectors.
_GRAM_EXCESS = 1 / 4


@dataclass(frozen=True, kw_only=True)
class BatchGoal(Goal):
    """A goal for each item, and the sweep's options. None for ``shift`` or ``r0`` means: choose."""

    ranks: tuple[int, ...] | None
    shift: int | None
    r0: int | None


def plan(sample: Array, goal: BatchGoal) -> BatchGoal:
    """Fill in the shift and ``r0`` that do best on a few items."""
    shape, (shift, r0) = sample.shape[1:], (goal.shift, goal.r0)
    if (shift is None or r0 is None) and size(sample) <= SAMPLE_ENTRIES:
        # Many small sweeps cost an accelerator far more than one read does.
        sample = backends.get(sample).to_numpy(sample)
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
        rings = _swept(stack, goal, tolerance.steps)
        # The discarded energies leave out rounding, and count errors that land on padding.
        _, r0, length, r1 = rings.cores[goal.shift or 0].shape
        is_padded = r0 > 1 and r0 * r1 > min(length, math.prod(xs.shape[1:]) // length)
        if check and (goal.ranks is None or goal.rtol is not None):
            rings = _verified(rings, stack, goal, tolerance)
        elif is_padded or tolerance.limit < tolerance.rounding:
            rings = _measured(rings, stack)
        if stack.exponents is not None:
            rings = rings._replace(cores=spread(rings.cores, stack.exponents))
        return assemble(rings) if goal.ranks is None else of_equal_ranks(rings)


def _verified(
    rings: RingStack, stack: ScaledStack, goal: BatchGoal, tolerance: Tolerance
) -> RingStack:
    """Measure every item. Those that have missed take the exact path, together."""
    is_capped = goal.ranks is not None or rings.is_capped(goal.max_rank)
    discarded = np.where(is_capped, to_host(rings.errors), 0) if np.any(is_capped) else 0
    rings = _measured(rings, stack)
    if not len(items := np.flatnonzero(~tolerance.explains(to_host(rings.errors), discarded))):
        return rings
    failed = stack.taken(items)
    redone = _swept(failed, replace(goal, exact=True), tolerance.steps)
    return rings.replaced(items, _measured(redone, failed))


def _swept(stack: ScaledStack, goal: BatchGoal, steps: int) -> RingStack:
    """Run TR-SVD. The errors are what it has discarded."""
    if goal.ranks is not None:
        return _at_ranks(stack, goal.ranks, goal.shift or 0, goal.exact)
    fraction = allowed_fraction(goal.rtol, stack.items, steps) / max(steps, 1)
    sweep = partial(_to_tolerance, stack, goal, fraction)
    try:
        return sweep("svd" if goal.exact else method_for(stack.items, fraction))
    except FloatingPointError:
        return sweep("exact")


def _measured(rings: RingStack, stack: ScaledStack) -> RingStack:
    """Return the same rings, with each item's true relative error."""
    targets = namespace(stack.items).reshape(stack.items, (len(rings.ranks), -1))
    factors = list(map(left_unfolding, rings.cores))
    return rings._replace(errors=relative(product_residuals(targets, factors), stack.energies))


def _to_tolerance(
    stack: ScaledStack, goal: BatchGoal, fraction: float, method: Method
) -> RingStack:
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
    return RingStack(cores, np.stack(rotated(ranks, -shift), axis=1), errors)


def _at_ranks(stack: ScaledStack, ranks: tuple[int, ...], shift: int, exact: bool) -> RingStack:
    xs, sure = stack.items, method_for(stack.items, 0.0)

    def attempt(stack: ScaledStack, method: Method) -> RingStack:
        cuts = FixedCuts(method)

        def split(unfolding: Array, rank: int) -> tuple[Array, Array]:
            basis = cuts(unfolding, rank)
            return basis, project(basis, unfolding)

        cores = fixed.at_ranks(stack.items, ranks, shift, split, stack.items.shape[:1])
        return RingStack.unpadded(cores, relative(cuts.spent(stack.energies), stack.energies))

    if exact or backends.get(xs).is_tracked(xs):
        return attempt(stack, "svd" if exact else sure)
    # In single precision, a twin finds out for itself which items need more than a Gram matrix.
    rings = attempt(stack, first := sure if sure != "exact" and has_twins(xs) else "gram")
    errors, width = to_host(rings.errors), max(ranks) * ranks[shift]
    is_resolved = errors**2 >= (first == "gram") * max(width, 4) ** 2 * _GRAM_EXCESS * epsilon(xs)
    is_negligible = errors <= default_rtol(xs, len(ranks) - 1)
    if not len(items := np.flatnonzero(~(is_resolved | is_negligible))):
        return rings
    method = sure if np.isfinite(errors).all() else "exact"
    return rings.replaced(items, attempt(stack.taken(items), method))
