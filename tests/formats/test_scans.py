"""NIfTI, MRC and DICOM, against nibabel, mrcfile and pydicom."""

import shutil
from importlib import resources

import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest

import trring as tr
from commands import assert_reads_as, assert_same, call, coded, expand, round_trip
from support import decaying, error
from trring._files.native import coded as container

X = decaying((6, 7, 8))
WHOLE = np.round(X * 100).astype(np.int16)
AFFINE = np.array([[0, -2, 0, 90], [1.5, 0, 0, -120], [0, 0, 3, -70], [0, 0, 0, 1]])
DICOM = resources.files("pydicom") / "data" / "test_files"


def values(path):
    return np.asarray(nibabel.load(path, mmap=False).dataobj)


@pytest.mark.parametrize(
    ("ending", "kind", "order"),
    [(".nii", nibabel.Nifti1Image, ">"), (".nii.gz", nibabel.Nifti2Image, "<")],
)
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "c8"])
def test_nifti(tmp_path, ending, kind, order, scaled, dtype):
    image = kind(WHOLE.astype(dtype), AFFINE, kind.header_class(endianness=order), dtype=dtype)
    image.header.set_slope_inter(*((0.25, -7) if scaled else (1, 0)))
    image.header["descrip"] = b"a scan"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a note"))
    image.to_filename(path := tmp_path / f"x{ending}")
    assert_reads_as(path, values(path))
    back = nibabel.load(round_trip(path, ending))
    assert_same(back.dataobj, values(path))
    assert back.header == nibabel.load(path).header
    assert back.header.extensions[0].content == b"a note"


def test_nifti_colours_take_a_last_axis(tmp_path):
    x = WHOLE[..., None].repeat(3, -1).astype(np.uint8) + np.arange(3, dtype=np.uint8)
    records = x.view([(name, "u1") for name in "RGB"])[..., 0]
    nibabel.Nifti1Image(records, AFFINE).to_filename(path := tmp_path / "x.nii")
    assert_reads_as(path, x)
    np.testing.assert_array_equal(values(round_trip(path, ".nii")), records)


@pytest.mark.parametrize("name", ["anatomical.nii", "functional.nii", "example_nifti2.nii.gz"])
def test_scans_that_nibabel_ships(tmp_path, name):
    shutil.copy(resources.files("nibabel") / "tests" / "data" / name, path := tmp_path / name)
    assert_reads_as(path, values(path))
    back = round_trip(path, ".nii.gz", "--rtol", 0.02)
    assert 0 < error(values(back), values(path)) <= 0.02
    assert nibabel.load(back).header == nibabel.load(path).header


@pytest.mark.parametrize(
    ("text", "key"),
    [("1:5,::2,6::-1", np.s_[1:5, ::2, 6::-1]), (":,3", np.s_[:, 3:4]), ("...,1", np.s_[..., 1])],
)
def test_a_part_of_a_scan_stays_in_its_place(tmp_path, text, key):
    (image := nibabel.Nifti1Image(np.stack([X, -X], -1), AFFINE)).to_filename(tmp_path / "x.nii")
    coded(tmp_path / "x.nii")
    back = nibabel.load(expand(tmp_path / "x.nii", ".nii", "--slice", text))
    assert_same(back.dataobj, image.dataobj[key])
    np.testing.assert_allclose(back.affine, image.slicer[key].affine)


@pytest.mark.parametrize("ending", [".nii", ".nii.gz", ".mrc"])
def test_a_truncated_scan_is_refused(tmp_path, ending):
    np.save(tmp_path / "x.npy", X.astype("f4"))
    path = round_trip(tmp_path / "x.npy", ending)
    path.write_bytes(path.read_bytes()[:-200])
    assert f"Cannot read {path} as" in coded(path).complaint


def test_the_checksum_of_a_compressed_scan_is_verified(tmp_path):
    nibabel.Nifti1Image(np.tile(X, (9, 9, 9)), AFFINE).to_filename(path := tmp_path / "x.nii.gz")
    path.write_bytes((data := path.read_bytes())[:-8] + bytes(4) + data[-4:])
    assert "CRC" in coded(path).complaint


