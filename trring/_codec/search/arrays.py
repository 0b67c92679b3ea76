"""Coding whatever a user passes: block by block and in parallel, under one tolerance."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, reduce
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
from array_api_compat import is_dask_array

import trring_backends as backends
from trring._base import margins
from trring._base.arrays import HostArray
from trring._base.inputs import convert, is_chunked, without_mask
from trring._base.progress import Report, silent
from trring._base.scaling import require_finite
from trring._base.tracing import require_untraced
from trring._check.tally import Tally
from trring._chunked.cluster import require_known_shape
from trring._codec.format.block import DTYPES
from trring._codec.format.layout import BLOCK_ENTRIES, Layout, regular_chunks
from trring._codec.search import rate
from trring._codec.search.block_search import is_hurried
from trring._codec.search.bounds import Request
from trring._codec.search.chunking import chunks_for
from trring._codec.search.encoder import encode_block
from trring._codec.search.interruption import run_until
from trring._codec.search.network_encoder import encode_network, left_after_expanding
from trring._codec.search.source import Measured, Source
from trring._codec.search.special import Extremes
from trring._graph.network import TensorNetwork
from trring._ring.ring import TensorRing
from trring._values.container import Container

T = TypeVar("T")
Blocks = Iterator[tuple[bytes, Measured]]

# The memory that coding takes for each entry of a real block, at worst, and the smallest block.
_BYTES_PER_ENTRY, _FEWEST_ENTRIES = 128, 2**12
# Dask is given so many blocks at a time, since their bytes wait until all are done.
_DASK_BATCH = 256
# This share of the error is divided evenly among the entries, in case a prediction is too low.
_EVEN_SHARE = 0.01
# From this rtol on, single precision is enough to predict the errors.
_SINGLE_RTOL = 1e-4


class Encoding(NamedTuple):
    """How an array is divided, and its blocks in order, coded as they are asked for.

    ``far`` counts the values that were found to be marks, though nothing declares them.
    """

    layout: Layout
    blocks: Blocks
    far: Mapping[Any, int] = {}


class _Survey(NamedTuple):
    """What the first pass learns of a block."""

    tally: Tally
    squared_errors: HostArray
    is_masked: bool
    extremes: Extremes


@np.errstate(all="ignore")
def encode_array(x: Any, request: Request, report: Report = silent) -> Encoding:
    """Begin to code an array, a ring or a network."""
    if request.max_rel_error is not None:
        request = replace(
            request, special=replace(request.special, kept=(*request.special.kept, 0))
        )
    if isinstance(x, Container):
        return _encode_value(x, request)
    if is_dask_array(x):
        require_known_shape(x)
    x = x if is_chunked(x) else _on_host(x)
    dtype = _on_host(_specimen(x)).dtype if is_chunked(x) else x.dtype
    layout = layout_for(tuple(map(int, x.shape)), dtype, request)
    if layout.count <= 1:
        if is_chunked(x):
            x = _on_host(x.compute() if is_dask_array(x) else x[(slice(None),) * len(x.shape)])
        source = Source(x, request.special)
        if far := _extremes(source, request).far():
            source = Source(x, request.special.marking(far))
        blocks = (_encode_whole(source, request, report) for _ in range(layout.count))
        return Encoding(replace(layout, is_masked=np.ma.isMaskedArray(x)), blocks, far)

    workers = _workers(layout, request)
    each = partial(_on_cluster if is_dask_array(x) else _in_threads, x, layout, workers)
    surveys = list(each(_survey, [request] * layout.count))
    if far := Extremes.total(survey.extremes for survey in surveys).far():
        request = replace(request, special=request.special.marking(far))
        surveys = list(each(_survey, [request] * layout.count))
    layout = replace(layout, is_masked=any(survey.is_masked for survey in surveys))
    # Each block's share of the time is set as its turn comes.
    shares = (min(workers / left, 1) for left in range(layout.count, 0, -1))
    requests = (replace(request, deadline=request.deadline.part(share)) for share in shares)
    tasks = zip(requests, _allowances(surveys, request), strict=True)
    return Encoding(layout, each(_encode_part, tasks), far)


def layout_for(shape: tuple[int, ...], dtype: np.dtype[Any], request: Request) -> Layout:
    """Divide an array into blocks. They depend on no machine."""
    entries, room = BLOCK_ENTRIES, request.max_memory
    if room is not None:
        entries = int(max(min(room / _width(dtype) / 2, entries), _FEWEST_ENTRIES))
    layout = Layout(chunks_for(shape, request.chunks, entries), dtype.name)
    if room is not None and math.prod(layout.block) > 2 * entries:
        raise ValueError(
            f"Chunks of shape {layout.block} need more than max_memory, {room:,.0f} bytes. "
            "Choose smaller ones."
        )
    return layout


@np.errstate(all="ignore")
def _encode_value(value: Container, request: Request) -> Encoding:
    if not isinstance(value, TensorRing | TensorNetwork):
        raise TypeError(
            f"encode takes an array, a ring or a network, not a {type(value).__name__}. "
            "Use trring.save, or call .full()."
        )
    require_untraced(value.cores, "encode")
    net = value.to("numpy")
    for k, core in enumerate(net.cores):
        require_finite(core, f"Core {k}")
    is_ring = isinstance(net, TensorRing)
    layout = Layout(regular_chunks(net.shape, net.shape), np.dtype(net.dtype).name, is_ring=is_ring)
    network = TensorNetwork.from_ring(net) if isinstance(net, TensorRing) else net
    if request.special.kept or request.chunks is not None:
        raise TypeError(
            "max_rel_error, keep and chunks are for dense arrays. Leave them out, or call .full()."
        )
    is_by_entry = request.max_error is not None and math.prod(net.shape) <= BLOCK_ENTRIES
    if is_by_entry and (left := left_after_expanding(network, request)):
        return encode_array(net.full(), left)
    data, tally = encode_network(network, request)
    return Encoding(layout, iter([(data, Measured(tally))]))


def _on_host(x: Any) -> HostArray:
    """Return a NumPy array in a dtype that a file can hold, masked if ``x`` is."""
    values, _ = without_mask(x := x if backends.find(x) else _keeping_its_mask(x))
    require_untraced([values], "encode")
    library, name = backends.get(values), backends.dtype_name(values.dtype)
    if name.startswith(("bfloat", "float8", "complex32")):
        values = convert(values)
    elif name not in DTYPES:
        raise TypeError(
            f"A file cannot hold the dtype {name}. Convert to one of {', '.join(DTYPES)}."
        )
    values = library.to_numpy(library.detach(values))
    values = values.astype(values.dtype.name, copy=False)
    return np.ma.array(values, mask=x.mask) if np.ma.isMaskedArray(x) else values


def _specimen(x: Any) -> Any:
    """Read as little of a stored array as shows the dtype that reading gives."""
    return x._meta if is_dask_array(x) else x[tuple(slice(0, min(n, 1)) for n in x.shape)]


def _keeping_its_mask(x: Any) -> HostArray:
    values, mask = without_mask(x)
    return np.ma.array(values, mask=mask) if np.any(mask) or np.ma.isMaskedArray(x) else values


def _width(dtype: np.dtype[Any]) -> int:
    return _BYTES_PER_ENTRY * (2 if dtype.kind == "c" else 1)


def _workers(layout: Layout, request: Request) -> int:
    """Return how many blocks are coded at once."""
    room = request.max_memory
    room = backends.get("numpy").free_memory("cpu") / 2 if room is None else room
    fitting = room / (_width(np.dtype(layout.dtype)) * math.prod(layout.block))
    return int(max(min(request.threads or os.cpu_count() or 1, fitting), 1))


def _extremes(source: Source, request: Request) -> Extremes:
    return Extremes() if request.is_lossless else Extremes.of(source.gaps.known(source.x))


@np.errstate(all="ignore")
def _encode_whole(source: Source, request: Request, report: Report) -> tuple[bytes, Measured]:
    return encode_block(source, request.allowed(source.tally), request, report)


@np.errstate(all="ignore")
def _survey(block: Any, request: Request) -> _Survey:
    source, curve = Source(block := _on_host(block), request.special), np.zeros(len(rate.STEPS))
    if (request.rtol or request.rmse) and not is_hurried(source, request):
        curve = source.squared_errors(
            request.allowed(source.tally) > _SINGLE_RTOL * source.tally.norm
        )
    is_masked = np.ma.isMaskedArray(block)
    return _Survey(source.tally, curve.astype(np.float32), is_masked, _extremes(source, request))


@np.errstate(all="ignore")
def _encode_part(block: Any, task: tuple[Request, float]) -> tuple[bytes, Measured]:
    request, allowed = task
    return encode_block(Source(_on_host(block), request.special), allowed, request)


@np.errstate(all="ignore")
def _allowances(surveys: Sequence[_Survey], request: Request) -> list[float]:
    """Share out the error as one step for all blocks would, which takes the fewest bytes."""
    whole = Tally.total(survey.tally for survey in surveys)
    allowed = request.allowed(whole) * (1 - margins.JOINING_SHARE)
    if allowed in (0, math.inf):
        return [allowed] * len(surveys)
    shifts = np.array([survey.tally.exponent - whole.exponent for survey in surveys]).clip(-500, 0)

    def errors_at(steps: Any, survey: _Survey, shift: int) -> Any:
        return np.interp(steps * 2.0**-shift, rate.STEPS, survey.squared_errors) * 4.0**shift

    curve = reduce(np.add, map(partial(errors_at, rate.STEPS), surveys, shifts))
    step = rate.step_for(curve, allowed**2)
    shares = np.array(list(map(partial(errors_at, step), surveys, shifts)))
    entries = np.array([survey.tally.entries for survey in surveys]) / max(whole.entries, 1)
    is_predicted = shares.any() and request.deadline.stop_reason == "finished"
    shares = shares / shares.sum() if is_predicted else entries
    shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * entries
    return list(map(float, allowed * np.sqrt(shares) * 2.0**-shifts))


def _in_threads(
    x: Any, layout: Layout, workers: int, function: Callable[[Any, Any], T], extras: Iterable[Any]
) -> Iterator[T]:
    """Visit the blocks in order. They are read here, since few file libraries allow threads."""
    stop, pending = threading.Event(), deque[Future[T]]()
    alone = backends.one_blas_thread() if workers > 1 else nullcontext()
    with alone, ThreadPoolExecutor(workers) as pool:
        try:
            for number, extra in enumerate(extras):
                block = x[layout.tile(number)]
                pending.append(pool.submit(run_until, stop, function, block, extra))
                if len(pending) == workers:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)
        finally:
            stop.set()


def _on_cluster(
    x: Any, layout: Layout, workers: int, function: Callable[[Any, Any], T], extras: Iterable[Any]
) -> Iterator[T]:
    """Visit the blocks as tasks, on whichever scheduler Dask is set to use."""
    import dask

    if np.ma.isMaskedArray(x._meta):
        # Short integers cannot hold the default, and Dask would retry sending them for ever.
        x = x.map_blocks(np.ma.array, fill_value=0, meta=x._meta)
    blocks = x.rechunk(layout.chunks, method="tasks").to_delayed().ravel()
    visits = (partial(_visit, function, extra) for extra in extras)
    tasks = (
        dask.delayed(v, traverse=False)(block) for v, block in zip(visits, blocks, strict=True)
    )
    while batch := list(islice(tasks, _DASK_BATCH)):
        yield from dask.compute(*batch)


def _visit(function: Callable[[Any, Any], T], extra: Any, block: Any) -> T:
    return function(block, extra)
