"""Writing arrays, which need not fit in memory, in the format that a name's ending chooses."""

import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from trring._files.atomic import replacing
from trring._files.contents import Contents, Variable
from trring._files.foreign import (
    dicom,
    hdf5,
    matlab,
    mrc,
    netcdf,
    nifti,
    numpy_files,
    pictures,
    tiff,
    weights,
    zarr_store,
)
from trring._files.foreign.reading import ending_of
from trring._files.foreign.staging import Marking, Tick, staged
from trring._files.labelled import in_cf_terms
from trring._files.lazy import whole
from trring._files.selection import listed

#: What an array that has no name is called in a format that needs one.
UNNAMED = "x"


@dataclass(frozen=True)
class Format:
    """A format that is written.

    Attributes
    ----------
    name : str
        As in `Contents`.
    write : callable
    has_names : bool
        Whether it holds several arrays by name. If not, coordinates are left out.
    marking : Marking
    can_pack : callable
        Whether it can say how an array's numbers are packed.
    """

    name: str
    write: Callable[[Path, Contents], None]
    has_names: bool = False
    marking: Marking = field(default_factory=Marking)
    can_pack: Callable[[Variable], bool] = lambda variable: False


def _cf(name: str, write: Callable[[Path, Contents], None], **marking: Any) -> Format:
    can_pack = zarr_store.holds if name == "zarr" else lambda variable: True
    return Format(name, write, True, Marking(True, True, **marking), can_pack)


_FORMATS = {
    ".npy": Format("npy", numpy_files.write_npy),
    ".npz": Format("npz", numpy_files.write_npz, has_names=True),
    ".mat": Format("matlab", matlab.write, has_names=True),
    **dict.fromkeys((".h5", ".hdf5"), _cf("hdf5", hdf5.write)),
    **dict.fromkeys((".nc", ".nc4"), _cf("netcdf", netcdf.write, default=netcdf.default_fill)),
    ".zarr": _cf("zarr", zarr_store.write),
    ".safetensors": Format("safetensors", weights.write_safetensors, has_names=True),
    **dict.fromkeys((".pt", ".pth"), Format("torch", weights.write_torch, has_names=True)),
    **dict.fromkeys(
        (".tif", ".tiff"), Format("tiff", tiff.write, marking=Marking(is_declared=True))
    ),
    ".png": Format("picture", pictures.write_png),
    **dict.fromkeys((".nii", ".nii.gz"), Format("nifti", nifti.write, can_pack=nifti.holds)),
    **dict.fromkeys((".mrc", ".mrcs", ".map"), Format("mrc", mrc.write)),
    **dict.fromkeys((".raw", ".bin"), Format("raw", numpy_files.write_raw)),
}


def format_for(path: Path) -> Format:
    """Return the format that a name asks for."""
    if ending_of(path) not in _FORMATS:
        raise ValueError(
            f"Cannot tell which format to give {path}. "
            f"Its name should end in one of {', '.join(_FORMATS)}."
        )
    return _FORMATS[ending_of(path)]


def write_contents(path: Path, contents: Contents, tick: Tick = lambda entries: None) -> Contents:
    """Write a file, whole or not at all, and return what it holds. That can no longer be read."""
    target = format_for(path)
    contents = _suited(contents, target, path)
    is_same = target.name == contents.format
    with replacing(path) as draft:
        nbytes = sum(v.size * v.dtype.itemsize for v in contents.variables.values())
        needed = nbytes * (1 if target.name == "npy" else 2)
        if needed > (free := shutil.disk_usage(draft.parent).free):
            raise OSError(f"Writing {path} needs {needed:,} bytes, but the disk has {free:,} free.")
        contents.variables = {
            name: staged(v, draft.parent, target.marking, is_same, tick)
            for name, v in contents.variables.items()
        }
        named = draft.with_name(f"out{ending_of(path)}")  # Some libraries go by the name.
        try:
            target.write(named, contents)
        except (ImportError, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno:
                raise
            raise ValueError(f"Cannot write {path}: {str(error).rstrip('.')}.") from error
        named.rename(draft)
    return contents


def _suited(contents: Contents, target: Format, path: Path) -> Contents:
    """Leave out, name and unpack whatever the format requires."""
    variables = in_cf_terms(contents).variables if target.has_names else contents.data
    if len(variables) > 1 and not target.has_names and not contents.format == target.name == "tiff":
        raise ValueError(f"{path} can hold one array. Choose with --var: {listed(variables)}.")
    if target.name == "nifti":
        variables = {name: dicom.in_dose_units(variable) for name, variable in variables.items()}
    is_unnamed = target.name == contents.format == "torch"
    suited = {
        name if name or is_unnamed else UNNAMED: (
            v.unpacked() if v.labels.packing and not target.can_pack(v) else v
        )
        for name, v in variables.items()
    }
    if len(suited) < len(variables):
        raise ValueError(f"The array has no name, and {UNNAMED!r} is taken. Give one with --var.")
    contents = replace(contents, variables=suited)
    return _in_unicode(contents) if contents.format == "hdf5" != target.name else contents


def _in_unicode(contents: Contents) -> Contents:
    """Take any text that was not UTF-8 for Latin-1, since only HDF5 holds it as it was."""

    def decoded(value: Any) -> Any:
        if isinstance(value, str) and re.search("[\udc80-\udcff]", value):
            return value.encode(errors="surrogateescape").decode("latin-1")
        if isinstance(value, np.ndarray) and value.dtype.kind == "O":
            return np.array(list(map(decoded, value.flat)), object).reshape(value.shape)
        return {k: decoded(v) for k, v in value.items()} if isinstance(value, dict) else value

    def array(variable: Variable) -> Variable:
        variable = variable.labelled(attrs=decoded(variable.labels.attrs))
        is_text = variable.dtype.kind == "O"
        return (
            replace(variable, open=lambda: decoded(whole(variable.open()))) if is_text else variable
        )

    variables = {name: array(variable) for name, variable in contents.variables.items()}
    return replace(contents, variables=variables, groups=decoded(contents.groups))
