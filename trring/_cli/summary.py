"""What a command prints when it is done."""

import json
from typing import Any

from trring._files.native.archive import Saved
from trring._kernels.compressed import abridged

_SHOWN = ("kind", "count", "shape", "row_shape", "column_shape", "ranks", "edges", "dtype")
_LABELS = {"count": "items", "precision": "stored as", "error": "measured error"}


def describe(saved: Saved) -> dict[str, Any]:
    """Collect the facts about a compressed value."""
    header, source = saved.header, saved.source
    facts = {name: header[name] for name in (*_SHOWN, "precision") if name in header}
    facts["storage"] = saved.value.storage
    if "shape" in source:
        facts["original_shape"] = source["shape"]
    return facts | {name: source[name] for name in ("method", "rtol", "error") if name in source}


def show(facts: dict[str, Any], as_json: bool) -> None:
    """Print facts as one JSON object, or one to a line."""
    if as_json:
        print(json.dumps(facts))
        return
    labels = _LABELS
    if facts.get("kind") == "batch":
        labels = labels | {"ranks": "largest ranks", "error": "largest error"}
    for name, value in facts.items():
        if value is not None:
            print(f"{labels.get(name, name.replace('_', ' ')):<16}{_text(name, value)}")


def _text(name: str, value: Any) -> str:
    if name == "edges":
        return ", ".join(f"{u}-{v}: {rank}" for u, v, rank in value) or "none"
    if name == "storage":
        return f"{value:,} scalars"
    if name == "ratio":
        return f"{value:,.1f} times smaller" if value >= 1.05 else f"{value:.3g}"
    if isinstance(value, list | tuple):
        return abridged(tuple(value))
    if isinstance(value, float):
        return f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
