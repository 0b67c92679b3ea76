"""What makes sense on a ring works on a network, an operator and a batch, as on a dense array."""

import io
import pathlib
import pickle

import numpy as np
import pytest
from hypothesis import given

import trring as tr
from networks import build, graphs, random_network
from rings import random_operator
from stress_inputs import expanded
from support import eager, error, gaussian, host, rounding, seeds, thresholds

SHAPE = (3, 4, 2)
KINDS = ["ring", "network", "operator", "batch"]


def make(on, kind, dtype="float64", seed=0):
    if kind == "ring":
        return on.ring(SHAPE, (2, 3, 2), dtype, seed)
    if kind == "operator":
        return random_operator(on, (2, 3), (3, 2), 2, dtype, seed)
    if kind == "network":
        star, chain = {(0, 3): 2, (1, 3): 3, (2, 3): 2, (0, 1): 2}, {(0, 1): 2, (0, 2): 3}
        return build(SHAPE, chain if seed % 2 else star, dtype, seed, on=on)
    items = [expanded(tr.random_ring(SHAPE, (1, r, r), dtype=dtype, seed=seed + r)) for r in (1, 2)]
    return tr.decompose_batch(on.array(items, dtype), shift=0, r0=1)


def values(result):
    array = expanded(result) if hasattr(result, "cores") else host(result)
    return array.astype(complex)


def item_axes(kind, array):
    """The axes over which one norm is taken."""
    return tuple(range(kind == "batch", array.ndim))


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


def test_arithmetic(on, kind, dtype):
    a, b = make(on, kind, dtype), make(on, kind, dtype, 1)
    x, y = values(a), values(b)
    cases = [
        (a + b, x + y),
        (a - b, x - y),
        (a * b, x * y),
        (-a, -x),
        (+a, x),
        (sum([a, b]), x + y),
    ]
    cases += [(2.5 * a, 2.5 * x), (a / np.float64(4), x / 4), (a.conj(), x.conj())]
    if kind != "operator":
        cases += [(a + 1, x + 1), (3 - a, 3 - x)]
    for result, expected in cases:
        assert type(result) is type(a)
        assert on.holds(result, dtype)
        assert error(values(result), expected) < rounding(dtype)
    assert error(values(1j * a + b.to(dtype="complex128")), 1j * x + y) < rounding(dtype)


def test_norms_and_inner_products(on, kind, dtype):
    a, b = make(on, kind, dtype), make(on, kind, dtype, 1)
    x, y = values(a), values(b)
    axes, tolerance = item_axes(kind, x), 10 * rounding(dtype)
    norm, gap = (np.sqrt(np.sum(np.abs(z) ** 2, axis=axes)) for z in (x, y - x))
    assert error(a.norm(), norm) < tolerance
    assert error(np.exp(host(a.log_norm())), norm) < tolerance
    assert error(tr.vdot(a, b), np.sum(x.conj() * y, axis=axes)) < tolerance
    for exact in a, a.full():
        assert error(tr.relative_error(b, exact), gap / norm) < tolerance


def test_log_norm_beyond_the_range_of_the_dtype(kind, on):
    a = make(on, kind)
    huge = a * 1e200 * 1e200
    assert (
        error(host(huge.log_norm()) - host(a.log_norm()), 400 * np.log(10) + 0 * host(a.norm()))
        < 1e-14
    )


@pytest.mark.parametrize("axis", [None, 0, -1, (0, 1)])
def test_sums_and_means(on, kind, axis):
    x = values(a := make(on, kind))
    own = item_axes(kind, x)
    axes = own if axis is None else tuple(own[k] for k in np.atleast_1d(axis))
    for name in "sum", "mean":
        expected = getattr(x, name)(axis=axes)
        assert error(values(getattr(a, name)(axis)).reshape(expected.shape), expected) < 1e-13


@eager
@pytest.mark.parametrize("kind", ["ring", "network", "batch"])
@pytest.mark.parametrize(
    "key",
    [
        (1,),
        (1, 2, 0),
        (..., -1),
        (slice(None), [2, 0]),
        (slice(1, None), None, 1),
        (slice(None, None, -1),),
    ],
    ids=str,
)
def test_indexing(on, kind, key):
    x = values(a := make(on, kind))
    assert error(values(a[key]), x[key]) < 1e-13
    assert on.holds(a[key], "float64")


