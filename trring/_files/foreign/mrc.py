"""MRC maps and image stacks."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from trring._base.extras import require
from trring._files.contents import Contents, Labels, Variable

# The fields of the header that place the map in space.
_FIELDS = ("nxstart", "nystart", "nzstart", "mx", "my", "mz", "mapc", "mapr", "maps", "ispg")
_TRIPLES = ("cella", "cellb", "origin")
_DTYPES = ("int8", "int16", "uint8", "uint16", "float16", "float32", "complex64")


def read(path: Path, files: ExitStack) -> Contents:
    """Map the file into memory, unless it is compressed."""
    library = require("mrcfile", "io", "An MRC file")
    is_packed = path.suffix.lower() in (".gz", ".bz2")
    file = files.enter_context((library.open if is_packed else library.mmap)(path, "r"))
    data = file.data
    if not is_packed:  # mrcfile unmaps its own array on closing, whoever still holds a view of it.
        data = np.memmap(path, data.dtype, "r", data.offset, data.shape)
    fields = {name: file.header[name].item() for name in (*_FIELDS, *_TRIPLES)}
    header = {
        "mrc": fields,
        "mrc_labels": [bytes(text) for text in file.header.label[: file.header.nlabl]],
    }
    if file.extended_header is not None and file.extended_header.size:
        header["mrc_extension"] = [file.header.exttyp.item(), file.extended_header.tobytes()]
    labels = Labels(header=header)
    return Contents("mrc", {path.name.partition(".")[0]: Variable.of(data, labels)})


def write(path: Path, contents: Contents) -> None:
    values, fields = np.asarray(contents.only.open()), contents.only.labels.header.get("mrc", {})
    if values.dtype.name not in _DTYPES or not 2 <= values.ndim <= 4:
        raise ValueError(
            f"it holds 2 to 4 axes of {', '.join(_DTYPES)}, and this is {values.dtype} of shape "
            f"{values.shape}. Write .h5 instead"
        )
    with require("mrcfile", "io", "An MRC file").new(path, values) as file:
        for name in fields.keys() & {*_FIELDS, *_TRIPLES}:
            file.header[name] = fields[name]
        header = contents.only.labels.header
        if (texts := header.get("mrc_labels")) is not None:
            file.header.label, file.header.nlabl = [*texts, *[b""] * (10 - len(texts))], len(texts)
        if extension := header.get("mrc_extension"):
            file.set_extended_header(np.frombuffer(extension[1], "V1").copy())
            file.header.exttyp = extension[0]
