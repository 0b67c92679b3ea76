"""The commands and their options."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import trring
from trring._cli import commands, devices, values
from trring._cli.compare import compare
from trring._cli.compress import METHODS, compress
from trring._cli.encode import encode
from trring._cli.terminal import complain
from trring._codec.search.bounds import BOUNDS
from trring._files.native.streams import MAX_BYTES


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # No option starts like a number, so -1e20 and -1,: are values.
        self._negative_number_matcher = re.compile(r"-(\.?[0-9]|inf$)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"trring: error: {message.rstrip('.')}. See {self.prog} --help.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the options, with the command's function as ``run``."""
    parser = _Parser(prog="trring", description="Compress arrays to tensor rings.")
    parser.add_argument("--version", action="version", version=f"trring {trring.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: Any, name: str, summary: str) -> Any:
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(run=run, parser=subparser, named=[])
        return subparser

    _add_compress(command(compress, "compress", "compress the arrays in a file"))

    add = command(commands.expand, "expand", "write out the dense arrays").add_argument
    _add_saved(add)
    text = "an npy, npz, mat, h5, nc, zarr, tif, png, nii, mrc, safetensors, pt or raw to write"
    add("-o", "--output", type=Path, required=True, help=text)
    add("--var", metavar="NAME", help="the array to take, or a new name for the only one")
    add("--slice", type=values.index, help="a part: 0,:,10:20 or time=0,lat=10:20")
    _add_shared(add)

    add = command(commands.info, "info", "describe a compressed file").add_argument
    _add_saved(add)
    add("--var", metavar="NAME", help="the array to describe, in a file that has several")
    add("--plot", type=Path, metavar="IMAGE", help="draw its graph to a png, svg or pdf")
    _add_shared(add)

    add = command(compare, "compare", "measure a file's errors against the original").add_argument
    add("original", type=Path, help="the file or the folder that was compressed")
    _add_saved(add)
    _add_reading(add)
    add("--slice", type=values.index, help="compare only this part: 0,:,10:20 or time=0")
    add("--plot", type=Path, metavar="IMAGE", help="draw a slice of both, and their difference")
    _add_shared(add)

    add = command(
        devices.backends, "backends", "list the array libraries that work here"
    ).add_argument
    add("--check", action="store_true", help="try the main calls on every device, and time them")
    add("--json", action="store_true", help="print the result as JSON")
    command(commands.demo, "demo", "compress a built-in function, as a train and as a ring")

    options = parser.parse_args(argv)
    if options.run in (compress, compare) and (options.shape is None) != (options.dtype is None):
        options.parser.error("Raw binary needs both --shape and --dtype")
    if options.run is compress:
        options.input = options.inputs[0]
        is_named_coded = options.output.suffix.lower() == ".trr"
        sets_ranks = options.max_rank is not None or options.batch or options.method != "auto"
        is_coded = is_named_coded and not sets_ranks
        if mistake := _mistake(options) or (_for_coded if is_coded else _for_cores)(options):
            options.parser.error(mistake)
        if is_named_coded and sets_ranks:
            complain("warning", "With --max-rank, --method or --batch, the file holds plain cores.")
        options.run = encode if is_coded else compress
    return options


def _add_compress(parser: argparse.ArgumentParser) -> None:
    add: Any = parser.add_argument
    text = "a file of arrays, an image or a scan, or a folder of images, slices or netCDF files"
    add("inputs", type=Path, nargs="+", metavar="input", help=f"{text}; several are joined")
    text = "the file to write: out.trr is coded, and any other ending holds plain cores"
    add("-o", "--output", type=Path, required=True, help=text)
    bound = {"action": values.Bound, "metavar": "[NAME=]R"}
    add("--rtol", **bound, help="the relative error allowed, such as 1e-3")
    _add_reading(add)
    add("--reshape", type=values.shape, metavar="SHAPE", help="reshape first: 16,32,-1 or 2^20,3")
    add("--fill", type=float, metavar="VALUE", help="put this in place of missing entries")
    add("--max-time", type=values.amount, metavar="SECONDS", help="stop searching after this long")
    add("--max-memory", type=values.size, metavar="SIZE", help="the memory to work in, such as 2GB")
    add("--threads", type=values.count, metavar="N", help="the most threads to work on")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at tcp://HOST:PORT")
    _add_shared(add)

    add = parser.add_argument_group("for a .trr file").add_argument
    add("--rmse", **bound, help="the root-mean-square error allowed, in the data's units")
    add("--max-error", **bound, help="the error allowed in any one entry")
    add("--max-rel-error", **bound, help="the error allowed in any entry, relative to its size")
    text = "a value that comes back exactly, such as 0"
    add("--keep", type=values.number, action="append", default=[], metavar="VALUE", help=text)
    add("--chunks", type=values.chunks, help="the blocks to read parts by: time=1 or 1,256,256")
    add("--append", metavar="DIM", help="add to the output, and join the inputs, along this")
    add("--effort", choices=("default", "high"), help="high searches longer")
    add("--all", action="store_true", help="take every array, each to its own tolerance")

    add = parser.add_argument_group("for plain cores").add_argument
    add("--max-rank", type=int, metavar="N", help="a cap on every rank, which wins over --rtol")
    add("--method", choices=METHODS, default="auto", help="how to search (default: auto)")
    add("--batch", action="store_true", help="compress each item of the first axis by itself")
    add("--backend", help="the array library to compute with (default: numpy)")
    add("--device", help="its device, such as cuda:0")


def _add_reading(add: Any) -> None:
    add("--var", metavar="NAME", help="the array to take, from a file that has several")
    text = "a stored number that marks missing entries, if the file does not say so"
    add("--missing", type=values.number, action="append", default=[], metavar="VALUE", help=text)
    add("--shape", type=values.shape, help="the shape of raw binary, in row-major order")
    add("--dtype", type=values.dtype, help="the dtype of raw binary, such as float32 or >u2")


def _add_saved(add: Any) -> None:
    add("input", type=Path, help="a file from trring compress, trring.encode or trring.save")
    text = "refuse a file whose cores are larger (default: 8GiB)"
    add("--max-bytes", type=values.size, default=MAX_BYTES, metavar="SIZE", help=text)


def _add_shared(add: Any) -> None:
    add("--force", action="store_true", help="overwrite the output if it exists")
    add("--json", action="store_true", help="print the summary as JSON")


def _mistake(options: argparse.Namespace) -> str | None:
    if options.fill is not None and not math.isfinite(options.fill):
        return f"--fill must be a finite number, not {options.fill}"
    if options.all and (options.var is not None or options.reshape):
        return "--all takes neither --var nor --reshape"
    return None


def _for_coded(options: argparse.Namespace) -> str | None:
    if options.append and (options.reshape or options.fill is not None):
        return "--append takes neither --reshape nor --fill"
    if options.append and options.output.exists():
        return None  # The file has its bounds.
    if not options.named and all(getattr(options, bound) is None for bound in BOUNDS):
        return "Say how much error is allowed, as in --rtol 1e-3, --rmse 0.1 or --max-error 0.5"
    return None


def _for_cores(options: argparse.Namespace) -> str | None:
    if options.all or options.named or {options.rmse, options.max_error, options.effort} != {None}:
        return (
            "--rmse, --max-error, --effort, --all and NAME=R need an output that ends in .trr, "
            "and go with none of --max-rank, --method and --batch"
        )
    if options.keep or options.chunks or options.append or options.max_rel_error is not None:
        return "--max-rel-error, --keep, --chunks and --append need an output that ends in .trr"
    if options.rtol is None and options.max_rank is None:
        return "Say how much error is allowed, as in --rtol 1e-3, or give --max-rank"
    if options.max_rank is not None and options.max_rank < 1:
        return f"--max-rank must be at least 1, not {options.max_rank}"
    if options.batch and options.method not in ("auto", "train"):
        return f"--batch takes --method auto or train, not {options.method}"
    if options.method == "network" and (options.max_rank is not None or options.scheduler):
        return "--method network takes --rtol, and neither --max-rank nor --scheduler"
    return None
