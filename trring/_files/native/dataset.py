"""Coding the arrays of another file, so that each meets its bounds as it is read back."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from trring._base.extras import require
from trring._base.progress import Report
from trring._check.tally import Errors
from trring._check.tolerance import ToleranceWarning
from trring._codec.format.layout import Layout
from trring._codec.search.bounds import Request
from trring._files.atomic import replacing, scratch_beside
from trring._files.contents import Contents, Labels, Variable
from trring._files.foreign.staging import for_reading_in
from trring._files.lazy import Shape, detached, mapped, reshaped, whole
from trring._files.native import coded
from trring._files.native.notes import notes_on, opened
from trring._files.survey import Survey, entries_within, measure

EXACT = Request(rtol=0)

_RANGE_ATTRIBUTES = {"valid_range", "valid_min", "valid_max"}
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
    """

    request: Request = EXACT
    shape: Shape | None = None
    fill: float | None = None
    source: Callable[[], Any] | None = None


def write(
    path: Path,
    contents: Contents,
    plans: Mapping[str, Plan],
    progress: Callable[[str], AbstractContextManager[Report]],
) -> dict[str, Survey]:
    """Write a coded file, with the arrays that have no plan as they are. Survey the others."""
    surveys, extras = {}, {}
    remaining = sum(contents.variables[name].size for name in plans)
    with replacing(path) as draft, draft.open("w+b") as file:
        writer = coded.Writer(file)
        for name, variable in contents.variables.items():
            if name in plans:
                request = plans[name].request
                share = request.deadline.part(variable.size / (remaining or 1))
                plan = replace(plans[name], request=replace(request, deadline=share))
                remaining -= variable.size
                with progress(name) as report, scratch_beside(draft) as folder:
                    stored = _readable(variable, plan, folder)
                    surveys[name], extras[name] = _add(writer, name, variable, stored, plan, report)
            elif variable.is_numeric:
                writer.add(name, _in_hand(variable.open(), None), EXACT)
        # Where numbers change after decoding, their error is measured on the finished file. That
        # file is then ended once more, with those errors in its notes.
        unfinished, end = copy.copy(writer), file.tell()
        writer.notes = notes_on(contents, extras)
        writer.close()
        if measured := _measure_changed(file, contents, plans, extras):
            for name, errors in measured.items():
                writer.notes["arrays"][name]["errors"] = list(errors)
            file.seek(end)
            file.truncate()
            unfinished.notes = writer.notes
            unfinished.close()
    return surveys


def _readable(variable: Variable, plan: Plan, folder: Path) -> Any:
    """Open the stored numbers so that the coder's blocks are cheap to read."""
    stored = _in_hand(variable.open(), plan.request.max_memory)
    if plan.source or isinstance(stored, np.ndarray):
        return stored
    block = Layout.of(
        variable.shape, variable.dtype.name, entries_within(plan.request.max_memory)
    ).block
    # A block of another shape is scattered over the array.
    is_scattered = plan.shape not in (None, variable.shape)
    return for_reading_in((1,) * len(block) if is_scattered else block, stored, folder)


def _add(
    writer: coded.Writer, name: str, variable: Variable, stored: Any, plan: Plan, report: Report
) -> tuple[Survey, dict[str, Any]]:
    labels, request = variable.labels, plan.request
    survey = measure(mapped(stored, labels.unpack), limit=entries_within(request.max_memory))
    extra: dict[str, Any] = {} if plan.fill is None else {"filled": plan.fill}
    is_plain_float = variable.dtype.kind == "f" and not labels.packing
    if is_plain_float and survey.tally.entries and not _RANGE_ATTRIBUTES.isdisjoint(labels.attrs):
        # Some readers take a value beyond the valid range for a missing one.
        extra["limits"] = [survey.low, survey.high]
    if labels.missing and survey.tally.entries == variable.size and isinstance(stored, np.ndarray):
        stored = np.ma.getdata(stored)
    if plan.shape not in (None, variable.shape):
        extra["shape"] = list(variable.shape)
    source = plan.source() if plan.source else reshaped(stored, plan.shape or variable.shape)
    writer.add(name, source, _on_stored(request, labels, survey), report)
    return survey, extra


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
    peak = max(-survey.low, survey.high, 0)
    rmse, max_error = (
        None if bound is None else _tightened(bound, magnitude + bound, labels)
        for bound, magnitude in ((rmse, survey.tally.rms), (request.max_error, peak))
    )
    if 0 in (rmse, max_error):
        return replace(request, rtol=0, rmse=None, max_error=None)
    return replace(request, rtol=None, rmse=rmse, max_error=max_error)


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


def _measure_changed(
    file: BinaryIO,
    contents: Contents,
    plans: Mapping[str, Plan],
    extras: Mapping[str, Mapping[str, Any]],
) -> dict[str, Errors]:
    file.seek(0)
    measured = {}
    with coded.reading(file, np.finfo(float).max) as reader:
        result = opened(reader)
        for name, plan in plans.items():
            variable, errors = contents.variables[name], result.errors[name]
            is_changed = variable.labels.packing or variable.labels.narrow
            if is_changed or "limits" in extras[name]:
                back, room = (
                    result.contents.variables[name],
                    entries_within(plan.request.max_memory),
                )
                errors = measured[name] = measure(
                    variable.values(), back.values(), room
                ).tally.errors
            _require_met(name, errors, plan.request)
    return measured


def _require_met(name: str, errors: Errors, request: Request) -> None:
    bounds = request.rtol, request.rmse, request.max_error
    for kind, error, bound in zip(Errors._fields, errors, bounds, strict=True):
        if bound is not None and error > bound * (1 + _MEASURING_SLACK):
            message = f"The {kind} error of {name or 'the array'} is {error:.3g}, above {bound:g}."
            warnings.warn(message, ToleranceWarning, stacklevel=2)
