"""The last search before a train is accepted, and what it shows about errors that are not seen."""

import math

import numpy as np

from trring._base.arrays import HostArray
from trring._cross.black_box import BlackBox
from trring._cross.estimate import Check
from trring._cross.exploration import Breaks, breaks, images, summits
from trring._cross.points import uniform
from trring._cross.settings import SETTINGS
from trring._cross.variables import Variables


class Scrutiny:
    """Tries each train on points that no sweep has chosen, and remembers how it fared at jumps.

    Attributes
    ----------
    guides : host array
        The points on both sides of each jump, if trains have missed some and they are few.
    failures : int
        How many trains have been wrong at some jump.
    """

    def __init__(self, box: BlackBox, rng: np.random.Generator) -> None:
        self._box, self._rng = box, rng
        self._variables: Variables | None = None
        self._breaks: list[Breaks] = []
        self.guides, self.failures = np.empty((0, len(box.shape)), np.int64), 0

    def missed(self, check: Check, aim: float) -> tuple[HostArray, float]:
        """Return the worst points that are found, and the relative error that all add up to."""
        box, rng = self._box, self._rng
        large = check.by_size(SETTINGS.large_probes, rng)
        self._variables = variables = self._variables or Variables.of(box, large, rng)
        anywhere = uniform(box.shape, SETTINGS.lines, rng)
        points = [images(box.shape, large, SETTINGS.probes, rng)]
        if np.median(np.abs(box(anywhere))) < SETTINGS.localised * check.typical:
            points.append(summits(box, variables, rng))
        points.append(self._at_breaks(check, variables, large, aim))
        table = np.unique(
            np.concatenate([*points, box.latest(SETTINGS.known_samples, rng)]), axis=0
        )
        shares = check.shares(table)
        # Equal errors often come from one feature, so those are taken at random.
        order = np.lexsort((rng.random(len(table)), -shares.astype(np.float32)))[: SETTINGS.missed]
        is_off = (shares[order] > aim / math.sqrt(len(table))) | (
            check.errors(table[order]) > 1e3 * aim
        )
        return table[order[is_off]], float(np.linalg.norm(shares))

    def _at_breaks(
        self, check: Check, variables: Variables, large: HostArray, aim: float
    ) -> HostArray:
        """Bisect some lines, and many more if the function has jumps.

        Return the points round those.
        """
        box, rng, negligible = self._box, self._rng, aim * check.typical

        def on_lines(count: int) -> Breaks:
            first, second = uniform(box.shape, count, rng), uniform(box.shape, count, rng)
            first[::2] = check.by_size(len(first[::2]), rng)
            # Half of the lines are short, and so see what lies between the points of a long one.
            start, lengths = (
                variables.values(first),
                2 ** rng.uniform(-8, 8, (count, 1)).clip(None, 0),
            )
            steps = ((variables.values(second) - start) * lengths).astype(np.int64)
            return breaks(box, variables, first, variables.indices(start + steps), negligible, rng)

        # On a coarse grid, a smooth function looks no different, and other probes do as well.
        if variables.lengths.max() < SETTINGS.fine_length or not len(
            on_lines(SETTINGS.lines).points
        ):
            return large[:0]
        self._breaks.append(found := on_lines(SETTINGS.rough_lines))
        steps = np.eye(len(variables.lengths), dtype=np.int64)[
            rng.integers(len(variables.lengths), size=(2, len(found.points)))
        ]
        centres = variables.values(found.points)
        points = variables.indices(
            np.concatenate([centres, centres + steps[0], centres - steps[1]])
        )
        points = np.unique(points, axis=0)
        if len(points) and np.linalg.norm(check.shares(points)) > aim:
            self.failures += 1
            self.guides = points if len(points) <= SETTINGS.jump_guides else points[:0]
        return points

    def hidden_error(self, check: Check, rank: int) -> float:
        """Return the relative error that jumps may still hide.

        A train of low rank that was right at all the jumps at first sight has their pattern. Any
        other is known to be right only where it was tried. As long as some jumps are found only
        once, others have not been found (Good, Biometrika 40, 1953), and Chao's estimate counts
        those.
        """
        if (
            not self._breaks
            or not self._variables
            or not (self.failures or rank**2 > SETTINGS.rough_lines)
        ):
            return 0.0
        points, sizes = (np.concatenate(parts) for parts in zip(*self._breaks, strict=True))
        places = self._variables.values(points)
        if places.shape[1] == 1:  # Bisections end on either side of one jump.
            order = np.argsort(places[:, 0])
            places[order, 0] = np.cumsum(np.diff(places[order, 0], prepend=0) > 4)
        _, first, counts = np.unique(places, axis=0, return_index=True, return_counts=True)
        once, twice = (int(np.count_nonzero(counts == n)) for n in (1, 2))
        if (unseen := once * (once - 1) / (2 * twice + 2)) < 1:
            return 0.0
        # None of the last trial was wrong, which bounds the share of the wrong ones.
        wrong = max(unseen * 3 / max(len(self._breaks[-1].points), 1), 1)
        size = float(np.median(sizes[first][counts == 1]))
        return math.exp(min(math.log(size) + math.log(wrong) / 2 - check.log_norm, 0))
