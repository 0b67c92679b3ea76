"""Moving the orthogonality centre of a chain of cores, by QR factorisations."""

from trring._base.arrays import adjoint, eye, fused
from trring._cores.contraction import Cores, core_times, times_core
from trring_backends import Array, Backend


@fused
def left_qr(backend: Backend, core: Array) -> tuple[Array, Array]:
    """Split a core into a left-orthogonal one, and a matrix on its right bond."""
    basis, triangle = backend.qr(backend.xp.reshape(core, (-1, core.shape[-1])))
    return backend.xp.reshape(basis, (*core.shape[:-1], -1)), triangle


@fused
def shift_right(backend: Backend, core: Array, following: Array) -> tuple[Array, Array]:
    """Make a core left-orthogonal, and keep its product with the next."""
    orthogonal, triangle = left_qr(core)
    return orthogonal, times_core(triangle, following)


@fused
def shift_left(backend: Backend, previous: Array, core: Array) -> tuple[Array, Array]:
    """Make a core right-orthogonal, and keep its product with the one before."""
    xp = backend.xp
    basis, triangle = backend.qr(adjoint(xp.reshape(core, (core.shape[0], -1))))
    return core_times(previous, adjoint(triangle)), xp.reshape(
        adjoint(basis), (-1, *core.shape[1:])
    )


def left_canonical(cores: Cores) -> tuple[list[Array], Array]:
    """Split the start of a train into left-orthogonal cores and a matrix on its last bond."""
    result, carry = [], eye(cores[0], 1)
    for core in cores:
        orthogonal, carry = left_qr(times_core(carry, core))
        result.append(orthogonal)
    return result, carry
