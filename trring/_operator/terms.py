"""The cores of a sum of products of local matrices, and of a sparse matrix."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, is_complex, precision
from trring._base.inputs import as_array, as_dtype, convert, require_memory, require_together
from trring._base.scaling import require_finite, times_power_of_two, times_two_to
from trring._base.tracing import require_untraced
from trring._cores.balancing import rebalanced
from trring._cores.operators import unflattened
from trring._operator.sparse_train import (
    Sparse,
    spanning_rows,
    sparse_matrix,
    train_of_terms,
    with_independent_suffixes,
)
from trring._values.indices import as_axis
from trring_backends import Array, Device, DType

#: A coefficient, and the matrix on each axis that does not get the identity.
Term: TypeAlias = tuple[complex, Mapping[int, Array]]

# The bits of its accuracy that a term may lose by being expanded in the basis of each axis.
_SPREAD_BITS = 8


class _Factors:
    """The distinct matrices of each axis, scaled to a norm near 1. Label 0 is the identity."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.matrices = shape, [[np.eye(n)] for n in shape]
        self._labels = [{np.eye(n, dtype=complex).tobytes(): 0} for n in shape]
        #: One array of each floating dtype that was given, or else of the first dtype.
        self.models: dict[Any, Array] = {}
        self.first: Array = None
        # Each entry keeps its matrix alive, so that no other object takes its id.
        self._seen: dict[tuple[int, int], tuple[Any, HostArray, int, int]] = {}

    def label(self, axis: int, matrix: Any, name: str) -> tuple[int, int]:
        """Return the label of a user's matrix, and the exponent that scaling took out of it."""
        seen = self._seen.get((axis, id(matrix)))
        # A generator of terms may fill one array anew for each.
        if seen and isinstance(matrix, np.ndarray) and np.array_equal(matrix, seen[1]):
            return seen[2:]
        values = self._read(matrix, self.shape[axis], name)
        exponent = math.frexp(np.abs(values).sum(axis=1).max())[1] - 1
        scaled = times_power_of_two(values, -exponent)
        labels = self._labels[axis]
        label = labels.setdefault((scaled.astype(complex) + 0).tobytes(), len(labels))
        if label == len(self.matrices[axis]):
            self.matrices[axis].append(scaled)
        self._seen[axis, id(matrix)] = matrix, values, label, exponent
        return label, exponent

    def _read(self, matrix: Any, length: int, name: str) -> HostArray:
        array = as_array(matrix.toarray() if hasattr(matrix, "tocoo") else matrix, name)
        if tuple(array.shape) != (length, length):
            raise ValueError(
                f"{name} has shape {tuple(array.shape)}, but that axis needs ({length}, {length})."
            )
        require_untraced([array], "from_terms")
        self.first = array if self.first is None else self.first
        require_together(self.first, array, ("The first matrix", name.lower()))
        converted = convert(array)
        if not backends.dtype_name(array.dtype).startswith(("int", "uint", "bool")):
            self.models[converted.dtype] = converted
        values = backends.get(array).to_numpy(converted) * np.float64(1)
        require_finite(values, name)
        return np.asarray(values)


def cores_from_terms(
    shape: tuple[int, ...], terms: Iterable[Term], dtype: DType, backend: Any, device: Device
) -> list[Array]:
    """Return the cores of a train, or of a ring if that is smaller."""
    factors = _Factors(shape)
    coefficients, labels = _read_terms(terms, factors)
    weights, bases = _expansions(factors.matrices, labels)
    cores = _train(coefficients, labels, weights)
    if ring := _ring(coefficients, labels, weights, bases):
        cores = min(cores, ring, key=lambda each: _storage(each, shape))

    first = np.zeros(1) if factors.first is None else convert(factors.first)
    models = list(factors.models.values()) or [first]
    bits = max(precision(model).bits for model in models)
    has_imaginary_part = np.iscomplexobj(coefficients) or any(map(is_complex, models))
    name = f"complex{2 * bits}" if has_imaginary_part else f"float{bits}"
    home = backends.get(first)
    if backend is None or backends.get(backend) is home:
        backend, device = home, home.device(first) if device is None else device
    return _placed(cores, bases, shape, np.zeros(1, name), dtype, backend, device)


