"""Coded files are what their specification says, and damaged ones are refused."""

import functools
import io
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference_decoder
import trring as tr
from fuzz import fuzz, parts_of, resealed
from support import decaying, error, gaussian, seeds, shapes
from trring._codec.format import tables, transforms
from trring._codec.format.fields import FieldReader, FieldWriter
from trring._codec.format.integers import TensorWriter, as_integers, read_integers, write_integers
from trring._codec.search.modelling import coding
from trring._files.native import coded
from trring._kernels import rans
from workloads import f2, sample

SAMPLES = Path(__file__).parent / "samples"


def field(*shape):
    """Values that depend on no random generator, with a smooth and a rough part."""
    axes = np.ix_(*(np.linspace(0, 2 + k, n) for k, n in enumerate(shape)))
    rough = np.arange(np.prod(shape)).reshape(shape) ** 2 % 101 / 101
    return 60 + 35 * np.sin(sum(axes) + axes[0] * axes[-1]) + 2 * rough


def with_gaps():
    x = field(9, 12, 10).astype(np.float32)
    x[2, 3], x[4, 5, 6] = np.nan, -np.inf
    return np.ma.array(x, mask=np.broadcast_to(np.tri(12, 10, -7, bool), x.shape))


def scan():
    """Integers that go up and down like a random walk, on a background of zeros."""
    steps = np.arange(3 * 30 * 32).reshape(3, 30, 32) ** 3 % 1009 % 5 - 2
    x = 120 + steps.cumsum(axis=2) + np.arange(30)[:, None]
    return (x * (field(3, 30, 32) > 40)).astype(np.uint8)


def ring():
    return tr.TensorRing([field(*form) - 60 for form in ((2, 9, 3), (3, 8, 2), (2, 2, 2))])


#: One input for each part of the format. The files of these names were written from them.
CASES = {
    "tree": (lambda: sample(f2, 5, points=6), {"rtol": 1e-9}),
    "wavelet": (lambda: np.abs(field(70, 45) - 60).astype(np.uint8), {"rmse": 1.0}),
    "complex": (lambda: np.exp(1j * field(30, 1, 1)) * field(1, 12, 10), {"rtol": 1e-4}),
    "corrected": (with_gaps, {"max_error": 1.5}),
    "stored": (with_gaps, {"rtol": 0}),
    "palette": (lambda: np.floor(field(60, 70) / 20) / 7, {"rtol": 1e-6}),
    "blocks": (lambda: field(40, 120), {"rtol": 0.02, "max_memory": 1e5}),
    "reshaped": (lambda: field(16, 32).ravel(), {"rtol": 0.02, "effort": "high"}),
    "ring": (ring, {"rtol": 1e-4}),
}
OF_VERSION_2 = list(CASES)
CASES |= {
    "predicted": (scan, {"rtol": 0}),
    "logarithms": (lambda: np.sinh(field(20, 24) / 4 - 15).astype("f4"), {"max_rel_error": 0.02}),
    "exceptions": (lambda: np.rint(field(20, 24)).astype("i2"), {"max_error": 4, "keep": [60]}),
    "chunks": (lambda: field(9, 30), {"rtol": 0.02, "chunks": ((2, 2, 5), 16)}),
}
SAVED = [(2, name) for name in OF_VERSION_2] + [(3, name) for name in CASES]


@functools.cache
def written(name):
    make, options = CASES[name]
    return tr.encode(make(), **options)


def saved(version, name):
    return (SAMPLES / f"version-{version}" / f"{name}.trr").read_bytes()


