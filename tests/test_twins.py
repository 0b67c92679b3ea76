"""Each compiled twin, at each instruction set, against LAPACK and against its portable body."""

import numpy as np
import pytest

from matrices import KINDS, LAYOUTS, MODERATE, SIZES, cases, unit, with_values
from support import DTYPES, gaussian, kernels_at
from trring._base import margins
from trring._kernels import checks, equilibration, factorizations, norms, products, stacked

WIDE = [
    (n, m)
    for n, m in zip(SIZES, [1, 40, 7, 600, 5, 1030, 8, 129, 17, 64, 300, 31, 70], strict=True)
]
SMALL = [(1, 1), (1, 9), (9, 1), (2, 2), (3, 17), (8, 8), (17, 5), (16, 33), (33, 15), (40, 40)]

pytestmark = pytest.mark.parametrize("dtype", DTYPES)


def portable(function, *arguments):
    with kernels_at("0"), np.errstate(all="ignore"):
        return function(*arguments)


def assert_near(actual, expected, dtype, units, scale=None):
    """Hold the norm of a difference to so many epsilons of a scale, by default the norm."""
    actual, expected = actual * np.float64(1), expected * np.float64(1)
    scale = np.linalg.norm(expected) if scale is None else scale
    assert np.shape(actual) == np.shape(expected)
    assert np.linalg.norm(actual - expected) <= units * float(np.finfo(dtype).eps) * scale


def assert_orthonormal(basis, dtype):
    wide = basis * np.float64(1)
    excess = wide.conj().T @ wide - np.eye(basis.shape[1])
    assert basis.dtype == dtype
    assert np.abs(excess).max(initial=0) <= (12 + 4 * len(basis) ** 0.5) * np.finfo(dtype).eps


def missed(basis, matrix):
    wide = basis * np.float64(1)
    return np.sum(np.abs(matrix - wide @ (wide.conj().T @ matrix)) ** 2) ** 0.5


def accurate_gram(matrix):
    """NumPy sums a row pairwise, which is more accurate than BLAS."""
    rows = np.ascontiguousarray(matrix, np.result_type(matrix.dtype, "f8"))
    return np.array([(row * rows.conj()).sum(axis=1) for row in rows])


