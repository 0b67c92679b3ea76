"""NIfTI, in versions 1 and 2."""

import gzip
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.extras import require
from trring._files.contents import Contents, Labels, Packing, Variable

_WIDER = {"bool": "uint8", "float16": "float32"}
# Version 1 counts an axis in 16 bits.
_LONGEST = 2**15 - 1


def read(path: Path, files: ExitStack) -> Contents:
    """Read in blocks, with the axes as nibabel gives them, and any colours along a last one."""
    library = require("nibabel", "io", "A NIfTI file")
    image = library.load(path)
    if not isinstance(image, library.Nifti1Pair):
        raise ValueError(f"it is a {type(image).__name__}, which is not read")
    proxy = image.dataobj
    file: Any = files.enter_context(path.open("rb"))
    if path.suffix.lower() == ".gz":
        # A stream cannot be read in blocks, and its checksum comes at its very end.
        stream = gzip.GzipFile(fileobj=file)
        file = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(stream, file)
        file.flush()
    array: Any = np.memmap(file, proxy.dtype, "r", proxy.offset, image.shape, "F")
    if colours := proxy.dtype.names:
        array = array[..., None].view(np.uint8)

    header = {"affine": image.affine, "nifti": image.header.binaryblock}
    if extensions := [[each.get_code(), each.content] for each in image.header.extensions]:
        header["extensions"] = extensions
    is_scaled = (proxy.slope, proxy.inter) != (1, 0) and not colours
    unpacked = np.result_type(array.dtype, np.float64).name
    packing = Packing(float(proxy.slope), float(proxy.inter), unpacked) if is_scaled else None
    name = path.name.partition(".")[0]
    return Contents("nifti", {name: Variable.of(array, Labels(packing=packing, header=header))})


def holds(variable: Variable) -> bool:
    """Tell whether the header, which is in single precision, would give the same values."""
    packing = variable.labels.packing or Packing(1, 0, "float64")
    is_single = all(float(np.float32(number)) == number for number in packing[:2])
    return is_single and packing.scale != 0 and packing.dtype in ("float64", "complex128")


def write(path: Path, contents: Contents) -> None:
    """Write the header that came in, or else a new one with the affine."""
    library = require("nibabel", "io", "A NIfTI file")
    labels = contents.only.labels
    values = np.asarray(contents.only.open())
    values = values.astype(_WIDER.get(values.dtype.name, values.dtype), copy=False)
    affine, block = labels.header.get("affine", np.eye(4)), labels.header.get("nifti")
    is_long = len(block) > 348 if block else max(values.shape, default=0) > _LONGEST
    kind, header = library.Nifti2Image if is_long else library.Nifti1Image, None
    if block:
        header = _moved(kind.header_class(block, check=False), labels.header)
        for code, content in labels.header.get("extensions", ()):
            header.extensions.append(library.nifti1.Nifti1Extension(code, content))
        if (colours := header.get_data_dtype()).names and values.shape[-1] == len(colours):
            values = values.view(colours)[..., 0]
    image = kind(values, affine, header, dtype=values.dtype)
    image.header.set_slope_inter(*(labels.packing[:2] if labels.packing else (1, 0)))
    image.to_filename(path)


def _moved(header: Any, notes: dict[str, Any]) -> Any:
    """Move both of a header's transforms, and its times, as a slice has moved the affine."""
    if not np.array_equal(old := header.get_best_affine(), notes["affine"]):
        shift = np.linalg.solve(old, notes["affine"])
        (qform, qcode), (sform, scode) = header.get_qform(coded=True), header.get_sform(coded=True)
        header.set_qform(qform @ shift if qcode else notes["affine"], qcode)
        if scode:
            header.set_sform(sform @ shift, scode)
    start, step = notes.get("times", (0, 1))
    header["toffset"] += start * header["pixdim"][4]
    header["pixdim"][4] *= abs(step)
    return header
