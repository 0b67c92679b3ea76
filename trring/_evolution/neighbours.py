"""An operator as a sum of terms on single axes and between neighbours, if it is one.

Each core is a multiple of the identity plus a traceless part. Expanding the product sorts the
operator by the axes on which it is traceless. All of this runs on the host, in double precision.
"""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from trring._base.arrays import HostArray
from trring._base.scaling import quotient
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores
from trring._cores.norm import scaled_norm
from trring._cores.operators import flattened, rows_of, unflattened

# The states of a walk round the ring: which axes have been traceless so far.
_NONE, _FIRST_AXIS, _LAST_AXIS, _NEAR, _FAR = range(5)


@dataclass(frozen=True)
class NeighbourTerms:
    """``shift + Σ sites[k] + Σ couplings[k]``, where a coupling is on axis k and the next."""

    shift: complex
    sites: list[HostArray]
    couplings: dict[int, HostArray]


def neighbour_terms(operator: Cores, noise: float, most_rows: float) -> NeighbourTerms | None:
    """Return the terms, unless more than ``noise`` is left, or a coupling has too many rows."""
    rows, count = rows_of(operator), len(operator)
    operator = unflattened(rebalanced(flattened(operator)), rows)
    means = [np.trace(core, axis1=1, axis2=2) / n for core, n in zip(operator, rows, strict=True)]
    parts = [
        core - mean[:, None, None] * np.eye(n)[:, :, None]
        for core, mean, n in zip(operator, means, rows, strict=True)
    ]
    is_separable = count == 1 or _remainder(means, parts, allows_pairs=False) <= noise
    pairs = [] if is_separable else [(k, (k + 1) % count) for k in range(count - (count == 2))]
    if any(rows[k] * rows[j] > most_rows for k, j in pairs):
        return None
    if count > 2 and pairs and not _remainder(means, parts, allows_pairs=True) <= noise:
        return None

    identity = np.eye(len(means[0]))
    before = list(accumulate(means, np.matmul, initial=identity))
    after = list(accumulate(means[::-1], lambda rest, mean: mean @ rest, initial=identity))[::-1]
    sites = [np.einsum("ba,aijb->ij", after[k + 1] @ before[k], parts[k]) for k in range(count)]
    couplings = {}
    for k, j in pairs:
        between = (
            after[j + 1] @ before[k]
            if j
            else np.linalg.multi_dot([*[np.eye(len(means[1]))] * 2, *means[1:k]])
        )
        closed = np.tensordot(between, parts[k], 1)
        coupling = np.tensordot(closed, parts[j], ([3, 0], [0, 3])).transpose(0, 2, 1, 3)
        couplings[k] = coupling.reshape(rows[k] * rows[j], -1)
    # What rounding leaves on a bond that has no term would close a train into a ring.
    largest = max(np.abs(term).max() for term in (*sites, *couplings.values()))
    couplings = {k: term for k, term in couplings.items() if np.abs(term).max() > noise * largest}
    return NeighbourTerms(np.trace(before[-1]).item(), sites, couplings)


def _remainder(means: list[HostArray], parts: list[HostArray], allows_pairs: bool) -> float:
    """Return the share of the operator that reaches further than one axis, or than neighbours.

    In the plain norm a long product, such as a projector, would be negligible. So each traceless
    part counts as many times as its axis is long.
    """
    whole, far, last = [], [], len(means) - 1
    for k, (mean, part) in enumerate(zip(means, parts, strict=True)):
        n, after_one = part.shape[1], _NEAR if allows_pairs else _FAR
        # Where each state goes, on an axis that has the identity and on one that is traceless.
        stays = np.eye(5)[[_NONE, _FIRST_AXIS, _NEAR, _NEAR, _FAR]]
        closes = after_one if k in (1, last) else _FAR
        moves = np.eye(5)[[_LAST_AXIS if k else _FIRST_AXIS, closes, after_one, _FAR, _FAR]]
        kept = (
            slice(None) if k else slice(_NONE, _NONE + 1),
            slice(None) if k < last else slice(_FAR, None),
        )
        (flat,) = flattened([part * math.sqrt(n)])
        plain = mean[:, None, :] * np.eye(n).reshape(-1, 1) / math.sqrt(n)
        whole.append(plain + flat)
        far.append(np.kron(stays[kept][:, None], plain) + np.kron(moves[kept][:, None], flat))
    (rest, above), (total, below) = scaled_norm(far), scaled_norm(whole)
    return quotient(float(rest), float(total), float(above - below))
