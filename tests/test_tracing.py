"""TR-SVD, batches and evaluation under jit, vmap and automatic differentiation."""

import re

import numpy as np
import pytest

import trring as tr
from support import decaying, dense, error, gaussian, host

pytestmark = pytest.mark.only("torch", "jax")
#: PyTorch's compiler says that it reads past caches. Ours hold only pure functions' results.
past_caches = pytest.mark.filterwarnings("ignore:Dynamo detected a call to a `functools.lru_cache`")

SHAPE, RANKS = (4, 5, 6), (1, 2, 3)
XS = np.stack([decaying(SHAPE, seed=seed) for seed in range(3)])

COMPRESSIONS = {
    "tr_svd": lambda xs: tr.tr_svd(xs[0], ranks=RANKS).full(),
    "shifted ring": lambda xs: tr.tr_svd(xs[0], ranks=(5, 2, 2), shift=1).full(),
    "batch": lambda xs: tr.decompose_batch(xs, ranks=RANKS).full(),
    "batch norm": lambda xs: tr.decompose_batch(xs, ranks=RANKS).norm(),
    "batch round": lambda xs: tr.decompose_batch(xs, ranks=(1, 3, 4)).round(ranks=RANKS).full(),
}


def transforms(on):
    """Return the library's own grad and vmap."""
    library = __import__(on.name)
    return (library.func.grad, library.vmap) if on.name == "torch" else (library.grad, library.vmap)


def gradient_of(on, loss, x):
    if on.name == "jax":
        import jax

        return host(jax.jit(jax.grad(loss))(on.array(x))).conj()
    leaf = on.array(x).requires_grad_()
    loss(leaf).backward()
    return host(leaf.grad)


def check_gradient(on, function, x):
    """Compare with a central difference along a random direction, computed by NumPy."""
    weights, direction = gaussian(function(x).shape, x.dtype, 1), gaussian(x.shape, x.dtype, 2)
    gradient = gradient_of(on, lambda x: (function(x) * on.array(weights)).sum().real, x)
    ahead, behind = (np.sum(function(x + h * direction) * weights).real for h in (1e-6, -1e-6))
    assert np.vdot(gradient, direction).real == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("name", COMPRESSIONS)
def test_gradients_equal_finite_differences(on, name):
    check_gradient(on, COMPRESSIONS[name], XS)


def test_complex_gradients(on):
    check_gradient(on, COMPRESSIONS["tr_svd"], decaying(SHAPE, "complex128")[None])


def test_gradients_through_evaluation(on):
    def evaluate(cores):
        ring = tr.TensorRing([cores[k] for k in range(3)])
        return ring.full() + ring.entries([[0, 1, 2], [3, 3, 0]]).sum() + ring[1, 2, 3]

    check_gradient(on, evaluate, gaussian((3, 2, 4, 2)))


@pytest.mark.parametrize("name", ["tr_svd", "batch"])
def test_deficient_rank_gives_a_finite_gradient(on, name):
    xs = np.stack([np.ones(SHAPE), np.zeros(SHAPE), dense(tr.random_ring(SHAPE, 1))])
    gradient = gradient_of(on, lambda xs: (COMPRESSIONS[name](xs) ** 2).sum(), xs)
    assert error(gradient[0], 2 * xs[0]) < 1e-10
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("name", ["tr_svd", "batch round"])
def test_vmap_equals_a_loop(on, name):
    stack = np.stack([XS, XS[::-1] ** 2])
    mapped = transforms(on)[1](COMPRESSIONS[name])(on.array(stack))
    assert error(mapped, np.stack([COMPRESSIONS[name](xs) for xs in stack])) < 1e-10


@pytest.mark.parametrize("call", [tr.tr_svd, tr.decompose, tr.decompose_batch])
def test_a_tolerance_under_tracing_says_to_fix_the_ranks(on, call):
    with pytest.raises(TypeError, match="Fix the ranks"):
        transforms(on)[1](lambda x: call(x, rtol=0.1).full())(on.array(XS))


