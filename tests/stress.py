"""Hold every call that takes a tolerance to it, on seeded random inputs.

A case is a violation if it misses without a `ToleranceWarning`, raises, or leaves its library,
device or dtype. So is a warning or a resort to the exact path on well-conditioned input. In every
other case the kernels' size thresholds are lowered, so that small inputs take the paths of large
ones.
"""

import argparse
import collections
import contextlib
import functools
import math
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np

import stress_functions  # noqa: F401
import stress_operators  # noqa: F401
import trring as tr
from stress_calls import CASES
from stress_inputs import Inputs, expanded, frobenius
from stress_layers import LAYER_CASES
from support import Place, thresholds
from trring._linalg import truncation

#: The sizes at which some method gives way to another, lowered.
LOWERED = {
    "short_sum": 1,
    "single_sum": 7,
    "twin_products": 0,
    "cached_entries": 0,
    "lane_rows": 9,
    "svd_entries": 4,
    "tight_svd_entries": 8,
    "tall_svd_entries": 12,
    "sketch_rows": 11,
    "tight_sketch_rows": 5,
    "sketched_aspect": 9,
    "sampled_aspect": 4,
    "sampled_entries": 8,
    "householder_entries": 4,
    "measured_entries": 4,
    "probed_slices": 3,
    "carried_entries": 0,
    "rescaled_axes": 3,
    "draws": 50,
    "tile_entries": 200,
    "qr_rows": 5,
    "narrow_ring": 0,
    "norm_workspace": 30,
    "environment_entries": 40,
    "unrounded_rank": 3,
    "host_storage": 40,
    "shrink_entries": 8,
    "short_axis": 1,
    "fewest_rows": 4,
    "cheap_sweep": 300,
    "long_axis": 2,
    "split_axes": 3,
    "small_system": 6,
    "small_eigenproblem": 6,
    "krylov_vectors": 12,
    "dense_exponential": 24,
    "dense_rows": 0,
}
#: The documented refusals, by words of their messages.
REFUSALS = {
    RuntimeError: "The solver reached",
    MemoryError: "there is room to work on",
    ValueError: "cannot be deleted",
}
_NAMES = [name for name, (_, weight) in CASES.items() for _ in range(weight)]
_TORCH_NAMES = _NAMES + [name for name, (_, weight) in LAYER_CASES.items() for _ in range(weight)]


@contextlib.contextmanager
def lowered_thresholds(backend):
    with (
        thresholds(**LOWERED),
        mock.patch.object(backend, "block_size", return_value=300),
        mock.patch.object(backend, "is_on_cpu", return_value=False),
    ):
        yield


def run(seed, on, name=None):
    """Run one case. Return what became of it, and a description if that is a violation."""
    draw = Inputs(seed, on)
    drawn = draw.choice(_TORCH_NAMES if on.name == "torch" else _NAMES)
    name = name or drawn
    with (
        lowered_thresholds(on.backend) if seed % 2 else contextlib.nullcontext(),
        mock.patch.object(truncation, "PlainSvd", wraps=truncation.PlainSvd) as plain_svd,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        try:
            result, truth = (CASES | LAYER_CASES)[name][0](draw)
            has_warned = any(warning.category is tr.ToleranceWarning for warning in caught)
            outcome = judge(draw, result, truth, has_warned, plain_svd.called)
        except Exception as error:
            is_refusal = REFUSALS.get(type(error), "no refusal") in str(error)
            outcome = "refused as documented" if is_refusal else f"VIOLATION: {error!r:.150}"
    if not outcome.startswith("VIOLATION"):
        return outcome, None
    choices = f"{draw.dtype}, rtol={draw.rtol}, shape {draw.shape}, {draw.labels}"
    return "violation", f"{outcome} in {name}, seed {seed} on {on.name} ({choices})"


def judge(draw, result, truth, has_warned, took_exact_path):
    if hasattr(result, "cores") and not draw.on.holds(result, draw.dtype):
        return "VIOLATION: the result has moved"
    values = expanded(result) if hasattr(result, "cores") else result
    items = (
        zip(values, truth, strict=True) if isinstance(result, tr.RingBatch) else [(values, truth)]
    )
    error = max(float(frobenius(a - b) / (frobenius(b) or 1)) for a, b in items)
    rounding = 32 * draw.eps * math.sqrt(len(draw.shape))
    # The default tolerance warns from 32 times itself on, by a sketch that is right to a factor 2.
    default = (4 if draw.is_well_conditioned else 64) * rounding
    is_met = error <= (draw.rtol + rounding if draw.rtol else default)
    is_easy = draw.is_well_conditioned and not draw.is_capped and (draw.rtol or 1) > 4 * rounding
    if not (is_met or (has_warned and math.isfinite(error))):
        return f"VIOLATION: a silent error of {error:.3g}"
    if is_easy and (has_warned or took_exact_path):
        return f"VIOLATION: {'a warning' if has_warned else 'the exact path'} at error {error:.3g}"
    if has_warned:
        return "met, with a warning" if is_met else "missed, with a warning"
    return "met on the exact path" if took_exact_path else "met"


def _run_on(backend, seed):
    return run(seed, Place.named(backend))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="+", help="the cases for each backend, as numpy=1000")
    parser.add_argument("--seed", type=int, default=0, help="that of the first case")
    parser.add_argument("--jobs", type=int, help="processes; by default, one for each core")
    options = parser.parse_args()
    first, tally = options.seed, collections.Counter()
    for backend, count in (text.split("=") for text in options.counts):
        seeds = range(first, first := first + int(count))
        with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
            for outcome, text in pool.map(functools.partial(_run_on, backend), seeds, chunksize=20):
                tally[outcome] += 1
                if text:
                    print(text, flush=True)
        print(f"After {backend}, {tally.total():,} cases: {dict(tally.most_common())}", flush=True)
    return int(tally["violation"] > 0)


if __name__ == "__main__":
    np.seterr(all="ignore")
    sys.exit(main())
