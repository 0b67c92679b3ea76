"""`eigsh`, against SciPy's dense eigenvalues and closed forms."""

import functools
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import spin_chain
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from spin_chain import SZ, heisenberg

import trring as tr
from rings import layouts, matrix_of, random_operator, uncompiled
from support import dense, dtypes, error, gaussian, host, rounding, seeds, thresholds
from trring._base import effort
from trring._linalg.davidson import davidson

X, Z, COUNT = np.array([[0.0, 1.0], [1.0, 0.0]]), 2 * SZ, np.diag([0.0, 1.0])


@pytest.fixture
def from_random():
    """Deny small operators their exact start."""
    with thresholds(dense_rows=0):
        yield


def spins(count, terms):
    return tr.RingOperator.from_terms((2,) * count, terms)


def hermitian(on, shape, ranks, dtype="float64", seed=0):
    half = random_operator(on, shape, shape, ranks, dtype, seed)
    return half + half.adjoint()


def glass(count, seed):
    """Return random couplings of all pairs of spins, and the sorted energies of all states."""
    couplings, fields = np.triu(gaussian((count, count), seed=seed), 1), gaussian(count, seed=seed)
    terms = [(couplings[i, j], {i: Z, j: Z}) for i, j in itertools.combinations(range(count), 2)]
    states = np.array([*itertools.product([1, -1], repeat=count)])
    energies = np.einsum("si,ij,sj->s", states, couplings, states) + 0.3 * states @ fields
    return spins(count, terms + [(0.3 * h, {k: Z}) for k, h in enumerate(fields)]), np.sort(
        energies
    )


def measured(matrix, values, vectors):
    """Return the largest residual over the documented scale, that scale, and the vectors."""
    columns, values = np.stack([dense(x).ravel() for x in vectors], axis=1), host(values)
    scale = max(np.linalg.norm(matrix) / len(matrix) ** 0.5, np.abs(values).max()) or 1.0
    return np.linalg.norm(matrix @ columns - columns * values, axis=0).max() / scale, scale, columns


def check(on, op, k, rtol, which="SA", **options):
    (values, vectors), info = tr.eigsh(op, k, rtol=rtol, which=which, return_info=True, **options)
    matrix, dtype = matrix_of(op), host(op.cores[0]).dtype
    exact = linalg.eigvalsh(matrix)
    residual, scale, columns = measured(matrix, values, vectors)

    assert on.holds(values, np.finfo(dtype).dtype)
    assert all(on.holds(x, dtype) and min(x.ranks) == 1 for x in vectors)
    assert residual - rounding("float64") <= info.rel_error <= rtol
    assert info.stop_reason == "rtol"
    assert np.abs(columns.conj().T @ columns - np.eye(k)).max() <= rtol
    assert np.abs(host(values) - (exact[:k] if which == "SA" else exact[-k:])).max() <= rtol * scale


@settings(max_examples=min(12, settings().max_examples))
@given(layouts(max_rank=2, max_axes=4, max_length=4), dtypes, seeds, st.integers(1, 4), st.data())
def test_values_equal_scipys(on, layout, dtype, seed, k, data):
    op = hermitian(on, *layout, dtype, seed)
    rtol, which = np.finfo(dtype).eps ** 0.6, data.draw(st.sampled_from(["SA", "LA"]))
    with thresholds(dense_rows=data.draw(st.sampled_from([0, 1024]))):
        check(on, op, min(k, op.shape[0]), rtol, which, max_restarts=0)


def test_the_iteration_solves_large_local_problems(on, dtype, from_random):
    check(on, hermitian(on, (5, 8, 6), 2, dtype), 2, np.finfo(dtype).eps ** 0.6, max_restarts=0)


@pytest.mark.only("numpy")
@pytest.mark.parametrize("shape", [(32, 32), (25, 41)])
def test_both_sides_of_the_dense_start(on, shape):
    check(on, -tr.laplacian(shape), 3, 1e-9)


@pytest.mark.only("numpy")
def test_the_whole_spectrum(on, from_random):
    check(on, hermitian(on, (2, 3, 2), 2), 12, 1e-10)


