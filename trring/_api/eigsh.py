"""`eigsh`."""

import math
from collections.abc import Sequence
from typing import Literal, Unpack, overload

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_choice, as_integer, as_positive
from trring._base.arrays import rotated, size
from trring._base.call import Call, front_door
from trring._base.effort import StopReason
from trring._base.info import Info
from trring._base.inputs import convert, in_double, promoted
from trring._base.integers import thinnest
from trring._base.options import SweepOptions, TimedOptions
from trring._base.tracing import require_untraced
from trring._check.tolerance import Tolerance, warn
from trring._cores.contraction import Cores, ranks_of
from trring._cores.norm import relative_distance
from trring._cores.operators import adjoint_cores, flattened
from trring._cores.precision import with_cancellation
from trring._operator.operator import RingOperator, require_square
from trring._operator.paths import opened
from trring._ring.ring import TensorRing, require_ring
from trring._sweeps.eigenproblem import Eigenproblem, Levels
from trring._sweeps.eigensearch import is_unresolved, lowest_pairs
from trring._sweeps.residual import RESCALING, reachable_rtol
from trring._sweeps.ring_search import as_rings
from trring_backends import Array, dtype_name

# One sample of the rounding noise can be this many times below another.
_NOISE_FACTOR = 100

Pairs = tuple[Array, list[TensorRing]]


class _Options(SweepOptions, total=False):
    which: str
    method: str
    x0: TensorRing | Sequence[TensorRing] | None
    max_restarts: int


