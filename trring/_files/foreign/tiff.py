"""TIFF, with ImageJ's, OME's and GeoTIFF's additions."""

import json
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.extras import require
from trring._base.thresholds import THRESHOLDS
from trring._base.tiles import Tile
from trring._files.contents import Contents, Labels, Variable
from trring._files.foreign import microscopy
from trring._files.lazy import LazyArray, joined, mapped, whole

_ORIENTATION, _NO_DATA = 274, 42113
#: The types of the tags that place an image on the Earth, and of GDAL's own.
_GEOTIFF = {33550: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", 34737: "s", 42112: "s"}
# The tags that say how pixels are stored, which the writer sets anew, or that are read apart.
_LAYOUT = {
    *(
        254,
        255,
        256,
        257,
        258,
        259,
        262,
        266,
        273,
        274,
        277,
        278,
        279,
        282,
        283,
        284,
        296,
        317,
        320,
    ),
    *(
        322,
        323,
        324,
        325,
        330,
        338,
        339,
        347,
        529,
        530,
        531,
        532,
        32997,
        32998,
        50674,
        50838,
        50839,
    ),
    *(_NO_DATA, *_GEOTIFF),
}
_DESCRIPTION, _SOFTWARE, _PROFILE = 270, 305, 34675
# Tags that lead to further tags, by their place in the file.
_POINTERS = (34665, 34853, 40965)
_PHOTOMETRIC = {"MINISWHITE": "miniswhite", "SEPARATED": "separated", "CIELAB": "cielab"}


@contextmanager
def _heeding() -> Iterator[None]:
    """Refuse a file of which tifffile logs that it returns less than all, and relay the rest."""
    records: list[logging.LogRecord] = []
    logger = logging.getLogger("tifffile")

    def withhold(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger.addFilter(withhold)
    try:
        yield
    finally:
        logger.removeFilter(withhold)
    # GDAL_NODATA is read here, since tifffile rejects the usual one of float32.
    messages = [text for record in records if "GDAL_NODATA" not in (text := record.getMessage())]
    if damage := [message for message in messages if "TiffTag" not in message]:
        raise ValueError(f"it is damaged or incomplete: {damage[0]}")
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=2)


def read(path: Path, files: ExitStack) -> Contents:
    """Give each series of pages as tifffile does. Alike ones are stacked, unless OME's."""
    with _heeding():
        file = files.enter_context(require("tifffile", "io", "A TIFF file").TiffFile(path))
        variables = [_series(file, series, files) for series in file.series]
        contents = Contents("tiff", dropped=list(dict.fromkeys(_dropped(file))))
    if file.is_ome and {series.kind for series in file.series} == {"ome"}:
        contents.header["ome"] = file.ome_metadata
        pages = (page for series in file.series for page in series.pages if page is not None)
        contents.parts |= {Path(page.parent.filehandle.path) for page in pages}
        for number, variable in enumerate(variables):
            variable.labels.header["ome_image"] = number
    kinds = {(v.shape, v.dtype, v.labels.missing) for v in variables}
    if len(variables) > 1 and len(kinds) == 1 and not file.is_ome:
        variables = [_stacked(variables)]
    names = [f"series_{k}" for k in range(len(variables))] if len(variables) > 1 else [path.stem]
    contents.variables = dict(zip(names, variables, strict=True))
    return contents


def _dropped(file: Any) -> Iterator[str]:
    described = {series.keyframe.description for series in file.series}
    if (
        len(described) > 1
        and not file.is_ome
        and len({series.shape for series in file.series}) == 1
    ):
        yield "the descriptions of the images after the first"
    for series in file.series:
        page = series.keyframe
        if len(series.levels) > 1:
            yield "the coarser levels of the pyramid"
        if page.photometric == 3 and not file.is_imagej:
            yield "the palette, whose colours take the place of its numbers"
        yield from (
            f"the tag {tag.name}"
            for tag in page.tags
            if tag.code not in _LAYOUT and not _is_plain(tag)
        )


def _is_plain(tag: Any) -> bool:
    """Tell whether a tag holds text, bytes or numbers, and does not point elsewhere."""
    values = tag.value if isinstance(tag.value, tuple) else [tag.value]
    is_simple = all(isinstance(value, str | bytes | int | float) for value in values)
    return is_simple and tag.code not in _POINTERS and tag.dtype not in (13, 18)


def _tags(file: Any, page: Any) -> dict[str, Any]:
    """Return the type and the value of each tag that the writer would not set."""
    own = {_DESCRIPTION} if file.is_ome or file.is_imagej or page.is_shaped else set()
    own |= {_SOFTWARE} if page.software == "tifffile.py" else set()
    tags = (tag for tag in page.tags if tag.code not in _LAYOUT | own and _is_plain(tag))
    return {str(tag.code): [int(tag.dtype), tag.count, _plain(tag.value)] for tag in tags}


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, int) else value


