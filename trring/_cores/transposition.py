"""Permuting the axes of a ring: by a rotation or a reflection, and else by swaps of neighbours."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import trring_backends as backends
from trring._base.arrays import epsilon, namespace, rotated, size, zeros
from trring._base.call import Call
from trring._base.inputs import require_memory
from trring._base.scaling import is_in_range, largest_magnitude, quotient, spread
from trring._base.tracing import require_untraced
from trring._check.tolerance import Tolerance, default_rtol
from trring._cores.canonical import shift_right
from trring._cores.chain import cut_open_level
from trring._cores.contraction import Cores, merge, mirrored, ranks_of
from trring._cores.factored import Rounded
from trring._cores.norm import norm as frobenius
from trring._cores.precision import rounded_from_double, to_double, with_noise
from trring._cores.rounding import round_cores, round_ring
from trring._kernels.norms import energy
from trring._linalg.truncation import Limit, PlainSvd
from trring_backends import Array

# The share of the tolerance that all swaps together may spend. The last rounding spends it better.
_SWAP_SHARE = 1 / 8
# A swap may always drop this share of the default tolerance, since that much is rounding noise.
_NOISE_SHARE = 1 / 8
# An SVD takes about this many times the memory of its matrix.
_SVD_COPIES = 6


def transpose(cores: Cores, call: Call, axes: Sequence[int]) -> Rounded:
    """Permute the axes as a user asked, with every warning.

    No check can contract two rings side by side in different orders. So the swaps take the exact
    path at once: double precision and the library's SVD.
    """
    d, places, goal = len(cores), np.argsort(axes).tolist(), call.goal
    for ring, order in (cores, places), (mirrored(cores), places[::-1]):
        if list(rotated(order, order.index(0))) == list(range(d)):
            turned = rotated(list(ring), order.index(0))
            fits = max(ranks_of(turned)) <= (goal.max_rank or math.inf)
            return Rounded(turned) if fits else round_ring(turned, call)
    require_untraced(cores, "A transposition that is no rotation or reflection")
    tolerance, wide = Tolerance(goal.rtol, cores[0], d), to_double(cores)
    with backends.get(wide[0]).scope(wide[0]):
        wide, noise = with_noise(wide)
        if not all(map(largest_magnitude, wide)):
            return Rounded([zeros(cores[k], (1, cores[k].shape[1], 1)) for k in axes])
        allowed = tolerance.rounding if goal.rtol is None else min(goal.rtol, 1.0)
        moved = _permuted(wide, places, _SWAP_SHARE * allowed)
        spent = moved.relative_error
        left = max((allowed - spent - noise - epsilon(cores[0])) / (1 + spent), allowed / 2)
        result = rounded_from_double(moved.cores, round_cores, replace(goal, rtol=left), tolerance)
    error = max(spent + result.relative_error * (1 + spent), noise)
    fits = all(map(is_in_range, result.cores))
    if error > tolerance.rounding or not fits:
        tolerance.warn_if_missed(error, is_capped=result.is_capped, noise=noise, is_in_range=fits)
    return replace(result, relative_error=error)


def _permuted(cores: Cores, places: list[int], rtol: float) -> Rounded:
    """Move each axis to its place, having cut the ring open where that takes the fewest swaps."""
    d, ranks = len(cores), ranks_of(cores)
    swaps, is_mirrored, shift, bond = min(
        (*_fewest_swaps(rotated(places, bond)), bond)
        for bond in range(d)
        if ranks[bond] == min(ranks)
    )
    cores, order = rotated(cores, bond), [(place - shift) % d for place in rotated(places, bond)]
    if is_mirrored:
        cores, order = list(mirrored(cores)), order[::-1]
    return _sorted(cores, order, swaps, rtol).rolled(-shift)


def _fewest_swaps(places: Sequence[int]) -> tuple[int, bool, int]:
    """Return the fewest swaps that sort a ring, whether to mirror it, and its first place then."""
    d, order = len(places), np.array(places)
    inversions = np.count_nonzero(np.triu(order[:, None] > order))
    # Making the first place the last inverts its pairs with what follows, and mends the others.
    changes = d - 1 - 2 * np.argsort(order)
    counts = inversions + np.cumsum(changes) - changes
    counts = np.stack([counts, math.comb(d, 2) - counts])
    is_mirrored, shift = divmod(int(counts.argmin()), d)
    return int(counts.min()), bool(is_mirrored), shift


def _sorted(cores: Cores, order: list[int], swaps: int, rtol: float) -> Rounded:
    """Bubble sort an open ring in both directions. All cores but the two at hand are orthonormal.

    So each swap knows its error. These add up, and the trace magnifies them by √(open rank).
    """
    chain, d = cut_open_level(cores), len(cores)
    norm = float(frobenius(list(chain.cores))) / math.sqrt(chain.open_rank)
    noise = _NOISE_SHARE * default_rtol(cores[0], d + swaps) * math.sqrt(energy(chain.factors[0]))
    limit = Limit(max(rtol * norm / swaps, noise if rtol else 0.0) ** 2, norm**2)
    cores, errors, turns = list(chain.cores), [], 0
    while order != sorted(order) or turns % 2:
        cores, order, turns = list(mirrored(cores)), [-place for place in order[::-1]], turns + 1
        for k in range(d - 1):
            # The first pass only orthogonalises.
            if turns > 1 and order[k] > order[k + 1]:
                cores[k], cores[k + 1], error = _swapped(cores[k], cores[k + 1], limit)
                order[k], order[k + 1] = order[k + 1], order[k]
                errors.append(error)
            else:
                cores[k], cores[k + 1] = shift_right(cores[k], cores[k + 1])
    # Rounding errors are independent, and so add in squares.
    total = sum(e for e in errors if e > noise) + math.hypot(*(e for e in errors if e <= noise))
    return Rounded(spread(cores, int(chain.exponent)), quotient(total, norm, 0))


def _swapped(first: Array, second: Array, limit: Limit) -> tuple[Array, Array, float]:
    """Exchange the axes of two cores. Return an orthonormal core, the other, and the error."""
    xp, (rank, m, inner), (_, n, following) = namespace(first), first.shape, second.shape
    entries = _SVD_COPIES * size(first) * size(second) // inner**2
    require_memory(first, entries, "Swapping two axes", "Loosen rtol, or round the ring first.")
    pair = xp.reshape(merge([first, second]), (rank, m, n, following))
    svd = PlainSvd(xp.reshape(xp.moveaxis(pair, 1, 2), (rank * n, -1)), limit)
    basis, rest = svd.split(svd.rank)
    error = math.sqrt(svd.squared_errors[svd.rank])
    return xp.reshape(basis, (rank, n, -1)), xp.reshape(rest, (-1, m, following)), error
