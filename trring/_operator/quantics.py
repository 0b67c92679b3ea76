"""The `QuanticsGrid` type."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Unpack, overload

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_choice, as_positive
from trring._base.arrays import HostArray, is_complex, precision, size
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.inputs import as_array, as_dtype, convert
from trring._base.options import RtolOptions
from trring._cores.operators import unflattened
from trring._operator.fourier import fourier_cores
from trring._operator.operator import RingOperator
from trring._operator.paths import opened
from trring._operator.standard import placed
from trring._values.indices import as_axis, as_indices
from trring_backends import Array, Device, DType

# With more bits, float64 cannot tell neighbouring points apart.
_MOST_BITS = 52
# A weight of a difference, and a sum of a few, must lie within the exponents of float64.
_MOST_EXPONENT = 1000
# The weights of the point before, the point itself and the point after.
_FIRST_DIFFERENCES = {"central": (-0.5, 0, 0.5), "forward": (0, -1, 1), "backward": (-1, 1, 0)}


class _FourierOptions(RtolOptions, total=False):
    dtype: DType


@dataclass(frozen=True, init=False)
class QuanticsGrid:
    """An equally spaced grid, the binary digits of whose positions are the axes of a ring.

    Parameters
    ----------
    bounds : (low, high), or a sequence of them
        The interval of each dimension. For a single pair, points are plain numbers.
    bits : int or sequence of int
        A dimension has ``2**bits`` points. One number serves all dimensions.
    order : str, optional
        ``"sequential"`` lists one dimension's bits after another's. ``"interleaved"`` lists the
        first bit of each, then the second, and so on. The most significant bits come first.
    interior : bool, optional
        By default the first point is ``low`` and the last is one step before ``high``, which suits
        a periodic function. With ``interior``, both bounds lie one step outside the grid, which
        suits a function that is zero there.

    Examples
    --------
    >>> grid = tr.QuanticsGrid([(0, 1), (-2, 2)], bits=2)
    >>> grid.shape, grid.spacing
    ((2, 2, 2, 2), (0.25, 1.0))
    >>> grid.points([[1, 0, 0, 1]])
    array([[ 0.5, -1. ]])
    >>> grid.indices([[0.5, -1.0]])
    array([[1, 0, 0, 1]])
    """

    bounds: tuple[float, float] | tuple[tuple[float, float], ...]
    bits: tuple[int, ...]
    order: str
    interior: bool

    def __init__(
        self,
        bounds: Sequence[float] | Sequence[Sequence[float]],
        bits: int | Sequence[int],
        *,
        order: str = "sequential",
        interior: bool = False,
    ) -> None:
        limits = _real_host_array(bounds, "bounds")
        if limits.ndim not in (1, 2) or limits.shape[-1] != 2 or not limits.size:
            raise ValueError(f"bounds must be (low, high), or a list of such pairs, not {bounds}.")
        pairs = [(low, high) for low, high in limits.reshape(-1, 2).tolist()]
        if not all(0 < high - low < math.inf for low, high in pairs):
            raise ValueError(f"Each of bounds={bounds} must be finite, with low below high.")
        given: Any = bits if np.iterable(bits) else [bits] * len(pairs)
        counts = tuple(as_positive(count, "bits") for count in given)
        if len(counts) != len(pairs) or max(counts) > _MOST_BITS:
            raise ValueError(
                f"bits must be a number up to {_MOST_BITS}, or one for each of {len(pairs)} "
                f"dimensions, not {bits}."
            )
        vars(self).update(
            bounds=pairs[0] if limits.ndim == 1 else tuple(pairs),
            bits=counts,
            order=as_choice(order, "order", ["sequential", "interleaved"]),
            interior=bool(interior),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a ring on this grid: an axis of length 2 for each bit."""
        return (2,) * sum(self.bits)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between neighbouring points, in each dimension."""
        low, high = self._limits
        return tuple(((high - low) / (self._counts + self.interior)).tolist())

    def points(self, indices: Array) -> Array:
        """Return the coordinates at the rows of an integer array of shape ``(m, len(shape))``.

        They have shape ``(m, dimensions)``, or ``(m,)`` if ``bounds`` is one pair. They are in the
        library and on the device of ``indices``, in float64 where that exists.
        """
        steps = self._digits(indices) @ self._place_values() + self.interior
        return self._beside(indices, self._limits[0] + steps * np.array(self.spacing))

    def frequencies(self, indices: Array) -> Array:
        """Return the frequencies that the rows of `fourier` stand for, as `points` does points.

        They are in cycles per unit length, and the upper half is negative, as in ``fftfreq``.
        """
        numbers = self._digits(indices) @ self._place_values(is_reversed=True)
        numbers = np.where(2 * numbers < self._counts, numbers, numbers - self._counts)
        return self._beside(indices, numbers / (self._counts * np.array(self.spacing)))

    def indices(self, points: Array) -> Array:
        """Return the indices of the grid points nearest to these, which lie within the bounds."""
        x, (low, high) = _real_host_array(points, "points"), self._limits
        if x.ndim == 1 == len(self.bits):
            x = x[:, None]
        if x.ndim != 2 or x.shape[1] != len(self.bits):
            raise ValueError(
                f"points has shape {x.shape}, but the grid needs (m, {len(self.bits)}): one row "
                "for each point."
            )
        if not (is_inside := ((low <= x) & (x <= high)).all(axis=1)).all():
            raise ValueError(
                f"The point {x[~is_inside][0].tolist()} is outside the bounds {self.bounds}."
            )
        steps = np.rint((x - low) / np.array(self.spacing)).astype(np.int64) - self.interior
        # Near the precision of floats, that may be off by a step or two.
        near = steps + np.array([0, -1, 1, -2, 2, -3, 3])[:, None, None]
        coordinates = low + (near + self.interior) * np.array(self.spacing)
        distances = np.where((near >= 0) & (near < self._counts), np.abs(coordinates - x), np.inf)
        steps, nearest = (
            np.take_along_axis(a, distances.argmin(axis=0)[None], 0)[0] for a in (near, coordinates)
        )
        if ((coordinates == nearest) & (distances < np.inf)).sum(axis=0).max(initial=0) > 1:
            raise ValueError(
                f"Within the bounds {self.bounds}, float64 cannot tell all points of a grid of "
                f"{self.bits} bits apart, so a point has no one index. Use fewer bits, or move the "
                "bounds towards 0."
            )
        digits = steps[:, self._axes] // self._place_values().sum(axis=1) % 2
        backend = backends.get(points := as_array(points))
        device = backend.device(points)
        # A device without 64-bit floats may lack such integers too.
        kind = np.int64 if backend.has_float64(device) else np.int32
        return backend.asarray(digits.astype(kind), device=device)

    def laplacian(
        self,
        *,
        boundary: str = "zero",
        dtype: DType = None,
        backend: Any = None,
        device: Device = None,
    ) -> RingOperator:
        """Make the sum of second differences along every dimension.

        The rank is 3 in one dimension. In more it is 4, or if interleaved 2 + 2 · dimensions.

        Parameters
        ----------
        boundary : str, optional
            ``"zero"``: values one step beyond each end count as zero. ``"periodic"``: the first
            point follows the last.
        dtype, backend, device : optional
            As for `random_ring`.

        Examples
        --------
        >>> max(tr.QuanticsGrid((0, 1), bits=40).laplacian().ranks)
        3
        """
        stencils = {k: self._stencil((1, -2, 1), k, 2) for k in range(len(self.bits))}
        return placed(self._stencil_cores(stencils, boundary), dtype, backend, device)

    def derivative(
        self,
        axis: int = 0,
        *,
        scheme: str = "central",
        boundary: str = "zero",
        dtype: DType = None,
        backend: Any = None,
        device: Device = None,
    ) -> RingOperator:
        """Make the first difference along one dimension, of rank at most 3.

        ``scheme`` is ``"central"``, ``"forward"`` or ``"backward"``. The other options are as for
        `laplacian`.

        Examples
        --------
        >>> tr.QuanticsGrid((0, 4), bits=2).derivative(scheme="forward") @ np.arange(4.0) ** 2
        array([ 1.,  3.,  5., -9.])
        """
        axis = as_axis(axis, len(self.bits))
        weights = _FIRST_DIFFERENCES[as_choice(scheme, "scheme", _FIRST_DIFFERENCES)]
        cores = self._stencil_cores({axis: self._stencil(weights, axis, 1)}, boundary)
        return placed(cores, dtype, backend, device)

    @overload
    def fourier(
        self, *, return_info: Literal[False] = False, **options: Unpack[_FourierOptions]
    ) -> RingOperator: ...
    @overload
    def fourier(
        self, *, return_info: Literal[True], **options: Unpack[_FourierOptions]
    ) -> tuple[RingOperator, Info]: ...
    @overload
    def fourier(
        self, *, return_info: bool, **options: Unpack[_FourierOptions]
    ) -> RingOperator | tuple[RingOperator, Info]: ...
    @front_door
    def fourier(
        self, *, dtype: DType = None, return_info: bool = False, **options: Unpack[RtolOptions]
    ) -> RingOperator | tuple[RingOperator, Info]:
        """Make the unitary discrete Fourier transform. Its `adjoint` is the inverse.

        This is NumPy's ``fftn(norm="ortho")``, with the bits of each frequency in reverse order:
        only so is the rank low. `frequencies` gives the frequency of each index.

        Parameters
        ----------
        rtol : float, optional
            The relative error allowed, in the operator's Frobenius norm. The default is just above
            the dtype's rounding noise.
        dtype, backend, device : optional
            As for `random_ring`. The dtype is complex.
        max_rank, seed, progress, return_info : optional
            As for `decompose`.

        Examples
        --------
        >>> grid = tr.QuanticsGrid((0, 1), bits=3)
        >>> x = np.arange(8.0)
        >>> spectrum = (grid.fourier() @ x).reshape(grid.shape).transpose().ravel()
        >>> np.allclose(spectrum, np.fft.fft(x, norm="ortho"))
        True
        """
        call = Call("fourier", return_info, **options)
        if dtype is None:
            real = placed([np.ones((1, 1, 1, 1))], None, call.backend, call.device).cores[0]
            dtype = f"complex{2 * precision(real).bits}"
        with call.running(like := np.zeros(1, as_dtype(dtype, np.array(1j)))):
            cores, error = fourier_cores(self._axes, call.goal, like)
            call.report(sum(map(size, cores)), error)
        return call.result(
            placed(unflattened(cores, self.shape), dtype, call.backend, call.device), error
        )

    @property
    def _limits(self) -> HostArray:
        return np.reshape(self.bounds, (-1, 2)).T

    @property
    def _counts(self) -> HostArray:
        return 2 ** np.array(self.bits, np.int64)

    @property
    def _axes(self) -> list[int]:
        """The dimension that each axis of a ring is a bit of."""
        pairs = [(bit, axis) for axis, count in enumerate(self.bits) for bit in range(count)]
        return [axis for _, axis in (sorted(pairs) if self.order == "interleaved" else pairs)]

    def _place_values(self, *, is_reversed: bool = False) -> HostArray:
        """Return the steps that each bit stands for, in each dimension."""
        belongs = np.array(self._axes)[:, None] == np.arange(len(self.bits))
        seen = belongs.cumsum(axis=0, dtype=np.int64)
        powers = np.maximum(seen - 1, 0) if is_reversed else np.array(self.bits) - seen
        return np.asarray(belongs * 2**powers)

    def _digits(self, indices: Array) -> Array:
        indices = as_array(indices, "indices")
        return as_indices(indices, self.shape, np.zeros(1)).astype(np.int64)

    def _beside(self, indices: Array, values: HostArray) -> Array:
        backend = backends.get(indices := as_array(indices))
        values = values[:, 0] if np.ndim(self.bounds) == 1 else values
        return convert(values, backend, backend.device(indices))

    def _stencil(self, weights: Sequence[float], axis: int, power: int) -> HostArray:
        step = self.spacing[axis]
        if not (step and abs(power * math.log2(step)) < _MOST_EXPONENT):
            raise ValueError(
                f"A spacing of {step:g} is beyond float64's range. Rescale the bounds."
            )
        return np.asarray(np.divide(weights, step**power))

    def _stencil_cores(self, stencils: Mapping[int, HostArray], boundary: str) -> list[HostArray]:
        """Make the sum of a three-point stencil along each of some dimensions.

        A step of ±1 adds 1 to the row or the column in binary. A bond's index says that the bits
        so far are equal (0), that a term is complete (1), or which carry the later bits must give.
        """
        is_periodic = as_choice(boundary, "boundary", ["zero", "periodic"]) == "periodic"
        axes, rank, cores = self._axes, 2 + 2 * len(self.bits), []
        up = np.eye(2, k=1)
        for k, axis in enumerate(axes):
            core = np.einsum("ab,ij->aijb", np.eye(rank), np.eye(2))
            carries = {2 + 2 * axis: up.T, 3 + 2 * axis: up}
            for carry, step in carries.items():
                core[carry, :, :, carry] = step.T
                # A periodic grid ignores a carry out of the first bit.
                core[0, :, :, carry] = step + step.T * (is_periodic and axis not in axes[:k])
            if axis not in axes[k + 1 :]:
                sources = [2 + 2 * axis, 0, 3 + 2 * axis]
                core[..., 1] += core[..., sources] @ stencils.get(axis, np.zeros(3))
                core[..., list(carries)] = 0
            cores.append(core)
        cores[0] = cores[0][:1]
        cores[-1] = cores[-1][..., 1:2]
        return opened(cores)


def _real_host_array(values: Any, name: str) -> HostArray:
    array = convert(as_array(values, name))
    if is_complex(array):
        raise TypeError(f"{name} must be real, not complex.")
    return np.asarray(backends.get(array).to_numpy(array), np.float64)
