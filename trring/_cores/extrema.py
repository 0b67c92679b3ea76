"""Searching a real ring for its largest entry: a beam search, and then coordinate ascent."""

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, eye, namespace, rotated, take
from trring._base.integers import thinnest
from trring._cores.arithmetic import add, ones_like
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores, mirrored, ranks_of
from trring._cores.evaluation import scalar, values_at
from trring._cores.sampling import Marginals
from trring._values.scalars import scale
from trring_backends import Array

# Coordinate ascent starts from so many of the beams' entries, and takes at most so many steps.
_ASCENTS, _ASCENT_STEPS = 8, 32
# The prefixes of low mean that `low_entry` keeps.
_PREFIXES = 32


def fibres(cores: Cores, points: HostArray) -> list[HostArray]:
    """For each axis, read the entries that differ from each point on that axis alone.

    They share their partial products, so the cost is linear in the number of axes.
    """
    bond, backend = thinnest(ranks_of(cores)), backends.get(cores[0])
    xp, cores = backend.xp, rotated(rebalanced(cores), bond)
    columns = zip(cores, rotated(list(points.T), bond), strict=True)
    slices = [xp.moveaxis(take(core, column, axis=1), 1, 0) for core, column in columns]
    before = eye(cores[0], cores[0].shape[0])[None, ...]
    after, result = [before], []
    for factor in slices[:0:-1]:
        after.append(factor @ after[-1])
    for core, factor in zip(cores, slices, strict=True):
        around = xp.reshape(after.pop() @ before, (-1, core.shape[2] * core.shape[0]))
        values = around @ xp.reshape(xp.permute_dims(core, (2, 0, 1)), (-1, core.shape[1]))
        result.append(np.broadcast_to(backend.to_numpy(values), (len(points), core.shape[1])))
        before = before @ factor
    return list(rotated(result, -bond))


def ascent_moves(points: HostArray, scores: list[HostArray]) -> HostArray:
    """Given scores along the `fibres`, move each point on its best axis, and on all at once."""
    rows = np.arange(len(points))
    best = np.stack([score.argmax(axis=1) for score in scores], axis=1)
    axes = np.argmax([score.max(axis=1) for score in scores], axis=0)
    single = points.copy()
    single[rows, axes] = best[rows, axes]
    return np.stack([single, best])


def beam(cores: Cores, width: int) -> HostArray:
    """Return indices of large magnitude, by keeping the prefixes of most energy, from each end.

    This is the method of Chertkov et al., arXiv:2209.14808.
    """

    def choose(energies: HostArray) -> HostArray:
        return np.argsort(-energies, axis=None, kind="stable")[:width]

    forward, backward = (
        Marginals(ring).walk(choose, keeps_scale=True) for ring in (cores, list(mirrored(cores)))
    )
    return np.concatenate([forward, backward[:, ::-1]])


def largest(cores: Cores, width: int) -> tuple[int, ...]:
    """Return the index of the largest entry found; of equals, the first."""
    cores, xp = rebalanced(cores), namespace(cores[0])

    def beam_about(level: Array) -> HostArray:
        if not np.isfinite(level := float(level)):
            return beam(cores, width)
        return beam(add(cores, scale(ones_like(cores), -level)), width)

    def best_of(points: HostArray) -> HostArray:
        points = np.unique(points, axis=0)
        return points[np.argsort(-values_at(cores, points), kind="stable")[:_ASCENTS]]

    # About the mean, peaks of either sign stand out. About the least entry, only the high ones do.
    points = beam_about(scalar([xp.mean(core, axis=1, keepdims=True) for core in cores]))
    points = best_of(np.concatenate([points, beam_about(values_at(cores, points).min())]))
    for _ in range(_ASCENT_STEPS):
        moved = best_of(np.concatenate([points, *ascent_moves(points, fibres(cores, points))]))
        if np.array_equal(moved, points):
            break
        points = moved
    return tuple(points[0].tolist())


def low_entry(train: Cores) -> HostArray:
    """Search a train of real entries for a low one, which may be an exception to all around it.

    The prefixes that are kept are those of the lowest mean, and those that span the others.
    """
    from scipy.linalg import qr

    cores = [backends.get(core).to_numpy(core) for core in rebalanced(train)]
    means = [np.ones(1)]
    for core in cores[:0:-1]:
        means.append(core.mean(axis=1) @ means[-1])
    states, points = np.ones((1, 1)), np.zeros((1, 0), int)
    for core, after in zip(cores, means[::-1], strict=True):
        states = (states @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        lowest = np.argsort((states @ after).real, kind="stable")[:_PREFIXES]
        scaled = states / np.maximum(np.abs(states).max(axis=0), np.finfo(float).tiny)
        spanning = qr(scaled.T, mode="r", pivoting=True)[1][: core.shape[2]]
        parents, indices = np.divmod(kept := np.union1d(lowest, spanning), core.shape[1])
        states, points = states[kept], np.column_stack([points[parents], indices])
    return np.asarray(points[states[:, 0].real.argmin()])
