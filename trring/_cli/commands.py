"""The commands other than ``compress``."""

import json
import math
from argparse import Namespace

import trring_backends
from trring._cli.output import entries_bar, require_free
from trring._cli.summary import describe, show
from trring._files.foreign.dense import LazyArray
from trring._files.foreign.reading import size_on_disk
from trring._files.foreign.writing import write_dense
from trring._files.native import archive
from trring._graph.network import TensorNetwork
from trring._ring.ring import TensorRing


def expand(options: Namespace) -> None:
    """Write the dense array, in the shape that it had before any ``--reshape``."""
    require_free(options.output, options.input, options.force)
    saved = archive.read(options.input, options.max_bytes)
    dense = LazyArray(saved.value._form_tile, saved.value._dense_shape)
    shape = tuple(saved.source.get("shape", dense.shape))
    with entries_bar("expand", math.prod(shape)) as tick:
        write_dense(options.output, options.var, dense, shape, tick)
    sizes = {"bytes_in": size_on_disk(options.input), "bytes_out": size_on_disk(options.output)}
    show({"shape": shape, "dtype": saved.header["dtype"], **sizes}, options.json)


def info(options: Namespace) -> None:
    """Check a file, describe it, and perhaps draw it."""
    if options.plot:
        require_free(options.plot, options.input, options.force)
    saved = archive.read(options.input, options.max_bytes)
    if options.plot:
        from trring._plot import save_plot

        if not isinstance(saved.value, TensorRing | TensorNetwork):
            kind = saved.header["kind"]
            raise ValueError(f"--plot draws rings and networks, and this file's kind is {kind}.")
        save_plot(saved.value, options.plot)
    show(describe(saved) | {"bytes": size_on_disk(options.input)}, options.json)


def backends(options: Namespace) -> None:
    """List the backends whose libraries import."""
    names = trring_backends.available()
    print(json.dumps(names) if options.json else "\n".join(names))


def demo(options: Namespace) -> None:
    """Run the demonstration."""
    from trring._cli.demo import demo

    demo()
