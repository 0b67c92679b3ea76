"""Evolution by gates between neighbours, in the splitting of fourth order of Blanes and Moan.

The bonds fall into two or three layers, within each of which the gates commute.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, groupby
from operator import mul

import numpy as np

import trring_backends as backends
from trring._base.arrays import HostArray, epsilon, like, size, to_host
from trring._base.effort import Exhausted
from trring._base.goal import Goal
from trring._base.progress import Report
from trring._check.tolerance import default_rtol
from trring._cores.arithmetic import as_train
from trring._cores.contraction import Cores, storage_of
from trring._evolution.control import COARSENING, GUARD_DIRECTIONS, Run, State
from trring._evolution.neighbours import NeighbourTerms
from trring._evolution.weighted import WeightedRing
from trring._kernels.norms import energy
from trring._linalg.exponential import scaled_exponential
from trring_backends import Array

# The first half of the method S6: the shares of a step that go through the layers forth and back.
_SHARES = (
    0.0792036964311957,
    0.1303114101821663,
    0.22286149586760773,
    -0.36671326904742574,
    0.32464818868970624,
    0.10968847787674973,
)
# A typical error for each unit of time and of √bonds, with steps of 1, in the terms' own units.
_ERROR_CONSTANT = 2e-4
# The longest step of a control run, in those units. Beyond it, errors do not follow the order.
_LONGEST_STEP = 2.0

# Gates that are not unitary spoil the weights. Those are renewed once they may be this far off.
_MOST_DRIFT = 0.7


class _Unfaithful(Exception):
    """The weights of a ring no longer tell its errors, or a train would be smaller."""


class Splitting:
    """An `Integrator` for ``exp(t · terms)``."""

    def __init__(self, terms: NeighbourTerms, is_unitary: bool, report: Report) -> None:
        self._shift, self._is_unitary, self._report = terms.shift, is_unitary, report
        self._rows, count = [len(site) for site in terms.sites], len(terms.sites)
        degrees = np.bincount(
            [(k + j) % count for k in terms.couplings for j in (0, 1)], minlength=count
        )
        self._lone = {k: site for k, site in enumerate(terms.sites) if not degrees[k]}
        self._terms = {}
        for k, coupling in terms.couplings.items():
            a, b = (terms.sites[j] / degrees[j] for j in (k, (k + 1) % count))
            self._terms[k] = coupling + np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b)
        colours = {k: 2 if k == count - 1 and count % 2 else k % 2 for k in self._terms}
        self._layers = [
            [k for k in colours if colours[k] == c] for c in sorted({*colours.values()})
        ]
        self._gates: dict[tuple[bytes, float], tuple[Array, float]] = {}
        self._is_train, self._drift = False, 0.0
        hermitian_parts = (term + term.conj().T for term in self._terms.values())
        self._growth_rate = max((np.linalg.norm(part, 2) for part in hermitian_parts), default=0)
        #: The largest norm of a term that does not commute with all others, or else zero.
        self.rate = (
            max(np.linalg.norm(term, 2) for term in self._terms.values())
            if len(self._layers) > 1
            else 0.0
        )

    def steps(self, time: float, error: float) -> int:
        """Guess how many steps keep to an error. The number is even, and a control takes half."""
        span = self.rate * time
        density = (_ERROR_CONSTANT * math.sqrt(len(self._terms)) * span / error) ** 0.25
        # Halving the error must add steps even where the longest step sets their number.
        least = 2 / _LONGEST_STEP * max(1, (1e-4 / error) ** 0.125)
        return 2 * max(math.ceil(span * max(density, least) / 2), 1)

    def __call__(self, start: Cores, times: Sequence[float], goal: Goal, is_control: bool) -> Run:
        error = (goal.rtol or 0.0) / (COARSENING if is_control else 1)
        steps = self.steps(times[-1], error) // (2 if is_control else 1)
        cuts = len(_SHARES) * steps * max(len(self._terms), 1)
        each = replace(goal, rtol=(goal.rtol or 0.0) / math.sqrt(cuts))
        try:
            run = self._run(start, times, steps, each)
        except _Unfaithful:
            self._is_train = True
            run = self._run(start, times, steps, each)
        rates = [
            np.abs(term).sum(axis=0).max() for term in (*self._lone.values(), *self._terms.values())
        ]
        run.noise = epsilon(start[0]) * math.sqrt(cuts + times[-1] ** 2 * np.sum(np.square(rates)))
        return run

    def _run(self, start: Cores, times: Sequence[float], steps: int, goal: Goal) -> Run:
        start = as_train(start) if self._is_train or len(start) < 3 else start
        ring = WeightedRing(start, Goal(0.0), 0 if self._is_unitary else GUARD_DIRECTIONS)
        _require_close(ring, State(start, 0.0), goal)
        ring.goal, self._drift = goal, 0.0
        run, length, done = Run(), times[-1] / steps, 0
        try:
            self._test(ring, goal.seed)
            for time in times:
                while (done + 1) * length <= time * (1 + 1e-15):
                    self._step(ring, length, goal)
                    done += 1
                # Other times branch off, so that they change neither the steps nor their error.
                self._step(
                    branch := ring.branch(), max(time - done * length, 0) * (time < times[-1]), goal
                )
                self._test(branch, goal.seed)
                run.states.append(self._finished(branch.state, time))
                run.is_capped |= branch.is_capped
                run.discarded = max(run.discarded, math.sqrt(branch.squared_error))
        except Exhausted:
            run.reached = done * length
            run.states += [self._finished(ring.state, run.reached)] * (len(times) - len(run.states))
        return run

    def _step(self, ring: WeightedRing, length: float, goal: Goal) -> None:
        if not length:
            return
        goal.deadline.require()
        order = range(len(self._layers))
        shares = enumerate((*_SHARES, *_SHARES[::-1]))
        stages = [(layer, share) for k, share in shares for layer in order[:: -1 if k % 2 else 1]]
        for layer, group in groupby(stages, key=lambda stage: stage[0]):
            self._apply(ring, self._layers[layer], length * sum(share for _, share in group))
        self._report(storage := sum(map(size, ring.cores)), math.nan)
        if (
            not self._is_train
            and ring.cores[0].shape[0] > 1
            and storage > _train_storage(self._rows)
        ):
            raise _Unfaithful

    def _apply(self, ring: WeightedRing, layer: list[int], time: float) -> None:
        for k in layer:
            gate, growth = self._gate(self._terms[k], time, ring.cores[k])
            ring.log_scale += growth
            if self._is_train and k == len(self._rows) - 1:
                ring.apply_between_ends(*_end_factors(gate, self._rows[0], self._rows[-1]))
            else:
                ring.apply(k, gate)
        self._drift += abs(time) * self._growth_rate
        if self._drift > _MOST_DRIFT:
            before, self._drift = ring.state, 0.0
            ring.orthogonalize()
            _require_close(ring, before, ring.goal)
            self._test(ring, ring.goal.seed)

    def _gate(self, term: HostArray, time: float, core: Array) -> tuple[Array, float]:
        if (key := (term.tobytes(), time)) not in self._gates:
            gate, growth = scaled_exponential(time * term)
            self._gates[key] = like(core, gate), growth
        return self._gates[key]

    def _test(self, ring: WeightedRing, seed: int) -> None:
        if not (ring.is_faithful(seed) and (self._is_unitary or ring.has_its_norm())):
            raise _Unfaithful

    def _finished(self, state: State, time: float) -> State:
        """Apply what commutes with everything: the shift, and the axes that nothing couples."""
        cores, log_scale = list(state.cores), state.log_scale + time * self._shift.real
        for k, term in self._lone.items():
            gate, growth = self._gate(term, time, cores[k])
            length = math.sqrt(energy(core := gate @ cores[k]) / energy(cores[k])) or 1.0
            cores[k], log_scale = core / length, log_scale + growth + math.log(length)
        if self._shift.imag:
            cores[0] = cores[0] * cmath.exp(1j * time * self._shift.imag)
        return State(cores, log_scale)


def _require_close(ring: WeightedRing, before: State, goal: Goal) -> None:
    """Round a ring, sweeps can shrink a whole term out of sight, as in a sum of two states."""
    if before.cores[0].shape[0] > 1:
        cuts = 2 * math.sqrt(len(ring.cores)) * (goal.rtol or 0.0)
        noise = default_rtol(ring.cores[0], len(ring.cores))
        allowed = max(cuts, 2 * math.sqrt(ring.squared_error) * ring.is_capped, noise)
        if not before.distance(ring.state, goal.seed) <= allowed:
            raise _Unfaithful


def _end_factors(gate: Array, first: int, last: int) -> tuple[Array, Array]:
    """Write a gate on the last axis and the first as a sum of products: ``first[a] ⊗ last[a]``."""
    backend = backends.get(gate)
    xp = backend.xp
    matrix = xp.permute_dims(xp.reshape(gate, (last, first, last, first)), (1, 3, 0, 2))
    u, values, vh = backend.svd(xp.reshape(matrix, (first**2, -1)))
    count = int(np.sum((read := to_host(values)) > 4 * epsilon(gate) * read[0]))
    heads = xp.matrix_transpose(u[:, :count] * values[:count])
    return xp.reshape(heads, (count, first, first)), xp.reshape(vh[:count, :], (count, last, last))


def _train_storage(shape: Sequence[int]) -> int:
    """Return the storage of a train that can hold any array."""
    before = list(accumulate(shape, mul, initial=1))
    return storage_of(shape, [min(rows, before[-1] // rows) for rows in before[:-1]])
