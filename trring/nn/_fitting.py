"""Fitting a ring to a weight: to a tolerance, at given ranks, or within a number of scalars."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trring._api.complete import complete
from trring._api.decompose import decompose
from trring._api.tr_als import tr_als
from trring._api.tr_svd import tr_svd
from trring._base.arguments import as_choice, as_ranks, as_rtol, as_seed
from trring._base.thresholds import THRESHOLDS
from trring._check.guarantee import Outcome, verified
from trring._check.tally import Tally
from trring._check.tolerance import Tolerance, ToleranceWarning, default_rtol
from trring._ring.ring import TensorRing
from trring.nn._arcs import contracted, without_autocast
from trring.nn._modes import Modes, ModesLike, as_modes, axis_lengths, split_modes, whole_modes
from trring.nn._parameters import as_arcs


@dataclass(frozen=True)
class Settings:
    #: Rounding the cores to the layer's dtype can push a fit over rtol. It is then repeated at
    #: these shares of what the rounding leaves of rtol.
    retry_shares: tuple[float, ...] = (0.99, 0.7)
    #: A matrix of more entries is searched for short modes only if a train of them is promising.
    search_entries: int = 2**18
    #: The search for the tolerance that a size allows ends when it is known to this factor.
    resolution: float = 1.01
    #: Entries that the layer never reads are refilled from the ring, for so many sweeps at a time,
    #: while a round lowers the error by this share, and at most so often.
    refill_sweeps: int = 4
    refill_gain: float = 0.01
    refills: int = 50
    #: Completion escapes more local minima than ALS, and needs no refills. It follows a miss at
    #: given ranks if its sweep takes at most so many multiplications.
    completion_work: int = 10**7


SETTINGS = Settings()


class Fit(NamedTuple):
    """Cores in the weight's dtype, and the measured error of the weight that they form."""

    arcs: list[list[Tensor]]
    relative_error: float
    #: The scalars in the cores, and in the row that is kept apart.
    storage: int


def relative_error(approximate: Tensor, exact: Tensor) -> float:
    """Measure in double precision, on the host since not every device has it."""
    wide = torch.promote_types(exact.dtype, torch.float64)
    blocks = (x.detach().reshape(-1).split(THRESHOLDS.tile_entries) for x in (approximate, exact))
    pairs = zip(*blocks, strict=True)
    return Tally.total(
        Tally.between(*(x.cpu().to(wide) for x in pair)) for pair in pairs
    ).errors.relative


class _WeightTolerance(Tolerance):
    """The standard for a weight ``like``, whose cores are stored in its dtype, however narrow."""

    @property
    def rounding(self) -> float:
        working = self.like.new_empty(0, dtype=torch.promote_types(self.like.dtype, torch.float32))
        stored = (self.steps + 1) * float(torch.finfo(self.like.dtype).eps)
        return max(Tolerance(None, working, self.steps).limit, stored)

    @property
    def limit(self) -> float:
        return self.rtol or self.rounding

    @property
    def remedy(self) -> str:
        return "Loosen rtol, or use a wider dtype"

    def is_explained(self, error: Any, discarded: Any = 0.0) -> bool:
        # Rounding is no excuse, since a tighter fit leaves room for it.
        return bool(error <= self.limit)


