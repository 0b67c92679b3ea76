"""Seeded families of functions with exact answers, on which a sampled method may miss silently."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad
from scipy.special import erf

import trring as tr


@dataclass(frozen=True)
class Tensor:
    """A function of indices, and what gives a ring's true relative error."""

    function: Callable
    shape: tuple
    rtol: float
    error: Callable


@dataclass(frozen=True)
class Integral:
    """A function on the unit cube, and its integral."""

    function: Callable
    ndim: int
    rtol: float
    exact: float


def _against(exact):
    return lambda ring: float(tr.relative_error(ring, exact))


def _genz(build, difficulty):
    """Genz's test integrands (1984). The rates sum to a difficulty, and the shifts are random."""

    def draw(rng):
        d = int(rng.choice([5, 10, 20, 50]))
        rates, shifts = rng.uniform(0.1, 1, d), rng.uniform(0.05, 0.95, d)
        function, exact = build(rates * difficulty / rates.sum(), shifts)
        return Integral(function, d, 10.0 ** -rng.integers(3, 8), exact)

    return draw


def oscillatory(a, u):
    exact = np.cos(2 * np.pi * u[0] + a.sum() / 2) * np.prod(np.sinc(a / 2 / np.pi))
    return lambda x: np.cos(2 * np.pi * u[0] + x @ a), exact


def product_peak(a, u):
    exact = np.prod((np.arctan(a * (1 - u)) + np.arctan(a * u)) / a)
    return lambda x: np.prod(1 / (1 + (a * (x - u)) ** 2), axis=1), exact


def corner_peak(a, u):
    def laplace(t):
        return math.exp(-t - math.lgamma(len(a) + 1) + np.log(-np.expm1(-a * t) / a).sum())

    exact = quad(laplace, 0, 400, epsabs=0, epsrel=1e-12, points=[10, 30, 60], limit=200)[0]
    return lambda x: (1 + x @ a) ** (-len(a) - 1.0), exact


def gaussian(a, u):
    exact = np.prod(math.sqrt(np.pi) / (2 * a) * (erf(a * (1 - u)) + erf(a * u)))
    return lambda x: np.exp(-((a * (x - u)) ** 2).sum(axis=1)), exact


def continuous(a, u):
    exact = np.prod(-(np.expm1(-a * u) + np.expm1(-a * (1 - u))) / a)
    return lambda x: np.exp(-np.abs(x - u) @ a), exact


def discontinuous(a, u):
    ends = np.where(np.arange(len(a)) < 2, u, 1)
    return lambda x: np.exp(x @ a) * (x <= ends).all(axis=1), np.prod(np.expm1(a * ends) / a)


def mixture(rng):
    """A few Gaussians that do not touch, on a plain grid."""
    d, n, count = int(rng.choice([4, 8, 12])), 32, int(rng.integers(2, 5))
    centres, width = rng.uniform(0.1, 0.9, (d, 1, count)), rng.uniform(0.04, 0.12)
    factors = np.exp(-(((np.linspace(0, 1, n)[:, None] - centres) / width) ** 2) / 2)
    heights = rng.uniform(0.3, 1, count)

    def function(i):
        return factors[np.arange(d), i].prod(axis=1) @ heights

    return Tensor(function, (n,) * d, 1e-5, _against(tr.from_cp(list(factors), heights)))


def quantics_mixture(rng):
    """The same on a quantics grid. The first lies in the middle, where all the bits change."""
    dims, bits, count = int(rng.integers(1, 4)), int(rng.integers(10, 14)), int(rng.integers(1, 3))
    grid = tr.QuanticsGrid(
        [(-1, 1)] * dims, bits, order=str(rng.choice(["interleaved", "sequential"]))
    )
    centres = rng.uniform(-0.7, 0.7, (count, dims)) * (np.arange(count)[:, None] > 0)
    width, line = rng.uniform(0.02, 0.08), -1 + grid.spacing[0] * np.arange(2**bits)

    def function(i):
        return np.exp(-(((grid.points(i)[:, None] - centres) / width) ** 2).sum(axis=2)).sum(axis=1)

    # The norm is known, and draws from the function itself estimate the error where it lives.
    factors = np.exp(-(((line[:, None, None] - centres) / width) ** 2))
    squared_norm = np.einsum("xad,xbd->abd", factors, factors).prod(axis=2).sum()
    spread = rng.normal(0, 1.5 * width, (20_000, dims))
    points = grid.indices((centres[rng.integers(count, size=20_000)] + spread).clip(-1, 1))
    offsets = (grid.points(points)[:, None] - centres) / (1.5 * width)
    densities = np.exp(-(offsets**2).sum(axis=2) / 2).mean(axis=1)
    densities *= (grid.spacing[0] / (1.5 * width * math.sqrt(2 * np.pi))) ** dims

    def error(ring):
        return math.sqrt(
            np.mean((ring.entries(points) - function(points)) ** 2 / densities) / squared_norm
        )

    return Tensor(function, grid.shape, 1e-4, error)


