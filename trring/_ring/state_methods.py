"""The methods that treat a ring as the state of a system of many bodies."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self, Unpack, overload

import numpy as np

import trring_backends as backends
from trring._base.arrays import is_complex, precision
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.inputs import as_array, convert, promoted, require_together
from trring._base.options import RtolOptions
from trring._base.scaling import require_finite, times_power_of_two
from trring._cores import means, schmidt
from trring._cores.contraction import Cores, shape_of
from trring._cores.factored import Rounded, computed_on_host
from trring._cores.gates import gate_operator
from trring._cores.norm import normalized
from trring._cores.operators import applied, unflattened
from trring._cores.precision import noise_of_state
from trring._ring.array_methods import ArrayMethods
from trring._values.container import scoped
from trring._values.indices import as_axis
from trring_backends import Array


class StateMethods(ArrayMethods):
    """Gates and measurements. A mean is divided by the squared norm, and has the ring's dtype."""

    @scoped
    def normalized(self) -> Self:
        """Return the ring divided by its norm, even one that no float could hold."""
        return self._of(normalized(self._nonzero()))

    @scoped
    def expectations(self, a: Array) -> Array:
        """Return the mean of a matrix on each axis in turn, as an array of shape ``(d,)``.

        ``a`` is a square matrix, or a sequence of one for each axis. A mean is divided by the
        squared norm. It is complex if the ring or the matrix is. All of them together cost about
        as much as three calls of `vdot`.

        Examples
        --------
        >>> up, down = np.eye(2)[:, None, :, None]
        >>> tr.TensorRing([up, down, up + down]).expectations(np.diag([0.5, -0.5]))
        array([ 0.5, -0.5,  0. ])
        """
        cores, matrices = promoted(self._cores, _on_each_axis(a, self._cores, "a"))
        return computed_on_host(means.expectations, cores, matrices)

    @scoped
    def correlations(self, a: Array, b: Array | None = None) -> Array:
        """Return the mean of ``a`` on axis i times ``b`` on axis j, in shape ``(d, d)``.

        The matrices are as for `expectations`, and ``b`` is by default ``a``. The diagonal holds
        the means of ``a @ b``. The product of the two separate means is not subtracted.

        Examples
        --------
        >>> up, down = np.eye(2)[:, None, :, None]
        >>> cat = tr.TensorRing([up, down]) + tr.TensorRing([down, up])
        >>> cat.correlations(np.diag([1, -1]))
        array([[ 1., -1.],
               [-1.,  1.]])
        """
        given = _on_each_axis(a, self._cores, "a")
        given += [] if b is None else _on_each_axis(b, self._cores, "b")
        cores, matrices = promoted(self._cores, given)
        return computed_on_host(
            means.correlations, cores, matrices[: self.ndim], matrices[self.ndim :]
        )

    @scoped
    def singular_values(self, axes: int | Sequence[int]) -> Array:
        """Return the singular values of the unfolding whose rows are ``axes``, in falling order.

        The axes are a run of neighbours round the ring, such as ``range(4)`` or ``(-1, 0)``. The
        ranks of the two bonds that enclose them bound the number of values, and the zeros beyond
        that are left out. The cost is O(d n r₀³ r³), where r₀ is the lesser of those two ranks.

        Examples
        --------
        >>> tr.decompose(np.diag([3.0, 4.0])).singular_values(0)
        array([4., 3.])
        """
        rows = _as_distinct_axes(axes, self.ndim)
        return computed_on_host(
            lambda cores: times_power_of_two(*schmidt.scaled_singular_values(cores, rows)),
            self._cores,
        )

    @scoped
    def entropy(self, axes: int | Sequence[int]) -> Array:
        """Return the von Neumann entropy of entanglement between ``axes`` and the others.

        It is ``−Σ p ln p``, where p are the squared `singular_values` of the normalised ring.

        Examples
        --------
        >>> round(float(tr.decompose(np.eye(2)).entropy(0) / np.log(2)), 12)
        1.0
        """
        rows = _as_distinct_axes(axes, self.ndim)
        return computed_on_host(
            lambda cores: schmidt.entropy(schmidt.scaled_singular_values(cores, rows)[0]),
            self._nonzero(),
        )

    @overload
    def apply_gate(
        self,
        matrix: Array,
        axes: int | Sequence[int],
        *,
        return_info: Literal[False] = False,
        **options: Unpack[RtolOptions],
    ) -> Self: ...
    @overload
    def apply_gate(
        self,
        matrix: Array,
        axes: int | Sequence[int],
        *,
        return_info: Literal[True],
        **options: Unpack[RtolOptions],
    ) -> tuple[Self, Info]: ...
    @overload
    def apply_gate(
        self,
        matrix: Array,
        axes: int | Sequence[int],
        *,
        return_info: bool,
        **options: Unpack[RtolOptions],
    ) -> Self | tuple[Self, Info]: ...
    @front_door
    def apply_gate(
        self,
        matrix: Array,
        axes: int | Sequence[int],
        *,
        return_info: bool = False,
        **options: Unpack[RtolOptions],
    ) -> Self | tuple[Self, Info]:
        """Apply a square matrix to some axes, and `round` the result, with the same options.

        The matrix acts on the row-major index of ``axes``, in the order given. It need not be
        unitary, nor the axes neighbours. The ranks grow along the way between them that stores
        least, so a gate on the two ends of a train closes it into a ring. Each call rounds the
        whole ring: for many small steps in time, use `evolve`.

        Examples
        --------
        >>> swap = np.eye(4)[[0, 2, 1, 3]]
        >>> x = tr.random_ring((2, 3, 2, 3), ranks=2)
        >>> np.allclose(x.apply_gate(swap, (0, 2)).full(), x.full().swapaxes(0, 2))
        True
        """
        if not (chosen := _as_distinct_axes(axes, self.ndim)):
            raise ValueError("axes is empty. Name at least one axis for the gate to act on.")

        def step(cores: Cores, call: Call) -> Rounded:
            rows = math.prod(self.shape[k] for k in chosen)
            gate = _as_matrix(matrix, cores[0], rows, "The gate", f"axes {tuple(chosen)} need")
            cores, (gate,) = promoted(cores, [gate])
            return applied(gate_operator(cores, gate, chosen), unflattened(cores, self.shape), call)

        return self._approximated(Call("apply_gate", return_info, **options), step)

    def _nonzero(self) -> Cores:
        if not any(map(backends.get(self._cores[0]).is_traced, self._cores)):
            noise_of_state(self._cores)
        return self._cores


