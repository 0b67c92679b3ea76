"""mypy accepts right calls and rejects wrong ones. `nox -s types` runs this."""

import re

from mypy import api

PROGRAM = """
from typing import assert_type

import trring as tr

def use(
    x: object, flag: bool, ring: tr.TensorRing, net: tr.TensorNetwork, op: tr.RingOperator
) -> None:
    assert_type(tr.decompose(x, rtol=1e-3, max_memory=1e9), tr.TensorRing)
    assert_type(tr.decompose(x, return_info=True), tuple[tr.TensorRing, tr.Info])
    assert_type(tr.tr_svd(x, return_info=flag), tr.TensorRing | tuple[tr.TensorRing, tr.Info])
    assert_type(tr.compress(x, rtol=0.1), tr.TensorNetwork)
    assert_type((2 * net - net).conj().round(0.1, max_rank=3), tr.TensorNetwork)
    assert_type(op.round(0.1, return_info=True), tuple[tr.RingOperator, tr.Info])
    assert_type(tr.relative_error(ring + 1, x), float)
    assert_type(ring.to_tt(0.1, max_rank=3, return_info=True), tuple[tr.TensorRing, tr.Info])
    assert_type(op.apply(op, rtol=0.1, seed=1), tr.RingOperator)
    assert_type(net.to_ring(return_info=True), tuple[tr.TensorRing, tr.Info])
    ring.reshape(6, max_time=1)  # wrong
    tr.decompose(x, rtoll=1e-3)  # wrong
    tr.decompose(x, rtol="small")  # wrong
    tr.compress(x)  # wrong
    tr.solve(op, ring)  # wrong
    tr.from_cp([x], max_rnak=2)  # wrong
    ring.round(0.1, rank=2)  # wrong
    op.round(0.1, rank=2)  # wrong
    net.round(0.1, ranks=2)  # wrong
"""


def test_mypy_rejects_exactly_the_wrong_calls(tmp_path):
    (path := tmp_path / "program.py").write_text(PROGRAM)
    report = api.run([str(path)])[0]
    rejected = set(map(int, re.findall(r"program\.py:(\d+): error", report)))
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert rejected == {number for number, line in lines if line.endswith("# wrong")}, report
