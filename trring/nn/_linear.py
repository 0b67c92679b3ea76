"""`RingLinear`, and the order in which it contracts."""

import importlib
import math
import sys
from collections.abc import Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from trring.nn._arcs import COPY_COST, Arc, column_factor, cropped, merge, planned, row_factor
from trring.nn._layer import RingLayer, obstacle_to_replacing
from trring.nn._modes import ModesLike

# The products with an arc that is left in two parts are thin, and this much slower for their size.
_THIN_PRODUCT_COST = 2


class RingLinear(RingLayer):
    """`torch.nn.Linear` with a tensor ring as its weight.

    The ring has cores for the factors of ``out_features``, then for those of ``in_features``. Two
    bonds join these arcs, so the weight is a product of two matrices, whose inner size is the
    product of those two ranks. At rank r, a row of input costs
    ``(in_features + out_features) · r²``.

    Parameters
    ----------
    in_features, out_features, bias, device, dtype
        As for `torch.nn.Linear`.
    ranks : int or sequence of int, optional
        One rank for all bonds, or one for each core: that of the bond which enters it.
    modes : sequence of sequences of int, optional
        The factors of ``out_features``, then those of ``in_features``. A product may exceed its
        length, and the rest is not used. By default the factors are nearly equal and about 16 or
        less.

    Attributes
    ----------
    cores : torch.nn.ModuleList
        ``cores[axis][k]`` is a parameter of shape ``(left rank, modes[axis][k], right rank)``.

    Examples
    --------
    >>> import torch
    >>> from trring.nn import RingLinear
    >>> layer = RingLinear(4096, 1009, ranks=8)
    >>> layer.modes, layer.storage
    (((10, 10, 11), (16, 16, 16)), 5056)
    >>> layer(torch.randn(32, 4096)).shape
    torch.Size([32, 1009])

    References
    ----------
    Wang, Sun, Eriksson, Wang and Aggarwal, "Wide compression: tensor ring nets", CVPR 2018.
    """

    #: The axis of the weight that runs over the outputs.
    _output_axis = 0

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Any = None,
        dtype: Any = None,
        *,
        ranks: int | Sequence[int] = 8,
        modes: ModesLike | None = None,
    ) -> None:
        shape = (in_features, out_features) if self._output_axis else (out_features, in_features)
        super().__init__(shape, ranks, modes, device, dtype)
        self.out_features = self._shape[self._output_axis]
        self.in_features = self._shape[1 - self._output_axis]
        self._add_bias(out_features if bias else None, device, dtype)
        self.reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        """Map ``(..., in_features)`` to ``(..., out_features)``."""
        m, n = self.out_features, self.in_features
        arcs = self._arcs()
        outputs, inputs = arcs[self._output_axis], arcs[1 - self._output_axis]
        if input.is_nested:
            return nn.functional.linear(input, _rebuilt(outputs, inputs, m, n), self.bias)
        if input.ndim == 0 or input.shape[-1] != n:
            raise RuntimeError(
                f"The input has shape {tuple(input.shape)}, but must end in in_features={n}."
            )
        batch = planned(math.prod(input.shape[:-1]))
        width = outputs[0].shape[0] * inputs[0].shape[0]
        output_saving, input_saving = _split_saving(outputs, batch), _split_saving(inputs, batch)
        factored_cost = batch * width * (m + n + COPY_COST) - output_saving - input_saving
        if m * n * (width + batch + COPY_COST) < factored_cost:
            return nn.functional.linear(input, _rebuilt(outputs, inputs, m, n), self.bias)

        if input_saving:
            hidden = _project_in_two_steps(input, inputs)
        else:
            hidden = nn.functional.linear(input, column_factor(inputs, n))
        if not output_saving:
            return nn.functional.linear(hidden, row_factor(outputs, m), self.bias)
        result = cropped(_expand_in_two_steps(hidden, outputs), -1, m)
        return result.contiguous() if self.bias is None else result + self.bias.to(result.dtype)

    @classmethod
    def _obstacle(cls, layer: nn.Module) -> str | None:
        conv1d = conv1d_type()
        return obstacle_to_replacing(
            layer, conv1d if conv1d and isinstance(layer, conv1d) else nn.Linear
        )

    @classmethod
    def _like(cls, layer: nn.Module) -> Self:
        if isinstance(layer, nn.Linear):
            outputs, inputs = layer.weight.shape
            return cls(inputs, outputs, layer.bias is not None, "meta")
        inputs, outputs = layer.weight.shape
        transposed: Any = TransposedRingLinear(inputs, outputs, device="meta")
        return cast(Self, transposed)

    def _empty_dense(self) -> nn.Module:
        return nn.Linear(self.in_features, self.out_features, self.bias is not None, "meta")

    def _fan_in(self) -> int:
        return self.in_features


