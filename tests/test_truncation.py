"""The truncation kernel, on matrices built to fool each of its shortcuts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from matrices import with_values
from support import dtypes, eager, error, gaussian, host, seeds
from trring._kernels.stacked_qr import cholesky_q
from trring._linalg import spectrum, truncation
from trring._linalg.sketches import sketched_floor
from trring._linalg.truncation import Limit, analyse


def check(on, matrix, rtol, max_rank=None):
    """The result is orthonormal, within its stated error, and nearly as good as an SVD's."""
    exact = matrix * np.float64(1)
    errors = np.append(np.cumsum(np.linalg.svdvals(exact)[::-1] ** 2)[::-1], 0)
    limit = Limit(rtol**2 * errors[0], errors[0], max_rank)
    with on.backend.scope(matrix := on.array(matrix)):
        cut = analyse(matrix, limit)
        basis, rest = map(host, cut.split(cut.rank))
    noise = 20 * np.finfo(basis.dtype).eps
    assert np.abs(basis.conj().T @ basis - np.eye(cut.rank)).max() < 3 * noise
    reached = np.linalg.norm(exact - basis * np.float64(1) @ rest)
    assert reached <= np.sqrt(cut.squared_errors[cut.rank]) + noise * np.sqrt(errors[0])
    assert cut.rank <= 1.03 * limit.rank(errors)
    assert cut.squared_errors[cut.rank] <= max(limit.allowed, 1.03 * errors[cut.rank])
    return cut.rank


@given(
    st.sampled_from([(12, 3000), (100, 500), (400, 130), (60, 70)]),
    st.floats(0.2, 0.98),
    st.floats(0.1, 0.85),
    st.sampled_from([None, None, 5]),
    dtypes,
    seeds,
)
def test_any_decay_at_any_tolerance(on, shape, decay, digits, max_rank, dtype, seed):
    matrix = with_values(decay ** np.arange(min(shape)), *shape, dtype, seed)
    check(on, matrix, float(np.finfo(dtype).eps) ** digits, max_rank)


@pytest.mark.parametrize("rtol", [3e-7, 3e-9, 3e-13])
def test_values_that_a_gram_matrix_loses(on, rtol):
    check(on, with_values(10.0 ** -np.arange(0.5, 16.5), 16, 3000), rtol)


@pytest.mark.parametrize("rows", [512, 513], ids=["its own SVD", "its transpose"])
@pytest.mark.parametrize(("digits", "max_rank"), [(0.2, None), (0.8, None), (0.8, 2)])
def test_a_tall_matrix(on, dtype, rows, digits, max_rank):
    eps = float(np.finfo(dtype).eps)
    check(on, with_values(eps ** (np.arange(8) / 7), rows, 8, dtype), eps**digits, max_rank)


def test_a_tolerance_within_the_gram_matrices_noise_of_a_rank(on):
    values = np.array([1, 1e-3, 1e-6, 0, 0, 0, 0, 0])
    ranks = [check(on, with_values(values, 8, 4000), 1e-6 * side) for side in (0.9999, 1.0001)]
    assert ranks == [3, 2]


@pytest.mark.parametrize("rows", [16, 200])
def test_columns_that_a_sample_misses(on, rows):
    matrix = with_values([1, 0.1], rows, 5000)
    matrix[:, [17, 2500, 4999]] += gaussian((rows, 3)) * [1e-2, 1e-6, 1e-10]
    assert check(on, matrix, 1e-12) == 5


def test_a_sample_proves_full_rank_but_never_assumes_it(on):
    limit = Limit(1e-20, 1.0, any_basis=True)
    full, deficient = (on.array(with_values(v, 4, 9000)) for v in ([1, 1, 1, 1e-3], [1, 1, 1]))
    assert analyse(full, limit).split(4)[1] is full
    assert analyse(deficient, limit).rank == 3


@eager
def test_a_flat_tail_that_a_sketch_cannot_hold(on):
    check(on, with_values([1] * 5 + [1e-10] * 145, 150, 900), 8e-11)


