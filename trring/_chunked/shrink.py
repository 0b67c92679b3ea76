"""Shrinking an array, one run of axes in each pass, until what remains fits in memory.

This is a sequentially truncated HOSVD. Each step is an orthogonal projection, so the squared
errors add up, and a ring for the core may spend the rest. Long axes shrink alone, which leaves
every search its full choice. Short ones shrink together, in one run that ends at a given bond.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from trring._base import margins
from trring._base.arrays import HostArray, adjoint, epsilon, item_bytes, rotated
from trring._base.progress import Report, silent
from trring._base.thresholds import THRESHOLDS
from trring._chunked.blocks import Blocks, Room, Run, Shape
from trring._chunked.probes import Probe
from trring._chunked.stored import StoredBlocks, layout_of
from trring._chunked.summary import Summary, Unfolding, least_rank
from trring._linalg.truncation import Limit, analyse
from trring_backends import Array

# Shares of the squared error that is left. A step spends the first if that shrinks the array
# enough, and at most what `least_rank` allows. A truncation within its pass may spend the second.
_SMALL_SHARE = 1 / 200
_BLOCK_SHARE = 1 / 10_000
# A sweep's first cuts have too few rows to part noise from signal. So a core that fits shrinks
# further, in memory, while its noise is above this share of the squared error that is left.
_NOISY_SHARE = 1 / 2
# Rounding noise, in units of epsilon, which a block had better not take for rank.
_NOISE_UNITS = 8
# The largest squared singular value of white noise is within this factor of its asymptotic value.
_EDGE_MARGIN = 1.1
# A run is worth a pass at once if it keeps less than the first share of its rows, and for want of
# a better one if it keeps less than the second.
_GOOD_YIELD = 1 / 4
_POOR_YIELD = 3 / 4
# Short axes are taken together up to this many rows.
_RUN_ROWS = 1024
# Among fewer blocks than this, a second sample would cost a large part of a pass.
_BLOCKS_FOR_TWO_SAMPLES = 8


@dataclass(frozen=True)
class Projection:
    """An orthonormal basis for a run of axes, and the shape of the array that it was found for."""

    run: Run
    basis: Array
    shape: Shape


@dataclass(frozen=True)
class Projections:
    """How ``x / 2**exponent`` became a core.

    Attributes
    ----------
    steps : tuple of Projection
    norm_squared : float
        That of the whole array, or 0 until a pass has measured it.
    squared_error : float
        A bound on the squared error of all the steps.
    exponent : int
    room : Room or None
        The memory that the passes had, once they are over.
    """

    steps: tuple[Projection, ...] = ()
    norm_squared: float = 0.0
    squared_error: float = 0.0
    exponent: int = 0
    room: Room | None = None

    def noise(self, entries: int) -> float:
        """Estimate a core's noise: as much for each entry as in those that the steps removed."""
        if not self.steps:
            return 0.0
        return self.squared_error * entries / max(math.prod(self.steps[0].shape) - entries, 1)

    def tightened(self, remaining: float, like: Array) -> "Projections":
        """Lower the bound on the error, given the squared norm that the steps have left.

        A summary's bound counts all that its blocks dropped, though the basis keeps some of it.
        """
        rounding = margins.PROJECTION_UNITS * len(self.steps) * epsilon(like) * self.norm_squared
        return replace(
            self,
            squared_error=min(self.squared_error, abs(self.norm_squared - remaining) + rounding),
        )