@overload
def eigsh(
    op: RingOperator,
    k: int = 1,
    *,
    rtol: float,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> Pairs: ...
@overload
def eigsh(
    op: RingOperator,
    k: int = 1,
    *,
    rtol: float,
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[Pairs, Info]: ...
@overload
def eigsh(
    op: RingOperator, k: int = 1, *, rtol: float, return_info: bool, **options: Unpack[_Options]
) -> Pairs | tuple[Pairs, Info]: ...
@front_door
def eigsh(
    op: RingOperator,
    k: int = 1,
    *,
    rtol: float,
    which: str = "SA",
    method: str = "train",
    x0: TensorRing | Sequence[TensorRing] | None = None,
    max_sweeps: int = 100,
    max_restarts: int = 16,
    return_info: bool = False,
    **options: Unpack[TimedOptions],
) -> Pairs | tuple[Pairs, Info]:
    """Find the lowest or highest eigenvalues of a Hermitian operator, and their eigenvectors.

    Each pair has ``‖op @ x − value · x‖ ≤ rtol · scale``, as measured, so an eigenvalue lies that
    near to each value. The scale is the larger of ``‖op‖_F / √rows`` and the largest value in
    magnitude, and never above the spectral norm. Above 1,024 rows the search is local. It is
    checked by restarts, which make it unlikely, but not impossible, that a level is passed over.

    Parameters
    ----------
    op : RingOperator
    k : int, optional
        The number of pairs. A degenerate level counts as often as it occurs.
    rtol : float
        A miss issues a `ToleranceWarning`, and the pairs found are returned. So does a bound that
        is larger than the values and their spacing.
    which : str, optional
        ``"SA"`` for the lowest, and ``"LA"`` for the highest.
    method : str, optional
        ``"train"``, or ``"ring"`` to go on from those trains to true rings, whose ranks are raised
        until they meet ``rtol`` or reach ``max_rank``. For a periodic system that saves storage,
        and costs time. The trains are kept if no ring is smaller within ``rtol``, or lower.
    max_rank : int, optional
        A cap on every rank of every vector.
    x0 : TensorRing or sequence of them, optional
        Guesses for up to ``k`` of the vectors. They do not confine the search to their symmetry.
    max_sweeps : int, optional
        A sweep passes over the cores once. A few short ones at the start and end are not counted.
        Rings have so many for each vector and rank.
    max_restarts : int, optional
        The pairs are tested against short searches: one from a low entry of the diagonal, and three
        from random starts, or more if they disagree. If too few then confirm the result, the call
        warns.
    max_time : float, optional
        A limit in seconds, checked after each core is solved for. The result is then measured.
    seed, progress, backend, device : optional
        As for `decompose`.
    return_info : bool, optional
        Return ``((values, vectors), info)``. ``info.rel_error`` is the largest residual over the
        scale, or the largest cosine between two vectors if that is more.

    Returns
    -------
    values : real array of shape (k,)
        In ascending order.
    vectors : list of TensorRing
        Of norm 1, and orthogonal to within ``rtol``. A train has a bond of rank 1.

    Raises
    ------
    ValueError
        If the operator differs from its adjoint by more than rounding, in the Frobenius norm.

    Examples
    --------
    The two lowest levels of a box in twelve dimensions, the second of which is degenerate:

    >>> values, vectors = tr.eigsh(-tr.laplacian((9,) * 12), k=3, rtol=1e-8)
    >>> values.round(6)
    array([1.174644, 1.458723, 1.458723])
    """
    call = Call("eigsh", return_info, rtol=rtol, **options)
    op, k = require_square(op)._placed(call), as_positive(k, "k")
    if k > op.shape[0]:
        raise ValueError(f"k={k}, but the operator has only {op.shape[0]} eigenvalues. Lower k.")
    sign = 1 if as_choice(which, "which", ["SA", "LA"]) == "SA" else -1
    method = as_choice(method, "method", ["train", "ring"])
    rtol, max_sweeps = reachable_rtol(call.goal), as_positive(max_sweeps, "max_sweeps")
    if (max_restarts := as_integer(max_restarts, "max_restarts")) < 0:
        raise ValueError(f"max_restarts must be 0 or more, not {max_restarts}.")
    given = [] if x0 is None else x0 if isinstance(x0, Sequence) else [x0]
    if len(given) > k:
        raise ValueError(f"x0 has {len(given)} vectors, but k={k}. Pass no more than k.")
    operator: Cores = op.cores
    guesses: list[Cores] = [op._factors(require_ring(x, "x0")._placed(call))[1] for x in given]
    for cores in (operator, *guesses):
        require_untraced(cores, "eigsh")
        operator = promoted(operator, cores)[0]

    library = backends.get(operator[0])
    home = library.device(operator[0])
    with call.running(operator[0]):
        planned: list[Cores] = [
            [library.for_planning(library.detach(core)) for core in promoted(cores, operator)[0]]
            for cores in (operator, *guesses)
        ]
        operator, *guesses = planned
        _require_hermitian(operator)
        _, noise = with_cancellation(flattened(operator))
        bond, train = _as_train([sign * operator[0], *operator[1:]])
        starts = [flattened(rotated(cores, bond)) for cores in guesses]
        problem = Eigenproblem(train, k, call.goal, max_sweeps)
        found = lowest_pairs(problem, starts, max_restarts, call.report)
        if method == "ring" and len(train) > 2:
            found = as_rings(problem, found, starts, call.report)
        levels, reason = found.levels, found.stop_reason
        is_lost = levels.error <= rtol and is_unresolved(problem, levels, call.report)
        values = convert(sign * levels.values[::sign], library, home)
        vectors = [
            TensorRing._of(convert(core, library, home) for core in rotated(cores, -bond))
            for cores in levels.vectors[::sign]
        ]
    error = max(levels.error, noise)
    if not error <= rtol:
        warn(
            f"The relative residual reached is {error:.3g}, above rtol={rtol:g}, "
            f"because {_cause(levels, reason, noise)}."
        )
    elif is_lost:
        warn(
            f"The residuals are within rtol, but up to {problem.in_user_units(error, levels):.3g} "
            "in size, which says nothing about values this small. The operator's largest "
            "eigenvalues set that scale. Lower rtol, or use a coarser grid."
        )
    if found.is_doubtful:
        warn(
            "These are eigenpairs, but perhaps not the outermost: searches from other starts ended "
            "at other levels, and too few confirmed them. Raise max_restarts."
        )
    return call.result((values, vectors), error, "dmrg", stop_reason=reason)


def _require_hermitian(operator: Cores) -> None:
    flat = flattened(operator)
    distance = relative_distance(flattened(adjoint_cores(operator)), flat)
    if distance <= Tolerance(None, operator[0], len(operator)).limit:
        return
    # Where the operator's terms cancel, it is as far from a copy with other rounding errors.
    copy = [in_double(core) * RESCALING * (1 / RESCALING) for core in flat]
    if not distance <= _NOISE_FACTOR * relative_distance(copy, list(map(in_double, flat))):
        raise ValueError(
            f"op is not Hermitian: it differs from its adjoint by {distance:.3g} of its norm. "
            "If that comes from rounding, pass (op + op.adjoint()) / 2."
        )


def _as_train(operator: Cores) -> tuple[int, list[Array]]:
    """Open a ring at bond 0 or at its thinnest, whichever gives the smaller train."""
    bonds = sorted({0, thinnest(ranks_of(flattened(operator)))})
    trains = ((bond, opened(rotated(operator, bond))) for bond in bonds)
    return min(trains, key=lambda pair: sum(map(size, pair[1])))


def _cause(levels: Levels, reason: StopReason, noise: float) -> str:
    dtype = dtype_name(levels.values.dtype)
    if not np.isfinite(levels.values).all() or math.isnan(levels.error):
        return f"{dtype} cannot hold values of that size. Rescale the operator"
    if noise >= levels.error:
        return "the operator's terms cancel, which magnifies rounding. Loosen rtol"
    if reason in ("max_time", "max_sweeps"):
        return f"{reason} ran out. Raise it, or loosen rtol"
    if levels.is_capped:
        return "the ranks are limited. Allow larger ranks"
    return f"the sweeps stalled, as they do where {dtype} is not precise enough. Loosen rtol"
