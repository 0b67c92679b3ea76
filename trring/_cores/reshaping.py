"""Giving a ring another shape, by merging and splitting its cores."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from operator import mul
from typing import Any

import trring_backends as backends
from trring._base.arguments import as_integer, as_shape
from trring._base.arrays import eye, namespace, zeros
from trring._base.call import Call
from trring._base.goal import Goal
from trring._base.inputs import require_memory
from trring._base.scaling import largest_magnitude, spread
from trring._base.tracing import require_untraced
from trring._cores.balancing import rebalanced
from trring._cores.chain import Chain, cut_open_level
from trring._cores.contraction import Cores, merge, ranks_of, shape_of
from trring._cores.factored import RingCores, Rounded, absorb_core, checked_ring
from trring._cores.rounding import Rounding, round_cores
from trring._cores.sweep import ChooseBasis, at_most
from trring._kernels.products import project
from trring._linalg.truncation import Uncut
from trring_backends import Array


def as_new_shape(shape: Any, old: tuple[int, ...]) -> tuple[int, ...]:
    """Accept a shape of as many entries as another. One length may be −1."""
    is_sequence = isinstance(shape, Iterable) and getattr(shape, "ndim", 1) != 0
    given = tuple(as_integer(n, "Each length") for n in (shape if is_sequence else [shape]))
    if given.count(-1) > 1:
        raise ValueError(f"The shape {given} leaves more than one length unknown (-1).")
    entries, known = math.prod(old), math.prod(as_shape([1 if n == -1 else n for n in given]))
    new = tuple(entries // known if n == -1 else n for n in given)
    if math.prod(new) != entries:
        raise ValueError(
            f"A ring of shape {old} cannot take the shape {given}. The two must have the same "
            "number of entries."
        )
    return new


def regrouped(cores: Cores, shape: Sequence[int]) -> list[Array]:
    """Reshape exactly and read no value. A bond inside a core gets the rank of the shorter side."""
    xp, (rest, *waiting), result = namespace(cores[0]), cores, []
    for count, length in enumerate(shape, 1):
        group, merged = [rest], rest.shape[1]
        while merged % length or (waiting and count == len(shape)):
            group.append(waiting.pop(0))
            merged *= group[-1].shape[1]
        if len(group) > 1:
            require_memory(
                rest,
                rest.shape[0] * merged * group[-1].shape[2],
                "Merging the axes that the new shape regroups",
                "Choose lengths that are products or factors of a few neighbouring old ones.",
            )
            rest = merge(group)
        rank, _, following = rest.shape
        if rest.shape[1] == length and (waiting or count == len(shape)):
            result.append(rest)
            rest = waiting.pop(0) if waiting else None
        else:
            uncut = Uncut(xp.reshape(rest, (rank * length, -1)))
            core, rest = uncut.split(uncut.rank)
            result.append(xp.reshape(core, (rank, length, -1)))
            rest = xp.reshape(rest, (uncut.rank, -1, following))
    return result


def rounded_train(values: Array, shape: Sequence[int], goal: Goal) -> Rounded:
    """Round a vector to a train of some shape, by a TT-SVD with the budget of `round_cores`."""
    xp = namespace(values)
    whole, unit = xp.reshape(values, (1, -1, 1)), eye(values, 1)[:, None, :]
    if len(shape) == 1:
        return Rounded([whole])

    def sweep(chain: Chain, cut: ChooseBasis) -> list[Array]:
        first, *units = chain.cores
        rest, cores = first * merge(units), []
        for bond, length in enumerate(shape[:-1], 1):
            unfolding = xp.reshape(rest, (rest.shape[0] * length, -1))
            rest = project(basis := cut(unfolding, bond), unfolding)
            cores.append(xp.reshape(basis, (-1, length, basis.shape[1])))
        return spread([*cores, rest[:, :, None]], chain.exponent)

    if not largest_magnitude(values):
        return Rounded([zeros(values, (1, length, 1)) for length in shape])
    # The axes of length 1 tell the budget how many cuts there are.
    return Rounding(cut_open_level([whole, *[unit] * (len(shape) - 1)]), goal).run(sweep)


@dataclass(frozen=True)
class Reshaped(RingCores):
    """The cores of a ring, as the array of another shape. So a check sees what merging loses."""

    shape: tuple[int, ...] = ()

    @cached_property
    def _cores(self) -> Cores:
        return regrouped(self.arrays, self.shape)

    @property
    def open_ranks(self) -> Sequence[float]:
        return ranks_of(self._cores)

    def absorb(self, state: Array | None, axis: int, is_last: bool) -> Array:
        return absorb_core(state, self._cores[axis], is_last)


def reshape(cores: Cores, call: Call, shape: tuple[int, ...]) -> Rounded:
    """Reshape as a user asked, under the guarantee."""
    cores, rtol, cap = rebalanced(cores), call.goal.rtol, call.goal.max_rank
    if rtol is None and not call.measures and any(map(backends.get(cores[0]).is_traced, cores)):
        exact = regrouped(cores, shape)
        return Rounded(at_most(exact, [cap] * len(shape)) if cap else exact)
    require_untraced(cores, "return_info" if call.measures else "Reshaping to a tolerance")
    only_merges = {*accumulate(shape, mul)} <= {1, *accumulate(shape_of(cores), mul)}

    def compute(cores: Cores, goal: Goal) -> Rounded:
        exact = regrouped(cores, shape)
        stays = only_merges and rtol is None and max(ranks_of(exact)) <= (cap or math.inf)
        return Rounded(exact) if stays else round_cores(exact, goal)

    return checked_ring(Reshaped(cores, shape=shape), compute, call.goal, measure=call.measures)
