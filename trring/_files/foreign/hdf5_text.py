"""Text in HDF5, whose type has a length, a padding and a character set that readers depend on.

As in h5py, a byte that is not UTF-8 is held as a lone surrogate.
"""

from typing import Any

import numpy as np

from trring._base.arrays import HostArray

# A file's notes may come from anyone, and no attribute of a real one is longer.
_LONGEST = 2**24


def text_type(h5py: Any, owner: Any) -> list[int] | None:
    """Describe the text of an attribute or an array, unless it is of any length and in UTF-8."""
    kind = owner.get_type()
    if not isinstance(kind, h5py.h5t.TypeStringID):
        return None
    length = 0 if kind.is_variable_str() else kind.get_size()
    is_usual = not length and kind.get_cset() == h5py.h5t.CSET_UTF8
    return None if is_usual else [length, kind.get_strpad(), kind.get_cset()]


def encoded(h5py: Any, text: Any, described: list[int] | None) -> HostArray:
    """Return text as the bytes that it was read from, in an array of variable length."""
    items = np.array(text, object)
    flat = [
        x if isinstance(x, bytes) else str(x).encode(errors="surrogateescape") for x in items.flat
    ]
    is_ascii = described and described[2] == h5py.h5t.CSET_ASCII
    return np.array(flat, h5py.string_dtype("ascii" if is_ascii else "utf-8")).reshape(items.shape)


def set_text(h5py: Any, owner: Any, key: str, text: Any, described: list[int] | None) -> None:
    """Write an attribute in the type that it had."""
    values, (length, padding, characters) = encoded(h5py, text, described), described or (0, 0, 0)
    if not 0 < length <= _LONGEST or any(len(item) > length for item in values.flat):
        owner.attrs.create(key, values, dtype=values.dtype)
        return
    kind = h5py.h5t.C_S1.copy()
    kind.set_size(length)
    kind.set_strpad(padding)
    kind.set_cset(characters)
    filler = b" " if padding == h5py.h5t.STR_SPACEPAD else b"\0"
    padded = np.array([item.ljust(length, filler) for item in values.flat], f"S{length}")
    space = h5py.h5s.create_simple(values.shape)
    h5py.h5a.create(owner.id, key.encode(), kind, space).write(padded.reshape(values.shape), kind)
