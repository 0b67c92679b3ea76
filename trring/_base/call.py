"""The front door: what every public call that approximates does before and after its algorithm.

Such a call is marked `front_door`, and hands its common keywords to a `Call`. That checks them,
places the input, shows progress, and makes the `Info`.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar, get_args

import trring_backends as backends
from trring._base.arguments import as_max_rank, as_rtol, as_seed
from trring._base.effort import Deadline
from trring._base.goal import Goal
from trring._base.info import Info
from trring._base.inputs import as_dense
from trring._base.progress import Report, progress_bar, silent
from trring._base.tracing import eager_if_needed
from trring_backends import Array, Device

P = ParamSpec("P")
T = TypeVar("T")


class Call:
    """One call by a user. `decompose` says what each option means.

    Attributes
    ----------
    name : str
    goal : Goal
    measures : bool
        Whether the user has asked for the error, so that a bound on it will not do.
    backend, device
        Where the input goes. None leaves it where it is.
    report : callable
        Advances the bar while the call is `running`.
    """

    def __init__(
        self,
        name: str,
        return_info: bool,
        *,
        rtol: float | None = None,
        max_rank: int | None = None,
        max_time: float | None = None,
        seed: int = 0,
        progress: bool = False,
        backend: Any = None,
        device: Device = None,
    ) -> None:
        self.name, self.measures, self._shows_progress = name, return_info, progress
        self.goal = Goal(as_rtol(rtol), as_max_rank(max_rank), as_seed(seed), Deadline(max_time))
        self.backend, self.device = backend, device
        self.report: Report = silent

    def dense(self, x: Any, name: str = "x") -> Array:
        """Check a dense input, and place it."""
        return as_dense(x, self.backend, self.device, name)

    @contextmanager
    def running(self, like: Array) -> Iterator[None]:
        """Compute on the device of an array, at its full precision, under the bar."""
        with backends.get(like).scope(like), progress_bar(self._shows_progress, self.name) as bar:
            self.report = bar
            yield

    def result(
        self, value: T, relative_error: float, method: str | None = None, **facts: Any
    ) -> T | tuple[T, Info]:
        """Return a value, with its `Info` if that was asked for."""
        if not self.measures:
            return value
        facts.setdefault("stop_reason", self.goal.deadline.stop_reason)
        return value, Info(relative_error, method or self.name, **facts)


def front_door(function: Callable[P, T]) -> Callable[P, T]:
    """Spell out the ``**options`` of a function in its signature, and refuse any others."""
    signature, common = inspect.signature(function), inspect.signature(Call).parameters
    *own, options = signature.parameters.values()
    (typed_dict,) = get_args(options.annotation)
    shared = (common[name] for name in common if name in typed_dict.__annotations__)
    signature = signature.replace(parameters=[*own, *shared])
    names, title = tuple(signature.parameters), function.__qualname__

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        for name in options:
            if name not in names:
                raise TypeError(f"{title}() got an unexpected keyword argument {name!r}")
        return function(*arguments, **options)

    vars(call)["__signature__"] = signature
    return eager_if_needed(call)
