"""Every finished result is checked, so that a wrong kernel or cancellation cannot go unseen."""

from contextlib import nullcontext

import numpy as np
import pytest

import trring as tr
from networks import error
from rings import fading, matrix_of, pair, random_operator
from stress_calls import Sliced
from stress_inputs import expanded
from support import decaying, dense, eager, gaussian, host, rounding, skewed
from trring._batch import cuts
from trring._check import factored
from trring._check.tolerance import Tolerance
from trring._cores.factored import RingCores
from trring._linalg import spectrum, truncation

RTOL = 1e-3
STAR = [(0, 4), (1, 4), (2, 4), (3, 4)]
as_network = tr.TensorNetwork.from_ring


@pytest.fixture(params=["understates its errors", "spoils its basis"])
def lying_kernel(request, monkeypatch):
    """Make every fast truncation wrong, and count the lies."""
    lies = []
    start, basis = truncation.Certified.__init__, truncation.Certified.basis
    cut = cuts.cut_within

    def understated(self, matrix, limit, *arguments):
        start(self, matrix, limit, *arguments)
        self.squared_errors = self.squared_errors * 1e-8
        lies.append(self.rank != limit.rank(self.squared_errors))
        self.rank = limit.rank(self.squared_errors)

    def spoilt(self, rank):
        lies.append(True)
        return 0.9 * basis(self, rank)

    def stack_understated(stack, limits, multiple, method):
        lies.append(factor := 1 if method == "svd" else 1e8)
        basis, ranks, dropped = cut(stack, limits * [[factor], [1], [1]], multiple, method)
        return basis, ranks, dropped / factor

    monkeypatch.setattr(cuts, "cut_within", stack_understated)
    if request.param == "understates its errors":
        monkeypatch.setattr(truncation.Certified, "__init__", understated)
    else:
        monkeypatch.setattr(truncation.Certified, "basis", spoilt)
    return lies


DENSE_CALLS = {
    "tr_svd": tr.tr_svd,
    "tr_svd, r0": lambda x, rtol: tr.tr_svd(x, rtol=rtol, r0=2, shift=1),
    "auto": tr.decompose,
    "exhaustive": lambda x, rtol: tr.decompose(x, rtol=rtol, method="exhaustive", max_time=0),
    "heuristic": lambda x, rtol: tr.decompose(x, rtol=rtol, method="heuristic"),
    "optimize": lambda x, rtol: tr.decompose(x, rtol=rtol, method="optimize", max_time=0),
    "compress": lambda x, rtol: tr.compress(x, rtol=rtol, max_time=0),
    "select_graph": lambda x, rtol: tr.select_graph(x, rtol=rtol, max_time=0),
    "batch": lambda x, rtol: tr.decompose_batch(x[None], rtol=rtol)[0],
    "in blocks": lambda x, rtol: tr.decompose(Sliced(x), rtol=rtol, max_memory=4 * x.nbytes),
    "tr_svd in blocks": lambda x, rtol: tr.tr_svd(Sliced(x), rtol=rtol, max_memory=4 * x.nbytes),
}


@pytest.mark.parametrize("shape", [(9, 8, 10), (30, 28, 32)], ids=["measured", "probed"])
@pytest.mark.parametrize("name", DENSE_CALLS)
def test_a_lying_kernel_does_not_reach_the_user(lying_kernel, name, shape):
    x = decaying(shape, ratio=0.2)
    result = DENSE_CALLS[name](x, rtol=RTOL)
    assert any(lying_kernel)
    assert error(result, x) <= RTOL
    assert result.storage < x.size


FACTORED_CALLS = {
    "round": lambda x: x.round(RTOL),
    "optimize": lambda x: x.round(RTOL, method="optimize", max_time=0),
    "to_tt": lambda x: x.to_tt(RTOL),
    "delete_edge": lambda x: x.delete_edge(2, rtol=RTOL),
    "insert_edge": lambda x: x.insert_edge(2, rtol=RTOL),
    "apply": lambda x: tr.identity(x.shape).apply(x, rtol=RTOL),
    "network": lambda x: as_network(x).round(RTOL),
    "to_graph": lambda x: as_network(x).to_graph(STAR, rtol=RTOL),
    "select_graph": lambda x: tr.select_graph(x, rtol=RTOL, max_time=0),
}


@pytest.mark.only("numpy")
@pytest.mark.parametrize("ranks", [(1, 6, 8, 6), 4], ids=["train", "ring"])
@pytest.mark.parametrize("name", FACTORED_CALLS)
def test_nor_does_it_from_cores(on, lying_kernel, name, ranks):
    x = fading(on, (8, 7, 8, 9), ranks)
    x = x + x
    result = FACTORED_CALLS[name](x)
    assert any(lying_kernel)
    assert error(result, x) <= RTOL


