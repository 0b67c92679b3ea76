"""From the Tucker format."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, Unpack, overload

import trring_backends as backends
from trring._base.arrays import detached, namespace
from trring._base.info import Info
from trring._base.inputs import as_dense, promoted, require_together
from trring._base.options import SearchOptions
from trring._base.progress import Report
from trring._base.scaling import exponents_of, log2_peak, require_finite, spread, times_power_of_two
from trring._base.tracing import eager_if_needed, require_untraced
from trring._convert.search import Conversion
from trring._cores.contraction import Cores
from trring._cores.factored import Goal, Rounded, Sequential
from trring._kernels.norms import normalize
from trring._kernels.unfolding import unfold
from trring._ring.ring import TensorRing
from trring._svd.auto import searched
from trring._svd.problem import scaled_problem
from trring._values.container import adopt
from trring_backends import Array, Device

# Stands for the exponent of a column of zeros, which is −∞.
_NO_BITS = -1e4


@overload
def from_tucker(
    core: Array,
    factors: Iterable[Array],
    *,
    return_info: Literal[False] = False,
    **options: Unpack[SearchOptions],
) -> TensorRing: ...
@overload
def from_tucker(
    core: Array,
    factors: Iterable[Array],
    *,
    return_info: Literal[True],
    **options: Unpack[SearchOptions],
) -> tuple[TensorRing, Info]: ...
@overload
def from_tucker(
    core: Array, factors: Iterable[Array], *, return_info: bool, **options: Unpack[SearchOptions]
) -> TensorRing | tuple[TensorRing, Info]: ...
@eager_if_needed
def from_tucker(
    core: Array,
    factors: Iterable[Array],
    *,
    rtol: float | None = None,
    max_rank: int | None = None,
    max_time: float | None = None,
    seed: int = 0,
    progress: bool = False,
    backend: Any = None,
    device: Device = None,
    return_info: bool = False,
) -> TensorRing | tuple[TensorRing, Info]:
    """Convert a core with a matrix on each axis to the smallest ring that we can find.

    The matrices are orthogonalised, and the search of `decompose` runs on the core alone.

    Parameters
    ----------
    core : array of shape (m₀, m₁, ...)
    factors : sequence of arrays
        Factor ``k`` has shape ``(shape[k], mₖ)``. It need not be orthonormal.
    rtol : float, optional
        The relative error allowed. The default is just above the dtype's rounding noise.
    max_rank, max_time, seed, progress, backend, device, return_info : optional
        As for `decompose`.

    Examples
    --------
    >>> factors = [np.vander(np.linspace(0, 1, 100), 3)] * 4
    >>> tr.from_tucker(np.ones((3, 3, 3, 3)), factors).storage
    400
    """
    conversion = Conversion(rtol, max_rank, max_time, seed)
    core, factors = (
        as_dense(core, backend, device, "core"),
        adopt(factors, "factor", backend, device),
    )
    require_together(core, factors[0], ("The core", "factor 0"))
    shapes = [tuple(factor.shape) for factor in factors]
    if [shape[1:] for shape in shapes] != [(length,) for length in core.shape]:
        raise ValueError(
            f"The core has shape {tuple(core.shape)} but the factors have shapes {shapes}. "
            "Factor k is a matrix with one column for each index of the core's axis k."
        )
    require_untraced([core, *factors], "from_tucker")

    def search(arrays: Cores, goal: Goal, report: Report) -> Rounded:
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

        problem, core_exponent = scaled_problem(
            core, goal.rtol, goal.max_rank, goal.seed, conversion.deadline
        )
        problem = replace(problem, lengths=tuple(shape[0] for shape in shapes), exact=goal.exact)
        ring = searched(problem, report)
        cores = [basis @ part for basis, part in zip(bases, ring.cores, strict=True)]
        bound, is_capped = problem.relative(ring.squared_error), problem.is_over_budget(ring)
        return Rounded(spread(cores, exponent + core_exponent), bound, is_capped)

    with backends.get(core).scope(core):
        require_finite(core, "The core")
        (core,), factors = promoted(detached([core]), detached(factors))
    return conversion.run("from_tucker", _Tucker([core, *factors]), search, progress, return_info)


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
