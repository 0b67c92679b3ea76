"""Tensor rings with a guaranteed error, on NumPy, PyTorch, JAX and CuPy."""

from trring import _released, backends  # noqa: F401
from trring._api.archive import load, save
from trring._api.batch import decompose_batch
from trring._api.complete import complete
from trring._api.compress import compress
from trring._api.convert import from_cp, from_tt, from_tucker
from trring._api.cross import cross, elementwise
from trring._api.decompose import decompose
from trring._api.eigsh import eigsh
from trring._api.encode import decode, encode
from trring._api.error import relative_error
from trring._api.evolve import evolve
from trring._api.integrate import integrate
from trring._api.joining import concatenate, outer
from trring._api.multiply import multiply
from trring._api.random import random_ring
from trring._api.read import open_array, read
from trring._api.select_graph import select_graph
from trring._api.solve import inverse, solve
from trring._api.tr_als import tr_als
from trring._api.tr_svd import interaction_ranks, tr_svd
from trring._api.vdot import vdot
from trring._base.info import Info
from trring._batch.batch import RingBatch
from trring._check.tolerance import ToleranceWarning
from trring._graph.network import TensorNetwork
from trring._operator.operator import RingOperator
from trring._operator.quantics import QuanticsGrid
from trring._operator.standard import diag, identity, laplacian
from trring._ring.ring import TensorRing

__version__ = "0.1.0"

__all__ = [
    "Info",
    "QuanticsGrid",
    "RingBatch",
    "RingOperator",
    "TensorNetwork",
    "TensorRing",
    "ToleranceWarning",
    "backends",
    "complete",
    "compress",
    "concatenate",
    "cross",
    "decode",
    "decompose",
    "decompose_batch",
    "diag",
    "eigsh",
    "elementwise",
    "encode",
    "evolve",
    "from_cp",
    "from_tt",
    "from_tucker",
    "identity",
    "integrate",
    "interaction_ranks",
    "inverse",
    "laplacian",
    "load",
    "multiply",
    "open_array",
    "outer",
    "random_ring",
    "read",
    "relative_error",
    "save",
    "select_graph",
    "solve",
    "tr_als",
    "tr_svd",
    "vdot",
]