def test_eigenpairs(twins, dtype):
    for matrix in cases([(n, n) for n in [*SIZES, 70]], dtype):
        matrix[...] = matrix / 2 + matrix.conj().T / 2
        (exact, scale), n = unit(matrix), len(matrix)
        leading, values = twins.eigenpairs(matrix)
        assert_near(values / scale, np.linalg.eigvalsh(exact)[::-1], dtype, 8 + 2 * n**0.5)
        others = portable(factorizations.eigenpairs, matrix)[1]
        assert_near(values / scale, others / scale, dtype, 16 + 2 * n**0.5)
        assert_orthonormal(vectors := leading(n), dtype)
        assert_near(vectors * (values / scale) @ vectors.conj().T, exact, dtype, 12 + 5 * n**0.5)
        assert_near(leading(n // 2 + 1), vectors[:, : n // 2 + 1], dtype, 8)


def test_singular_pairs(twins, dtype):
    for matrix in cases([*SMALL, (70, 75), (300, 9), (9, 300)], dtype):
        (exact, scale), n = unit(matrix), min(matrix.shape)
        leading, values = twins.singular_pairs(matrix)
        # LAPACK's own rounding grows with the long side.
        units = 8 + 2 * max(matrix.shape) ** 0.5
        assert_near(values / scale, np.linalg.svdvals(exact), dtype, units)
        others = portable(factorizations.singular_pairs, matrix)[1]
        assert_near(values / scale, others / scale, dtype, 8 + units)
        for rank in {1, n // 2 + 1, n}:
            assert_orthonormal(basis := leading(rank), dtype)
            dropped = np.linalg.norm(values[rank:] / scale)
            assert_near(
                missed(basis, exact), dropped, dtype, 12 + 3 * n**0.5, np.linalg.norm(exact)
            )


def test_triangle(twins, dtype):
    for matrix in cases([*WIDE, (3, 70_000), (70, 3000)], dtype):
        lower, (exact, scale) = twins.triangle(matrix), unit(matrix)
        assert lower.dtype == dtype
        assert not np.triu(lower, 1).any()
        lower = lower / np.float64(scale)
        assert_near(lower @ lower.conj().T, accurate_gram(exact), dtype, 32)
        # LAPACK's own rounding grows with the length of its sums.
        units = 32 + matrix.shape[1] / 16
        assert_near(np.linalg.svdvals(lower), np.linalg.svdvals(exact), dtype, units)
        others = portable(factorizations.triangle, exact)
        assert_near(lower @ lower.conj().T, others @ others.conj().T, dtype, 2 * units)


def test_a_triangle_keeps_each_row_to_its_own_scale(twins, dtype):
    weights = 2.0 ** (np.array([-0.8, 0.8, 0, -0.4, 0.5]) * np.finfo(dtype).maxexp // 1)[:, None]
    matrix = gaussian((5, 2000), dtype) * np.float64(1)
    lower = twins.triangle((matrix * weights).astype(dtype)) / weights
    assert_near(lower @ lower.conj().T, matrix @ matrix.conj().T, dtype, 16)


@pytest.mark.parametrize("widened", [False, True])
def test_gram(twins, dtype, widened):
    wide = np.result_type(dtype, "f8")
    for matrix in cases([*WIDE, (2, 200_000), (130, 700)], dtype, MODERATE):
        result = twins.gram(matrix, widened)
        assert result.dtype == (wide if widened else dtype)
        assert np.array_equal(result, result.conj().T)
        units = 8 + twins.gram_terms(matrix, widened) ** 0.5
        assert_near(result, accurate_gram(matrix), result.dtype, units)
        others = portable(products.gram, matrix, widened)
        assert_near(result, others, result.dtype, 16 + units + matrix.shape[1] / 16)


def test_products_and_projections(twins, dtype):
    for k, matrix in enumerate(cases([*WIDE, (130, 700), (700, 5), (6, 30_000)], dtype, MODERATE)):
        rank = min(SIZES[k % len(SIZES)], len(matrix))
        basis = np.linalg.qr(gaussian((len(matrix), rank), dtype, k))[0]
        basis, exact = LAYOUTS[k % 6](basis), matrix * np.float64(1)
        expected, norm = basis.conj().T @ exact, np.linalg.norm(exact)
        coordinates, residual = twins.project_and_measure(basis, matrix)
        others = portable(products.project_and_measure, basis, matrix)
        for result in (
            coordinates,
            twins.project(basis, matrix),
            twins.product(basis.conj().T, matrix),
        ):
            assert result.dtype == dtype
            assert_near(result, expected, dtype, 8, norm)
            assert_near(result, others[0], dtype, 24, norm)
        assert_near(residual**0.5, missed(basis, exact), dtype, 12, norm)
        assert_near(residual**0.5, others[1] ** 0.5, dtype, 24 + matrix.size**0.5, norm)


@pytest.mark.parametrize(
    "shape", [(1, 700, 30, 20), (5, 3, 9, 33), (300, 4, 8, 100), (2, 200, 70, 5)]
)
def test_products_of_stacks(twins, dtype, shape):
    count, rows, inner, columns = shape
    for layout in LAYOUTS:
        left, right = (
            gaussian((count, rows, inner), dtype),
            gaussian((count, inner, columns), dtype, 1),
        )
        expected = left * np.float64(1) @ right
        assert_near(twins.product(layout(left), layout(right)), expected, dtype, 8)
        assert_near(twins.project(layout(left.conj().mT), right), expected, dtype, 8)


def test_transposed(twins, dtype):
    for shape in [*WIDE, *SMALL, (2, 9000), (9000, 3), (200, 333), (7, 70, 9), (300, 2, 50)]:
        for layout in LAYOUTS:
            result = twins.transposed(array := layout(gaussian(shape, dtype)))
            assert result.flags.c_contiguous
            assert np.array_equal(result, array.mT)


def test_energies(twins, dtype):
    for shape in [*WIDE, (3, 5, 7, 11), (2, 300_001), (5000, 9)]:
        for array in gaussian(shape, dtype), LAYOUTS[3](np.full(shape, 0.7, dtype)):
            squares = np.abs(array.reshape(len(array), -1) * np.float64(1)) ** 2
            assert_near(
                twins.item_energies(array), squares.sum(axis=1), dtype, margins.NORM_UNITS / 4
            )
            assert_near(twins.energy(array), squares.sum(), dtype, margins.NORM_UNITS / 4)
            assert_near(twins.energy(array), portable(norms.energy, array), dtype, 1e4)


def test_dealt_sums_and_energy(twins, dtype):
    for k, matrix in enumerate(cases([*WIDE, (100, 3000), (1000, 3)], dtype, MODERATE)):
        weights = gaussian(len(matrix), np.finfo(dtype).dtype)
        groups, exact = min(1 + k % 17, len(matrix)), matrix * np.float64(1)
        sums, energy = twins.dealt_sums_and_energy(matrix, weights, groups)
        expected = np.array([weights[g::groups] @ exact[g::groups] for g in range(groups)])
        others, norm = portable(checks.dealt_sums, matrix, weights, groups), np.linalg.norm(exact)
        assert_near(sums, expected, dtype, 16, norm)
        assert_near(sums, others, dtype, 32, norm)
        assert_near(energy, np.sum(np.abs(exact) ** 2), dtype, margins.NORM_UNITS / 2)


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((7,), (1,)),
        ((7,), (3,)),
        ((3, 17), (2, 5)),
        ((8, 8, 8, 8), (1, 4, 8, 4)),
        ((5, 1, 9, 4), (6, 3, 1, 2)),
        ((4, 33, 3), (3, 2, 7)),
    ],
)
def test_product_residuals(twins, dtype, shape, ranks):
    bonds = zip(ranks, shape, np.roll(ranks, -1), strict=True)
    cores = [gaussian((6, *bond), dtype, k) for k, bond in enumerate(bonds)]
    # Some items are padded with zeros on one side of a bond or on both, and one is zero.
    cores[0][1, ..., -1], cores[-1][2, -1], cores[0][3, -1], cores[-1][3, ..., -1] = 0, 0, 0, 0
    cores[-1][4] = 0
    chain = cores[0] * np.float64(1)
    for core in cores[1:]:
        chain = np.einsum("zaib,zbjc->zaijc", chain, core).reshape(6, ranks[0], -1, core.shape[3])
    dense = np.einsum("zaia->zi", chain)
    for layout in LAYOUTS:
        targets = layout((dense + 0.1 * gaussian(dense.shape, dtype)).astype(dtype))
        factors = [layout(core.reshape(6, -1, core.shape[3])) for core in cores]
        errors, norm = twins.product_residuals(targets, factors) ** 0.5, np.linalg.norm(dense)
        assert_near(errors, np.linalg.norm(dense - targets, axis=1), dtype, 8, norm)
        assert_near(
            errors, portable(checks.product_residuals, targets, factors) ** 0.5, dtype, 8, norm
        )


@pytest.mark.parametrize("keeps_dead_ends", [False, True])
def test_equilibrated(twins, dtype, keeps_dead_ends):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    for k, (rows, columns) in enumerate(SMALL * 3):
        powers = rng.integers(limits.minexp - 9, limits.maxexp - 4, (rows, 1, columns))
        # The twin takes a complex number's larger part for its size, so only one is nonzero here.
        phase = np.array(1j if "complex" in dtype else 1, dtype)
        array = gaussian((rows, 3, columns), limits.dtype, k) * (2.0**powers).astype(limits.dtype)
        array = phase * array * (rng.random((rows, 1, columns)) < 0.6)
        factor = phase * gaussian((columns, 4), limits.dtype) * (rng.random((columns, 1)) < 0.8)
        exponents = rng.integers(1, 3000, columns).astype(limits.dtype)
        arguments = LAYOUTS[k % 7](array), factor, exponents, keeps_dead_ends, True
        expected = portable(equilibration.equilibrated, *arguments)
        for ours, theirs in zip(twins.equilibrated(*arguments), expected, strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)


def test_only_an_ordinary_array_is_left_unscaled(twins, dtype):
    array, factor = gaussian((3, 4, 5), dtype), gaussian((5, 5), dtype)
    zeros, far = np.zeros(5, np.finfo(dtype).dtype), 2.0 ** (np.finfo(dtype).maxexp // 4)
    same, scales, rows = twins.equilibrated(array, factor, zeros, False, True)
    assert (same is array, scales, rows.tolist()) == (True, None, [0, 0, 0])
    for changed in (
        (array * far, factor, zeros),
        (array / far, factor * far, zeros),
        (array, factor, zeros + 1),
    ):
        assert twins.equilibrated(*changed, False, True)[1] is not None
    assert twins.equilibrated(array, factor, zeros, False, False)[1] is not None


def mixed_stack(shape, dtype, kinds, count):
    """Every kind of matrix, so that each has the others beside it in the registers."""
    makers = list(kinds.values())
    return np.stack([makers[k % len(makers)](*shape, dtype, k) for k in range(count)])


def test_stacked_eigh(twins, dtype):
    for k, (n, count) in enumerate(zip(SIZES, reversed(SIZES), strict=True)):
        stack = mixed_stack((n, n), dtype, KINDS, count + 12 * (k % 2))
        stack = LAYOUTS[k % 7](stack / 2 + stack.conj().mT / 2)
        results = *twins.stacked_eigh(stack), portable(stacked.stacked_eigh, stack)[0]
        for matrix, values, vectors, others in zip(stack, *results, strict=True):
            exact, scale = unit(matrix)
            assert_near(values / scale, np.linalg.eigvalsh(exact), dtype, 8 + 2 * n**0.5)
            assert_near(values / scale, others / scale, dtype, 16 + 2 * n**0.5)
            assert_orthonormal(vectors, dtype)
            assert_near(
                vectors * (values / scale) @ vectors.conj().T, exact, dtype, 12 + 5 * n**0.5
            )


@pytest.mark.parametrize("method", ["gram", "exact"])
def test_cut_at_rank(twins, dtype, method):
    for k, shape in enumerate(SMALL):
        stack = LAYOUTS[k % 7](mixed_stack(shape, dtype, KINDS, 12 + SIZES[k]))
        for rank in {1, min(shape) // 2 + 1, 50}:
            bases, dropped = twins.cut_at_rank(stack, rank, method)
            assert bases.shape == (len(stack), shape[0], min(rank, *shape))
            for matrix, basis, energy in zip(stack, bases, dropped, strict=True):
                exact, scale = unit(matrix)
                best, norm = np.linalg.norm(np.linalg.svdvals(exact)[rank:]), np.linalg.norm(exact)
                noise = 32 * np.finfo(dtype).eps * norm
                assert_orthonormal(basis, dtype)
                assert missed(basis, exact) <= 1.001 * best + noise
                if 1e-3 < scale < 1e3:
                    assert energy**0.5 / scale == pytest.approx(
                        missed(basis, exact), rel=1e-4, abs=noise
                    )


@pytest.mark.parametrize("method", ["gram", "exact"])
@pytest.mark.parametrize("digits", [0.05, 0.2, 0.7])
def test_cut_within(twins, dtype, method, digits):
    rng, eps = np.random.default_rng(0), float(np.finfo(dtype).eps)
    for k, shape in enumerate(SMALL):
        stack, multiple = mixed_stack(shape, dtype, MODERATE, 10 + SIZES[k]), 1 + k % 3
        rows = rng.integers(shape[0] // 2 + 1, shape[0] + 1, len(stack))
        stack *= np.arange(shape[0])[:, None] < rows[:, None, None]
        values = np.linalg.svdvals(stack * np.float64(1))
        allowed = 1.01 * eps ** (2 * digits) * np.sum(values**2, axis=1)
        limits = np.array([allowed, np.minimum(rng.integers(1, 60, len(stack)), rows), rows])
        bases, ranks, dropped = twins.cut_within(LAYOUTS[k % 7](stack), limits, multiple, method)
        others = portable(stacked.cut_within, stack, limits, multiple, "exact")[1]
        for item, rank in enumerate(ranks.astype(int)):
            errors = np.append(np.cumsum(values[item, ::-1] ** 2)[::-1], 0)
            least, most = (max(np.sum(errors > share * allowed[item]), 1) for share in (1.01, 0.99))
            for found in rank, others[item]:
                assert (
                    min(least, limits[1, item])
                    <= found
                    <= min(most + multiple - 1, limits[1, item])
                )
            assert rank % multiple == 0 or rank in (limits[1, item], shape[1])
            assert not bases[item, :, rank:].any()
            assert_orthonormal(basis := bases[item, :, :rank], dtype)
            reached, noise = missed(basis, stack[item]), 32 * eps * errors[0] ** 0.5
            assert reached <= max(allowed[item], 1.001 * errors[rank]) ** 0.5 + noise
            assert dropped[item] ** 0.5 == pytest.approx(reached, rel=1e-4, abs=noise)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_bad_entry_is_left_to_the_portable_body(twins, dtype, bad):
    for item, row, column in (0, 0, 0), (20, 3, 8), (36, 8, 8):
        stack = gaussian((37, 9, 9), dtype)
        stack[item, row, column] = stack[item, column, row] = bad
        assert twins.eigenpairs(stack[item]) is None
        assert twins.singular_pairs(stack[item]) is None
        assert twins.stacked_eigh(stack) is None
        assert not np.isfinite(twins.triangle(stack[item])).all()
        for method in "gram", "exact":
            assert twins.cut_at_rank(stack, 3, method) is None
            assert twins.cut_within(stack, np.full((3, 37), 9.0), 1, method) is None


def test_an_iteration_that_runs_out_of_sweeps_declines(twins, dtype):
    matrix = with_values(np.arange(1, 7), 6, 6, dtype)
    stack = np.stack([matrix @ matrix.conj().T] * 3)
    assert twins.eigenpairs(stack[0], most_sweeps=0) is None
    assert twins.singular_pairs(matrix, most_sweeps=0) is None
    assert twins.stacked_eigh(stack, most_sweeps=0) is None
    assert twins.cut_at_rank(stack, 2, "gram", most_sweeps=0) is None
    assert twins.cut_within(stack, np.full((3, 3), 6.0), 1, "gram", most_sweeps=0) is None
