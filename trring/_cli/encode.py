"""``trring compress`` to a coded file."""

import sys
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import trring_backends
from trring._base.effort import Deadline
from trring._base.progress import progress_bar
from trring._cli import advice
from trring._cli.cluster import connected, on_cluster
from trring._cli.output import require_apart, require_free
from trring._cli.source import Origin, bytes_in, resolved
from trring._cli.summary import about_input, describe_coded, show, sizes
from trring._cli.terminal import printable, warn
from trring._codec.search.bounds import BOUNDS, Request
from trring._codec.search.chunking import require_axes
from trring._files.atomic import replacing, updating
from trring._files.contents import Contents, Variable
from trring._files.foreign.netcdf import small_caches
from trring._files.lazy import Shape, mapped, reshaped
from trring._files.measurements import bounds_by_array, no_measurements
from trring._files.native import coded, dataset
from trring._files.native.appending import Appending
from trring._files.native.dataset import Plan
from trring._files.native.notes import opened
from trring._files.selection import about, choose, narrowed, require_largest


def encode(options: Namespace) -> None:
    """Code the chosen arrays, with all that describes them, and report."""
    is_appending = bool(options.append) and options.output.exists()
    for source in options.inputs:
        require_free(options.output, source, options.force or is_appending)
    if options.backend or options.device:
        trring_backends.get(options.backend or "numpy").resolve_device(options.device or "cpu")
        warn("A .trr file is coded with NumPy, whatever --backend and --device say.")
    deadline, after = Deadline(options.max_time), None
    with ExitStack() as stack:
        stack.enter_context(small_caches(options.max_memory))
        given = stack.enter_context(Origin.of(options.inputs, options).opened())
        require_apart(options.output, given)
        stack.enter_context(connected(options.scheduler))
        draft = stack.enter_context((updating if is_appending else replacing)(options.output))
        if is_appending:
            after = Appending(
                opened(stack.enter_context(coded.reading(options.output))), options.append
            )
            contents = _like(after.earlier.contents, given, options)
            after.require_fit(contents, options.input)
        else:
            contents = _taken(given, options)
        _require_dimensions(contents, options)
        plans = {
            name: _plan(name, contents.variables[name], bounds, deadline, options)
            for name, bounds in _bounds(contents, given, after, options).items()
        }
        nbytes, (first, *_) = bytes_in(options.input, given, contents.variables), contents.data
        if contents.is_nameless:
            contents = replace(contents, variables={"": contents.only})
            plans = {"": plans[first]} if plans else {}
        with draft.open("w+b") as file:
            outcomes = dataset.write(file, contents, plans, _progress, draft.parent, after)

    size = options.output.stat().st_size
    with coded.reading(options.output) as reader:
        result = opened(reader)
        facts = describe_coded(result, None, {name: o.mean_error for name, o in outcomes.items()})
    if "arrays" not in facts:
        missing = sum(
            contents.variables[n].size - o.survey.tally.entries for n, o in outcomes.items()
        )
        read = about_input(first, given.order, missing)
        facts = read | {key: fact for key, fact in facts.items() if key != "name"}
    bounds = {bound: getattr(options, bound) for bound in BOUNDS}
    show(facts | bounds | sizes(nbytes, size), options.json)

    for dropped in given.dropped:
        warn(f"This is not kept: {dropped}.")
    advice.on_rtol(max((plan.request.rtol or 0 for plan in plans.values()), default=0))
    for name, (bias, far, survey, extremes) in outcomes.items():
        if not (request := plans[name].request).is_lossless:
            advice.on_marks(name or first, far)
            rare = extremes.far(1).keys() - far.keys()
            if request.bounds.keys() == {"rtol"} and not advice.on_outliers(name or first, rare):
                advice.on_mean(name or first, survey, result.errors[name].rms)
            advice.on_bias(name or first, survey, bias)
    if not is_appending:
        advice.on_sizes(nbytes, size, "Allow more error, try --effort high")


def _progress(name: str) -> Any:
    return progress_bar(sys.stderr.isatty(), printable(name) or "compress")


def _taken(given: Contents, options: Namespace) -> Contents:
    """Keep all arrays, or one with whatever accompanies it."""
    if options.var is not None:
        return narrowed(given, [choose(given, options.var, options.input, "--var")])
    if options.all:
        require_largest(given, options.input, "--var")
        contents = given
    else:
        name = choose(given, None, options.input, "--var, or take --all")
        contents = about(given, {name}, given.variables)
    for name, (_, reason) in given.unread.items():
        warn(f"{name} is left out: {reason}.")
    return contents


def _like(earlier: Contents, given: Contents, options: Namespace) -> Contents:
    """Keep the arrays that the file to be continued has."""
    if options.all or options.var is not None:
        return _taken(given, options)
    return about(given, set(earlier.data), earlier.variables)


def _require_dimensions(contents: Contents, options: Namespace) -> None:
    dims = sorted({dim for v in contents.variables.values() for dim in v.labels.dims or ()})
    require_axes(options.chunks, dims, 0)
    if options.append and options.append not in dims:
        raise ValueError(
            f"{options.input} has no dimension {options.append!r}. It has "
            f"{', '.join(dims) or 'none'}."
        )


def _bounds(
    contents: Contents, given: Contents, after: Appending | None, options: Namespace
) -> dict[str, dict[str, float]]:
    general = {b: getattr(options, b) for b in BOUNDS if getattr(options, b) is not None}
    if not after or general or options.named:
        return bounds_by_array(
            contents, no_measurements(given), general, options.named, options.all
        )
    bounds = {name: after.earlier.bounds[name] for name in after.earlier.contents.data}
    if not all(bounds.values()):
        raise ValueError(
            f"{options.output} does not record its bounds. Give them, as in --rtol 1e-3."
        )
    return bounds


def _plan(
    name: str, variable: Variable, bounds: dict[str, float], deadline: Deadline, options: Namespace
) -> Plan:
    search = {key: getattr(options, key) for key in ("max_memory", "keep", "chunks", "threads")}
    request = Request.of(**bounds, **search, effort=options.effort or "default")
    shape = resolved(options.reshape, variable.shape)
    source = partial(_on_cluster, name, variable, shape, options) if options.scheduler else None
    return Plan(replace(request, deadline=deadline), shape, options.fill, source)


def _on_cluster(name: str, variable: Variable, shape: Shape, options: Namespace) -> Any:
    read = Origin.of(options.inputs, options).reader(name, shape, _stored)
    return on_cluster(reshaped(variable.open(), shape), read)


def _stored(variable: Variable) -> Any:
    return mapped(variable.open(), np.ma.getdata)
