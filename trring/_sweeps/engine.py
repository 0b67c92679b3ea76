"""The one engine for sweeps over a train. A solver is the update that it is given.

Cores have shape (left rank, rows, columns, right rank). Every sweep runs from the first core to the
last, and then the train is mirrored, so that no update needs to know its direction.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import trring_backends as backends
from trring._base.arrays import eye, namespace
from trring._cores.canonical import left_qr
from trring._cores.contraction import Cores, mirrored, times_core
from trring._cores.environments import next_environment
from trring._kernels.products import project
from trring._sweeps.local import LocalOperator
from trring_backends import Array

T = TypeVar("T")


class Engine:
    """An operator, the cores of a train, and the environments on both sides of its centre.

    Parameters
    ----------
    operator, cores : sequences of arrays
    target : sequence of arrays, optional
        Another train, whose overlap with this one is kept up too.
    moves_columns : bool
        Whether the columns are several vectors, which share all cores but the centre.

    Attributes
    ----------
    left, right : lists of arrays
        For each bond, its environment on that side. Those that face the centre are out of date.
    overlaps : list of arrays
        For each bond, the overlap with the target on the side away from the centre.
    """

    def __init__(
        self, operator: Cores, cores: Cores, target: Cores = (), *, moves_columns: bool = False
    ) -> None:
        self.operator, self.cores, self.target = list(operator), list(cores), list(target)
        self._moves_columns, self._is_mirrored = moves_columns, False
        one, bonds = eye(cores[0], 1), len(cores) + 1
        self.left, self.right = [one[:, :, None]] * bonds, [one[:, :, None]] * bonds
        self.overlaps = [one] * bonds

    def train(self) -> list[Array]:
        """Return the cores, in the order in which they were given."""
        return list(mirrored(self.cores, 2)) if self._is_mirrored else self.cores

    def local(self, k: int, sites: int = 1) -> LocalOperator:
        """Return the operator on so many cores from ``k`` on; with none, that on bond ``k``."""
        if sites == 0:
            matrix = eye(self.cores[0], self.left[k].shape[1])[:, None, None, :]
        else:
            matrix = functools.reduce(_joined, self.operator[k : k + sites])
        return LocalOperator(self.left[k], matrix, self.right[k + sites])

    def unfolding(self, core: Array) -> Array:
        """Unfold a core at the centre, with all that moves on as the columns."""
        width = core.shape[3] * (core.shape[2] if self._moves_columns else 1)
        return namespace(core).reshape(core, (-1, width))

    def projected_target(self, k: int) -> Array:
        """Unfold core ``k`` of the target, in the basis of the cores before it."""
        return self.unfolding(times_core(self.overlaps[k], self.target[k], 2))

    def sweep(self, update: Callable[[int], T], basis: Callable[[int, T], Array]) -> None:
        """``update`` each core in turn, and `step` on with the ``basis`` for what that returned."""
        for k in range(len(self.cores)):
            updated = update(k)
            if k + 1 < len(self.cores):
                self.step(k, basis(k, updated))
        self.turn()

    def orthogonalize(self, update: Callable[[int], None] = lambda k: None) -> None:
        """Sweep by QR factorisations, which makes the train canonical and every environment new."""
        self.sweep(update, lambda k, _: left_qr(self.unfolding(self.cores[k]))[0])

    def step(self, k: int, basis: Array) -> None:
        """Make orthonormal columns core ``k``, and pass the rest of it to the next core."""
        xp, core, following = namespace(basis), self.cores[k], self.cores[k + 1]
        rank, (inner, length, _, outer) = basis.shape[1], following.shape
        rest = xp.reshape(project(basis, self.unfolding(core)), (-1, inner))
        centre = rest @ xp.reshape(following, (inner, -1))
        centre = xp.reshape(centre, (rank, rest.shape[0] // rank, length, -1))
        self.cores[k + 1] = xp.reshape(
            xp.permute_dims(centre, (0, 2, 1, 3)), (rank, length, -1, outer)
        )
        self.cores[k] = core = xp.reshape(basis, (*core.shape[:2], -1, rank))
        self.left[k + 1] = next_environment(self.left[k], core, self.operator[k], core)
        if k:
            self.right[k] = None  # It is out of date, and may be large.
        if self.target:
            self.overlaps[k + 1] = project(basis, self.projected_target(k))

    def turn(self) -> None:
        """Mirror everything, so that the centre at the last core is at the first."""
        self.operator, self.cores, self.target = (
            list(mirrored(cores, 2)) for cores in (self.operator, self.cores, self.target)
        )
        self.left, self.right = self.right[::-1], self.left[::-1]
        self.overlaps.reverse()
        self._is_mirrored = not self._is_mirrored


def enriched(basis: Array, image: Array, directions: Callable[[Array], Array]) -> Array:
    """Add to a basis the ``directions`` that are chosen from the part of an image outside it."""
    outside = directions(image - basis @ project(basis, image))
    return left_qr(namespace(basis).concat([basis, outside], axis=1))[0]


def _joined(first: Array, second: Array) -> Array:
    """Merge two cores of an operator."""
    backend, rows = backends.get(first), first.shape[1] * second.shape[1]
    pair = backend.einsum("apqb,brsc->aprqsc", first, second)
    return backend.xp.reshape(pair, (first.shape[0], rows, -1, second.shape[3]))
