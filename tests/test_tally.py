"""The tally of an error, block by block."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import gaussian, seeds
from trring._check.tally import Tally


@given(seeds, st.lists(st.integers(-900, 900), min_size=1, max_size=4))
@np.errstate(all="ignore")
def test_blocks_of_any_scales_add_up(seed, exponents):
    exact, errors = gaussian((2, len(exponents), 7), seed=seed)
    exact[0] *= len(exponents) == 1
    pairs = zip(exact, errors, exponents, strict=True)
    total = Tally.total(Tally.of(np.ldexp(x, n), np.ldexp(e, n)) for x, e, n in pairs)
    norm, error = (math.hypot(*np.ldexp(a, np.c_[exponents]).ravel()) for a in (exact, errors))
    assert total.errors.rms == pytest.approx(error / math.sqrt(errors.size), rel=1e-12, abs=0)
    if error < 1e300 * norm:
        assert total.errors.relative == pytest.approx(error / norm, rel=1e-12)


@pytest.mark.parametrize(
    ("approximate", "exact", "expected"),
    [(0, 0, 0), (1, 0, math.inf), (0, 1, 1), (math.nan, 1, math.inf), (math.inf, 1, math.inf)],
)
def test_zeros_and_failed_approximations(approximate, exact, expected):
    blocks = (np.full(3, value, float) for value in (approximate, exact))
    assert Tally.total([Tally.between(*blocks)]).errors.relative == expected
