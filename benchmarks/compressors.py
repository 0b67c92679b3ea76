"""Bytes and time of `encode` beside SPERR, SZ3, zfp and JPEG XL, at equal measured error.

The peers are the HDF5 filters of the hdf5plugin package. Each gets one chunk of at most three axes,
with a colour axis first, and its own parameter is tuned to the tolerance. Neither that tuning nor
HDF5's metadata is counted against it. JPEG XL, from imagecodecs, gets the array rounded to a step
and then codes each plane without loss, or for a relative error its own lossy mode if that is
smaller.
"""

import argparse
import io
import math
from functools import partial
from pathlib import Path

import numpy as np

import trring as tr
from harness import geometric_mean, measure, print_table
from workloads import from_skimage, from_tensorly


def from_iris(file, variable):
    import iris_sample_data
    import netCDF4

    with netCDF4.Dataset(Path(iris_sample_data.path) / file) as dataset:
        return np.asarray(dataset[variable][...])


SHIPPED = {
    "pines": (lambda: from_tensorly("Indian_pines_corrected.npy"), 0.03),
    "kinetic": (lambda: from_tensorly("Kinetic.npy"), 0.03),
    "faces": (lambda: from_skimage("lfw_subset"), 0.15),
    "astronaut": (lambda: from_skimage("astronaut"), 0.1),
    "A1B": (lambda: from_iris("A1B_north_america.nc", "air_temperature"), 0.001),
}
#: Images on which a network has little to gain. They are measured only when named.
IMAGES = {name: (partial(from_skimage, name), 0.001) for name in ("camera", "page", "grass")}
IMAGES["phantom"] = partial(from_skimage, "shepp_logan_phantom"), 0.001
NAMED = SHIPPED | IMAGES
PEERS = ["SPERR", "SZ3", "zfp", "JPEG XL"]
# The trials that tune a peer's parameter.
BISECTIONS = 11


def load(name):
    x = NAMED[name][0]() if name in NAMED else np.load(name)
    return np.ascontiguousarray(x, np.float64)


def errors(x, y):
    return {"rtol": np.linalg.norm(y - x) / np.linalg.norm(x), "max_error": np.abs(y - x).max()}


class Peer:
    """One of the other compressors, whose parameter is about the error of an entry."""

    def __init__(self, name, x, kind):
        x = np.moveaxis(x, -1, 0) if x.ndim == 3 and x.shape[-1] <= 4 else x
        self.x = np.ascontiguousarray(x.reshape(-1, *x.shape[-2:]) if x.ndim > 3 else x)
        self.name, self.kind, self.range = name, kind, np.ptp(x)

    def encode(self, scale):
        import h5py
        import hdf5plugin

        if self.name == "SPERR" and self.kind == "rtol":
            decibels = max(20 * math.log10(self.range / scale), 1)
            settings = hdf5plugin.Sperr(peak_signal_to_noise_ratio=decibels, swap=True)
        elif self.name == "SPERR":
            settings = hdf5plugin.Sperr(absolute=scale, swap=True)
        elif self.name == "SZ3":
            settings = hdf5plugin.SZ3(absolute=scale)
        else:
            settings = hdf5plugin.Zfp(accuracy=scale)
        with h5py.File(buffer := io.BytesIO(), "w") as file:
            dataset = file.create_dataset("x", data=self.x, chunks=self.x.shape, **settings)
            file.flush()
            return buffer, dataset.id.get_storage_size()

    def decode(self, buffer):
        import h5py
        import hdf5plugin  # noqa: F401

        with h5py.File(buffer) as file:
            return file["x"][...]

    def tuned(self, bound):
        """Return the parameter of the fewest bytes within a bound, those bytes, and the error."""
        unit = bound * (np.sqrt(np.mean(self.x**2)) if self.kind == "rtol" else 1)
        low, high, found = -2.0, 10.0 if self.name == "zfp" else 6.0, []
        for _ in range(BISECTIONS):
            buffer, size = self.encode(scale := unit * 2 ** (middle := (low + high) / 2))
            error = errors(self.x, self.decode(buffer))[self.kind]
            found += [(scale, size, error)] * int(error <= bound)
            low, high = (middle, high) if error <= bound else (low, middle)
        return min(found, key=lambda trial: trial[1], default=(unit, math.inf, math.nan))


class JpegXl(Peer):
    """Its parameter is half the step, or in the lossy mode gives the distance."""

    def tuned(self, bound):
        import imagecodecs

        planes, low = self.x.reshape(-1, *self.x.shape[-2:]), self.x.min()
        step = 2 * bound if self.kind == "max_error" else math.inf
        if self.kind == "rtol":
            # Rounding costs nothing to try, so the step is found before anything is coded.
            steps = bound * np.sqrt(np.mean(self.x**2)) * np.geomspace(1, 16, 60)
            rounded = (low + step * np.rint((self.x - low) / step) for step in steps)
            step = max(
                s for s, y in zip(steps, rounded, strict=True) if errors(self.x, y)["rtol"] <= bound
            )
        levels, found = np.rint((planes - low) / step), []
        if levels.max() < 2**16:
            levels = levels.astype("u1" if levels.max() < 256 else "u2")
            size = sum(
                len(imagecodecs.jpegxl_encode(plane, lossless=True, effort=5)) for plane in levels
            )
            found.append((step, size, errors(planes, low + step * levels)[self.kind]))
        images, ends = np.rint((planes - low) / self.range * 65535).astype("u2"), [-4.0, 4.6]
        for _ in range(6 * (self.kind == "rtol")):
            distance = 2 ** (middle := sum(ends) / 2)
            coded = [
                imagecodecs.jpegxl_encode(image, distance=distance, lossless=False, effort=4)
                for image in images
            ]
            decoded = (
                np.array(list(map(imagecodecs.jpegxl_decode, coded))) / 65535 * self.range + low
            )
            error = errors(planes, decoded)["rtol"]
            found += [(distance, sum(map(len, coded)), error)] * int(error <= bound)
            ends[int(error > bound)] = middle
        return min(found, key=lambda trial: trial[1], default=(step, math.inf, math.nan))