def _stacked(variables: list[Variable]) -> Variable:
    first = variables[0]

    def read(tile: Tile) -> HostArray:
        return joined([variable.open()[tile[1:]][None] for variable in variables[tile[0]]])

    array = LazyArray(read, (len(variables), *first.shape), (1, *first.shape))
    header = first.labels.header | {"axes": "I" + first.labels.header["axes"]}
    return Variable(array.shape, first.dtype, lambda: array, first.labels).labelled(header=header)


def _series(file: Any, series: Any, files: ExitStack) -> Variable:
    page = series.keyframe
    pages = series.pages if len(file.series) > 1 else ()
    nbytes = sum(sum(each.databytecounts) for each in pages if each is not None) or None
    labels = Labels(header=_header(file, series))
    open_ = partial(_open, file, series, files)
    variable = Variable(tuple(series.shape), series.dtype, open_, labels, nbytes)
    # ImageJ's palette only says how to show the measurements.
    if page.photometric == 3 and page.colormap is not None and not file.is_imagej:
        return _coloured(variable, page.colormap)
    if (mark := page.tags.valueof(_NO_DATA)) is not None:
        variable = variable.marking(number := _number(mark.replace(",", ".")))
        if variable.labels.missing or (variable.dtype.kind == "f" and np.isnan(number)):
            page.nodata = variable.dtype.type(number)  # It fills the tiles that were left out.
    return variable


def _number(text: str) -> float:
    with suppress(ValueError):
        return int(text)
    return float(text)


def _open(file: Any, series: Any, files: ExitStack) -> Any:
    if series.dataoffset is not None and series.transform is None:
        dtype = series.dtype.newbyteorder(file.byteorder)
        return np.memmap(file.filehandle.path, dtype, "r", series.dataoffset, series.shape)
    with _heeding():
        if series.size <= THRESHOLDS.loaded_entries:
            return series.asarray(maxworkers=1)
        store = files.enter_context(series.aszarr(level=0))
        return require("zarr", "io", "A large TIFF file").open(store, mode="r")


def _coloured(indices: Variable, colormap: HostArray) -> Variable:
    colours = (colormap.T >> 8 * (colormap.max() > 255)).astype(np.uint8)

    def open_() -> LazyArray:
        source = mapped(indices.open(), lambda block: block.astype(np.intp))
        return LazyArray(lambda t: colours[source[t[:-1]]][..., t[-1]], (*source.shape, 3))

    header = indices.labels.header | {"axes": indices.labels.header["axes"] + "S"}
    labels = Labels(header=header | {"photometric": "rgb"})
    return Variable((*indices.shape, 3), colours.dtype, open_, labels, indices.nbytes)


def _header(file: Any, series: Any) -> dict[str, Any]:
    page = series.keyframe
    kind = getattr(page.photometric, "name", "")
    is_colour = kind in ("RGB", "YCBCR") and "S" in series.axes
    imagej = file.imagej_metadata or {}
    is_described = page.is_shaped and page.shaped_description.startswith("{")
    described = json.loads(page.shaped_description) if is_described else {}
    header = {
        "axes": series.axes,
        "photometric": "rgb" if is_colour else _PHOTOMETRIC.get(kind),
        "resolution": [*map(float, page.resolution), int(page.resolutionunit)],
        "orientation": int(page.tags.valueof(_ORIENTATION, 1)),
        "geotiff": {str(tag): page.tags[tag].value for tag in _GEOTIFF if tag in page.tags},
        "imagej": imagej and microscopy.imagej_header(imagej),
        "lengths": imagej and dict(zip(series.axes, series.shape, strict=True)),
        "colormap": page.colormap.tolist() if imagej and page.colormap is not None else None,
        "described": {
            k: v for k, v in described.items() if k not in ("shape", "axes", "truncated")
        },
        "tags": _tags(file, page),
        "ome": file.is_ome and {"OME": True} | _pixel_sizes(file.ome_metadata),
    }
    defaults = {"resolution": [1, 1, 1], "orientation": 1}
    return {key: value for key, value in header.items() if value and value != defaults.get(key)}


