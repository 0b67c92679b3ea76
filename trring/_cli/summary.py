"""What a command prints when it is done."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from trring._check.tally import Errors
from trring._cli.terminal import printable
from trring._files.contents import Variable
from trring._files.native.archive import Saved
from trring._files.native.notes import Coded
from trring._values.compressed import abridged

Facts = dict[str, Any]

_SHOWN = ("kind", "count", "shape", "row_shape", "column_shape", "ranks", "edges", "dtype")
_NOTED = ("method", "rtol", "error", "rms_error", "largest_error")
_LABELS = {"count": "items", "precision": "stored as", "error": "measured error", "name": "array"}
_BATCH_LABELS = {"ranks": "largest ranks", "error": "worst item"}
_COLUMNS = (
    "name",
    "shape",
    "dtype",
    "error",
    "rms_error",
    "largest_error",
    "mean_error",
    "array_bytes",
)
# Of a longer list of names, so many are shown from each end.
_ENDS = 4


def about_input(name: str, order: Sequence[str], missing: int) -> Facts:
    """Say which array was read, from which files, and how many of its entries are missing."""
    facts = {"name": name, "order": order, "missing": missing}
    return {key: fact for key, fact in facts.items() if fact}


def sizes(bytes_in: int, bytes_out: int) -> Facts:
    """Say how much was gained."""
    return {"bytes_in": bytes_in, "bytes_out": bytes_out, "ratio": bytes_in / bytes_out}


def as_facts(errors: Errors) -> Facts:
    """Name the errors, of which one that is not a finite number is None."""
    pairs = zip(_NOTED[2:], errors, strict=True)
    return {name: error if math.isfinite(error) else None for name, error in pairs}


def describe(saved: Saved) -> Facts:
    """Collect the facts about a compressed value."""
    header, source = saved.header, saved.source
    facts = {name: header[name] for name in (*_SHOWN, "precision") if name in header}
    facts["storage"] = saved.value.storage
    if "shape" in source:
        facts["original_shape"] = source["shape"]
    return facts | {name: source[name] for name in _NOTED if name in source}


def describe_coded(
    file: Coded, name: str | None = None, biases: Mapping[str, float] | None = None
) -> Facts:
    """Collect the facts about a coded file's arrays, or about one of them."""
    variables = file.contents.variables
    names = list(file.contents.data) if name is None else [name]
    rows = [
        describe_array(key, variables[key])
        | as_facts(file.errors[key])
        | ({} if biases is None else {"mean_error": biases.get(key, 0.0)})
        | {"array_bytes": variables[key].nbytes}
        for key in names
    ]
    others = [key for key in variables if key not in names] if name is None else []
    for key, row in zip(names, rows, strict=True):
        array = file.reader.arrays[key]
        row |= {"chunks": array.chunks if array.layout.count > 1 else None} | file.bounds[key]
    return (rows[0] if len(rows) == 1 else {"arrays": rows}) | {"also_kept": others or None}


def describe_array(name: str, variable: Variable) -> Facts:
    """Say what a dense array is."""
    labels = variable.labels
    dtype = labels.narrow or variable.dtype.name
    facts = {"name": name or None, "shape": variable.shape, "dims": labels.dims, "dtype": dtype}
    units = labels.attrs.get("units")
    facts["units"] = None if units is None else str(units)
    return facts | ({"unpacks_to": labels.packing.dtype} if labels.packing else {})


def show(facts: Facts, as_json: bool) -> None:
    """Print facts as one JSON object, or one to a line."""
    if as_json:
        print(json.dumps(facts))
        return
    labels = _LABELS | (_BATCH_LABELS if facts.get("kind") == "batch" else {})
    for name, value in facts.items():
        if name == "arrays":
            _show_table(value)
        elif value is not None:
            print(f"{labels.get(name, name.replace('_', ' ')):<16}{_text(name, value)}")


def _show_table(rows: list[Facts]) -> None:
    columns = [column for column in _COLUMNS if rows and all(column in row for row in rows)]
    lines = [[column.replace("_", " ") for column in columns]]
    lines += [[_text(column, row[column]) for column in columns] for row in rows]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def _text(name: str, value: Any) -> str:
    if name == "edges":
        return ", ".join(f"{u}-{v}: {rank}" for u, v, rank in value) or "none"
    if name == "storage":
        return f"{value:,} scalars"
    if name == "ratio":
        return f"{value:,.1f} times smaller" if value >= 1.05 else f"{value:.3g}"
    if name in ("order", "dims", "also_kept"):
        is_long = len(value) > 3 * _ENDS
        return printable(", ".join([*value[:_ENDS], "...", *value[-_ENDS:]] if is_long else value))
    if isinstance(value, list | tuple):
        return printable(abridged(tuple(value)))
    if isinstance(value, float):
        return f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else printable("" if value is None else value)