def test_noise_within_the_tolerance_needs_no_square_factorisation(on, monkeypatch):
    monkeypatch.delattr(truncation, "gram_spectrum")
    monkeypatch.delattr(truncation, "exact_spectrum")
    assert check(on, with_values([1] * 5 + [1e-11] * 145, 150, 900), 1e-10) == 5


@eager
@pytest.mark.parametrize(
    ("values", "rtol", "max_rank"),
    [
        (np.arange(1, 401) ** -1.0, 0.13, None),
        (np.r_[[1] * 45, [0.01] * 355], 0.1, None),
        (np.r_[[3] * 5, np.linspace(1, 0.9, 395)], 0.92, None),
        (np.linspace(1, 0.5, 400), 0, 12),
        (np.arange(1, 401) ** -1.2, 0.035, None),
        (np.r_[1, 0.5, 0.2], 0.05, None),
        (0.8 ** np.arange(99), 0.03, None),
    ],
    ids=["slow decay", "plateau", "flat", "flat and capped", "a photograph's", "low", "steep"],
)
def test_slowly_falling_spectra(on, dtype, values, rtol, max_rank):
    check(on, with_values(values, 400, 420, dtype), rtol, max_rank)


def test_a_sketch_that_reports_success_on_the_wrong_space(on, monkeypatch):
    wrong = on.array(np.eye(100)[:, :9])
    monkeypatch.setattr(truncation, "sketched_frame", lambda *arguments: wrong)
    assert check(on, with_values([1, 1e-4, 1e-8], 100, 600), 1e-10) == 3


@eager
def test_long_sums_of_equal_terms_in_single_precision(on):
    matrix = np.float32(0.1) + with_values([3, 0.3, 0.03], 4, 10**6, "float32")
    for rtol in (1e-2, 1e-3, 1e-5):
        check(on, matrix, rtol)


@eager
@pytest.mark.parametrize("columns", [2**16 - 1, 2**16], ids=["Gram matrix", "sample"])
@pytest.mark.parametrize("rtol", [0.1, 1e-3])
@pytest.mark.broad
def test_a_long_matrix_of_low_rank(on, dtype, columns, rtol):
    check(on, with_values(0.15 ** np.arange(32), 32, columns, dtype), rtol)


@pytest.mark.parametrize(("outlier", "rank"), [(0.1, 5), (1e-4, 2)])
def test_columns_that_a_sample_misses_at_a_loose_tolerance(on, dtype, outlier, rank):
    matrix = with_values([1, 0.1], 32, 2**16, dtype)
    matrix[:, [17, 2500, 4999]] += outlier * gaussian((32, 3), dtype)
    assert check(on, matrix, 0.01) == rank


@eager
@pytest.mark.parametrize("columns", [24 * 60 - 1, 24 * 60], ids=["all columns", "a sample"])
@pytest.mark.parametrize("outlier", [0, 1e-7])
def test_a_sketch_of_a_long_matrix(on, columns, outlier):
    matrix = with_values([1, 1e-3, 1e-6], 60, columns)
    matrix[:, 100::200] += outlier * gaussian((60, 7))
    assert check(on, matrix, 1e-10) == (10 if outlier else 3)


@eager
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("has_float64", [True, False])
@pytest.mark.parametrize("rtol", [0.1, 3e-3, 3e-5])
def test_single_precision_with_and_without_a_double_gram_matrix(
    on, dtype, has_float64, rtol, monkeypatch
):
    monkeypatch.setattr(on.backend, "has_float64", lambda device: has_float64)
    check(on, with_values(0.6 ** np.arange(40), 40, 900, dtype), rtol)


@eager
@pytest.mark.parametrize(
    ("shape", "rtol"),
    [((768, 800), 0.05), ((769, 800), 0.05), ((512, 512), 1e-12), ((512, 513), 1e-12)],
)
def test_either_side_of_the_sizes_that_twins_serve(on, shape, rtol):
    check(on, with_values(np.r_[0.99 ** np.arange(500), 1e-13], *shape), rtol)