def double_well(rng):
    """The Boltzmann weight of a chain, in two wells that may be tilted and off centre."""
    d, x = int(rng.integers(8, 18)), np.linspace(-2, 2 + rng.choice([0, 0.5]), 24)
    potential = rng.uniform(3, 6) * (x * x - 1) ** 2 + rng.choice([0, 0.5 / d]) * x
    links = np.exp(-5 * (x[:, None] - x) ** 2 - (potential[:, None] + potential) / 2)
    middle = links[:, :, None] * np.eye(24)
    exact = tr.TensorRing([np.eye(24)[None], *[middle] * (d - 2), links[:, :, None]])
    return Tensor(
        lambda i: links[i[:, :-1], i[:, 1:]].prod(axis=1), (24,) * d, 1e-4, _against(exact)
    )


def _below(number, bits):
    """The ring that is 1 where its bits are a number below this one."""
    cores = np.zeros((bits, 2, 2, 2))
    for core, digit in zip(cores, f"{number:0{bits}b}", strict=True):
        core[0, int(digit), 0], core[0, 0, 1], core[1, :, 1] = 1, int(digit), 1
    return tr.TensorRing([cores[0][:1], *cores[1:-1], cores[-1][..., 1:]])


def steps(rng):
    """A function of one variable that jumps up and down."""
    bits, count = int(rng.choice([16, 24, 32])), int(rng.integers(1, 9))
    jumps = np.sort(rng.choice(np.arange(1, 64), count, replace=False) + rng.random(count) / 2)
    jumps, signs = (jumps * 2 ** (bits - 6)).astype(int), (-1.0) ** np.arange(count)[::-1]
    exact = sum(sign * _below(jump, bits) for sign, jump in zip(signs, jumps, strict=True))
    places = 2 ** np.arange(bits)[::-1]
    return Tensor(
        lambda i: ((i @ places)[:, None] < jumps) @ signs, (2,) * bits, 1e-8, _against(exact)
    )


def disc(rng):
    """The indicator of a disc, on a grid that may be too large to be evaluated whole."""
    bits = int(rng.choice([8, 9, 10, 12], p=[0.4, 0.35, 0.2, 0.05]))
    grid = tr.QuanticsGrid([(-1, 1)] * 2, bits, order="interleaved")
    centre, radius = rng.uniform(-0.2, 0.2, 2), rng.uniform(0.2, 0.7)

    def error(ring):
        x, y = np.ix_(*(-1 + grid.spacing[0] * np.arange(2**bits) - c for c in centre))
        inside = (x**2 + y**2 < radius**2).reshape(grid.shape)
        order = np.arange(2 * bits).reshape(2, -1).T.ravel()
        return float(tr.relative_error(ring, inside.transpose(order).astype(float)))

    def function(i):
        return 1.0 * (((grid.points(i) - centre) ** 2).sum(axis=1) < radius**2)

    return Tensor(function, grid.shape, 1e-6, error)


GENZ = {
    oscillatory: 9,
    product_peak: 7.25,
    corner_peak: 1.85,
    gaussian: 7,
    continuous: 20,
    discontinuous: 4.3,
}
#: By name, a function that draws a problem from a random generator.
FAMILIES = {build.__name__: _genz(build, difficulty) for build, difficulty in GENZ.items()}
FAMILIES |= {draw.__name__: draw for draw in (mixture, quantics_mixture, double_well, steps, disc)}


def drawn(name, seed):
    return FAMILIES[name](np.random.default_rng([seed, list(FAMILIES).index(name)]))


def solved(problem, seed=0):
    """Return trring's true relative error, and its evaluations."""
    options = {"rtol": problem.rtol, "seed": seed, "return_info": True}
    if isinstance(problem, Integral):
        value, info = tr.integrate(problem.function, [(0, 1)] * problem.ndim, **options)
        return abs(value / problem.exact - 1), info.evaluations
    ring, info = tr.cross(problem.function, problem.shape, method="train", **options)
    return problem.error(ring), info.evaluations
