"""Inputs and checks that the tests of coded files share."""

import io
import math

import numpy as np

import trring as tr
from support import gaussian
from trring._files.native import coded

BOUNDS = [{"rtol": 0.02}, {"rmse": 0.7}, {"max_error": 2.5}, {"rtol": 0.01, "max_error": 1.2}]


def waves(shape=(14, 17, 11), dtype="float64", noise=1.0):
    """A smooth field with noise, from about 20 to 100."""
    axes = np.ix_(*(np.linspace(0, 2 + k, n) for k, n in enumerate(shape)))
    phase = sum(axes) + axes[0] * axes[-1]
    x = 60 + 35 * (np.exp(1j * phase) if "complex" in dtype else np.sin(phase))
    x = x + noise * gaussian(shape)
    return x > 60 if dtype == "bool" else x.astype(dtype)


def errors(y, x):
    """Measure the three errors over the entries of ``x`` that hold a number."""
    is_known = np.isfinite(np.ma.getdata(x)) & ~np.ma.getmaskarray(x)
    x, y = (np.ma.getdata(each)[is_known].astype(np.clongdouble) for each in (x, y))
    scale = np.abs(x).max(initial=0) or 1
    squared, norm = (np.sum(np.abs(each / scale) ** 2) for each in (y - x, x))
    return {
        "rtol": np.sqrt(squared / (norm or 1)),
        "rmse": np.sqrt(squared / max(x.size, 1)) * scale,
        "max_error": np.abs(y - x).max(initial=0),
    }


def kept(x, truth=None, **options):
    """Code and decode, and hold the result to its bounds, its dtype and its missing entries."""
    data, truth = tr.encode(x, **options), x if truth is None else truth
    y = tr.decode(data)
    assert (y.shape, y.dtype.name, type(y)) == (truth.shape, truth.dtype.name, type(truth))
    mask = np.ma.getmaskarray(truth)
    assert np.array_equal(np.ma.getmaskarray(y), mask)
    is_gap = ~np.isfinite(np.ma.getdata(truth)) & ~mask
    np.testing.assert_array_equal(np.ma.getdata(y)[is_gap], np.ma.getdata(truth)[is_gap])
    for name, value in errors(y, truth).items():
        assert value <= options.get(name, math.inf)
    return data


def loaded(data, **place):
    return tr.load(io.BytesIO(data), **place)


def entry(data):
    with coded.reading(io.BytesIO(data)) as reader:
        return reader.arrays[""]
