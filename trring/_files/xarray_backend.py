"""xarray's engine named "trring". xarray finds it by its entry point."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from trring._base.arrays import HostArray
from trring._files.contents import Contents, Variable, with_nan
from trring._files.foreign import cf
from trring._files.foreign.netcdf import is_fill_implied
from trring._files.foreign.writing import UNNAMED
from trring._files.lazy import mapped, whole
from trring._files.native.index import SIGNATURE
from trring._files.native.source import CodedSource
from trring._files.native.streams import MAX_BYTES

_DECODERS = (
    "mask_and_scale",
    "decode_times",
    "concat_characters",
    "decode_coords",
    "use_cftime",
    "decode_timedelta",
)


class _Array(BackendArray):  # type: ignore[misc]
    """The stored numbers of an array. This holds no open file, so it can be sent anywhere."""

    def __init__(self, source: CodedSource, name: str, variable: Variable) -> None:
        self._source, self._name = source, name
        self.shape, self.dtype = variable.shape, _stored(variable).dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: Any) -> HostArray:
        variable = self._source.opened().contents.variables[self._name]
        return np.asarray(_stored(variable).open()[key], self.dtype)


def _stored(variable: Variable) -> Variable:
    """Give the numbers as netCDF would hold them, with marks or else NaN in place of a mask."""
    labels, array = variable.labels, mapped(variable.open(), np.asanyarray)
    if labels.missing:
        marks = variable.labels.missing if "missing_value" in labels.attrs else labels.missing[:1]
        stored = cf.with_sign(variable.dtype, labels.attrs, stored=True)
        array = mapped(array, lambda block: labels.with_marks(block, marks).view(stored))
        return replace(variable, dtype=stored, open=lambda: array)
    if variable.is_masked:
        return replace(
            variable,
            dtype=np.result_type(variable.dtype, np.nan),
            open=lambda: mapped(array, with_nan),
        )
    stored = cf.with_sign(variable.dtype, labels.attrs, stored=True)
    return replace(
        variable, dtype=stored, open=lambda: mapped(array, lambda block: block.view(stored))
    )


class TrringBackend(BackendEntrypoint):  # type: ignore[misc]
    """Opens a ``.trr`` file lazily. Its blocks are the chunks that Dask is advised to take."""

    description = "Open the coded .trr files of trring"
    open_dataset_parameters = (
        "filename_or_obj",
        "drop_variables",
        "group",
        "max_bytes",
        *_DECODERS,
    )
    supports_groups = True

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if isinstance(filename_or_obj, bytes | memoryview):
            return bytes(filename_or_obj[: len(SIGNATURE)]) == SIGNATURE
        is_path = isinstance(filename_or_obj, str | os.PathLike)
        return is_path and Path(filename_or_obj).suffix.lower() == ".trr"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        group: str | None = None,
        max_bytes: float = MAX_BYTES,
        **decoders: Any,
    ) -> Any:
        source = CodedSource.of(filename_or_obj, max_bytes)
        if (group := (group or "").strip("/")) not in _groups(source):
            raise ValueError(f"The file has no group {group!r}. It has {sorted(_groups(source))}.")
        return _dataset(source, group, drop_variables, decoders)

    def open_groups_as_dict(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: Any = None,
        max_bytes: float = MAX_BYTES,
        **decoders: Any,
    ) -> dict[str, Any]:
        source = CodedSource.of(filename_or_obj, max_bytes)
        return {
            f"/{g}": _dataset(source, g, drop_variables, decoders) for g in sorted(_groups(source))
        }

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> Any:
        return xarray.DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))


def _place(contents: Contents, name: str) -> tuple[str, str]:
    """Return an array's group, and its name there."""
    group, _, own = ("", "", name) if contents.format == "xarray" else name.rpartition("/")
    return group, own or UNNAMED


def _groups(source: CodedSource) -> set[str]:
    contents = source.opened().contents
    return {"", *contents.groups, *(_place(contents, name)[0] for name in contents.variables)}


def _dataset(source: CodedSource, group: str, drop_variables: Any, decoders: dict[str, Any]) -> Any:
    file, variables, coordinates = source.opened(), {}, []
    contents = file.contents
    for name, variable in contents.variables.items():
        parent, own = _place(contents, name)
        if parent != group:
            continue
        dims, array = cf.dims_of(own, variable), file.reader.arrays.get(name)
        data = (
            indexing.LazilyIndexedArray(_Array(source, name, variable))
            if array
            else whole(variable.open())
        )
        attrs = (
            variable.labels.attrs
            if contents.format == "xarray"
            else cf.attributes(variable.labelled(loss=None), is_fill_implied(contents, variable))
        )
        encoding: dict[str, Any] = {"source": file.reader.name}
        if array and array.shape == variable.shape and array.layout.count:
            lengths = (
                c[0] if len(set(c[:-1])) <= 1 and c[-1] <= c[0] else c for c in array.layout.chunks
            )
            encoding["preferred_chunks"] = dict(zip(dims, lengths, strict=True))
        variables[own] = xarray.Variable(dims, data, dict(attrs), encoding)
        coordinates += [own] * (contents.format == "xarray" and variable.labels.is_coordinate)
    given = {key: value for key, value in decoders.items() if value is not None}
    variables, attrs, named = xarray.conventions.decode_cf_variables(
        variables, contents.groups.get(group, {}), drop_variables=drop_variables, **given
    )
    coords = {key: variables.pop(key) for key in list(variables) if key in {*named, *coordinates}}
    dataset = xarray.Dataset(variables, coords, attrs).set_index(contents.header.get("stacked", {}))
    dataset.encoding["unlimited_dims"] = set(contents.header.get("unlimited", ())) & set(
        dataset.dims
    )
    return dataset