def cores_from_sparse(
    matrix: Sparse,
    rows: tuple[int, ...],
    columns: tuple[int, ...],
    dtype: DType,
    backend: Any,
    device: Device,
) -> list[Array]:
    """Return the cores of a train. Each entry is a term, with a unit matrix on each axis."""
    entries = matrix.tocoo()
    # One more entry, of value zero, gives a matrix that has none a term.
    values = convert(np.append(entries.data, np.zeros(1, entries.data.dtype)))
    require_finite(values, "The matrix")
    i, j = (np.append(index, 0) for index in (entries.row, entries.col))
    labels, weights, bases = np.empty((len(values), len(rows)), np.int32, order="F"), [], []
    for k in reversed(range(len(rows))):
        (i, row), (j, column) = np.divmod(i, rows[k]), np.divmod(j, columns[k])
        units, labels[:, k] = np.unique(row * columns[k] + column, return_inverse=True)
        ones, each = np.ones(count := len(units)), np.arange(count)
        weights.append(sparse_matrix(ones, each, each, (count, count)))
        bases.append(sparse_matrix(ones, each, units, (count, rows[k] * columns[k])))
    cores = _train(values * np.float64(1), labels, weights[::-1])
    return _placed(cores, bases[::-1], rows, values[:1], dtype, backend, device)


def _read_terms(terms: Iterable[Term], factors: _Factors) -> tuple[HostArray, HostArray]:
    """Return the coefficient of each term, and its label on each axis."""
    ndim = len(factors.shape)
    # A first term of zero makes an empty sum like any other.
    coefficients: list[complex] = [0.0]
    labels = [np.zeros(ndim, np.int32)]
    for number, term in enumerate(terms):
        if not (isinstance(term, Sequence) and len(term) == 2 and isinstance(term[1], Mapping)):
            raise TypeError(f"Term {number} must be a pair (coefficient, {{axis: matrix}}).")
        axes = [as_axis(axis, ndim) for axis in term[1]]
        if len(set(axes)) < len(axes):
            raise ValueError(f"Term {number} names an axis twice. Multiply the two matrices.")
        row, exponent = np.zeros(ndim, np.int32), 0
        for axis, matrix in zip(axes, term[1].values(), strict=True):
            name = f"The matrix on axis {axis} of term {number}"
            row[axis], shift = factors.label(axis, matrix, name)
            exponent += shift
        value = _as_coefficient(term[0], number)
        real, imag = (times_two_to(part, exponent) for part in (value.real, value.imag))
        if not math.isfinite(real + imag) or (value and not (real or imag)):
            raise ValueError(f"Term {number} is not finite, or beyond float64's range. Rescale it.")
        coefficients.append(complex(real, imag) if isinstance(value, complex) else real)
        labels.append(row)
    return np.array(coefficients), np.stack(labels)


def _as_coefficient(value: Any, number: int) -> complex:
    if (backend := backends.find(value)) and value.ndim == 0:
        require_untraced([value], "from_terms")
        value = backend.to_numpy(value).item()
    if not isinstance(value, numbers.Complex):
        raise TypeError(f"The coefficient of term {number} must be a number, not {value!r}.")
    return float(value) if isinstance(value, numbers.Real) else complex(value)


def _expansions(
    matrices: Sequence[Sequence[HostArray]], labels: HostArray
) -> tuple[list[Sparse], list[Sparse]]:
    """Write each axis's factors in a basis of a few of them. Return the weights and the bases.

    Expanding a long product, such as projectors in the identity and σᶻ, would spread it over so
    many small coefficients that rounding loses it. The factors of such a term join the basis.
    """
    from scipy.sparse import csr_array, hstack, vstack

    flat = [np.reshape(each, (len(each), -1)) for each in matrices]
    weights, bases = map(list, zip(*map(spanning_rows, flat), strict=True))
    spreads = []
    for matrix in map(abs, weights):
        total, largest = matrix.sum(axis=1), matrix.max(axis=1).toarray().ravel()
        spreads.append(np.log2(np.maximum(total / np.where(largest, largest, 1), 1)))
    is_spread = sum(s[column] for s, column in zip(spreads, labels.T, strict=True)) > _SPREAD_BITS
    for k, used in enumerate(labels[is_spread].T):
        if len(own := np.unique(used[spreads[k][used] > 0])):
            count, each = len(flat[k]), np.arange(len(own))
            units = sparse_matrix(np.ones(len(own)), own, each, (count, len(own)))
            others = weights[k].multiply(~np.isin(np.arange(count), own)[:, None])
            weights[k] = csr_array(hstack([others, units]))
            bases[k] = csr_array(vstack([bases[k], csr_array(flat[k][own])]))
    return weights, bases