def tuned_peer(name, x, kind, bound):
    return (JpegXl if name == "JPEG XL" else Peer)(name, x, kind).tuned(bound)


def bound_on(x, kind, level):
    """A largest error is given as a share of the array's range."""
    return level * (np.ptp(x) if kind == "max_error" else 1)


def ours(name, kind, level, effort, is_decoding):
    x = load(name)
    options = {kind: bound_on(x, kind, level), "effort": effort}
    tr.decode(tr.encode(x.ravel()[:4096].reshape(16, 16, -1), rtol=1e-3))  # Imports SciPy.
    if is_decoding:
        data = tr.encode(x, **options)
        return lambda: tr.decode(data), lambda y: {}

    def judge(data):
        assert errors(x, tr.decode(data))[kind] <= options[kind]
        return {"size": len(data), "input": x.nbytes}

    return lambda: tr.encode(x, **options), judge


def sperr(name, kind, scale, is_decoding):
    peer = Peer("SPERR", load(name), kind)
    buffer, _ = peer.encode(scale)
    return (lambda: peer.decode(buffer)) if is_decoding else (lambda: peer.encode(scale)), nothing


def nothing(result):
    return {}


def compare(cases, kind, effort):
    ratios = []

    def row(name, level):
        x = load(name)
        tuned = [tuned_peer(peer, x, kind, bound_on(x, kind, level)) for peer in PEERS]
        sizes = [size for _, size, _ in tuned]
        coding, decoding, *theirs = (
            measure(setup, name, kind, *options, is_decoding, repeats=3, seconds=1)
            for setup, *options in [(ours, level, effort), (sperr, tuned[0][0])]
            for is_decoding in (False, True)
        )
        times = coding.best / theirs[0].best, decoding.best / theirs[1].best
        ratios.append((coding.size / min(sizes), *times, coding.peak / coding.input))
        cells = (f"{size:,}" for size in (coding.size, *sizes))
        return Path(name).stem, level, *cells, *formatted(ratios[-1]), f"{coding.best:.2f}"

    def rows():
        yield from (row(*case) for case in cases)
        means = map(geometric_mean, zip(*ratios, strict=True))
        yield "Geometric mean", *[""] * (2 + len(PEERS)), *formatted(means), ""

    columns = ["Against the best", "Encoding time", "Decoding time", "Memory", "Seconds"]
    print_table(["Input", kind, "trring", *PEERS, *columns], rows())


def formatted(ratios):
    return [f"{ratio:.{digits}f}" for ratio, digits in zip(ratios, (2, 1, 1, 1), strict=True)]


def plot(cases, path):
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, len(cases), figsize=(3.2 * len(cases), 3), squeeze=False)
    for (name, level), panel in zip(cases, panels[0], strict=True):
        x, levels = load(name), level * np.geomspace(0.2, 2, 5)
        coded = [tr.encode(x, rtol=rtol) for rtol in levels]
        points = [(len(data), errors(x, tr.decode(data))["rtol"]) for data in coded]
        curves = {"trring": points}
        curves |= {p: [tuned_peer(p, x, "rtol", rtol)[1:] for rtol in levels] for p in PEERS}
        for label, curve in curves.items():
            sizes, reached = np.transpose(curve)
            panel.loglog(reached, sizes, "o-", label=label, lw=1 + 1.5 * (label == "trring"), ms=4)
        title = f"{Path(name).stem}, {' × '.join(map(str, x.shape))}"
        panel.set(title=title, xlabel="relative error")
        panel.set_xticks(ticks := [level / 3, level], [f"{t:.1g}" for t in ticks])
        panel.set_xticks([], minor=True)
    panels[0, 0].set_ylabel("bytes")
    panels[0, 0].legend(frameon=False)
    figure.tight_layout()
    figure.savefig(path, dpi=110)


def cases_of(text, default):
    """Turn NAME, FILE.npy or FOLDER, perhaps with :LEVEL, into pairs of a name and a level."""
    name, _, level = text.partition(":")
    files = sorted(map(str, Path(name).glob("*.npy"))) if Path(name).is_dir() else [name]
    usual = NAMED[name][1] if name in NAMED else 0.01
    return [(file, float(level or default or usual)) for file in files]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="*", help="names, .npy files or folders, as pines:0.01")
    parser.add_argument("--level", type=float, help="the tolerance for inputs that give none")
    parser.add_argument("--max-error", action="store_true", help="bound each entry, by range")
    parser.add_argument("--effort", default="default")
    parser.add_argument("--plot", help="draw bytes against error into this file, and no table")
    options = parser.parse_args()
    cases = [case for text in options.inputs or SHIPPED for case in cases_of(text, options.level)]
    finite = [case for case in cases if np.isfinite(load(case[0])).all()]
    for name, _ in sorted({*cases} - {*finite}):
        print(f"{name} is left out: it has missing entries, which the peers do not take.")
    if options.plot:
        plot(finite, options.plot)
    else:
        compare(finite, "max_error" if options.max_error else "rtol", options.effort)


if __name__ == "__main__":
    main()
