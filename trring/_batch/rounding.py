"""Rounding a stack of rings, by the sweep that rounds one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from trring._base.arrays import HostArray, rotated, to_host
from trring._base.goal import Goal
from trring._base.integers import thinnest
from trring._batch.cuts import FixedCuts, ToleranceCuts
from trring._batch.scale import relative
from trring._batch.stack import RingStack
from trring._check.tolerance import allowed_fraction
from trring._cores.chain import cut_open_level, differentiable_factor
from trring._cores.contraction import Cores, padded, ranks_of
from trring._cores.edges import sum_of_slices
from trring._cores.factored import Rounded
from trring._cores.norm import log_norm, norm_squared
from trring._cores.sweep import cut_count, truncate
from trring._kernels.norms import item_energies
from trring._kernels.stacked import method_for
from trring_backends import Array

# A reference far above a chain's own norm allows everything, and must not overflow.
_LARGEST_LOG = 500


@dataclass(frozen=True, kw_only=True)
class RoundedStack(Rounded):
    """Padded cores, with a bound on the error and the ranks of each item, both on the host."""

    ranks: HostArray


def to_tolerance(
    cores: Cores, goal: Goal, bond: int | None = None, ranks: HostArray | None = None
) -> RoundedStack:
    """Like `round_cores`. No item gets more than its own ``ranks``, where those are known."""
    first = thinnest(ranks_of(cores)) if bond is None else bond
    chain, rtol = cut_open_level(rotated(cores, first)), goal.rtol
    if goal.log_norm is None:
        energies = to_host(norm_squared(chain))
    else:
        logs = goal.log_norm - math.log(2) * to_host(chain.exponent)
        energies = np.exp(np.minimum(2 * logs, _LARGEST_LOG))
    fraction = allowed_fraction(rtol, cores[0], cut_count(chain)) / cut_count(chain)
    # Rounding noise scales with the open ring. A tolerance is on its trace.
    scales = (
        to_host(item_energies(chain.factors[0])) if rtol is None else energies / chain.open_rank
    )
    method = "svd" if goal.exact else method_for(cores[0], fraction / chain.open_rank**2)
    cuts = ToleranceCuts(method, fraction * scales)
    ranks = np.broadcast_to(ranks_of(cores) if ranks is None else ranks, (len(scales), len(cores)))
    new_ranks = np.minimum(np.roll(ranks, -first, axis=1), goal.max_rank or ranks.max())

    def cut(unfolding: Array, bond: int) -> Array:
        rows = np.full(len(new_ranks), unfolding.shape[-2])
        basis, new_ranks[:, bond] = cuts(unfolding, new_ranks[:, bond], rows)
        return basis

    rounded = rotated(truncate(chain, cut), -first)
    errors = np.sqrt(chain.open_rank * cuts.spent / np.where(energies > 0, energies, 1))
    return RoundedStack(rounded, errors, ranks=np.roll(new_ranks, first, axis=1))


def at_ranks(cores: Cores, ranks: tuple[int, ...]) -> RingStack:
    """Round to exactly these ranks. The errors are upper bounds."""
    first = thinnest(ranks_of(cores))
    chain = cut_open_level(rotated(cores, first), differentiable_factor)
    cuts, caps = FixedCuts(method_for(cores[0], 0.0)), rotated(ranks, first)
    rounded = rotated(truncate(chain, lambda unfolding, k: cuts(unfolding, caps[k])), -first)
    energies = norm_squared(chain)
    errors = relative(chain.open_rank * cuts.spent(energies), energies)
    return RingStack.unpadded(padded(rounded, ranks), errors)


def rerouted(cores: Cores, goal: Goal, bond: int, parts: int) -> RoundedStack:
    """Move a bond's rank to the others, as `reroute` does for one ring."""
    count = min(parts, ranks_of(cores)[bond])
    # Slices that take turns divide the rank of every item alike, however it is padded.
    slices = [slice(k, None, count) for k in range(count)]
    goal = replace(goal, log_norm=to_host(log_norm(cores)))
    return sum_of_slices(cores, bond, slices, goal, to_tolerance)