def test_a_list_keeps_its_place_unlike_in_numpy():
    ring = tr.random_ring(SHAPE, 2)
    assert error(ring[0, :, [1, 0]], ring.full()[0, :, [1, 0]].T) < 1e-13


@eager
def test_entries_rows_and_columns_of_an_operator(on):
    matrix = values(op := make(on, "operator"))
    assert error(op[4, -2], matrix[4, -2]) < 1e-13
    assert error(values(op[1]), matrix[1].reshape(op.column_shape)) < 1e-13
    assert error(values(op[:, 3]), matrix[:, 3].reshape(op.row_shape)) < 1e-13
    with pytest.raises(IndexError, match="out of range"):
        op[6, 0]
    with pytest.raises(IndexError, match=r"\.full\(\)"):
        op[1:3]


def test_an_entry_of_a_matrix_with_more_rows_than_64_bits_count():
    op = tr.laplacian((10,) * 30)
    assert (op[10**29, 10**29], op[10**29, 10**29 + 1], op[0, -1]) == (-60, 1, 0)


@pytest.mark.parametrize("limit", [1, 5, 17, 100])
def test_an_operator_is_measured_in_blocks(limit):
    with thresholds(tile_entries=limit):
        op = tr.RingOperator(
            [gaussian((2, 2, 3, 2)), gaussian((2, 3, 1, 2)), gaussian((2, 2, 4, 2))]
        )
        other = expanded(op).astype(float) + gaussian(op.shape, seed=1)
        assert tr.relative_error(op, other) == pytest.approx(error(values(op), other))


@eager
@given(graphs, graphs, seeds)
def test_networks_on_different_graphs_add_and_multiply(on, first, second, seed):
    a = random_network(first, seed=seed, on=on, most=2)
    ranks = {e: 2 for e in random_network(second).edges if max(e) <= a.ndim}
    b = build(a.shape, ranks or {(0, 1): 2}, seed=seed, on=on)
    assert error(values(a + b), values(a) + values(b)) < 1e-13
    assert error(values(a * b), values(a) * values(b)) < 1e-13


@pytest.mark.parametrize("graph", ["tree", "ring", "chord", "hubs"])
def test_rounding_undoes_a_doubled_network(graph):
    net = random_network(graph).round()
    assert (net + net).round(1e-10).storage <= net.storage


def test_networks_in_opposite_gauges_add_without_loss():
    def in_gauge(ring, gauge):
        cores = [core * gauge[:, None, None] / gauge for core in ring.cores]
        return tr.TensorNetwork.from_ring(tr.TensorRing(cores))

    a, b = (tr.random_ring((4, 5, 6), 2, seed=seed) for seed in (0, 1))
    total = in_gauge(a, np.array([1e8, 1e-8])) + in_gauge(b, np.array([1e-8, 1e8]))
    assert error(values(total.round()), values(a + b)) < rounding("float64")


@eager
@pytest.mark.parametrize("kind", ["network", "batch"])
def test_a_ring_joins_a_network_or_every_item_of_a_batch(on, kind):
    a, ring = make(on, kind), make(on, "ring")
    x, y = values(a), values(ring)
    assert error(values(ring - a), y - x) < 1e-13
    assert error(values(a * ring), x * y) < 1e-13
    assert error(tr.vdot(ring, a), np.sum(y * x, axis=item_axes(kind, x))) < 1e-13


def test_a_batch_takes_a_scalar_for_each_item_and_rounds_its_sums(on):
    batch = make(on, "batch")
    assert error((batch / batch.norm()).norm(), np.ones(2)) < 1e-13
    assert (batch + batch).round().ranks.tolist() == batch.ranks.tolist()
    assert (2 * batch).ranks.tolist() == batch.ranks.tolist()


@eager
def test_an_item_whose_terms_cancel_is_rounded_in_double_precision(on):
    a, b = make(on, "batch", "float32"), make(on, "batch", "float32", 1)
    small = (a + b * on.array([1e-5, 1], "float32")) - a
    assert np.all(host(tr.relative_error(small.round(1e-4).to(dtype="float64"), small)) <= 1e-4)


def test_values_that_do_not_match_are_refused(on, kind):
    a = make(on, kind)
    with pytest.raises(TypeError, match="dense array"):
        a * on.array(np.ones((5, 5)))
    with pytest.raises(ValueError, match="shapes must be equal"):
        a + (tr.identity((6,)) if kind == "operator" else on.ring((2, 2), 1))
    if on.name != "numpy" and kind != "operator":
        with pytest.raises(TypeError, match="uses numpy"):
            a + tr.random_ring(a.shape, 1)
    with pytest.raises(TypeError, match="cannot be combined"):
        tr.vdot(a, make(on, "ring" if kind == "operator" else "operator"))


