"""The periodic Heisenberg chain: its lowest levels, and a quench from the Néel state.

For an even number of spins, the levels are a singlet and a triplet, which is three times
degenerate. They are printed beside those of exact diagonalisation.

    python examples/spin_chain.py --spins 14
"""

import argparse
import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lobpcg

import trring as tr

RAISE, SZ = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([0.5, -0.5])
# S·S = (S⁺S⁻ + S⁻S⁺) / 2 + SᶻSᶻ, which keeps the matrices real.
EXCHANGE = [(0.5, RAISE, RAISE.T), (0.5, RAISE.T, RAISE), (1.0, SZ, SZ)]


def heisenberg(spins, *, periodic=True):
    """Return the terms of the sum of S·S over neighbouring spins."""
    bonds = range(spins if periodic else spins - 1)
    return [(weight, {k: a, (k + 1) % spins: b}) for k in bonds for weight, a, b in EXCHANGE]


def exact_levels(spins, terms, count):
    """Diagonalise the sparse matrix, by a block method, which finds degenerate levels."""
    matrix, kron = 0, functools.partial(sparse.kron, format="csr")
    for weight, factors in terms:
        matrices = (sparse.csr_array(factors.get(k, np.eye(2))) for k in range(spins))
        matrix = matrix + weight * functools.reduce(kron, matrices)
    start = np.random.default_rng(0).standard_normal((2**spins, count))
    return np.sort(lobpcg(matrix, start, largest=False, tol=1e-6, maxiter=1000)[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spins", type=int, default=14)
    parser.add_argument("--levels", type=int, default=4)
    parser.add_argument("--rtol", type=float, default=1e-6)
    parser.add_argument("--time", type=float, default=1.0, help="the length of the quench")
    options = parser.parse_args()

    shape, terms = (2,) * options.spins, heisenberg(options.spins)
    hamiltonian = tr.RingOperator.from_terms(shape, terms)
    energies, states = tr.eigsh(hamiltonian, options.levels, rtol=options.rtol)
    exact = exact_levels(options.spins, terms, options.levels)

    half = range(options.spins // 2)
    print(f"{'energy':>15} {'exact':>15} {'rank':>5} {'<Sz0 Sz1>':>10} {'entropy':>8}")
    for energy, level, state in zip(energies, exact, states, strict=True):
        measured = f"{state.correlations(SZ)[0, 1]:10.6f} {state.entropy(half):8.4f}"
        print(f"{energy:15.10f} {level:15.10f} {max(state.ranks):5} {measured}")

    neel = tr.TensorRing(np.eye(2)[k % 2][None, :, None] for k in range(options.spins))
    times = np.linspace(0, options.time, 5)
    quench = tr.evolve(hamiltonian, neel, -1j * times, rtol=1e-2)
    print(f"\n{'time':>6} {'energy':>9} {'<Sz0>':>8} {'entropy':>8} {'scalars':>8}")
    for time, state in zip(times, quench, strict=True):
        energy, spin = hamiltonian.expectation(state).real, state.expectations(SZ)[0].real
        print(f"{time:6.2f} {energy:9.4f} {spin:8.4f} {state.entropy(half):8.4f} {state.storage:8}")


if __name__ == "__main__":
    main()
