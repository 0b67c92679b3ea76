"""Projecting each axis on a few basis vectors, so that a search can work on a small core."""

from dataclasses import dataclass, replace

from trring._base.arrays import conj, namespace, rotated, size
from trring._base.thresholds import THRESHOLDS
from trring._check.tolerance import allowed_fraction
from trring._kernels.products import project
from trring._kernels.unfolding import unfold
from trring._svd.problem import Candidate, Problem
from trring_backends import Array

# A projection pays for its pass over the data only if it keeps at most this share of the axis.
_MAX_KEPT = 0.8


@dataclass(frozen=True)
class Shrunk:
    """A problem on a Tucker core, with the way back."""

    #: Its budget is what the projections left, and it counts storage at the full lengths.
    problem: Problem
    #: For each axis, orthonormal columns, or None if the axis was left alone.
    bases: tuple[Array | None, ...]
    #: A bound on the squared error of the projections. It adds to that of any ring for the core.
    squared_error: float

    def lift(self, candidate: Candidate) -> Candidate:
        """Turn a ring for the core into one for the array."""
        cores = tuple(
            core if basis is None else basis @ core
            for basis, core in zip(self.bases, candidate.cores, strict=True)
        )
        return replace(
            candidate, cores=cores, squared_error=candidate.squared_error + self.squared_error
        )


def shrink(problem: Problem, share: float) -> Shrunk:
    """Run a sequentially truncated HOSVD that spends at most about ``share`` of the budget."""
    core, shape = problem.x, list(problem.shape)
    # Below rounding noise no direction can be told from any other.
    noise = allowed_fraction(None, core, 1) * problem.norm_squared / 4
    allowed = max(share * problem.allowed, min(noise * len(shape), problem.allowed / 4))
    bases: list[Array | None] = [None] * len(shape)
    spent, leading = 0.0, 0
    for axis, length in enumerate(problem.shape):
        if length <= THRESHOLDS.short_axis:
            continue
        order = rotated(shape, leading)
        unfolding = unfold(core, order, (axis - leading) % len(shape))
        limit = problem.limit((allowed - spent) / (len(shape) - axis), int(_MAX_KEPT * length))
        truncation = problem.analyse(unfolding, limit, gives_up_at_cap=True)
        if truncation.squared_errors[truncation.rank] <= limit.allowed:
            bases[axis], shape[axis] = truncation.basis(truncation.rank), truncation.rank
            spent += truncation.squared_errors[truncation.rank]
            core, leading = _project_and_rotate(unfolding, bases[axis]), (axis + 1) % len(shape)
    if size(core) < size(problem.x):
        core = unfold(core, rotated(shape, leading), -leading % len(shape))
    inner = replace(
        problem,
        x=namespace(core).reshape(core, tuple(shape)),
        allowed=problem.allowed - spent,
        lengths=problem.lengths or problem.shape,
    )
    return Shrunk(inner, tuple(bases), float(spent))


def _project_and_rotate(unfolding: Array, basis: Array) -> Array:
    """Project the leading axis and put it last, so that the next one leads."""
    return conj(project(unfolding, basis))
