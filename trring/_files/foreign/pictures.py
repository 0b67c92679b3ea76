"""Photographs and other pictures, as a viewer shows them: upright, and in a palette's colours."""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.extras import require
from trring._files.contents import Contents, Labels, Variable

SUFFIXES = (".bmp", ".gif", ".jpeg", ".jpg", ".pbm", ".pgm", ".png", ".pnm", ".ppm", ".webp")

_ORIENTATION = 0x0112
# What is not kept, by its name in Pillow.
_DROPPED = {
    "exif": "the camera's Exif tags",
    "xmp": "the XMP metadata",
    "comment": "the picture's comment",
    "duration": "the timing of the frames",
    "gamma": "the picture's gamma",
    "transparency": "the colour that stands for transparent",
    "palette": "the palette, whose colours take the place of its numbers",
}


def read(path: Path, files: ExitStack) -> Contents:
    """Decode a picture, or the frames of an animation along a first axis."""
    with require("PIL.Image", "io", "An image").open(path) as image:
        header = {key: image.info[key] for key in ("icc_profile",) if image.info.get(key)}
        header |= {"mode": "CMYK"} if image.mode == "CMYK" else {}
        # The further frames of a camera's JPEG are previews.
        if (frames := 1 if image.format == "MPO" else getattr(image, "n_frames", 1)) > 1:
            pixels = np.stack([_frame(image, k) for k in range(frames)])
            header["frames"] = frames
            if (pixels[..., 3] == 255).all():
                pixels = pixels[..., :3]
        else:
            pixels = _pixels(image, path)
        texts = {str(key): str(text) for key, text in getattr(image, "text", {}).items()}
        png = {"text": texts, "dpi": list(map(float, image.info.get("dpi", ())))}
        header |= {"png": png} if any(png.values()) else {}
        seen = image.info.keys() | ({"palette"} if image.mode in ("P", "PA") else set())
        seen -= {"transparency"} if image.mode == "P" else set()
    dropped = [what for key, what in _DROPPED.items() if key in seen]
    return Contents(
        "picture", {path.stem: Variable.of(pixels, Labels(header=header))}, dropped=dropped
    )


def _frame(image: Any, number: int) -> HostArray:
    image.seek(number)
    if image.mode.startswith(("I", "F")) or ";16" in str(image.tile):
        raise ValueError("its frames have more than 8 bits. Save them as TIFF")
    return np.asarray(image.convert("RGBA"))


def _pixels(image: Any, path: Path) -> HostArray:
    from PIL import ImageOps

    if image.format == "PPM" and image.mode in ("L", "I", "RGB") and image.tile[0][0] != "raw":
        return _netpbm(image, path)
    if len(image.getbands()) > 1 and re.search(r";16[BLN]", str(image.tile)):
        # Pillow would drop half of the bits.
        if image.format != "PNG" or image.getexif().get(_ORIENTATION, 1) != 1:
            raise ValueError("its colours of 16 bits cannot be read whole. Save it as TIFF")
        codecs = require("imagecodecs", "io", "A PNG of 16 bits a colour")
        return np.asarray(codecs.png_decode(path.read_bytes()))
    upright = ImageOps.exif_transpose(image)
    if upright.mode in ("P", "PA"):
        upright = upright.convert("RGBA" if upright.has_transparency_data else "RGB")
    is_deep_grey = upright.mode == "I" and image.format in ("PPM", "PNG")
    return np.asarray(upright, np.uint16 if is_deep_grey else None)


def _netpbm(image: Any, path: Path) -> HostArray:
    """Read the numbers themselves, which Pillow would stretch to 8 or 16 bits."""
    codec, _, start, (*_, largest) = image.tile[0]
    shape = (image.height, image.width, 3)[: 2 + (image.mode == "RGB")]
    dtype, body = np.dtype(">u2" if largest > 255 else "u1"), path.read_bytes()[start:]
    if codec == "ppm_plain":
        numbers = np.array(re.sub(rb"#[^\r\n]*", b" ", body).split()).astype(np.int64)
    else:
        numbers = np.frombuffer(body, dtype, int(np.prod(shape)))
    if numbers.size != np.prod(shape) or not 0 <= numbers.min() <= numbers.max() <= largest:
        raise ValueError(f"it should hold {np.prod(shape)} numbers from 0 to {largest}")
    return numbers.astype(dtype.newbyteorder("=")).reshape(shape)


def write_png(path: Path, contents: Contents) -> None:
    pixels, header = np.asarray(contents.only.open()), contents.only.labels.header
    has_channels = pixels.ndim == 3 and pixels.shape[2] in (2, 3, 4) and "mode" not in header
    is_depth = pixels.dtype.name in ("uint8", "uint16") or (
        pixels.dtype == bool and pixels.ndim == 2
    )
    if not is_depth or not (pixels.ndim == 2 or has_channels):
        raise ValueError(
            "it holds one grey or RGB image of uint8 or uint16, and this is "
            f"{header.get('mode', pixels.dtype)} of shape {pixels.shape}. Write .tif instead"
        )
    if has_channels and pixels.itemsize > 1:
        codecs = require("imagecodecs", "io", "A PNG of 16 bits a colour")
        path.write_bytes(codecs.png_encode(pixels))
        if header.keys() & {"png", "icc_profile"}:
            warnings.warn(
                "A PNG of 16 bits a colour is written without its text and its profile.",
                stacklevel=2,
            )
    else:
        image = require("PIL.Image", "io", "An image").fromarray(pixels)
        texts, png = (
            require("PIL.PngImagePlugin", "io", "An image").PngInfo(),
            header.get("png", {}),
        )
        for key, text in png.get("text", {}).items():
            texts.add_text(key, text)
        image.save(
            path,
            "PNG",
            icc_profile=header.get("icc_profile"),
            pnginfo=texts,
            dpi=png.get("dpi") or None,
        )
