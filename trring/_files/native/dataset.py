"""Coding the arrays of another file, so that each meets its bounds as it is read back."""

import math
import tempfile
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from trring._base.extras import require
from trring._base.progress import Report
from trring._check.tally import Errors
from trring._check.tolerance import ToleranceWarning
from trring._codec.search.arrays import layout_for
from trring._codec.search.bounds import Request
from trring._codec.search.chunking import by_position
from trring._codec.search.special import Extremes, Special
from trring._files.contents import Contents, Labels, Variable
from trring._files.foreign.staging import for_reading_in
from trring._files.lazy import Shape, detached, mapped, reshaped, whole
from trring._files.native import coded
from trring._files.native.appending import Appending
from trring._files.native.notes import notes_on, opened
from trring._files.native.writer import Added, Writer
from trring._files.survey import Survey, entries_within, measure_data

EXACT = Request(rtol=0)

# Two measurements of one error differ by the rounding of their sums.
_MEASURING_SLACK = 1e-12


@dataclass(frozen=True)
class Plan:
    """How to code an array.

    Attributes
    ----------
    request : Request
    shape : tuple of int or None
        The shape to code it in, if not its own.
    fill : float or None
        What its missing entries are to come back as.
    source : callable or None
        Gives the stored numbers in that shape, if they are not to be read by this process.
    special : Special or None
        Its special entries, if not simply those that its labels declare.
    """

    request: Request = EXACT
    shape: Shape | None = None
    fill: float | None = None
    source: Callable[[], Any] | None = None
    special: Special | None = None


class Outcome(NamedTuple):
    """What was learnt of an array as it was coded. The survey is there if one was asked for."""

    mean_error: float
    far: Mapping[Any, int]
    survey: Survey
    extremes: Extremes


def write(
    file: BinaryIO,
    contents: Contents,
    plans: Mapping[str, Plan],
    progress: Callable[[str], AbstractContextManager[Report]],
    folder: Path | None = None,
    after: Appending | None = None,
) -> dict[str, Outcome]:
    """Write a coded file, with the arrays that have no plan as they are.

    With a ``folder`` for copies, the arrays are those of a file: they are read as suits its chunks,
    and surveyed. With ``after``, they continue those of another coded file.
    """
    writer, outcomes, extras = Writer(file), {}, {}
    remaining = sum(contents.variables[name].size for name in plans)
    for name, variable in contents.variables.items():
        if after and after.takes_over(writer, name):
            continue
        add = partial(after.extend, writer, name) if after else partial(writer.add, name)
        if name in plans:
            request = plans[name].request
            share = request.deadline.part(variable.size / (remaining or 1))
            chunks = by_position(
                request.chunks, variable.labels.dims, len(plans[name].shape or variable.shape)
            )
            plan = replace(plans[name], request=replace(request, deadline=share, chunks=chunks))
            remaining -= variable.size
            with progress(name) as report:
                outcomes[name], extras[name] = _add(add, variable, plan, report, folder)
        elif variable.is_numeric:
            stored = _in_hand(variable.open(), None) if folder else variable.open()
            add(
                _numbers(stored, variable) if folder else stored,
                replace(EXACT, special=variable.special()),
            )
    writer.notes = after.notes(contents, extras) if after else notes_on(contents, extras)
    writer.close()
    # Where numbers change after decoding, their error is measured on the finished file. That file
    # is then ended once more, with those errors in its notes.
    file.seek(0)
    with coded.reading(file, np.finfo(float).max) as reader:
        result = opened(reader)
        for name, outcome in outcomes.items():
            variable, request = contents.variables[name], plans[name].request
            if variable.labels.packing or variable.labels.narrow:
                back = result.contents.variables[name].values()
                back = after.new_part(name, back) if after else back
                special, room = (
                    variable.special(_stored_keeps(request, variable)),
                    entries_within(request.max_memory),
                )
                survey, _ = measure_data(variable, special, back, room)
                _require_met(name, survey.tally.errors, request)
                tally = after.with_earlier(name, survey.tally) if after else survey.tally
                writer.notes["arrays"][name]["errors"] = list(tally.errors)
                outcomes[name] = outcome._replace(mean_error=survey.bias)
    writer.close()
    return outcomes


