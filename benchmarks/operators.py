"""The ground state of the Heisenberg chain beside quimb's DMRG, and the time to make operators."""

import argparse
import time
import warnings

import numpy as np

import trring as tr
from harness import measure, print_table

SPINS, RANK = 32, 64
RAISE, SZ = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([0.5, -0.5])
EXCHANGE = [(0.5, RAISE, RAISE.T), (0.5, RAISE.T, RAISE), (1.0, SZ, SZ)]
# quimb's own cut-off stops short of the rank, and so of the energy.
CUTOFF, ENERGY_CHANGE = 1e-12, 1e-6
SCHEDULES = {"quimb, rank 64 throughout": [RANK], "quimb, ranks 8, 16, 32, 64": [8, 16, 32, RANK]}


def clocked(call, judge):
    """Add the least processor time, which other work on the machine disturbs less."""
    times = []

    def run():
        start, result = time.process_time(), call()
        times.append(time.process_time() - start)
        return result

    return run, lambda result: {"processor": min(times), "result": judge(result)}


def our_ground_state(is_periodic):
    bonds = range(SPINS if is_periodic else SPINS - 1)
    terms = [(c, {k: a, (k + 1) % SPINS: b}) for k in bonds for c, a, b in EXCHANGE]
    op = tr.RingOperator.from_terms((2,) * SPINS, terms)
    # The rank is what limits the residual here.
    warnings.simplefilter("ignore", tr.ToleranceWarning)
    return clocked(lambda: tr.eigsh(op, rtol=1e-8, max_rank=RANK), lambda out: f"{out[0][0]:.10f}")


def their_ground_state(is_periodic, schedule):
    """A periodic chain is an open one with a long bond, so that both sides seek a train."""
    import quimb.tensor as qtn

    op = qtn.MPO_ham_heis(SPINS)
    if is_periodic:
        for c, a, b in EXCHANGE:
            op = op + qtn.MPO_product_operator([c * a, *[np.eye(2)] * (SPINS - 2), b])
        op.compress(cutoff=1e-20)
    qtn.DMRG2(qtn.MPO_ham_heis(6), bond_dims=[8]).solve()  # Compiles its kernels.

    def run():
        start = qtn.MPS_rand_state(SPINS, schedule[0], seed=0)
        dmrg = qtn.DMRG2(op, bond_dims=schedule, cutoffs=CUTOFF, p0=start)
        dmrg.solve(tol=ENERGY_CHANGE, max_sweeps=30)
        return dmrg.state

    return clocked(run, lambda x: f"{qtn.expec_TN_1D(x.H, op, x) / (x.H @ x):.10f}")


def fourier(bits):
    """Make the transform and apply it to a damped wave, whose spectrum is a geometric sum."""
    grid, rate = tr.QuanticsGrid((0, 1), bits), -3 + 2j * np.pi * 1000.3
    wave = tr.TensorRing(np.exp(rate * np.array([[[0], [0.5**k]]])) for k in range(1, bits + 1))

    def error(spectrum):
        near = np.arange(-2000, 4000)[:, None] >> np.arange(bits) & 1
        indices = np.vstack([near, np.random.default_rng(0).integers(2, size=(2000, bits))])
        steps = (rate - 2j * np.pi * grid.frequencies(indices)) / 2**bits
        exact = np.expm1(rate) / np.expm1(steps) / 2 ** (bits / 2)
        return (
            f"error {np.linalg.norm(spectrum.entries(indices) - exact) / np.linalg.norm(exact):.1e}"
        )

    return clocked(lambda: grid.fourier(rtol=1e-12).apply(wave, rtol=1e-12), error)


def couplings(spins):
    terms = [((j - i) ** -2.0, {i: SZ, j: SZ}) for j in range(spins) for i in range(j)]
    return clocked(
        lambda: tr.RingOperator.from_terms((2,) * spins, terms), lambda op: f"rank {max(op.ranks)}"
    )


def rows(repeats):
    def row(job, label, timing, ours):
        times = timing.best, timing.processor, timing.processor / ours.processor
        return job, label, timing.result, *(f"{each:.2f}" for each in times)

    for job, is_periodic in [("Open chain", False), ("Periodic chain", True)]:
        ours = measure(our_ground_state, is_periodic, repeats=repeats)
        yield row(job, "trring", ours, ours)
        for label, schedule in SCHEDULES.items():
            theirs = measure(their_ground_state, is_periodic, schedule, repeats=repeats)
            yield row(job, label, theirs, ours)
    for job, setup, size in [
        ("Fourier transform, 2³⁰ points", fourier, 30),
        ("`from_terms`, 4,950 terms", couplings, 100),
    ]:
        ours = measure(setup, size, repeats=repeats)
        yield row(job, "trring", ours, ours)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1, help="after the first call")
    header = ["Job", "Library", "Result", "Seconds", "Processor seconds", "Processor time / ours"]
    print_table(header, rows(parser.parse_args().repeats))


if __name__ == "__main__":
    main()
