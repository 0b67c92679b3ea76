"""Telling measurements, which may be coded with loss, from what locates or classifies them."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from trring._check.tolerance import warn
from trring._files.contents import Contents
from trring._files.selection import listed, nearest

# Among several arrays, one with no more entries than this is kept exactly.
_FEW_ENTRIES = 4096
# By the CF conventions, these attributes, standard names and units mark codes, places and times.
_ATTRIBUTES = {"flag_values", "flag_masks", "flag_meanings", "cf_role"}
_STANDARD_NAMES = (
    r"(grid_)?(latitude|longitude)|projection_[xy]_coordinate|cell_(area|thickness)|ocean_volume"
    r"|region|area_type|.*_binary_mask|.*(status|quality)_flag"
)
_UNITS = r"degrees?_?(north|east|N|E)|.* since .*"


def no_measurements(contents: Contents) -> set[str]:
    """Name the arrays that the file declares to be flags, labels, masks, times, places or cells."""
    variables, names = contents.variables, set[str]()
    # OME-Zarr marks the group that holds the levels of a label image.
    labelled = tuple(
        f"{g}/".lstrip("/") for g, attrs in contents.groups.items() if _has_labels(attrs)
    )
    for name, variable in variables.items():
        attrs = variable.labels.attrs
        measures = (w for w in str(attrs.get("cell_measures", "")).split() if not w.endswith(":"))
        names.update(filter(None, (nearest(variables, name, word) for word in measures)))
        if (
            not _ATTRIBUTES.isdisjoint(attrs)
            or re.fullmatch(_STANDARD_NAMES, str(attrs.get("standard_name")))
            or re.fullmatch(_UNITS, str(attrs.get("units")))
            or str(attrs.get("dtype")) == "bool"
            or name.startswith(labelled)
            or "enum" in variable.labels.header
        ):
            names.add(name)
    return names


def incidental(contents: Contents) -> set[str]:
    """Name the arrays that, among several, are too small to matter, or masks or counters."""
    kinds = "biu" if contents.format in ("safetensors", "torch") else "b"
    arrays = contents.variables.items()
    return {name for name, v in arrays if v.size <= _FEW_ENTRIES or v.dtype.kind in kinds}


def _has_labels(attrs: dict[str, Any]) -> bool:
    """From version 0.5 on, OME's attributes are inside one of that name."""
    ome = attrs.get("ome")
    return "image-label" in attrs or (isinstance(ome, dict) and "image-label" in ome)


def bounds_by_array(
    contents: Contents,
    declared: set[str],
    general: Mapping[str, float],
    named: Sequence[tuple[str, str, float]],
    takes_all: bool,
) -> dict[str, dict[str, float]]:
    """Give each array its bounds. Those that get none are kept exactly.

    Each of ``named`` has a pattern of names, the name of a bound, and its value.
    """
    data = contents.data
    is_sole = len(data) == 1 and not takes_all
    exact = declared if is_sole else declared | incidental(contents)
    chosen = {name: dict(general) for name in data if general and name not in exact}
    own: dict[str, dict[str, float]] = {}
    for pattern, bound, value in named:
        matches = [pattern] if pattern in data else [n for n in data if fnmatchcase(n, pattern)]
        if not matches:
            raise ValueError(f"No array is named {pattern!r}. The input has {listed(data)}.")
        for name in matches:
            if name == pattern or name not in exact:
                own.setdefault(name, {})[bound] = value
    if is_sole and (name := next(iter(data))) in exact - own.keys():
        chosen[name] = {"rtol": 0}
        if any(general.values()) or named:
            warn(
                f"{name or 'The array'} is no measurement, by its attributes, so it is kept "
                f"exactly. To allow an error, name it in the bound: --rtol {name}=0.01, or "
                f"rtol={{{name!r}: 0.01}}.",
                UserWarning,
            )
    return chosen | own
