"""TR-SVD of a stack of arrays that fits on its device."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, takewhile

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, epsilon, like, namespace, rotated, to_host
from trring._base.effort import Deadline
from trring._base.scaling import spread
from trring._batch.batch import RingBatch, assemble
from trring._batch.cuts import FixedCuts, ToleranceCuts
from trring._batch.scale import NonFiniteItem, ScaledStack, non_finite_items, relative, scaled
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


@dataclass(frozen=True)
class Request:
    """The checked arguments of `decompose_batch`. None for ``shift`` or ``r0`` means: choose."""

    rtol: float | None
    max_rank: int | None
    ranks: tuple[int, ...] | None
    shift: int | None
    r0: int | None
    deadline: Deadline


def plan(sample: Array, request: Request) -> Request:
    """Fill in the shift and ``r0`` that do best on a few items."""
    shape, (shift, r0) = sample.shape[1:], (request.shift, request.r0)
    options = [
        replace(request, shift=axis, r0=rank)
        for axis in (range(len(shape)) if shift is None else [shift])
        for rank in (_TRIED_R0 if r0 is None else [r0])
        if r0 or (rank**2 <= shape[axis] and rank <= (request.max_rank or rank))
    ]
    enough = request.rtol or default_rtol(sample, len(shape))

    def sort_key(option: Request) -> tuple[float, int]:
        batch = compress_block(sample, option, check=False)
        return float(np.maximum(to_host(batch.errors), enough).sum()), batch.storage

    first, *others = options
    tried = chain([first], takewhile(lambda _: request.deadline.allows(), others))
    return min(tried, key=sort_key) if others else first


def compress_block(xs: Array, request: Request, *, check: bool = True) -> RingBatch:
    """Compress items at the request's shift and ``r0``, and measure the result."""
    backend, tolerance = backends.get(xs), Tolerance(request.rtol, xs, xs.ndim - 2)
    with backend.scope(xs):
        stack = scaled(backend.detach(xs) if request.ranks is None else xs)
        if stack.exponents is not None and not backend.is_traced(xs) and len(non_finite_items(xs)):
            raise NonFiniteItem
        if request.ranks is None:
            fraction = allowed_fraction(request.rtol, xs, tolerance.steps) / max(tolerance.steps, 1)
            sweep = partial(_to_tolerance, stack, request, fraction)
            try:
                batch = sweep(method_for(xs, fraction))
            except FloatingPointError:
                batch = sweep("exact")
        else:
            batch = _at_ranks(stack, request.ranks, request.shift or 0)

        # The discarded energies leave out rounding, and count errors that land on padding.
        _, r0, length, r1 = batch.cores[request.shift or 0].shape
        is_padded = r0 > 1 and r0 * r1 > min(length, math.prod(xs.shape[1:]) // length)
        has_tolerance = request.ranks is None or request.rtol is not None
        errors = batch.errors
        if is_padded or (has_tolerance and (check or tolerance.limit < tolerance.rounding)):
            errors = _measured(batch, stack)
        if check and request.ranks is None:
            allowed = np.maximum(to_host(batch.errors) + tolerance.rounding, tolerance.limit)
            if not np.all(to_host(errors) <= allowed):
                errors = _measured(batch := sweep("svd"), stack)
        cores = batch.cores if stack.exponents is None else spread(batch.cores, stack.exponents)
        return RingBatch._of(cores, batch._layout, [errors])


def _measured(batch: RingBatch, stack: ScaledStack) -> Array:
    """Measure each item's relative error."""
    targets = namespace(stack.items).reshape(stack.items, (len(batch), -1))
    factors = list(map(left_unfolding, batch.cores))
    return relative(product_residuals(targets, factors), stack.energies)


def _to_tolerance(
    stack: ScaledStack, request: Request, fraction: float, method: Method
) -> RingBatch:
    xs, shift, r0 = stack.items, request.shift or 0, request.r0 or 1
    count, *shape = xs.shape
    if len(shape) == 1:
        return _at_ranks(stack, (1,), 0)
    sizes, cap = rotated(shape, shift), request.max_rank or math.prod(shape)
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


def _at_ranks(stack: ScaledStack, ranks: tuple[int, ...], shift: int) -> RingBatch:
    xs, sure = stack.items, method_for(stack.items, 0.0)

    def attempt(method: Method) -> RingBatch:
        cuts = FixedCuts(method)

        def split(unfolding: Array, rank: int) -> tuple[Array, Array]:
            basis = cuts(unfolding, rank)
            return basis, project(basis, unfolding)

        cores = fixed.at_ranks(xs, ranks, shift, split, (xs.shape[0],))
        spent = cuts.spent(namespace(xs).zeros_like(stack.energies))
        return RingBatch._of(cores, None, [relative(spent, stack.energies)])

    if backends.get(xs).is_tracked(xs):
        return attempt(sure)
    # A plain Gram matrix does if every error turns out either well above its noise or negligible.
    batch = attempt("gram" if sure == "exact" else sure)
    errors = to_host(batch.errors)
    resolved = errors**2 >= (10 * GRAM_RESOLUTION * epsilon(xs) if sure == "exact" else 0)
    negligible = errors <= default_rtol(xs, len(ranks) - 1)
    return batch if np.all(resolved | negligible) else attempt("exact")
