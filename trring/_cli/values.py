"""Reading the values of options."""

import argparse
import math
import re
from typing import Any

import numpy as np

# NumPy allows no more.
_MAX_AXES = 64


def shape(text: str) -> tuple[int, ...]:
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


def size(text: str) -> int:
    """Read a number of bytes."""
    match = re.fullmatch(r"([0-9]*\.?[0-9]+(?:e[0-9]{1,2})?) ?(?:([kmgt])(i?))?b?", text.lower())
    if match:
        power = " kmgt".index(match[2] or " ")
        if count := int(float(match[1]) * (1024 if match[3] else 1000) ** power):
            return count
    raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500MB or 2GiB")


def number(text: str) -> float:
    """Read a number, with every digit if it is an integer."""
    try:
        return int(text) if re.fullmatch("-?[0-9]{1,20}", text) else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"invalid float value: {text!r}") from None


def amount(text: str) -> float:
    """Read a finite number from 0 up."""
    if not 0 <= (value := float(number(text))) < math.inf:
        raise argparse.ArgumentTypeError(f"it must be finite and not negative, not {text}")
    return value


def count(text: str) -> int:
    """Read a whole number from 1 up."""
    if not re.fullmatch("[1-9][0-9]*", text):
        raise argparse.ArgumentTypeError(f"it must be a whole number from 1 up, not {text}")
    return int(text)


def chunks(text: str) -> tuple[int, ...] | dict[str, int]:
    """Read lengths, or lengths by dimension. −1 is a whole axis."""
    names, _, given = zip(*(part.rpartition("=") for part in text.split(",")), strict=True)
    lengths = tuple(-1 if length.strip() == "-1" else count(length.strip()) for length in given)
    return dict(zip(map(str.strip, names), lengths, strict=True)) if any(names) else lengths


def dtype(text: str) -> np.dtype[Any]:
    """Read the name of a numeric dtype."""
    try:
        if np.dtype(text).kind in "biufc":
            return np.dtype(text)
    except (SyntaxError, TypeError, ValueError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a dtype such as float32, u2 or >f8")


def index(text: str) -> tuple[Any, ...] | dict[str, Any]:
    """Read what stands between NumPy's square brackets, or the same with names of dimensions."""
    parts = [part.rpartition("=") for part in text.strip("[], ").split(",")]
    try:
        keys = [_key(key.strip()) for _, _, key in parts]
        named = {name.strip(): key for (name, _, _), key in zip(parts, keys, strict=True)}
        if named.keys() == {""} and keys.count(...) <= 1:
            return tuple(keys)
        if "" not in named and len(named) == len(keys) and ... not in keys:
            return named
    except (TypeError, ValueError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a slice such as 0,:,10:20 or time=0,lat=::2")


def _key(text: str) -> Any:
    if ":" not in text:
        return ... if text == "..." else int(text)
    key = slice(*(int(bound) if bound.strip() else None for bound in text.split(":")))
    key.indices(0)  # This refuses a step of zero.
    return key


class Bound(argparse.Action):
    """Takes ``VALUE`` for every array, or ``NAME=VALUE``, which goes to ``named``, for some."""

    def __call__(self, parser: Any, options: Any, text: Any, flag: Any = None) -> None:
        pattern, equals, value = text.rpartition("=")
        try:
            bound = amount(value)
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        if equals:
            options.named = [*options.named, (pattern, self.dest, bound)]
        else:
            setattr(options, self.dest, bound)
