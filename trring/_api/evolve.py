"""`evolve`."""

import cmath
import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_choice
from trring._base.arrays import HostArray, epsilon, is_complex, precision
from trring._base.call import Call, front_door
from trring._base.goal import Goal
from trring._base.info import Info
from trring._base.inputs import convert
from trring._base.options import TimedOptions
from trring._base.scaling import largest_magnitude
from trring._base.tracing import require_untraced
from trring._check.tolerance import Tolerance, default_rtol, warn
from trring._cores.contraction import Cores
from trring._cores.factored import Rounded
from trring._cores.operators import flattened
from trring._cores.precision import noise_of_state, to_double
from trring._evolution.control import Run, State
from trring._evolution.evolution import Evolution, evolution, rounded
from trring._kernels.dispatch import beside_twins, hosted
from trring._operator.operator import RingOperator, require_square
from trring._operator.terms import Term
from trring._ring.ring import TensorRing, require_ring
from trring._sweeps.residual import reachable_rtol

Generator = RingOperator | Iterable[Term]
Times = Sequence[complex] | HostArray


class _Options(TimedOptions, total=False):
    method: str
    normalize: bool


@overload
def evolve(
    op: Generator,
    x: TensorRing,
    t: complex,
    *,
    rtol: float,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> TensorRing: ...
@overload
def evolve(
    op: Generator,
    x: TensorRing,
    t: complex,
    *,
    rtol: float,
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[TensorRing, Info]: ...
@overload
def evolve(
    op: Generator,
    x: TensorRing,
    t: Times,
    *,
    rtol: float,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> list[TensorRing]: ...
@overload
def evolve(
    op: Generator,
    x: TensorRing,
    t: Times,
    *,
    rtol: float,
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[list[TensorRing], Info]: ...
@overload
def evolve(
    op: Generator,
    x: TensorRing,
    t: complex | Times,
    *,
    rtol: float,
    return_info: bool,
    **options: Unpack[_Options],
) -> Any: ...
@front_door
def evolve(
    op: Generator,
    x: TensorRing,
    t: complex | Times,
    *,
    rtol: float,
    method: str = "auto",
    normalize: bool = False,
    return_info: bool = False,
    **options: Unpack[TimedOptions],
) -> Any:
    """Return ``exp(t · op) @ x``, to within ``rtol`` of its norm.

    For a Hamiltonian, ``t = -1j * time`` is the Schrödinger equation, and ``t = -beta`` imaginary
    time. The call chooses its own steps. It estimates its error by comparing two whole runs, of
    which one is coarser, and refines until that meets ``rtol``. No gradient flows through it.

    Parameters
    ----------
    op : RingOperator, or terms as for `RingOperator.from_terms`
        It need not be Hermitian.
    x : TensorRing
    t : real or complex number, or a sequence of them
        A sequence gives a list of rings. Times with the same direction in the complex plane share
        one run.
    rtol : float
        The relative error allowed at each time. A miss issues a `ToleranceWarning`.
    method : str, optional
        ``"gates"`` splits an operator whose terms act on single axes and on neighbours, the last
        and the first included. A ring then stays a ring until correlations reach all the way round,
        and is a train after that. ``"tdvp"`` takes any operator, also a stiff one, and gives a
        train. ``"auto"`` takes gates where they suit.
    normalize : bool, optional
        Divide each result by its norm, which may itself be beyond the range of any float.
    max_rank : int, optional
        A cap on every rank of the state after each step.
    max_time : float, optional
        A limit in seconds, checked at each step. The warning says what was reached by then.
    seed, progress, backend, device : optional
        As for `decompose`.
    return_info : bool, optional
        Return ``(result, info)``. ``info.rel_error`` is the largest error at any time, of which
        ``info.estimated_error`` is an estimate and the rest a bound.

    Examples
    --------
    A spin that points up wanders round a ring of twenty that point down:

    >>> up, down = np.eye(2)[:, None, :, None]
    >>> lift = np.array([[0, 1], [0, 0]])
    >>> hops = [(1, {k: lift, (k + j) % 20: lift.T}) for k in range(20) for j in (1, -1)]
    >>> x = tr.evolve(hops, tr.TensorRing([up] + [down] * 19), -1j, rtol=1e-6)
    >>> x.expectations(np.diag([1, 0])).real[[-2, -1, 0, 1, 2]].round(4)
    array([0.1245, 0.3326, 0.0501, 0.3326, 0.1245])
    """
    call = Call("evolve", return_info, rtol=rtol, **options)
    method, rtol = as_choice(method, "method", ["auto", "gates", "tdvp"]), reachable_rtol(call.goal)
    x, times = require_ring(x, "x")._placed(call), _as_times(t)
    operator, state = _operands(op, x, call)
    require_untraced([*operator, *state], "evolve")
    is_real = not (np.iscomplexobj(times) or is_complex(operator[0]) or is_complex(state[0]))
    bits = precision(state[0]).bits
    library, dtype = backends.get(state[0]), f"float{bits}" if is_real else f"complex{2 * bits}"
    tolerance = Tolerance(rtol, state[0], x.ndim, "The estimated relative error")
    noise = default_rtol(operator[0], x.ndim)

    with call.running(state[0]), beside_twins(state[0]):
        wide = "float64" if is_real else "complex128"
        operator, start = (
            [convert(hosted(core), dtype=wide) for core in to_double(cores)]
            for cores in (operator, state)
        )
        cancellation = noise_of_state(start)
        rings: dict[complex, Rounded] = {}
        found: list[Evolution] = []
        for ray in _rays(times):
            found.append(
                evolution(
                    operator,
                    start,
                    ray,
                    call.goal,
                    call.report,
                    method=method,
                    noise=noise,
                    normalize=normalize,
                )
            )
            rings |= dict(zip(ray, found[-1].rings, strict=True))
        if 0 in times:
            rings[0] = rounded(State(start, 0.0), call.goal, normalize)
        placed = {
            time: TensorRing._of(
                convert(core, library, x.device, dtype) for core in _in_range(ring.cores, state[0])
            )
            for time, ring in rings.items()
        }

    estimate = max([cancellation, *(each.estimate for each in found)])
    bound = max((ring.relative_error for ring in rings.values()), default=0.0)
    error = estimate + bound + epsilon(state[0]) * math.sqrt(x.ndim)
    runs, is_capped = [each.run for each in found], any(ring.is_capped for ring in rings.values())
    _warn_if_missed(error, tolerance, call.goal, runs, is_capped, cancellation)
    results = [placed[time] for time in times.ravel().tolist()]
    return call.result(
        results if times.ndim else results[0],
        error,
        found[0].method if found else method,
        estimated_error=estimate,
    )


def _as_times(t: Any) -> HostArray:
    times = np.asarray(backend.to_numpy(t) if (backend := backends.find(t)) else t)
    if times.dtype.kind not in "iufc" or times.ndim > 1:
        raise TypeError(f"t must be a real or complex number, or a sequence of them, not {t!r}.")
    if not np.isfinite(times).all():
        raise ValueError(
            f"t must be finite, not {t}. For a ground state, use a large time with normalize=True, "
            "or trring.eigsh."
        )
    return np.asarray(times * np.float64(1))


def _rays(times: HostArray) -> list[list[complex]]:
    """Group the times other than zero by their direction, each group by ascending size."""
    rays: list[list[complex]] = []
    for time in sorted({*times.ravel().tolist()} - {0}, key=abs):
        for ray in rays:
            if cmath.isclose(ray[0] / abs(ray[0]), time / abs(time), rel_tol=1e-15):
                ray.append(time)
                break
        else:
            rays.append([time])
    return rays


def _operands(op: Generator, x: TensorRing, call: Call) -> tuple[Cores, Cores]:
    """Return the cores of the operator and the state. Terms leave the state's precision alone."""
    if hasattr(op, "shape") or not isinstance(op, Iterable):
        placed = require_square(op)._placed(call)
        return placed.cores, flattened(placed._factors(x)[1])
    made = RingOperator.from_terms(x.shape, op, backend="numpy").cores
    like = to_double(x.cores[:1])[0]
    return [
        convert(core, backends.get(like), backends.get(like).device(like)) for core in made
    ], x.cores


def _in_range(cores: Cores, like: Any) -> Cores:
    limits = precision(like)
    if not all(limits.tiny / limits.eps < largest_magnitude(core) < limits.max for core in cores):
        raise OverflowError(
            "The norm of the result is too large or too small for its cores to hold. "
            "Pass normalize=True."
        )
    return cores


def _warn_if_missed(
    error: float, tolerance: Tolerance, goal: Goal, runs: list[Run], is_capped: bool, noise: float
) -> None:
    if stopped := [run.reached for run in runs if run.reached is not None]:
        warn(f"max_time ran out when the state had come {min(stopped):.0%} of the way. Raise it.")
    elif error > tolerance.limit and goal.deadline.stop_reason == "max_time":
        known = "unknown" if math.isinf(error) else f"{error:.3g}, above rtol={goal.rtol:g}"
        warn(f"The relative error is {known}, because max_time ran out. Raise it, or loosen rtol.")
    else:
        tolerance.warn_if_missed(
            error, is_capped=is_capped or any(run.is_capped for run in runs), noise=noise
        )