def _as_distinct_axes(axes: Any, ndim: int) -> list[int]:
    chosen = [as_axis(k, ndim) for k in (axes if np.iterable(axes) else [axes])]
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"axes={axes} names an axis twice. Name each axis once.")
    return chosen


def _on_each_axis(given: Any, cores: Cores, name: str) -> list[Array]:
    """Accept one matrix for all axes, or one for each."""
    is_listed = isinstance(given, list | tuple) and given and _is_matrix(given[0])
    if not is_listed and (given := as_array(given, name)).ndim != 3:
        lengths = {n: k for k, n in reversed(list(enumerate(shape_of(cores))))}
        checked = [
            _as_matrix(given, cores[0], n, name, f"axis {k} needs") for n, k in lengths.items()
        ]
        return checked * len(cores)
    matrices = given if is_listed else [given[k, ...] for k in range(given.shape[0])]
    if len(matrices) != len(cores):
        raise ValueError(
            f"{name} has {len(matrices)} matrices, but the ring has {len(cores)} axes. "
            "Pass one matrix for each axis, or one for all."
        )
    pairs = enumerate(zip(matrices, shape_of(cores), strict=True))
    return [_as_matrix(m, cores[0], n, f"{name}[{k}]", f"axis {k} needs") for k, (m, n) in pairs]


def _is_matrix(value: Any) -> bool:
    return bool((value.ndim if hasattr(value, "ndim") else np.ndim(value)) == 2)


def _as_matrix(matrix: Any, like: Array, rows: int, name: str, demand: str) -> Array:
    """Accept a square matrix, from the host or from beside the ring, whose precision it takes."""
    matrix, backend = (
        as_array(matrix.toarray() if hasattr(matrix, "tocoo") else matrix, name),
        backends.get(like),
    )
    if tuple(matrix.shape) != (rows, rows):
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}, but {demand} shape ({rows}, {rows})."
        )
    if not isinstance(matrix, np.ndarray):
        require_together(like, matrix, ("The ring", name.lower()))
    bits = precision(like).bits
    dtype = f"complex{2 * bits}" if is_complex(matrix) else f"float{bits}"
    matrix = convert(matrix, backend, backend.device(like), dtype)
    if not backend.is_traced(matrix):
        require_finite(matrix, name)
    return matrix