@pytest.mark.only("numpy")
def test_nor_from_other_formats(on, lying_kernel):
    factors, weights = [gaussian((7, 5), seed=k) for k in range(3)], 0.2 ** np.arange(5)
    truth = np.einsum("r,ir,jr,kr->ijk", weights, *factors)
    core = np.einsum("r,ri,rj,rk->ijk", weights, *[np.eye(5)] * 3)
    assert error(tr.from_cp(factors, weights, rtol=RTOL), truth) <= RTOL
    assert error(tr.from_tucker(core, factors, rtol=RTOL), truth) <= RTOL
    train = fading(on, (6, 6, 6), (1, 5, 5))
    assert error(tr.from_tt((train + train).cores, rtol=RTOL), 2 * dense(train)) <= RTOL
    op = random_operator(on, (3, 3, 3), (3, 3, 3), (1, 2, 2))
    assert error(matrix_of((op + op).round(RTOL)), 2 * matrix_of(op)) <= RTOL
    matrix = matrix_of(op)
    assert (
        error(matrix_of(tr.RingOperator.from_dense(matrix, (3, 3, 3), rtol=RTOL)), matrix) <= RTOL
    )
    batch = tr.decompose_batch(np.stack([truth, 1 + truth]), rtol=1e-12)
    assert max(map(error, batch.round(RTOL), batch)) <= RTOL
    assert any(lying_kernel)


def test_nor_from_a_batch_at_fixed_ranks(monkeypatch):
    xs, cut = (
        np.stack([tr.random_ring((5, 6, 5), (1, 3, 3), seed=s).full() for s in range(3)]),
        cuts.cut_at_rank,
    )

    def spoilt(stack, rank, method):
        basis, dropped = cut(stack, rank, method)
        return basis if method == "svd" else 0.9 * basis, dropped

    monkeypatch.setattr(cuts, "cut_at_rank", spoilt)
    assert error(tr.decompose_batch(xs, ranks=(1, 3, 3), rtol=RTOL).full(), xs) <= RTOL


def test_if_the_exact_path_is_wrong_too_the_warning_does_not_blame_the_ranks(portable, monkeypatch):
    svd = tr.backends.get("numpy").svd
    monkeypatch.setattr(tr.backends.get("numpy"), "svd", lambda a: (0.9 * svd(a)[0], *svd(a)[1:]))
    with pytest.warns(tr.ToleranceWarning, match="even on the exact path"):
        tr.tr_svd(decaying((6, 6, 6)), rtol=RTOL, max_rank=50)


@pytest.mark.parametrize("shape", [(1000, 50), (50, 1000), (1000, 5, 10), (5, 1000, 10)])
@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
@eager
def test_a_long_axis_of_low_rank_needs_no_exact_path(on, dtype, shape, rtol, monkeypatch):
    monkeypatch.delattr(truncation, "PlainSvd")
    matrix = gaussian((1000, 10), dtype) @ gaussian((10, 50), dtype, 1)
    axis = shape.index(1000)
    x = np.moveaxis(matrix.reshape(1000, *np.delete(shape, axis)), 0, axis)
    for tolerance in rtol, rtol**2 if dtype == "float64" else rtol:
        ring = tr.decompose(on.array(x), rtol=tolerance)
        assert error(ring, x) <= tolerance
        assert ring.ranks[axis] * ring.ranks[(axis + 1) % len(shape)] == 10


@pytest.mark.parametrize("rows", [600, 700])
def test_orthonormalising_keeps_the_span_of_the_leading_columns(on, rows):
    columns = gaussian((rows, 12), "complex128")
    basis = host(spectrum.orthonormalize(on.array(columns)))
    assert error(basis.conj().T @ basis, np.eye(12)) < 1e-14
    assert np.abs(np.tril(basis.conj().T @ columns, -1)).max() < 1e-12


CANCELLING_CALLS = {
    "round": lambda x, rtol: x.round(rtol),
    "to_tt": lambda x, rtol: x.to_tt(rtol),
    "network": lambda x, rtol: as_network(x).round(rtol),
    "to_graph": lambda x, rtol: as_network(x).to_graph(STAR, rtol=rtol),
    "select_graph": lambda x, rtol: tr.select_graph(x, rtol=rtol, max_time=0),
}


@pytest.mark.parametrize("name", CANCELLING_CALLS)
@pytest.mark.parametrize(("size", "rtol"), [(1e-4, 1e-4), (1e-6, 1e-2), (1e-6, None)])
def test_cancellation_in_single_precision_is_met_in_double(on, name, size, rtol):
    a, b = pair(on, (5,) * 4, 2, "float32")
    result = CANCELLING_CALLS[name](x := (a + size * b) - a, rtol)
    assert on.holds(result, "float32")
    assert error(result, x) <= (rtol or rounding("float32"))


@pytest.mark.parametrize("name", CANCELLING_CALLS)
@pytest.mark.parametrize(("size", "rtol"), [(1e-12, 1e-8), (1e-18, 1e-2), (1e-12, None)])
@eager
def test_cancellation_in_double_precision_is_named(on, name, size, rtol):
    a, b = pair(on, (5,) * 4, 2)
    with pytest.warns(tr.ToleranceWarning, match="terms cancel") as caught:
        CANCELLING_CALLS[name]((a + size * b) - a, rtol)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", CANCELLING_CALLS)
