"""`integrate`: an integral over many dimensions, to a tolerance."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np

from trring._base.arguments import as_amount, as_positive
from trring._base.arrays import HostArray, like, namespace
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.options import CommonOptions
from trring._base.scaling import quotient
from trring._check.tolerance import Tolerance, warn
from trring._cross.arguments import require_callable
from trring._cross.cache import Cache
from trring._cross.integration import Integral, Integration
from trring._cross.quadrature import as_rule
from trring_backends import Array


class _Options(CommonOptions, total=False):
    atol: float
    max_evaluations: int | None


@overload
def integrate(
    function: Callable[[Array], Array],
    rules: Sequence[Any],
    *,
    rtol: float,
    return_info: Literal[False] = False,
    **options: Unpack[_Options],
) -> Array: ...
@overload
def integrate(
    function: Callable[[Array], Array],
    rules: Sequence[Any],
    *,
    rtol: float,
    return_info: Literal[True],
    **options: Unpack[_Options],
) -> tuple[Array, Info]: ...
@overload
def integrate(
    function: Callable[[Array], Array],
    rules: Sequence[Any],
    *,
    rtol: float,
    return_info: bool,
    **options: Unpack[_Options],
) -> Array | tuple[Array, Info]: ...
@front_door
def integrate(
    function: Callable[[Array], Array],
    rules: Sequence[Any],
    *,
    rtol: float,
    atol: float = 0.0,
    max_evaluations: int | None = None,
    return_info: bool = False,
    **options: Unpack[CommonOptions],
) -> Array | tuple[Array, Info]:
    """Integrate a function of many variables, by `cross` on a product of quadrature rules.

    The effort rises until the **estimated** error of the integral is within the tolerance. If it
    cannot, a `ToleranceWarning` says why. A feature that no sample comes near can be missed.

    Parameters
    ----------
    function : callable
        Takes points of shape ``(m, d)``, and returns values of shape ``(m,)`` or ``(m, k)``.
    rules : sequence
        For each axis, ``(low, high)`` or ``(nodes, weights)``. An interval may be infinite, and
        gets a rule that adapts to the function, also to kinks and jumps along the axis. A rule that
        is given is taken as it is: its own error is not estimated.
    rtol : float
        The error allowed, relative to the integral. For vectors, both are norms.
    atol : float, optional
        An error that is allowed in any case. An integral of zero needs one.
    max_evaluations : int, optional
        About the most points to evaluate.
    max_rank, seed, progress, backend, device : optional
        As for `cross`.
    return_info : bool, optional
        Return ``(value, info)``, with the estimated relative error and the count of evaluations.

    Returns
    -------
    array of shape () or (k,)
        In the library and the dtype of the function's values.

    Examples
    --------
    >>> value = tr.integrate(lambda x: 1 / (1 + x.sum(axis=1)), [(0, 1)] * 20, rtol=1e-8)
    >>> print(f"{value:.7f}")
    0.0922157
    """
    require_callable(function)
    call, atol = (
        Call("integrate", return_info, rtol=rtol, **options),
        as_amount(atol, "atol", "1e-9"),
    )
    if not np.iterable(rules) or not (axes := [as_rule(rule, k) for k, rule in enumerate(rules)]):
        raise ValueError("rules must have an entry for each axis, as in [(0, 1)] * 10.")
    if max_evaluations is not None and as_positive(max_evaluations, "max_evaluations") < 2:
        raise ValueError("max_evaluations must be at least 2.")

    def open_cache(nodes: Sequence[HostArray]) -> Cache:
        return Cache(function, tuple(map(len, nodes)), call.backend, call.device, nodes)

    integration = Integration(open_cache, axes, call.goal, atol, max_evaluations)
    with call.running(integration.like):
        integral = integration.run(call.report)
        xp = namespace(integration.like)
        value = xp.reshape(like(integration.like, integral.value.reshape(-1)), integral.value.shape)
    size = math.hypot(*np.abs(integral.value).ravel())
    error = quotient(integral.error, size, 0)
    limit = Tolerance(call.goal.rtol, integration.like, len(axes)).limit
    if integral.sampled.is_blind:
        warn(
            "Every sample of the function was zero, so the integral is. If the function is not, "
            "narrow the intervals to where it lives."
        )
    elif not integral.error <= max(limit * size, atol):
        warn(
            f"The estimated relative error of the integral is {error:.3g}, above rtol={limit:g}, "
            f"because {_cause(integral, limit)}."
        )
    facts = {"stop_reason": integral.sampled.stop_reason, "evaluations": integration.evaluations}
    return call.result(value, error, "cross", **facts)


def _cause(integral: Integral, rtol: float) -> str:
    sampled = integral.sampled
    if sampled.stop_reason == "max_evaluations":
        return "max_evaluations ended the run. Allow more"
    if integral.worst_axis is not None:
        return (
            f"no rule was found for axis {integral.worst_axis}, as happens at a singularity, or at "
            "a jump that does not run along the axes. Change variables, or loosen rtol"
        )
    if sampled.relative_error > rtol or sampled.stop_reason not in ("rtol", "finished"):
        return "no train of low rank was found that is near enough to the function. Loosen rtol"
    return (
        "the integral is small beside the function, whose parts cancel. Pass atol, or loosen rtol"
    )
