"""Looking for what the sweeps have not seen: other regions, and jumps or kinks."""

from typing import NamedTuple

import numpy as np

from trring._base.arrays import HostArray
from trring._cross.black_box import BlackBox
from trring._cross.points import carried, clustered, mirrored, uniform
from trring._cross.settings import SETTINGS
from trring._cross.variables import Variables


class Breaks(NamedTuple):
    """Where bisections have ended at a jump or a kink, and the size of each."""

    points: HostArray
    sizes: HostArray


def images(
    shape: tuple[int, ...], large: HostArray, count: int, rng: np.random.Generator
) -> HostArray:
    """Draw mirror images of large entries, and if axes may be digits, neighbours across carries."""
    points = np.resize(large, (count, len(shape)))
    if max(shape) > SETTINGS.longest_digit:
        return mirrored(shape, points, rng)
    return np.concatenate(
        [mirrored(shape, points[::4], rng), carried(shape, points[count // 4 :], rng)]
    )


def summits(box: BlackBox, variables: Variables, rng: np.random.Generator) -> HostArray:
    """Climb the function's magnitude from fresh starts, by a pattern search at every scale."""
    shape, count = box.shape, SETTINGS.ascents
    starts = np.concatenate([uniform(shape, 4 * count, rng), clustered(shape, 2 * count, rng)])
    while np.count_nonzero(box(starts)) < count and 2 * len(starts) <= SETTINGS.zero_samples:
        starts = np.concatenate([starts, uniform(shape, len(starts), rng)])
    points = variables.values(rng.permutation(starts[box(starts) != 0])[:count])
    (moved, lengths), found = variables.moves(), [points[:0]]
    steps = lengths[:, None] * (moved[:, None] == np.arange(points.shape[1]))
    for _ in range(SETTINGS.ascent_steps):
        if not len(points):
            break
        heights, around = (
            np.abs(box(variables.indices(p))) for p in (points, points[:, None] + steps)
        )
        # Each variable takes its best step: all at once, or else the best one alone.
        together = points.copy()
        for k in np.unique(moved):
            own = np.flatnonzero(moved == k)
            best = own[around[:, own].argmax(axis=1)]
            together[:, k] += lengths[best] * (around[np.arange(len(points)), best] > heights)
        options = np.stack([points, together, points + steps[around.argmax(axis=1)]])
        options = options.clip(0, variables.lengths - 1)
        choices = (reached := np.abs(box(variables.indices(options)))).argmax(axis=0)
        points, is_done = (
            options[choices, np.arange(len(points))],
            reached.max(axis=0) / 1.5 <= heights,
        )
        found.append(points[is_done])
        points = np.unique(points[~is_done], axis=0)
    return variables.indices(np.concatenate([*found, points]))


def breaks(
    box: BlackBox,
    variables: Variables,
    first: HostArray,
    second: HostArray,
    negligible: float,
    rng: np.random.Generator,
) -> Breaks:
    """Bisect the lines between pairs of indices, each time towards the largest second difference.

    On half the length, that is a quarter as large if the function is smooth, half as large at a
    kink, and as large at a jump. A line is dropped once it looks smooth, or its size is
    ``negligible``.
    """
    low, high = variables.values(first), variables.values(second)
    # Each variable steps at a phase of its own, so that those of two values change one by one.
    phases = np.resize(np.arange(low.shape[1]) * 0.6180339887 % 1, low.shape)
    sizes, calm = np.full(len(low), np.inf), np.zeros(len(low), int)
    found = [Breaks(first[:0], np.zeros(0))]
    while len(low):
        line = np.stack(
            [low + np.floor((high - low) * k / 4 + phases).astype(np.int64) for k in range(4)]
            + [high]
        )
        values, rows = box(variables.indices(line)), np.arange(len(low))
        bends = np.abs(np.diff(values / 4, 2, axis=0))
        # Chance decides between bends of about one size, so that every jump gets its turn.
        middle = (bends * rng.uniform(0.4, 1, bends.shape)).argmax(axis=0) + 1
        bend = 4 * bends.max(axis=0)
        calm = (calm + 1) * (bend < SETTINGS.smooth_ratio * sizes)
        is_rough, lengths = (
            (calm < SETTINGS.calm_steps) & (bend > negligible),
            np.abs(high - low).sum(axis=1),
        )
        low, high, sizes = line[middle - 1, rows], line[middle + 1, rows], bend
        is_last = is_rough & ((lengths <= 4) | (np.abs(high - low).sum(axis=1) >= lengths))
        changes = np.abs(np.diff(values / 2, axis=0))
        side = np.where(changes[middle, rows] > changes[middle - 1, rows], 1, -1)
        centres, steps = line[middle, rows], line[middle + side, rows] - line[middle, rows]
        ends = np.flatnonzero(is_last)
        ends = ends[_is_abrupt(box, variables, centres[ends], steps[ends])]
        found.append(Breaks(variables.indices(centres[ends]), sizes[ends]))
        low, high, sizes, calm, phases = (
            a[is_rough & ~is_last] for a in (low, high, sizes, calm, phases)
        )
    return Breaks(*(np.concatenate(parts) for parts in zip(*found, strict=True)))


def _is_abrupt(
    box: BlackBox, variables: Variables, centres: HostArray, steps: HostArray
) -> HostArray:
    """Tell a break from a slope on the steps of a line: its fourth differences are no smaller."""
    line = centres + np.arange(-4, 5)[:, None, None] * steps
    is_inside = ((line >= 0) & (line < variables.lengths)).all(axis=-1)
    values = np.where(is_inside, box(variables.indices(line)) / 16, np.nan)
    second, fourth = (np.nan_to_num(np.abs(np.diff(values, n, axis=0))).max(axis=0) for n in (2, 4))
    return np.asarray(fourth > SETTINGS.abrupt_ratio * second)