def _add(
    add: Callable[..., Added], variable: Variable, plan: Plan, report: Report, folder: Path | None
) -> tuple[Outcome, dict[str, Any]]:
    labels, stored, survey, extremes = variable.labels, variable.open(), Survey(), Extremes()
    request = replace(
        plan.request,
        special=plan.special or variable.special(_stored_keeps(plan.request, variable)),
    )
    with tempfile.TemporaryDirectory(dir=folder) if folder else nullcontext() as scratch:
        if scratch:
            stored, room = (
                _readable(variable, plan, Path(scratch)),
                entries_within(request.max_memory),
            )
            survey, extremes = measure_data(
                replace(variable, open=lambda: stored), request.special, None, room
            )
            stored = _numbers(reshaped(stored, plan.shape or variable.shape), variable)
        request = replace(request, special=request.special.marking(extremes.far()))
        source = plan.source() if plan.source else stored
        measured, far = add(source, _on_stored(request, labels, survey), report)
    extra = {
        "filled": plan.fill,
        "shape": None if plan.shape in (None, variable.shape) else list(variable.shape),
        "bounds": request.bounds if labels.packing or labels.narrow else None,
    }
    outcome = Outcome(measured.mean_error, {**extremes.far(), **far}, survey, extremes)
    return outcome, {key: value for key, value in extra.items() if value is not None}


def _numbers(stored: Any, variable: Variable) -> Any:
    """Drop a mask that only repeats what the marks say."""
    if not variable.labels.missing:
        return stored
    return (
        np.ma.getdata(stored) if isinstance(stored, np.ndarray) else mapped(stored, np.ma.getdata)
    )


def _stored_keeps(request: Request, variable: Variable) -> Special:
    """Turn the values that are to be kept into stored numbers: the nearest, if they are packed."""
    packing, kept = variable.labels.packing, request.special.kept
    if packing and packing.scale:
        kept = tuple((value - packing.offset) / packing.scale for value in kept)
        kept = tuple(np.rint(kept).tolist()) if variable.dtype.kind in "iu" else kept
    return Special(kept=kept)


def _readable(variable: Variable, plan: Plan, folder: Path) -> Any:
    """Open the stored numbers so that the coder's blocks are cheap to read."""
    stored = _in_hand(variable.open(), plan.request.max_memory)
    if plan.source or isinstance(stored, np.ndarray):
        return stored
    # A block of another shape is scattered over the array.
    is_scattered = plan.shape not in (None, variable.shape)
    block = layout_for(plan.shape or variable.shape, variable.dtype, plan.request).block
    block = (1,) * len(variable.shape) if is_scattered else block
    return for_reading_in(block, stored, folder, entries_within(plan.request.max_memory))


def _in_hand(stored: Any, max_memory: float | None) -> Any:
    """Read the numbers once if they are few, and else leave them in their file."""
    is_small = math.prod(stored.shape) <= entries_within(max_memory)
    return detached(whole(stored)) if is_small else mapped(stored, detached)


def _on_stored(request: Request, labels: Labels, survey: Survey) -> Request:
    """Turn bounds on the values into bounds on the numbers that are coded."""
    if not labels.packing and not labels.narrow:
        return request
    by_rtol = None if request.rtol is None else request.rtol * survey.tally.rms
    rmse = min((bound for bound in (by_rtol, request.rmse) if bound is not None), default=None)
    peak, max_error, relative = (
        max(-survey.low, survey.high, 0),
        request.max_error,
        request.max_rel_error,
    )
    if relative is not None and labels.packing and labels.packing.offset:
        # With an offset, the size of a stored number says nothing about that of its value.
        least = max(survey.low, -survey.high, 0)
        max_error, relative = (
            min(relative * least, math.inf if max_error is None else max_error),
            None,
        )
    elif relative is not None and labels.packing:
        relative = _tightened(relative, 1 + relative, labels) * abs(labels.packing.scale)
    elif relative is not None:
        relative /= 2  # Rounding to the narrow type at most doubles an error.
    rmse, max_error = (
        None if bound is None else _tightened(bound, magnitude + bound, labels)
        for bound, magnitude in ((rmse, survey.tally.rms), (max_error, peak))
    )
    return replace(request, rtol=None, rmse=rmse, max_error=max_error, max_rel_error=relative)


def _tightened(bound: float, magnitude: float, labels: Labels) -> float:
    """Leave room for the rounding that follows decoding, on values of that magnitude."""
    if labels.packing:
        scale, offset, dtype = labels.packing
        # The product and the sum each round, both for the original and for the result.
        rounding = 2 * float(np.finfo(dtype).eps) * (magnitude + abs(offset))
        return max(bound - rounding, 0) / abs(scale) if scale else 0
    limits = require("ml_dtypes", "io", f"An array of {labels.narrow}").finfo(labels.narrow)
    rounding = (float(limits.eps) * magnitude + float(limits.smallest_subnormal)) / 2
    # The original is a number of that type, so the nearest one is at most twice as far from it.
    return max(bound - rounding, bound / 2)


def _require_met(name: str, errors: Errors, request: Request) -> None:
    bounds = request.rtol, request.rmse, request.max_error
    for kind, error, bound in zip(Errors._fields, errors, bounds, strict=True):
        if bound is not None and error > bound * (1 + _MEASURING_SLACK):
            message = f"The {kind} error of {name or 'the array'} is {error:.3g}, above {bound:g}."
            warnings.warn(message, ToleranceWarning, stacklevel=2)
