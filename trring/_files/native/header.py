"""The JSON header of a saved file. docs/reference/formats.md fixes its fields for good."""

import json
import math
from dataclasses import dataclass
from typing import Any

from trring._base.inputs import FLOAT_DTYPES
from trring._codec.format.fields import Corrupt

FORMAT = "trring"
VERSION = 1
#: The real types in which cores may be stored, the narrowest first.
PRECISIONS = ("float16", "float32", "float64")
# No finite float64 is further than this many doublings from 1.
_MAX_EXPONENT = 1100

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Header:
    """Fields from a file, each checked as it is read, and the number of arrays beside them."""

    fields: dict[str, Any]
    arrays: int

    def choice(self, name: str, choices: Any) -> str:
        value = self.fields.get(name)
        if not isinstance(value, str) or value not in choices:
            raise self.bad(name, f"one of {', '.join(choices)}")
        return value

    def integer(self, name: str) -> int:
        value = self.fields.get(name)
        if type(value) is not int or value < 1:
            raise self.bad(name, "a positive integer")
        return value

    def lengths(self, name: str, count: int | None = None) -> Shape:
        values = self.fields.get(name)
        if not are_integers(values, count, 1):
            raise self.bad(name, f"a list of {count or 'some'} positive integers")
        return tuple(self.fields[name])

    def exponents(self, count: int) -> Shape:
        values = self.fields.get("exponents", [0] * count)
        if not are_integers(values, count, -_MAX_EXPONENT, _MAX_EXPONENT):
            raise self.bad("exponents", f"a list of {count} exponents of two")
        return tuple(values)

    @property
    def dtype(self) -> str:
        return self.choice("dtype", FLOAT_DTYPES)

    @property
    def precision(self) -> str:
        return self.choice("precision", PRECISIONS)

    def source(self, entries: int) -> dict[str, Any]:
        """Return what the command line noted about a dense array of so many entries."""
        source = self.fields.get("source", {})
        if not isinstance(source, dict):
            raise self.bad("source", "an object")
        shape = source.get("shape", [entries])
        if not are_integers(shape, None, 1) or math.prod(shape) != entries:
            raise self.bad("source", f"an object whose shape has {entries} entries")
        numbers = ("rtol", "error", "rms_error", "largest_error")
        if not all(isinstance(source.get(name), int | float | None) for name in numbers):
            raise self.bad("source", "an object whose rtol and errors are numbers")
        return source

    def bad(self, name: str, expected: str) -> Corrupt:
        found = json.dumps(self.fields.get(name))
        return Corrupt(f"the header's {name!r} is {found:.60}, not {expected}")


def are_integers(values: Any, count: int | None, low: float, high: float = math.inf) -> bool:
    """Tell whether a JSON value is a list of ``count`` integers, or of at least one, in a range."""
    return (
        isinstance(values, list)
        and len(values) == (count or max(len(values), 1))
        and all(type(value) is int and low <= value <= high for value in values)
    )
