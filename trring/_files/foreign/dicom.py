"""DICOM: one file, or a folder with the slices of a series."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.extras import require
from trring._base.tiles import Tile
from trring._files.contents import Contents, Labels, Packing, Unread, Variable
from trring._files.foreign.frames import in_order, visible
from trring._files.lazy import LazyArray

# Nothing that names a patient is kept.
_KEPT = (
    "Modality",
    "RescaleType",
    "PhotometricInterpretation",
    "DoseGridScaling",
    "DoseUnits",
    "PixelSpacing",
    "PixelPaddingValue",
)
# Slices are evenly spaced if each is within this share of a step from its place.
_EVEN = 0.01
# DICOM's axes point left and back, and those of an affine right and forward.
_TO_RAS = np.diag([-1.0, -1, 1, 1])


def is_dicom(path: Path) -> bool:
    """Tell whether a file has DICOM's ending, or its signature."""
    with path.open("rb") as file:
        return path.suffix.lower() == ".dcm" or file.read(132)[128:] == b"DICM"


def read(path: Path, files: ExitStack) -> Contents:
    """Give an array for each series: slices by position, then rows, columns and any colours."""
    library = require("pydicom", "io", "DICOM")
    paths = in_order(list(filter(is_dicom, visible(path)))) if path.is_dir() else [path]
    series: dict[str, list[Any]] = {}
    for file in paths:
        if "Rows" in (header := library.dcmread(file, stop_before_pixels=True)):
            series.setdefault(str(header.get("SeriesInstanceUID")), []).append(header)
    contents = Contents("dicom", dropped=["DICOM's tags, but for those that describe the pixels"])
    for number, headers in enumerate(series.values()):
        name = f"series_{number}" if len(series) > 1 else path.stem
        try:
            headers, affine = _arranged(headers, path.is_dir())
            contents.variables[name] = _volume(library, headers, affine, path.is_dir())
        except ValueError as error:
            entries = len(headers) * headers[0].Rows * headers[0].Columns
            contents.unread[name] = Unread(entries, str(error))
        if path.is_dir() and len(series) == 1:
            contents.order = [Path(header.filename).name for header in headers]
    return contents


def _arranged(headers: list[Any], is_stack: bool) -> tuple[list[Any], HostArray | None]:
    """Sort slices along their normal, and give their affine if they form a regular grid."""
    if len({(h.Rows, h.Columns, h.BitsAllocated, h.get("NumberOfFrames")) for h in headers}) > 1:
        raise ValueError("its images differ in size or depth. Keep those that are alike")
    headers = sorted(headers, key=lambda header: int(header.get("InstanceNumber") or 0))
    tags = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing")
    if not all(h.get(tag) for h in headers for tag in tags):
        return headers, None
    if _frames(headers[0]) > 1:
        return headers, None if is_stack else _affine_of_frames(headers[0])
    places, turns, spacings = (np.array([h.get(tag) for h in headers], float) for tag in tags)
    along_row, along_column = turns[0].reshape(2, 3)
    normal = np.cross(along_row, along_column)
    heights = places @ normal
    if np.ptp(turns, axis=0).max() > _EVEN**2 or len(set(heights)) < len(headers):
        warnings.warn(
            "The slices form no volume, so they are in the order of their InstanceNumber.",
            stacklevel=2,
        )
        return headers, None
    order = np.argsort(heights)
    headers, places = [headers[k] for k in order], places[order]
    step = normal * float(headers[0].get("SliceThickness") or 1)
    if len(headers) > 1:
        step = (places[-1] - places[0]) / (len(headers) - 1)
    if np.abs(
        places - places[0] - np.outer(range(len(places)), step)
    ).max() > _EVEN * np.hypot.reduce(step):
        warnings.warn("The slices are unevenly spaced, so they get no affine.", stacklevel=2)
        return headers, None
    plane = [along_column * spacings[0, 0], along_row * spacings[0, 1]]
    affine = np.eye(4)
    affine[:3] = np.transpose([*([step, *plane] if is_stack else [*plane, step]), places[0]])
    return headers, _TO_RAS @ affine


