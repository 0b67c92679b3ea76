"""The cores of the discrete Fourier transform, by Chebyshev interpolation.

With the frequency's bits in reverse order, all that the later cores need to know of the earlier
ones is a number in [0, 1), on which they depend smoothly. A bond interpolates in that number.
"""

import math

import numpy as np

from trring._base.arrays import HostArray
from trring._base.goal import Goal
from trring._base.inputs import require_memory
from trring._check.tolerance import Tolerance
from trring._cores.norm import relative_distance
from trring._cores.rounding import round_cores

# The functions to interpolate turn by at most one period on [0, 1]. At this many Chebyshev nodes
# the error is below 1e-18.
_NODES = 24


def fourier_cores(axes: list[int], goal: Goal, like: HostArray) -> tuple[list[HostArray], float]:
    """Return the flattened cores of the unitary transform, and a bound on their error.

    Core ``k`` is a bit of ``axes[k]``, in the dtype of ``like``.
    """
    ndim, rtol, dtype = max(axes) + 1, goal.rtol, like.dtype
    tolerance = Tolerance(rtol, like, len(axes))
    # The relative errors e of the factors of a Kronecker product come to at most Π(1 + e) − 1.
    total = tolerance.rounding if rtol is None else max(rtol - tolerance.rounding / 4, rtol / 2)
    # Where their bits are interleaved, their ranks multiply.
    cap = goal.max_rank and int((goal.max_rank + 0.5) ** (1 if axes == sorted(axes) else 1 / ndim))
    share = Goal(math.expm1(math.log1p(total) / ndim), cap, goal.seed)
    factors, growth, is_capped = [], 0.0, False
    for axis in range(ndim):
        rounded = round_cores(exact := _interpolated(axes.count(axis)), share, 0)
        factors.append([core.astype(dtype) for core in rounded.cores])
        growth += math.log1p(relative_distance(factors[-1], exact))
        is_capped |= rounded.is_capped
    tolerance.warn_if_missed(error := math.expm1(growth), is_capped=is_capped)

    # A bond carries one index for each axis, and a core passes on those of the other axes.
    cores, ranks = [], [1] * ndim
    for k, axis in enumerate(axes):
        core = factors[axis].pop(0)
        before, after = math.prod(ranks[:axis]), math.prod(ranks[axis + 1 :])
        entries = (len(axes) - k) * core.size * (before * after) ** 2
        require_memory(core, entries, "This transform", "Loosen rtol, or use order='sequential'.")
        first, last = (np.eye(n, dtype=dtype) for n in (before, after))
        wide = np.einsum("ab,cid,ef->aceibdf", first, core, last)
        cores.append(wide.reshape(math.prod(ranks), 4, -1))
        ranks[axis] = core.shape[2]
    return cores, error


def _interpolated(bits: int) -> list[HostArray]:
    nodes = np.sin(np.linspace(0, np.pi / 2, _NODES)) ** 2
    # The number after a core, for each node before it and each bit of the frequency.
    x = (nodes[:, None] + np.arange(2)) / 2
    is_own = np.eye(_NODES, dtype=bool)
    quotients = (x[:, :, None, None] - nodes) / (nodes[:, None] - nodes + is_own)
    lagrange = np.where(is_own, 1, quotients).prod(axis=-1)
    phases = np.exp(-2j * np.pi * x[:, :, None, None] * np.arange(2)[:, None]) / math.sqrt(2)
    cores = [*[phases * lagrange[:, :, None, :]] * (bits - 1), phases]
    cores[0] = cores[0][:1]
    return [core.reshape(len(core), 4, -1) for core in cores]
