"""A user's function of indices: called in batches, checked, counted, and never twice on one."""

import math
from collections.abc import Callable, Sequence
from itertools import islice, repeat
from typing import Any

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, is_complex, spans
from trring._base.effort import Exhausted
from trring._base.inputs import as_array, convert
from trring._base.thresholds import THRESHOLDS
from trring._base.tracing import require_untraced
from trring._cross.points import row_major_steps
from trring_backends import Array, Device


class Cache:
    """The values of a function on a grid, on the host and in double precision.

    Parameters
    ----------
    nodes : sequence of host arrays, optional
        For each axis, its points. The function then takes points, and may return vectors.

    Attributes
    ----------
    limit : float
        A request that would take the `evaluations` beyond this raises `Exhausted`.
    like : array
        Has the library, device and dtype of the result, once the function has been called.
    value_shape : tuple of int
        Likewise the shape of one value.
    index_dtype
        The narrowest that holds every index.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        shape: tuple[int, ...],
        backend: Any,
        device: Device,
        nodes: Sequence[HostArray] = (),
    ) -> None:
        self._nodes, self.value_shape = nodes, tuple[int, ...]()
        self._whole: HostArray | None = None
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
        return len(self._places) if self._whole is None else math.prod(self.shape)

    def __call__(self, points: HostArray) -> HostArray:
        """Return the value at each index. The last axis of ``points`` runs over the grid's axes."""
        if self._whole is not None:
            return np.asarray(self._whole[points @ row_major_steps(self.shape)])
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
        return np.reshape(self._values[places], (*points.shape[:-1], *self.value_shape))

    def latest(self, most: int) -> HostArray:
        """Return the indices that were evaluated last."""
        keys = b"".join(islice(reversed(self._places), most))
        return np.frombuffer(keys, self.index_dtype).reshape(-1, len(self.shape)).astype(np.int64)

    def whole(self) -> HostArray:
        """Evaluate all that is left, and return the values in row-major order."""
        if self._whole is None:
            steps, known = row_major_steps(self.shape), self.evaluations
            positions, is_new = (
                self.latest(known)[::-1] @ steps,
                np.ones(math.prod(self.shape), bool),
            )
            is_new[positions] = False
            new = np.flatnonzero(is_new)
            for span in spans(len(new), max(THRESHOLDS.batch_integers // len(steps), 1)):
                self._store(
                    known + span.start, self._evaluate(new[span, None] // steps % self.shape)
                )
            self._whole = np.empty_like(self._values[: len(is_new)])
            self._whole[np.concatenate([positions, new])] = self._values[: len(is_new)]
        return self._whole

    def _store(self, start: int, values: HostArray) -> None:
        if (stop := start + len(values)) > len(self._values):
            dtype = np.complex128 if is_complex(self.like) else np.float64
            known, self._values = self._values, np.empty((2 * stop, *self.value_shape), dtype)
            self._values[:start] = known[:start] if start else 0
        self._values[start:stop] = values

    def _arguments(self, batch: HostArray) -> HostArray:
        if not self._nodes:
            return batch.astype(np.int64)
        return np.stack([own[k] for own, k in zip(self._nodes, batch.T, strict=True)], axis=1)

    def _call(self, batch: HostArray) -> Any:
        arguments = self._arguments(batch)
        if self._nodes and not self._backend.has_float64(self._device):
            arguments = arguments.astype(np.float32)
        return self._function(self._backend.asarray(arguments, device=self._device))

    def _name(self, index: HostArray) -> str:
        place = tuple(self._arguments(index[None])[0].tolist())
        return f"{'the point' if self._nodes else 'index'} {place}"

    def _for_batch(self, batch: HostArray) -> str:
        first = tuple(self._arguments(batch[:1])[0].tolist())
        noun = "points" if self._nodes else "indices"
        return f"for {len(batch)} {noun}, of which the first is {first}"

    def _evaluate(self, batch: HostArray) -> HostArray:
        try:
            result = self._call(batch)
        except MemoryError:
            raise
        except Exception as error:
            raise RuntimeError(f"The function raised {error!r} {self._culprit(batch)}.") from error
        if result is None:
            raise TypeError(
                f"The function returned None {self._for_batch(batch)}. Return its values."
            )
        if np.ma.isMaskedArray(result):
            result = np.where(np.ma.getmaskarray(result), np.nan, result.data)
        result = as_array(result, "The function's result")
        if self.like is None and self._nodes and result.ndim == 2 and result.shape[1]:
            self.value_shape = (int(result.shape[1]),)
        if tuple(result.shape) != (expected := (len(batch), *self.value_shape)):
            raise ValueError(
                f"The function returned shape {tuple(result.shape)} {self._for_batch(batch)}. "
                f"It must return one value for each, in shape {expected}."
            )
        require_untraced([result], "Sampling a function")
        result = backends.get(result).detach(result)
        result = convert(result)
        values = backends.get(result).to_numpy(result)
        if self.like is None:
            place = (self._backend, self._device) if self._is_placed else ()
            self.like = convert(
                backends.get(result).xp.zeros_like(
                    backends.get(result).xp.reshape(result, (-1,))[:1]
                ),
                *place,
            )
        if len(bad := np.nonzero(~np.isfinite(values))[0]):
            raise ValueError(
                f"The function returned {values[bad[0]]} at {self._name(batch[bad[0]])}. "
                "It must be finite on the whole grid."
            )
        if not is_complex(self.like) and len(bad := np.nonzero(values.imag)[0]):
            raise TypeError(
                f"The function returned {values[bad[0]]} at {self._name(batch[bad[0]])}, after "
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
                return self._for_batch(batch)
            batch = half
        return f"at {self._name(batch[0])}"
