"""Rounding a ring to a tolerance: the budget, and the certified shortcut."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import trring_backends as backends
from trring._base import margins
from trring._base.arguments import as_fixed_ranks
from trring._base.arrays import epsilon, fused, rotated, to_host, zeros
from trring._base.call import Call
from trring._base.goal import Goal
from trring._base.inputs import require_memory
from trring._base.integers import thinnest
from trring._base.tracing import require_untraced
from trring._check.tolerance import allowed_fraction, default_rtol
from trring._cores.chain import (
    Chain,
    Factor,
    cut_open_level,
    differentiable_factor,
    exact_factor,
    fast_factor,
    gram_factor,
    refined_gram_factor,
)
from trring._cores.contraction import Cores, padded, ranks_of, shape_of, storage_of, trace
from trring._cores.factored import RingCores, Rounded, checked_ring
from trring._cores.norm import norm_squared_floor
from trring._cores.sweep import ChooseBasis, at_most, cut_count, fixed_cut, truncate
from trring._kernels.factorizations import FAILED_FACTORIZATION
from trring._kernels.norms import energy
from trring._linalg.truncation import Limit, analyse
from trring_backends import Array, Backend

# A ring counts as zero once its terms cancel to this share of their default tolerance.
_CANCELLED_SHARE = 1 / 8


def round_ring(cores: Cores, call: Call, ranks: Any = None) -> Rounded:
    """Round as a user asked, under the guarantee."""
    goal, measure = call.goal, call.measures
    backend, ranks = backends.get(cores[0]), as_fixed_ranks(ranks, len(cores), goal.max_rank)
    is_differentiable = goal.rtol is None and goal.max_rank and any(map(backend.is_tracked, cores))
    if ranks:
        entries = storage_of(shape_of(cores), ranks)
        require_memory(cores[0], entries, f"ranks={ranks}", "Ask for lower ranks.")

    def at_ranks(cores: Cores, goal: Goal) -> Rounded:
        capped = at_most(cores, ranks or [goal.max_rank] * len(cores))
        return Rounded(padded(capped, ranks) if ranks else capped, math.inf, True)

    compute = at_ranks if ranks or is_differentiable else round_cores
    if compute is at_ranks and goal.rtol is None and not measure:
        return at_ranks(cores, goal)
    require_untraced(cores, "return_info" if measure else "Rounding to a tolerance")
    return checked_ring(RingCores(cores), compute, goal, measure=measure)


def round_cores(cores: Cores, goal: Goal, bond: int | None = None) -> Rounded:
    """Round a ring, cut open at ``bond``: by default its thinnest, where the bound is tightest."""
    bond = thinnest(ranks_of(cores)) if bond is None else bond
    is_tracked = any(map(backends.get(cores[0]).is_tracked, cores))
    return round_open(rotated(cores, bond), goal, is_tracked).rolled(-bond)


def round_open(cores: Cores, goal: Goal, is_tracked: bool) -> Rounded:
    """Round a ring that is cut open at bond 0. The cores may be `Lazy`."""
    first = cores[0]
    if len(cores) == 1:
        return Rounded([trace(first)[None, :, None]])
    if is_tracked:
        return Rounding(cut_open_level(cores, differentiable_factor), goal).run()
    if goal.exact:
        return Rounding(cut_open_level(cores, exact_factor), goal).run()
    excess = margins.GRAM_FACTOR_UNITS * epsilon(first)
    room = margins.GRAM_FACTOR_SHARE * min(goal.rtol or 0, 1) ** 2
    for factor, rounding_bound in (gram_factor, excess), (refined_gram_factor, excess**2):
        if rounding_bound * len(cores) * first.shape[0] < room and (
            rounded := _by_gram_matrices(cores, goal, factor, rounding_bound * len(cores))
        ):
            return rounded
    return Rounding(cut_open_level(cores, fast_factor, any_scale=True), goal).run()


def _by_gram_matrices(
    cores: Cores, goal: Goal, factor: Factor, rounding_bound: float
) -> Rounded | None:
    """Round without a QR factorisation, or return None if that cannot be certified."""
    try:
        rounding = Rounding(cut_open_level(cores, factor, any_scale=True), goal)
    except FAILED_FACTORIZATION:
        return None
    if rounding_bound * rounding.magnitude > margins.GRAM_FACTOR_SHARE * rounding.allowed:
        return None
    rounding.allowed *= 1 - margins.GRAM_FACTOR_SHARE
    rounded = rounding.run()
    if rounding.chain.open_rank > 1:
        return rounded
    # The factors overstate the errors, which is safe, but also a train's norm, which is not. So
    # check against the norm of what is kept, all of which is in the last core.
    kept = energy(rounded.cores[-1] * 2.0 ** -(rounding.exponent // len(cores)))
    return (
        rounded
        if kept + rounding.spent > (1 - margins.GRAM_FACTOR_SHARE) * rounding.energy
        else None
    )


class Rounding:
    """One sweep, with its account of squared errors in the units of the chain."""

    def __init__(self, chain: Chain, goal: Goal) -> None:
        self.chain, self.goal, self.spent = chain, goal, 0.0
        self.cuts = self.cuts_left = cut_count(chain)
        like = chain.factors[0]
        self.energy, self.magnitude, self.exponent = map(
            float, to_host(_sizes(chain.cores[0], like, chain.factors[1], chain.exponent))
        )
        if not math.isfinite(self.magnitude + self.energy + self.exponent):
            raise ValueError(
                "The ring has non-finite entries (NaN or infinity), probably from an overflow. "
                "Rescale the rings that it was computed from."
            )
        self.magnitude = max(self.magnitude, self.energy)
        self.noise = default_rtol(like, self.cuts) ** 2 * self.magnitude
        self.allowed, self.norm_squared = self.noise, math.inf
        if goal.rtol is not None or goal.log_norm is not None:
            self.norm_squared = self._norm_squared()
        if goal.rtol is not None:
            fraction = allowed_fraction(goal.rtol, like, self.cuts)
            self.allowed = fraction * self.norm_squared / chain.open_rank

    def run(self, sweep: Callable[[Chain, ChooseBasis], list[Array]] = truncate) -> Rounded:
        """Run a sweep that makes `cut_count` cuts."""
        lost = 0 if self.goal.rtol == 0 else _CANCELLED_SHARE**2 * self.noise
        if self.energy <= lost and not self._is_tracked():
            return Rounded([zeros(core, (1, core.shape[1], 1)) for core in self.chain.cores])
        cores = sweep(replace(self.chain, exponent=int(self.exponent)), self._cut)
        is_capped = self.goal.max_rank in ranks_of(cores) and self.spent > self.allowed
        if is_capped and self.goal.rtol is None and self.goal.log_norm is None:
            return Rounded(cores, math.inf, True)
        return Rounded(cores, self._relative(self.chain.open_rank * self.spent), is_capped)

    def _cut(self, unfolding: Array, bond: int) -> Array:
        # What earlier cuts left unspent is shared among the later ones.
        share = max((self.allowed - self.spent) / self.cuts_left, self.allowed / self.cuts)
        constant = backends.get(unfolding).detach(unfolding)
        truncation = analyse(
            constant,
            Limit(share, self.energy, self.goal.max_rank, self.goal.seed, exact=self.goal.exact),
        )
        self.spent += float(truncation.squared_errors[truncation.rank])
        self.cuts_left -= 1
        if self._is_tracked() or truncation.rank == unfolding.shape[0]:
            return fixed_cut(unfolding, truncation.rank)
        return truncation.basis(truncation.rank)

    def _is_tracked(self) -> bool:
        return backends.get(self.chain.factors[0]).is_tracked(self.chain.factors[0])

    def _norm_squared(self) -> float:
        if self.goal.log_norm is not None:
            # A reference far above the chain's own norm allows everything, and must not overflow.
            return math.exp(min(2 * (self.goal.log_norm - math.log(2) * self.exponent), 500))
        if self.chain.open_rank == 1:
            return self.energy
        return norm_squared_floor(self.chain, self.magnitude)

    def _relative(self, squared: float) -> float:
        return math.sqrt(squared / self.norm_squared) if self.norm_squared else 0.0


@fused
def _sizes(backend: Backend, core: Array, whole: Array, rest: Array, exponent: Array) -> Array:
    """Return the open ring's squared norm, the same if no terms cancelled, and the exponent."""
    xp = backend.xp
    terms = xp.abs(core) * xp.linalg.vector_norm(rest, axis=-1)
    return backend.detach(xp.stack([xp.sum(xp.abs(whole) ** 2), xp.sum(terms**2), exponent]))