def _pixel_sizes(xml: str) -> dict[str, str]:
    pairs = re.findall(r'\b((?:PhysicalSize[XYZ]|TimeIncrement)(?:Unit)?)="([^"]*)"', xml)
    return dict(pairs) if len(dict(pairs)) == len(set(pairs)) else {}


def upright(variable: Variable) -> HostArray:
    """Read one image, turned as a viewer shows it."""
    pixels, header = whole(variable.open()), variable.labels.header
    rows, columns = (header["axes"].index(axis) for axis in "YX")
    is_transposed, flips = divmod(header.get("orientation", 1) - 1, 4)
    flipped = [(), (columns,), (rows, columns), (rows,)][flips]
    return np.flip(pixels.swapaxes(rows, columns) if is_transposed else pixels, flipped)


def write(path: Path, contents: Contents) -> None:
    """Write a series for each array that has axes."""
    library = require("tifffile", "io", "A TIFF file")
    variables = list(contents.variables.values())
    is_ome = all("ome" in variable.labels.header for variable in variables)
    is_imagej = not is_ome and len(variables) == 1 and "imagej" in variables[0].labels.header
    is_big = sum(v.size * v.dtype.itemsize for v in variables) > 2**32 - 2**25 and not is_imagej
    with library.TiffWriter(path, bigtiff=is_big, imagej=is_imagej, ome=is_ome) as file:
        for variable in variables:
            if len(variable.shape) < 2:
                raise ValueError(f"an image has two axes or more, and not {variable.shape}")
            # ImageJ reads only the first image of a stack that is compressed.
            packing = {} if is_imagej else {"compression": "zlib", "compressionargs": {"level": 1}}
            file.write(np.asarray(variable.open()), **_options(variable), **packing)
    headers = [variable.labels.header for variable in variables]
    if is_ome and "ome" in contents.header and all("ome_image" in header for header in headers):
        written = library.tiffcomment(path)
        library.tiffcomment(path, microscopy.grafted(contents.header["ome"], written, headers))


def _options(variable: Variable) -> dict[str, Any]:
    header, shape = variable.labels.header, variable.shape
    is_colour = len(shape) > 2 and shape[-1] in (3, 4) and variable.dtype.kind == "u"
    axes = header.get("axes", "S" * is_colour)
    guess = "separated" if header.get("mode") == "CMYK" else "rgb"
    photometric = guess if is_colour and "axes" not in header else "minisblack"
    options: dict[str, Any] = {"photometric": header.get("photometric", photometric)}
    if "S" in axes:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
    if resolution := header.get("resolution"):
        options |= {"resolution": tuple(resolution[:2]), "resolutionunit": resolution[2]}
    metadata = header.get("ome") or header.get("imagej") or header.get("described", {})
    options["metadata"] = {k: v for k, v in metadata.items() if k not in ("ImageJ", "OME")}
    options["metadata"] |= {"axes": axes} if "axes" in header else {}
    tags = [(int(tag), _GEOTIFF[int(tag)], v) for tag, v in header.get("geotiff", {}).items()]
    tags += [(_NO_DATA, "s", repr(mark.real.item())) for mark in variable.labels.missing[:1]]
    tags += [(_ORIENTATION, "H", [header["orientation"]])] if "orientation" in header else []
    options["extratags"] = [
        (tag, kind, len(value), value.encode() if kind == "s" else value, True)
        for tag, kind, value in tags
    ]
    options |= (
        {"colormap": np.array(header["colormap"], np.uint16), "photometric": None}
        if "colormap" in header
        else {}
    )
    for tag, (kind, count, value) in header.get("tags", {}).items():
        value = value.encode() if isinstance(value, str) else value
        if name := {_DESCRIPTION: "description", _SOFTWARE: "software", _PROFILE: "iccprofile"}.get(
            int(tag)
        ):
            options[name] = value
        else:
            options["extratags"].append((int(tag), kind, count, value, True))
    return options
