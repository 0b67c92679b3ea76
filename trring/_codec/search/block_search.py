"""The ways to code one block within given bounds: by trees, by predictions, by networks."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from trring._base import margins
from trring._base.arrays import HostArray, spans
from trring._base.effort import Exhausted
from trring._base.scaling import times_two_to
from trring._codec.format.block import Block, Coded, working_dtype
from trring._codec.format.integers import as_integers
from trring._codec.format.parts import as_real
from trring._codec.format.predicted import MOST_MULTIPLES, Predicted
from trring._codec.format.quantised import Quantised
from trring._codec.format.tree import Factors, Tree
from trring._codec.search import alternatives, inpainting, rate, regression
from trring._codec.search.bounds import Request
from trring._codec.search.interruption import checkpoint
from trring._codec.search.learning import Settings
from trring._codec.search.modelling import coding
from trring._codec.search.network_encoder import NetworkDraft
from trring._codec.search.source import Bounds, Source
from trring._codec.search.steps import Draft, largest_within

# Steps for a bound on every entry start at this multiple of it, and move by this factor so often.
_FIRST_STEP, _STEP_FACTOR, _MOST_MOVES = 1.6, 1.3, 4
# Predictions are tried if a tree takes so many bits an entry, and their estimate is within this
# factor of that.
_PREDICTED_FROM, _ESTIMATE_FACTOR = 1.2, 1.1
# Entries lie on a lattice if they are within this share of the finest step that a bound asks for.
_LATTICE_SLACK = 0.05
# Up to so many entries, the whole search takes no time to speak of. Beyond, it takes about so many
# multiplications' time for each entry.
_FEW_ENTRIES, _WORK = 2**18, 10_000


def is_hurried(source: Source, request: Request) -> bool:
    """Tell whether ``max_time`` leaves only enough for one pass, with fixed transforms."""
    return source.x.size > _FEW_ENTRIES and not request.deadline.allows(_WORK * source.x.size)


class BlockSearch:
    """Values and errors are over ``2**exponent``."""

    def __init__(self, source: Source, bounds: Bounds, request: Request) -> None:
        self._source, self._bounds, self._request = source, bounds, request
        self._settings = Settings(request.seed, is_hurried=is_hurried(source, request))
        # Beyond this, any bound is met by zeros.
        loosest = 2 * source.tally.norm + 1
        self._norm, self._radius = min(bounds.norm, loosest), min(bounds.radius, loosest)
        self._aim = self._norm * math.sqrt(source.x.size / source.count)

    @cached_property
    def _x(self) -> HostArray:
        """The entries, with the values that cost least in the gaps."""
        source, x = self._source, self._source.scaled(self._bounds.is_single)
        if source.gaps.is_known is not None and not self._settings.is_hurried:
            step = 0 if self._bounds.needs_norm else _FIRST_STEP * self._radius
            inpainting.sparsify(x, source.gaps.is_known, self._request.seed, step, self._aim)
        return x

    def candidates(self, bits_to_beat: float = math.inf) -> Iterator[Coded]:
        """Yield codings. If predictions promise to beat one that is known, they are enough."""
        if bits_to_beat < math.inf:
            yield from (predicted := list(self._with_predictions(bits_to_beat)))
            if predicted and not self._request.is_thorough:
                return
        whole: Factors = tuple((length,) for length in self._x.shape)
        trees = self._with_tree(whole, self._settings)
        estimate = min((bits for _, bits in trees), default=math.inf)
        bits = {whole: self._fewest_bits(trees)} if self._request.is_thorough else {}
        while trees:
            yield trees.pop()[0]
        if not self._settings.is_hurried and bits_to_beat == math.inf:
            yield from self._with_predictions(estimate)
        if not self._request.is_thorough:
            return
        with suppress(Exhausted):
            for factors in alternatives.reshapes(self._x.shape):
                self._request.deadline.require()
                trees = self._with_tree(factors, self._settings)
                bits[factors] = self._fewest_bits(trees)
                yield from (coded for coded, _ in trees)
            for settings in alternatives.variants(self._request.seed):
                self._request.deadline.require()
                trees = self._with_tree(min(bits, key=bits.__getitem__), settings)
                yield from (coded for coded, _ in trees)
            yield from self._with_fitted_networks()

    def _with_tree(self, factors: Factors, settings: Settings) -> list[tuple[Coded, float]]:
        """Return codings, each with an estimate of its bits."""
        draft = Draft([self._x], [factors], settings)
        if not self._bounds.needs_norm:
            return [self._at_best_step(draft, math.inf)]
        coded = self._within_norm(lambda error: self._coded(*draft.within(error)))
        if coded is None:
            return []
        found = [self._finished(coded, draft.preview(draft.step)[1])]
        if draft.step > _FIRST_STEP * self._bounds.radius:
            found.append(self._at_best_step(draft, draft.step))
        return found

    def _with_predictions(self, bits_to_beat: float) -> Iterator[Coded]:
        source, unit = self._source, self._source.tally.exponent
        if bits_to_beat < _PREDICTED_FROM * source.count or not regression.can_predict(source.x):
            return
        low, high = (times_two_to(end, -unit) for end in source.limits)
        widest = 2 * self._radius
        if source.is_integer:  # An odd step leaves no integer halfway between two multiples.
            widest = times_two_to(2 * round(times_two_to(self._radius, unit) - 0.5) + 1, -unit)

        def at(aim: float) -> Coded:
            step = max(min(widest, aim * math.sqrt(12 / source.x.size)), own)
            value = regression.quantised(source, low, step)
            return Coded(value, unit, limits=source.limits, needs_corrections=True)

        aim = self._aim if self._bounds.needs_norm else math.inf
        if high - low >= MOST_MULTIPLES * (finest := min(widest, aim / math.sqrt(source.x.size))):
            return
        own = regression.own_step(source, low, high, _LATTICE_SLACK * finest)
        own *= own > min(widest, math.sqrt(12) * finest)
        first = at(aim)
        value, bits = regression.fitted(cast(Predicted, first.value), self._request.seed)
        if bits * source.count < _ESTIMATE_FACTOR * bits_to_beat and (
            coded := self._within_norm(at) if self._bounds.needs_norm and not own else first
        ):
            yield replace(coded, value=replace(cast(Predicted, coded.value), weights=value.weights))

    def _with_fitted_networks(self) -> Iterator[Coded]:
        if self._bounds.radius < math.inf or self._norm >= self._source.tally.norm:
            return
        source = self._source
        for net in alternatives.fitted_networks(self._x, self._aim, self._request):
            net = replace(net, exponent=net.exponent + source.tally.exponent)
            draft = NetworkDraft(net, source.x.dtype, self._request.seed)

            def at(aim: float, draft: NetworkDraft = draft) -> Coded:
                coded = draft.within(aim / 2 / source.tally.norm)
                return replace(coded, is_single=self._bounds.is_single, limits=source.limits)

            if coded := self._within_norm(at):
                yield replace(coded, value=coded.value.trimmed())

    def _within_norm(self, at: Callable[[float], Coded]) -> Coded | None:
        """Find the coarsest coding that keeps the norm, both before and after rounding."""
        source = self._source

        def attempt(aim: float) -> tuple[float, Coded]:
            working = working_dtype(source.x.dtype, self._bounds.is_single)
            scaled = (coded := at(aim)).value.trimmed().expand(working)
            error = source.measured(scaled, coded.exponent).tally.error
            if source.is_integer or source.x.itemsize < scaled.itemsize:
                error = max(
                    error, source.measured(coded.rounded(scaled, source.x.dtype)).tally.error
                )
            return error, replace(coded, limits=self._limits_met_by(scaled))

        return largest_within(attempt, self._aim, self._norm)

    def _limits_met_by(self, scaled: HostArray) -> tuple[float, float]:
        """Leave out an end of the range that no value comes near, which saves its bytes."""
        source, (low, high) = self._source, self._source.limits
        if source.x.dtype.kind != "f" or self._bounds.radius < math.inf:
            return low, high
        noise, unit = (
            margins.DECODED_ENTRY_UNITS * np.finfo(scaled.dtype).eps,
            source.tally.exponent,
        )
        return (
            low if scaled.min() - noise < times_two_to(low, -unit) else -math.inf,
            high if scaled.max() + noise > times_two_to(high, -unit) else math.inf,
        )

    def _at_best_step(self, draft: Draft, largest: float) -> tuple[Coded, float]:
        """Follow the steps for as long as the bits fall. Corrections make them rise again."""

        def preview(step: float) -> tuple[Coded, float]:
            checkpoint()
            tree, bits = draft.preview(step)
            return self._finished(self._coded(tree), bits)

        draft.at(first := _FIRST_STEP * self._radius)
        best, step = preview(first), first
        for factor in () if self._settings.is_hurried else (_STEP_FACTOR, 1 / _STEP_FACTOR):
            for _ in range(_MOST_MOVES):
                if step * factor >= largest or (other := preview(step * factor))[1] >= best[1]:
                    break
                best, step = other, step * factor
            if step != first:
                draft.at(step)
                return preview(step)
        return best

    def _coded(self, tree: Tree) -> Coded:
        return Coded(tree, self._source.tally.exponent, self._bounds.is_single, self._source.limits)

    def _finished(self, coded: Coded, bits: float) -> tuple[Coded, float]:
        """Bring every entry within the radius by a multiple of a step, and add the bits of that."""
        coded, source = replace(coded, value=coded.value.trimmed()), self._source
        if self._bounds.radius == math.inf:
            return coded, bits
        scaled = coded.value.expand(self._x.dtype)
        is_missed = self._bounds.norm < math.inf and (
            source.measured(scaled, coded.exponent).tally.error > self._bounds.norm
        )
        places = self._far_entries(scaled.ravel())
        step = self._radius * (math.sqrt(2) if np.iscomplexobj(scaled) else 2)
        parts = as_real(self._x.ravel()[places] - scaled.ravel()[places])
        whole = as_integers(np.rint(parts / step))
        integers = np.zeros((self._x.size, *whole.shape[1:]), whole.dtype)
        integers[places] = whole
        integers = integers.reshape(*self._x.shape, *whole.shape[1:])
        corrections = Quantised(integers, step) if whole.any() else None
        bits += rate.sparse_bits(whole, source.count)
        return replace(coded, corrections=corrections, needs_corrections=is_missed), bits

    def _far_entries(self, scaled: HostArray) -> HostArray:
        """Return the positions of the entries that miss the radius, even when they are clipped."""
        source, x, found = self._source, self._x.ravel(), []
        low, high = (times_two_to(end, -source.tally.exponent) for end in source.limits)
        for span in spans(len(x), 2**15):
            values = scaled[span] if np.iscomplexobj(x) else scaled[span].clip(low, high)
            found.append(span.start + np.flatnonzero(np.abs(values - x[span]) > self._radius))
        places, is_known = np.concatenate(found), source.gaps.is_known
        return places if is_known is None else places[is_known.ravel()[places]]

    def _fewest_bits(self, codings: list[tuple[Coded, float]]) -> float:
        blocks = (Block(self._source.x.dtype, self._source.gaps, coded) for coded, _ in codings)
        return min((8 * len(block.to_bytes(coding)) for block in blocks), default=math.inf)
