"""A folder of images, as one array with an image at each index of its first axis."""

import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from trring._files.foreign.dense import LazyArray, Variable
from trring._files.foreign.formats import Variables
from trring._kernels.arrays import HostArray
from trring._kernels.extras import require
from trring._kernels.tiles import Tile

_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}


def images(folder: Path, files: ExitStack) -> Variables:
    """Stack the images in natural order, so that ``2.png`` comes before ``10.png``."""
    # Hidden files include the "._" twins that macOS leaves on other systems' disks.
    paths = [p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    if not paths:
        raise ValueError(f"it holds no file that ends in {', '.join(sorted(_SUFFIXES))}")
    paths.sort(key=_natural)
    first = _pixels(paths[0])

    def read(tile: Tile) -> HostArray:
        return np.stack([_like(first, path, paths[0])[tile[1:]].copy() for path in paths[tile[0]]])

    shape = (len(paths), *first.shape)
    array = partial(LazyArray, read, shape, (1, *first.shape))
    nbytes = sum(path.stat().st_size for path in paths)
    yield "images", Variable(shape, first.itemsize, array, nbytes=nbytes)


def _natural(path: Path) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name


def _like(first: HostArray, path: Path, first_path: Path) -> HostArray:
    pixels = _pixels(path)
    if (pixels.shape, pixels.dtype.name) != (first.shape, first.dtype.name):
        raise ValueError(
            f"{path.name} has shape {pixels.shape} and dtype {pixels.dtype.name}, but "
            f"{first_path.name} has {first.shape} and {first.dtype.name}. Make the images alike."
        )
    return pixels


def _pixels(path: Path) -> HostArray:
    """Decode an image as a viewer shows it: upright, and with a palette's colours."""
    pillow = require("PIL.Image", "io", "A folder of images")
    from PIL import ImageOps

    try:
        with pillow.open(path) as image:
            if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
                raise OSError(f"it has {image.n_frames} frames. Save each in a file of its own")
            if len(image.getbands()) > 1 and re.search(r";16[BLN]", str(image.tile)):
                raise OSError("Pillow would drop half of its 16 bits a colour. Save it as .npy")
            upright = ImageOps.exif_transpose(image)
            if upright.mode in ("P", "PA"):
                upright = upright.convert("RGBA" if upright.has_transparency_data else "RGB")
            return np.asarray(upright)
    except (OSError, SyntaxError) as error:
        raise ValueError(f"Cannot read the image {path.name}: {error}.") from error
