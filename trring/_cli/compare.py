"""``trring compare``."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from trring._cli.output import require_apart, require_free
from trring._cli.source import Origin, bytes_in
from trring._cli.summary import as_facts, show, sizes
from trring._cli.terminal import entries_bar, printable, warn
from trring._files.atomic import replacing
from trring._files.contents import Contents, Variable, with_nan
from trring._files.foreign.reading import size_on_disk
from trring._files.lazy import as_index, mapped, sliced, whole
from trring._files.opening import open_any
from trring._files.selection import choose, part_of
from trring._files.survey import measure_data
from trring._plot.comparison import plane_of, save_comparison


def compare(options: Namespace) -> None:
    """Measure each array of a file against the original's, and perhaps draw a slice of both."""
    if options.plot:
        for source in options.original, options.input:
            require_free(options.plot, source, options.force)
    origin = Origin.of([options.original], options)
    with origin.opened() as original, open_any(options.input, max_bytes=options.max_bytes) as other:
        require_apart(options.plot, original, other)
        names = _matched(original, other, options)
        if options.plot and len(names) > 1:
            raise ValueError(f"--plot draws one array. Choose with --var: {', '.join(names)}.")
        rows = []
        for name, key in names.items():
            exact, result = _pair(original, name, other.variables[key], options)
            rows.append({"name": name, "shape": exact.shape} | _measured(name, exact, result))
            if options.plot:
                _plot(name, exact, result, options)
        shared = {*names, *(original.variables.keys() & other.variables.keys())}
        totals = sizes(bytes_in(options.original, original, shared), size_on_disk(options.input))
    show((rows[0] if len(rows) == 1 else {"arrays": rows}) | totals, options.json)


def _matched(original: Contents, other: Contents, options: Namespace) -> dict[str, str]:
    """Return, by each array's name in the original, its name in the other file."""
    data = other.data
    if len(data) > 1 and options.var is None:
        return {choose(original, name, options.original): name for name in data}
    key = choose(other, options.var if len(data) > 1 else None, options.input, "--var")
    name = key if options.var is None and key in original.variables else options.var
    name = choose(original, name, options.original, "--var")
    if name != key and key in original.variables and name not in other.variables:
        raise ValueError(f"{options.input} holds {key}, and not {name}.")
    return {name: name if name in other.variables else key}


def _pair(
    original: Contents, name: str, result: Variable, options: Namespace
) -> tuple[Variable, Variable]:
    exact = original.variables[name]
    if exact.shape != result.shape:
        raise ValueError(
            f"{name} has shape {exact.shape} in {options.original}, "
            f"but {result.shape} in {options.input}."
        )
    if options.slice is None:
        return exact, result
    both = {"exact": exact, "result": result.labelled(dims=exact.labels.dims)}
    both = {key: v.labelled(is_coordinate=False, header={}) for key, v in both.items()}
    exact, result = part_of(Contents(original.format, both), options.slice).variables.values()
    return exact, result


def _measured(name: str, exact: Variable, result: Variable) -> dict[str, Any]:
    with entries_bar(printable(name), exact.size) as tick:
        counted = mapped(exact.open(), lambda block: (tick(block.size), block)[1])
        survey, _ = measure_data(
            replace(exact, open=lambda: counted), exact.special(), result.values()
        )
    if survey.lost:
        warn(f"{survey.lost:,} entries of {name} are missing or infinite in only one of the files.")
    gaps = {"missing": exact.size - survey.tally.entries - survey.lost, "mismatched": survey.lost}
    return as_facts(survey.tally.errors) | {"mean_error": survey.bias} | gaps


def _plot(name: str, exact: Variable, result: Variable, options: Namespace) -> None:
    key = plane_of(exact.shape)
    index = as_index(key, exact.shape)
    planes = (with_nan(whole(sliced(variable.values(), index))) for variable in (exact, result))
    where = ", ".join(str(k) if isinstance(k, int) else ":" for k in key)
    with replacing(options.plot) as draft:
        save_comparison(*planes, title=f"{printable(name)}[{where}]", path=draft)