@pytest.mark.parametrize(("version", "name"), [*SAVED, *((None, name) for name in CASES)])
def test_the_specification_and_the_library_decode_alike(version, name):
    (make, bounds), data = CASES[name], saved(version, name) if version else written(name)
    x = make().full() if name == "ring" else make()
    for y in tr.decode(data), reference_decoder.decode(data)[""]:
        assert y.dtype == x.dtype
        assert np.array_equal(np.ma.getmaskarray(y), np.ma.getmaskarray(x))
        is_known = np.isfinite(exact := np.ma.filled(x, 0) * 1.0)
        y = np.ma.filled(y, 0) * 1.0
        np.testing.assert_array_equal(y[~is_known], exact[~is_known])
        misses = np.abs(y[is_known] - exact[is_known])
        assert error(y[is_known], exact[is_known]) <= bounds.get("rtol", np.inf)
        assert np.sqrt(np.mean(misses**2)) <= bounds.get("rmse", np.inf)
        assert misses.max() <= bounds.get("max_error", np.inf)
        if "max_rel_error" in bounds:
            assert (np.abs(y - x) <= bounds["max_rel_error"] * np.abs(x)).all()
        for value in bounds.get("keep", ()):
            assert np.array_equal(y == value, x == value)


def test_the_saved_files_have_each_kind_of_block():
    def block(name):
        with coded.reading(io.BytesIO(saved(3, name))) as reader:
            return reader.arrays[""].block(0)

    assert type(block("predicted").body.value).__name__ == "Predicted"
    assert block("predicted").gaps.values == [0]
    assert block("logarithms").body.signs.any()
    assert block("exceptions").gaps.exceptions
    assert block("corrected").body.corrections


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["tree", "complex", "blocks", "reshaped", "ring"])
def test_saved_files_load(version, name):
    make, bounds = CASES[name]
    assert error(tr.load(io.BytesIO(saved(version, name))).full(), make()) <= bounds["rtol"]


def round_trip(integers):
    write_integers(fields := TensorWriter(coding), as_integers(integers))
    assert np.array_equal(read_integers(FieldReader(bytes(fields)), integers.shape), integers)
    everywhere = np.ones(integers.shape, bool)
    reference = reference_decoder.integers(reference_decoder.Fields(fields), everywhere)
    assert reference == integers.ravel().tolist()
    return len(fields)


@given(shapes(0, 9, 3), seeds, st.integers(0, 62), st.floats(0, 1))
def test_integers_of_any_size_are_exact(shape, seed, bits, density):
    rng = np.random.default_rng(seed)
    integers = rng.integers(1 - 2**bits, 2**bits, shape) >> rng.integers(0, bits + 1, shape)
    round_trip(np.asarray(integers * (rng.random(shape) < density)))


@pytest.mark.parametrize("count", [99, 100, 499, 500, 2499, 2500, 2999, 3000])
def test_integers_on_both_sides_of_each_change_of_model(count):
    values = decaying((15, 16, 14)).ravel()
    kept = np.argsort(np.abs(values))[-count:]
    integers = np.zeros(values.size, int)
    integers[kept] = values[kept] / np.abs(values[kept]).min()
    round_trip(integers.reshape(15, 16, 14))


@pytest.mark.parametrize("scale", [0.3, 3, 3000])
def test_integers_take_about_their_entropy(scale):
    integers = np.rint(scale * gaussian((70, 70))).astype(int)
    shares = np.unique(np.rint(scale * gaussian(10**6)), return_counts=True)[1] / 10**6
    assert round_trip(integers) < 1.04 * integers.size * -(shares @ np.log2(shares)) / 8 + 120


