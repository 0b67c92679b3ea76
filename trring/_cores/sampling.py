"""Drawing indices of a ring with probability |entry|² or entry, one axis after another."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, eye, like, namespace, rotated, spans, take, to_host
from trring._base.integers import thinnest
from trring._cores.balancing import rebalanced
from trring._cores.chain import cut_open_level
from trring._cores.contraction import Cores, left_unfolding, ranks_of, shape_of
from trring._cores.norm import closed_energy, closed_factors

#: Given the energy of each prefix (row) with each next index (column), returns those to keep, as
#: flat positions.
Choose = Callable[[HostArray], HostArray]

# An approximation of a density is a little negative here and there. Up to this share, that counts
# as zero.
_NEGATIVE_SHARE = 0.01


class Marginals:
    """The energy of a ring's entries that begin with given indices, from its thinnest bond on.

    A prefix is a product of slices, with the open bond's index. What follows it is replaced by a
    triangular factor, so no digits are lost to squaring.

    Attributes
    ----------
    log_norm : float
        The natural logarithm of the ring's norm.
    """

    def __init__(self, cores: Cores) -> None:
        self._bond = thinnest(ranks_of(cores))
        chain = cut_open_level(rotated(cores, self._bond))
        xp, self._ends = namespace(cores[0]), chain.open_rank
        self._cores, self._factors = list(chain.cores), chain.factors[1:]
        if self._ends > 1:
            self._factors = list(map(left_unfolding, closed_factors(chain)))[::-1]
        factor = xp.reshape(self._factors[0], (self._ends, self._cores[0].shape[2], -1))
        total = float(closed_energy(self._cores[0], factor))
        self.log_norm = (
            math.log(total) / 2 + math.log(2) * float(chain.exponent) if total else -math.inf
        )

    def walk(self, choose: Choose, *, keeps_scale: bool) -> HostArray:
        """Extend prefixes over all axes, and return the indices that were kept to the end.

        Unless it ``keeps_scale``, energies can be compared only within a row.
        """
        xp, ends = namespace(self._cores[0]), self._ends
        state, steps = eye(self._cores[0], ends), []
        for core, factor in zip(self._cores, self._factors, strict=True):
            rank, length, following = core.shape
            product = xp.reshape(state, (-1, rank)) @ xp.reshape(core, (rank, -1))
            product = xp.moveaxis(xp.reshape(product, (-1, ends, length, following)), 1, 2)
            product = xp.reshape(product, (-1, ends * following))
            reduced = product @ factor
            energies = to_host(xp.real(xp.vecdot(reduced, reduced)))
            kept = choose(energies.reshape(-1, length))
            norms = np.sqrt(energies[kept].max(keepdims=True) if keeps_scale else energies[kept])
            state = take(product, kept, axis=0) / like(core, np.where(norms, norms, 1))[:, None]
            steps.append(np.divmod(kept, length))
        rows, columns = np.arange(len(kept)), []
        for parents, indices in reversed(steps):
            columns.append(indices[rows])
            rows = parents[rows]
        return np.roll(np.stack(columns[::-1], axis=1), self._bond, axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> HostArray:
        """Draw ``count`` independent indices. For a ring of zeros, they mean nothing."""
        cores = self._cores
        width = max(shape_of(cores)) * self._ends * max(ranks_of(cores))

        def choose(samples: int, energies: HostArray) -> HostArray:
            totals, length = np.cumsum(energies, axis=1), energies.shape[1]
            levels = (1 - rng.random(samples)) * totals[:, -1]
            if len(totals) == 1:
                return np.asarray(np.searchsorted(totals[0], levels))
            return np.asarray(length * np.arange(samples) + (totals < levels[:, None]).sum(axis=1))

        step = max(backends.get(cores[0]).block_size(cores[0]) // width, 1)
        sizes = (span.stop - span.start for span in spans(count, step))
        blocks = [self.walk(partial(choose, samples), keeps_scale=False) for samples in sizes]
        return np.concatenate([np.empty((0, len(cores)), dtype=np.int64), *blocks])


def draw_from_density(cores: Cores, count: int, rng: np.random.Generator) -> HostArray:
    """Draw indices with a probability proportional to the entries of a real ring."""
    bond = thinnest(ranks_of(cores))
    cores = [to_host(core) for core in rotated(rebalanced(cores), bond)]
    afters = [np.eye(len(cores[0]))]
    for core in cores[:0:-1]:
        after = core.sum(axis=1) @ afters[-1]
        afters.append(after / (np.abs(after).max() or 1))
    step, blocks = max(2**20 // (max(shape_of(cores)) + max(ranks_of(cores)) ** 2), 1), []
    for span in spans(count, step):
        states, columns, negative = np.eye(len(cores[0]))[None], [], 0.0
        for core, after in zip(cores, afters[::-1], strict=True):
            sums = np.einsum("aib,bc->cai", core, after).reshape(-1, core.shape[1])
            masses = states.reshape(len(states), -1) @ sums
            totals = np.cumsum(np.maximum(masses, 0), axis=1)
            negative += _negative_share(masses)
            if negative > _NEGATIVE_SHARE:
                raise ValueError(
                    "With power=1 the ring must be a density, but much of it is negative or all "
                    "of it is zero. Approximate it more closely, or draw from its square root with "
                    "power=2."
                )
            levels = (1 - rng.random(span.stop - span.start)) * totals[:, -1]
            columns.append((totals < levels[:, None]).sum(axis=1))
            states = states @ np.moveaxis(core[:, columns[-1]], 1, 0)
            states /= np.maximum(
                np.abs(states).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny
            )
        blocks.append(np.roll(np.stack(columns, axis=1), bond, axis=1))
    return np.concatenate([np.empty((0, len(cores)), dtype=np.int64), *blocks])


def _negative_share(masses: HostArray) -> float:
    """Return the mean share of each row's magnitude that is not positive."""
    whole = np.maximum(np.abs(masses).sum(axis=1), np.finfo(float).tiny)
    return float(np.mean(1 - np.maximum(masses, 0).sum(axis=1) / whole))
