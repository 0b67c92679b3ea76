"""From the Tucker format."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import trring_backends as backends
from trring._base.arrays import namespace
from trring._base.goal import Goal
from trring._base.progress import Report
from trring._base.scaling import exponents_of, log2_peak, spread, times_power_of_two
from trring._cores.contraction import Cores
from trring._cores.factored import Rounded, Sequential
from trring._kernels.norms import normalize
from trring._kernels.unfolding import unfold
from trring._svd.auto import searched
from trring._svd.problem import Problem
from trring_backends import Array

# Stands for the exponent of a column of zeros, which is −∞.
_NO_BITS = -1e4


class Tucker(Sequential):
    """A core, and then the matrix of each of its axes."""

    @property
    def open_ranks(self) -> Sequence[float]:
        return [1, *[math.inf] * (len(self.arrays) - 2)]

    def absorb(self, state: Array | None, axis: int, is_last: bool) -> Array:
        xp = namespace(factor := self.arrays[axis + 1])
        rows = 1 if state is None else state.shape[0]
        slices = xp.reshape(self.arrays[0] if state is None else state, (rows, factor.shape[1], -1))
        return xp.reshape(factor @ slices, (rows * factor.shape[0], -1))

    def balanced(self) -> Self:
        """Bring every column of every matrix to about 1, and the core's largest entry too."""
        core, *factors = self.arrays
        xp, bits, scaled = namespace(core), 0, []
        for axis, factor in enumerate(factors):
            logs = log2_peak(factor, 0)
            scaled.append(times_power_of_two(factor, -exponents_of(logs)))
            bits = bits + xp.reshape(xp.floor(logs), (-1,) + (1,) * (core.ndim - 1 - axis))
        exponent = int(exponents_of(xp.max(bits + xp.log2(xp.abs(core)))))
        arrays = [times_power_of_two(core, xp.clip(bits - exponent, min=_NO_BITS)), *scaled]
        return replace(self, arrays=arrays, exponent=self.exponent + exponent)


def search_on_core(arrays: Cores, goal: Goal, report: Report) -> Rounded:
    """Orthogonalise the matrices of a `Tucker` format, and run the search on its core alone."""
    tucker = Tucker(arrays).balanced()
    (core, *factors), exponent, bases = tucker.arrays, tucker.exponent, []
    backend = backends.get(core)
    for factor in factors:
        basis, triangle = backend.qr(factor)
        # Each turn transforms the first axis, and moves it to the end.
        turned = backend.xp.matrix_transpose(triangle @ unfold(core, core.shape, 0))
        core, _, core_exponent = normalize(backend.xp.reshape(turned, (*core.shape[1:], -1)))
        exponent += core_exponent
        bases.append(basis)

    problem = replace(Problem.of(core, goal), lengths=tuple(basis.shape[0] for basis in bases))
    ring = searched(problem, report)
    cores = [basis @ part for basis, part in zip(bases, ring.cores, strict=True)]
    bound, is_capped = problem.relative(ring.squared_error), problem.is_over_budget(ring)
    return Rounded(spread(cores, exponent + problem.exponent), bound, is_capped)
