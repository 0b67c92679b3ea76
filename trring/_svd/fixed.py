"""TR-SVD at ranks that are given, for an array or a stack of arrays."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import trring_backends as backends
from trring._base.arrays import namespace, rotated
from trring._base.integers import ceil_divide
from trring._check.tolerance import allowed_fraction
from trring._cores.contraction import padded
from trring._kernels.products import project
from trring._kernels.unfolding import unfold
from trring._linalg.gradient import differentiable_basis
from trring._linalg.truncation import Limit, analyse
from trring._svd.problem import Candidate, Problem
from trring._svd.sweep import sweep
from trring_backends import Array

#: Returns up to so many leading left singular vectors of an unfolding, and its coordinates in them.
Split = Callable[[Array, int], tuple[Array, Array]]


def solve(problem: Problem, ranks: tuple[int, ...], shift: int) -> Candidate:
    """Return the ring of exactly these ranks. Its error is not known."""
    x = problem.x
    noise = allowed_fraction(None, x, 1) * problem.norm_squared
    is_tracked = backends.get(x).is_tracked(x)
    certified = certified_split(partial(problem.limit, noise))
    cores = at_ranks(x, ranks, shift, differentiable_split if is_tracked else certified)
    return Candidate(cores, math.inf, shift)


def at_ranks(
    x: Array, ranks: Sequence[int], shift: int, split: Split, stack: tuple[int, ...] = ()
) -> tuple[Array, ...]:
    """Return cores of exactly these ranks, padded with zeros where an unfolding has fewer."""
    shape = tuple(x.shape[len(stack) :])
    sizes, bonds = rotated(shape, shift), rotated(ranks, shift)
    if len(shape) == 1:
        cores = [namespace(x).reshape(x * 1, (*stack, 1, -1, 1))]
    else:
        basis, rest = split(unfold(x, shape, shift, stack=stack), bonds[0] * bonds[1])
        blocks = ceil_divide(basis.shape[-1], bonds[1])
        cores = list(sweep(basis, rest, sizes, blocks, lambda rest, k: split(rest, bonds[k])))
    return rotated(padded(cores, bonds), -shift)


def differentiable_split(unfolding: Array, rank: int) -> tuple[Array, Array]:
    """Split without reading a value, so that the call can be traced and differentiated."""
    basis = differentiable_basis(unfolding, rank)
    return basis, project(basis, unfolding)


def certified_split(limit: Callable[[int], Limit]) -> Split:
    """Split by the fast kernel, which may stop short of the rank at rounding noise."""

    def split(unfolding: Array, rank: int) -> tuple[Array, Array]:
        truncation = analyse(unfolding, limit(rank))
        return truncation.split(min(rank, truncation.width))

    return split
