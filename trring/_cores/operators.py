"""The cores of an operator, of shape (left rank, rows, columns, right rank), and their products.

A ring takes part as an operator of one column.
"""

import math
from collections.abc import Sequence

import trring_backends as backends
from trring._base.arrays import Lazy, conj, fused, namespace, rotated
from trring._base.call import Call
from trring._base.goal import Goal
from trring._base.inputs import require_memory
from trring._base.integers import thinnest
from trring._base.tracing import require_untraced
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores, halves, storage_of
from trring._cores.factored import OfRings, Rounded, absorb_core, checked_ring
from trring._cores.rounding import round_open
from trring._cores.sweep import at_most
from trring_backends import Array, Backend


def rows_of(cores: Cores) -> tuple[int, ...]:
    """Return the number of rows of each core. For a ring's cores, that is its shape."""
    return tuple(int(core.shape[1]) for core in cores)


def flattened(cores: Cores) -> list[Array]:
    """Return the cores of the ring whose every axis runs over a row and a column index."""
    xp = namespace(cores[0])
    return [xp.reshape(core, (core.shape[0], -1, core.shape[-1])) for core in cores]


def unflattened(cores: Cores, rows: tuple[int, ...]) -> list[Array]:
    """Undo `flattened`."""
    xp, pairs = namespace(cores[0]), zip(cores, rows, strict=True)
    return [xp.reshape(core, (core.shape[0], n, -1, core.shape[-1])) for core, n in pairs]


def adjoint_cores(cores: Cores) -> list[Array]:
    """Return the cores of the conjugate transpose."""
    return [namespace(core).moveaxis(conj(core), 1, 2) for core in cores]


def as_matrix(dense: Array, rows: tuple[int, ...], columns: tuple[int, ...]) -> Array:
    """Rearrange the dense form of a `flattened` ring as the matrix."""
    xp = namespace(dense)
    for k in reversed(range(len(rows) - 1)):
        shape = (-1, columns[k], math.prod(rows[k + 1 :]), math.prod(columns[k + 1 :]))
        dense = xp.moveaxis(xp.reshape(dense, shape), 1, 2)
    return xp.reshape(dense, (math.prod(rows), -1))


def _is_tracked(left: Cores, right: Cores) -> bool:
    """Tell whether the product is traced, or may be differentiated."""
    return any(map(backends.get(left[0]).is_tracked, (*left, *right)))


def product_ranks(left: Cores, right: Cores) -> list[int]:
    """Return the ranks of the exact product."""
    return [a.shape[0] * b.shape[0] for a, b in zip(left, right, strict=True)]


def exact_product(left: Cores, right: Cores) -> list[Array]:
    """Return the flattened cores of ``left @ right``."""
    shape = [a.shape[1] * b.shape[2] for a, b in zip(left, right, strict=True)]
    entries = storage_of(shape, product_ranks(left, right))
    require_memory(left[0], entries, "The exact product", "Use .apply, which rounds as it goes.")
    return list(map(_product_core, _rebalanced(left), _rebalanced(right)))


def rounded_product(left: Cores, right: Cores, goal: Goal) -> Rounded:
    """Round `exact_product`, of which only one core at a time exists."""
    return _rounded(ProductCores([*left, *right]).rebalanced(), goal)


def _rounded(both: Cores, goal: Goal) -> Rounded:
    left, right = halves(both)
    bond = thinnest(product_ranks(left, right))
    a, b = rotated(left, bond), rotated(right, bond)
    cores = Lazy(len(a), lambda k: _product_core(a[k], b[k]))
    return round_open(cores, goal, _is_tracked(left, right)).rolled(-bond)


def applied(left: Cores, right: Cores, call: Call) -> Rounded:
    """Take the `rounded_product` as a user asked, under the guarantee."""
    goal = call.goal
    if goal.rtol is None and goal.max_rank and _is_tracked(left, right) and not call.measures:
        return Rounded(at_most(exact_product(left, right), [goal.max_rank] * len(left)))
    require_untraced([*left, *right], "return_info" if call.measures else "Rounding to a tolerance")
    source = ProductCores([*left, *right]).balanced()
    return checked_ring(source, _rounded, goal, measure=call.measures)


class ProductCores(OfRings):
    """The cores of two operators, one after the other, as their product."""

    @property
    def open_ranks(self) -> Sequence[float]:
        return product_ranks(*halves(self.arrays))

    def absorb(self, state: Array | None, axis: int, is_last: bool) -> Array:
        left, right = self.arrays[axis], self.arrays[len(self.arrays) // 2 + axis]
        return absorb_core(state, _product_core(left, right), is_last)

    def rebalanced(self) -> Cores:
        return [core for operator in halves(self.arrays) for core in _rebalanced(operator)]


def _rebalanced(cores: Cores) -> Cores:
    return unflattened(rebalanced(flattened(cores)), rows_of(cores))


@fused
def _product_core(backend: Backend, a: Array, b: Array) -> Array:
    xp, (ra, rows, inner, sa), (rb, _, columns, sb) = backend.xp, a.shape, b.shape
    a = xp.reshape(xp.matrix_transpose(a), (ra, 1, rows * sa, inner))
    product = xp.reshape(a @ xp.reshape(b, (rb, inner, -1)), (ra * rb, rows, sa, columns, sb))
    return xp.reshape(xp.moveaxis(product, 2, 3), (ra * rb, rows * columns, sa * sb))
