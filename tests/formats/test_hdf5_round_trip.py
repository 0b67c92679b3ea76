"""All that h5py sees in a file comes back from ``--all --rtol 0``."""

import tempfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from commands import coded, expand, round_trip
from support import decaying

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr V3|Zarr format 3) specification")

X = decaying((70, 80))
ASCII = h5py.string_dtype("ascii")
KINDS = h5py.enum_dtype({"sea": 0, "land": 1, "ice": 7}, "i1")

raw_text = st.lists(st.integers(1, 255), max_size=6).map(bytes)
words = st.text("aµß気 _", max_size=5)
attributes = st.dictionaries(
    st.sampled_from(["note", "é", "a b"]),
    st.one_of(
        words,
        raw_text.map(lambda text: np.array(text, ASCII)),
        raw_text.map(lambda text: np.array(text, "S8")),
        st.lists(raw_text, min_size=1, max_size=3).map(lambda texts: np.array(texts, "S7")),
        st.lists(words, min_size=1, max_size=3),
        st.sampled_from([np.float32(1.25), np.int16([1, 2])]),
    ),
)
members = st.one_of(
    st.sampled_from([None, h5py.Empty("f4"), X[:3].astype("f4"), np.array([0, 7, 1], KINDS)]),
    st.lists(raw_text, min_size=1, max_size=3).map(lambda texts: np.array(texts, ASCII)),
    st.lists(words, min_size=1, max_size=3).map(lambda texts: np.array(texts, h5py.string_dtype())),
)


def typed(owner, value):
    kind = owner.get_type()
    is_text = isinstance(kind, h5py.h5t.TypeStringID)
    details = is_text and (kind.is_variable_str(), kind.get_strpad(), kind.get_cset())
    return (
        owner.dtype.str,
        owner.dtype.metadata,
        owner.shape,
        details,
        repr(np.asarray(value).tolist()),
    )


def seen(path):
    items = {}

    def visit(name, item):
        attrs = {key: typed(item.attrs.get_id(key), value) for key, value in item.attrs.items()}
        items[name] = attrs, isinstance(item, h5py.Dataset) and typed(item.id, item[()])

    with h5py.File(path) as file:
        visit("", file)
        file.visititems(visit)
    return items


@given(
    attributes,
    st.dictionaries(st.sampled_from(["a", "ü", "g/a", "g/h/b"]), st.tuples(members, attributes)),
)
def test_a_generated_file_comes_back_whole(root, items):
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder, "x.h5"), "w") as file:
            file["x"] = X
            file.attrs.update(root)
            for name, (data, attrs) in items.items():
                item = (
                    file.create_group(name)
                    if data is None
                    else file.create_dataset(name, data=data)
                )
                item.attrs.update(attrs)
        assert seen(round_trip(path, ".h5", "--all", "--rtol", 0)) == seen(path)


@pytest.mark.parametrize("padding", [h5py.h5t.STR_NULLTERM, h5py.h5t.STR_SPACEPAD])
def test_text_that_c_or_fortran_wrote_keeps_its_padding(tmp_path, padding):
    kind = h5py.h5t.C_S1.copy()
    kind.set_size(6)
    kind.set_strpad(padding)
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=X).attrs.create(
            "quantity", b"RATE", dtype=h5py.Datatype(kind)
        )
    assert seen(round_trip(path, ".h5")) == seen(path)


def test_other_formats_get_latin_1(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=X).attrs["units"] = np.array("µm".encode("latin-1"), ASCII)
        file["who"] = np.array(["Müller".encode("latin-1"), "Möller".encode()], ASCII)
    with netCDF4.Dataset(round_trip(path, ".nc")) as file:
        assert (file["x"].units, list(file["who"])) == ("µm", ["Müller", "Möller"])
    assert list(np.load(expand(path, ".npz"))["who"]) == ["Müller", "Möller"]


def test_an_enum_gains_no_new_values(tmp_path):
    kinds = np.array(np.choose(np.digitize(X, [-0.01, 0.01]), [0, 1, 7]), KINDS)
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["kinds"] = kinds
    coded(path, "--all", "--rtol", 0.5)
    assert seen(expand(path, ".h5")) == seen(path)
