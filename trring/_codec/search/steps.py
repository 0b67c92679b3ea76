"""Finding the coarsest quantisation that keeps an error within a bound."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format.tree import Factors, Tree
from trring._codec.search import rate
from trring._codec.search.interruption import checkpoint
from trring._codec.search.learning import Settings
from trring._codec.search.quantiser import Quantiser
from trring._codec.search.tree_search import Analysis, analysed
from trring._graph.tensor import Tensor

T = TypeVar("T")

# Bases, and thresholds, that were chosen for one step are good within these factors of it.
_BASES_HOLD, _THRESHOLDS_HOLD = 1.6, 1.25
# They are chosen anew at most this many times for one error.
_REVISIONS = 3
# Predictions are cheap and measurements dear. Either stops this close below its bound.
_PREDICTIONS, _MEASUREMENTS, _CLOSE = 10, 7, 2e-3


def largest_within(
    attempt: Callable[[float], tuple[float, T]],
    start: float,
    bound: float,
    trials: int = _MEASUREMENTS,
    close: float = _CLOSE,
) -> T | None:
    """Return the outcome of the largest argument whose error is within a bound, if one is found.

    This is the secant method on logarithms. Until it finds one, each trial aims a little lower.
    """
    best, passed, failed = None, -math.inf, math.inf
    point, slope, previous = math.log(start), 1.0, None
    for trial in range(trials):
        checkpoint()
        error, outcome = attempt(math.exp(point))
        excess = math.log(min(max(error / bound, 1e-9), 1e9))
        if error <= bound:
            best, passed = outcome, point
        else:
            failed = point
        if (error <= bound and excess > -close) or failed - passed < close:
            break
        if previous:
            slope = min(max((excess - previous[1]) / (point - previous[0]), 0.05), 2.0)
        previous, margin = (point, excess), close / 2 * (1 if passed > -math.inf else 2.5**trial)
        point -= min(max((excess + margin) / slope, -math.log(4)), math.log(4))
        if not passed < point < failed:
            point = (passed + failed) / 2
    return best


class Draft:
    """Tensors whose errors add up in squares, ready to be quantised with one step.

    The bases and the thresholds are chosen for a step, and anew if it turns out to be far off.
    """

    def __init__(
        self, tensors: Sequence[HostArray], factors: Sequence[Factors], settings: Settings
    ) -> None:
        self._factors, self._settings = factors, settings
        self._tensors = [
            tensor.reshape([n for lengths in own for n in lengths])
            for tensor, own in zip(tensors, factors, strict=True)
        ]
        self._analyses: list[Analysis] = []
        self._quantisers: list[Quantiser] = []
        self._bases_step = self._thresholds_step = self.step = math.nan

    def at(self, step: float) -> list[Tree]:
        """Quantise with a given step."""
        self._prepare(step)
        return self._trees(step)

    def preview(self, step: float) -> tuple[Tree, float]:
        """Quantise a single tensor with the choices for another step, and estimate its bits."""
        if not self._quantisers:
            self._prepare(step)
        (tree,) = self._trees(step)
        return tree, self._quantisers[0].bits(tree.core.integers)

    def within(self, error: float) -> list[Tree]:
        """Quantise with the step that is predicted to leave a given error."""
        if not self._analyses:
            self._guess(error)
        for _ in range(_REVISIONS):
            self.step = self._predicted_step(error)
            if not self._prepare(self.step):
                break
        else:
            self.step = self._predicted_step(error)
        return self._trees(self.step)

    def _guess(self, error: float) -> None:
        if len(self._tensors) == 1:
            self._analyses = [analysed(self._tensors[0], self._settings, error=error)]
            self._bases_step = self.step = self._analyses[0].step
        else:
            self.step = rate.step_for(
                np.sum([*map(rate.squared_errors, self._tensors)], axis=0), error**2
            )
        self._prepare(self.step)

    def _prepare(self, step: float) -> bool:
        """Make the bases and the thresholds suit a step. Tell whether they had to change."""
        if not _is_near(step, self._bases_step, _BASES_HOLD):
            self._quantisers, self._analyses, self._bases_step = [], [], step
            self._analyses = [analysed(x, self._settings, step=step) for x in self._tensors]
        elif self._quantisers and _is_near(step, self._thresholds_step, _THRESHOLDS_HOLD):
            return False
        self._quantisers, self._thresholds_step = [], step
        for analysis in self._analyses:
            analysis.core = Tensor(np.asarray(analysis.coefficients, order="C"), analysis.core.legs)
            self._quantisers.append(Quantiser(analysis.coefficients, step))
        return True

    def _predicted_step(self, error: float) -> float:
        lost = sum(analysis.lost for analysis in self._analyses)
        low, high = self._thresholds_step / 2, self._thresholds_step * 4

        def attempt(step: float) -> tuple[float, float]:
            step = min(max(step, low), high)
            return math.sqrt(lost + sum(q.squared_error(step) for q in self._quantisers)), step

        return largest_within(attempt, self.step, error, _PREDICTIONS, _CLOSE / 3) or low

    def _trees(self, step: float) -> list[Tree]:
        parts = zip(self._factors, self._analyses, self._quantisers, strict=True)
        return [Tree(own, a.bases, a.core.legs, quantiser.at(step)) for own, a, quantiser in parts]


def _is_near(first: float, second: float, factor: float) -> bool:
    return second / factor <= first <= second * factor
