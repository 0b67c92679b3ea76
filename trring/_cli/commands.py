"""The commands other than ``compress`` and ``compare``."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from trring._cli.output import require_free
from trring._cli.summary import Facts, describe, describe_array, describe_coded, show
from trring._cli.terminal import entries_bar
from trring._codec.format.block import Coded
from trring._codec.search.special import Special
from trring._files.atomic import replacing
from trring._files.contents import Contents
from trring._files.foreign.reading import size_on_disk
from trring._files.foreign.writing import format_for, write_contents
from trring._files.native import archive, coded
from trring._files.native.notes import opened
from trring._files.native.values import network_in, value_of
from trring._files.opening import is_coded, open_ours
from trring._files.selection import choose, narrowed, part_of
from trring._graph.network import TensorNetwork
from trring._plot import save_plot
from trring._ring.ring import TensorRing


def expand(options: Namespace) -> None:
    """Write the dense arrays or a part of them, in the shape that they had in the input."""
    require_free(options.output, options.input, options.force)
    with open_ours(options.input, options.max_bytes) as contents:
        if options.var is not None:
            contents = _named(contents, options)
        if options.slice is not None:
            keeps_space = format_for(options.output).name == "nifti"
            contents = part_of(contents, options.slice, keeps_space)
        with entries_bar("expand", sum(v.size for v in contents.variables.values())) as tick:
            written = write_contents(options.output, contents, tick)
    rows = [describe_array(name, variable) for name, variable in written.data.items()]
    sizes = {"bytes_in": size_on_disk(options.input), "bytes_out": size_on_disk(options.output)}
    show((rows[0] if len(rows) == 1 else {"arrays": rows}) | sizes, options.json)


def _named(contents: Contents, options: Namespace) -> Contents:
    """Take the array that ``--var`` names, or give that name to the only one."""
    data = contents.data
    if len(data) != 1 or options.var.lstrip("/") in contents.variables:
        return narrowed(contents, [choose(contents, options.var, options.input)])
    variables = {options.var if k in data else k: v for k, v in contents.variables.items()}
    return replace(contents, variables=variables)


def info(options: Namespace) -> None:
    """Check a file, describe it, and perhaps draw it."""
    if options.plot:
        require_free(options.plot, options.input, options.force)
    facts = (_about_coded if is_coded(options.input) else _about_cores)(options)
    show(facts | {"bytes": size_on_disk(options.input)}, options.json)


def _about_coded(options: Namespace) -> Facts:
    with coded.reading(options.input, options.max_bytes) as reader:
        for array in reader.arrays.values():
            for record in array.records:
                reader.payload(record)
        file = opened(reader)
        if options.plot:
            array = reader.arrays[choose(file.contents, options.var, options.input, "--var")]
            body = array.block(0).body if len(array.records) == 1 else None
            own = network_in(array, body) if isinstance(body, Coded) else None
            _plot(value_of(array, Special()) if own is None else own, options)
        name = None if options.var is None else choose(file.contents, options.var, options.input)
        return {"made_from": file.contents.format} | describe_coded(file, name)


def _about_cores(options: Namespace) -> Facts:
    saved = archive.read(options.input, options.max_bytes)
    if options.plot:
        _plot(saved.value, options)
    return describe(saved)


def _plot(value: Any, options: Namespace) -> None:
    if not isinstance(value, TensorRing | TensorNetwork):
        raise ValueError(f"--plot draws rings and networks, and not a {type(value).__name__}.")
    with replacing(options.plot.with_suffix(options.plot.suffix or ".png")) as draft:
        save_plot(value, draft)


def demo(options: Namespace) -> None:
    """Run the demonstration."""
    from trring._cli.demo import demo

    demo()
