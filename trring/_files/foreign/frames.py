"""A folder of images, as one array with an image at each index of its first axis."""

import re
import warnings
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.tiles import Tile
from trring._files.contents import Contents, Labels, Variable
from trring._files.foreign import pictures, tiff
from trring._files.lazy import LazyArray, whole

SUFFIXES = (*pictures.SUFFIXES, ".tif", ".tiff")

# Digits with one point among them. With more, as in a date or a version, the points only separate.
_DECIMAL = (
    r"(?<![0-9]\.)(?<![0-9])[0-9]+(?:\.[0-9]+(?:e[-+]?[0-9]{1,3})?|e[-+][0-9]{1,3})(?!\.?[0-9])"
)


def visible(folder: Path) -> list[Path]:
    """List a folder's files but the hidden ones, such as the "._" twins that macOS leaves."""
    return sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")


def read(folder: Path, files: ExitStack) -> Contents:
    """Stack the images in the order of the numbers in their names."""
    paths = in_order([path for path in visible(folder) if path.suffix.lower() in SUFFIXES])
    if not paths:
        raise ValueError(f"it holds no DICOM file, and no file that ends in {', '.join(SUFFIXES)}")
    first, labels = _image(paths[0])

    def like_first(path: Path) -> HostArray:
        pixels, own = _image(path)
        if (pixels.shape, pixels.dtype.name) != (first.shape, first.dtype.name):
            raise ValueError(
                f"{path.name} has shape {pixels.shape} and dtype {pixels.dtype.name}, but "
                f"{paths[0].name} has {first.shape} and {first.dtype.name}. Make the images alike"
            )
        if own.missing != labels.missing:
            raise ValueError(f"{path.name} and {paths[0].name} differ in their GDAL_NODATA")
        return np.ma.getdata(pixels)

    def read(tile: Tile) -> HostArray:
        return np.stack([like_first(path)[tile[1:]].copy() for path in paths[tile[0]]])

    array = LazyArray(read, (len(paths), *first.shape), (1, *first.shape))
    header = {key: value for key, value in labels.header.items() if key != "orientation"}
    header |= {"axes": "I" + header["axes"]} if "axes" in header else {}
    header = {
        key: value
        for key, value in header.items()
        if key not in ("imagej", "ome", "ome_image", "lengths", "colormap")
    }
    nbytes = sum(path.stat().st_size for path in paths)
    variable = Variable(array.shape, first.dtype, lambda: array, Labels(header=header), nbytes)
    is_described = labels.header.keys() & {"imagej", "ome", "tags", "described", "png"}
    dropped = ["what each image says of itself alone"] if is_described else []
    order = [path.name for path in paths]
    return Contents(
        "frames", {"images": variable.marking(*labels.missing)}, order=order, dropped=dropped
    )


def _image(path: Path) -> tuple[HostArray, Labels]:
    is_tiff = path.suffix.lower() not in pictures.SUFFIXES
    try:
        with ExitStack() as files:
            variable, *_ = (tiff if is_tiff else pictures).read(path, files).data.values()
            header = variable.labels.header
            if (frames := header.get("frames", 1)) > 1 or set(header.get("axes", "")) - set("YXS"):
                count = frames if frames > 1 else variable.shape[0]
                raise ValueError(f"it has {count} frames. Save each in a file of its own")
            pixels = tiff.upright(variable) if is_tiff else whole(variable.open())
            return np.array(pixels, pixels.dtype.newbyteorder("=")), variable.labels
    except (OSError, SyntaxError, ValueError) as error:
        raise ValueError(f"Cannot read the image {path.name}: {error}") from error


def in_order(paths: list[Path]) -> list[Path]:
    """Sort ``2`` before ``10``, ``0.15`` before ``0.2``, and ``-2`` before ``-1``."""
    by_value, by_count = _sorted(paths, f"{_DECIMAL}|[0-9]+"), _sorted(paths, "[0-9]+")
    fractions = {f for path in paths for f in re.findall(r"[0-9]\.([0-9]+)", path.stem)}
    # Few write 1.10 for a decimal beside 1.9: there the point more likely separates two counts.
    is_counting = (
        any(re.fullmatch("[1-9][0-9]*0", f) for f in fractions)
        and not any(re.fullmatch("0[0-9]+", f) for f in fractions)
        and len(set(map(len, fractions))) > 1
    )
    if not is_counting or by_count == by_value:
        return by_value
    warnings.warn(
        "The points in the files' names are taken to separate counts, so that 1.9 comes before "
        "1.10. If they are decimal points, give every name the same number of digits.",
        stacklevel=2,
    )
    return by_count


def _sorted(paths: list[Path], number: str) -> list[Path]:
    # A hyphen before a number is a sign if it starts a word, or if only some names have it.
    skeletons = {re.sub(number, "0", path.stem.casefold()) for path in paths}
    is_signed = len(skeletons) > len({skeleton.replace("-0", "0") for skeleton in skeletons})
    sign = "(?:(?<![0-9])-)?" if is_signed else "(?:(?<![^_=])-)?"

    def key(path: Path) -> tuple[list[Any], str]:
        parts = re.split(f"({sign}(?:{number}))", path.stem.casefold())
        return [Decimal(part) if k % 2 else part for k, part in enumerate(parts)], path.name

    return sorted(paths, key=key)
