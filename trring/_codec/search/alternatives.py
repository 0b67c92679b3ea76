"""What a thorough search tries besides the default: reshapes, other choices, fitted networks."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from trring._base.arrays import HostArray
from trring._base.goal import Goal
from trring._base.inputs import in_double
from trring._base.integers import divisors
from trring._base.progress import silent
from trring._codec.format.tree import Factors
from trring._codec.search.bounds import Request
from trring._codec.search.learning import Settings
from trring._graph.scaled import ScaledNetwork
from trring._graph.tensor import Tensor
from trring._graph_search.dense_source import DenseSource
from trring._graph_search.stages import smallest_network

# Axes from this length on are reshaped, into factors of about each of these lengths.
_LONG_AXIS, _FACTOR_LENGTHS = 64, (1024, 128, 32, 8, 4)
# A network is fitted to this share of the error, and its quantisation spends the rest.
_FITTED_SHARE = 0.85


def reshapes(shape: Sequence[int]) -> list[Factors]:
    """List ways to split the longest axis, or all long ones, into factors."""
    longest, found = int(np.argmax(shape)), list[Factors]()
    for length, is_alone in itertools.product(_FACTOR_LENGTHS, (True, False)):
        splits = (n >= _LONG_AXIS and (k == longest or not is_alone) for k, n in enumerate(shape))
        pairs = zip(shape, splits, strict=True)
        found.append(tuple(_factors(n, length) if is_split else (n,) for n, is_split in pairs))
    return [factors for factors in dict.fromkeys(found) if max(map(len, factors)) > 1]


def variants(seed: int) -> list[Settings]:
    """List the other ways to choose bases."""
    prices, default = (0.5, Settings().price, 1.0), Settings(seed)
    every = itertools.starmap(Settings, itertools.product([seed], prices, (False, True)))
    return [settings for settings in every if settings != default]


def fitted_networks(x: HostArray, error: float, request: Request) -> Iterator[ScaledNetwork]:
    """Yield the network of fewest scalars that `compress` finds, if the array has enough axes."""
    if sum(length > 1 for length in x.shape) < 3:
        return
    request.deadline.require()
    rtol = _FITTED_SHARE * error / float(np.linalg.norm(x))
    source = DenseSource(x, Goal(rtol, None, request.seed, request.deadline.part(0.9)), "encode")
    net = source.unscaled(smallest_network(source, silent).net)
    yield net.with_nodes(Tensor(in_double(node.array), node.legs) for node in net.nodes)


def _factors(length: int, aim: int) -> tuple[int, ...]:
    """Split a length into even factors of about a given size, as far as its divisors allow."""
    factors = []
    for left in range(max(round(math.log(length, aim)), 1), 1, -1):
        root = length ** (1 / left)
        factor = min(divisors(length), key=lambda divisor: abs(math.log(divisor / root)))
        factors.append(factor)
        length //= factor
    return tuple(factor for factor in (length, *factors) if factor > 1)
