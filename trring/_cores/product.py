"""The entrywise product of two rings, rounded as it is formed.

The zip-up of Stoudenmire and White takes one axis at a time, and holds only a matrix from the bond
of the result to the pairs of the factors' bonds. It truncates that matrix without knowing the rest
of the product, so its own singular values do not bound the error. Here what it discards is carried
on to the last axis, in a few rows, and that does give a bound. The result is then rounded.
On a grid that is smaller than that matrix, the product is formed entry by entry.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import trring_backends as backends
from trring._base.arrays import adjoint, namespace, pad, rotated, size, spans, tails, take, to_host
from trring._base.call import Call
from trring._base.goal import Goal
from trring._base.inputs import require_memory
from trring._base.integers import thinnest
from trring._base.progress import Report, silent
from trring._base.scaling import largest_magnitude, quotient, spread, times_power_of_two
from trring._check.tolerance import default_rtol
from trring._cores import arithmetic, contraction
from trring._cores.balancing import rebalanced
from trring._cores.chain import Chain, cut_open_level
from trring._cores.contraction import Cores, halves, merge, ranks_of, shape_of, trace
from trring._cores.factored import OfRings, Rounded, checked_ring
from trring._cores.norm import log_norm, relative_distance
from trring._cores.precision import from_double, to_double
from trring._cores.reshaping import regrouped, rounded_train
from trring._cores.rounding import round_cores, round_ring
from trring._kernels.norms import energy, normalize
from trring._kernels.products import project
from trring._linalg.residual import Residual, sketch_slack
from trring._linalg.truncation import Limit, Uncut, analyse
from trring_backends import Array

# The share of the tolerance for the zip-up. Rounding spends the rest far better.
_ZIP_SHARE = 0.05
# A zip-up aims this much lower than it needs to, so that it seldom has to be repeated.
_ZIP_MARGIN = 4
# A cut of this share of the default tolerance discards only rounding noise.
_NOISE_SHARE = 1 / 4
# Under a cap, the zip-up keeps this many times the rank, and so many more.
_CAP_FACTOR, _CAP_EXTRA = 2, 32
# Up to this rank of the exact product, a measurement carries all of it.
_MEASURED_RANK = 256
# An unfolding is held this many times over while it is weighted and truncated.
_UNFOLDING_COPIES = 4
# For each unit of rank, a dense entry takes about this many times the work of a zip-up's.
_DENSE_COST = 8


def multiply(first: Cores, second: Cores, call: Call) -> Rounded:
    """Multiply and round as a user asked, under the guarantee."""
    if any(map(backends.get(first[0]).is_tracked, (*first, *second))):
        return round_ring(arithmetic.multiply(first, second), call)

    def compute(both: Cores, goal: Goal) -> Rounded:
        method = _dense_product if _is_dense_cheaper(*halves(both)) else _rounded_product
        return method(*halves(both), goal, call.report)

    source = EntrywiseProduct([*first, *second]).balanced()
    return checked_ring(source, compute, call.goal, measure=call.measures)


class EntrywiseProduct(OfRings):
    """The cores of two rings, one after the other, as their entrywise product."""

    @property
    def open_ranks(self) -> Sequence[float]:
        return _product_ranks(*halves(self.arrays))

    def absorb(self, state: Array | None, axis: int, is_last: bool) -> Array:
        a, b = self.arrays[axis], self.arrays[len(self.arrays) // 2 + axis]
        xp, length = namespace(a), a.shape[1]
        if state is None and is_last:
            return (trace(a) * trace(b))[:, None]
        if state is None:
            return xp.reshape(xp.moveaxis(arithmetic.kronecker(a, b), 1, 0), (length, -1))
        rows = state.shape[0]
        slices = xp.reshape(_extended(state, a, b), (rows, -1, length, a.shape[2] * b.shape[2]))
        slices = trace(slices) if is_last else xp.moveaxis(slices, 1, 2)
        return xp.reshape(slices, (rows * length, -1))

    def rebalanced(self) -> Cores:
        return [core for ring in halves(self.arrays) for core in rebalanced(ring)]

    def distance(self, other: OfRings) -> float:
        """Measure the error. For high ranks, do so against a zip-up that is far finer."""
        if max(self.open_ranks) <= _MEASURED_RANK:
            return super().distance(other)
        cap = _CAP_FACTOR * int(max(other.open_ranks)) + _MEASURED_RANK
        fine = _zipped(*halves(self.arrays), Goal(_noise(self.arrays[0]), cap), silent)
        gap = relative_distance(other.arrays, spread(fine.cores, self.exponent - other.exponent))
        distance = math.hypot(gap, fine.estimate)
        return distance / math.hypot(1, fine.estimate)


@dataclass(frozen=True)
class Zipped:
    """A ring near the product, an estimate of its relative error, and a bound on that."""

    cores: Cores
    estimate: float
    bound: float
    is_capped: bool


def _is_dense_cheaper(first: Cores, second: Cores) -> bool:
    """Tell whether the grid is so small that a zip-up would take both more work and more memory."""
    entries, widest = math.prod(shape_of(first)), max(_product_ranks(first, second))
    unfolding = max(
        max(a.shape[0], b.shape[0]) * a.shape[1] * a.shape[2] * b.shape[2]
        for a, b in zip(first, second, strict=True)
    )
    # A zip-up cannot truncate its last axes, whose entries number about the product's rank.
    return bool(_DENSE_COST * entries <= widest**2 and entries <= _UNFOLDING_COPIES * unfolding)


def _dense_product(first: Cores, second: Cores, goal: Goal, report: Report) -> Rounded:
    """Multiply the dense arrays in double precision, and round that to a train."""
    one, other = (cut_open_level(to_double(cores)) for cores in (first, second))
    a, b = (contraction.full([merge(arc) for arc in _arcs(x.cores)]) for x in (one, other))
    values, _, shift = normalize(namespace(a).reshape(a * b, (-1,)))
    rounded = rounded_train(from_double([values], first[0])[0], shape_of(first), goal)
    report(sum(map(size, rounded.cores)), rounded.relative_error)
    exponent = int(one.exponent) + int(other.exponent) + shift
    return replace(rounded, cores=spread(rounded.cores, exponent))


def _arcs(cores: Cores) -> list[Cores]:
    """Part a ring in two, since some devices limit how many axes an array can have."""
    return [arc for arc in halves(cores) if arc]


def _rounded_product(first: Cores, second: Cores, goal: Goal, report: Report) -> Rounded:
    """Zip ever more finely until the bound allows it, and round with the rest of the tolerance."""
    model, d, first, second = first[0], len(first), to_double(first), to_double(second)
    rtol = default_rtol(model, d) if goal.rtol is None else min(goal.rtol, 1.0)
    aim, noise = _ZIP_SHARE * rtol, _noise(first[0]) if rtol else 0.0
    cap = goal.max_rank and _CAP_FACTOR * goal.max_rank + _CAP_EXTRA
    cut = max(aim / (_ZIP_MARGIN * math.sqrt(d) * sketch_slack(d)), noise)
    while True:
        zipped = _zipped(first, second, replace(goal, rtol=cut, max_rank=cap), report)
        if zipped.is_capped or zipped.bound <= aim or not cut:
            spent = zipped.bound
            break
        if cut == noise and zipped.estimate <= max(aim, default_rtol(first[0], d)):
            spent = zipped.estimate  # It is rounding, which is for the check to judge.
            break
        cut = max(cut * aim / (_ZIP_MARGIN * zipped.bound), noise) if cut > noise else 0.0
    left = goal.rtol and max(rtol - min(spent, aim) * (1 + rtol), 0.0)
    rounded = round_cores(from_double(zipped.cores, model), replace(goal, rtol=left))
    error = spent + rounded.relative_error * (1 + spent)
    return Rounded(rounded.cores, error, rounded.is_capped or (zipped.is_capped and spent > aim))


def _zipped(first: Cores, second: Cores, goal: Goal, report: Report) -> Zipped:
    """Zip from the thinnest bond. The goal is for each cut, relative to what it cuts."""
    bond = thinnest(_product_ranks(first, second))
    shape = rotated(shape_of(first), bond)
    one, other = map(
        cut_open_level, _with_merged_tails(rotated(first, bond), rotated(second, bond))
    )
    xp, exponent = namespace(first[0]), int(one.exponent) + int(other.exponent)
    residual = Residual(np.random.default_rng(goal.seed))
    start, is_capped = _open_bond(one, other, goal, residual)
    state, cores = start, []
    for k, (a, b) in enumerate(zip(one.cores, other.cores, strict=True), 1):
        rank, length, width = state.shape[0], a.shape[1], a.shape[2] * b.shape[2]
        entries = _UNFOLDING_COPIES * rank * length * width
        require_memory(a, entries, "The product", "Loosen rtol, or pass max_rank.")
        unfolding = _extended(state, a, b)
        shift = math.frexp(largest_magnitude(unfolding))[1]
        unfolding, exponent = times_power_of_two(unfolding, -shift), exponent + shift
        if residual.rows is not None:
            residual.rows = times_power_of_two(_extended(residual.rows, a, b), -shift)
        if k == len(one.cores):
            break
        basis = _basis(unfolding, one.factors[k], other.factors[k], goal)
        state = project(basis, unfolding)
        residual.add(unfolding, basis, state)
        is_capped |= basis.shape[1] == goal.max_rank
        cores.append(xp.reshape(basis, (rank, length, -1)))
        report(sum(map(size, cores)), math.nan)

    last = xp.reshape(unfolding @ adjoint(start), (rank, length, -1))
    cores += regrouped([last], shape[len(cores) :])
    # The trace of the open ring's error is at most √(open rank) times its norm.
    missed = math.sqrt(start.shape[1]) * residual.norm
    # All of a train's norm is in its last core, since the others are orthonormal.
    holders = [xp.reshape(last, (1, -1, 1))] if start.shape[1] == 1 else cores
    estimate = quotient(missed, 1.0, -float(log_norm(holders)) / math.log(2)) if missed else 0.0
    bound = estimate * residual.slack
    bound = bound / (1 - bound) if bound < 1 / 2 else 2 * bound
    return Zipped(rotated(spread(cores, exponent), -bond), estimate, bound, is_capped)


def _with_merged_tails(first: Cores, second: Cores) -> list[Cores]:
    """Merge the last cores, as far as they have fewer entries than the product's rank before them.

    A zip-up cannot see that so short a tail limits the rank.
    """
    shape, ranks = shape_of(first), _product_ranks(first, second)
    if math.prod(shape) <= ranks[0] ** 2:
        # Two wide rings on few points: the open bond alone would outgrow the result.
        xp, rings = namespace(first[0]), (first, second)
        return [[xp.reshape(contraction.full(rebalanced(x)), (1, -1, 1))] for x in rings]
    tail, entries = len(shape) - 1, ranks[0]
    for k in reversed(range(len(shape))):
        if (entries := entries * shape[k]) <= ranks[k]:
            tail = k
    return [[*x[:tail], merge(x[tail:])] for x in map(rebalanced, (first, second))]


def _open_bond(one: Chain, other: Chain, goal: Goal, residual: Residual) -> tuple[Array, bool]:
    """Return orthonormal rows for the pairs of the two open bonds, and whether a cap set them."""
    backend, factors = backends.get(one.factors[0]), (one.factors[0], other.factors[0])
    # The singular vectors of a Kronecker product are the products of its factors'.
    (u, s), (v, t) = (backend.svd(pad(w, (w.shape[0],) * 2))[:2] for w in factors)
    weights = np.outer(to_host(s), to_host(t)).ravel() ** 2
    order, total = np.argsort(-weights, kind="stable"), float(weights.sum())
    limit = Limit((goal.rtol or 0) ** 2 * total, total, goal.max_rank)
    rank = (
        limit.rank(tails(weights[order])) if goal.rtol else min(len(order), limit.max_rank or 2**63)
    )
    require_memory(u, len(order) ** 2, "The product", "Round the two rings first.")

    def rows(chosen: Array) -> Array:
        left, right = (
            take(adjoint(w), i, axis=0)
            for w, i in zip((u, v), divmod(chosen, t.shape[0]), strict=True)
        )
        return backend.xp.reshape(left[:, :, None] * right[:, None, :], (len(chosen), -1))

    if rank < len(order):
        residual.include(rows(order[rank:]))
    return rows(order[:rank]), rank == goal.max_rank


def _basis(unfolding: Array, one: Array, other: Array, goal: Goal) -> Array:
    """Truncate an unfolding, with each factor's bond weighted by the rest of that factor."""
    backend, rows = backends.get(unfolding), unfolding.shape[0]
    if not goal.rtol and min(unfolding.shape) <= (goal.max_rank or math.inf):
        return (
            Uncut(unfolding).basis(rows) if rows <= unfolding.shape[1] else backend.qr(unfolding)[0]
        )
    weighted = _extended(unfolding, one[:, None, :], other[:, None, :])
    total = energy(weighted)
    limit = Limit((goal.rtol or 0) ** 2 * total, total, goal.max_rank, goal.seed, True, goal.exact)
    truncation = analyse(weighted, limit)
    return truncation.basis(truncation.rank)


