"""The eigenproblem for one core, when all the others are held fixed and orthonormal."""

from dataclasses import dataclass
from functools import partial

from trring._base.arrays import adjoint, namespace, size
from trring._base.thresholds import THRESHOLDS
from trring._linalg.davidson import Eigenpairs, davidson, dense_pairs
from trring._sweeps.local import LocalOperator, transformed
from trring_backends import Array

# Up to so many unknowns for each vector, diagonalising is faster than iterating.
_UNKNOWNS_PER_VECTOR = 8


@dataclass(frozen=True)
class LocalSolver:
    """How far a local eigenproblem is solved.

    Attributes
    ----------
    steps : int
        The most steps of the iteration.
    reduction : float
        The share of the first residual at which it stops.
    is_plain : bool
        Whether these are Lanczos steps, with no preconditioner and no dense matrix.
    fallback_size : int
        Up to so many unknowns, the dense matrix is the way out when the iteration fails.
    """

    steps: int
    reduction: float
    is_plain: bool = False
    fallback_size: int = 0


#: Damps the high levels a little. Solving exactly from a random start leads to local minima.
GENTLE = LocalSolver(2, 0.0, is_plain=True)
#: Enough while the environments still change much.
QUICK = LocalSolver(6, 0.1)
#: The same for a well-conditioned operator.
LANCZOS = LocalSolver(5, 0.1, is_plain=True)
#: For close levels and ill-conditioned operators.
THOROUGH = LocalSolver(40, 1e-3, fallback_size=1200)


def lowest(local: LocalOperator, guess: Array, tolerance: float, method: LocalSolver) -> Eigenpairs:
    """Improve the columns of a core toward the lowest eigenvectors. They come back as a core."""
    xp, (rank, length, count, following) = namespace(guess), guess.shape
    unknowns = size(guess) // count
    iterate = partial(davidson, tolerance=tolerance, steps=method.steps, reduction=method.reduction)

    def as_rows(core: Array) -> Array:
        return xp.reshape(xp.permute_dims(core, (2, 0, 1, 3)), (-1, unknowns))

    def as_core(rows: Array) -> Array:
        return xp.permute_dims(xp.reshape(rows, (-1, rank, length, following)), (1, 2, 0, 3))

    def times(operator: LocalOperator, rows: Array) -> Array:
        return as_rows(operator.apply(as_core(rows)))

    if method.is_plain:
        pairs = iterate(partial(times, local), None, as_rows(guess))
        return pairs._replace(vectors=as_core(pairs.vectors))
    if unknowns > max(THRESHOLDS.small_eigenproblem, _UNKNOWNS_PER_VECTOR * count):
        bases, diagonal = local.average_eigenvectors()
        start = as_rows(transformed(guess, *map(adjoint, bases)))
        pairs = iterate(partial(times, local.in_bases(*bases)), xp.real(as_rows(diagonal)), start)
        if pairs.has_converged or unknowns > method.fallback_size:
            return pairs._replace(vectors=transformed(as_core(pairs.vectors), *bases))
    pairs = dense_pairs(local.dense(), as_rows(guess))
    return pairs._replace(vectors=as_core(pairs.vectors))
