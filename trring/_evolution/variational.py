"""Evolution of a train under any operator, by the time-dependent variational principle.

A step is solved as a whole. Each sweep projects the equation on all cores but one, integrates that
one exactly, and passes on a basis that holds its whole path, expanded by the residual. Once the
sweeps agree, the step is done. Nothing is split, so there is no error of an order in the step, and
nothing runs backward in time, which a stiff equation would not bear. The idea is that of Dolgov's
tAMEn (2019), and of the basis-update and Galerkin integrators of Ceruti, Kusch and Lubich (2022).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from trring._base.arrays import epsilon, is_complex, namespace, size, smallest_rank, tails
from trring._base.effort import Exhausted
from trring._base.goal import Goal
from trring._base.progress import Report
from trring._cores.arithmetic import add, as_train
from trring._cores.canonical import left_qr
from trring._cores.contraction import Cores, mirrored, shape_of
from trring._cores.norm import inner, norm, scaled_norm
from trring._cores.operators import exact_product, flattened, unflattened
from trring._evolution.control import GUARD_DIRECTIONS, Run, State
from trring._evolution.weighted import WeightedRing
from trring._kernels.factorizations import singular_pairs, triangle
from trring._kernels.norms import energy
from trring._linalg.exponential import trajectory
from trring._sweeps.engine import Engine, enriched
from trring._sweeps.expansion import Expansion
from trring._values.scalars import scale
from trring_backends import Array

# The path of a step is represented by so many evenly spaced states.
_NODES = 6
# A bond is expanded by so many directions, or by this share of its rank if that is more.
_LEAST_GROWTH, _GROWTH_SHARE = 4, 0.1
# A step that needs more sweeps than this, or whose changes fall more slowly, is taken again.
_MOST_SWEEPS, _SLOWEST_RATE, _RETRY = 6, 0.6, 0.3
# The next step is such that two sweeps should do, by an error of this order, within these factors.
_ORDER, _SHORTEST_NEXT, _LONGEST_NEXT = 4, 0.7, 2.0
# No sweep is trusted to lower the error by more than this factor.
_BEST_RATE = 0.1
# The share of a step's error that its bases and local exponentials may spend.
_BOND_SHARE = 0.5
# However short, a step may spend this share of the tolerance.
_LEAST_SHARE = 0.02


class Variational:
    """An `Integrator` for ``exp(t · operator)``, where the operator is a train."""

    def __init__(self, operator: Cores, is_unitary: bool, report: Report) -> None:
        self._operator, self._report = operator, report
        self._guards = 0 if is_unitary else GUARD_DIRECTIONS
        value, exponent = scaled_norm(flattened(operator))
        #: The root of the mean squared singular value, which sets the size of rounding errors.
        self._gain = float(value) * 2 ** (
            float(exponent) - sum(math.log2(w.shape[1]) for w in operator) / 2
        )

    def __call__(self, start: Cores, times: Sequence[float], goal: Goal, is_control: bool) -> Run:
        run, rng, end = Run(), np.random.default_rng(goal.seed), times[-1]
        state, now = WeightedRing(as_train(start), Goal(0.0), 0).state, 0.0
        length = min(end, (1.5 if is_control else 1) / (self._spread(state.cores) or 1 / end))
        run.noise = epsilon(start[0]) * (self._gain * end + len(start))
        try:
            while now < end:
                length = end - now if end - now < 1.2 * length else length
                stop = end if length == end - now else now + length
                wanted = [time - now for time in times[len(run.states) :] if time < stop]
                noise = 8 * epsilon(start[0]) * (self._gain * length + len(start))
                error = max(
                    (goal.rtol or 0.0) * math.sqrt(max(length / end, _LEAST_SHARE)) / 2, noise
                )
                step = _Step(
                    self._operator, state, [*wanted, length], replace(goal, rtol=error), rng
                )
                if not step.converge() and length > 1e-14 * end:
                    length *= _RETRY
                    continue
                cut = replace(goal, rtol=error / math.sqrt(len(start)))
                *passed, state = (self._truncated(each, cut, run) for each in step.states())
                run.states += [*passed, *[state] * sum(time == stop for time in times)]
                run.discarded = math.hypot(run.discarded, step.error)
                self._report(sum(map(size, state.cores)), math.nan)
                now, length = stop, length * step.next_factor
        except Exhausted:
            run.reached = now
            run.states += [state] * (len(times) - len(run.states))
        return run

    def _truncated(self, state: State, goal: Goal, run: Run) -> State:
        train = WeightedRing(state.cores, goal, self._guards)
        run.discarded = math.hypot(run.discarded, math.sqrt(train.squared_error))
        run.is_capped |= train.is_capped
        return State(train.cores, train.log_scale + state.log_scale)

    def _spread(self, cores: Cores) -> float:
        """Return the rate at which a state of norm 1 turns: the deviation of the operator in it."""
        image = exact_product(self._operator, unflattened(cores, shape_of(cores)))
        mean = complex(inner(cores, image))
        return float(
            norm(add(image, scale(cores, -mean if is_complex(cores[0]) else -mean.real), 0))
        )


class _Step:
    """The sweeps of one step, to within the ``rtol`` of its goal, for some times up to its end."""

    def __init__(
        self,
        operator: Cores,
        start: State,
        times: list[float],
        goal: Goal,
        rng: np.random.Generator,
    ) -> None:
        self._log_scale, self._goal, self._rng = start.log_scale, goal, rng
        self._nodes = sorted({*times, *(times[-1] * k / _NODES for k in range(1, _NODES))})
        self._wanted = [self._nodes.index(time) for time in times]
        self._tolerance = _BOND_SHARE * (goal.rtol or 0.0) / math.sqrt(len(operator))
        cores = unflattened(start.cores, shape_of(start.cores))
        # The engine's target is the start, which every basis holds exactly.
        self._engine = engine = Engine(operator, cores, cores)
        #: The last core that was integrated, at each node, and the logarithms of its norms.
        self._path, self._logs = cores[0][None, ...], np.zeros(1)
        #: How far the last sweep has moved the end of the step.
        self._change = 0.0
        #: The relative error that the step may have left, and the next step's length in its own.
        self.error, self.next_factor = math.inf, 1.0
        engine.turn()
        self._sweep(lambda k: None, lambda k: left_qr(engine.projected_target(k))[0])

    def converge(self) -> bool:
        """Sweep until the end of the step stays as it is. Tell whether it has come to that."""
        rtol, before = self._goal.rtol or 0.0, math.inf
        self._sweep(self._integrate, self._basis_of_path)
        for count in range(2, _MOST_SWEEPS + 1):
            self._change = 0.0
            self._sweep(self._integrate, self._basis_of_path)
            # A change tells the error before the sweep. That after it is smaller by the last rate.
            rate, before = max(self._change / before, _BEST_RATE), self._change
            self.error = math.hypot(rate * self._change, _BOND_SHARE * rtol)
            if count == 2:
                room = (rtol / (rate * self._change + 1e-9 * rtol) / 2) ** (1 / _ORDER)
                self.next_factor = min(max(room, _SHORTEST_NEXT), _LONGEST_NEXT)
            if rate * self._change <= rtol or rate > _SLOWEST_RATE:
                break
        return rate * self._change <= rtol

    def states(self) -> Iterator[State]:
        """Yield the state at each time. The last core that was integrated holds them all."""
        for node in self._wanted:
            (self._engine.cores[0],) = mirrored([self._path[node, ...]], 2)
            yield State(flattened(self._engine.train()), self._log_scale + float(self._logs[node]))

    def _sweep(self, update: Callable[[int], None], basis: Callable[[int], Array]) -> None:
        engine = self._engine
        expand = Expansion(engine, _growth(max(core.shape[0] for core in engine.cores)), self._rng)

        def expanded(k: int, _: None) -> Array:
            rows, rank = (kept := basis(k)).shape
            growth = min(_growth(rank), rows - rank)
            return expand(k, engine.local(k), kept, growth) if growth else kept

        engine.sweep(update, expanded)

    def _integrate(self, k: int) -> None:
        engine, local, before = self._engine, self._engine.local(k), self._engine.cores[k]
        xp = namespace(before)
        start = engine.projected_target(k) @ xp.matrix_transpose(engine.overlaps[k + 1])
        rows, logs = trajectory(
            local.apply,
            local.dense,
            xp.reshape(start, before.shape),
            self._nodes,
            self._tolerance,
            self._goal.deadline,
        )
        self._path = xp.reshape(rows, (-1, *before.shape))
        engine.cores[k], growth = self._path[-1, ...], min(logs[-1] - self._logs[-1], 10)
        gap = math.sqrt(energy(math.exp(growth) * engine.cores[k] - before))
        self._change, self._logs = math.hypot(self._change, gap), logs

    def _basis_of_path(self, k: int) -> Array:
        xp, held = namespace(self._path), left_qr(self._engine.projected_target(k))[0]
        if not (room := held.shape[0] - held.shape[1]):
            return held
        path = xp.reshape(xp.permute_dims(self._path, (1, 2, 3, 0, 4)), (held.shape[0], -1))

        def leading_directions(outside: Array) -> Array:
            wide = triangle(outside) if outside.shape[1] > outside.shape[0] else outside
            leading, values = singular_pairs(wide)
            return leading(
                int(smallest_rank(tails(values**2), len(self._nodes) * self._tolerance**2, room))
            )

        return enriched(held, path, leading_directions)


def _growth(rank: int) -> int:
    return max(_LEAST_GROWTH, int(_GROWTH_SHARE * rank))
