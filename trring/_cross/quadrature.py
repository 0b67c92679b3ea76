"""Quadrature rules along one axis, which adapt to a function on a few lines through its domain."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from trring._base.arrays import HostArray
from trring._cross.arguments import as_axis_weights, as_vector

# A panel takes one of these numbers of Gauss points. Two finer rules must both agree with it.
_ORDERS, _FINER = (2, 4, 8, 12, 16), 22
# An axis has no more panels than this.
_MOST_PANELS = 96


class Rule(NamedTuple):
    nodes: HostArray
    weights: HostArray


#: Given points of an axis, returns the function there: a row for each, and a column for each line.
Lines = Callable[[HostArray], HostArray]


@dataclass(frozen=True)
class Interval:
    """An interval, as panels of [0, 1] with a number of Gauss points each."""

    low: float
    high: float
    panels: tuple[tuple[float, float, int], ...] = ((0.0, 1.0, _ORDERS[3]),)

    @property
    def rule(self) -> Rule:
        parts = [self._mapped(start, stop, _gauss(order)) for start, stop, order in self.panels]
        return Rule(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def error(self, lines: Lines, rtol: float) -> float:
        """Estimate the rule's error, relative to the integral of the magnitude, in the mean."""
        parts = [self._panel(lines, start, stop, rtol) for start, stop, _ in self.panels]
        scales = _scales(parts)
        own = (
            errors[_ORDERS.index(n)]
            for (errors, _), (_, _, n) in zip(parts, self.panels, strict=True)
        )
        return float(np.mean(sum(own) / scales))

    def adapted(self, lines: Lines, rtol: float) -> Self:
        """Halve the worst panel until the highest order would do, and then lower the orders."""
        parts = {(0.0, 1.0): self._panel(lines, 0.0, 1.0, rtol)}
        while True:
            scales = _scales(list(parts.values()))
            errors = {ends: (own / scales).mean(axis=1) for ends, (own, _) in parts.items()}
            start, stop = max(errors, key=lambda ends: errors[ends][-1])
            left = rtol - sum(own[-1] for own in errors.values())
            is_divisible = (
                len(np.unique(self._mapped(start, stop, _gauss(_FINER)).nodes)) == _FINER
                and stop - start > 2**-44 * stop
            )
            if left >= rtol / 2 or len(parts) == _MOST_PANELS or not is_divisible:
                break
            del parts[start, stop]
            for half in (start, middle := (start + stop) / 2), (middle, stop):
                parts[half] = self._panel(lines, *half, rtol)
        spare = max(left, 0) / len(parts)
        orders = {
            ends: _ORDERS[int(np.argmax(own <= own[-1] + spare))] for ends, own in errors.items()
        }
        return type(self)(
            self.low, self.high, tuple((*ends, orders[ends]) for ends in sorted(orders))
        )

    def _panel(
        self, lines: Lines, start: float, stop: float, rtol: float
    ) -> tuple[HostArray, HostArray]:
        """Return each order's error on each line, and the integrals of the magnitude."""
        # No Gauss point lies near an end, so a jump there would be missed. The ends themselves are
        # left out, since the function may be infinite there.
        nodes, weights = _clenshaw_curtis(32)
        inset = min(max(rtol / 16, 2**-44) / (stop - start), nodes[1] / 2)
        closed = Rule(nodes.clip(inset * (start == 0), 1 - inset * (stop == 1)), weights)
        rules = [
            self._mapped(start, stop, rule) for rule in (*map(_gauss, (*_ORDERS, _FINER)), closed)
        ]
        values = np.split(
            lines(np.concatenate([rule.nodes for rule in rules])),
            np.cumsum([len(rule.nodes) for rule in rules[:-1]]),
        )
        *sums, first, second = (rule.weights @ own for rule, own in zip(rules, values, strict=True))
        sizes = rules[-2].weights @ np.abs(values[-2])
        errors = np.maximum(np.abs(np.array(sums) - first), np.abs(np.array(sums) - second))
        return np.maximum(errors - 8 * np.finfo(float).eps * sizes, 0), np.maximum(
            sizes, np.abs(second)
        )

    def _mapped(self, start: float, stop: float, rule: Rule) -> Rule:
        """Move a rule from [0, 1] to a panel of the interval, which may be infinite."""
        t, weights = start + (stop - start) * rule.nodes, (stop - start) * rule.weights
        if math.isfinite(self.high - self.low):
            return Rule(self.low + (self.high - self.low) * t, (self.high - self.low) * weights)
        if math.isfinite(self.low):
            return Rule(self.low + t / (1 - t), weights / (1 - t) ** 2)
        if math.isfinite(self.high):
            return Rule(self.high - (1 - t) / t, weights / t**2)
        return Rule((2 * t - 1) / (t * (1 - t)) / 2, weights * (1 / t**2 + 1 / (1 - t) ** 2) / 2)


def as_rule(given: Any, axis: int) -> Rule | Interval:
    """Accept ``(nodes, weights)`` or ``(low, high)``."""
    if not np.iterable(given) or len(pair := list(given)) != 2:
        raise ValueError(
            f"The rule of axis {axis} must be (nodes, weights) or (low, high), not {given!r}."
        )
    if np.iterable(pair[0]) or np.iterable(pair[1]):
        if not len(nodes := as_vector(pair[0], f"The nodes of axis {axis}")):
            raise ValueError(f"The rule of axis {axis} has no nodes.")
        return Rule(nodes, as_axis_weights(pair[1], len(nodes), axis))
    if not (low := float(pair[0])) < (high := float(pair[1])):
        raise ValueError(f"The interval of axis {axis} must have low below high, not {given!r}.")
    return Interval(low, high)


def _scales(parts: list[tuple[HostArray, HostArray]]) -> HostArray:
    totals = np.sum([sizes for _, sizes in parts], axis=0)
    return np.where(totals > 0, totals, 1)


@functools.cache
def _gauss(order: int) -> Rule:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return Rule((nodes + 1) / 2, weights / 2)


@functools.cache
def _clenshaw_curtis(order: int) -> Rule:
    nodes = -np.cos(np.pi * np.arange(order + 1) / order)
    moments = np.eye(order + 1)[0]
    return Rule(
        (nodes + 1) / 2, np.linalg.solve(np.polynomial.legendre.legvander(nodes, order).T, moments)
    )
