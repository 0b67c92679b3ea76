"""Coding a ring or a network from its cores."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from trring._base import margins
from trring._base.scaling import times_two_to
from trring._check.factored import is_zero, measured
from trring._check.tally import Tally
from trring._check.tolerance import Tolerance
from trring._codec.format.block import Block, Coded, working_dtype
from trring._codec.format.gaps import Gaps
from trring._codec.format.network import LEVELS_PER_OCTAVE, Network, weighted
from trring._codec.search.bounds import Request
from trring._codec.search.learning import Settings
from trring._codec.search.modelling import coding
from trring._codec.search.steps import Draft, largest_within
from trring._graph.distance import distance, scaled_norm
from trring._graph.exchange import NetworkCores, to_scaled
from trring._graph.messages import Messages, cut_between, spanning_tree, walk
from trring._graph.network import TensorNetwork
from trring._graph.rounding import round_network
from trring._graph.scaled import ScaledNetwork, laid_out

# The shares of the tolerance with which the ranks are lowered first: by default, and then others.
_ROUNDING_SHARES = (0.3, 0.1, 0.6)
# A core of up to this many bytes is stored, since its model would take as many.
_STORED_BYTES = 64
# Messages round a cycle depend on themselves, and settle in a few walks.
_WALKS = 3


class NetworkDraft:
    """A network whose cores are ready to be quantised, with one step for all."""

    def __init__(self, net: ScaledNetwork, dtype: np.dtype[Any], seed: int) -> None:
        self._network, self._exponent = in_canonical_gauge(net)
        cores = [np.asarray(core) for core in self._network.cores]
        can_store = np.can_cast(np.float32, dtype) and dtype.kind in "fc"
        self._stored = {
            k: core.astype(dtype)
            for k, core in enumerate(cores)
            if can_store and core.size * dtype.itemsize <= _STORED_BYTES
        }
        coded = [core for k, core in enumerate(cores) if k not in self._stored]
        factors = [tuple((length,) for length in core.shape) for core in coded]
        self._draft = Draft(coded, factors, Settings(seed)) if coded else None

    def within(self, rtol: float) -> Coded:
        """Quantise with the step that is predicted to leave a relative error."""
        trees = iter(self._draft.within(rtol) if self._draft else [])
        numbers = range(len(self._network.cores))
        cores = [self._stored[k] if k in self._stored else next(trees) for k in numbers]
        return Coded(replace(self._network, cores=cores), self._exponent)


def in_canonical_gauge(net: ScaledNetwork) -> tuple[Network, int]:
    """Return cores of about norm 1, in which an error is about as large as in the whole array.

    Each edge is turned to its singular vectors, and both ends get its singular values (Vidal's
    gauge). That is exact on a tree. The result is to be multiplied by two to the given power.
    """
    tree = spanning_tree(net)
    chords = [pair for pair in net.ranks if not tree.has_edge(*pair)]
    messages, steps = Messages(net, tree, 0), walk(tree, 0, chords)
    for u, v, _ in steps * (_WALKS if chords else 1):
        messages.send(u, v)
    levels = {}
    for pair in net.ranks:
        # The least that can be allowed: the factors divide by the singular values.
        limit = net.limit(4 * np.finfo(float).eps ** 2)
        if cut := cut_between(*messages.pair(*pair), limit, always=True):
            messages.apply(*pair, cut.first, cut.second)
        weights = np.linalg.norm(messages.triangles[pair], axis=0)
        logs = np.log2(np.maximum(weights / (weights.max() or 1), 2.0**-60))
        if len(weights) > 1:
            levels[pair] = np.rint(LEVELS_PER_OCTAVE * logs).astype(int)
    cores, _ = laid_out(weighted(messages.nodes, levels, 1), net.ndim)
    shifts = [round(math.log2(np.linalg.norm(core) or 1)) for core in cores]
    cores = [core * 2.0**-shift for core, shift in zip(cores, shifts, strict=True)]
    return Network(net.ndim, levels, cores), net.exponent + sum(shifts)


def encode_network(net: TensorNetwork, request: Request) -> tuple[bytes, Tally]:
    """Code a network on the host. Its cores are stored if no coding is smaller and in bounds."""
    dtype, gaps, source = np.dtype(net.dtype), Gaps(net.shape), _in_double(net)
    norm, exponent = scaled_norm(source)
    tally = Tally(math.prod(net.shape), exponent, norm, 0.0, 0.0)
    best = Block(dtype, gaps, Coded(Network.exact(net.cores, net.ndim, net.edges), 0)).to_bytes(
        coding
    )
    allowed = request.allowed(tally)
    if request.max_error is not None:
        allowed = min(allowed, times_two_to(request.max_error, -exponent))
    if not norm and is_zero(NetworkCores.of(source)):
        return best, tally
    # Terms that cancel may leave a norm of zero, and then nothing but noise.
    rtol = min(allowed / norm, 2) if norm else request.rtol or 0.0
    noise = _noise(source, np.dtype(float)) if norm else math.inf
    tolerance = Tolerance(rtol, net.cores[0], len(net.cores), "The relative error of decoding")
    if noise > tolerance.rounding:
        tolerance.warn_if_missed(noise, noise=noise)
    with suppress(MemoryError):
        for coded, error in _codings(source, dtype, rtol - 2 * noise, request):
            if len(data := Block(dtype, gaps, coded).to_bytes(coding)) < len(best):
                best, tally = data, tally._replace(error=error * norm, largest=math.nan)
    return best, tally


def left_after_expanding(net: TensorNetwork, request: Request) -> Request | None:
    """Take the rounding of a network's dense array off the bounds, unless it is much of one."""
    norm, exponent = scaled_norm(source := _in_double(net))
    relative = _noise(source, np.dtype(net.dtype)) if norm else math.inf
    absolute = times_two_to(relative * norm, exponent)
    noises = relative, absolute / math.sqrt(math.prod(net.shape)), absolute
    left = {}
    for name, noise in zip(("rtol", "rmse", "max_error"), noises, strict=True):
        if (bound := getattr(request, name)) is not None:
            if not noise < bound / 2:
                return None
            left[name] = (bound - noise) / (1 + relative)
    return replace(request, **left)


