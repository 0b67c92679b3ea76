"""Arranging named values as nested dicts, for the formats that have no paths."""

import re
from collections.abc import Mapping
from typing import Any


def nested(values: Mapping[str, Any], separators: str) -> dict[str, Any]:
    """Make a dict for each group in the names. Refuse names that would take each other's place."""
    root: dict[str, Any] = {}
    paths: dict[tuple[str, ...], str] = {}
    for name in values:
        path = tuple(re.split(f"[{separators}]", name.lstrip("/")))
        _require_same(paths.setdefault(path, name), name)
    for path, name in paths.items():
        fields = root
        for depth, group in enumerate(path[:-1], 1):
            _require_same(paths.get(path[:depth], name), name)
            fields = fields.setdefault(group, {})
        fields[path[-1]] = values[name]
    return root


def _require_same(other: str, name: str) -> None:
    if other != name:
        raise ValueError(
            f"in this format, the names {other!r} and {name!r} collide. Take one with --var, "
            "or write .npz"
        )
