"""What every compressed format has in common: an immutable tuple of cores."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import trring_backends as backends
from trring._base.arrays import item_bytes, size
from trring._base.call import Call
from trring._base.inputs import FLOAT_DTYPES, as_array, common_dtype, convert, require_together
from trring._base.scaling import require_finite
from trring._base.tracing import eager_if_needed
from trring_backends import Array, Device, DType, dtype_name

P = ParamSpec("P")
T = TypeVar("T")
C = TypeVar("C", bound="Container")


class Container:
    """Cores of one library, device and dtype.

    A hashable ``layout`` says how they join. Any ``extras`` are arrays that travel with them.
    """

    _held: tuple[Array, ...]
    _layout: Any
    _extras: tuple[Array, ...]
    # The dtype to which the cores are cast at each use, if trainable ones have another.
    _cast: DType = None

    @property
    def _cores(self) -> tuple[Array, ...]:
        if self._cast is None:
            return self._held
        return tuple(convert(core, dtype=self._cast) for core in self._held)

    def _assign(
        self, cores: Iterable[Array], layout: Hashable = None, extras: Iterable[Array] = ()
    ) -> None:
        cores = tuple(cores)
        backend = backends.get(cores[0])
        backend.register_container(type(self), _flatten, type(self)._unflatten)
        self._held, self._layout = tuple(map(backend.freeze, cores)), layout
        self._extras = tuple(map(backend.freeze, extras))

    def _share(self, given: Sequence[Array]) -> None:
        """Hold on to a user's trainable cores, where adopting them has made copies."""
        backend, held = backends.get(self._held[0]), list(self._held)
        for k, core in enumerate(given):
            if backend.is_trainable(core) and core is not held[k]:
                self._cast, shape = self.dtype, held[k].shape
                held[k] = core if core.shape == shape else backend.xp.reshape(core, shape)
        self._held = tuple(held)

    @classmethod
    def _of(
        cls, cores: Iterable[Array], layout: Hashable = None, extras: Iterable[Array] = ()
    ) -> Self:
        """Wrap cores that are known to be valid, and that no user can change."""
        container = cls.__new__(cls)
        container._assign(cores, layout, extras)
        return container

    @classmethod
    def _unflatten(cls, layout: Hashable, leaves: Iterable[Any]) -> Self:
        # Transformations put placeholders here, so nothing may look at the leaves.
        container = cls.__new__(cls)
        container._layout = layout
        container._held, container._extras = leaves
        return container

    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, (self._cores, self._layout, self._extras)

    @property
    def cores(self) -> tuple[Array, ...]:
        """The cores. Treat them as read-only."""
        return self._cores

    @property
    def dtype(self) -> DType:
        """The cores' dtype."""
        return self._cores[0].dtype

    @property
    def device(self) -> Device:
        """The cores' device."""
        return backends.get(self._cores[0]).device(self._cores[0])

    @property
    def storage(self) -> int:
        """The number of stored scalars."""
        return sum(map(size, self._cores))

    @property
    def nbytes(self) -> int:
        """The bytes that the cores take in memory."""
        return sum(size(core) * item_bytes(core) for core in self._cores)

    def to(self, backend: Any = None, *, device: Device = None, dtype: DType = None) -> Self:
        """Return the same value in another library, on another device, or in another dtype.

        Parameters
        ----------
        backend : str, optional
            ``"numpy"``, ``"torch"``, ``"jax"``, ``"cupy"``, or another registered name.
        device : optional
            A device of that library, or its name, such as ``"cuda:0"``.
        dtype : optional
            float32, float64, complex64 or complex128, by name or as any library's dtype.
        """
        cores = (convert(core, backend, device, dtype) for core in self._cores)
        return self._of(cores, self._layout, (convert(x, backend, device) for x in self._extras))

    def _placed(self, call: Call) -> Self:
        """Apply a call's ``backend=`` and ``device=``. Trainable cores stay the same objects."""
        stays = call.backend is None and call.device is None
        return self if stays else self.to(call.backend, device=call.device)


def _flatten(container: Container) -> tuple[Any, Hashable]:
    return (container._cores, container._extras), container._layout


def scoped(method: Callable[Concatenate[C, P], T]) -> Callable[Concatenate[C, P], T]:
    """Run on the device of the first argument's cores, at their full precision."""

    @eager_if_needed
    @functools.wraps(method)
    def call(self: C, /, *arguments: P.args, **options: P.kwargs) -> T:
        with backends.get(self._cores[0]).scope(self._cores[0]):
            return method(self, *arguments, **options)

    return call


def listed(arrays: Iterable[Any], noun: str = "core") -> list[Array]:
    """Accept a user's arrays, as they are."""
    if not isinstance(arrays, Iterable) or isinstance(arrays, str | Container):
        raise TypeError(f"Expected a list of {noun}s, not {type(arrays).__name__}.")
    return [as_array(array, f"{noun} {k}") for k, array in enumerate(arrays)]


def adopt(
    arrays: Iterable[Any], noun: str = "core", backend: Any = None, device: Device = None
) -> list[Array]:
    """Check a user's arrays, and return finite copies that share a floating dtype."""
    given = listed(arrays, noun)
    if backend is not None or device is not None:
        given = [convert(array, backend, device) for array in given]
    if not given:
        raise ValueError(f"The list of {noun}s is empty. At least one is needed.")
    for k, array in enumerate(given):
        require_together(given[0], array, (f"{noun.capitalize()} 0", f"{noun} {k}"))
        if size(array) == 0:
            raise ValueError(
                f"{noun.capitalize()} {k} has shape {tuple(array.shape)}, with an empty axis. "
                "Every length and rank must be at least 1."
            )

    backend = backends.get(given[0])
    # An array that needs no conversion must stay the same object, or an optimiser would lose it.
    floats = [array if _is_trainable(array) else convert(array) for array in given]
    dtype = common_dtype(*floats)
    adopted = []
    for k, array in enumerate(floats):
        with backend.scope(array):
            if not backend.is_traced(array):
                require_finite(array, f"{noun.capitalize()} {k}")
            same = array.dtype == dtype
            adopted.append(backend.snapshot(array) if same else convert(array, dtype=dtype))
    return adopted


def _is_trainable(array: Array) -> bool:
    return backends.get(array).is_tracked(array) and dtype_name(array.dtype) in FLOAT_DTYPES
