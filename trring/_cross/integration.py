"""An integral from a sampled train, with the tolerance on the integral.

For any density p that is a product over the axes, the sum of f·w is the inner product of √p with
h = f·w/√p. So a train within ε of h gives it to within ε‖h‖. The density is adapted to make ‖h‖
small, as in Lepage's VEGAS (J. Comput. Phys. 27, 1978), and ε is chosen to suit what is left.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, epsilon
from trring._base.effort import Exhausted
from trring._base.goal import Goal
from trring._base.progress import Report
from trring._check.tolerance import default_rtol
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores
from trring._cores.norm import log_norm
from trring._cores.sampling import Marginals
from trring._cross.black_box import BlackBox
from trring._cross.cache import Cache
from trring._cross.quadrature import Interval, Rule
from trring._cross.search import Sampled, Search

# The tolerance of the drafts that adapt the density and the rules, and how many there may be.
_DRAFT_RTOL, _MOST_DRAFTS = 0.1, 12
# The density is adapted for as long as that promises to lower ‖h‖ by this factor.
_GAIN = 1.5
# An index keeps at least this share of its density at each step, since a draft may lack a part.
_LEAST_SHARE = 0.01
# The lines on which the rules are tried at a time, and how often that is done with new ones.
_LINES, _MOST_TRIALS = 6, 4
# The shares of the tolerance for the rules and for the train, and how often they are tightened.
_RULE_SHARE, _TRAIN_SHARE, _MOST_ROUNDS = 0.3, 0.6, 4


@dataclass(frozen=True)
class Integral:
    """A value, the norm of its estimated error, and what has limited that."""

    value: HostArray
    error: float
    sampled: Sampled
    #: The axis whose rule has the largest error, if the rules have more than the train.
    worst_axis: int | None = None


class Integration:
    """One integral. ``open_cache`` takes the nodes of each axis."""

    def __init__(
        self,
        open_cache: Callable[[Sequence[HostArray]], Cache],
        axes: Sequence[Rule | Interval],
        goal: Goal,
        atol: float,
        max_evaluations: int | None,
    ) -> None:
        self._open_cache, self._axes, self._goal, self._atol = open_cache, list(axes), goal, atol
        self._most, self._rng, self._spent = max_evaluations, np.random.default_rng(goal.seed), 0
        self._anchors = np.empty((0, len(axes)))
        self._lay_grid()
        self.like = self._cache.like

    @property
    def evaluations(self) -> int:
        return self._spent + self._cache.evaluations

    @property
    def _left(self) -> float:
        return (self._most or math.inf) - self.evaluations

    def run(self, report: Report) -> Integral:
        """Raise the effort until the estimate meets the tolerance, or no longer falls."""
        best, rtol = self._drafted(report), math.inf
        floor = default_rtol(self.like, len(self._axes))
        for _ in range(_MOST_ROUNDS):
            needed = max(self._needed(best, rtol), floor)
            try:
                errors = self._adapt_rules(best.sampled, _RULE_SHARE * needed, report)
                sampled = self._sampled(max(_TRAIN_SHARE * needed, floor), report)
            except Exhausted:
                return self._cut_short(best, is_draft=rtol == math.inf)
            result = self._integral(sampled, errors)
            if sampled.stop_reason == "max_evaluations" and best.error < result.error:
                return self._cut_short(best, is_draft=rtol == math.inf)
            is_stuck = max(sampled.relative_error, errors.sum()) > needed or needed <= floor
            best, rtol = result, needed
            if result.error <= self._allowed(result) or is_stuck or sampled.is_blind:
                break
        return best

    def _needed(self, best: Integral, last: float) -> float:
        """Return the tolerance on h for the round after one at ``last``."""
        size = self._size(best.sampled)
        needed = self._allowed(best) / size if size else 1.0
        if best.error < np.linalg.norm(best.value):
            return min(needed, last / 4, _DRAFT_RTOL)
        # An integral that is not yet known to a digit does not say how far to go.
        return min(needed, last / 1e3, 1e-3)

    def _cut_short(self, best: Integral, *, is_draft: bool) -> Integral:
        """A draft has not tried its rules, so its error is no less than its tolerance."""
        error = max(best.error, is_draft * _DRAFT_RTOL * self._size(best.sampled))
        return Integral(best.value, error, replace(best.sampled, stop_reason="max_evaluations"))

    def _allowed(self, integral: Integral) -> float:
        return max((self._goal.rtol or 0) * float(np.linalg.norm(integral.value)), self._atol)

    def _lay_grid(self) -> None:
        self._rules = [axis.rule if isinstance(axis, Interval) else axis for axis in self._axes]
        self._cache = self._open_cache([rule.nodes for rule in self._rules])
        self._cache(np.array([[rule.weights.argmax() for rule in self._rules]]))
        self._densities = [rule.weights / rule.weights.sum() for rule in self._rules]
        nearest = [
            np.abs(a[:, None] - rule.nodes).argmin(axis=1)
            for a, rule in zip(self._anchors.T, self._rules, strict=True)
        ]
        self._start = np.column_stack(
            [*nearest, *(0 * nearest[0] for _ in self._cache.value_shape)]
        )

    def _factors(self) -> tuple[list[HostArray], float]:
        """Return w/√p for each axis, scaled to about 1, and the logarithm of all the scales."""
        pairs = zip(self._rules, self._densities, strict=True)
        factors = [rule.weights / np.sqrt(np.where(p > 0, p, 1)) for rule, p in pairs]
        logs = [
            p @ np.log(np.where(own > 0, own, 1))
            for own, p in zip(factors, self._densities, strict=True)
        ]
        return [own / math.exp(log) for own, log in zip(factors, logs, strict=True)], sum(logs)

    def _sampled(self, rtol: float, report: Report, is_draft: bool = False) -> Sampled:
        """Return a train of h, on the host."""
        if (most := self._most and self._most - self._spent) is not None and self._left < 1:
            raise Exhausted
        factors, log_scale = self._factors()
        box, goal = BlackBox(self._cache, factors), replace(self._goal, rtol=rtol)
        sampled = Search(box, goal, self._start, most, is_draft=is_draft).run(report)
        scale = math.exp(log_scale / len(sampled.cores))
        cores = [scale * backends.get(core).to_numpy(core) for core in sampled.cores]
        if self._size(sampled := replace(sampled, cores=cores)):
            self._start = Marginals(cores).draw(2 * _LINES, self._rng)
        return sampled

    def _size(self, sampled: Sampled) -> float:
        return math.exp(min(float(log_norm(sampled.cores)), 709))

    def _integral(self, sampled: Sampled, errors: HostArray) -> Integral:
        cores, row = rebalanced(sampled.cores), np.ones(1)
        for core, density in zip(cores, self._densities, strict=False):
            row = row @ (np.sqrt(density) @ core)
        value = row @ cores[-1][..., 0] if self._cache.value_shape else row[0]
        own = sampled.relative_error + epsilon(self.like)
        worst = int(errors.argmax()) if errors.sum() > own else None
        # A train of zeros that is known to be off says nothing of the function's size.
        size = self._size(sampled) or (math.inf if sampled.relative_error else 0.0)
        return Integral(np.asarray(value), float(own + errors.sum()) * size, sampled, worst)

    def _drafted(self, report: Report) -> Integral:
        """Sample loosely, and move the density towards the function, for as long as that pays."""
        for left in reversed(range(_MOST_DRAFTS)):
            sampled = self._sampled(_DRAFT_RTOL, report, is_draft=True)
            if not (left and self._size(sampled) and self._has_room()):
                break
            roots = [
                np.sqrt(p * own)
                for p, own in zip(self._densities, _marginals(sampled.cores), strict=False)
            ]
            if -sum(math.log(own.sum()) for own in roots) < math.log(_GAIN):
                break
            roots = [
                np.maximum(own / own.sum(), _LEAST_SHARE * p)
                for own, p in zip(roots, self._densities, strict=True)
            ]
            self._densities = [own / own.sum() for own in roots]
        return self._integral(sampled, np.zeros(1))

    def _adapt_rules(self, sampled: Sampled, rtol: float, report: Report) -> HostArray:
        """Refine each interval's rule until fresh lines confirm it. Return the relative errors."""
        free = [k for k, axis in enumerate(self._axes) if isinstance(axis, Interval)]
        errors, share, axes = np.zeros(len(self._axes)), rtol / max(len(free), 1), list(self._axes)
        if not free or not self._size(sampled):
            return errors
        for trial in range(_MOST_TRIALS):
            drawn = Marginals(sampled.cores).draw(_LINES, self._rng)
            fresh = np.column_stack(
                [rule.nodes[k] for rule, k in zip(self._rules, drawn.T, strict=False)]
            )
            self._anchors, unsettled = np.concatenate([self._anchors, fresh]), []
            for k in free:
                interval, previous = cast(Interval, axes[k]), errors[k]
                errors[k] = interval.error(partial(self._along, k, fresh), share)
                is_hopeless = trial > 1 and errors[k] > previous / 2
                if (
                    errors[k] > share
                    and trial + 1 < _MOST_TRIALS
                    and not is_hopeless
                    and self._has_room()
                ):
                    axes[k] = interval.adapted(partial(self._along, k, self._anchors), share / 2)
                    unsettled.append(k)
            if not (free := unsettled):
                break
        if axes != self._axes:
            if self._left < 2:
                raise Exhausted
            self._spent, self._axes = self.evaluations, axes
            self._lay_grid()
            self._drafted(report)
        return errors

    def _has_room(self) -> bool:
        return self._most is None or 2 * self.evaluations < self._most

    def _along(self, axis: int, anchors: HostArray, nodes: HostArray) -> HostArray:
        """Evaluate lines along an axis. A vector is mixed into one number, in a fixed way."""
        cache = self._open_cache([nodes if k == axis else own for k, own in enumerate(anchors.T)])
        table = np.empty((len(nodes), *anchors.shape), np.int64)
        table[...], table[..., axis] = (
            np.arange(len(anchors))[:, None],
            np.arange(len(nodes))[:, None],
        )
        cache.limit = self._left
        values = cache(table)
        self._spent += cache.evaluations
        return np.asarray(
            values @ np.linspace(1, 2.1, values.shape[-1]) if cache.value_shape else values
        )


def _marginals(train: Cores) -> list[HostArray]:
    """Return, for each axis, the share of a train's squared norm at each index."""
    lefts = [np.ones((1, 1))]
    for core in (cores := rebalanced(train))[:-1]:
        gram = np.einsum("ab,aic,bid->cd", lefts[-1], core.conj(), core, optimize=True)
        lefts.append(gram / np.abs(gram).max())
    right, found = np.ones((1, 1)), []
    for core, left in zip(cores[::-1], lefts[::-1], strict=True):
        parts = np.einsum("aic,cd,bid->iab", core.conj(), right, core, optimize=True)
        energies, right = np.abs(np.einsum("iab,ab->i", parts, left)), parts.sum(axis=0)
        found.append(energies / energies.sum())
        right = right / np.abs(right).max()
    return found[::-1]