class Fitter:
    """Fits one weight, whose ``exact_row``, if any, the layer keeps apart from the ring."""

    def __init__(
        self,
        weight: Tensor,
        default_modes: Modes,
        method: str,
        seed: int,
        exact_row: int | None = None,
        name: str = "",
    ) -> None:
        self._method = as_choice(method, "method", ["auto", "optimize", "exhaustive", "heuristic"])
        self._seed, self._exact_row = as_seed(seed), exact_row
        self._name = f"{name}.weight" if name else "the weight"
        self._default_modes, self._lengths = default_modes, axis_lengths(weight.shape)
        self._weight = weight.detach().reshape(self._lengths)
        self._row_storage = 0 if exact_row is None else self._lengths[1]
        self._working_dtype = torch.promote_types(weight.dtype, torch.float32)
        if not self._weight.isfinite().all():
            raise ValueError(f"There is a NaN or an infinity in {self._name}. No ring can fit it.")

    def fit(
        self, rtol: float | None, ranks: int | Sequence[int] | None, modes: ModesLike | None
    ) -> Fit:
        """Fit as `from_module` describes, and warn of a miss."""
        rtol = as_rtol(rtol)
        if ranks is None:
            fit = self.to_tolerance(rtol, modes)
        else:
            fit = self._at_ranks(ranks, self._as_modes(modes), rtol)
        tolerance, is_fixed = self._tolerance(fit, rtol), ranks is not None
        cause = "the ranks are limited. Allow larger ranks, or try another seed"
        tolerance.warn_if_missed(fit.relative_error, is_capped=is_fixed, cause=cause)
        return fit

    def meets(self, fit: Fit, rtol: float | None) -> bool:
        """Tell whether a fit is within a tolerance, of which None and 0 allow for rounding."""
        return self._tolerance(fit, rtol).is_explained(fit.relative_error)

    def to_tolerance(self, rtol: float | None, modes: ModesLike | None = None) -> Fit:
        """Return the smallest fit that meets the tolerance, or else the most accurate."""
        first, *others = self._foldings() if modes is None else [self._as_modes(modes)]
        fits = [self._checked(first, rtol)]
        for split in others:
            if not self.meets(fits[0], rtol) or self._may_pay(split, rtol, fits[0]):
                fits.append(self._checked(split, rtol))
        if met := [fit for fit in fits if self.meets(fit, rtol)]:
            return min(met, key=lambda fit: fit.storage)
        return _more_accurate(*fits)

    def within_storage(self, storage: float) -> Fit | None:
        """Return the most accurate fit found of at most so many scalars, if there is one."""
        best, storage = None, storage - self._row_storage
        for modes in self._foldings():
            if (rank := int(storage // sum(itertools.chain(*modes)))) < 1:
                continue
            if best is not None and not self._may_pay(modes, best.relative_error, best):
                continue
            x = self._folded(modes)
            if x.ndim == 2:
                # The truncated SVD is the best ring of two cores.
                with _inner_fit(x):
                    best = self._finished(tr_svd(x, max_rank=rank, seed=self._seed), modes)
            elif (ring := self._bisect(x, storage, best)) is not None:
                fit = self._finished(ring, modes)
                best = fit if best is None else _more_accurate(best, fit)
        return best

    def _bisect(self, x: Tensor, storage: float, to_beat: Fit | None) -> TensorRing | None:
        """Search for the lowest tolerance whose ring is small enough."""
        low, high = 0.0, 1.0 if to_beat is None else min(to_beat.relative_error, 1.0)
        best = self._decomposed(x, high, 1 if to_beat is None else None)
        if best.storage > storage:
            return None
        while high > max(SETTINGS.resolution * low, default_rtol(x, x.ndim - 1)):
            middle = math.sqrt(low * high) if low else high * min(high, 0.5)
            ring = self._decomposed(x, middle)
            if ring.storage <= storage:
                best, high = ring, middle
            else:
                low = middle
        return best

    def _foldings(self) -> list[Modes]:
        """A trained weight is seldom a ring of short modes, so try one core for each axis too."""
        whole = whole_modes(self._lengths)
        split = split_modes(self._lengths) if self._default_modes == whole else self._default_modes
        return list(dict.fromkeys([whole, split]))

    def _may_pay(self, split: Modes, rtol: float | None, whole: Fit) -> bool:
        """Tell whether to search short modes, at ten times the cost of a matrix's truncated SVD.

        They pay only if the singular vectors have structure, and one train shows whether they do.
        """
        is_large_matrix = self._weight.ndim == 2 and self._weight.numel() > SETTINGS.search_entries
        if not is_large_matrix or self._method != "auto":
            return True
        with _inner_fit(x := self._folded(split)):
            train = tr_svd(x, rtol=rtol, seed=self._seed)
        return train.storage + self._row_storage < whole.storage

    def _as_modes(self, modes: ModesLike | None) -> Modes:
        return as_modes(modes, self._lengths, self._default_modes)

    def _checked(self, modes: Modes, rtol: float | None) -> Fit:
        """Decompose, and again more tightly if rounding to the layer's dtype causes a miss."""
        x = self._folded(modes)

        def attempt(aim: float | None) -> Outcome[Fit]:
            return Outcome(
                fit := self._finished(self._decomposed(x, aim), modes), fit.relative_error
            )

        def tighter(best: Outcome[Fit]) -> Outcome[Fit]:
            if not rtol:
                return best
            # Rounding errors are nearly orthogonal to what was discarded, so their squares add.
            left = math.sqrt(max(2 - min(best.relative_error / rtol, 2) ** 2, 0)) * rtol
            for aim in dict.fromkeys([*(share * left for share in SETTINGS.retry_shares), 0.0]):
                best = min(best, attempt(aim), key=lambda outcome: outcome.relative_error)
                if best.relative_error <= rtol:
                    break
            return best

        first = attempt(rtol)  # Every fit is measured as it is finished.
        return verified(first, self._tolerance(first.value, rtol), lambda fit: fit, tighter).value

    def _decomposed(self, x: Tensor, rtol: float | None, max_rank: int | None = None) -> TensorRing:
        with _inner_fit(x):
            return decompose(x, rtol=rtol, max_rank=max_rank, method=self._method, seed=self._seed)

    def _at_ranks(self, ranks: int | Sequence[int], modes: Modes, rtol: float | None) -> Fit:
        """Run ALS. The entries that the layer never reads are imputed, not fitted as zeros."""
        x, ranks = self._folded(modes), as_ranks(ranks, sum(map(len, modes)))
        is_read = torch.ones_like(self._weight, dtype=torch.bool)
        if self._exact_row is not None:
            is_read[self._exact_row] = False
        is_read = _padded(is_read, modes)
        is_small = x.numel() * x.ndim * max(ranks) ** 4 <= SETTINGS.completion_work
        with _inner_fit(x):
            ring = tr_als(x, ranks, rtol=rtol, seed=self._seed)
            best = self._finished(ring, modes)
            if rtol and is_small and is_read.any() and not self.meets(best, rtol):
                completed = complete(x, is_read, ranks=ranks, rtol=rtol, seed=self._seed)
                best = _more_accurate(best, self._finished(completed, modes))
            for _ in range(0 if is_read.all() else SETTINGS.refills):
                if self.meets(best, rtol):
                    break
                x = torch.where(is_read, x, ring.full())
                sweeps = SETTINGS.refill_sweeps
                ring = tr_als(x, ranks, init=ring, max_sweeps=sweeps, seed=self._seed)
                before, best = best, _more_accurate(best, self._finished(ring, modes))
                if best.relative_error > (1 - SETTINGS.refill_gain) * before.relative_error:
                    break
        return best

    def _folded(self, modes: Modes) -> Tensor:
        """Zero padding keeps the norm, and cropping only lowers the error, so rtol carries over."""
        return _padded(self._weight.to(self._working_dtype), modes)

    def _finished(self, ring: TensorRing, modes: Modes) -> Fit:
        """Round the cores to the layer's dtype, and measure the weight as the layer forms it."""
        cores = [core.to(self._weight.dtype).contiguous() for core in _levelled(ring.cores)]
        arcs = as_arcs(cores, modes)
        with without_autocast(self._weight):
            formed = contracted(arcs, self._lengths)
        if self._exact_row is not None:
            formed[self._exact_row] = self._weight[self._exact_row]
        return Fit(arcs, relative_error(formed, self._weight), ring.storage + self._row_storage)

    def _tolerance(self, fit: Fit, rtol: float | None) -> Tolerance:
        subject = f"The relative error of {self._name}"
        return _WeightTolerance(rtol, self._weight, sum(map(len, fit.arcs)) - 1, subject)


@contextlib.contextmanager
def _inner_fit(x: Tensor) -> Iterator[None]:
    """Fit in the dtype of ``x``, silently: only the finished layer's error counts."""
    with warnings.catch_warnings(action="ignore", category=ToleranceWarning), without_autocast(x):
        yield


def _more_accurate(*fits: Fit) -> Fit:
    return min(fits, key=lambda fit: fit.relative_error)


def _padded(weight: Tensor, modes: Modes) -> Tensor:
    """Fill each axis with zeros up to the product of its modes, and split it into them."""
    extra = [math.prod(axis) - n for axis, n in zip(modes, weight.shape, strict=True)]
    if any(extra):
        weight = torch.nn.functional.pad(weight, [side for n in extra[::-1] for side in (0, n)])
    return weight.reshape(tuple(itertools.chain(*modes)))


def _levelled(cores: Sequence[Tensor]) -> list[Tensor]:
    """Move powers of two between the cores until their entries are of one size.

    No digit changes. Half precision then does not overflow, and one learning rate suits all cores.
    """
    exponents = [math.frexp(float(core.abs().max()))[1] for core in cores]
    share, extra = divmod(sum(exponents), len(cores))
    return [
        core * 2.0 ** (share + (k < extra) - exponent)
        for k, (core, exponent) in enumerate(zip(cores, exponents, strict=True))
    ]