HARD = {
    "a ferromagnet's multiplet": ([(-c, f) for c, f in heisenberg(7, periodic=False)], 9),
    "a frustrated ring": (heisenberg(7), 5),
    "edge modes": ([(-1, {k: Z, k + 1: X, k + 2: Z}) for k in range(5)], 5),
    "tunnelling": (
        [(-1, {k: Z, k + 1: Z}) for k in range(6)] + [(0.2, {k: X}) for k in range(7)],
        2,
    ),
    "a needle": ([(1, {k: COUNT}) for k in range(7)] + [(-8, dict.fromkeys(range(7), COUNT))], 1),
    "zero": ([], 2),
    "the identity": ([(3, {})], 3),
}


@pytest.mark.only("numpy")
@pytest.mark.parametrize("name", HARD)
def test_degenerate_and_hidden_levels(on, name, from_random):
    terms, k = HARD[name]
    check(on, spins(7, terms), k, 1e-9)


@pytest.mark.only("numpy")
def test_an_excited_guess_does_not_trap_the_search(on, from_random):
    all_up = tr.TensorRing([np.eye(2)[None, :, :1]] * 7)
    check(on, spins(7, heisenberg(7, periodic=False)), 1, 1e-8, x0=all_up)


def test_a_good_guess_saves_sweeps():
    op, options = spins(12, heisenberg(12, periodic=False)), {"rtol": 1e-6, "max_restarts": 0}
    values, (x,) = tr.eigsh(op, **options)
    assert tr.eigsh(op, x0=1e30 * x, max_sweeps=2, **options)[0] == pytest.approx(values)
    with pytest.warns(tr.ToleranceWarning, match="max_sweeps ran out"):
        tr.eigsh(op, max_sweeps=2, **options)


def test_a_long_chain_has_the_energy_of_free_fermions():
    terms = [(-1, {k: Z, k + 1: Z}) for k in range(39)] + [(-1.5, {k: X}) for k in range(40)]
    modes = linalg.svdvals(1.5 * np.eye(40) + np.eye(40, k=1))
    values, _ = tr.eigsh(spins(40, terms), rtol=1e-7, max_restarts=0)
    assert values[0] == pytest.approx(-modes.sum(), rel=1e-11)


def test_an_ill_conditioned_operator():
    grid = tr.QuanticsGrid((0, 1), 12, interior=True)
    values, _ = tr.eigsh(-grid.laplacian(), 3, rtol=1e-11, max_restarts=0)
    exact = (2 * 4097 * np.sin(np.pi * np.arange(1, 4) / 2 / 4097)) ** 2
    assert values == pytest.approx(exact, rel=1e-8)


def test_restarts_leave_the_local_minima_of_a_spin_glass():
    op, energies = glass(14, 4)

    def lowest(seed, **options):
        return tr.eigsh(op, rtol=1e-6, seed=seed, **options)[0][0]

    # About half of all starts fall into a local minimum. Which ones do depends on rounding.
    seed = next(seed for seed in range(20) if lowest(seed, max_restarts=0) > energies[0] + 1)
    assert lowest(seed) == pytest.approx(energies[0])


@pytest.mark.filterwarnings("error")
def test_starts_that_disagree_are_reported():
    op, _ = glass(14, 4)
    with pytest.raises(tr.ToleranceWarning, match="perhaps not the outermost"):
        [tr.eigsh(op, rtol=1e-6, max_restarts=2, seed=seed) for seed in range(20)]


@pytest.mark.parametrize(("k", "dtype"), [(1, "float64"), (1, "complex64"), (2, "complex128")])
def test_a_cap_warns_with_the_true_residual(on, k, dtype, from_random):
    op = hermitian(on, (3, 4, 4, 3), 2, dtype)
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited"):
        (values, vectors), info = tr.eigsh(op, k, rtol=1e-4, max_rank=5, return_info=True)
    residual, _, columns = measured(matrix_of(op), values, vectors)
    cosine = np.abs(np.triu(columns.conj().T @ columns, 1)).max()
    assert info.rel_error == pytest.approx(max(residual, cosine), rel=1e-5)
    assert max(max(x.ranks) for x in vectors) == 5


@pytest.mark.only("numpy")
def test_a_cap_that_just_suffices_does_not_warn(on, from_random):
    check(on, spins(6, heisenberg(6)), 1, 1e-11, max_rank=8)


