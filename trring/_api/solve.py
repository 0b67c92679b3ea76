"""`solve` and `inverse`."""

from collections.abc import Callable
from typing import Literal, Unpack, overload

import trring_backends as backends
from trring._base.arguments import as_positive
from trring._base.arrays import eye, rotated
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.inputs import convert, promoted
from trring._base.integers import thinnest
from trring._base.options import SweepOptions, TimedOptions
from trring._base.tracing import require_untraced
from trring._cores.contraction import Cores
from trring._cores.operators import flattened, product_ranks, unflattened
from trring._operator.operator import Operand, RingOperator, require_square
from trring._ring.ring import TensorRing, require_ring
from trring._sweeps.system import System
from trring_backends import Array


class _Options(SweepOptions, total=False):
    x0: TensorRing | None


@overload
def solve(
    op: RingOperator,
    rhs: TensorRing,
    *,
    rtol: float,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> TensorRing: ...
@overload
def solve(
    op: RingOperator,
    rhs: TensorRing,
    *,
    rtol: float,
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[TensorRing, Info]: ...
@overload
def solve(
    op: RingOperator,
    rhs: TensorRing,
    *,
    rtol: float,
    return_info: bool,
    **options: Unpack[_Options],
) -> TensorRing | tuple[TensorRing, Info]: ...
@front_door
def solve(
    op: RingOperator,
    rhs: TensorRing,
    *,
    rtol: float,
    x0: TensorRing | None = None,
    max_sweeps: int = 50,
    return_info: bool = False,
    **options: Unpack[TimedOptions],
) -> TensorRing | tuple[TensorRing, Info]:
    """Find a ring ``x`` with ``‖op @ x − rhs‖ ≤ rtol · ‖rhs‖``. The residual is measured.

    The operator need not be symmetric, definite or real. The solution has rank 1 on the bond where
    ``op`` and ``rhs`` are thinnest, and its other ranks are chosen on the way.

    Parameters
    ----------
    op : RingOperator
    rhs : TensorRing
    rtol : float
        The relative residual allowed. The relative error of ``x`` can be larger, by up to the
        operator's condition number.
    x0 : TensorRing, optional
        A guess to start from, such as the solution of a nearby problem.
    max_rank : int, optional
        A cap on every rank.
    max_sweeps : int, optional
        If plain sweeps stall or run out, as many are tried on the normal equations. The search
        for a solution of low rank has as many again.
    max_time : float, optional
        A limit in seconds, checked before each core is solved for. If ``rtol`` is met by then, it
        only ends the search for lower ranks.
    seed, progress, backend, device : optional
        As for `decompose`.
    return_info : bool, optional
        Return ``(x, info)``. ``info.rel_error`` is the relative residual, and ``info.stop_reason``
        is ``"rtol"``, or ``"max_time"`` if that ended the search for lower ranks.

    Raises
    ------
    RuntimeError
        If ``rtol`` is not met. Its attribute ``best`` is the best iterate, and ``residual`` is the
        relative residual of that.

    Examples
    --------
    Poisson's equation, with 10¹² unknowns:

    >>> op, rhs = -tr.laplacian((10,) * 12), tr.TensorRing([np.ones((1, 10, 1))] * 12)
    >>> x = tr.solve(op, rhs, rtol=1e-6)
    >>> tr.relative_error(op @ x, rhs) <= 1e-6
    True

    References
    ----------
    Dolgov and Savostyanov, SIAM J. Sci. Comput. 36, 2014.
    """
    call = Call("solve", return_info, rtol=rtol, **options)
    rhs = require_ring(rhs, "rhs")._placed(call)
    op = require_square(op)._placed(call)
    operator, target = op._factors(rhs)
    guess: Cores = []
    if x0 is not None:
        guess = op._factors(require_ring(x0, "x0")._placed(call))[1]
        (operator, guess), (target, _) = promoted(operator, guess), promoted(target, guess)
    return _solve(operator, target, guess, TensorRing._of, max_sweeps, call)


@overload
def inverse(
    op: RingOperator,
    *,
    rtol: float,
    return_info: Literal[False] = False,
    **options: Unpack[SweepOptions],
) -> RingOperator: ...
@overload
def inverse(
    op: RingOperator, *, rtol: float, return_info: Literal[True], **options: Unpack[SweepOptions]
) -> tuple[RingOperator, Info]: ...
@overload
def inverse(
    op: RingOperator, *, rtol: float, return_info: bool, **options: Unpack[SweepOptions]
) -> RingOperator | tuple[RingOperator, Info]: ...
@front_door
def inverse(
    op: RingOperator,
    *,
    rtol: float,
    max_sweeps: int = 50,
    return_info: bool = False,
    **options: Unpack[TimedOptions],
) -> RingOperator | tuple[RingOperator, Info]:
    """Find an operator ``x`` with ``‖op @ x − I‖ ≤ rtol · ‖I‖``, in the Frobenius norm.

    This pays for a well-conditioned operator that is applied many times. That norm averages over
    all right-hand sides, so a particular one can have a larger residual; `solve` checks its own.
    The arguments and the failure are as for `solve`.

    Examples
    --------
    >>> op = tr.identity((6, 6, 6)) - 0.01 * tr.laplacian((6, 6, 6))
    >>> np.allclose(tr.inverse(op, rtol=1e-10).full(), np.linalg.inv(op.full()))
    True
    """
    call = Call("inverse", return_info, rtol=rtol, **options)
    operator = require_square(op)._placed(call).cores
    target = [eye(core, core.shape[1])[None, :, :, None] for core in operator]

    def build(cores: Cores) -> RingOperator:
        return RingOperator._of(unflattened(cores, op.row_shape))

    return _solve(operator, target, [], build, max_sweeps, call)


def _solve(
    operator: Cores,
    target: Cores,
    guess: Cores,
    build: Callable[[list[Array]], Operand],
    max_sweeps: int,
    call: Call,
) -> Operand | tuple[Operand, Info]:
    """Solve for cores of four axes. ``build`` makes the result from its flattened cores."""
    require_untraced([*operator, *target, *guess], "Solving")
    backend, bond = backends.get(target[0]), thinnest(product_ranks(operator, target))
    device, max_sweeps = backend.device(target[0]), as_positive(max_sweeps, "max_sweeps")
    with call.running(target[0]):
        operator, target, guess = (
            [backend.for_planning(backend.detach(core)) for core in cores]
            for cores in (operator, target, guess)
        )
        sides = rotated(operator, bond), rotated(target, bond)
        system = System(*sides, call.goal, max_sweeps, call.report)
        cores, residual = system.solve(flattened(rotated(guess, bond)) if guess else None)
        x = build([convert(core, backend, device) for core in rotated(cores, -bond)])
    is_late = call.goal.deadline.stop_reason == "max_time"
    if residual <= system.rtol:
        return call.result(x, residual, "amen", stop_reason="max_time" if is_late else "rtol")
    if system.noise > system.rtol or system.is_ill_conditioned:
        cause = (
            f"The operator's condition number is at least {system.condition:.1g}, so rounding "
            f"alone leaves about {system.noise:.1g}, and the sweeps converge slowly above that. "
            "Use a coarser grid or a preconditioner, or loosen rtol."
        )
    elif is_late:
        cause = "It ran out of time. Raise max_time, or loosen rtol."
    else:
        cause = (
            "The operator may be singular, or too ill-conditioned for the dtype, or terms may "
            "cancel. Loosen rtol, or raise max_rank or max_sweeps."
        )
    error = RuntimeError(
        f"The solver reached a relative residual of {residual:.3g}, above rtol={system.rtol:g}. "
        f"{cause} This error's attribute `best` holds the best iterate."
    )
    vars(error).update(best=x, residual=residual)
    raise error