@eager
def test_exact_cancellation_is_zero_with_no_warning(on, dtype, name):
    a, b = pair(on, (5,) * 4, 2, dtype)
    assert not expanded(CANCELLING_CALLS[name]((a + b) - (b + a), 1e-3)).any()


@pytest.mark.parametrize("size", [1e-20, 0.0])
@eager
def test_terms_that_only_round_to_zero_are_not_taken_for_zero(on, dtype, size):
    ones = tr.TensorRing([on.array(np.ones((1, 4, 1), dtype))] * 2)
    unit = tr.RingOperator([on.array(np.eye(4, dtype=dtype)[None, :, :, None])] * 2)
    x, op = (a + size * a - a for a in (ones, unit))
    with pytest.warns(tr.ToleranceWarning, match="terms cancel") if size else nullcontext():
        tr.tr_als(x, ranks=1, rtol=0.1)
    with pytest.warns(tr.ToleranceWarning, match="terms cancel") if size else nullcontext():
        tr.eigsh(op, rtol=0.1)
    with pytest.raises(RuntimeError, match="residual") if size else nullcontext():
        assert not dense(tr.solve(unit, x, rtol=0.1)).any()


def test_a_tucker_core_that_cancels_in_single_precision():
    factors = [(1 + 1e-3 * gaussian((6, 2), seed=k)).astype("f4") for k in range(2)]
    core = np.float32([[1, -1], [-1, 1]])
    truth = np.float64(factors[0]) @ core @ np.float64(factors[1]).T
    assert error(tr.from_tucker(core, factors, rtol=1e-4), truth) <= 1e-4


def test_mild_cancellation_gets_no_warning():
    x = tr.random_ring((5,) * 4, 2)
    assert error((x - 0.9 * x).round(), 0.1 * dense(x)) < 10 * rounding("float64")


@pytest.mark.parametrize(
    ("bound", "noise", "passes"), [(7.8e-7, 1e-9, True), (7.8e-7, 2e-7, False), (3e-7, 1e-9, False)]
)
def test_a_sketch_above_the_limit_passes_only_if_chance_is_the_likely_cause(
    bound, noise, passes, monkeypatch
):
    monkeypatch.setattr(factored, "_sketched", lambda *_: (np.float64(1.5e-6), np.float64(noise)))
    cores = RingCores(tr.random_ring((3, 4), 2).cores)
    assert factored.passes(cores, cores, bound, Tolerance(1e-6, cores.arrays[0], 2)) == passes


@pytest.mark.parametrize("seen", [0.0, 7e-15, 1e-13])
def test_noise_is_warned_of_even_if_the_measurement_shares_it(seen, monkeypatch):
    a, b = (tr.random_ring((3, 4, 5), 2, seed=seed) for seed in (0, 1))
    honest = factored.measured
    monkeypatch.setattr(factored, "measured", lambda *values: (seen, honest(*values)[1]))
    with pytest.warns(tr.ToleranceWarning, match="cancel"):
        (a + 1e-4 * b - a).round(5e-15)


def test_the_noise_covers_the_rounding_of_partial_products():
    for seed in range(20):
        ring = skewed(tr.random_ring((5, 6, 2), 2, seed=seed), 3e-4, seed)
        _, noise = factored.measured(RingCores(ring.cores), RingCores(ring.cores), 2.0**-52)
        assert error(ring.full(), expanded(ring).astype(float)) < 4 * noise


@pytest.mark.parametrize("ndim", [7, 31, 32, 33])
@pytest.mark.parametrize("bits", [(0, 0), (30, 30), (-40, -40), (-66, 66), (70, -70)])
@eager
def test_the_check_holds_wherever_the_partial_products_go(on, ndim, bits):
    cores = on.ring((2,) * ndim, 2).cores
    source = [core * 2.0 ** bits[2 * k // ndim] for k, core in enumerate(cores)]
    tolerance = Tolerance(1e-6, source[0], ndim)
    for factor, is_right in (1 + 1e-8, True), (1 + 1e-4, False):
        result = RingCores([*source[:-1], source[-1] * factor])
        with on.backend.scope(source[0]):
            assert factored.passes(RingCores(source), result, 1e-8, tolerance) == is_right


@pytest.mark.parametrize("name", ["apply", "multiply"])
@pytest.mark.parametrize("bits", [-480, -520, -535, -700])
@eager
def test_a_product_near_or_below_the_smallest_double(on, name, bits):
    x, op = on.ring((3, 4, 3), 2), tr.laplacian((3, 4, 3)).to(on.backend, device=on.device)
    tiny, tiny_op = (type(v)([core * 2.0**bits for core in v.cores]) for v in (x, op))
    call, first = (tr.multiply, tiny) if name == "multiply" else (tr.RingOperator.apply, tiny_op)
    if bits < -520:
        with pytest.warns(tr.ToleranceWarning, match="cannot hold values of that size"):
            call(first, tiny, rtol=1e-4)
    else:
        cores = [np.ldexp(host(core), -2 * bits) for core in call(first, tiny, rtol=1e-4).cores]
        assert error(tr.TensorRing(cores), dense(x * x if name == "multiply" else op @ x)) <= 1e-4