def test_a_tolerance_below_the_precision_warns():
    op = spins(6, heisenberg(6)).to(dtype="float32")
    with pytest.warns(tr.ToleranceWarning, match="float32 is not precise enough"):
        values, _ = tr.eigsh(op, rtol=1e-10)
    assert values[0] == pytest.approx(-(2 + 13**0.5) / 2, rel=1e-6)


@uncompiled
def test_cancellation_is_not_taken_for_a_lack_of_symmetry(on):
    large, small = (random_operator(on, (3, 4, 2), (3, 4, 2), 2, seed=seed) for seed in (0, 1))
    half = large + 1e-6 * small - large
    values, _ = tr.eigsh(half + half.adjoint(), rtol=1e-6)
    exact = linalg.eigvalsh(matrix_of(small) + matrix_of(small).T)[0]
    assert host(values)[0] == pytest.approx(1e-6 * exact)


def test_max_time_returns_what_there_is(monkeypatch, from_random):
    ticks = itertools.count()
    monkeypatch.setattr(effort, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    run = functools.partial(tr.eigsh, op := spins(6, heisenberg(6)), rtol=1e-8, return_info=True)
    with pytest.warns(tr.ToleranceWarning, match="max_time ran out"):
        (values, vectors), info = run(max_time=2)
    assert info.rel_error == pytest.approx(measured(matrix_of(op), values, vectors)[0])

    start, _ = next(ticks), run(max_time=1e9, max_restarts=0)
    info = run(max_time=next(ticks) - start + 3)[1]
    assert (info.stop_reason, info.rel_error <= 1e-8) == ("max_time", True)


@uncompiled
@pytest.mark.parametrize(("dtype", "factor"), [("float32", 1e-30), ("float64", 1e150)])
def test_extreme_scales(on, dtype, factor):
    op = spins(4, heisenberg(4)).to(on.backend, device=on.device, dtype=dtype)
    assert host(tr.eigsh(factor * op, rtol=1e-4)[0])[0] / factor == pytest.approx(-2, rel=1e-5)


def test_the_common_options(on, capsys, from_random):
    op, place = -tr.laplacian((3, 4)), {"backend": on.backend, "device": on.device}
    options = {"rtol": 1e-8, "x0": tr.random_ring((3, 4), 2), "seed": 3, **place}
    (values, (x,)), (_, (y,)) = (tr.eigsh(op, progress=shown, **options) for shown in (True, False))
    assert on.holds(values, "float64")
    assert on.holds(x, "float64")
    assert np.array_equal(dense(x), dense(y))
    assert "eigsh" in capsys.readouterr().err


@uncompiled
@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_davidson_finds_a_degenerate_level_across_restarts(on, is_preconditioned):
    basis = np.linalg.qr(np.eye(150) + 0.02 * gaussian((150, 150), "complex128"))[0]
    levels = np.array([0, 0, *np.linspace(1, 30, 148)])
    matrix = on.array(values := basis * levels @ basis.conj().T)
    diagonal = on.array(np.diagonal(values).real[None]) if is_preconditioned else None
    guess = on.array(gaussian((2, 150), "complex128"))
    pairs = davidson(lambda rows: rows @ matrix.mT, diagonal, guess, 1e-9, 200, 0.0)
    assert pairs.has_converged
    assert np.abs(host(pairs.vectors) @ values.T).max() <= 1e-9


@pytest.mark.parametrize(
    ("expression", "kind", "message"),
    [
        ("tr.eigsh(skew, rtol=0.1)", ValueError, "not Hermitian"),
        ("tr.eigsh(op + 1e-9 * skew, rtol=0.1)", ValueError, "not Hermitian"),
        ("tr.eigsh(1j * op, rtol=0.1)", ValueError, "not Hermitian"),
        ("tr.eigsh(op.full(), rtol=0.1)", TypeError, "RingOperator"),
        ("tr.eigsh(op, 7, rtol=0.1)", ValueError, "only 6"),
        ("tr.eigsh(op, 0, rtol=0.1)", ValueError, "k"),
        ("tr.eigsh(op, rtol=0)", ValueError, "cannot be reached"),
        ("tr.eigsh(op, rtol=0.1, which='SM')", ValueError, "which"),
        ("tr.eigsh(op, rtol=0.1, max_restarts=-1)", ValueError, "max_restarts"),
        ("tr.eigsh(op, rtol=0.1, x0=[x, x])", ValueError, "2 vectors"),
        ("tr.eigsh(op, rtol=0.1, x0=x.full())", TypeError, "x0"),
        ("tr.eigsh(op, rtol=0.1, x0=x.roll(1))", ValueError, r"shape \(3, 2\)"),
        ("tr.eigsh(op, rtol=0.1, x0=np.nan * x)", ValueError, "NaN|finite"),
        ("tr.eigsh(np.nan * op, rtol=0.1)", ValueError, "NaN|finite"),
    ],
)
def test_bad_arguments(expression, kind, message):
    skew = tr.RingOperator.from_kronecker([np.eye(2, k=1), np.eye(3)])
    names = {"op": tr.laplacian((2, 3)), "x": tr.random_ring((2, 3), 2), "skew": skew}
    with pytest.raises(kind, match=message):
        eval(expression, {"tr": tr, "np": np, **names})


def test_the_spin_chain_example_agrees_with_exact_diagonalisation(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["spin_chain.py", "--spins", "8"])
    spin_chain.main()
    tables = capsys.readouterr().out.split("\n\n")
    levels, quench = (np.loadtxt(table.splitlines()[1:]).T for table in tables)
    energies, exact, _, correlations, _ = levels
    assert quench[1] == pytest.approx([-2] * 5, abs=1e-2)
    assert energies == pytest.approx(exact, abs=1e-8)
    assert energies[1:] == pytest.approx([exact[1]] * 3, abs=1e-8)
    assert correlations[0] == pytest.approx(exact[0] / 24, abs=1e-5)


@pytest.mark.parametrize("seed", [7, 40])
def test_a_large_seed_costs_no_accuracy(seed):
    op = tr.RingOperator.from_dense((a := gaussian((24, 24))) + a.T, (2, 3, 4))
    values, (vector,) = tr.eigsh(op, rtol=1e-6, seed=seed)
    assert error(op.full() @ vector.full().ravel(), values[0] * vector.full().ravel()) <= 1e-6


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.broad
def test_under_a_cap_a_magnet_points_along_its_field(seed):
    flip, spin, count = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1]), 20
    terms = [(-1, {k: spin, k + 1: spin}) for k in range(count - 1)]
    terms += [(c, {k: m}) for k in range(count) for c, m in [(-0.3, flip), (-0.01, spin)]]
    op = tr.RingOperator.from_terms((2,) * count, terms)
    with pytest.warns(tr.ToleranceWarning, match="ranks are limited"):
        _, (state,) = tr.eigsh(op, rtol=1e-13, max_rank=3, seed=seed)
    assert tr.vdot(state, state.mode_product(spin, 10)) > 0.98


