"""Shrinking an array, one run of axes in each pass, until what remains fits in memory.

This is a sequentially truncated HOSVD. Each step is an orthogonal projection, so the squared
errors add up, and a ring for the core may spend the rest. Long axes shrink alone, which leaves
every search its full choice. Short ones shrink together, in one run that ends at a given bond.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from trring._chunked.blocks import Blocks, Run, Shape
from trring._chunked.summary import Summary, Unfolding
from trring._kernels.arrays import HostArray, adjoint, epsilon, item_bytes, rotated
from trring._kernels.progress import Report
from trring._kernels.truncation import Limit, analyse
from trring_backends import Array

# Shares of the squared error that is left. A step spends the first if that shrinks the array
# enough, and at most the second. Each truncation within its pass may spend the third.
_SMALL_SHARE = 1 / 200
_LARGE_SHARE = 3 / 4
_BLOCK_SHARE = 1 / 10_000
# Rounding noise, in units of epsilon, which a block had better not take for rank.
_NOISE_UNITS = 8
# A run is worth a pass at once if it keeps less than the first share of its rows, and for want of
# a better one if it keeps less than the second.
_GOOD_YIELD = 1 / 4
_POOR_YIELD = 3 / 4
# An axis shorter than this, or a block with fewer columns, has too little to give.
_FEWEST_ROWS = 8
# Short axes are taken together up to this many rows.
_RUN_ROWS = 1024


@dataclass(frozen=True)
class Step:
    """An orthonormal basis for a run of axes, and the shape of the array that it was found for."""

    run: Run
    basis: Array
    shape: Shape


@dataclass(frozen=True)
class Shrunk:
    """How ``x / 2**exponent`` became a core.

    Attributes
    ----------
    steps : tuple of Step
    norm_squared : float
        That of the whole array, or 0 until a pass has measured it.
    error : float
        A bound on the squared error of all the steps.
    exponent : int
    """

    steps: tuple[Step, ...] = ()
    norm_squared: float = 0.0
    error: float = 0.0
    exponent: int = 0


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
    report : callable
    """

    blocks: Blocks
    fraction: float
    max_rank: int | None
    is_strict: bool
    bond: int
    seed: int
    report: Report
    shrunk: Shrunk = Shrunk()

    def run(self) -> tuple[Blocks, Shrunk]:
        """Return the core, still to be gathered, and how it came about."""
        tried: set[Run] = set()
        while self.blocks.size > self.blocks.room.core and (choice := self._choose(tried)):
            tried.add(choice[0])
            self._shrink(*choice)
        if self.blocks.size > self.blocks.room.largest_core:
            width = item_bytes(self.blocks.like)
            raise MemoryError(
                f"At this tolerance x shrinks only to {self.blocks.size * width:,} bytes, but "
                f"there is room to work on {self.blocks.room.largest_core * width:,.0f}. "
                "Loosen rtol, cap the ranks, allow more memory, or split long axes by reshaping."
            )
        return self.blocks, self.shrunk

    def _choose(self, tried: set[Run]) -> tuple[Run, int] | None:
        """Pick the next run from the ranks of two blocks, and guess its rank. This is no bound."""
        negligible = _LARGE_SHARE * self._left() * self.shrunk.norm_squared / self.blocks.size
        guesses = []
        for run in (run for run in self._runs() if run not in tried):
            rank = partial(self._unfolding(run, _LARGE_SHARE * self._left()).rank, negligible)
            guess = self.blocks.reduce(run, rank, max, select=lambda n: [*{n // 3, 2 * n // 3}])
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
        singles = [(k,) for k in layout.order if k not in done and layout.shape[k] >= _FEWEST_ROWS]
        singles.sort(key=lambda run: (round(layout.rereads(run, limit)), -self._rows(run)))
        return [run for run in (*singles, *self._joint_run()) if self._widest(run) >= _FEWEST_ROWS]

    def _joint_run(self) -> Iterator[Run]:
        """Yield the axes before the bond: more of them than last time, but never all."""
        axes = rotated(range(self.blocks.ndim), self.bond)
        before = max((len(step.run) for step in self.shrunk.steps), default=1)
        rows = min(_RUN_ROWS, math.isqrt(self.blocks.room.block) // 2)
        runs = [axes[-count:] for count in range(before + 1, len(axes))]
        # A joint run hides its inner bonds from the search, which a near miss does not justify.
        room = self.blocks.room
        is_near = self.shrunk.steps and self.blocks.size <= min(2 * room.core, room.largest_core)
        if runs and not is_near:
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
                self.shrunk = Shrunk(norm_squared=norm_squared)
            left = self._left() * norm_squared
            limit = Limit(_SMALL_SHARE * left, summary.norm_squared, None, self.seed)
            truncation = analyse(adjoint(summary.factor), limit)
            errors = truncation.errors + summary.error
            needed = replace(limit, allowed=_LARGE_SHARE * left).rank(errors)
            if errors[needed] > _LARGE_SHARE * left:
                needed = rows
            needed = self._capped(needed, run)
            if needed <= width or width == widest or truncation.width < width:
                break
            width = min(4 * width, widest)

        rank = self._rank(run, needed, limit, errors)
        if needed <= min(_POOR_YIELD * rows, width):
            self._project(run, truncation.basis(rank), summary, norm_squared, float(errors[rank]))

    def _rank(self, run: Run, needed: int, small: Limit, errors: HostArray) -> int:
        """Keep all that matters, or if that does not fit, a margin above the least allowed."""
        ample = max(needed, self._fitting(run), min(2 * needed, self._rows(run) // 2))
        return min(ample, small.rank(errors))

    def _summarize(self, run: Run, width: int) -> Summary:
        noise = min((_NOISE_UNITS * epsilon(self.blocks.like)) ** 2, self._left() / 16)
        unfolding = self._unfolding(run, max(_BLOCK_SHARE * self._left(), noise), width)
        tick = partial(self.report, self.blocks.size, math.sqrt(self._spent()))
        summary = self.blocks.reduce(run, unfolding.summarize, unfolding.merge, tick=tick)
        return summary.at_exponent(0) if self.shrunk.steps else summary

    def _project(
        self, run: Run, basis: Array, summary: Summary, norm_squared: float, error: float
    ) -> None:
        before = self.shrunk
        steps = (*before.steps, Step(run, basis, self.blocks.shape))
        self.shrunk = Shrunk(
            steps, norm_squared, before.error + error, before.exponent + summary.exponent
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
        return Unfolding(run, self.blocks.like, fraction, width, self.seed)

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
        return self.shrunk.error / (self.shrunk.norm_squared or 1.0)

    def _left(self) -> float:
        return max(self.fraction - self._spent(), 0.0)
