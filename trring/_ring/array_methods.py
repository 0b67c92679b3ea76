"""The methods by which a ring behaves like a NumPy array."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, Self, Unpack, overload

import numpy as np

import trring_backends as backends
from trring._base.arguments import as_integer, as_positive, as_seed
from trring._base.arrays import is_complex, size
from trring._base.call import Call, front_door
from trring._base.info import Info
from trring._base.options import RtolOptions
from trring._base.scaling import require_finite
from trring._base.tracing import eager_if_needed, require_untraced
from trring._check.factored import is_zero
from trring._cores import entrywise, extrema, reshaping, sampling, transposition
from trring._cores.arithmetic import ones_like
from trring._cores.contraction import Cores
from trring._cores.factored import RingCores, Rounded
from trring._cores.precision import to_double
from trring._cores.ring_format import RingFormat
from trring._values.container import scoped
from trring._values.indices import as_axes
from trring._values.scalars import scale
from trring._values.single import Single
from trring_backends import Array

# The prefixes that a search for an extreme entry keeps by default.
_BEAM_WIDTH = 128


class ArrayMethods(RingFormat, Single):
    """What a single ring can do beyond a stack of them."""

    def _of_train(self, cores: Sequence[Array]) -> Self:
        return self._of(cores)

    @overload
    def reshape(
        self,
        shape: int | Sequence[int],
        *,
        return_info: Literal[False] = False,
        **options: Unpack[RtolOptions],
    ) -> Self: ...
    @overload
    def reshape(
        self,
        shape: int | Sequence[int],
        *,
        return_info: Literal[True],
        **options: Unpack[RtolOptions],
    ) -> tuple[Self, Info]: ...
    @overload
    def reshape(
        self, shape: int | Sequence[int], *, return_info: bool, **options: Unpack[RtolOptions]
    ) -> Self | tuple[Self, Info]: ...
    @front_door
    def reshape(
        self,
        shape: int | Sequence[int],
        *,
        return_info: bool = False,
        **options: Unpack[RtolOptions],
    ) -> Self | tuple[Self, Info]:
        """Return the same entries in another shape, in row-major order, to within ``rtol``.

        Merging axes changes no rank. Splitting one makes new bonds, and the ring is then rounded.
        Where the new lengths cut across the old ones, the cores between are merged first.

        Parameters
        ----------
        shape : int or sequence of int
            One length may be −1, and is then worked out.
        rtol : float, optional
            The relative error allowed. The default is just above the dtype's rounding noise.
            Without it the call can be traced, and then rounds only to meet ``max_rank``.
        max_rank, seed, progress, backend, device, return_info : optional
            As for `round`.

        Examples
        --------
        >>> wave = tr.TensorRing([np.sin(np.arange(64) / 5)[None, :, None]])
        >>> wave.reshape((4, 4, -1)).ranks
        (1, 2, 2)
        """
        step = partial(reshaping.reshape, shape=reshaping.as_new_shape(shape, self.shape))
        return self._approximated(Call("reshape", return_info, **options), step)

    @overload
    def transpose(
        self,
        axes: Sequence[int] | None = None,
        *,
        return_info: Literal[False] = False,
        **options: Unpack[RtolOptions],
    ) -> Self: ...
    @overload
    def transpose(
        self,
        axes: Sequence[int] | None = None,
        *,
        return_info: Literal[True],
        **options: Unpack[RtolOptions],
    ) -> tuple[Self, Info]: ...
    @overload
    def transpose(
        self,
        axes: Sequence[int] | None = None,
        *,
        return_info: bool,
        **options: Unpack[RtolOptions],
    ) -> Self | tuple[Self, Info]: ...
    @front_door
    def transpose(
        self,
        axes: Sequence[int] | None = None,
        *,
        return_info: bool = False,
        **options: Unpack[RtolOptions],
    ) -> Self | tuple[Self, Info]:
        """Permute the axes, to within ``rtol``.

        A rotation or a reflection of the ring is exact and free, and can be traced. Any other order
        takes an SVD for each swap of two neighbours, can raise the ranks a great deal, and lets no
        gradient through.

        Parameters
        ----------
        axes : sequence of int, optional
            Axis ``k`` of the result is ``axes[k]``. By default the order is reversed.
        rtol : float, optional
            The relative error allowed. The default is just above the dtype's rounding noise.
        max_rank, seed, progress, backend, device, return_info : optional
            As for `round`.

        Examples
        --------
        >>> tr.random_ring((3, 4, 5, 6), ranks=2).transpose((0, 2, 1, 3)).shape
        (3, 5, 4, 6)
        """
        order = list(range(self.ndim))[::-1] if axes is None else as_axes(axes, self.ndim)
        if len(order) != self.ndim:
            raise ValueError(f"axes={axes} must name each of the {self.ndim} axes once.")
        step = partial(transposition.transpose, axes=order)
        return self._approximated(Call("transpose", return_info, **options), step)

    @property
    def T(self) -> Self:
        """The ring with its axes in reverse order."""
        return self.transpose()

    @scoped
    def __pow__(self, exponent: int) -> Self:
        """Raise every entry to a whole power from 0 up, exactly."""
        return self._of(entrywise.power(self._cores, entrywise.as_exponent(exponent)))

    @property
    @scoped
    def real(self) -> Self:
        """The real parts, in a real dtype. All ranks of a complex ring double, but the lowest."""
        return self._of(entrywise.real_part(self._cores))

    @property
    @scoped
    def imag(self) -> Self:
        """The imaginary parts, as `real` has the real ones."""
        if is_complex(self._cores[0]):
            return self._of(entrywise.real_part(scale(self._cores, -1j)))
        return self._of(scale(ones_like(self._cores), 0.0))

    @eager_if_needed
    def argmax(self, *, width: int = _BEAM_WIDTH) -> tuple[int, ...]:
        """Search for the largest entry of a real ring, and return its index.

        This is a beam search followed by coordinate ascent, and it **may miss** the largest entry.
        For a train it costs O(d n r² (r + width)).

        Parameters
        ----------
        width : int, optional
            The partial indices that are kept from axis to axis. More find more.

        Examples
        --------
        >>> bump = np.exp(-((np.arange(10) - 7) ** 2) / 9)[None, :, None]
        >>> tr.TensorRing([bump] * 6).argmax()
        (7, 7, 7, 7, 7, 7)
        """
        if is_complex(self._cores[0]):
            raise TypeError(
                "Complex entries have no order. Search ring.real, or (ring * ring.conj()).real "
                "for the largest magnitude."
            )
        cores = self._constant_cores("Searching for an entry")
        with backends.get(cores[0]).scope(cores[0]):
            return extrema.largest(cores, as_positive(width, "width"))

    @eager_if_needed
    def argmin(self, *, width: int = _BEAM_WIDTH) -> tuple[int, ...]:
        """Search for the smallest entry, as `argmax` does for the largest."""
        return (-self).argmax(width=width)

    @eager_if_needed
    def max(self, *, width: int = _BEAM_WIDTH) -> Array:
        """Return the entry that `argmax` finds, as a 0-d array. The true maximum is no lower."""
        return self[self.argmax(width=width)]

    @eager_if_needed
    def min(self, *, width: int = _BEAM_WIDTH) -> Array:
        """Return the entry that `argmin` finds, as a 0-d array. The true minimum is no higher."""
        return self[self.argmin(width=width)]

    @eager_if_needed
    def sample(self, count: int, power: int = 2, *, seed: int = 0) -> Array:
        """Draw independent indices, each with probability ``|entry|² / ‖ring‖²``.

        The draws are exact: each axis is drawn from its distribution given those before. For a
        train that costs O(d n r²) for each index, after one orthogonalisation.

        With ``power=1`` the ring is a density, and the probability is ``entry / ring.sum()``.
        Slightly negative parts count as zero, and larger ones that the draws meet are a
        ``ValueError``.

        Returns
        -------
        integer array of shape (count, d)
            In the ring's library and on its device.

        Examples
        --------
        >>> ring = tr.TensorRing([np.array([0.0, 1.0, 0.0])[None, :, None]] * 4)
        >>> ring.sample(2).tolist()
        [[1, 1, 1, 1], [1, 1, 1, 1]]
        """
        if (count := as_integer(count, "count")) < 0:
            raise ValueError(f"count must be 0 or more, not {count}.")
        if power not in (1, 2):
            raise ValueError(f"power must be 1 or 2, not {power!r}.")
        if power == 1 and is_complex(self._cores[0]):
            raise TypeError("A density is real. Draw from ring.real, or use power=2.")
        cores, rng = self._constant_cores("Sampling"), np.random.default_rng(as_seed(seed))
        with backends.get(cores[0]).scope(cores[0]):
            if is_zero(RingCores(cores)):
                raise ValueError("Every entry of the ring is zero, so no index can be drawn.")
            draw = (
                partial(sampling.draw_from_density, cores)
                if power == 1
                else sampling.Marginals(cores).draw
            )
            indices = draw(count, rng)
        backend = backends.get(self._cores[0])
        return backend.asarray(indices, device=self.device)

    def _approximated(
        self, call: Call, step: Callable[[Cores, Call], Rounded], method: str | None = None
    ) -> Self | tuple[Self, Info]:
        cores = self._placed(call)._cores
        with call.running(cores[0]):
            ring = step(cores, call)
            call.report(sum(map(size, ring.cores)), ring.relative_error)
        return call.result(self._of(ring.cores), ring.relative_error, method)

    def _constant_cores(self, purpose: str) -> Cores:
        require_untraced(self._cores, purpose)
        for k, core in enumerate(cores := to_double(self._cores)):
            require_finite(core, f"Core {k}")
        return cores
