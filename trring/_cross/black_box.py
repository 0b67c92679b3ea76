"""A user's function of indices: called in batches, checked, counted, and never twice on one."""

import math
from collections.abc import Callable
from itertools import repeat
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, is_complex, spans
from trring._base.effort import Exhausted
from trring._base.inputs import as_array, convert
from trring._base.thresholds import THRESHOLDS
from trring._base.tracing import require_untraced
from trring_backends import Array, Device


class BlackBox:
    """The values of a function on a grid, on the host and in double precision.

    Attributes
    ----------
    limit : float
        A request that would take the `evaluations` beyond this raises `Exhausted`.
    like : array
        Has the library, device and dtype of the result, once the function has been called.
    index_dtype
        The narrowest that holds every index.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        shape: tuple[int, ...],
        backend: Any,
        device: Device,
    ) -> None:
        self.shape, self.limit = shape, math.inf
        self.index_dtype = np.min_scalar_type(max(shape) - 1)
        self.like: Array = None
        self._function, self._is_placed = function, backend is not None or device is not None
        self._backend = backends.get("numpy" if backend is None else backend)
        self._device = None if device is None else self._backend.resolve_device(device)
        # Each index that has been evaluated, as bytes, and the place of its value.
        self._places: dict[bytes, int] = {}
        self._values = np.empty(0)

    @property
    def evaluations(self) -> int:
        return len(self._places)

    def __call__(self, points: HostArray) -> HostArray:
        """Return the value at each index. The last axis of ``points`` runs over the grid's axes."""
        d, known, count = len(self.shape), self._places, self.evaluations
        table = np.ascontiguousarray(points, dtype=self.index_dtype).reshape(-1, d)
        keys = table.view(f"V{d * table.itemsize}").ravel().tolist()
        # One pass with no Python code in it: an unknown index gets the next free place.
        places = np.fromiter(map(known.setdefault, keys, map(len, repeat(known))), int, len(keys))
        if len(known) > max(self.limit, count):
            while len(known) > count:
                known.popitem()
            raise Exhausted
        new = table[np.diff(np.maximum.accumulate(np.append(count - 1, places))) > 0]
        for span in spans(len(new), max(THRESHOLDS.batch_integers // d, 1)):
            self._store(count + span.start, self._evaluate(new[span]))
        return np.reshape(self._values[places], points.shape[:-1])

    def _store(self, start: int, values: HostArray) -> None:
        if (stop := start + len(values)) > len(self._values):
            room = np.empty(stop, dtype=np.complex128 if is_complex(self.like) else np.float64)
            self._values = np.concatenate([self._values, room])
        self._values[start:stop] = values

    def fibres(self, points: HostArray) -> list[HostArray]:
        """For each axis, return the values that differ from each point on that axis alone."""
        axes = np.repeat(np.arange(len(self.shape)), self.shape)
        table = np.repeat(points.astype(self.index_dtype)[:, None], len(axes), axis=1)
        table[:, np.arange(len(axes)), axes] = np.concatenate(list(map(np.arange, self.shape)))
        return np.split(self(table), np.cumsum(self.shape[:-1], dtype=int), axis=1)

    def _call(self, batch: HostArray) -> Any:
        return self._function(self._backend.asarray(batch.astype(np.int64), device=self._device))

    def _evaluate(self, batch: HostArray) -> HostArray:
        try:
            result = self._call(batch)
        except MemoryError:
            raise
        except Exception as error:
            raise RuntimeError(f"The function raised {error!r} {self._culprit(batch)}.") from error
        if result is None:
            raise TypeError(f"The function returned None {_for_batch(batch)}. Return its values.")
        if np.ma.isMaskedArray(result):
            result = np.where(np.ma.getmaskarray(result), np.nan, result.data)
        result = as_array(result, "The function's result")
        if tuple(result.shape) != (len(batch),):
            raise ValueError(
                f"The function returned shape {tuple(result.shape)} {_for_batch(batch)}. "
                f"It must return one value for each, in shape ({len(batch)},)."
            )
        require_untraced([result], "Sampling a function")
        result = backends.get(result).detach(result)
        result = convert(result)
        values = backends.get(result).to_numpy(result)
        if self.like is None:
            place = (self._backend, self._device) if self._is_placed else ()
            self.like = convert(backends.get(result).xp.zeros_like(result[:1]), *place)
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise ValueError(
                f"The function returned {values[bad[0]]} at index {_index(batch[bad[0]])}. "
                "It must be finite on the whole grid."
            )
        if not is_complex(self.like) and len(bad := np.flatnonzero(values.imag)):
            raise TypeError(
                f"The function returned {values[bad[0]]} at index {_index(batch[bad[0]])}, after "
                "real values at first. Return a complex dtype from every call."
            )
        return np.asarray(values if is_complex(self.like) else values.real)

    def _culprit(self, batch: HostArray) -> str:
        """Find an index on which the function raises, by bisection."""

        def raises(part: HostArray) -> bool:
            try:
                self._call(part)
            except Exception:
                return True
            return False

        while len(batch) > 1:
            if (half := next(filter(raises, np.array_split(batch, 2)), None)) is None:
                return _for_batch(batch)
            batch = half
        return f"at index {_index(batch[0])}"


def _index(point: HostArray) -> tuple[int, ...]:
    return tuple(point.tolist())


def _for_batch(batch: HostArray) -> str:
    return f"for {len(batch)} indices, of which the first is {_index(batch[0])}"