@pytest.mark.parametrize("ending", [".mrc", ".map.gz"])
@pytest.mark.parametrize("dtype", ["i1", ">i2", "u2", "f2", "f4", ">f4", "c8"])
def test_mrc(tmp_path, dtype, ending):
    path, compression = tmp_path / f"x{ending}", "gzip" if "gz" in ending else None
    with mrcfile.new(path, WHOLE.astype(dtype), compression) as file:
        file.voxel_size, file.header.origin = (1, 2, 3), (4, 5, 6)
        file.header.mapc, file.header.mapr = 2, 1
        file.set_extended_header(np.zeros(24, "V1"))
    assert_reads_as(path, mrcfile.read(path))
    with mrcfile.open(round_trip(path, ".mrc")) as back:
        assert_same(back.data, WHOLE.astype(dtype))
        assert (back.voxel_size.item(), back.header.origin.item()) == ((1, 2, 3), (4, 5, 6))
        assert (back.header.mapc, back.header.mapr) == (2, 1)


@pytest.mark.parametrize(
    "name",
    [
        *(f"MR_small{kind}" for kind in ("", "_bigendian", "_implicit", "_RLE", "_jp2klossless")),
        *("CT_small", "SC_rgb_rle_16bit_2frame", "SC_rgb_jpeg_dcmtk", "image_dfl", "liver_1frame"),
    ],
)
def test_dicom_files_that_pydicom_ships(name):
    file = pydicom.dcmread(path := DICOM / f"{name}.dcm")
    expected = pydicom.pixels.apply_modality_lut(file.pixel_array, file)
    np.testing.assert_array_equal(tr.read(path), expected)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("MR_truncated", "less than expected"), ("rtplan", "no numeric array")],
)
def test_dicom_files_that_cannot_be_read(name, cause):
    with pytest.raises(ValueError, match=cause):
        tr.read(DICOM / f"{name}.dcm")


def write_series(folder, heights, slopes=(2,) * 6, series="1.2.3", names="c0 a1 e2 b3 f4 d5"):
    """Write slices whose names and numbers are both out of order."""
    folder.mkdir(exist_ok=True)
    for k, name in enumerate(names.split()):
        file = pydicom.dcmread(DICOM / "CT_small.dcm")
        file.set_pixel_data(WHOLE[k], "MONOCHROME2", 16)
        file.ImagePositionPatient, file.PixelSpacing = [10, 20, heights[k]], [0.5, 0.25]
        file.RescaleSlope, file.RescaleIntercept = slopes[k], -1024
        file.SeriesInstanceUID, file.InstanceNumber = series, 9 - k
        file.save_as(folder / name)
    return folder


def test_a_dicom_series_is_ordered_by_position_and_keeps_its_place(tmp_path):
    folder = write_series(tmp_path / "ct", np.arange(6) * 3 - 5)
    assert_reads_as(folder, WHOLE * 2.0 - 1024)
    assert coded(folder).facts["order"] == ["c0", "a1", "e2", "b3", "f4", "d5"]
    back = nibabel.load(expand(folder, ".nii"))
    assert_same(back.dataobj, WHOLE * 2.0 - 1024)
    # DICOM's axes point left and back.
    np.testing.assert_allclose(back.affine @ [2, 4, 4, 1], [-11, -22, 1, 1])
    assert pydicom.dcmread(folder / "c0").PatientName.family_name not in str(notes_of(folder))


def notes_of(path):
    with container.reading(path.with_name("coded.trr")) as reader:
        return reader.notes


def test_each_slice_has_its_own_rescaling(tmp_path):
    slopes = np.arange(1, 7) / 2
    assert_reads_as(write_series(tmp_path, range(6), slopes), WHOLE * slopes[:, None, None] - 1024)


def test_a_series_with_a_gap_is_given_no_place(tmp_path):
    folder = write_series(tmp_path / "ct", [0, 1, 2, 4, 5, 6])
    assert "unevenly spaced" in coded(folder).err
    assert "affine" not in str(notes_of(folder))


def test_two_series_are_not_mixed(tmp_path):
    folder = write_series(tmp_path / "ct", range(6))
    write_series(folder, range(2), series="1.2.4", names="x y")
    assert "series_0 (6, 7, 8), series_1 (2, 7, 8)" in coded(folder).complaint
    facts = call(
        "compress", folder, "-o", tmp_path / "x.npz", "--rtol=0", "--var=series_1", "--json"
    )
    assert facts.facts["shape"] == [2, 7, 8]