@pytest.mark.parametrize("which", ["SA", "LA"])
def test_an_isolated_lowest_state_is_found(which):
    pattern, sign = np.random.default_rng(0).integers(2, size=24), 1 if which == "SA" else -1
    hits = {k: np.diag(np.eye(2)[bit]) for k, bit in enumerate(pattern)}
    op = tr.RingOperator.from_terms((2,) * 24, [*((1, {k: hits[k]}) for k in hits), (-25, hits)])
    assert tr.eigsh(sign * op, rtol=1e-6, which=which)[0] == pytest.approx([-sign])


@pytest.mark.parametrize("seed", [0, 2])
def test_a_bound_that_says_nothing_of_the_values_is_warned_of(seed):
    op = -tr.QuanticsGrid((0, 1), 28, interior=True).laplacian()
    with pytest.warns(tr.ToleranceWarning, match="says nothing about values"):
        tr.eigsh(op, 2, rtol=1e-10, seed=seed)


def test_a_true_zero_below_a_gap_is_not_warned_of():
    circle = 2 * np.eye(4) - np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)
    periodic = tr.RingOperator.from_terms((4,) * 6, [(1, {k: circle}) for k in range(6)])
    assert abs(tr.eigsh(periodic, rtol=1e-8)[0][0]) < 1e-7
