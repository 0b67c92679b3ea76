"""What OME and ImageJ say about the channels and the planes of a TIFF file."""

import copy
import itertools
import math
from typing import Any
from xml.etree import ElementTree

import numpy as np

from trring._files.lazy import Index

# tifffile writes these of ImageJ's keys itself, from the array.
_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
# The attributes of OME's Pixels that say how the file holds them, and those that a step scales.
_OME_LAYOUT = ("DimensionOrder", "Type", "BigEndian", "Interleaved", *(f"Size{k}" for k in "XYZCT"))
_OME_STEPS = {
    "X": "PhysicalSizeX",
    "Y": "PhysicalSizeY",
    "Z": "PhysicalSizeZ",
    "T": "TimeIncrement",
}
_IMAGEJ_STEPS = {"Z": "spacing", "T": "finterval"}
_OME_DATA = ("TiffData", "BinData", "MetadataOnly")


def imagej_header(metadata: dict[str, Any]) -> dict[str, Any]:
    """Keep all that does not follow from the array."""
    return {"ImageJ": True} | {k: v for k, v in metadata.items() if k not in _IMAGEJ_LAYOUT}


def tiff_header_of_part(header: dict[str, Any], index: Index) -> dict[str, Any]:
    """Return what a TIFF's header says of a part of its array."""
    axes = header["axes"]
    taken = {
        a: range(k, k + 1) if isinstance(k, int) else k for a, k in zip(axes, index, strict=True)
    }
    left = "".join(axis for axis, k in zip(axes, index, strict=True) if isinstance(k, range))
    has_samples = "S" not in axes or (
        taken["S"].start == 0 and taken["S"].step == 1 and len(taken["S"]) > 2
    )
    if not {"X", "Y"} <= set(left) or not has_samples:
        return {}
    kept = {
        k: header[k]
        for k in header.keys() & {"photometric", "ome", "ome_image", "colormap", "tags"}
    }
    kept |= {"axes": left, "part": {axis: [k.start, k.stop, k.step] for axis, k in taken.items()}}
    if "resolution" in header:
        x, y, unit = header["resolution"]
        kept["resolution"] = [x / abs(taken["X"].step), y / abs(taken["Y"].step), unit]
    if "imagej" in header:
        kept["imagej"] = _imagej_of_part(header["imagej"], taken, header.get("lengths", {}))
    if "ome" in header:
        kept["ome"] = _with_steps(header["ome"], _OME_STEPS, taken)
    return kept


def _with_steps(
    fields: dict[str, Any], keys: dict[str, str], taken: dict[str, range]
) -> dict[str, Any]:
    steps = {key: abs(taken[axis].step) for axis, key in keys.items() if axis in taken}
    return fields | {
        key: float(fields[key]) * n for key, n in steps.items() if key in fields and n > 1
    }


def _imagej_of_part(
    fields: dict[str, Any], taken: dict[str, range], lengths: dict[str, int]
) -> dict[str, Any]:
    fields, channels = _with_steps(fields, _IMAGEJ_STEPS, taken), taken.get("C")
    stacked = [axis for axis in lengths if axis not in "YXS"]
    if isinstance(labels := fields.get("Labels"), list) and len(labels) == math.prod(
        map(lengths.__getitem__, stacked)
    ):
        planes = np.array(labels, object).reshape([lengths[axis] for axis in stacked])
        fields["Labels"] = np.ravel(planes[np.ix_(*(taken[axis] for axis in stacked))]).tolist()
    if channels and isinstance(fields.get("LUTs"), list):
        fields["LUTs"] = [fields["LUTs"][k] for k in channels if k < len(fields["LUTs"])]
    if channels and "Ranges" in fields:
        fields["Ranges"] = [end for k in channels for end in fields["Ranges"][2 * k : 2 * k + 2]]
    return fields


def grafted(original: str, written: str, headers: list[dict[str, Any]]) -> str:
    """Put in a file's own OME-XML the layout of the images that were written from it."""
    root, new = _parsed(original), _parsed(written)
    images, position = _children(root, "Image"), [_tag(child) for child in root].index("Image")
    for image in images:
        root.remove(image)
    for header, layout in zip(headers, _children(new, "Image"), strict=True):
        root.insert(position, image := copy.deepcopy(images[header["ome_image"]]))
        pixels, written_pixels = (_children(each, "Pixels")[0] for each in (image, layout))
        _graft(pixels, written_pixels, header.get("part", {}))
        position += 1
    root.set("UUID", new.get("UUID", ""))
    # Without a prefix on each tag, as OME's readers expect.
    namespace = root.tag[: root.tag.find("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    text: str = ElementTree.tostring(root, "us-ascii").decode()
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'


def _graft(pixels: Any, layout: Any, part: dict[str, list[int]]) -> None:
    taken, channels = (
        {axis: range(*ends) for axis, ends in part.items()},
        _children(pixels, "Channel"),
    )
    if "C" in taken and len(channels) > max(taken["C"]):
        channels = [channels[k] for k in taken["C"]]
    planes = []
    for plane in _children(pixels, "Plane"):
        places = {axis: int(plane.get(f"The{axis}", 0)) for axis in "ZCT" if axis in taken}
        if all(k in taken[axis] for axis, k in places.items()):
            plane.attrib |= {f"The{axis}": str(taken[axis].index(k)) for axis, k in places.items()}
            planes.append(plane)
    data = _children(layout, "TiffData")
    for element in itertools.chain(*(each.iter() for each in data)):
        element.tag = pixels.tag.removesuffix("Pixels") + _tag(element)
    others = [child for child in pixels if _tag(child) not in ("Channel", "Plane", *_OME_DATA)]
    pixels[:] = [*channels, *data, *planes, *others]
    fields = {key: value for key, value in pixels.attrib.items() if key not in _OME_LAYOUT}
    fields |= {key: layout.get(key) for key in _OME_LAYOUT if key in layout.attrib}
    pixels.attrib = {
        key: str(value) for key, value in _with_steps(fields, _OME_STEPS, taken).items()
    }


def _parsed(xml: str) -> Any:
    if "<!ENTITY" in xml:
        raise ValueError("its OME-XML defines entities, which could expand without limit")
    return ElementTree.fromstring(xml)


def _tag(element: Any) -> str:
    return str(element.tag).rpartition("}")[2]


def _children(parent: Any, tag: str) -> list[Any]:
    return [child for child in parent if _tag(child) == tag]