@eager
@pytest.mark.parametrize(("rank", "tail"), [(30, 0), (30, 1e-9), (33, 0), (35, 0)])
def test_values_that_end_in_a_cliff(on, rank, tail):
    """A sketch gives up on them. The Gram matrix sees the cliff, but not what lies below it."""
    values = np.r_[np.linspace(1, 0.5, rank), [tail] * 5]
    assert check(on, with_values(values, 50, 300), 1e-11) == rank + 5 * (tail > 0)


@given(st.integers(0, 20), st.floats(0.1, 1), st.booleans(), dtypes, seeds)
@eager
def test_a_sketched_floor_is_below_the_best_error(on, rank, decay, is_tall, dtype, seed):
    matrix = with_values(values := decay ** np.arange(40), 40, 90, dtype, seed)
    floor = sketched_floor(on.array(matrix.T if is_tall else matrix), rank + 1, seed)
    best, noise = np.sum(values[rank + 1 :] ** 2), (20 * np.finfo(dtype).eps) ** 2
    assert best / 1e4 - noise <= floor <= 1.5 * best + noise


@eager
def test_a_driver_that_spoils_only_its_vectors_is_replaced(on, portable, monkeypatch):
    (driver, *_), matrix = on.backend.svd_drivers(on.array([[1.0]])), np.diag([1.0, 3.0, 2.0])

    def failing(a):
        u, s, vh = driver(a)
        return u * np.nan, s, vh

    monkeypatch.setattr(on.backend, "svd_drivers", lambda a: [failing])
    vectors = host(spectrum.exact_spectrum(on.array(matrix)).vectors(3))
    np.testing.assert_allclose(abs(vectors), np.eye(3)[:, [1, 2, 0]], atol=1e-14)


@given(st.integers(1, 40), st.integers(1, 12), st.floats(0, 20), st.booleans(), dtypes, seeds)
@eager
def test_cholesky_qr_at_any_condition(on, rows, count, digits, has_twins, dtype, seed):
    count = min(count, rows)
    values = np.logspace(0, -digits, count)
    stack = np.stack([with_values(values, rows, count, dtype, seed + k) for k in range(3)])
    if has_twins:
        stack[0], stack[1, :, -1], stack[2, :, 0] = 0, stack[1, :, 0], 0
    basis, eps = host(cholesky_q(on.array(stack))) * np.float64(1), np.finfo(dtype).eps
    assert np.abs(basis.conj().mT @ basis - np.eye(count)).max() < 10 * eps
    assert np.abs(basis @ np.triu(basis.conj().mT @ stack) - stack).max() < 30 * eps


@pytest.mark.parametrize("exact", [False, True])
def test_a_long_constant_matrix_split_beyond_its_rank(on, exact):
    matrix = np.full((170_000, 3), 0.7, "float32")
    basis, rest = analyse(on.array(matrix), Limit(1e-5, 249_900.0, exact=exact)).split(3)
    assert on.holds(basis, "float32")
    assert error(host(basis).astype(float) @ host(rest), matrix) < 3e-6


def test_the_exact_path_in_blocks(on, portable, monkeypatch):
    monkeypatch.setattr(on.backend, "block_size", lambda array: 400)
    matrix = with_values(values := 10.0 ** -np.arange(10), 10, 200, "complex128")
    errors = spectrum.exact_spectrum(on.array(matrix)).squared_errors
    np.testing.assert_allclose(errors[:-1], np.cumsum(values[::-1] ** 2)[::-1], rtol=1e-5)


@pytest.mark.parametrize("rtol", [1e-2, 1e-12, 0])
@pytest.mark.parametrize("shape", [(20, 5000), (5000, 20), (200, 3000)])
@eager
def test_no_long_matrix_reaches_an_svd(on, portable, monkeypatch, shape, rtol):
    seen, svd = [0], on.backend.svd
    monkeypatch.setattr(on.backend, "svd", lambda a: seen.append(max(a.shape)) or svd(a))
    matrix = on.array(with_values(0.1 ** np.arange(20), *shape))
    assert analyse(matrix, Limit(rtol**2, 1.0)).rank > 1
    assert max(seen) <= min(shape)