@pytest.mark.only("jax")
def test_rings_and_batches_are_pytrees(on):
    import jax

    ring = jax.jit(lambda x: tr.tr_svd(x, ranks=RANKS))(on.array(XS[0]))
    assert error(ring, tr.tr_svd(XS[0], ranks=RANKS)) < 1e-10
    gradient = jax.grad(lambda ring: ring.full().sum())(ring)
    assert (type(gradient), gradient.ranks, len(jax.tree.leaves(ring))) == (tr.TensorRing, RANKS, 3)
    batch = jax.jit(lambda xs: tr.decompose_batch(xs, ranks=RANKS))(on.array(XS))
    assert error(batch.errors, np.array(list(map(error, batch, XS)))) < 1e-10


@pytest.mark.only("jax")
@pytest.mark.parametrize("name", ["tr_svd", "batch", "batch round"])
def test_the_fixed_rank_path_lowers_for_cuda_at_full_precision(name):
    import jax

    xs = jax.ShapeDtypeStruct((50, 40, 40, 40), "float32")
    with jax.enable_x64(False):
        program = (
            jax.jit(COMPRESSIONS[name]).trace(xs).lower(lowering_platforms=("cuda",)).as_text()
        )
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert "cusolver" in program
    assert "callback" not in program
    assert ("gesvd" in program) == (name == "tr_svd")
    assert "gesvdj" not in program


@pytest.mark.only("torch")
def test_an_optimiser_reaches_the_cores(on):
    import torch

    cores = [torch.nn.Parameter(core.clone()) for core in on.ring(SHAPE, 2).cores]
    ring, optimiser = tr.TensorRing(cores), torch.optim.SGD(cores, lr=1e-3)
    before = ring.norm()
    before.backward()
    optimiser.step()
    assert ring.norm() < before


@pytest.mark.only("torch")
@pytest.mark.parametrize("dtypes", [("bfloat16",) * 2, ("float32", "float64"), ("float32",) * 2])
def test_trainable_cores_of_any_dtype_and_layout_are_shared(dtypes):
    import torch

    forms = (torch.ones(2, 3, 2, dtype=getattr(torch, name)).permute(2, 1, 0) for name in dtypes)
    cores = list(map(torch.nn.Parameter, forms))
    with torch.no_grad():
        ring = tr.TensorRing(cores)
    ring.sum().backward()
    torch.optim.SGD(cores, lr=1 / 6).step()
    assert error(ring, np.full((3, 3), 1.0)) < 1e-6


@pytest.mark.only("torch")
@past_caches
@pytest.mark.parametrize("name", COMPRESSIONS)
def test_torch_compiles_a_fixed_rank_call_whole(on, name):
    import torch

    compiled = torch.compile(COMPRESSIONS[name], fullgraph=True, backend="aot_eager")
    assert error(compiled(on.array(XS)), COMPRESSIONS[name](XS)) < 1e-12


@pytest.mark.only("torch")
@past_caches
@pytest.mark.parametrize("call", [tr.tr_svd, tr.decompose, tr.decompose_batch])
def test_torch_compiles_around_a_call_with_a_tolerance(on, call):
    import torch

    compiled = torch.compile(lambda x: call(2 * x, rtol=0.1).full() / 2, backend="aot_eager")
    assert error(compiled(on.array(XS)), call(XS, rtol=0.1).full()) < 1e-12


@pytest.mark.only("jax")
def test_constants_and_traced_indices_under_jit(on):
    import jax

    ring, matrix, two = on.ring((4, 5, 6), 2), on.array(np.ones((3, 4))), on.array(2.0)
    x, (first, *others) = ring.full(), ring.cores
    truth = np.asarray(x)
    cases = [
        (lambda core: tr.TensorRing([core, *others]), first, truth),
        (lambda ring: ring.mode_product(matrix, 0), ring, np.tensordot(np.ones((3, 4)), truth, 1)),
        (lambda ring: ring * two, ring, 2 * truth),
        (lambda s: s * tr.tr_svd(x, ranks=(1, 4, 4)), two, 2 * truth),
        (lambda s: s * tr.tr_svd(x, rtol=1e-12), two, 2 * truth),
        (lambda i: ring[i, :, 0], -1, truth[-1, :, 0]),
    ]
    for function, argument, expected in cases:
        assert error(jax.jit(function)(argument), expected) < 1e-12


@pytest.mark.only("jax")
def test_a_sharded_array(on):
    import jax

    mesh = jax.sharding.Mesh(jax.devices("cpu"), "a")
    x = tr.random_ring((4, 5, 3), 2).full()
    sharded = jax.device_put(x, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("a")))
    assert error(tr.decompose(sharded, rtol=1e-6), x) <= 1e-6
