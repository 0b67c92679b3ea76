"""PyTorch layers whose weights are tensor rings. ``import trring`` does not import this package."""

from trring._base.extras import require as _require

_require("torch", "torch", "trring.nn")

from trring.nn._convolution import RingConv2d  # noqa: E402
from trring.nn._embedding import RingEmbedding  # noqa: E402
from trring.nn._linear import RingLinear  # noqa: E402
from trring.nn._model import compress_model  # noqa: E402

__all__ = ["RingConv2d", "RingEmbedding", "RingLinear", "compress_model"]
