"""Contracting many tensors, in an order that opt_einsum plans from their shapes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import trring_backends as backends
from trring._base.arrays import fused, namespace, precision, spans
from trring._base.inputs import require_memory
from trring._base.scaling import peak, safe_root
from trring._base.tiles import Tile
from trring._graph.tensor import Leg, Tensor, contract
from trring_backends import Array, Backend

#: The legs of each tensor, with their lengths.
Shapes = tuple[tuple[tuple[Leg, int], ...], ...]
Path = tuple[tuple[int, ...], ...]
Join = Callable[[Tensor, Tensor], Tensor]

# A better order than the greedy one is sought if that takes more multiplications than this...
_WORTH_PLANNING = 10**8
# ...and if dynamic programming, exponential in the number of tensors, is still quick.
_MOST_PLANNED = 18
# A step holds its operands, their transposed copies and its result.
_COPIES = 3
#: The leg that runs over the entries asked for, or over the rows of a partial contraction.
ROW = "row"
MEMORY_HINT = "Lower its ranks, or give it fewer cycles."


class Plan(NamedTuple):
    """An order of contraction, its multiplications, and the entries of its largest tensor."""

    work: int
    largest: int
    path: Path


def shapes_of(tensors: Sequence[Tensor]) -> Shapes:
    """Describe tensors in a form that can be hashed."""
    return tuple(tuple(tensor.legs.items()) for tensor in tensors)


@functools.lru_cache(maxsize=256)
def plan(shapes: Shapes, output: tuple[Leg, ...]) -> Plan:
    """Choose an order of pairwise contractions that leaves the ``output`` legs."""
    from opt_einsum import get_symbol, paths

    lengths = {leg: length for shape in shapes for leg, length in shape}
    symbol = {leg: get_symbol(k) for k, leg in enumerate(lengths)}
    sizes = {symbol[leg]: length for leg, length in lengths.items()}
    inputs = [frozenset(symbol[leg] for leg, _ in shape) for shape in shapes]
    kept = frozenset(symbol[leg] for leg in output if leg in symbol)

    def evaluated(planner: Callable[..., Sequence[Sequence[int]]]) -> Plan:
        path = tuple(map(tuple, planner(inputs, kept, sizes)))
        pending, work, largest = list(inputs), 0, 1
        for step in path:
            legs, *others = (pending.pop(k) for k in sorted(step, reverse=True))
            for other in others:
                work += math.prod(sizes[leg] for leg in legs | other)
                legs = (legs ^ other) | (legs & kept)
                largest = max(largest, math.prod(sizes[leg] for leg in legs))
            pending.append(legs)
        return Plan(work, largest, path)

    greedy = evaluated(paths.greedy)
    if greedy.work > _WORTH_PLANNING and len(shapes) <= _MOST_PLANNED:
        return min(greedy, evaluated(paths.dynamic_programming))
    return greedy


def _checked_path(tensors: Sequence[Tensor], output: tuple[Leg, ...], what: str, hint: str) -> Path:
    chosen = plan(shapes_of(tensors), output)
    require_memory(tensors[0].array, _COPIES * chosen.largest, what, hint)
    return chosen.path


def _follow(path: Path, pending: list[Tensor], join: Join) -> Tensor:
    for step in path:
        operands = [pending.pop(k) for k in sorted(step, reverse=True)]
        pending.append(functools.reduce(join, reversed(operands)))
    return pending[0]


def contract_all(
    tensors: Sequence[Tensor],
    *groups: Sequence[Leg],
    what: str = "Contracting this network",
    hint: str = MEMORY_HINT,
) -> Array:
    """Contract to an array with one axis for each group of legs, or refuse if it cannot fit."""
    path = _checked_path(tensors, tuple(leg for group in groups for leg in group), what, hint)
    arrays = [tensor.array for tensor in tensors]
    return _contract_along(arrays, shapes_of(tensors), path, tuple(map(tuple, groups)))


@fused
def _contract_along(
    backend: Backend,
    arrays: list[Array],
    shapes: Shapes,
    path: Path,
    groups: tuple[tuple[Leg, ...], ...],
) -> Array:
    tensors = [Tensor(array, dict(shape)) for array, shape in zip(arrays, shapes, strict=True)]
    kept = {leg for group in groups for leg in group}
    return _follow(path, tensors, functools.partial(contract, kept=kept)).arrange(*groups)


def full(nodes: Sequence[Tensor], ndim: int) -> Array:
    """Form the dense array of a network whose node ``k`` has the leg ``k`` for axis ``k``."""
    what, hint = f"The dense form of this network of {ndim} axes", "Use .entries(indices)."
    return contract_all(nodes, *([k] for k in range(ndim)), what=what, hint=hint)


def tile(nodes: Sequence[Tensor], block: Tile) -> Array:
    """Form one block of the dense array."""
    parts = list(nodes)
    for axis, span in enumerate(block):
        others = nodes[axis].others(axis)
        part = nodes[axis].arrange([axis], others)[span, :]
        parts[axis] = Tensor(part, {axis: part.shape[0], **others})
    return full(parts, len(block))


def entries(nodes: Sequence[Tensor], indices: Array) -> Array:
    """Evaluate at the rows of ``indices``, which are in range and on the cores' device."""
    backend, (count, ndim) = backends.get(nodes[0].array), indices.shape
    xp = backend.xp
    if count == 0:
        return xp.reshape(nodes[0].array, (-1,))[:0]
    bonds = [node.others(k) for k, node in enumerate(nodes)]
    slices = [nodes[k].arrange([k], bonds[k]) for k in range(ndim)]

    def evaluate(rows: Array) -> Array:
        picked = [
            Tensor(xp.take(slices[k], rows[:, k], axis=0), {ROW: rows.shape[0], **bonds[k]})
            for k in range(ndim)
        ]
        return contract_all([*picked, *nodes[ndim:]], [ROW])

    one_entry = plan(tuple(tuple(legs.items()) for legs in bonds), ())
    widest = max(one_entry.largest, *(matrix.shape[1] for matrix in slices))
    step = max(backend.block_size(nodes[0].array) // widest, 1)
    return xp.concat([evaluate(indices[span, :]) for span in spans(count, step)])


def inner(bra: Sequence[Tensor], ket: Sequence[Tensor], ndim: int) -> tuple[Array, Array]:
    """Return an inner product as ``value · 2**exponent``, in two 0-d arrays."""
    tensors = [*(node.mirrored(range(ndim)) for node in bra), *ket]
    path = _checked_path(tensors, (), "The norm of this network", MEMORY_HINT)
    return _rescaled_scalar([tensor.array for tensor in tensors], shapes_of(tensors), path)


def scaled_norm(nodes: Sequence[Tensor], ndim: int) -> tuple[Array, Array]:
    """Return the norm in the form of `inner`. This reads no value, so it can be traced."""
    value, exponent = inner(nodes, nodes, ndim)
    return safe_root(namespace(value).real(value)), exponent / 2


@fused
def _rescaled_scalar(
    backend: Backend, arrays: list[Array], shapes: Shapes, path: Path
) -> tuple[Array, Array]:
    xp, exponents = backend.xp, []

    def rescaled(tensor: Tensor) -> Tensor:
        exponents.append(xp.floor(xp.log2(peak(tensor.array) + float(precision(arrays[0]).tiny))))
        return Tensor(tensor.array / 2.0 ** exponents[-1], tensor.legs)

    tensors = [rescaled(Tensor(x, dict(shape))) for x, shape in zip(arrays, shapes, strict=True)]
    value = _follow(path, tensors, lambda a, b: rescaled(contract(a, b))).arrange()
    return value, xp.sum(xp.stack(exponents))
