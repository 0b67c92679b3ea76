"""Arrays whose axes go by name, so that a core of any degree is handled as a matrix."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping

from trring._base.arrays import conj, namespace
from trring_backends import Array

Leg = Hashable


class Tensor:
    """Entries in row-major order over named ``legs``.

    A leg of length 1 is no leg, and any name may stand for one. The array's own shape means
    nothing, which lets it keep few axes however many legs there are.
    """

    __slots__ = ("array", "legs")

    def __init__(self, array: Array, legs: Mapping[Leg, int]) -> None:
        self.array = array
        self.legs = {leg: length for leg, length in legs.items() if length != 1}

    @classmethod
    def of(cls, array: Array) -> "Tensor":
        """Name each axis by its number."""
        return cls(array, dict(enumerate(array.shape)))

    @property
    def size(self) -> int:
        return math.prod(self.legs.values())

    def length(self, *legs: Leg) -> int:
        """Multiply the lengths of some legs."""
        return math.prod(self.legs.get(leg, 1) for leg in legs)

    def others(self, *legs: Leg) -> dict[Leg, int]:
        """Return the remaining legs, with their lengths."""
        return {leg: length for leg, length in self.legs.items() if leg not in legs}

    def arrange(self, *groups: Collection[Leg]) -> Array:
        """Return an array with one axis for each group. The groups cover all legs."""
        xp, lengths = namespace(self.array), list(self.legs.values())
        position = {leg: k for k, leg in enumerate(self.legs)}
        order = [position[leg] for group in groups for leg in group if leg in position]
        # Legs that stay side by side move as one axis.
        starts = [k for k, before in zip(order, [-2, *order], strict=False) if k != before + 1]
        array = self.array
        if len(starts) > 1:
            bounds = sorted(starts)
            runs = zip(bounds, [*bounds[1:], len(order)], strict=True)
            array = xp.reshape(array, tuple(math.prod(lengths[a:b]) for a, b in runs))
            array = xp.permute_dims(array, tuple(map(bounds.index, starts)))
        return xp.reshape(array, tuple(self.length(*group) for group in groups))

    def matrix(self, *columns: Leg) -> Array:
        """Unfold, with these legs as the columns and the `others` as the rows."""
        return self.arrange(self.others(*columns), columns)

    def times(self, matrix: Array, legs: Iterable[Leg], new: Mapping[Leg, int]) -> "Tensor":
        """Multiply ``legs``, taken as one index, by a matrix whose columns are the ``new`` legs."""
        legs = tuple(legs)
        return Tensor(self.matrix(*legs) @ matrix, {**self.others(*legs), **new})

    def fuse(self, legs: Iterable[Leg], name: Leg) -> "Tensor":
        """Make one leg of several."""
        legs = tuple(legs)
        return Tensor(self.matrix(*legs), {**self.others(*legs), name: self.length(*legs)})

    def trace(self, first: Leg, second: Leg) -> "Tensor":
        """Close two legs on each other."""
        xp, others = namespace(self.array), self.others(first, second)
        diagonal = xp.linalg.diagonal(self.arrange(others, [first], [second]))
        return Tensor(xp.sum(diagonal, axis=-1), others)

    def mirrored(self, shared: Collection[Leg]) -> "Tensor":
        """Conjugate, and give every leg that is not ``shared`` its `mirror` name."""
        legs = {leg if leg in shared else mirror(leg): n for leg, n in self.legs.items()}
        return Tensor(conj(self.array), legs)


def mirror(leg: Leg) -> Leg:
    """Name a leg's counterpart in the conjugate layer of an inner product."""
    return ("mirror", leg)


def sliced(tensor: Tensor, spans: Mapping[Leg, slice]) -> Tensor:
    """Keep a span of some of a tensor's legs."""
    array = tensor.arrange(*([leg] for leg in tensor.legs))
    part = array[(*(spans.get(leg, slice(None)) for leg in tensor.legs), ...)]
    return Tensor(part, dict(zip(tensor.legs, part.shape, strict=True)))


def contract(a: Tensor, b: Tensor, kept: Collection[Leg] = ()) -> Tensor:
    """Sum over the legs that two tensors share, except the ``kept`` ones, in one matmul."""
    stack = {leg: n for leg, n in a.legs.items() if leg in b.legs and leg in kept}
    summed = [leg for leg in a.legs if leg in b.legs and leg not in kept]
    rows, columns = a.others(*b.legs), b.others(*a.legs)
    product = a.arrange(stack, rows, summed) @ b.arrange(stack, summed, columns)
    return Tensor(product, stack | rows | columns)
