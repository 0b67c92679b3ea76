"""Seeded files of each format come back, through `--all --rtol 0`, as their library saw them."""

import re
import warnings

import mrcfile
import netCDF4
import nibabel
import numpy as np
import pydicom.examples
import pytest
import safetensors.numpy
import scipy.io
import tifffile
import zarr
from PIL import Image, PngImagePlugin

from commands import coded, expand

NUMBERS = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]
WORDS = ["t", "Tair", "a b", "x.y", "größe", "a-1", "値", "file", "x"]


class Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def one(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def names(self, count, words=WORDS):
        return self.rng.permutation(words)[:count].tolist()

    def shape(self, fewest=0, most=3):
        return tuple(self.rng.integers(1, 7, self.rng.integers(fewest, most + 1)).tolist())

    def array(self, shape, dtype=None):
        """Any bit patterns but those of NaN, with the ends of the range and a NaN now and then."""
        dtype = np.dtype(dtype or self.one(*NUMBERS))
        x = np.frombuffer(self.rng.bytes(int(np.prod(shape)) * dtype.itemsize), dtype).copy()
        if dtype.kind == "b":
            return (x.view("u1") > 127).reshape(shape)
        ends = (
            [np.iinfo(dtype).min, np.iinfo(dtype).max] if dtype.kind in "iu" else [np.inf, np.nan]
        )
        with np.errstate(invalid="ignore"):
            x[x != x] = 1
        x[self.rng.integers(x.size, size=2)] = ends if self.one(True, False) else 0
        return x.reshape(shape)

    def attrs(self):
        values = ["", "plain", "żółć\n", self.array((3,), "i2"), np.float32(0.1), 2.5, ["a", "bc"]]
        return {name: self.one(*values) for name in self.names(self.one(0, 1, 3))}


def netcdf(draw, path):
    model = draw.one("NETCDF4", "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC")
    is_new = model == "NETCDF4"

    def attrs():
        return {k: v for k, v in draw.attrs().items() if is_new or not isinstance(v, list)}

    with netCDF4.Dataset(path, "w", format=model) as file:
        lengths = {"time": 3, "y": 4, "z": 5, "spare": 2}
        for dim, length in lengths.items():
            file.createDimension(dim, None if dim == "time" else length)
        for group in [file, *map(file.createGroup, ["inner", "empty"] * is_new)]:
            group.setncatts(attrs())
            for name in draw.names(3 * (group.name != "empty")):
                dims = draw.one((), ("y",), ("time", "z"), ("time", "z", "y"), ("y", "y"))
                dtype = draw.one(*NUMBERS) if is_new else draw.one("i1", "i2", "i4", "f4", "f8")
                x = draw.array([lengths[dim] for dim in dims], dtype)
                marks = draw.one({}, {"missing_value": x.ravel()[:2]}, {"valid_min": x.ravel()[0]})
                v = group.createVariable(
                    name, dtype, dims, fill_value=draw.one(None, x.ravel()[-1])
                )
                v.set_auto_maskandscale(False)
                v.setncatts(attrs() | marks | draw.one({}, {"scale_factor": np.float32(0.5)}))
                v[...] = x
        file.createVariable("letters", "S1", ("y", "z"))[:] = np.full((4, 5), b"a")
        file.createVariable("main", "f4", ("time", "y", "z"))[:] = draw.array((3, 4, 5), "f4")
        if is_new:
            file.createVariable("text", str, "y")[:] = np.array(draw.names(4), object)
            kinds = file.createEnumType("u1", "cloud", {"clear": 0, "high": 7})
            file.createVariable("sky", kinds, "y")[:] = np.array([0, 7, 7, 0], "u1")


def view_netcdf(path):
    def view(group):
        group.set_auto_maskandscale(False)
        return {
            "attrs": typed(group.__dict__),
            "dims": {k: (len(d), d.isunlimited()) for k, d in group.dimensions.items()},
            "groups": {k: view(g) for k, g in group.groups.items()},
            "arrays": {
                k: (
                    v.dimensions,
                    typed(v[...]),
                    typed(v.__dict__),
                    getattr(v.datatype, "enum_dict", 0),
                )
                for k, v in group.variables.items()
            },
        }

    with netCDF4.Dataset(path) as file:
        return file.data_model, view(file)


def zarr_store(draw, path):
    version = draw.one(2, 3)
    root = zarr.open_group(path, mode="w", zarr_format=version, attributes={"a": {"b": [1, None]}})
    root.create_group("empty")
    for group in root, root.create_group("inner", attributes={"größe": "ß"}):
        for name in draw.names(3):
            x = draw.array(draw.shape(1), draw.one(*NUMBERS, "f2", "c8", "?"))
            dims = {"dimension_names": [f"{name}{k}" for k in range(x.ndim)]}
            options = draw.one({}, dims) if version == 3 else {}
            fill = draw.one(0, x.ravel()[0])
            group.create_array(
                name, data=x, fill_value=fill, attributes={"n": draw.one(1, "x", [0.5])}, **options
            )


def view_zarr(path):
    root = zarr.open_group(path, mode="r")
    nodes = {"": root, **dict(root.members(max_depth=None))}
    return root.metadata.zarr_format, {
        name: [dict(node.attrs)]
        + (
            [typed(node[...]), node.fill_value, getattr(node.metadata, "dimension_names", None)]
            if hasattr(node, "shape")
            else []
        )
        for name, node in nodes.items()
    }


def npz(draw, path):
    arrays = {
        name: draw.array(draw.shape(), draw.one(*NUMBERS, "?", "c16", "f2"))
        for name in draw.names(4, WORDS[:-2])
    }
    np.savez(
        path,
        **arrays,
        text=np.array(draw.names(2)),
        day=np.array(["2001-02-03"], "M8[D]"),
        none=np.zeros((0, 2)),
    )


def view_npz(path):
    with np.load(path) as file:
        return typed(dict(file))


def matlab(draw, path):
    arrays = {name: draw.array(draw.shape(2), draw.one(*NUMBERS, "?", "c16")) for name in "abc"}
    scipy.io.savemat(
        path, arrays | {"s": {"inner": {"v": draw.array((2, 3))}, "w": 1.5}, "text": "größe"}
    )


def view_matlab(path):
    with warnings.catch_warnings(action="ignore"):
        views = [
            scipy.io.loadmat(path, simplify_cells=True, mat_dtype=flag) for flag in (False, True)
        ]
    return [
        typed({k: v for k, v in view.items() if k[0] != "_"}) for view in views
    ], scipy.io.whosmat(path)


def tensors(draw, path):
    arrays = {
        name: draw.array(draw.shape(), draw.one(*NUMBERS, "?", "f2")) for name in draw.names(4)
    }
    safetensors.numpy.save_file(arrays, path, {"format": "np", "note": "ß"})


def view_tensors(path):
    with safetensors.safe_open(path, "numpy") as file:
        return file.metadata(), typed(safetensors.numpy.load_file(path))


def plain_tiff(draw, path):
    tags = [
        (315, "s", 0, "a lab", True),
        (65000, "H", 2, (3, 4), True),
        (33432, "s", 0, "CC0", True),
    ]
    described = draw.one(
        {"metadata": {"exposure": 0.5}}, {"metadata": None, "description": "day 3"}
    )
    x = draw.array((*draw.one((), (5,)), 6, 7))
    tifffile.imwrite(
        path,
        x,
        extratags=tags,
        resolution=(2.5, 4),
        software="scope",
        datetime="2001:02:03 04:05:06",
        **described,
    )


def imagej(draw, path):
    lut = draw.array((3, 256), "u1")
    notes = {
        "axes": "ZCYX",
        "Labels": list("abcdefgh"),
        "LUTs": [lut, lut[::-1]],
        "Ranges": (0, 3, 1, 4),
    }
    notes |= {"Info": "objective 40x", "spacing": 0.5, "unit": "um", "mode": "composite"}
    tifffile.imwrite(
        path, draw.array((4, 2, 6, 7), draw.one("u1", "u2", "f4")), imagej=True, metadata=notes
    )


def ome(draw, path):
    with tifffile.TiffWriter(path, ome=True) as file:
        for name in draw.names(draw.one(1, 2)):
            channels = {"Name": ["nuclei", "größe"], "EmissionWavelength": [450.0, 610.0]}
            notes = {"axes": "ZCYX", "Name": name, "PhysicalSizeZ": 0.2, "Channel": channels}
            file.write(
                draw.array((4, 2, 6, 7), "u2"),
                metadata=notes | {"Plane": {"PositionZ": list(np.arange(8.0) // 2)}},
            )


def view_tiff(path):
    with tifffile.TiffFile(path) as file:
        tags = {
            t.code: t.value
            for t in file.pages[0].tags
            if t.code in (282, 283, 305, 306, 315, 33432, 65000)
        }
        described = (
            tifffile.xml2dict(re.sub('UUID="[^"]*"', "", file.ome_metadata))
            if file.is_ome
            else None
        )
        shaped = [
            {k: v for k, v in own.items() if k not in ("shape", "axes")}
            for own in file.shaped_metadata or ()
        ]
        text = None if file.is_ome or file.is_imagej or any(shaped) else file.pages[0].description
        return (
            [(s.axes, typed(s.asarray())) for s in file.series],
            tags,
            described,
            file.imagej_metadata,
            text,
            list(filter(None, shaped)),
        )


def png(draw, path):
    (texts := PngImagePlugin.PngInfo()).add_text("Title", draw.one(*WORDS))
    x = draw.one(
        draw.array((6, 7, draw.one(2, 3, 4)), "u1"), draw.array((6, 7), draw.one("u1", "u2", "?"))
    )
    Image.fromarray(x).save(path, pnginfo=texts, dpi=(300, 150))


def view_png(path):
    with Image.open(path) as image:
        return image.mode, typed(np.asarray(image)), image.text, image.info


def nifti(draw, path):
    x, affine = draw.array(draw.shape(3, 4), draw.one(*NUMBERS, "c8")), np.diag([2, -3, 4, 1.0])
    image = draw.one(nibabel.Nifti1Image, nibabel.Nifti2Image)(x, affine, dtype=x.dtype)
    image.header["descrip"] = b"a scan"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(6, b"a comment"))
    image.to_filename(path)


def view_nifti(path):
    image = nibabel.load(path, mmap=False)
    return (
        image.header.binaryblock,
        [e.content for e in image.header.extensions],
        typed(np.asarray(image.dataobj)),
    )


def mrc(draw, path):
    with mrcfile.new(path, draw.array(draw.shape(2), draw.one("i1", "i2", "u2"))) as file:
        file.voxel_size = 1.5
        file.add_label("tilt 3")
        file.set_extended_header(np.frombuffer(draw.rng.bytes(16), "V1").copy())


def view_mrc(path):
    with mrcfile.open(path) as file:
        return file.header.tobytes(), file.extended_header.tobytes(), typed(file.data.copy())


def typed(value):
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    return np.asarray(value).dtype.name, np.shape(value), np.asarray(value)


FORMATS = {
    netcdf: (".nc", view_netcdf),
    zarr_store: (".zarr", view_zarr),
    npz: (".npz", view_npz),
    matlab: (".mat", view_matlab),
    tensors: (".safetensors", view_tensors),
    plain_tiff: (".tif", view_tiff),
    imagej: (".tif", view_tiff),
    ome: (".tif", view_tiff),
    png: (".png", view_png),
    nifti: (".nii", view_nifti),
    mrc: (".mrc", view_mrc),
}


@pytest.mark.filterwarnings("ignore:.*(Zarr V3|Zarr format 3) specification")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("make", FORMATS)
def test_all_that_the_library_sees_comes_back(tmp_path, make, seed):
    ending, view = FORMATS[make]
    make(Draw(seed), path := tmp_path / f"x{ending}")
    outcome = coded(path, "--all", "--rtol", 0)
    assert outcome.status == 0, outcome.err
    assert "not kept" not in outcome.err
    np.testing.assert_equal(view(expand(path, ending)), view(path))


def test_a_part_keeps_what_is_said_of_its_channels_and_planes(tmp_path):
    for make in imagej, ome:
        make(Draw(1), path := tmp_path / "x.tif")
        coded(path, "--all", "--rtol", 0)
        name = ("--var", "series_0") if len(view_tiff(path)[0]) > 1 else ()
        [(axes, _)], _, described, notes, *_ = view_tiff(
            expand(path, ".tif", *name, "--slice", "1::2,1")
        )
        assert axes == "ZYX"
        if make is imagej:
            assert (notes["Labels"], notes["Ranges"], notes["spacing"]) == (["d", "h"], (1, 4), 1)
        else:
            pixels = described["OME"]["Image"]["Pixels"]
            assert (pixels["Channel"]["Name"], pixels["PhysicalSizeZ"]) == ("größe", 0.4)
            assert [(p["TheZ"], p["PositionZ"]) for p in pixels["Plane"]] == [(0, 1), (1, 3)]


def test_a_dose_keeps_its_scale_and_its_spacing(tmp_path):
    (dose := pydicom.examples.rt_dose).save_as(path := tmp_path / "dose.dcm")
    assert "not kept: DICOM's tags" in coded(path).err
    image = nibabel.load(expand(path, ".nii"))
    np.testing.assert_allclose(image.get_fdata(), dose.pixel_array * float(dose.DoseGridScaling))
    assert image.header.get_zooms() == (5, 10, 10)
    np.testing.assert_allclose(
        image.affine[:3, 3] * [-1, -1, 1], np.array(dose.ImagePositionPatient, float), 1e-6
    )


def test_what_a_picture_loses_is_said(tmp_path):
    Image.fromarray(np.eye(9, dtype="u1")).convert("P").save(
        path := tmp_path / "x.gif", comment="a"
    )
    assert re.search("not kept: the picture's comment", coded(path).err)