class TransposedRingLinear(RingLinear):
    """Stands in for the ``Conv1D`` of transformers, whose weight is ``(inputs, outputs)``."""

    _output_axis = 1

    def to_module(self) -> nn.Module:
        """Return the ``Conv1D`` with the same weight and bias."""
        utilities = importlib.import_module("transformers.pytorch_utils")
        plain = super().to_module()
        with torch.device("meta"):
            layer = utilities.Conv1D(self.out_features, self.in_features)
        layer.weight, layer.bias = plain.weight, plain.bias
        return layer.train(self.training)


def conv1d_type() -> type | None:
    """Return GPT-2's linear layer, if transformers has been imported."""
    return getattr(sys.modules.get("transformers.pytorch_utils"), "Conv1D", None)


def _rebuilt(outputs: Arc, inputs: Arc, rows: int, columns: int) -> Tensor:
    return row_factor(outputs, rows) @ column_factor(inputs, columns)


def _split_saving(arc: Arc, batch: int) -> int:
    """Return what is saved by applying an arc's last core apart from the others, or else 0."""
    if len(arc) == 1:
        return 0
    left, (middle, last, right) = arc[0].shape[0], arc[-1].shape
    length = math.prod([core.shape[1] for core in arc])
    merged = length * left * right * (middle + 2 * COPY_COST + batch)
    per_row = left * middle * (_THIN_PRODUCT_COST * length + last * (right + COPY_COST))
    split = batch * (per_row + 2 * COPY_COST * length) + COPY_COST * left * middle * length // last
    return max(int(merged - split), 0)


def _project_in_two_steps(x: Tensor, arc: Arc) -> Tensor:
    """Return ``x @ column_factor(arc).T``, without merging the last core."""
    head, last = merge(arc[:-1]), arc[-1]
    (left, length, middle), (_, mode, right) = head.shape, last.shape
    if padding := length * mode - x.shape[-1]:
        x = nn.functional.pad(x, (0, padding))
    columns = x.reshape(-1, length, mode).transpose(1, 2).reshape(-1, length)
    partial = columns @ head.transpose(0, 1).flatten(1)
    partial = partial.reshape(-1, mode, left, middle).permute(0, 2, 3, 1)
    hidden = partial.reshape(-1, middle * mode) @ last.flatten(0, 1)
    return hidden.reshape(-1, left, right).transpose(1, 2).reshape(*x.shape[:-1], left * right)


def _expand_in_two_steps(hidden: Tensor, arc: Arc) -> Tensor:
    """Return ``hidden @ row_factor(arc).T`` with its padding, without merging the last core."""
    head, last = merge(arc[:-1]), arc[-1]
    (left, length, middle), (_, mode, right) = head.shape, last.shape
    partial = nn.functional.linear(hidden.reshape(-1, right), last.flatten(0, 1))
    partial = partial.reshape(-1, left * middle, mode).transpose(1, 2).reshape(-1, left * middle)
    columns = nn.functional.linear(partial, head.transpose(0, 1).flatten(1))
    result = columns.reshape(-1, mode, length).transpose(1, 2)
    return result.reshape(*hidden.shape[:-1], length * mode)
