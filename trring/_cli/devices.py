"""`trring backends`: the libraries that work here, and a trial of each of their devices."""

import json
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import trring as tr
import trring_backends
from trring._base.arrays import HostArray
from trring_backends import Backend, Device

# The tolerance of every trial, which single precision can meet.
_RTOL = 1e-3
# The ranks depend a little on rounding. A result that stores this many times NumPy's is wrong.
_MOST_STORAGE = 1.5

#: Takes a function that moves an array to the device. Returns a call, and what it should give.
Job = Callable[[Callable[[HostArray], Any]], tuple[Callable[[], Any], HostArray]]


class Trial(NamedTuple):
    """One call on one device. The times are of a second run, on it and on NumPy."""

    backend: str
    device: str
    call: str
    error: float | None = None
    seconds: float | None = None
    numpy_seconds: float | None = None
    failure: str | None = None


def backends(options: Namespace) -> None:
    """List the backends whose libraries import, and say which kernels serve the CPU."""
    names = trring_backends.available()
    if options.check:
        _check(names, options.json)
        return
    # Scripts read the names, so nothing else goes to the standard output.
    print(json.dumps(names) if options.json else "\n".join(names), flush=True)
    print(trring_backends.describe_kernels(), file=sys.stderr)


def _check(names: list[str], as_json: bool) -> None:
    trials = []
    if not as_json:
        print(f"{'library':9}{'device':10}{'call':26}{'error':>8}{'ms':>9}{'NumPy ms':>10}")
    for trial in _trials([trring_backends.get(name) for name in names]):
        trials.append(trial)
        if not as_json:
            print(_row(trial), flush=True)
    print(
        json.dumps([t._asdict() for t in trials]) if as_json else trring_backends.describe_kernels()
    )
    if wrong := sum(trial.failure is not None for trial in trials):
        raise ValueError(f"{wrong} of {len(trials)} calls failed or gave a wrong result.")


def _row(trial: Trial) -> str:
    start = f"{trial.backend:9}{trial.device:10}{trial.call:26}"
    if trial.failure or trial.seconds is None or trial.numpy_seconds is None:
        return f"{start}WRONG: {trial.failure}"
    return f"{start}{trial.error:8.1e}{1e3 * trial.seconds:9.1f}{1e3 * trial.numpy_seconds:10.1f}"


def _trials(libraries: list[Backend]) -> Iterator[Trial]:
    jobs, host = _jobs(), trring_backends.get("numpy")
    references = {name: _run(job, host, "cpu") for name, job in jobs.items()}
    for backend in libraries:
        for device in backend.devices():
            for name, job in jobs.items():
                trial, (_, numpy_seconds, most) = (
                    Trial(backend.name, str(device), name),
                    references[name],
                )
                try:
                    error, seconds, storage = _run(job, backend, device)
                except Exception as raised:
                    yield trial._replace(failure=f"{type(raised).__name__}: {raised}")
                    continue
                trial = trial._replace(error=error, seconds=seconds, numpy_seconds=numpy_seconds)
                if not error <= _RTOL:
                    trial = trial._replace(
                        error=None, failure=f"the error is {error:.1e}, above {_RTOL:g}"
                    )
                elif storage > _MOST_STORAGE * most:
                    trial = trial._replace(failure=f"it stores {storage} scalars, and NumPy {most}")
                yield trial


def _run(job: Job, backend: Backend, device: Device) -> tuple[float, float, int]:
    """Return the largest error of any item against the dense answer, the seconds and storage."""
    call, exact = job(lambda x: backend.asarray(x.astype(np.float32), device=device))
    with warnings.catch_warnings(action="error", category=tr.ToleranceWarning):
        for _ in range(2):
            start, result = time.perf_counter(), call()
            for core in result.cores:
                backend.synchronize(core)
            seconds = time.perf_counter() - start
    if backend.device(result.cores[0]) != backend.device(backend.asarray(exact[:1], device=device)):
        raise RuntimeError("The result is on another device.")
    rows = exact.reshape(len(exact) if isinstance(result, tr.RingBatch) else 1, -1)
    gaps = result.to("numpy").full().reshape(rows.shape) - rows
    errors = np.linalg.norm(gaps, axis=1) / np.linalg.norm(rows, axis=1)
    return float(errors.max()), seconds, result.storage


def _waves(count: int, length: int, ndim: int) -> HostArray:
    """Sample smooth functions whose first and last variables are coupled."""
    grids = np.meshgrid(*[np.linspace(0, 1, length)] * ndim, indexing="ij", sparse=True)
    coupling, *slopes = np.random.default_rng(0).uniform(1, 3, (ndim + 1, count, *[1] * ndim))
    phases = coupling * grids[0] * grids[-1] + sum(map(np.multiply, slopes, grids))
    return np.asarray(np.exp(np.cos(phases)))


def _jobs() -> dict[str, Job]:
    (x,), xs = _waves(1, 40, 4), _waves(2048, 16, 3)
    ring, shape = tr.random_ring((8,) * 6, 4, seed=0), (8,) * 6
    op = tr.identity(shape, dtype="float32") - 0.1 * tr.laplacian(shape, dtype="float32")
    solution = tr.random_ring(shape, (1, 3, 3, 3, 3, 3), seed=1)

    def of_array(function: Callable[..., Any], x: HostArray, **options: Any) -> Job:
        return lambda put: (partial(function, put(x), **options), x)

    def of_ring(method: str) -> Job:
        def job(put: Callable[[HostArray], Any]) -> tuple[Callable[[], Any], HostArray]:
            moved = tr.TensorRing(map(put, ring.cores))
            return partial(getattr(moved + moved, method), _RTOL), 2 * ring.full()

        return job

    def batch_round(put: Callable[[HostArray], Any]) -> tuple[Callable[[], Any], HostArray]:
        batch = tr.decompose_batch(put(xs), rtol=_RTOL / 10)
        return partial((batch + batch).round, _RTOL / 2), 2 * xs

    def solve(put: Callable[[HostArray], Any]) -> tuple[Callable[[], Any], HostArray]:
        moved = tr.RingOperator(map(put, op.cores))
        target = moved @ tr.TensorRing(map(put, solution.cores))
        return partial(tr.solve, moved, target, rtol=_RTOL / 5), solution.full()

    return {
        "tr_svd, 40^4": of_array(tr.tr_svd, x, rtol=_RTOL),
        "decompose, 40^4": of_array(tr.decompose, x, rtol=_RTOL),
        "round, 6 cores": of_ring("round"),
        "to_tt, 6 cores": of_ring("to_tt"),
        "batch, 2048 of 16^3": of_array(tr.decompose_batch, xs, rtol=_RTOL),
        "the same at ranks 10": of_array(tr.decompose_batch, xs, ranks=(1, 10, 10)),
        "round of that batch": batch_round,
        "solve, 8^6 unknowns": solve,
    }
