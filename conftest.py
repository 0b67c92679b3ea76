"""Options of the test run, and the names that doctests take for granted."""

import numpy as np
import pytest

import trring as tr


def pytest_addoption(parser):
    parser.addoption(
        "--backend",
        action="append",
        help="numpy (the default), strict, torch, jax, cupy or dpnp; may be repeated",
    )
    parser.addoption(
        "--cases",
        choices=["all", "most", "half"],
        default="all",
        help="most: a third of the cases of a test marked broad; half: also half of any other",
    )
    parser.addoption("--device", help="the device to test on, such as cuda:0, or PyTorch's lazy")


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace):
    doctest_namespace.update(np=np, tr=tr)