def _in_double(net: TensorNetwork) -> ScaledNetwork:
    exact = Network.exact(net.cores, net.ndim, net.edges)
    return to_scaled(exact.nodes(working_dtype(np.dtype(net.dtype), False)), net.ndim)


def _noise(net: ScaledNetwork, dtype: np.dtype[Any]) -> float:
    """Estimate the relative error of contracting a network in some precision."""
    cores = NetworkCores.of(net)
    return measured(cores, cores, float(np.finfo(dtype).eps))[1]


def _codings(
    source: ScaledNetwork, dtype: np.dtype[Any], rtol: float, request: Request
) -> Iterator[tuple[Coded, float]]:
    """Yield codings that were measured to be within a tolerance, each with its error."""
    rtol -= margins.DECODED_NORM_UNITS * float(np.finfo(dtype).eps) * math.sqrt(len(source.nodes))
    if not rtol > 0:
        return
    for share in _ROUNDING_SHARES if request.is_thorough else _ROUNDING_SHARES[:1]:
        draft = NetworkDraft(round_network(source, share * rtol).net, dtype, request.seed)

        def attempt(aim: float, draft: NetworkDraft = draft) -> tuple[float, tuple[Coded, float]]:
            coded = draft.within(aim)
            coded = replace(coded, value=(network := cast(Network, coded.value).trimmed()))
            net = to_scaled(network.nodes(source.like.dtype), source.ndim)
            error = distance(replace(net, exponent=net.exponent + coded.exponent), source, rtol)
            return error + _noise(net, dtype), (coded, error)

        if found := largest_within(attempt, rtol, rtol):
            yield found
        if not request.deadline.allows():
            return
