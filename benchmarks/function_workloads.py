"""Functions of integer indices, each with its grid and tolerance."""

import numpy as np

import trring as tr


def inverse(i):
    return 1 / (1 + i.sum(axis=1) / 31)


def radial(i):
    return (1 + ((i / 31) ** 2).sum(axis=1)) ** -0.5


def fraction(bits):
    return bits @ 0.5 ** np.arange(1, bits.shape[1] + 1)


def quantics(i):
    x = fraction(i)
    return np.cos(2000 * x) * np.exp(-3 * x) + np.exp(-(((x - 0.37) / 0.01) ** 2))


def wrap(i):
    x = i / 23
    return np.exp(np.cos(x[:, 0] * x[:, -1] + x[:, 1:-1].sum(axis=1) / 4))


def rotor(i):
    return np.exp(0.3 * np.cos(2 * np.pi / 16 * (i - np.roll(i, 1, axis=1))).sum(axis=1))


def ackley(i):
    x = 4 * i / 39 - 2
    cone = np.exp(-0.2 * np.sqrt((x**2).mean(axis=1)))
    return 20 + np.e - 20 * cone - np.exp(np.cos(2 * np.pi * x).mean(axis=1))


def rosenbrock(i):
    x = 4 * i / 49 - 2
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(axis=1)


def piston(i):
    low, high = [30, 5e-3, 2e-3, 1e3, 9e4, 290, 340], [60, 2e-2, 1e-2, 5e3, 11e4, 296, 360]
    mass, area, start, spring, pressure, ambient, gas = (low + np.subtract(high, low) * i / 31).T
    force, heat = pressure * area + 19.62 * mass - spring * start / area, pressure * start * ambient
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * heat / gas) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * heat / (gas * volume**2)))


def kink(i):
    return np.abs(i.sum(axis=1) / 7 - 4.2)


def chirp(i):
    return np.sin(300 * fraction(i) ** 2) / (1 + fraction(i))


def chain(i):
    """Of any number of axes, and about as hard on each bond however many there are."""
    x = i / 7
    return (1 / (1 + x[:, :-1] + x[:, 1:])).mean(axis=1)


#: By name: the function, the shape and ``rtol``.
WORKLOADS = {
    "inverse": (inverse, (32,) * 20, 1e-8),
    "radial": (radial, (32,) * 12, 1e-8),
    "quantics": (quantics, (2,) * 40, 1e-8),
    "wrap": (wrap, (24,) * 12, 1e-6),
    "rotor": (rotor, (16,) * 12, 1e-2),
    "ackley": (ackley, (40,) * 10, 1e-6),
    "rosenbrock": (rosenbrock, (50,) * 15, 1e-10),
    "piston": (piston, (32,) * 7, 1e-6),
    "kink": (kink, (8,) * 8, 1e-6),
    "chirp": (chirp, (2,) * 30, 1e-8),
}


def tones(bits, seed):
    """A signal of rank 70: 35 sines of random frequencies, with falling amplitudes."""
    rng, steps = np.random.default_rng(seed), 0.5 ** np.arange(1, bits + 1)
    rates, phases = rng.uniform(0, 2**17, 35), rng.uniform(0, 2 * np.pi, 35)
    factors = [np.exp(1j * np.outer([0, step], rates)) for step in steps]
    weights = np.exp(1j * phases) * 0.9 ** np.arange(35)
    return tr.from_cp(factors, weights, r0=1, shift=0).real.round(1e-13)


def band(bits, seed):
    """A signal of rank 70 whose product with another compresses: 35 harmonics of one rate."""
    rng, steps = np.random.default_rng(seed), 0.5 ** np.arange(1, bits + 1)
    factors = [np.exp(1j * np.outer([0, step], 12345.6 * np.arange(1, 36))) for step in steps]
    weights = np.exp(2j * np.pi * rng.random(35))
    return tr.from_cp(factors, weights, r0=1, shift=0).real.round(1e-13)


def gaussian(bits, seed):
    """A random train of rank 70, whose product with another does not compress at all."""
    ranks = [min(70, 2**k, 2 ** (bits - k)) for k in range(bits)]
    return tr.random_ring((2,) * bits, ranks, seed=seed)


#: The factors of a product, by name.
FACTORS = {make.__name__: make for make in (band, tones, gaussian)}
