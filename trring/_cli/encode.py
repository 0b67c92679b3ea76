"""``trring compress`` to a coded file."""

import sys
from argparse import Namespace
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import trring_backends
from trring._base.effort import Deadline
from trring._base.progress import progress_bar
from trring._cli import advice
from trring._cli.cluster import connected, on_cluster
from trring._cli.output import require_apart, require_free
from trring._cli.source import Origin, bytes_in, resolved
from trring._cli.summary import about_input, describe_coded, show, sizes
from trring._cli.terminal import printable, warn
from trring._codec.search.bounds import Request
from trring._files.contents import Contents, Variable
from trring._files.lazy import Shape, reshaped
from trring._files.measurements import incidental, no_measurements
from trring._files.native import coded, dataset
from trring._files.native.dataset import Plan
from trring._files.native.notes import opened
from trring._files.selection import about, choose, listed, narrowed, require_largest

BOUNDS = ("rtol", "rmse", "max_error")


def encode(options: Namespace) -> None:
    """Code the chosen arrays, with all that describes them, and report."""
    require_free(options.output, options.input, options.force)
    if options.backend or options.device:
        trring_backends.get(options.backend or "numpy").resolve_device(options.device or "cpu")
        warn("A .trr file is coded with NumPy, whatever --backend and --device say.")
    origin, deadline = Origin.of(options.input, options), Deadline(options.max_time)
    with origin.opened() as given, connected(options.scheduler):
        require_apart(options.output, given)
        contents = _taken(given, options)
        plans = {
            name: _plan(
                name, contents.variables[name], replace(request, deadline=deadline), options
            )
            for name, request in _requests(contents, no_measurements(given), options).items()
        }
        nbytes, (first, *_) = bytes_in(options.input, given, contents.variables), contents.data
        if contents.is_nameless:
            contents = replace(contents, variables={"": contents.only})
            plans = {"": plans[first]} if plans else {}
        surveys = dataset.write(options.output, contents, plans, _progress)

    size = options.output.stat().st_size
    with coded.reading(options.output) as reader:
        result = opened(reader)
        facts = describe_coded(result)
    if "arrays" not in facts:
        missing = sum(
            contents.variables[name].size - s.tally.entries for name, s in surveys.items()
        )
        read = about_input(first, given.order, missing)
        facts = read | {key: fact for key, fact in facts.items() if key != "name"}
    bounds = {bound: getattr(options, bound) for bound in BOUNDS}
    show(facts | bounds | sizes(nbytes, size), options.json)

    advice.on_rtol(max((plan.request.rtol or 0 for plan in plans.values()), default=0))
    for name, plan in plans.items():
        if plan.request.rtol and {plan.request.rmse, plan.request.max_error} == {None}:
            advice.on_values(name or first, surveys[name], result.errors[name].rms)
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


def _requests(contents: Contents, declared: set[str], options: Namespace) -> dict[str, Request]:
    """Give each array its bounds. Those that get none are kept exactly."""
    general = {b: getattr(options, b) for b in BOUNDS if getattr(options, b) is not None}
    data = contents.data
    is_sole = len(data) == 1 and not options.all
    exact = declared if is_sole else declared | incidental(contents)
    chosen = {name: general for name in data if general and name not in exact}
    named: dict[str, dict[str, float]] = {}
    for pattern, bound, value in options.named:
        matches = [pattern] if pattern in data else [n for n in data if fnmatchcase(n, pattern)]
        if not matches:
            raise ValueError(f"No array is named {pattern!r}. The input has {listed(data)}.")
        for name in matches:
            if name == pattern or name not in exact:
                named.setdefault(name, {})[bound] = value
    if is_sole and (name := next(iter(data))) in exact - named.keys():
        chosen[name] = {"rtol": 0}
        if any(general.values()) or options.named:
            warn(
                f"{name} is no measurement, by its attributes, so it is kept exactly. "
                f"To allow an error, name it in the bound, as in --rtol {name}=0.01."
            )
    search = {"effort": options.effort or "default", "max_memory": options.max_memory}
    return {name: Request.of(**bounds, **search) for name, bounds in (chosen | named).items()}


def _plan(name: str, variable: Variable, request: Request, options: Namespace) -> Plan:
    shape = resolved(options.reshape, variable.shape)
    source = partial(_on_cluster, name, variable, shape, options) if options.scheduler else None
    return Plan(request, shape, options.fill, source)


def _on_cluster(name: str, variable: Variable, shape: Shape, options: Namespace) -> Any:
    read = Origin.of(options.input, options).reader(name, shape, _stored)
    return on_cluster(reshaped(variable.open(), shape), read)


def _stored(variable: Variable) -> Any:
    return variable.open()
