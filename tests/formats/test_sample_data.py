"""Every netCDF file of iris-sample-data and every image of scikit-image comes back."""

from importlib import resources
from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from commands import assert_same, call, expand
from support import error

IRIS, SKIMAGE = Path(iris_sample_data.path), Path(str(resources.files("skimage") / "data"))
IMAGES = [p for p in sorted(SKIMAGE.iterdir()) if p.suffix in (".gif", ".jpg", ".png", ".tif")]


def come_back(path, folder, ending, *options):
    outcome = call("compress", path, "-o", folder / "coded.trr", *options)
    assert outcome.status == 0, outcome.err
    return expand(folder / "x", ending)


def test_the_packages_ship_their_data():
    assert len(list(IRIS.rglob("*.nc"))) >= 14
    assert len(IMAGES) >= 20


@pytest.mark.parametrize("path", sorted(IRIS.rglob("*.nc")), ids=lambda path: path.name)
@pytest.mark.broad
def test_netcdf_files(tmp_path, path):
    back = come_back(path, tmp_path, ".nc", "--all", "--rtol", 1e-3)
    with netCDF4.Dataset(path) as old, netCDF4.Dataset(back) as new:
        assert new.data_model.startswith("NETCDF4") == old.data_model.startswith("NETCDF4")
        assert sorted(new.variables) == sorted(old.variables)
        np.testing.assert_equal(new.__dict__, old.__dict__)
        located = " ".join(
            str(getattr(v, key, ""))
            for v in old.variables.values()
            for key in ("coordinates", "bounds")
        )
        for name, variable in old.variables.items():
            twin = new[name]
            assert (twin.dimensions, twin.dtype) == (variable.dimensions, variable.dtype)
            assert [d.isunlimited() for d in twin.get_dims()] == [
                d.isunlimited() for d in variable.get_dims()
            ]
            attrs = twin.__dict__
            is_lossy = attrs.pop("lossy_compression", None) == "trring: rtol=0.001"
            np.testing.assert_equal(attrs, variable.__dict__)
            assert not is_lossy or (variable.size > 4096 and name not in located.split())
            if not is_lossy:
                assert_same(twin[...], variable[...])
            else:
                a, b = (np.ma.masked_invalid(v[...]) for v in (twin, variable))
                assert_same(a.mask, b.mask)
                assert error(a.compressed(), b.compressed()) <= 1e-3


def pixels(path):
    if path.suffix == ".tif":
        return tifffile.imread(path)
    with Image.open(path) as image:
        if path.suffix == ".gif":
            return np.stack([frame.convert("RGB") for frame in ImageSequence.Iterator(image)])
        return np.asarray(image)


@pytest.mark.parametrize("path", IMAGES, ids=lambda path: path.name)
@pytest.mark.broad
def test_images(tmp_path, path):
    ending = ".tif" if path.suffix in (".gif", ".tif") else ".png"
    back, expected = pixels(come_back(path, tmp_path, ending, "--rtol", 0.1)), pixels(path)
    assert back.dtype == expected.dtype
    assert error(back, expected) <= 0.1
