"""Choosing the basis for one unfolding: the transform, and how many reflections are worth it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trring._base.arrays import HostArray
from trring._base.inputs import in_double
from trring._codec.format import transforms
from trring._codec.format.reflections import MOST_REFLECTIONS, Reflections
from trring._codec.search import rate
from trring._codec.search.interruption import checkpoint
from trring._kernels.householder import integer_directions
from trring._linalg.truncation import Limit, analyse

# Choices are judged on a sample of about this many entries, though of no fewer columns than this.
_SAMPLE_ENTRIES, _SAMPLE_COLUMNS = 2**16, 24
# The bits that describe the model of a tensor of directions.
_MODEL_BITS = 400
# The components that are sought may have one entry for so many bits of the unfolding...
_BITS_PER_ENTRY = 4
# ...and end where this many squared steps are left for each row.
_NOISE = 4
# A leak into a coefficient of more than this many squared steps costs next to nothing.
_HARMED_BELOW = 0.1
# Directions are rounded with less than a half, which favours zeros: they cost few bits.
_ROUNDING = 0.4


@dataclass(frozen=True)
class Sample:
    """Some columns of an unfolding, and how many of all the columns each stands for."""

    places: HostArray
    weights: HostArray
    step: float

    @classmethod
    def of(cls, columns: HostArray, energies: HostArray, step: float) -> "Sample":
        """Draw systematically, in proportion to about the bits that each column will take."""
        length = len(columns)
        shares = np.log1p(energies / (length * step**2)) * (energies > (step / 2) ** 2)
        count = max(_SAMPLE_ENTRIES // length, _SAMPLE_COLUMNS)
        if np.count_nonzero(shares) <= count:
            places = np.flatnonzero(shares)
            return cls(places, np.ones(len(places)), step)
        totals = np.cumsum(shares, dtype=np.float64)
        marks = (np.arange(count) + 0.5) * (totals[-1] / count)
        places, hits = np.unique(np.searchsorted(totals, marks), return_counts=True)
        return cls(places, hits * (totals[-1] / count) / shares[places], step)

    def cost(self, coefficients: HostArray) -> float:
        """Estimate the bits of the whole unfolding, from the coefficients of the sample."""
        return float(rate.costs(coefficients, self.step) @ self.weights)


class Settings(NamedTuple):
    """One way to choose bases. The choices are greedy, so another may end in fewer bytes."""

    seed: int = 0
    #: What a bit of a basis counts for. Sorted components suit the contexts, which saves more.
    price: float = 0.75
    #: Whether the longest axis is taken first. It gains most once the others are compact.
    is_reversed: bool = False
    #: Whether there is no time to learn anything.
    is_hurried: bool = False


class Learnt(NamedTuple):
    """The directions of some reflections, and the bits that they save."""

    directions: HostArray
    saving: float


def best_transform(sample: Sample, values: HostArray) -> int:
    """Return the fixed transform in which the sampled values cost least."""
    kinds = [transforms.IDENTITY, transforms.COSINE]
    if len(values) > 4:
        kinds.append(transforms.wavelet(len(values)))
    if len(values) > 16:
        kinds.append(transforms.wavelet(len(values)) - 2)
    return min(kinds, key=lambda kind: sample.cost(transforms.forward(kind, values)))


def learn(columns: HostArray, energies: HostArray, sample: Sample, settings: Settings) -> Learnt:
    """Find reflections towards the principal components, as many as pay for their own bits."""
    best, length = Learnt(np.zeros((0, len(columns))), 0.0), len(columns)
    sampled = columns[:, sample.places]
    plain = sample.cost(sampled)
    most = min(
        int(plain / length / _BITS_PER_ENTRY), length - 1, len(sample.places), MOST_REFLECTIONS
    )
    if settings.is_hurried or most < 1 or columns.shape[1] == 1:
        return best
    for damping in 0, 1:
        checkpoint()
        basis = _principal_components(columns, energies, sample.step, damping, most, settings.seed)
        steps = _steps(basis.conj().T @ sampled, length, sample)
        directions = integer_directions(in_double(basis).T.copy(), steps, _ROUNDING)
        spent = settings.price * (_MODEL_BITS + np.cumsum(rate.bits(directions).sum(axis=1)))
        count = 0
        while count < len(directions) and spent[count] < plain:
            count = min(max(2 * count, 1), len(directions))
            coefficients = Reflections(directions[:count]).adjoint_times(sampled)
            saving = plain - sample.cost(coefficients) - spent[count - 1]
            best = Learnt(directions[:count], saving) if saving > best.saving else best
    return best


def _principal_components(
    columns: HostArray, energies: HostArray, step: float, damping: float, most: int, seed: int
) -> HostArray:
    """Return the components that stand above the quantiser's noise.

    The bits of a column grow only with the logarithm of its norm, so large ones can be damped.
    """
    places, noise = np.flatnonzero(energies > (step / 2) ** 2), len(columns) * step**2
    weights = (1 + energies[places].astype(np.float64) / noise) ** (-damping / 2)
    allowed = _NOISE * noise * float(weights.min()) ** 2
    limit = Limit(allowed, float(energies[places] @ weights**2), most, seed)
    weighted = np.take(columns, places, axis=1)
    weighted *= weights.astype(energies.dtype)
    truncation = analyse(weighted, limit)
    return np.asarray(truncation.basis(truncation.rank))


def _steps(coefficients: HostArray, length: int, sample: Sample) -> HostArray:
    """Return the step for each component, at which its bits balance the harm of its error.

    That error leaks its coefficients into the later ones. It harms only those that are small.
    """
    count, squares = len(coefficients), np.abs(coefficients / sample.step) ** 2
    harm = _HARMED_BELOW / (_HARMED_BELOW + squares)
    later = np.cumsum(harm[::-1], axis=0)[::-1] - harm + (length - count)
    weights = (squares * later) @ sample.weights / (length - 1 - np.arange(count))
    return np.asarray(np.maximum(1 / np.sqrt(weights + 1), 2.0**-52))
