"""Time evolution, measurements and ground states of spin chains, beside quimb and TeNPy.

The quench starts from the Néel state of the XX chain. Its error is the largest in a magnetisation,
against free fermions. Each contender runs at all its settings, and the fastest that meets the error
is shown. Run it on one thread:

    OMP_NUM_THREADS=1 python benchmarks/dynamics.py [quench] [ground]
"""

import argparse
import itertools
import logging
import math
import warnings

import numpy as np
from scipy.linalg import expm

import trring as tr
from harness import measure, print_table, timed

SPINS = 24
RAISE, SZ = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([0.5, -0.5])
HOPS = [(0.5, RAISE, RAISE.T), (0.5, RAISE.T, RAISE)]
#: By whether the chain is periodic: the time, and the error to meet.
QUENCHES = {False: (3.0, 4e-5), True: (2.0, 3e-5)}
#: The least value of the periodic Heisenberg chain of 32 spins, from the Bethe ansatz.
HEISENBERG = -14.2065274


def chain(spins, couplings, is_periodic):
    bonds = range(spins - (not is_periodic))
    return [(c, {k: a, (k + 1) % spins: b}) for k in bonds for c, a, b in couplings]


def error_of(magnetisation, is_periodic):
    hops = np.diag(np.full(SPINS - 1, 0.5), 1)
    hops[-1, 0] = -0.5 * is_periodic  # An even number of fermions changes sign round the ring.
    flow = expm(-1j * QUENCHES[is_periodic][0] * (hops + hops.T))
    return np.abs(magnetisation - np.abs(flow) ** 2 @ (np.arange(SPINS) % 2 == 0) + 0.5).max()


def of_ring(ring, is_periodic):
    return {"error": error_of(ring.expectations(SZ), is_periodic), "storage": ring.storage}


def ours(is_periodic, method, rtol):
    neel = tr.TensorRing(np.eye(2)[k % 2][None, :, None] for k in range(SPINS))
    terms, t = chain(SPINS, HOPS, is_periodic), -1j * QUENCHES[is_periodic][0]
    return (
        lambda: tr.evolve(terms, neel, t, rtol=rtol, method=method),
        lambda ring: of_ring(ring, is_periodic),
    )


def quimb_tebd(is_periodic, order, step, cutoff):
    import quimb.tensor as qtn

    def call():
        bond = sum(c * np.kron(a, b) for c, a, b in HOPS)
        start = qtn.MPS_neel_state(SPINS, cyclic=is_periodic)
        options = {"cutoff": cutoff, "max_bond": 20 if is_periodic else None}
        terms = qtn.LocalHam1D(SPINS, H2=bond, cyclic=is_periodic)
        tebd = qtn.TEBD(start, terms, progbar=False, split_opts=options)
        tebd.update_to(QUENCHES[is_periodic][0], dt=step, order=order)
        return tebd.pt

    def judge(state):
        state.permute_arrays("lpr")
        first, *middle, last = state.arrays
        ends = (first, last) if is_periodic else (first[None], last[:, :, None])
        return of_ring(tr.TensorRing([ends[0], *middle, ends[1]]), is_periodic)

    return call, judge


def tenpy_quench(order, step, cutoff):
    """Order 0 stands for two-site TDVP."""
    import tenpy

    logging.disable(logging.WARNING)
    model = tenpy.SpinChain({"L": SPINS, "Jz": 0, "conserve": "Sz"})
    state = tenpy.MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
    options = {"dt": step, "N_steps": round(QUENCHES[False][0] / step)}
    options["trunc_params"] = {"svd_min": math.sqrt(cutoff), "chi_max": 200}
    if order:
        tenpy.TEBDEngine(state, model, options | {"order": order}).run()
    else:
        tenpy.TwoSiteTDVPEngine(state, model, options).run()
    return state


def tenpy_evolution(_, *settings):
    def judge(state):
        storage = sum(math.prod(state.get_B(k).shape) for k in range(SPINS))
        return {"error": error_of(state.expectation_value("Sz"), False), "storage": storage}

    return lambda: tenpy_quench(*settings), judge


def correlations(library):
    if library == "trring":
        ring = ours(False, "gates", 0.01)[0]()
        return lambda: ring.correlations(SZ), lambda _: {}
    state = tenpy_quench(4, 0.25, 1e-8)
    return lambda: state.correlation_function("Sz", "Sz", hermitian=True), lambda _: {}


def quenches():
    cutoffs, tolerances = [1e-7, 1e-9], [[0.01], [0.02], [0.03]]
    splittings = [(2, 0.02, 1e-10), *itertools.product([4], [0.25, 0.5], cutoffs)]
    contenders = [
        (False, "`evolve`, gates", ours, [["gates", *each] for each in tolerances]),
        (False, "quimb's TEBD", quimb_tebd, splittings),
        (False, "TeNPy's TEBD", tenpy_evolution, splittings),
        (False, "`evolve`, TDVP", ours, [["tdvp", 0.03]]),
        (False, "TeNPy's TDVP", tenpy_evolution, itertools.product([0], [0.1, 0.25], [1e-9])),
        (True, "`evolve`, gates", ours, [["gates", *each] for each in tolerances]),
        (True, "quimb's cyclic TEBD", quimb_tebd, [(2, 0.05, 1e-8), (4, 0.25, 1e-8)]),
    ]
    for is_periodic, name, setup, settings in contenders:
        runs = [(measure(setup, is_periodic, *each, seconds=1), each) for each in settings]
        aim = QUENCHES[is_periodic][1]
        run, chosen = min(runs, key=lambda pair: (max(pair[0].error, aim), pair[0].best))
        label = "periodic" if is_periodic else "open"
        yield label, name, chosen, f"{run.error:.1e}", f"{run.storage:,}", f"{run.best:.2f}"


def ground_states():
    op = tr.RingOperator.from_terms((2,) * 32, chain(32, [*HOPS, (1.0, SZ, SZ)], True))
    for method, rank in ("ring", 10), ("train", 40), ("ring", 14), ("train", 64):
        with warnings.catch_warnings(action="ignore", category=tr.ToleranceWarning):
            options = {"rtol": 1e-6, "max_rank": rank, "method": method}
            seconds, (values, (x,)) = timed(lambda options=options: tr.eigsh(op, **options))
        yield method, rank, f"{values[0] - HEISENBERG:.2e}", f"{x.storage:,}", f"{seconds:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["quench", "ground"])
    parts = parser.parse_args().parts
    if "quench" in parts:
        print_table(["Chain", "Method", "Settings", "Error", "Scalars", "Seconds"], quenches())
        rows = ((name, f"{measure(correlations, name).best:.3f}") for name in ("trring", "TeNPy"))
        print_table(["All correlations", "Seconds"], rows)
    if "ground" in parts:
        print_table(["Method", "Rank", "Error", "Scalars", "Seconds"], ground_states())


if __name__ == "__main__":
    main()
