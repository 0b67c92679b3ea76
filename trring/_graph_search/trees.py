"""The cheapest tree for a dense array.

On a tree, an edge's rank depends only on which axes lie on either side. So the ranks of all such
splits settle the best tree: the order of the axes, which of them get a basis matrix, and where a
node that carries no axis pays. With too many axes for that, the tree is grown greedily.
"""

import functools
import math
from collections.abc import Iterator
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from trring._base.arrays import HostArray
from trring._graph.scaled import edge
from trring._graph.tensor import Leg, Tensor
from trring._linalg.truncation import Truncation
from trring._svd.problem import Problem

Axes = frozenset[int]
Order = tuple[int, ...]


class Branch(NamedTuple):
    """A node of a tree: the axis that it carries, if any, and the branches below it."""

    axis: int | None
    children: tuple["Branch", ...] = ()


def _partitions(axes: Axes) -> Iterator[tuple[Axes, ...]]:
    if not axes:
        yield ()
        return
    first, *others = sorted(axes)
    for count in range(len(others) + 1):
        for chosen in combinations(others, count):
            block = frozenset([first, *chosen])
            yield from ((block, *rest) for rest in _partitions(axes - block))


class Splits:
    """The squared error at each rank, for every way to split the axes in two."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._axes = problem, frozenset(range(problem.x.ndim))
        self._lengths = problem.lengths or problem.shape
        x, limit = Tensor.of(problem.x), problem.limit(problem.even_share / 2, None)
        self._errors: dict[Axes, HostArray] = {self._axes: np.zeros(2)}
        for count in range(1, problem.x.ndim):
            for part in combinations(range(1, problem.x.ndim), count):
                errors = problem.analyse(x.matrix(*part), limit).squared_errors
                self._errors[frozenset(part)] = self._errors[self._axes - set(part)] = errors

    def _ranks(self, share: float) -> dict[Axes, int]:
        limit = self._problem.limit(share * self._problem.allowed, None)
        return {part: limit.rank(errors) for part, errors in self._errors.items()}

    def best_tree(self, share: float) -> Branch:
        """Return the tree of least storage, if each edge spends this share of the budget."""
        ranks = self._ranks(share)

        @functools.cache
        def best(axes: Axes) -> tuple[int, Branch]:
            self._problem.deadline.require()
            options = []
            for own in *sorted(axes), None:
                for blocks in _partitions(axes - {own}):
                    if own is not None or len(blocks) > 1:
                        length = 1 if own is None else self._lengths[own]
                        node = length * math.prod(ranks[part] for part in (axes, *blocks))
                        below = [best(block) for block in blocks]
                        branch = Branch(own, tuple(child for _, child in below))
                        options.append((node + sum(cost for cost, _ in below), branch))
            return min(options, key=lambda option: option[0])

        return best(self._axes)[1]

    def best_order(self, share: float) -> Order:
        """Return the order of the axes whose train is the smallest."""
        ranks = self._ranks(share) | {frozenset[int](): 1}

        def storage(order: Order) -> int:
            self._problem.deadline.require()
            bonds = [ranks[frozenset(order[:k])] for k in range(len(order) + 1)]
            return sum(bonds[k] * self._lengths[a] * bonds[k + 1] for k, a in enumerate(order))

        return min(permutations(sorted(self._axes)), key=storage)


class _Builder:
    """Splits nodes off a dense array, leaves first. The leg ``"n"`` leads down to node ``n``."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._count = problem, problem.x.ndim
        self._limit = problem.limit(problem.even_share / 2, None)
        self.rest = Tensor.of(problem.x)
        self._nodes: dict[int, Tensor] = {}

    def analyse(self, legs: list[Leg]) -> Truncation:
        return self._problem.analyse(self.rest.arrange(legs, self.rest.others(*legs)), self._limit)

    def add(self, axis: int | None, children: list[int], *, is_root: bool = False) -> int:
        """Make the node that carries ``axis`` and joins ``children``, and return its number."""
        node = self._count if axis is None else axis
        self._count += axis is None
        legs: list[Leg] = [node, *map(str, children)]
        names: list[Leg] = [node, *(edge(child, node) for child in children)]
        lengths = {name: self.rest.length(leg) for name, leg in zip(names, legs, strict=True)}
        for child in children:
            self._nodes[child] = self._nodes[child].fuse([str(child)], edge(child, node))
        if is_root:
            self._nodes[node] = Tensor(self.rest.arrange(legs), lengths)
            return node
        truncation = self.analyse(legs)
        basis, rest = truncation.split(truncation.rank)
        up: dict[Leg, int] = {str(node): truncation.rank}
        self._nodes[node] = Tensor(basis, lengths | up)
        self.rest = Tensor(rest, up | self.rest.others(*legs))
        return node

    def nodes(self) -> list[Tensor]:
        return [self._nodes[k] for k in range(self._count)]


def build_tree(problem: Problem, root: Branch) -> list[Tensor]:
    """Return the nodes of a given tree, within the problem's budget."""
    builder = _Builder(problem)

    def add(branch: Branch) -> int:
        return builder.add(branch.axis, list(map(add, branch.children)), is_root=branch is root)

    add(root)
    return builder.nodes()


def grow_tree(problem: Problem) -> list[Tensor]:
    """Return the nodes of a binary tree, made by always joining the two parts that share most."""
    builder = _Builder(problem)
    parts = [builder.add(axis, []) for axis in range(problem.x.ndim)]

    @functools.cache
    def ranks(*nodes: int) -> tuple[int, float]:
        """Return the rank of some parts together, and their nuclear norm to settle ties."""
        truncation = builder.analyse(list(map(str, nodes)))
        values = np.sqrt(np.abs(np.diff(truncation.squared_errors)))
        return truncation.rank, float(values.sum() / math.sqrt(problem.norm_squared))

    def independence(pair: tuple[int, int]) -> list[float]:
        return [ab / (a * b) for ab, a, b in zip(ranks(*pair), *map(ranks, pair), strict=True)]

    while len(parts) > 3:
        pair = min(combinations(parts, 2), key=independence)
        parts = [*(part for part in parts if part not in pair), builder.add(None, list(pair))]
    builder.add(None, parts, is_root=True)
    return builder.nodes()
