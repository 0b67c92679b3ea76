"""The commands and their options."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import trring
from trring._cli import commands
from trring._cli.compress import METHODS, compress
from trring._files.native.streams import MAX_BYTES

# NumPy allows no more.
_MAX_AXES = 64


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"trring: error: {message.rstrip('.')}. See {self.prog} --help.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the options, with the command's function as ``run``."""
    parser = _Parser(prog="trring", description="Compress arrays to tensor rings.")
    parser.add_argument("--version", action="version", version=f"trring {trring.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: Any, name: str, summary: str) -> Any:
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(run=run)
        return subparser.add_argument

    add = command(compress, "compress", "compress an array in a file")
    add("input", type=Path, help="npy, npz, mat, h5, nc, zarr, safetensors or a folder of images")
    add("-o", "--output", type=Path, required=True, help="the file to write, such as out.npz")
    add("--rtol", type=float, metavar="R", help="the relative error allowed, such as 1e-3")
    add("--max-rank", type=int, metavar="N", help="a cap on every rank, which wins over --rtol")
    add("--method", choices=METHODS, default="auto", help="how to search (default: auto)")
    add("--var", metavar="NAME", help="the array to take, from a file that has several")
    add("--reshape", type=_shape, metavar="SHAPE", help="reshape first: 16,32,-1 or 2^20,3")
    add("--fill", type=float, metavar="VALUE", help="put this in place of missing entries")
    add("--batch", action="store_true", help="compress each item of the first axis by itself")
    add("--backend", help="the array library to compute with (default: numpy)")
    add("--device", help="its device, such as cuda:0")
    add("--max-memory", type=_bytes, metavar="SIZE", help="the memory to work in, such as 2GB")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at tcp://HOST:PORT")
    _add_shared(add)

    add = command(commands.expand, "expand", "write out the dense array")
    _add_saved(add)
    add("-o", "--output", type=Path, required=True, help="an npy, npz, mat, h5 or zarr to write")
    add("--var", metavar="NAME", default="x", help="the array's name in that file (default: x)")
    _add_shared(add)

    add = command(commands.info, "info", "describe a compressed file")
    _add_saved(add)
    add("--plot", type=Path, metavar="IMAGE", help="draw its graph to a png, svg or pdf")
    _add_shared(add)

    add = command(commands.backends, "backends", "list the array libraries that work here")
    add("--json", action="store_true", help="print the list as JSON")
    command(commands.demo, "demo", "compress a built-in function, as a train and as a ring")
    return parser.parse_args(argv)


def _add_saved(add: Any) -> None:
    add("input", type=Path, help="a file from trring compress or trring.save")
    text = "refuse a file whose cores are larger (default: 8GiB)"
    add("--max-bytes", type=_bytes, default=MAX_BYTES, metavar="SIZE", help=text)


def _add_shared(add: Any) -> None:
    add("--force", action="store_true", help="overwrite the output if it exists")
    add("--json", action="store_true", help="print the summary as JSON")


def _shape(text: str) -> tuple[int, ...]:
    """Read lengths between commas, spaces or x's. ``2^3`` is three axes of length 2."""
    lengths: list[int] = []
    for part in re.split(r"[\s,x×]+", text.lower().strip("()[], ")):
        match = re.fullmatch(r"(-1|[1-9][0-9]*)(?:\^([1-9][0-9]?))?", part)
        if not match:
            raise argparse.ArgumentTypeError(f"{text!r} is not a shape such as 16,32,-1 or 2^20,3")
        lengths += [int(match[1])] * int(match[2] or 1)
    if lengths.count(-1) > 1 or len(lengths) > _MAX_AXES:
        raise argparse.ArgumentTypeError(f"{text!r} may have one -1, and {_MAX_AXES} axes at most")
    return tuple(lengths)


def _bytes(text: str) -> int:
    match = re.fullmatch(r"([0-9]*\.?[0-9]+(?:e[0-9]{1,2})?) ?(?:([kmgt])(i?))?b?", text.lower())
    if match:
        power = " kmgt".index(match[2] or " ")
        if count := int(float(match[1]) * (1024 if match[3] else 1000) ** power):
            return count
    raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500MB or 2GiB")
