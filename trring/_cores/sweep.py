"""The one rounding sweep (Algorithm 4 of Mickelin and Karaman), for a ring or a stack of rings.

Cores have shape ``(..., r, n, r')``. How each unfolding is cut is up to the caller.
"""

from collections.abc import Callable, Sequence

from trring._base.arrays import adjoint, eye, fused, namespace, rotated
from trring._base.integers import thinnest
from trring._base.scaling import spread, times_power_of_two
from trring._cores.chain import Chain, cut_open_level, differentiable_factor
from trring._cores.contraction import Cores, core_times, left_unfolding, ranks_of, times_core, trace
from trring._kernels.products import product, project
from trring._linalg.gradient import differentiable_basis
from trring_backends import Array, Backend

#: Given an unfolding of the open ring and its bond, returns the orthonormal columns to keep.
ChooseBasis = Callable[[Array, int], Array]


def cut_count(chain: Chain) -> int:
    """Count the calls that `truncate` makes to its ``cut``."""
    return len(chain.cores) + (1 if chain.open_rank > 1 else -1)


def truncate(chain: Chain, cut: ChooseBasis) -> list[Array]:
    """Project each bond on the columns that ``cut`` chooses, and return the new cores.

    The squared errors of the cuts add up to that of the open ring. The squared error of the ring,
    its trace, is at most ``chain.open_rank`` times that. Unless it has rank 1, the open bond is
    cut twice, once from each end. All errors are in units of ``2**chain.exponent``.

    A later sum shrinks only if its terms agree on the gauge of the open bond. So a ``cut`` that
    keeps all of that bond should return the identity, and the gauge then stays the caller's.
    """
    is_train = chain.open_rank == 1
    start = chain.factors[-1] if is_train else cut(chain.factors[0], 0)
    xp, cores, carry = namespace(start), [], adjoint(start)
    for bond in range(1, len(chain.cores)):
        core = chain.cores[bond - 1]
        unfolding, weighted = _advance(carry, core, chain.factors[bond])
        basis = cut(weighted, bond)
        cores.append(xp.reshape(basis, (*core.shape[:-3], carry.shape[-2], core.shape[-2], -1)))
        carry = project(basis, unfolding)
    last = core_times(times_core(carry, chain.cores[-1]), start)
    cores.append(last)
    if not is_train:
        end = cut(_by_right_bond(last), 0)
        cores[-1] = core_times(last, end)
        cores[0] = times_core(adjoint(end), cores[0])
        if end.shape[-1] == chain.open_rank:
            cores[0] = times_power_of_two(cores[0], chain.gauge[..., None, None])
            cores[-1] = times_power_of_two(cores[-1], -chain.gauge[..., None, None, :])
    return spread(cores, chain.exponent)


def at_most(cores: Cores, ranks: Sequence[int]) -> Cores:
    """Round to these ranks or lower, reading no value, so that gradients and tracing work."""
    if all(rank <= cap for rank, cap in zip(ranks_of(cores), ranks, strict=True)):
        return cores
    if len(cores) == 1:
        return [trace(cores[0])[None, :, None]]
    first = thinnest(ranks_of(cores))
    chain, caps = (
        cut_open_level(rotated(cores, first), differentiable_factor),
        rotated(ranks, first),
    )
    return rotated(truncate(chain, lambda matrix, k: fixed_cut(matrix, caps[k])), -first)


@fused
def fixed_cut(backend: Backend, matrix: Array, rank: int) -> Array:
    """Keep up to ``rank`` columns, differentiably."""
    if min(rank, matrix.shape[-1]) >= matrix.shape[-2]:
        return eye(matrix, matrix.shape[-2])
    return differentiable_basis(matrix, rank)


@fused
def _advance(backend: Backend, carry: Array, core: Array, factor: Array) -> tuple[Array, Array]:
    """Return the unfolded core with the carry in it, and a matrix with the open ring's spectrum."""
    xp, (*stack, rank, _, following) = backend.xp, core.shape
    carried = product(carry, xp.reshape(core, (*stack, rank, -1)))
    unfolding = xp.reshape(carried, (*stack, -1, following))
    return unfolding, product(unfolding, factor)


@fused
def _by_right_bond(backend: Backend, core: Array) -> Array:
    return adjoint(left_unfolding(core))
