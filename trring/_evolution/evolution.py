"""The choice of a method for an evolution, and the rounding of its results."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import trring_backends as backends
from trring._base.arrays import rotated
from trring._base.goal import Goal
from trring._base.integers import thinnest
from trring._base.progress import Report
from trring._check.tolerance import default_rtol
from trring._cores.balancing import rebalanced
from trring._cores.contraction import Cores, ranks_of, shape_of
from trring._cores.factored import Rounded
from trring._cores.norm import relative_distance
from trring._cores.operators import adjoint_cores, flattened, unflattened
from trring._cores.rounding import round_cores
from trring._evolution.control import ROUNDING_SHARE, Integrator, Run, State, controlled
from trring._evolution.neighbours import NeighbourTerms, neighbour_terms
from trring._evolution.splitting import Splitting
from trring._evolution.variational import Variational
from trring._operator.paths import opened
from trring._values.scalars import scale

# The rows of the largest gate: if gates were asked for, and if they are to be the better choice.
_LARGEST_GATE, _LARGEST_QUICK_GATE = 4096, 256
# An operator that needs more steps of gates than this is stiff.
_MOST_STEPS = 1000
# A tolerance of fewer times the rounding noise leaves nothing to save.
_LEAST_ROUNDING = 100


@dataclass(frozen=True)
class Evolution:
    """Rounded states, the run that they come from, its estimated error, and its method."""

    rings: list[Rounded]
    run: Run
    estimate: float
    method: str


def evolution(
    operator: Cores,
    start: Cores,
    times: Sequence[complex],
    goal: Goal,
    report: Report,
    *,
    method: str,
    noise: float,
    normalize: bool,
) -> Evolution:
    """Evolve to times that lie on one ray from zero, in ascending order of their size.

    The cores are in double precision. ``noise`` is the operator's relative rounding error.
    """
    shape, bond = shape_of(start), 0
    # From here on, time is real and ends at 1.
    flat = rebalanced(scale(flattened(operator), times[-1]))
    fractions = [abs(time) / abs(times[-1]) for time in times]
    integrator: Integrator | None = None
    if method != "tdvp":
        on_host = unflattened([backends.get(core).to_numpy(core) for core in flat], shape)
        terms = neighbour_terms(
            on_host, noise, _LARGEST_GATE if method == "gates" else _LARGEST_QUICK_GATE
        )
        if terms is None and method == "gates":
            raise ValueError(
                "method='gates' needs terms that act on one axis or on two neighbours, "
                f"of at most {_LARGEST_GATE} rows together. op has others. Use method='tdvp'."
            )
        if terms:
            is_unitary = _is_skew(terms, noise)
            splitting = Splitting(terms, is_unitary, report)
            if method == "gates" or splitting.rate <= _MOST_STEPS:
                integrator, method = splitting, "gates"
    if integrator is None:
        negative = flattened(adjoint_cores(unflattened(scale(flat, -1.0), shape)))
        is_unitary, bond = relative_distance(negative, flat) <= noise, thinnest(ranks_of(start))
        train = opened(rotated(unflattened(flat, shape), bond))
        integrator, method = Variational(train, is_unitary, report), "tdvp"

    run, estimate = controlled(
        integrator,
        rotated(start, bond),
        fractions,
        goal,
        is_unitary=is_unitary,
        normalize=normalize,
    )
    rings = [rounded(state, goal, normalize).rolled(-bond) for state in run.states]
    return Evolution(rings, run, estimate, method)


def _is_skew(terms: NeighbourTerms, noise: float) -> bool:
    matrices = [*terms.sites, *terms.couplings.values()]
    largest = max(np.abs(matrix).max() for matrix in matrices)
    return all(np.abs(matrix + matrix.conj().T).max() <= noise * largest for matrix in matrices)


def rounded(state: State, goal: Goal, normalize: bool) -> Rounded:
    """Spend what the steps have left of the tolerance."""
    ring, rtol = Rounded(state.cores), ROUNDING_SHARE * (goal.rtol or 0.0)
    if rtol > _LEAST_ROUNDING * default_rtol(state.cores[0], len(state.cores)) or max(
        ranks_of(state.cores)
    ) > (goal.max_rank or math.inf):
        ring = round_cores(state.cores, replace(goal, rtol=min(rtol, 0.25)))
    state = State(ring.cores, state.log_scale)
    return replace(ring, cores=(state.normalized() if normalize else state).scaled())
