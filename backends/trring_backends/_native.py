"""Choosing among the builds of the compiled kernels: one for each instruction set, or none."""

import importlib.util
import os
from functools import cache
from types import ModuleType

from trring_backends import _blas

#: What ``TRRING_NATIVE`` may be. Each allows those before it, and "0" is the portable path.
LEVELS = "0", "baseline", "avx2", "avx512"


@cache
def build_for(level: str) -> ModuleType:
    """Import the kernels for one of the `usable_levels`."""
    module = importlib.import_module(f"trring_backends._{level}")
    vars(module)["threads"] = _blas.threads
    return module


def usable_levels() -> list[str]:
    """Name the instruction sets that were built, and that this processor runs."""
    try:
        offered = ["baseline", *build_for("baseline").instruction_sets()]
    except ImportError:
        return []
    return [level for level in offered if importlib.util.find_spec(f"trring_backends._{level}")]


def _chosen_level() -> str:
    cap = os.environ.get("TRRING_NATIVE") or LEVELS[-1]
    if cap not in LEVELS:
        raise ValueError(f"TRRING_NATIVE is {cap!r}. Unset it, or use one of {', '.join(LEVELS)}.")
    usable = ["0"] if cap == "0" else ["0", *usable_levels()]
    return [level for level in LEVELS[: LEVELS.index(cap) + 1] if level in usable][-1]


@cache
def compiled_kernels() -> ModuleType | None:
    """Return the kernels that this process uses, or None on the portable path."""
    level = _chosen_level()
    return None if level == "0" else build_for(level)


def describe_kernels() -> str:
    """Say which kernels are in use, and why they are not the best, if they are not."""
    level, usable = _chosen_level(), usable_levels()
    if not usable:
        return (
            "The portable path is in use, because the compiled kernels were not built. For more "
            "speed on the CPU, install GCC 12 or Clang 14, or later, and then install trring again."
        )
    chosen = "portable path is" if level == "0" else f"compiled kernels for {level} are"
    reason = "" if level == usable[-1] else f", because TRRING_NATIVE is {level}"
    return f"The {chosen} in use{reason}."