def _extended(state: Array, a: Array, b: Array) -> Array:
    """Multiply a matrix by the Kronecker products of two cores' slices, and unfold the result."""
    backend, (ra, length, sa), (rb, _, sb) = backends.get(a), a.shape, b.shape
    xp, state = backend.xp, backend.xp.reshape(state, (-1, ra, rb))
    a, blocks = xp.moveaxis(a, 0, 2), []  # (length, sa, ra)
    room = backend.block_size(a) // (max(ra, sa) * sb)
    step = max(min(length, math.isqrt(room)), 1)
    for rows in spans(state.shape[0], max(room // step, 1)):
        matrix, count, parts = xp.reshape(state[rows, ...], (-1, rb)), rows.stop - rows.start, []
        for span in spans(length, step):
            half = matrix @ xp.reshape(b[:, span, :], (rb, -1))
            half = xp.permute_dims(xp.reshape(half, (count, ra, -1, sb)), (2, 1, 0, 3))
            whole = a[span, ...] @ xp.reshape(half, (-1, ra, count * sb))
            parts.append(xp.moveaxis(xp.reshape(whole, (-1, sa, count, sb)), 2, 0))
        blocks.append(xp.reshape(xp.concat(parts, axis=1), (-1, sa * sb)))
    return xp.concat(blocks) if len(blocks) > 1 else blocks[0]


def _noise(model: Array) -> float:
    return _NOISE_SHARE * default_rtol(model, 1)


def _product_ranks(first: Cores, second: Cores) -> list[int]:
    return [a * b for a, b in zip(ranks_of(first), ranks_of(second), strict=True)]