def _train(
    coefficients: HostArray, labels: HostArray, weights: Sequence[Sparse]
) -> list[HostArray]:
    ends = np.zeros(len(labels), int)
    return with_independent_suffixes(train_of_terms(_row(coefficients), labels, weights, ends))


def _ring(
    coefficients: HostArray, labels: HostArray, weights: Sequence[Sparse], bases: Sequence[Sparse]
) -> list[HostArray] | None:
    """Send the terms that are shorter that way through the closing bond, if there are any.

    Their sum is ``Σ head[a] ⊗ I ⊗ tail[a]``. One train holds the other terms, which end at index 0
    of the closing bond, and each ``I ⊗ tail[a]``, which ends at index ``1 + a``. The heads start
    there, and join that train where it is still the identity. A path that starts at one index and
    ends at another is not in the trace, so the stretch between heads and tails costs no rank.
    """
    ndim, is_active = labels.shape[1], labels > 0
    if not (middle := ndim // 2):
        return None
    left, right = is_active[:, :middle], is_active[:, middle:]
    inner_gap = left[:, ::-1].argmax(axis=1) + right.argmax(axis=1)
    outer_gap = left.argmax(axis=1) + right[:, ::-1].argmax(axis=1)
    wraps = left.any(axis=1) & right.any(axis=1) & (outer_gap < inner_gap)
    if not wraps.any():
        return None
    join = 1 + int(np.flatnonzero(left[wraps].any(axis=0))[-1])
    (heads, i), (tails, j) = (
        np.unique(part, axis=0, return_inverse=True)
        for part in np.split(labels[wraps], [join], axis=1)
    )
    couplings = sparse_matrix(coefficients[wraps], i.ravel(), j.ravel(), (len(heads), len(tails)))
    head_weights, tail_weights = spanning_rows(couplings)
    if not (entries := tail_weights.tocoo()).nnz:
        return None
    cores = train_of_terms(
        _row(np.concatenate([coefficients[~wraps], entries.data])),
        np.concatenate([labels[~wraps], np.pad(tails[entries.col], [(0, 0), (join, 0)])]),
        weights,
        np.concatenate([np.zeros(np.count_nonzero(~wraps), int), 1 + entries.row]),
    )
    starts = train_of_terms(head_weights.T, heads, weights, np.zeros(len(heads), int))

    # The identity's first entry is 1, so the first entries of the cores lead to where it stands.
    identity = np.ones(1)
    for core, basis in zip(cores[:join], bases, strict=False):
        identity = basis[:, [0]].toarray()[:, 0] @ np.tensordot(identity, core, 1)
    for k, start in enumerate(starts):
        if k == join - 1:
            start = start * identity
        else:
            rank, extra = cores[k].shape[2], start.shape[2]
            cores[k] = np.pad(cores[k], [(0, 0), (0, 0), (0, extra)])
            start = np.pad(start, [(0, 0), (0, 0), (rank, 0)])
        cores[k] = np.concatenate([cores[k], start])
    return with_independent_suffixes(cores)


def _row(values: HostArray) -> Sparse:
    count = len(values)
    return sparse_matrix(values, np.zeros(count, int), np.arange(count), (1, count))


def _storage(cores: Sequence[HostArray], shape: tuple[int, ...]) -> int:
    return sum(c.shape[0] * n * n * c.shape[2] for c, n in zip(cores, shape, strict=True))


def _placed(
    cores: Sequence[HostArray],
    bases: Sequence[Sparse],
    rows: tuple[int, ...],
    model: HostArray,
    dtype: DType,
    backend: Any,
    device: Device,
) -> list[Array]:
    """Put in the basis matrices, and move. The dtype is by default that of ``model``."""
    pairs = list(zip(cores, bases, strict=True))
    entries = sum(core.shape[0] * basis.shape[1] * core.shape[2] for core, basis in pairs)
    require_memory(cores[0], 2 * entries, "This operator", "Split its axes into shorter ones.")
    dtype = None if dtype is None else as_dtype(dtype, model)
    flat = []
    for core, basis in pairs:
        matrices = basis.T @ np.moveaxis(core, 1, 0).reshape(core.shape[1], -1)
        flat.append(np.moveaxis(matrices.reshape(-1, len(core), core.shape[2]), 0, 1))
    with np.errstate(all="ignore"):
        flat = list(rebalanced(flat))
    dtype = dtype or convert(model, backend, device).dtype
    return [convert(core, backend, device, dtype) for core in unflattened(flat, rows)]
