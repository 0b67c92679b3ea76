"""What the blocks of a coded file cost: bytes, the time to read a step, and the encoder's memory.

The input is made up: smoothed Gaussian noise in float32, as steps of 1024 × 1024 entries.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import trring as tr
from harness import measure, print_table, timed


def field(steps):
    noise = np.random.default_rng(0).standard_normal((steps, 1024, 1024), "float32")
    return gaussian_filter(noise, (1, 3, 3), truncate=3)


def one_block(bound):
    x = field(8)
    level = 0.03 if bound == "rtol" else 0.01 * np.ptp(x)
    tr.encode(x[:2, :64, :64], rtol=0.1)  # Imports SciPy.
    return lambda: tr.encode(x, **{bound: level}), lambda data: {"entries": x.size}


def layout(x, path, steps):
    encoding, data = timed(lambda: tr.encode(x, rtol=0.03, chunks=steps and (steps, -1, -1)))
    path.write_bytes(data)
    whole = timed(lambda: tr.decode(data))[0]
    with tr.open_array(path) as lazy:
        one = timed(lambda: lazy[len(x) // 2])[0]
    with tr.open_array(path) as lazy:
        each = timed(lambda: [lazy[k].max() for k in range(len(x))])[0]
        blocks = "×".join(map(str, lazy.chunks))
    seconds = (f"{time:.2f}" for time in (encoding, whole, one, each))
    return steps or "default", blocks, f"{len(data):,}", *seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=64, help="256 make a gigabyte")
    x = field(parser.parse_args().steps)
    with tempfile.TemporaryDirectory() as folder:
        rows = (layout(x, Path(folder, f"{steps}.trr"), steps) for steps in (None, 8, 1))
        times = ["Encoding, s", "Decoding, s", "One step, s", "Each step in turn, s"]
        print_table(["Steps in a chunk", "Block", "Bytes", *times], rows)
    runs = ((bound, measure(one_block, bound, repeats=0)) for bound in ("rtol", "max_error"))
    rows = ((bound, f"{run.peak / run.entries:.0f}") for bound, run in runs)
    print_table(["Bound", "Extra bytes of memory for each entry of a block"], rows)


if __name__ == "__main__":
    main()
