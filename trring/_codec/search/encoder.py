"""Coding a dense block in the fewest bytes that we can find, within its bounds."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from trring._base.effort import Exhausted
from trring._base.progress import Report, silent
from trring._check.tally import Tally
from trring._codec.format.block import Block, Coded
from trring._codec.format.integers import Sparse
from trring._codec.format.parts import as_real
from trring._codec.format.quantised import Quantised
from trring._codec.format.stored import estimated_bytes
from trring._codec.format.tree import Factors, Tree
from trring._codec.search import alternatives, inpainting
from trring._codec.search.bounds import Request
from trring._codec.search.learning import Settings
from trring._codec.search.modelling import coding
from trring._codec.search.network_encoder import NetworkDraft
from trring._codec.search.source import Bounds, Source
from trring._codec.search.steps import Draft, largest_within

# Steps for a bound on every entry start at this multiple of it, and move by this factor so often.
_FIRST_STEP, _STEP_FACTOR, _MOST_MOVES = 1.6, 1.35, 3
# The estimate of the stored size may be too high by this factor.
_ESTIMATE_FACTOR = 4


def encode_block(
    source: Source, allowed: float, request: Request, report: Report = silent
) -> tuple[bytes, Tally]:
    """Code a block so that its error has at most a given norm, in the units of its tally.

    The bytes are decoded and measured. If they fail, or are no fewer, the block is stored.
    """
    x, best = source.x, None
    max_error = math.inf if request.max_error is None else request.max_error
    if source.is_codable and (bounds := source.bounds(allowed, max_error)):
        found = list[bytes]()
        for data in _Search(source, bounds, request).candidates():
            found.append(data)
            report(min(map(len, found)), math.nan)
        for data in sorted(found, key=len):
            tally = source.measured(Block.from_bytes(data, x.shape, x.dtype).values())
            if tally.error <= allowed and tally.largest <= max_error:
                best = data, tally
                break
    known = source.gaps.known(x)
    if best is None or estimated_bytes(known) < _ESTIMATE_FACTOR * len(best[0]):
        data = Block(x.dtype, source.gaps, known).to_bytes(coding)
        if best is None or len(data) <= len(best[0]):
            return data, source.tally
    return best


class _Search:
    """The ways to code one block. Values and errors are over ``2**exponent``."""

    def __init__(self, source: Source, bounds: Bounds, request: Request) -> None:
        self._source, self._bounds, self._request = source, bounds, request
        # Beyond this, any bound is met by zeros.
        loosest = 2 * source.tally.norm + 1
        self._norm = min(bounds.norm, loosest)
        self._aim = self._norm * math.sqrt(source.x.size / source.tally.entries)
        self._first_step = _FIRST_STEP * min(bounds.radius, loosest)
        self._x = source.scaled(bounds.is_single)
        if source.gaps.is_known is not None:
            step = 0 if bounds.needs_norm else self._first_step
            inpainting.sparsify(self._x, source.gaps.is_known, request.seed, step, self._aim)

    def candidates(self) -> Iterator[bytes]:
        whole: Factors = tuple((length,) for length in self._x.shape)
        found = {whole: self._with_tree(whole, Settings(self._request.seed))}
        yield from found[whole]
        if not self._request.is_thorough:
            return
        with suppress(Exhausted):
            for factors in alternatives.reshapes(self._x.shape):
                self._request.deadline.require()
                found[factors] = self._with_tree(factors, Settings(self._request.seed))
                yield from found[factors]
            best = min(found, key=lambda factors: min(map(len, found[factors]), default=math.inf))
            for settings in alternatives.variants(self._request.seed):
                self._request.deadline.require()
                yield from self._with_tree(best, settings)
            yield from self._with_fitted_networks()

    def _with_tree(self, factors: Factors, settings: Settings) -> list[bytes]:
        draft = Draft([self._x], [factors], settings)
        if not self._bounds.needs_norm:
            return list(self._over_steps(draft, math.inf))
        coded = self._within_norm(partial(self._within, draft))
        if coded is None:
            return []
        others = list(self._over_steps(draft, draft.step)) if draft.step > self._first_step else []
        del draft
        return [self._bytes(coded), *others]

    def _with_fitted_networks(self) -> Iterator[bytes]:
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
                yield self._bytes(coded)

    def _within_norm(self, at: Callable[[float], Coded]) -> Coded | None:
        """Find the coarsest coding that keeps the norm, both before and after rounding."""
        source = self._source

        def attempt(aim: float) -> tuple[float, Coded]:
            scaled = (coded := at(aim)).value.expand(self._x.dtype)
            error = source.measured(scaled, coded.exponent).error
            if source.limits or source.x.itemsize < scaled.itemsize:
                error = max(error, source.measured(coded.rounded(scaled, source.x.dtype)).error)
            return error, coded

        return largest_within(attempt, self._aim, self._norm)

    def _over_steps(self, draft: Draft, largest: float) -> Iterator[bytes]:
        """Follow the steps for as long as the bytes fall. Corrections make them rise again."""
        if self._bounds.radius == math.inf:
            return
        yield (first := self._bytes(self._coded(*draft.at(self._first_step))))
        least = len(first)
        for factor in _STEP_FACTOR, 1 / _STEP_FACTOR:
            steps = self._first_step * factor ** np.arange(1, _MOST_MOVES + 1)
            for step in steps[steps < largest].tolist():
                if len(data := self._bytes(self._coded(*draft.at(step)))) >= least:
                    break
                least = len(data)
                yield data
            if least < len(first):
                return

    def _within(self, draft: Draft, error: float) -> Coded:
        return self._coded(*draft.within(error))

    def _coded(self, tree: Tree) -> Coded:
        return Coded(tree, self._source.tally.exponent, self._bounds.is_single, self._source.limits)

    def _bytes(self, coded: Coded) -> bytes:
        coded = replace(coded, value=coded.value.trimmed())
        coded = coded if self._bounds.radius == math.inf else self._corrected(coded)
        return Block(self._source.x.dtype, self._source.gaps, coded).to_bytes(coding)

    def _corrected(self, coded: Coded) -> Coded:
        """Bring every entry within the radius, by the nearest multiple of a step."""
        source, radius = self._source, min(self._bounds.radius, 2.0**60)
        scaled = coded.value.expand(self._x.dtype)
        needs_corrections = source.measured(scaled, coded.exponent).error > self._bounds.norm
        residual = np.subtract(self._x, scaled, order="C")
        del scaled
        is_far = np.abs(residual) > radius
        if source.gaps.is_known is not None:
            is_far &= source.gaps.is_known
        step = radius * (math.sqrt(2) if np.iscomplexobj(residual) else 2)
        residual *= is_far
        parts = as_real(residual)
        integers = Sparse.of(np.rint(np.divide(parts, step, out=parts), out=parts))
        corrections = Quantised(integers, step, (0, 0, 0)) if len(integers.values) else None
        return replace(coded, corrections=corrections, needs_corrections=needs_corrections)
