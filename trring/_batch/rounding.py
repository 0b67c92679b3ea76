"""Rounding a stack of rings, by the sweep that rounds one."""

import numpy as np

from trring._base.arrays import HostArray, like, namespace, rotated, to_host
from trring._base.integers import thinnest
from trring._batch.cuts import FixedCuts, ToleranceCuts
from trring._batch.scale import relative
from trring._check.tolerance import allowed_fraction
from trring._cores.chain import cut_open_level, differentiable_factor
from trring._cores.contraction import Cores, padded, ranks_of
from trring._cores.norm import norm_squared
from trring._cores.sweep import cut_count, truncate
from trring._kernels.norms import item_energies
from trring._kernels.stacked import method_for
from trring_backends import Array


def to_tolerance(
    cores: Cores, ranks: HostArray, rtol: float | None, max_rank: int | None
) -> tuple[Cores, HostArray, Array]:
    """Return the new cores, each item's ranks, and a bound on each item's relative error."""
    first = thinnest(ranks_of(cores))
    chain = cut_open_level(rotated(cores, first))
    energies = norm_squared(chain)
    fraction = allowed_fraction(rtol, cores[0], cut_count(chain)) / cut_count(chain)
    # Rounding noise scales with the open ring. A tolerance is on its trace.
    scales = item_energies(chain.factors[0]) if rtol is None else energies / chain.open_rank
    method = method_for(cores[0], fraction / chain.open_rank**2)
    cuts = ToleranceCuts(method, fraction * to_host(scales))
    new_ranks = np.minimum(np.roll(ranks, -first, axis=1), max_rank or ranks.max())

    def cut(unfolding: Array, bond: int) -> Array:
        rows = np.full(len(new_ranks), unfolding.shape[-2])
        basis, new_ranks[:, bond] = cuts(unfolding, new_ranks[:, bond], rows)
        return basis

    rounded = rotated(truncate(chain, cut), -first)
    errors = relative(like(energies, chain.open_rank * cuts.spent), energies)
    return rounded, np.roll(new_ranks, first, axis=1), errors


def at_ranks(cores: Cores, ranks: tuple[int, ...]) -> tuple[Cores, Array]:
    """Return cores of exactly these ranks, and a bound on each item's relative error."""
    first = thinnest(ranks_of(cores))
    chain, caps = (
        cut_open_level(rotated(cores, first), differentiable_factor),
        rotated(ranks, first),
    )
    cuts, energies = FixedCuts(method_for(cores[0], 0.0)), norm_squared(chain)
    rounded = rotated(truncate(chain, lambda unfolding, k: cuts(unfolding, caps[k])), -first)
    spent = chain.open_rank * cuts.spent(namespace(energies).zeros_like(energies))
    return padded(rounded, ranks), relative(spent, energies)