def _affine_of_frames(header: Any) -> HostArray | None:
    """Place the frames of a dose grid, if their offsets are even."""
    offsets = np.array(header.get("GridFrameOffsetVector") or (), float)
    steps = np.diff(offsets)
    if len(offsets) != _frames(header) or np.ptp(steps) >= _EVEN * abs(steps[0]):
        return None
    along_row, along_column = np.array(header.ImageOrientationPatient, float).reshape(2, 3)
    down, across = map(float, header.PixelSpacing)
    axes = np.cross(along_row, along_column) * steps.mean(), along_column * down, along_row * across
    affine = np.eye(4)
    affine[:3] = np.transpose([*axes, np.array(header.ImagePositionPatient, float)])
    return np.asarray(_TO_RAS @ affine)


def in_dose_units(variable: Variable) -> Variable:
    """Apply a dose's scale, for a format that has no attribute to name it in."""
    labels = variable.labels
    if "DoseGridScaling" not in labels.attrs:
        return variable
    factor, (scale, offset, _) = (
        float(labels.attrs["DoseGridScaling"]),
        labels.packing or (1, 0, ""),
    )
    return variable.labelled(packing=Packing(factor * scale, factor * offset, "float64"))


def _frames(header: Any) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _rescalings(header: Any) -> list[tuple[float, float]]:
    """Return the slope and the intercept of each frame."""
    shared = header.get("SharedFunctionalGroupsSequence") or [{}]
    pairs = []
    for own in header.get("PerFrameFunctionalGroupsSequence") or shared * _frames(header):
        found = (groups.get("PixelValueTransformationSequence") for groups in (own, shared[0]))
        source = next(filter(None, found), [header])[0]
        slope, intercept = source.get("RescaleSlope"), source.get("RescaleIntercept")
        pairs.append((float(1 if slope is None else slope), float(intercept or 0)))
    return pairs


def _volume(library: Any, headers: Sequence[Any], affine: Any, is_stack: bool) -> Variable:
    rescalings = {pair for header in headers for pair in _rescalings(header)}

    def pixels(header: Any) -> HostArray:
        dataset = library.dcmread(header.filename)
        try:
            values = dataset.pixel_array
        except RuntimeError as error:  # This names the decoders that are missing.
            raise ValueError(str(error)) from error
        if dataset.PhotometricInterpretation == "PALETTE COLOR":
            values = library.pixels.apply_color_lut(values, dataset)
        elif dataset.get("ModalityLUTSequence"):
            values = library.pixels.apply_modality_lut(values, dataset)
        elif len(rescalings) > 1:
            slopes, intercepts = np.transpose(_rescalings(header))[..., None]
            values = (values.reshape(len(slopes), -1) * slopes + intercepts).reshape(values.shape)
        return np.asarray(values)

    first, array = pixels(headers[0]), None

    def read(tile: Tile) -> HostArray:
        images = [pixels(header)[tile[1:]].copy() for header in headers[tile[0]]]
        return np.stack(images, dtype=first.dtype, casting="safe")

    if is_stack:
        array = LazyArray(read, (len(headers), *first.shape), (1, *first.shape))
    is_packed = len(rescalings) == 1 and rescalings != {(1, 0)}
    is_packed &= not headers[0].get("ModalityLUTSequence")
    labels = Labels(
        attrs={tag: str(headers[0].get(tag)) for tag in _KEPT if tag in headers[0]},
        packing=Packing(*min(rescalings), "float64") if is_packed else None,
        header={} if affine is None else {"affine": affine},
    )
    nbytes = sum(Path(header.filename).stat().st_size for header in headers)
    source = array or first
    return Variable(source.shape, first.dtype, lambda: source, labels, nbytes)