def test_every_table_is_a_distribution_and_is_frozen():
    every = np.array([tables.frequencies(np.arange(tables.SCALES), k) for k in range(8)])
    assert every.min() >= 1
    assert (every.sum(axis=-1) == 2**24).all()
    for table in range(0, 8 * tables.SCALES, 37):
        assert (
            np.cumsum(every[table % 8, table // 8]).tolist()
            == reference_decoder.cumulative(table)[1:]
        )


def test_with_neither_coder_the_error_names_the_remedy(portable):
    missing = mock.patch.dict("sys.modules", constriction=None)
    with missing, pytest.raises(ImportError, match="GCC or Clang"):
        tr.encode(np.random.default_rng(0).random((9, 9)), rtol=0.1)


def test_a_coder_that_changes_the_tables_is_refused():
    honest = rans._model
    changed = mock.patch.object(rans, "_model", lambda ends: honest(ends + np.arange(len(ends))))
    with changed, pytest.raises(ImportError, match="constriction"):
        rans._require_exact_tables.__wrapped__()


@pytest.mark.parametrize("shape", [(400, 801), (400, 800), (401, 803), (2, 1), (37, 5)])
def test_transforms_as_matrices_and_as_they_are(shape):
    x = gaussian(shape)
    for kind in transforms.COSINE, transforms.wavelet(len(x)):
        inverse = functools.partial(transforms.inverse, kind)
        tensor = transforms.applied(inverse, transforms.Tensor.of(x), [0], {0: len(x)})
        y = tensor.arrange([0], [1])
        assert error(y, reference_decoder.transformed(x.copy(), kind)) < 1e-12
        assert error(transforms.forward(kind, y), x) < 1e-12


# Damage


def readers():
    limit = {"max_bytes": 2**20}
    return lambda d: tr.decode(d, **limit), lambda d: tr.load(io.BytesIO(d), **limit)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["corrected", "blocks", "ring"])
@pytest.mark.filterwarnings("ignore:.*missing entries")
def test_every_truncation_and_every_flipped_byte_is_refused(version, name):
    data = saved(version, name)
    for k in range(len(data)):
        flipped = data[:k] + bytes([data[k] ^ 1 << k % 8]) + data[k + 1 :]
        with pytest.raises(ValueError, match="truncated"):
            readers()[k % 2](data[:k])
        with pytest.raises(ValueError, match=r"corrupt|truncated|not a trring file|newer"):
            readers()[k % 2](flipped)
    with pytest.raises(ValueError, match="goes on after"):
        tr.decode(data + b"\0")


def test_blocks_that_change_places_are_refused():
    data = tr.encode(gaussian((2, 4)), rtol=0, chunks=(1, 4))
    first, second, _ = parts_of(data)
    assert len(first) == len(second)
    with pytest.raises(ValueError, match="checksum"):
        tr.decode(data.replace(first + second, second + first))


@pytest.mark.parametrize(("version", "name"), SAVED)
@pytest.mark.broad
def test_damage_under_a_valid_checksum_is_refused_or_harmless(version, name):
    data = saved(version, name)
    assert resealed(data, parts_of(data)) == data
    tracemalloc.start()
    try:
        assert fuzz(data, np.random.default_rng(0), 40) >= 10
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


def claiming(shape, dtype):
    """A few bytes that stand for an array of any size."""
    data = saved(2, "wavelet")
    block, array = FieldWriter(), FieldWriter()
    block.integers(0, 1, 0, 0, *[0, 2] * (dtype == 10), 0, 0, 0, 2, 0, 1)
    block.real(1.0)
    block.integers(0, 0, 0, 0)
    array.integers(0, dtype, 0, 2, *shape, 0, 0, *[0] * 24)
    return resealed(data, [block, array])


def test_a_claim_of_terabytes_is_refused_before_it_is_allocated():
    assert not tr.decode(claiming((10, 10), 0)).any()
    for read in tr.decode, lambda data: tr.load(io.BytesIO(data)):
        with pytest.raises(ValueError, match=r"too large.*8,000,000,000,000 bytes"):
            read(claiming((10**6, 10**6), 0))


@pytest.mark.parametrize("read", [tr.decode, lambda d, **cap: tr.load(io.BytesIO(d), **cap)])
def test_what_decoding_works_in_counts_towards_the_cap(read):
    data = claiming((1000, 1000), 10)
    with pytest.raises(ValueError, match="too large"):
        read(data, max_bytes=4e6)
    tracemalloc.start()
    try:
        assert read(data, max_bytes=16e6).shape == (1000, 1000)
        assert tracemalloc.get_traced_memory()[1] < 5 * 16e6
    finally:
        tracemalloc.stop()


def test_a_later_version_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"newer.*version 4"):
        tr.decode(b"\x89TRR\x04" + saved(3, "tree")[5:])
