"""The action of a matrix exponential, at several times and without overflow."""

import math
from collections.abc import Callable, Sequence

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, like, namespace, size
from trring._base.effort import Deadline
from trring._base.thresholds import THRESHOLDS
from trring._kernels.norms import energy
from trring._linalg.krylov import arnoldi_step
from trring_backends import Array


def scaled_exponential(matrix: HostArray) -> tuple[HostArray, float]:
    """Return ``result, growth``, such that the exponential is ``result · exp(growth)``."""
    from scipy.linalg import expm

    # SciPy squares its way up too, but overflows or underflows on the way.
    squarings = max(math.frexp(np.abs(matrix).sum(axis=0).max())[1] - 4, 0)
    result, growth = expm(matrix / 2.0**squarings), 0.0
    for _ in range(squarings):
        largest = float(np.abs(result).max())
        result, growth = (result / largest) @ (result / largest), 2 * (growth + math.log(largest))
    return result, growth


def trajectory(
    apply: Callable[[Array], Array],
    dense: Callable[[], Array],
    start: Array,
    times: Sequence[float],
    tolerance: float,
    deadline: Deadline,
) -> tuple[Array, HostArray]:
    """Return ``exp(t A) @ start`` for ascending times, as rows of norm 1, and their log norms.

    Arnoldi's method serves unless the matrix is stiff. Then a small one is formed by ``dense``,
    and a large one is taken through the time in parts.
    """
    xp, length = namespace(start), math.sqrt(energy(start))
    vector, log_norm, now = xp.reshape(start / length, (1, -1)), math.log(length), 0.0
    rows: list[Array] = []
    logs: list[float] = []

    def product(row: Array) -> Array:
        return xp.reshape(apply(xp.reshape(row, start.shape)), (1, -1))

    while len(logs) < len(times):
        deadline.require()
        left = np.asarray(times[len(logs) :]) - now
        basis, matrix, reach = _arnoldi(product, vector, left[-1], tolerance / times[-1])
        if reach < left[-1] / 2 and not now and size(start) <= THRESHOLDS.dense_exponential:
            backend = backends.get(start)
            weights, growths = _flow(backend.to_numpy(dense()), backend.to_numpy(vector)[0], left)
            return like(start, weights), log_norm + growths
        count = int(np.sum(left <= reach))
        weights, growths = _flow(matrix, np.eye(len(matrix))[0], [*left[:count], reach])
        reached = like(start, weights) @ basis
        rows.append(reached[:count, :])
        logs.extend(log_norm + growths[:count])
        vector, log_norm, now = reached[count:, :], log_norm + growths[-1], now + reach
    return xp.concat(rows), np.array(logs)


def _arnoldi(
    apply: Callable[[Array], Array], vector: Array, time: float, rate: float
) -> tuple[Array, HostArray, float]:
    """Return a Krylov basis as rows, the matrix in it, and the time for which that is enough.

    ``rate`` is the relative error that is allowed for each unit of time.
    """
    backend, most = backends.get(vector), min(THRESHOLDS.krylov_vectors, vector.shape[1])
    xp, basis, expected = backend.xp, vector, 1.0
    matrix = np.zeros((most + 1, most), np.result_type(backend.to_numpy(vector[0, :1]), float))

    def suffices(count: int, time: float) -> bool:
        # The residual of the differential equation lies along the next vector.
        weights, _ = _flow(matrix[:count, :count], np.eye(count)[0], [time / 2, time])
        return bool(abs(matrix[count, count - 1]) * np.abs(weights[:, -1]).max() <= rate)

    for k in range(most):
        vector, length = arnoldi_step(basis, apply(basis[k : k + 1, :]), matrix)
        # The first term of a Taylor series tells when a test may be worth its cost.
        expected = min(expected * length * (time / k if k else 1), 1e100)
        is_due = expected <= rate or k % 8 == 7
        if not length or k + 1 == vector.shape[1] or (is_due and suffices(k + 1, time)):
            return basis, matrix[: k + 1, : k + 1], time
        if k + 1 < most:
            basis = xp.concat([basis, vector / length])
    while not suffices(most, time):
        time /= 2
    return basis, matrix[:most, :], time


def _flow(
    matrix: HostArray, start: HostArray, times: Sequence[float] | HostArray
) -> tuple[HostArray, HostArray]:
    """Like `trajectory`, for a matrix on the host and a start of norm 1."""
    matrix, rows, logs = matrix * np.float64(1), [start], [0.0]
    known: dict[float, tuple[HostArray, float]] = {}
    for step in np.diff([0, *times]):
        # Evenly spaced times share one exponential.
        if (key := float(f"{step:.14e}")) not in known:
            known[key] = scaled_exponential(step * matrix)
        result, growth = known[key]
        row = result @ rows[-1]
        length = float(np.linalg.norm(row)) or math.ulp(0)
        rows.append(row / length)
        logs.append(logs[-1] + growth + math.log(length))
    return np.array(rows[1:]), np.array(logs[1:])
