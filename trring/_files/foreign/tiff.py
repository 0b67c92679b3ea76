"""TIFF, with ImageJ's, OME's and GeoTIFF's additions."""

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
from trring._files.lazy import LazyArray, joined, mapped, whole

_ORIENTATION, _NO_DATA = 274, 42113
#: The types of the tags that place an image on the Earth, and of GDAL's own.
_GEOTIFF = {33550: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", 34737: "s", 42112: "s"}
_IMAGEJ = ("spacing", "unit", "finterval", "fps", "mode", "xorigin", "yorigin", "zorigin")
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
    kinds = {(v.shape, v.dtype, v.labels.missing) for v in variables}
    if len(variables) > 1 and len(kinds) == 1 and not file.is_ome:
        variables = [_stacked(variables)]
    if len(variables) == 1:
        return Contents("tiff", {path.stem: variables[0]})
    return Contents("tiff", {f"series_{k}": variable for k, variable in enumerate(variables)})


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
    header = {
        "axes": series.axes,
        "photometric": "rgb" if is_colour else _PHOTOMETRIC.get(kind),
        "resolution": [*map(float, page.resolution), int(page.resolutionunit)],
        "orientation": int(page.tags.valueof(_ORIENTATION, 1)),
        "geotiff": {str(tag): page.tags[tag].value for tag in _GEOTIFF if tag in page.tags},
        "imagej": imagej and {"ImageJ": True} | {k: imagej[k] for k in _IMAGEJ if k in imagej},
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
            file.write(np.asarray(variable.open()), **_options(variable))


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
    metadata = header.get("ome") or header.get("imagej", {})
    options["metadata"] = {k: v for k, v in metadata.items() if k not in ("ImageJ", "OME")}
    options["metadata"] |= {"axes": axes} if "axes" in header else {}
    tags = [(int(tag), _GEOTIFF[int(tag)], v) for tag, v in header.get("geotiff", {}).items()]
    tags += [(_NO_DATA, "s", repr(mark.item())) for mark in variable.labels.missing[:1]]
    tags += [(_ORIENTATION, "H", [header["orientation"]])] if "orientation" in header else []
    options["extratags"] = [
        (tag, kind, len(value), value.encode() if kind == "s" else value, True)
        for tag, kind, value in tags
    ]
    return options
