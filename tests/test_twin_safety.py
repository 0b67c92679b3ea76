"""The compiled twins under wrong arguments, threads, forks and interrupts."""

import multiprocessing
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from support import gaussian


def calls(dtype="float64", scale=1):
    """Arguments that each twin accepts."""
    matrix, stack = gaussian((9, 700 * scale), dtype), gaussian((20 * scale, 9, 9), dtype)
    real, basis = np.finfo(dtype).dtype, gaussian((9, 4), dtype)
    square = gaussian((9 + scale, 9 + scale), dtype)
    return {
        "eigenpairs": (square + square.conj().T,),
        "singular_pairs": (square,),
        "stacked_eigh": (stack + stack.conj().mT,),
        "cut_at_rank": (stack, 3, "gram"),
        "cut_within": (stack, np.full((3, len(stack)), 9.0), 2, "gram"),
        "triangle": (matrix,),
        "gram": (matrix, False),
        "gram_terms": (matrix, True),
        "product": (basis.T, matrix),
        "project": (basis, matrix),
        "project_and_measure": (basis, matrix),
        "transposed": (matrix,),
        "equilibrated": (stack, basis, np.ones(9, real), False, False),
        "energy": (matrix,),
        "item_energies": (stack,),
        "dealt_sums_and_energy": (matrix, np.ones(9, real), 4),
        "product_residuals": (stack.reshape(-1, 81), [stack[:, :, :1], stack[:, :, 1:2]]),
    }


def as_bytes(result):
    if isinstance(result, tuple) and callable(result[0]):
        return as_bytes((result[0](len(result[1])), result[1]))
    return (
        b"".join(map(as_bytes, result)) if isinstance(result, tuple) else np.array(result).tobytes()
    )


def test_every_twin_is_tried_here_or_with_the_coder(twins):
    coding = (Path(__file__).parent / "test_coding_twins.py").read_text()
    others = {"Leading", "instruction_sets", "threads"}
    others |= set(re.findall(r"assert_(?:same|close)\(\s*twins, \w+\.(\w+)", coding))
    assert {name for name in vars(twins) if not name.startswith("_")} == {*calls(), *others}


@pytest.mark.parametrize("name", calls())
def test_a_wrong_array_is_an_exception(twins, name):
    arguments, twin = calls()[name], getattr(twins, name)
    places = [k for k, argument in enumerate(arguments) if isinstance(argument, np.ndarray)]
    for k in places:
        good = arguments[k]
        wrong = [None, "text", np.array(1.0), good[:0], good[..., :0]]
        wrong += [good.astype(dtype) for dtype in ("i8", "f2", ">f8", "g", "O")]
        if name not in ("energy", "item_energies"):
            wrong += [good[None, None, None]]
        if len(places) > 1 and (name, k) != ("cut_within", 0):
            wrong += [good.astype("f4"), good[:-1, ..., :-1] if good.ndim > 1 else good[:-1]]
        for array in wrong:
            with pytest.raises((TypeError, ValueError)):
                twin(*arguments[:k], array, *arguments[k + 1 :])


def test_a_wrong_number_is_an_exception(twins):
    matrix, stack = gaussian((4, 6)), gaussian((2, 4, 6))
    leading, limits = twins.singular_pairs(matrix)[0], np.full((3, 2), 4.0)
    for function, *arguments in [
        (leading, -1),
        (leading, 5),
        (twins.eigenpairs, matrix),
        (twins.stacked_eigh, stack),
        (twins.energy, matrix[:, ::2]),
        (twins.cut_at_rank, stack, 0, "gram"),
        (twins.cut_within, stack, limits, 0, "gram"),
        (twins.cut_within, stack, 0 * limits, 1, "gram"),
        (twins.cut_within, stack, np.nan * limits, 1, "gram"),
        (twins.dealt_sums_and_energy, matrix, np.ones(4), 0),
        (twins.dealt_sums_and_energy, matrix, np.ones(4), 5),
        (twins.product_residuals, matrix, []),
        (twins.product_residuals, matrix, [stack]),
        (twins.product_residuals, matrix[:2], [stack[:, :, :1]]),
    ]:
        with pytest.raises(ValueError, match=r"\w\.$"):
            function(*arguments)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_same_bits_on_any_number_of_threads(twins, dtype, monkeypatch):
    for name, arguments in calls(dtype, scale=40).items():
        results = set()
        for count in 1, 2, 5:
            monkeypatch.setattr(twins, "threads", lambda count=count: count)
            results.add(as_bytes(getattr(twins, name)(*arguments)))
        assert len(results) == 1, name


def test_calls_from_several_threads_at_once(twins, monkeypatch):
    monkeypatch.setattr(twins, "threads", lambda: 3)
    jobs = list(calls(scale=40).items())

    def run(job):
        return as_bytes(getattr(twins, job[0])(*job[1]))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, 3 * jobs)) == 3 * list(map(run, jobs))


def test_arithmetic_with_subnormal_numbers_is_left_as_it_was(twins):
    twins.singular_pairs(gaussian((5, 5)))[0](5)
    assert np.float64(1e-300) * np.float64(1e-20) > 0


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_child_of_a_fork_has_threads_of_its_own(twins, monkeypatch):
    monkeypatch.setattr(twins, "threads", lambda: 3)
    expected = twins.triangle(matrix := gaussian((9, 50_000)))

    def again():
        assert np.array_equal(twins.triangle(matrix), expected)

    child = multiprocessing.get_context("fork").Process(target=again, daemon=True)
    child.start()
    child.join(120)
    assert child.exitcode == 0


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("name", ["triangle", "gram", "project_and_measure", "cut_at_rank"])
def test_an_interrupt_ends_a_call_that_would_take_minutes(twins, name, threads, monkeypatch):
    monkeypatch.setattr(twins, "threads", lambda: threads)
    # Broadcasting makes an array of any length from a few entries.
    long = np.broadcast_to(gaussian((64, 1)), (64, 2**32))
    arguments = {
        "triangle": (long,),
        "gram": (long, False),
        "project_and_measure": (gaussian((4096, 1)), np.broadcast_to(1.0, (4096, 2**24))),
        "cut_at_rank": (np.broadcast_to(gaussian((100, 300)), (10**5, 100, 300)), 1, "exact"),
    }[name]
    before, start = signal.signal(signal.SIGALRM, signal.default_int_handler), time.monotonic()
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises(KeyboardInterrupt):
            getattr(twins, name)(*arguments)
    finally:
        signal.signal(signal.SIGALRM, before)
    # This only tells an interrupt from one that waited for the end, however slow the machine.
    assert time.monotonic() - start < 20
