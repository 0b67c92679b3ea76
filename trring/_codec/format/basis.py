"""A basis for some legs of a tensor: a fixed transform, and then learnt reflections."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format import transforms
from trring._codec.format.fields import FieldReader, require
from trring._codec.format.integers import TensorWriter, as_integers, read_integers, write_integers
from trring._codec.format.parts import as_complex, as_real
from trring._codec.format.reflections import MOST_REFLECTIONS, Reflections
from trring._graph.tensor import Leg, Tensor


@dataclass(frozen=True)
class Basis:
    """Takes some legs, as one index, to the first ``kept`` coefficients, on the leg ``name``.

    Attributes
    ----------
    directions : host array
        One row of whole numbers for each reflection. There may be none.
    """

    legs: dict[Leg, int]
    name: int
    transform: int
    directions: HostArray
    kept: int

    @property
    def length(self) -> int:
        return math.prod(self.legs.values())

    @cached_property
    def reflections(self) -> Reflections | None:
        return Reflections(self.directions) if len(self.directions) else None

    def synthesised(self, coefficients: HostArray) -> HostArray:
        """Return the vectors that have these columns as their coefficients."""
        if self.reflections:
            coefficients = self.reflections.times(coefficients)
        elif missing := self.length - len(coefficients):
            coefficients = np.pad(coefficients, ((0, missing), (0, 0)))
        return transforms.inverse(self.transform, coefficients)

    def analysed(self, vectors: HostArray) -> HostArray:
        """Return the kept coefficients of each column."""
        coefficients = transforms.forward(self.transform, vectors)
        if self.reflections:
            coefficients = self.reflections.adjoint_times(coefficients)
        return coefficients[: self.kept]

    def expand(self, tensor: Tensor) -> Tensor:
        """Replace a tensor's leg of coefficients by the legs that it stands for."""
        return transforms.applied(self.synthesised, tensor, [self.name], self.legs)

    def reduce(self, tensor: Tensor) -> Tensor:
        """Replace a tensor's legs by their coefficients."""
        return transforms.applied(self.analysed, tensor, list(self.legs), {self.name: self.kept})

    def as_node(self, dtype: np.dtype[Any]) -> Tensor:
        """Return the matrix of the kept vectors."""
        vectors = self.synthesised(np.eye(self.kept, dtype=dtype))
        return Tensor(vectors, self.legs | {self.name: self.kept})

    def truncated(self, kept: int) -> "Basis":
        """Keep fewer coefficients. No reflection moves a vector that comes before it."""
        return replace(self, kept=kept, directions=self.directions[:kept])

    def write(self, fields: TensorWriter) -> None:
        fields.counted(cast(Iterable[int], self.legs))
        fields.integers(self.transform, self.kept, len(self.directions))
        if len(self.directions):
            parts = as_real(self.directions)
            write_integers(fields, as_integers(parts), _is_used(parts.shape))

    @classmethod
    def read(
        cls, fields: FieldReader, legs: dict[Leg, int], name: int, is_complex: bool
    ) -> "Basis":
        """Read the next basis of a tensor, and change its ``legs`` to those that remain."""
        names, size = fields.counted(len(legs)), math.prod(legs.values())
        require(len(set(names) & set(legs)) == len(names) > 0, "a basis has invalid legs")
        own: dict[Leg, int] = {leg: legs.pop(leg) for leg in names}
        length = math.prod(own.values())
        transform, legs[name] = fields.integer(0, 64), fields.integer(1, length)
        count = fields.integer(0, min(legs[name], size // length, MOST_REFLECTIONS))
        shape = (count, length, 2) if is_complex else (count, length)
        parts = np.zeros(shape)
        if count:
            parts = read_integers(fields, shape, _is_used(shape)).astype(np.float64)
        return cls(own, name, transform, as_complex(parts) if is_complex else parts, legs[name])


def _is_used(shape: tuple[int, ...]) -> HostArray:
    """Tell which entries the directions have: each row has one fewer than the last."""
    count, length, *parts = shape
    is_used = np.arange(length) < length - np.arange(count)[:, None]
    return np.repeat(is_used, 2, axis=1).reshape(shape) if parts else is_used