@pytest.mark.only("numpy")
def test_numpy_functions(on, kind):
    x = values(a := make(on, kind)).real
    for function in np.sum, np.mean, np.linalg.norm:
        assert function(a) == pytest.approx(function(x))
    assert error(values(np.sum(a, axis=1)).ravel(), x.sum(axis=1).ravel()) < 1e-13
    assert error(values(np.subtract(np.multiply(np.float64(3), a), np.conj(a))), 2 * x) < 1e-13
    assert (np.shape(a), np.ndim(a), np.iscomplexobj(a)) == (a.shape, len(a.shape), False)
    for refused in [
        lambda: np.array_equal(a, a),
        lambda: np.allclose(a, x),
        lambda: np.exp(a),
        lambda: np.max(a),
        lambda: x == a,
        lambda: np.sum(a, dtype=int),
        lambda: np.linalg.norm(a, 1),
        lambda: np.linalg.norm(a, axis=0),
        lambda: np.asarray(a),
    ]:
        with pytest.raises(TypeError, match=r"\.full\(\)"):
            refused()


@pytest.mark.only("numpy")
def test_sizes_and_descriptions(on, kind):
    a = make(on, kind, "complex64")
    assert a.nbytes == sum(core.nbytes for core in a.cores)
    assert a.compression_ratio == values(a).size / a.storage
    page = a._repr_html_()
    assert page.count("<tr>") == 2
    assert all(f">{text}<" in page for text in (type(a).__name__, "complex64", a.storage))
    assert error(values(pickle.loads(pickle.dumps(a))), values(a)) == 0


@pytest.mark.only("numpy")
def test_to_dask(on, kind):
    pytest.importorskip("dask.array")
    a = make(on, kind)
    assert error(a.to_dask(2).compute(scheduler="synchronous"), values(a)) < 1e-13


@pytest.mark.only("jax")
def test_the_operations_can_be_traced(on, kind):
    import jax

    def function(a, b):
        return (2 * a - a * b).conj().mean() + a.log_norm() + tr.vdot(a, b)

    a, b = make(on, kind), make(on, kind, seed=1)
    assert error(jax.jit(function)(a, b), function(a, b)) < 1e-12


@pytest.mark.only("torch")
def test_gradients_flow_through_a_network(on):
    import torch

    net = make(on, "network")

    def function(*cores):
        a = tr.TensorNetwork(cores, net.edges, ndim=3)
        return (a * a + 2 * a)[1].sum() + (a + a).log_norm()

    assert torch.autograd.gradcheck(function, [core.clone().requires_grad_() for core in net.cores])


class Pipe(io.BytesIO):
    def seekable(self):
        return False


@pytest.mark.only("numpy")
def test_file_objects(on, kind):
    a, file = make(on, kind), io.BytesIO()
    tr.save(file, a)
    for source in io.BytesIO(file.getvalue()), Pipe(file.getvalue()):
        assert all(map(np.array_equal, tr.load(source).cores, a.cores))
        assert not source.closed
    with pytest.raises(ValueError, match="The file object is truncated"):
        tr.load(io.BytesIO(file.getvalue()[:-40]))
    with pytest.raises(TypeError, match="binary mode"):
        tr.save(io.StringIO(), a)


def test_what_is_no_array_gets_its_remedy():
    import scipy.sparse

    class Image:
        def get_fdata(self): ...

    for x, remedy in [
        ("x.npy", "Read the file"),
        (pathlib.Path("x.npy"), "Read the file"),
        (scipy.sparse.eye_array(3), "toarray"),
        (scipy.sparse.csr_array(np.eye(3)), "toarray"),
        (Image(), "get_fdata"),
    ]:
        with pytest.raises(TypeError, match=remedy):
            tr.decompose(x)


@pytest.mark.parametrize("as_kind", [lambda ring: ring, tr.TensorNetwork.from_ring])
def test_relative_error_is_right_where_single_precision_cancels(on, as_kind):
    a, b = (on.ring((5, 5, 5, 5), 2, "float32", seed) for seed in (0, 1))
    small = (a + 1e-6 * b) - a
    near = 1.001 * small.round(1e-4)
    measured = tr.relative_error(as_kind(near), as_kind(small))
    assert measured == pytest.approx(error(near, small), rel=1e-2)
