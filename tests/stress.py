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
from support import Place
from trring._linalg import truncation

#: The sizes at which some method gives way to another, and what they are lowered to.
THRESHOLDS = {
    "_SHORT_SUM": 1,
    "_SINGLE_SUM_LENGTH": 7,
    "_HOUSEHOLDER_ENTRIES": 4,
    "_SMALL_ENTRIES": 4,
    "_SMALL_TIGHT_ENTRIES": 8,
    "_SMALL_TALL_ENTRIES": 12,
    "_THIN_ROWS": 5,
    "_GRAM_ROWS": 11,
    "_SKETCHED_ASPECT": 9,
    "_SAMPLED_ASPECT": 4,
    "_SAMPLED_ENTRIES": 8,
    "_FEW_ARRAYS": 3,
    "_FEWEST_ROWS": 4,
    "_DRAWS": 50,
    "_FEWEST_PRODUCTS": 0,
    "_CACHED_ENTRIES": 0,
    "_LANE_ROWS": 9,
    "_SHRINK_ENTRIES": 8,
    "_SHORT_AXIS": 1,
    "_PROBED_SLICES": 3,
    "_FEW_ENTRIES": 0,
    "_NARROW": 0,
    "_WORKSPACE": 30,
    "SMALL_RANK": 3,
    "_SMALL_STORAGE": 40,
    "_SMALL_SYSTEM": 6,
    "_CHEAP_SWEEP": 300,
    "_MOST_AXES": 3,
    "_LONG_AXIS": 2,
    "_SMALL_EIGENPROBLEM": 6,
    "_DENSE_ROWS": 0,
    "TILE_ENTRIES": 200,
}
#: The documented refusals, by words of their messages.
REFUSALS = {
    RuntimeError: "The solver reached",
    MemoryError: "there is room to work on",
    ValueError: "cannot be deleted",
}
_NAMES = [name for name, (_, weight) in CASES.items() for _ in range(weight)]
_TORCH_NAMES = _NAMES + [name for name, (_, weight) in LAYER_CASES.items() for _ in range(weight)]


@functools.cache
def owners(constant):
    """List the modules that hold a constant."""
    modules = [module for name, module in sys.modules.items() if name.startswith("trring.")]
    return [module for module in modules if constant in vars(module)]


@contextlib.contextmanager
def lowered_thresholds(backend):
    with contextlib.ExitStack() as stack:
        for constant, value in THRESHOLDS.items():
            for module in owners(constant):
                stack.callback(setattr, module, constant, getattr(module, constant))
                setattr(module, constant, value)
        stack.enter_context(mock.patch.object(backend, "block_size", return_value=300))
        stack.enter_context(mock.patch.object(backend, "has_stacked_qr", return_value=False))
        yield


def run(seed, on, name=None):
    """Run one case. Return what became of it, and a description if that is a violation."""
    draw = Inputs(seed, on)
    name = name or draw.choice(_TORCH_NAMES if on.name == "torch" else _NAMES)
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
