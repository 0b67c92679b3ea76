"""Choosing, for a dense array, a tree of bases round a core of coefficients."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from trring._base.arrays import HostArray
from trring._codec.format import transforms
from trring._codec.format.basis import Basis
from trring._codec.search import rate
from trring._codec.search.interruption import checkpoint
from trring._codec.search.learning import Learnt, Sample, Settings, best_transform, learn
from trring._graph.tensor import Leg, Tensor, sliced

# The entropy coder's contexts suit a core of at most this many legs.
_MOST_LEGS = 6
# A pair of legs gets a basis of its own if that saves this share of the bits.
_PAIR_SAVING = 0.03
# The most multiplications, for each entry of the array, that trying one pair may take.
_PAIR_WORK = 300
# Trailing slices are dropped if they stay below this many steps.
_DROPPED_BELOW = 0.5


@dataclass
class Analysis:
    """An array as bases and a core that is yet to be quantised.

    Attributes
    ----------
    step : float
        That for which the bases are chosen.
    lost : float
        The squared norm of the coefficients that no basis keeps.
    """

    core: Tensor
    ndim: int
    step: float = math.nan
    bases: list[Basis] = field(default_factory=list)
    lost: float = 0.0

    @property
    def coefficients(self) -> HostArray:
        """The core, with an axis for each leg."""
        return np.asarray(self.core.arrange(*([leg] for leg in self.core.legs)))

    def squared_errors(self) -> HostArray:
        """Predict the squared error at each of the `rate.STEPS`."""
        return self.lost + rate.squared_errors(self.core.array)

    def unfolded(self, legs: Iterable[Leg]) -> HostArray:
        legs = list(legs)
        return np.asarray(self.core.arrange(legs, self.core.others(*legs)))

    def change_transform(self, leg: Leg, old: int, new: int) -> None:
        def change(columns: HostArray) -> HostArray:
            return transforms.forward(new, transforms.inverse(old, columns))

        checkpoint()
        if new != old:
            self.core = transforms.applied(change, self.core, [leg], {leg: self.core.length(leg)})

    def add(self, legs: list[Leg], transform: int, directions: HostArray) -> None:
        """Apply reflections to transformed legs, and drop the trailing slices that are small."""
        lengths, name = {leg: self.core.length(leg) for leg in legs}, len(self.bases) + self.ndim
        basis = Basis(lengths, name, transforms.IDENTITY, directions, self.core.length(*legs))
        if len(directions) or len(legs) > 1:
            self.core = core = basis.reduce(self.core)
        else:
            core = Tensor(
                self.core.array, {name if k in legs else k: n for k, n in self.core.legs.items()}
            )
        others = core.others(name)
        columns = core.arrange([name], others)
        parts = np.abs(columns) if np.iscomplexobj(columns) else columns
        peaks = np.maximum(parts.max(axis=1), -parts.min(axis=1))
        large = np.flatnonzero(peaks >= _DROPPED_BELOW * self.step)
        kept = int(large.max(initial=0)) + 1
        self.lost += float(_energies(columns[kept:]).sum(dtype=np.float64))
        self.bases.append(replace(basis.truncated(kept), transform=transform))
        self.core = sliced(core, {name: slice(kept)})


def in_fixed_bases(x: HostArray) -> Analysis:
    """Transform every axis in the way that suits most data."""
    analysis = Analysis(Tensor.of(x), x.ndim)
    for leg, length in analysis.core.legs.items():
        analysis.change_transform(leg, transforms.IDENTITY, _usual_transform(length))
    return analysis


def analysed(x: HostArray, settings: Settings, *, step: float = 0, error: float = 0) -> Analysis:
    """Choose a basis for each axis in turn, and then for pairs of legs, for as long as that pays.

    The choices depend on the step. If an error is given instead, each estimates the step anew.
    """
    tree = in_fixed_bases(x)
    legs = Tensor.of(x).legs
    for leg in sorted(legs, key=legs.__getitem__, reverse=settings.is_reversed):
        tree.step = step or rate.step_for(tree.squared_errors(), error**2)
        usual, energies = _usual_transform(legs[leg]), _energies(columns := tree.unfolded([leg]))
        sample = Sample.of(columns, energies, tree.step)
        kind = best_transform(sample, transforms.inverse(usual, columns[:, sample.places]))
        if kind != usual:
            del columns
            tree.change_transform(leg, usual, kind)
            columns = tree.unfolded([leg])
        directions, _ = learn(columns, energies, sample, settings)
        del columns
        tree.add([leg], kind, directions)
    tree.step = step or rate.step_for(tree.squared_errors(), error**2)
    while len(tree.core.legs) > 3 and _join_a_pair(tree, settings, x.size):
        tree.step = step or rate.step_for(tree.squared_errors(), error**2)
    return tree


def _usual_transform(length: int) -> int:
    return transforms.wavelet(length) if length > 8 else transforms.COSINE


def _join_a_pair(tree: Analysis, settings: Settings, entries: int) -> bool:
    """Give the two legs a basis that gain most by it. Too many legs are joined regardless."""
    legs = sorted(tree.core.legs, key=lambda leg: _first_axis(tree, leg))
    is_crowded = len(legs) > _MOST_LEGS
    pairs = list(itertools.pairwise(legs) if is_crowded else itertools.combinations(legs, 2))
    if is_crowded:
        pairs = [min(pairs, key=lambda pair: tree.core.length(*pair))]
    options: list[tuple[Learnt, tuple[Leg, Leg]]] = []
    for pair in pairs:
        rows = tree.core.length(*pair)
        if is_crowded or tree.core.size * min(rows, tree.core.size // rows) <= _PAIR_WORK * entries:
            energies = _energies(columns := tree.unfolded(pair))
            sample = Sample.of(columns, energies, tree.step)
            options.append((learn(columns, energies, sample, settings), pair))
    if not options:
        return False
    (directions, saving), pair = max(options, key=lambda option: option[0].saving)
    if not is_crowded and saving <= _PAIR_SAVING * rate.costs(tree.unfolded(pair), tree.step).sum():
        return False
    tree.add(list(pair), transforms.IDENTITY, directions)
    return True


def _first_axis(tree: Analysis, leg: Leg) -> int:
    below = next((basis.legs for basis in tree.bases if basis.name == leg), None)
    return min(_first_axis(tree, each) for each in below) if below else int(str(leg))


def _energies(columns: HostArray) -> HostArray:
    """Return the squared norm of each column."""
    return np.asarray(np.einsum("ij,ij->j", columns.conj(), columns).real)
