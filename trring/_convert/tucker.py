"""From the Tucker format."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self

import trring_backends as backends
from trring._cores.arithmetic import promoted
from trring._cores.contraction import Cores
from trring._cores.factored import Goal, Rounded, Sequential, checked_ring
from trring._kernels.arguments import as_rtol
from trring._kernels.arrays import detached, namespace, unfold
from trring._kernels.container import adopt
from trring._kernels.effort import Deadline
from trring._kernels.inputs import as_dense, require_together, require_untraced
from trring._kernels.scaling import (
    exponents_of,
    log2_peak,
    normalize,
    require_finite,
    spread,
    times_power_of_two,
)
from trring._ring.ring import TensorRing
from trring._svd.auto import searched
from trring._svd.problem import scaled_problem
from trring_backends import Array

# Stands for the exponent of a column of zeros, which is −∞.
_NO_BITS = -1e4


def from_tucker(
    core: Array,
    factors: Iterable[Array],
    *,
    rtol: float | None = None,
    max_time: float | None = None,
) -> TensorRing:
    """Convert a core with a matrix on each axis to the smallest ring that we can find.

    The matrices are orthogonalised, and the search of `decompose` runs on the core alone.

    Parameters
    ----------
    core : array of shape (m₀, m₁, ...)
    factors : sequence of arrays
        Factor ``k`` has shape ``(shape[k], mₖ)``. It need not be orthonormal.
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    max_time : float, optional
        As for `decompose`.

    Examples
    --------
    >>> factors = [np.vander(np.linspace(0, 1, 100), 3)] * 4
    >>> tr.from_tucker(np.ones((3, 3, 3, 3)), factors).storage
    400
    """
    deadline = Deadline(max_time)
    rtol, core, factors = as_rtol(rtol), as_dense(core, name="core"), adopt(factors, "factor")
    require_together(core, factors[0], ("The core", "factor 0"))
    shapes = [tuple(factor.shape) for factor in factors]
    if [shape[1:] for shape in shapes] != [(length,) for length in core.shape]:
        raise ValueError(
            f"The core has shape {tuple(core.shape)} but the factors have shapes {shapes}. "
            "Factor k is a matrix with one column for each index of the core's axis k."
        )
    require_untraced([core, *factors], "from_tucker")

    def search(arrays: Cores, goal: Goal) -> Rounded:
        tucker = _Tucker(arrays).balanced()
        (core, *factors), exponent, bases = tucker.arrays, tucker.exponent, []
        backend = backends.get(core)
        for factor in factors:
            basis, triangle = backend.qr(factor)
            # Each turn transforms the first axis, and moves it to the end.
            turned = backend.xp.matrix_transpose(triangle @ unfold(core, core.shape, 0))
            core, _, core_exponent = normalize(backend.xp.reshape(turned, (*core.shape[1:], -1)))
            exponent += core_exponent
            bases.append(basis)

        problem, core_exponent = scaled_problem(core, goal.rtol, None, 0, deadline)
        problem = replace(problem, lengths=tuple(shape[0] for shape in shapes), exact=goal.exact)
        ring = searched(problem)
        cores = [basis @ part for basis, part in zip(bases, ring.cores, strict=True)]
        return Rounded(
            spread(cores, exponent + core_exponent), problem.relative(ring.squared_error)
        )

    with backends.get(core).scope(core):
        require_finite(core, "The core")
        (core,), factors = promoted(detached([core]), detached(factors))
        return TensorRing._of(checked_ring(_Tucker([core, *factors]), search, Goal(rtol)).cores)


class _Tucker(Sequential):
    """A core, and then the matrix of each of its axes."""

    @property
    def open_ranks(self) -> Sequence[float]:
        return [1, *[math.inf] * (len(self.arrays) - 2)]

    def absorb(self, state: Array | None, axis: int, is_last: bool) -> Array:
        xp = namespace(factor := self.arrays[axis + 1])
        rows = 1 if state is None else state.shape[0]
        slices = xp.reshape(self.arrays[0] if state is None else state, (rows, factor.shape[1], -1))
        return xp.reshape(factor @ slices, (rows * factor.shape[0], -1))

    def balanced(self) -> Self:
        """Bring every column of every matrix to about 1, and the core's largest entry too."""
        core, *factors = self.arrays
        xp, bits, scaled = namespace(core), 0, []
        for axis, factor in enumerate(factors):
            logs = log2_peak(factor, 0)
            scaled.append(times_power_of_two(factor, -exponents_of(logs)))
            bits = bits + xp.reshape(xp.floor(logs), (-1,) + (1,) * (core.ndim - 1 - axis))
        exponent = int(exponents_of(xp.max(bits + xp.log2(xp.abs(core)))))
        arrays = [times_power_of_two(core, xp.clip(bits - exponent, min=_NO_BITS)), *scaled]
        return replace(self, arrays=arrays, exponent=self.exponent + exponent)
