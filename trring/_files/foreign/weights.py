"""The weights of a model: safetensors, and PyTorch's own files."""

import json
import math
import pickle
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.extras import require
from trring._base.tiles import Tile
from trring._files.contents import NARROW_FLOATS, Contents, Labels, Unread, Variable
from trring._files.foreign.nesting import nested
from trring._files.lazy import LazyArray, mapped

_SINGLE = np.dtype(np.float32)
_DTYPES = {
    **{
        f"{kind[0].upper()}{bits}": f"{kind}{bits}"
        for kind in ("int", "uint")
        for bits in (8, 16, 32, 64)
    },
    "F16": "float16",
    "F32": "float32",
    "F64": "float64",
    "C64": "complex64",
    "BOOL": "bool",
    "BF16": "bfloat16",
    "F8_E4M3": "float8_e4m3fn",
    "F8_E5M2": "float8_e5m2",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
}


def read_safetensors(path: Path, files: ExitStack) -> Contents:
    """Read slices of each tensor."""
    library = require("safetensors", "io", "A safetensors file")
    file = files.enter_context(library.safe_open(path, framework="numpy"))
    contents = Contents("safetensors", groups={"": file.metadata()} if file.metadata() else {})
    for name in file.keys():  # noqa: SIM118 (it is not a mapping)
        tensor = file.get_slice(name)
        shape, dtype = tuple(tensor.get_shape()), _DTYPES.get(tensor.get_dtype())
        if dtype is None:
            reason = f"its type {tensor.get_dtype()} is not read. Save it as float32"
            contents.unread[name] = Unread(math.prod(shape), reason)
        elif dtype in NARROW_FLOATS:
            require("ml_dtypes", "io", f"A tensor of {dtype}")  # This teaches NumPy the type.
            nbytes, labels = math.prod(shape) * np.dtype(dtype).itemsize, Labels(narrow=dtype)
            open_ = partial(_widened, path, name, shape, dtype)
            contents.variables[name] = Variable(shape, _SINGLE, open_, labels, nbytes)
        else:
            open_ = partial(LazyArray, tensor.__getitem__, shape)
            whole = partial(file.get_tensor, name)
            contents.variables[name] = Variable(shape, np.dtype(dtype), open_ if shape else whole)
    return contents


def _widened(path: Path, name: str, shape: tuple[int, ...], dtype: str) -> LazyArray:
    """Map a tensor of a type that the library, which has checked the file, cannot give NumPy."""
    with path.open("rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
        start = file.tell() + header[name]["data_offsets"][0]
    stored = np.memmap(path, dtype, "r", start, (math.prod(shape),)).reshape(shape)
    return mapped(stored, lambda block: np.array(block, _SINGLE))


def write_safetensors(path: Path, contents: Contents) -> None:
    tensors, metadata = {}, {key: str(value) for key, value in contents.groups.get("", {}).items()}
    for name, variable in contents.variables.items():
        values = np.asarray(variable.open())
        if not variable.is_numeric and name in metadata:
            raise ValueError(f"the text {name!r} and the attribute of that name collide. Write .h5")
        if not variable.is_numeric:
            metadata[name] = str(values.tolist())
        elif values.dtype == np.complex128:
            raise ValueError("the format has no complex128. Write .npz instead")
        else:
            tensors[name] = _narrowed(values, variable.labels.narrow)
    require("safetensors.numpy", "io", "A safetensors file").save_file(
        tensors, path, metadata or None
    )


def _narrowed(values: HostArray, narrow: str | None) -> HostArray:
    if narrow:
        require("ml_dtypes", "io", f"A tensor of {narrow}")
    return values.astype(narrow) if narrow else values


def read_torch(path: Path, files: ExitStack) -> Contents:
    """Load tensors only, so that no code in the file runs. Nested keys are joined by slashes."""
    torch = require("torch", "torch", "A PyTorch file")
    try:
        saved = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise ValueError(
            "it is damaged, or holds objects whose loading could run code. Save the model's "
            "state_dict() instead"
        ) from error
    contents = Contents("torch")
    if _has_other_keys(saved):
        contents.dropped.append(
            "lists of tensors, and keys that are not text, which come back as dicts by text"
        )
    counts = Counter(name for name, _ in _leaves("", saved))
    for name, value in _leaves("", saved):
        if counts[name] > 1:
            reason = "several of the file's keys give that name. Save them under other keys"
            contents.unread[name] = Unread(math.inf, reason)
        elif not isinstance(value, torch.Tensor):
            contents.groups.setdefault("", {})[name] = value
        elif value.layout != torch.strided or value.is_quantized:
            reason = "it is sparse or quantised. Save it after .to_dense() or .dequantize()"
            contents.unread[name] = Unread(math.prod(value.shape), reason)
        else:
            dtype = str(value.dtype).removeprefix("torch.")
            labels = Labels(narrow=dtype if dtype in NARROW_FLOATS else None)
            array = LazyArray(partial(_tile, value, bool(labels.narrow)), tuple(value.shape))
            contents.variables[name] = Variable.of(array, labels, value.nbytes)
    return contents


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    is_plain = isinstance(value, list | tuple) and all(map(np.isscalar, value))
    if isinstance(value, Mapping | list | tuple) and not is_plain:
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _leaves(f"{name}/{key}" if name else str(key), item)
    else:
        yield name, value


def _has_other_keys(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(not isinstance(key, str) or _has_other_keys(item) for key, item in value.items())
    return isinstance(value, list | tuple) and not all(map(np.isscalar, value))


def _tile(tensor: Any, is_narrow: bool, tile: Tile) -> HostArray:
    part = tensor.detach()[tile]
    return np.array((part.float() if is_narrow else part).numpy(force=True))


def write_torch(path: Path, contents: Contents) -> None:
    """Write a tensor, or nested dicts of them."""
    torch = require("torch", "torch", "A PyTorch file")
    leaves = dict(contents.groups.get("", {})) if contents.format == "torch" else {}
    for name, variable in contents.variables.items():
        values, narrow = np.array(variable.open()), variable.labels.narrow
        leaf = torch.from_numpy(values) if variable.is_numeric else values.tolist()
        leaves[name] = leaf.to(getattr(torch, narrow)) if narrow else leaf
    plain = {name: x.item() if isinstance(x, np.generic) else x for name, x in leaves.items()}
    torch.save(plain[""] if list(plain) == [""] else nested(plain, "/"), path)