@dataclass
class Shrinking:
    """The passes over one array.

    Attributes
    ----------
    blocks : Blocks
        What remains so far.
    fraction : float
        The share of the squared norm that the whole call may discard.
    max_rank : int or None
        A cap on the ring's ranks. It lets a step exceed ``fraction`` rather than fail.
    is_strict : bool
        Whether ``fraction`` was asked for, so that it is exceeded only for want of memory.
    bond : int
        The bond at which a run of several axes ends.
    seed : int
    exact : bool
        Whether to truncate on the exact path.
    report : callable
    probes : tuple of Probe
        Random sums of the whole array, once a pass has read it.
    """

    blocks: Blocks
    fraction: float
    max_rank: int | None
    is_strict: bool
    bond: int
    seed: int
    exact: bool
    report: Report
    shrunk: Projections = Projections()
    probes: tuple[Probe, ...] = ()

    def run(self) -> tuple[Blocks, Projections]:
        """Return the core, still to be gathered, and how it came about."""
        self.shrink_while(lambda: self.blocks.size > self.blocks.room.core)
        if self.blocks.size > self.blocks.room.largest_core:
            width = item_bytes(self.blocks.like)
            raise MemoryError(
                f"At this tolerance x shrinks only to {self.blocks.size * width:,} bytes, but "
                f"there is room to work on {self.blocks.room.largest_core * width:,.0f}. "
                "Loosen rtol, cap the ranks, allow more memory, or split long axes by reshaping."
            )
        return self.blocks, replace(self.shrunk, room=self.blocks.room)

    def shrink_while(self, condition: Callable[[], bool]) -> None:
        """Take steps as long as a condition holds, and some run is worth a pass."""
        tried: set[Run] = set()
        while condition() and (choice := self._choose(tried)):
            tried.add(choice[0])
            self._shrink(*choice)

    def is_noisy(self) -> bool:
        """Tell whether what remains has to spend most of its budget on noise."""
        left = self._left() * self.shrunk.norm_squared
        return 0 < _NOISY_SHARE * left < self.shrunk.noise(self.blocks.size)

    def _choose(self, tried: set[Run]) -> tuple[Run, int] | None:
        """Pick the next run from the ranks of sample blocks, and guess its rank. It is no bound."""
        negligible = self._left() * self.shrunk.norm_squared / self.blocks.size
        guesses = []
        for run in (run for run in self._runs() if run not in tried):
            rank = partial(self._unfolding(run, self._left()).rank, negligible)
            guess = self.blocks.reduce(run, rank, max, select=_samples)
            if guess <= _GOOD_YIELD * self._widest(run):
                return run, guess
            guesses.append((self._capped(guess, run) / self._widest(run), run, guess))
        kept, run, guess = min(guesses, key=lambda guess: guess[0], default=(math.inf, (), 0))
        # Blocks that look like noise may be faint, which only a first pass can tell.
        return (run, guess) if run and (kept <= _POOR_YIELD or not tried) else None

    def _runs(self) -> list[Run]:
        """List the runs that blocks can span, those that are cheap to read and long first."""
        layout, limit = self.blocks.layout, self.blocks.room.block
        done = {axis for step in self.shrunk.steps for axis in step.run}
        singles = [
            (k,)
            for k in layout.order
            if k not in done and layout.shape[k] >= THRESHOLDS.fewest_rows
        ]
        singles.sort(key=lambda run: (round(layout.rereads(run, limit)), -self._rows(run)))
        return [
            run
            for run in (*singles, *self._joint_run())
            if self._widest(run) >= THRESHOLDS.fewest_rows
        ]

    def _joint_run(self) -> Iterator[Run]:
        """Yield the axes before the bond: more of them than last time, but never all."""
        axes = rotated(range(self.blocks.ndim), self.bond)
        before = max((len(step.run) for step in self.shrunk.steps), default=1)
        rows = min(_RUN_ROWS, math.isqrt(self.blocks.room.block) // 2)
        runs = [axes[-count:] for count in range(before + 1, len(axes))]
        # A joint run hides its inner bonds from the search, which a near miss does not justify.
        room = self.blocks.room
        is_near = self.shrunk.steps and self.blocks.size <= min(2 * room.core, room.largest_core)
        if runs and (self.is_noisy() or not is_near):
            yield next((run for run in runs if self._rows(run) >= rows), runs[-1])

    def _shrink(self, run: Run, guess: int) -> None:
        """Make a pass for a run of axes, and project on its basis if that is worth while."""
        rows, widest = self._rows(run), self._widest(run)
        # A narrow summary makes the pass cheap. It is widened if the guess proves too low.
        width = min(2 * max(self._capped(guess, run), self._fitting(run)) + guess // 2 + 16, widest)
        while True:
            summary = self._summarize(run, width)
            norm_squared = self.shrunk.norm_squared or summary.norm_squared
            if not self.shrunk.steps and summary.exponent == 0:
                # Even if this pass gains nothing, the norm tells later samples what is faint.
                self.shrunk = Projections(norm_squared=norm_squared)
            self.shrunk = self.shrunk.tightened(summary.norm_squared, self.blocks.like)
            left = self._left() * norm_squared
            limit = Limit(
                _SMALL_SHARE * left, summary.norm_squared, None, self.seed, exact=self.exact
            )
            truncation = analyse(adjoint(summary.factor), limit)
            errors = truncation.squared_errors + summary.squared_error
            needed = self._capped(least_rank(errors, left, rows, summary.squared_error), run)
            if needed <= width or width == widest or truncation.width < width:
                break
            width = min(4 * width, widest)

        rank = self._rank(run, needed, limit, errors)
        if needed <= min(_POOR_YIELD * rows, width):
            self._project(run, truncation.basis(rank), summary, norm_squared, float(errors[rank]))

    def _rank(self, run: Run, needed: int, small: Limit, errors: HostArray) -> int:
        """Keep all that matters, or if that does not fit, a margin above the least allowed."""
        rows = self._rows(run)
        ample = max(self._fitting(run), min(2 * needed, rows // 2))
        signal = _signal_rank(errors, rows, self.blocks.size // rows)
        return min(max(needed, min(ample, signal)), small.rank(errors))

    def _summarize(self, run: Run, width: int) -> Summary:
        noise = min((_NOISE_UNITS * epsilon(self.blocks.like)) ** 2, self._left() / 16)
        unfolding = self._unfolding(run, max(_BLOCK_SHARE * self._left(), noise), width)
        unfolding = replace(
            unfolding, probing=not (self.shrunk.steps or self.probes) and self.blocks.ndim > 1
        )
        tick = partial(self.report, self.blocks.size, math.sqrt(self._spent()))
        summary = self.blocks.reduce(run, unfolding.summarize, unfolding.merge, tick=tick)
        self.probes = self.probes or summary.probes
        return summary.at_exponent(0) if self.shrunk.steps else summary

    def _project(
        self, run: Run, basis: Array, summary: Summary, norm_squared: float, error: float
    ) -> None:
        before = self.shrunk
        steps = (*before.steps, Projection(run, basis, self.blocks.shape))
        self.shrunk = Projections(
            steps, norm_squared, before.squared_error + error, before.exponent + summary.exponent
        )
        project = partial(self._unfolding(run).project, basis, summary.exponent)
        self.blocks = self.blocks.project(run, basis.shape[1], project)

    def _capped(self, rank: int, run: Run) -> int:
        """Lower a rank that gains too little, to one that serves a ring within ``max_rank``."""
        rows = self._rows(run)
        can_load = self.is_strict and self.blocks.size <= self.blocks.room.largest_core
        if self.max_rank is None or can_load or rank <= _POOR_YIELD * self._widest(run):
            return rank
        # Such a ring uses max_rank² directions at most, and a train's end only max_rank.
        enough = max(2 * self.max_rank, min(2 * self.max_rank**2, rows // 8))
        enough = min(max(enough, min(self._fitting(run), rows // 2)), self._widest(run))
        return min(rank, max(enough, self.max_rank))

    def _unfolding(self, run: Run, fraction: float = 0.0, width: int | None = None) -> Unfolding:
        return Unfolding(run, self.blocks.like, fraction, width, self.seed, self.exact)

    def _rows(self, run: Run) -> int:
        return math.prod(self.blocks.shape[axis] for axis in run)

    def _widest(self, run: Run) -> int:
        """Return the largest rank that a block can show, and that a summary has room for."""
        rows = self._rows(run)
        return min(rows, min(self.blocks.room.block, self.blocks.size) // rows)

    def _fitting(self, run: Run) -> int:
        """Return the rank at which the core would be small enough."""
        return self._rows(run) * self.blocks.room.core // self.blocks.size

    def _spent(self) -> float:
        return self.shrunk.squared_error / (self.shrunk.norm_squared or 1.0)

    def _left(self) -> float:
        return max(self.fraction - self._spent(), 0.0)


def denoised(
    core: Array,
    like: Array,
    shrunk: Projections,
    fraction: float,
    bond: int,
    seed: int,
    exact: bool,
) -> tuple[Array, Projections]:
    """Shrink a gathered core until little noise is left, however early it came to fit."""
    assert shrunk.room
    blocks = StoredBlocks(layout_of(core), shrunk.room, like, like, core.__getitem__)
    steps = Shrinking(blocks, fraction, None, True, bond, seed, exact, silent, shrunk)
    steps.shrink_while(steps.is_noisy)
    return steps.blocks.finish(lambda array: array), steps.shrunk


def _samples(count: int) -> list[int]:
    return [count // 3, 2 * count // 3] if count >= _BLOCKS_FOR_TWO_SAMPLES else [count // 2]


def _signal_rank(errors: HostArray, rows: int, columns: int) -> int:
    """Count the leading singular values that stand above white noise with the energy of the rest.

    Noise of deviation s reaches s (√rows + √columns), the edge of the Marchenko-Pastur law.
    """
    ranks = np.arange(len(errors) - 1)
    variances = errors[:-1] / ((rows - ranks) * np.maximum(columns - ranks, 1))
    edges = _EDGE_MARGIN * variances * (math.sqrt(rows) + math.sqrt(columns)) ** 2
    is_signal = -np.diff(errors) > edges
    return int(np.max(ranks[is_signal], initial=0)) + 1
