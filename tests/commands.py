"""Running the command line, and reading what it wrote."""

import json
import os
import subprocess
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from io import StringIO
from unittest import mock

import numpy as np

import trring as tr
from trring._cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def facts(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def complaint(self):
        """The one line of a failure."""
        assert self.status != 0
        assert not self.out
        (line,) = self.err.splitlines()
        assert line.startswith("trring: error: ")
        return line


def spawn(*arguments, **environment):
    """Run ``python -m trring`` in a process of its own."""
    done = subprocess.run(
        [sys.executable, "-m", "trring", *map(str, arguments)],
        env=os.environ | {"PYTHONIOENCODING": "utf-8"} | environment,
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    return Outcome(done.returncode, done.stdout, done.stderr)


def call(*arguments):
    """Run the same entry point in this process, which is quicker."""
    out, err = StringIO(), StringIO()
    shown = warnings.catch_warnings(action="always", category=UserWarning)
    with redirect_stdout(out), redirect_stderr(err), mock.patch.dict(os.environ), shown:
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())


def coded(path, *options):
    """Compress a file to ``coded.trr`` beside it: exactly, unless the options say otherwise."""
    options = options or ("--rtol", 0)
    return call("compress", path, "-o", path.with_name("coded.trr"), "--force", "--json", *options)


def expand(path, ending, *options):
    """Expand the ``coded.trr`` beside a path, and return the new file."""
    back = path.with_name(f"back{ending}")
    outcome = call("expand", path.with_name("coded.trr"), "-o", back, "--force", *options)
    assert (outcome.status, outcome.err) == (0, "")
    return back


def round_trip(path, ending, *options):
    """Compress and expand, and return the new file."""
    outcome = coded(path, *options)
    assert outcome.status == 0, outcome.err
    return expand(path, ending)


def assert_same(actual, expected):
    """Compare shapes, dtypes but for their byte order, masks and values."""
    actual, expected = np.asanyarray(actual), np.asanyarray(expected)
    assert (actual.shape, actual.dtype.name) == (expected.shape, expected.dtype.name)
    np.testing.assert_array_equal(np.ma.getmaskarray(actual), np.ma.getmaskarray(expected))
    np.testing.assert_array_equal(np.ma.filled(actual, 0), np.ma.filled(expected, 0))


def assert_reads_as(path, expected, name=None):
    """Read a file whole, and a part of it that starts at no corner."""
    assert_same(tr.read(path, name, labels=False), expected)
    key = np.s_[1::2, ..., :0:-1] if np.ndim(expected) > 1 else np.s_[1:]
    with tr.open_array(path, name) as array:
        assert_same(array[key], expected[key])
