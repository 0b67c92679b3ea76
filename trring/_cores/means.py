"""Means of operators in a ring, from environments that all of them share.

Each costs O(d n r₀² r³), where r₀ is the least rank. They can be traced and differentiated.
"""

from collections.abc import Callable, Iterator, Sequence

import trring_backends as backends
from trring._base.arrays import detached, eye, namespace, rotated, spans, zeros
from trring._base.integers import thinnest
from trring._base.scaling import exponents_of, log2_peak, times_power_of_two
from trring._base.thresholds import THRESHOLDS
from trring._check.tolerance import default_rtol
from trring._cores.arithmetic import as_train
from trring._cores.balancing import rebalanced
from trring._cores.canonical import left_canonical
from trring._cores.chain import cut_open_level
from trring._cores.contraction import Cores, core_times, mirrored, ranks_of, shape_of
from trring._cores.environments import next_environment, open_ends
from trring._cores.norm import transfer
from trring._cores.operators import flattened, unflattened
from trring._cores.precision import noise_of_state
from trring_backends import Array


def expectation(cores: Cores, operator: Cores) -> Array:
    """Return ``⟨x, operator @ x⟩ / ⟨x, x⟩``."""
    bond = thinnest([r * r * w.shape[0] for r, w in zip(ranks_of(cores), operator, strict=True)])
    operator = unflattened(
        rebalanced(flattened(rotated(operator, bond))), rotated(shape_of(cores), bond)
    )
    return _steadily(lambda x: _sandwich(x, operator) / _squared_norm(x), rotated(cores, bond))


def expectations(cores: Cores, matrices: Sequence[Array]) -> Array:
    """Return the mean of one matrix on each axis."""
    xp, bond = namespace(cores[0]), thinnest(ranks_of(cores))
    means = _steadily(lambda x: _local_means(x, rotated(matrices, bond)), rotated(cores, bond))
    return xp.roll(means, bond)


def correlations(cores: Cores, first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Return the mean of ``first[i]`` times ``second[j]``, or if that is empty ``first[j]``."""
    xp, bond = namespace(cores[0]), thinnest(ranks_of(cores))
    a, b = rotated(first, bond), rotated(second or first, bond)

    def table(x: Cores) -> Array:
        upper = _pair_means(x, a, b)
        diagonal = _local_means(x, [p @ q for p, q in zip(a, b, strict=True)])
        lower = xp.matrix_transpose(_pair_means(x, b, a) if second else upper)
        return upper + lower + diagonal * eye(diagonal, len(x))

    return xp.roll(_steadily(table, rotated(cores, bond)), (bond, bond), axis=(0, 1))


def _steadily(measure: Callable[[Cores], Array], cores: Cores) -> Array:
    """Measure on cores of moderate scale.

    Environments square what rounding makes of terms that cancel. Such a ring, or one whose values
    are hidden, is measured as an orthogonal train, and the ring itself only gives the derivatives.
    """
    backend, level = backends.get(cores[0]), list(cut_open_level(cores).cores)
    is_traced = any(map(backend.is_traced, cores))
    if not is_traced and noise_of_state(cores) <= default_rtol(cores[0], len(cores)):
        return measure(level)
    train, last = left_canonical(as_train(detached(level)))
    steady = measure([*train[:-1], core_times(train[-1], last)])
    if not any(map(backend.is_tracked, cores)):
        return steady
    smooth = measure(level)
    return backend.detach(steady) + (smooth - backend.detach(smooth))


def _closings(cores: Cores, inner: int, copies: int) -> Iterator[Array]:
    """Yield the `open_ends` in parts, so small that so many copies of one fit in memory."""
    rank, widest = cores[0].shape[0], max(ranks_of(cores))
    step = max(THRESHOLDS.environment_entries // (copies * widest**2), 1)
    for span in spans(rank * inner * rank, step):
        yield open_ends(cores[0], rank, inner, rank, span)


def _sandwich(cores: Cores, operator: Cores) -> Array:
    xp, total = namespace(cores[0]), 0
    width = max(w.shape[0] * w.shape[1] for w in operator)
    for ends in _closings(cores, operator[0].shape[0], 2 * width):
        environment, exponent = ends, 0
        for matrix, core in zip(operator, unflattened(cores, shape_of(cores)), strict=True):
            environment = next_environment(environment, core, matrix, core)
            shift = exponents_of(log2_peak(environment, None))
            environment, exponent = times_power_of_two(environment, -shift), exponent + shift
        total = total + times_power_of_two(xp.sum(environment * ends), exponent)
    return total


def _squared_norm(cores: Cores) -> Array:
    xp, total = namespace(cores[0]), 0
    for ends in _closings(cores, 1, 1):
        right = ends = ends[:, :, 0, :]
        for core in reversed(cores):
            right = transfer(right, core, core)
        total = total + xp.real(xp.sum(right * ends))
    return total


def _left_environments(cores: Cores, ends: Array) -> list[Array]:
    environments = [ends]
    for core in list(mirrored(cores))[:0:-1]:
        environments.append(transfer(environments[-1], core, core))
    return environments


def _local_means(cores: Cores, matrices: Sequence[Array]) -> Array:
    xp, total, norm = namespace(cores[0]), 0, 0
    for ends in _closings(cores, 1, len(cores)):
        right, sums = ends[:, :, 0, :], []
        steps = zip(cores, matrices, _left_environments(cores, right), strict=True)
        for core, matrix, left in list(steps)[::-1]:
            sums.append(xp.sum(left * transfer(right, core, matrix @ core)))
            right = transfer(right, core, core)
        total, norm = total + xp.stack(sums[::-1]), norm + xp.real(xp.sum(left * right))
    return total / norm


def _pair_means(cores: Cores, first: Sequence[Array], second: Sequence[Array]) -> Array:
    """Return the means of ``first[i] @ second[j]`` for i < j, and zeros elsewhere."""
    xp, total, norm, count = namespace(cores[0]), 0, 0, len(cores)
    for ends in _closings(cores, 1, 4 * count):
        right, rows = ends[:, :, 0, :], [zeros(ends, (count,))]
        lefts = _left_environments(cores, right)
        # One environment for each axis that has been passed, with its matrix in place.
        marked = transfer(right, cores[-1], second[-1] @ cores[-1])
        right = transfer(right, cores[-1], cores[-1])
        for k in reversed(range(count - 1)):
            (turned,), core = mirrored([cores[k]]), cores[k]
            left = xp.reshape(transfer(lefts[k], turned, first[k] @ turned), (-1,))
            means = xp.reshape(marked, (count - 1 - k, -1)) @ left
            rows.append(xp.concat([zeros(means, (k + 1,)), means]))
            marked = xp.concat(
                [transfer(right, core, second[k] @ core), transfer(marked, core, core)]
            )
            right = transfer(right, core, core)
        total, norm = total + xp.stack(rows[::-1]), norm + xp.real(xp.sum(lefts[0] * right))
    return total / norm
