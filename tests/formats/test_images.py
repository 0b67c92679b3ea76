"""TIFF, pictures and folders of them, against tifffile and Pillow."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import trring as tr
from commands import assert_reads_as, assert_same, call, coded, expand, round_trip
from trring._base.thresholds import THRESHOLDS

RAMP = np.arange(-32, 32).reshape(8, 8)
STACK = np.arange(5 * 18 * 20).reshape(5, 18, 20).astype(np.uint16) * 31
RGB = np.random.default_rng(0).integers(0, 256, (18, 20, 3), np.uint8)
DEEP = RGB * np.uint16(251)
GREY = {"photometric": "minisblack"}


def assert_tiff_survives(path):
    assert_reads_as(path, expected := tifffile.imread(path))
    assert_same(tifffile.imread(back := round_trip(path, ".tif")), expected)
    return back


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u4", "i8", "f2", "f4", "f8", "c8"])
def test_tiff_dtypes(tmp_path, dtype, order, compression):
    x = {"u1": RAMP + 200, "u4": RAMP + 3 * 10**9}.get(dtype, RAMP).astype(dtype)
    tifffile.imwrite(path := tmp_path / "x.tif", x, byteorder=order, compression=compression)
    assert_reads_as(path, x)
    if order == ">" and not compression:
        assert_tiff_survives(path)


TIFFS = {
    "pages": (STACK, GREY),
    "plain pages": (STACK, GREY | {"metadata": None}),
    "tiles": (STACK, GREY | {"tile": (16, 16), "compression": "zstd"}),
    "predictor": (STACK, GREY | {"compression": "zlib", "predictor": True, "byteorder": ">"}),
    "float predictor": (STACK / 7, GREY | {"compression": "lzw", "predictor": True}),
    "packbits": (RGB, {"compression": "packbits"}),
    "jpeg": (RGB, {"compression": "jpeg"}),
    "big": (STACK, GREY | {"bigtiff": True}),
    "bits": (RAMP > 3, {}),
    "12 bits": (STACK[0] // 16, {"bitspersample": 12}),
    "white is zero": (RGB[..., 0], {"photometric": "miniswhite"}),
    "deep colour": (DEEP, {"photometric": "rgb"}),
    "planar colour": (np.moveaxis(DEEP, 2, 0), {"photometric": "rgb", "planarconfig": "separate"}),
    "alpha": (RGB[..., [0, 1, 2, 0]], {"photometric": "rgb"}),
    "2 bands": (DEEP[..., :2], GREY | {"planarconfig": "contig"}),
    "4 planar bands": (STACK[:4], GREY | {"planarconfig": "separate"}),
    "3 pages": (STACK[:3], GREY),
    "volume": (STACK, GREY | {"volumetric": True, "tile": (2, 16, 16)}),
    "one directory": (STACK, {"imagej": True, "truncate": True, "byteorder": ">"}),
    "hyperstack": (np.stack([STACK] * 2), {"imagej": True, "metadata": {"axes": "TZYX"}}),
    "ome": (np.stack([STACK] * 2), GREY | {"ome": True, "metadata": {"axes": "CZYX"}}),
}


@pytest.mark.parametrize("name", TIFFS)
def test_tiff_layouts(tmp_path, name):
    x, options = TIFFS[name]
    tifffile.imwrite(path := tmp_path / "x.TIFF", x, **options)
    assert tr.read(path).shape == x.shape
    with tifffile.TiffFile(path) as old, tifffile.TiffFile(assert_tiff_survives(path)) as new:
        assert new.series[0].axes == old.series[0].axes
        assert name == "jpeg" or new.pages[0].photometric == old.pages[0].photometric


@pytest.mark.parametrize("name", ["tiles", "predictor", "planar colour", "ome", "12 bits"])
def test_a_large_compressed_tiff_is_read_in_blocks(tmp_path, monkeypatch, name):
    x, options = TIFFS[name]
    compression = {} if name == "12 bits" else {"compression": "zlib"}
    tifffile.imwrite(path := tmp_path / "x.tif", x, **compression | options)
    monkeypatch.setattr(THRESHOLDS, "loaded_entries", x.size - 1)
    monkeypatch.delattr(tifffile.TiffPageSeries, "asarray")
    assert_reads_as(path, x)


@pytest.mark.parametrize("ome", [False, True])
def test_tiff_series_are_stacked_if_alike_and_else_named(tmp_path, ome):
    def write(images):
        with tifffile.TiffWriter(path := tmp_path / "x.tif", ome=ome) as file:
            for image in images:
                file.write(image)
        return path

    if not ome:
        assert_reads_as(path := write(STACK), STACK)
        assert_same(tr.read(round_trip(path, ".tif")), STACK)
    path = write([STACK[0], RGB])
    assert "series_1 (18, 20, 3), series_0 (18, 20)" in coded(path).complaint
    assert_same(tifffile.imread(round_trip(path, ".tif", "--all", "--rtol", 0), series=1), RGB)


@pytest.mark.parametrize(("dtype", "mark"), [("i2", "-9999"), ("f4", "-3.4028234663852886e+38")])
def test_a_geotiff_keeps_its_place_and_its_missing_entries(tmp_path, dtype, mark):
    x = np.where(np.eye(8), float(mark), RAMP + 100).astype(dtype)
    place = {33550: (30.0, 30.0, 0.0), 33922: (0.0, 0.0, 0.0, 5e5, 4e6, 0.0), 42113: mark}
    tags = [(tag, "s" if tag == 42113 else "d", len(v), v, True) for tag, v in place.items()]
    tifffile.imwrite(path := tmp_path / "x.tif", x, extratags=tags)
    masked = np.ma.array(x, mask=np.eye(8))
    assert_reads_as(path, masked if dtype == "i2" else masked.filled(np.nan))
    with tifffile.TiffFile(round_trip(path, ".tif", "--rtol", 0.01)) as file:
        assert {tag: file.pages[0].tags[tag].value for tag in place} == place
        back = file.asarray()
    assert_same(back.diagonal(), x.diagonal())
    assert np.linalg.norm((back - masked).compressed()) <= 0.01 * np.linalg.norm(
        masked.compressed()
    )


@pytest.mark.parametrize("mark", ["nan", "-3.4028234663852886e+38"])
def test_tiles_that_a_geotiff_leaves_out_are_missing(tmp_path, mark):
    tiles = iter([np.ones((16, 16), "f4"), None])
    options = {"shape": (16, 32), "dtype": "f4", "tile": (16, 16), "compression": "zlib"}
    tifffile.imwrite(tmp_path / "x.tif", tiles, extratags=[(42113, "s", 0, mark, True)], **options)
    assert_reads_as(tmp_path / "x.tif", np.repeat(np.float32([[1, np.nan]] * 16), 16, axis=1))


def test_a_stack_keeps_its_calibration(tmp_path):
    metadata = {"axes": "ZYX", "spacing": 2.5, "unit": "um"}
    tifffile.imwrite(
        path := tmp_path / "x.tif", STACK, imagej=True, resolution=(4, 4), metadata=metadata
    )
    with tifffile.TiffFile(round_trip(path, ".tif")) as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (2.5, "um")
        assert file.pages[0].resolution == (4, 4)


@pytest.mark.parametrize("name", ["pages", "plain pages", "tiles", "one directory", "ome"])
@pytest.mark.parametrize("kept", [0.3, 0.7])
def test_a_truncated_tiff_is_refused(tmp_path, name, kept):
    x, options = TIFFS[name]
    tifffile.imwrite(path := tmp_path / "x.tif", x, **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert f"Cannot read {path} as TIFF" in coded(path).complaint


@pytest.mark.parametrize(
    ("ending", "mode"),
    [
        *((".png", mode) for mode in ("1", "L", "LA", "RGB", "RGBA", "I;16")),
        *((ending, "RGB") for ending in (".JPG", ".bmp", ".webp", ".ppm")),
        (".jpeg", "L"),
        (".pgm", "L"),
        (".pgm", "I;16"),
        (".pbm", "1"),
    ],
)
def test_pictures(tmp_path, ending, mode):
    image = Image.fromarray(DEEP[..., 0]) if mode == "I;16" else Image.fromarray(RGB).convert(mode)
    image.save(path := tmp_path / f"x{ending}")
    with Image.open(path) as image:
        expected = np.asarray(image, np.uint16 if mode == "I;16" else None)
    assert_reads_as(path, expected)
    with Image.open(round_trip(path, ".png")) as back:
        assert_same(back, expected)


@pytest.mark.parametrize("ending", [".png", ".gif", ".tif"])
def test_a_palette_gives_its_colours(tmp_path, ending):
    (image := Image.fromarray(RGB).quantize(16)).save(path := tmp_path / f"x{ending}")
    assert_reads_as(path, np.asarray(image.convert("RGB")))


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_a_png_of_sixteen_bits_a_colour_keeps_them(tmp_path, channels):
    x = np.ascontiguousarray(DEEP[..., [0, 1, 2, 0][:channels]])
    (path := tmp_path / "x.png").write_bytes(imagecodecs.png_encode(x))
    assert_reads_as(path, x)
    assert_same(imagecodecs.png_decode(round_trip(path, ".png").read_bytes()), x)


@pytest.mark.parametrize("largest", [100, 255, 4095, 65535])
@pytest.mark.parametrize("kind", ["P2", "P3", "P5", "P6"])
def test_netpbm_numbers_are_not_stretched(tmp_path, kind, largest):
    x = (DEEP if kind in ("P3", "P6") else DEEP[..., 0]) % largest
    x = x.astype(">u2" if largest > 255 else "u1")
    body = x.tobytes() if kind > "P4" else " ".join(map(str, x.flat)).encode()
    (path := tmp_path / "x.pnm").write_bytes(
        f"{kind}\n# A note\n20 18\n{largest}\n".encode() + body
    )
    assert_reads_as(path, x)
    path.write_bytes(path.read_bytes()[:-9])
    assert f"Cannot read {path} as an image" in coded(path).complaint


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_folder_turns_a_tiff_as_it_turns_a_png(tmp_path, orientation):
    (turn := Image.Exif())[0x0112] = orientation
    Image.fromarray(RGB).save(tmp_path / "1.png", exif=turn)
    tifffile.imwrite(tmp_path / "2.tif", RGB, extratags=[(0x0112, "H", 1, orientation, True)])
    assert_same(*tr.read(tmp_path))


def test_a_lossy_photograph_stays_one(tmp_path):
    x = (RGB * 2.0 - 128).clip(0, 255).astype(np.uint8)
    Image.fromarray(x).save(path := tmp_path / "x.png", icc_profile=b"profile")
    with Image.open(round_trip(path, ".png", "--rtol", 0.2)) as back:
        assert (back.mode, back.info["icc_profile"]) == ("RGB", b"profile")
        assert 0 < np.linalg.norm(np.asarray(back, float) - x) <= 0.2 * np.linalg.norm(x * 1.0)


def test_what_a_picture_cannot_hold_is_refused(tmp_path):
    np.save(path := tmp_path / "x.npy", STACK)
    coded(path)
    outcome = call("expand", tmp_path / "coded.trr", "-o", tmp_path / "x.png")
    assert "uint16 of shape (5, 18, 20). Write .tif" in outcome.complaint
    assert_same(tr.read(expand(path, ".png", "--slice", 2)), STACK[2])


@pytest.mark.parametrize(
    "stems",
    [
        "t0.05 t0.1 t0.15 t0.2",
        "t0.5 t1 t1.5 t10",
        "t0.050 t0.100 t0.150 t1.000",
        "t0.05 t0.10 t0.5 t1",
        "f1 f2 F10 f100",
        "z-2 z-1 z0 z1",
        "z_-1.5 z_-0.25 z_0 z_2",
        "scan-1 scan-2 scan-10 scan-11",
        "v1.2 v1.9 v1.10 v1.11",
        "2020.01.09 2020.1.10 2020.02.01 2021.01.01",
        "t1e-05 t5e-05 t0.0001 t0.001",
        "a1_b2 a1_b10 a2_b1 a10_b1",
    ],
)
@pytest.mark.filterwarnings("ignore:The points in")
def test_frames_are_stacked_in_numeric_order_which_is_shown(tmp_path, stems):
    (folder := tmp_path / "frames").mkdir()
    names = [f"{stem}.png" for stem in stems.split()]
    for name, pixels in zip(names, STACK, strict=False):
        Image.fromarray(pixels).save(folder / name)
    assert_reads_as(folder, STACK[:4])
    outcome = call("compress", folder, "-o", tmp_path / "x.trr", "--rtol", 0)
    assert f"order           {', '.join(names)}\n" in outcome.out
    assert ("1.9 comes before 1.10" in outcome.err) == ("v1.10" in stems)


@pytest.mark.parametrize("name", ["deep colour", "planar colour", "2 bands", "4 planar bands"])
def test_a_folder_of_tiffs_loses_no_bit_and_no_band(tmp_path, name):
    x, options = TIFFS[name]
    (folder := tmp_path / "frames").mkdir()
    for k in range(2):
        tifffile.imwrite(folder / f"{k}.tif", x + k, byteorder=">", compression="zlib", **options)
    assert_reads_as(folder, np.stack([x, x + 1]))
    assert_same(tifffile.imread(round_trip(folder, ".tif")), np.stack([x, x + 1]))
