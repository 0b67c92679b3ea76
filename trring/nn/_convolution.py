"""`RingConv2d`, and the order in which it contracts."""

import math
from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor, nn

from trring.nn._arcs import (
    COPY_COST,
    Arc,
    column_factor,
    cropped,
    matrix,
    merge,
    planned,
    row_factor,
)
from trring.nn._layer import DEFAULT_RANK, RingLayer, obstacle_to_replacing
from trring.nn._modes import ModesLike

Pair = int | tuple[int, int]

_ARGUMENTS = (
    *("in_channels", "out_channels", "kernel_size", "stride"),
    *("padding", "dilation", "groups", "padding_mode"),
)
# A convolution fills whole vector registers, so fewer channels than this cost as much as this many.
_CHANNEL_BLOCK = 16
# The fixed cost of one more step, forward and backward, in multiplications.
_STEP_COST = 1_000_000


class RingConv2d(RingLayer):
    """`torch.nn.Conv2d` with a tensor ring as its weight.

    The ring has cores for the factors of ``out_channels``, then for those of
    ``in_channels // groups``, and one for the kernel's positions unless it is 1 × 1. Where that is
    cheaper than the dense convolution, the layer mixes the input's channels, convolves with the
    kernel's core alone, and mixes the output's. At rank r, a pixel then costs
    ``(in_channels + out_channels + r · kernel positions) · r²``.

    Parameters
    ----------
    in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode
        As for `torch.nn.Conv2d`, as are ``device`` and ``dtype``.
    ranks, modes : optional
        As for `RingLinear`. ``modes`` has a third entry for the kernel, unless it is 1 × 1.

    Examples
    --------
    >>> import torch
    >>> from trring.nn import RingConv2d
    >>> layer = RingConv2d(64, 128, 3, stride=2, padding=1, ranks=4)
    >>> layer.modes, layer.storage
    (((8, 16), (8, 8), (9,)), 784)
    >>> layer(torch.randn(2, 64, 14, 14)).shape
    torch.Size([2, 128, 7, 7])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Pair,
        stride: Pair = 1,
        padding: Pair | str = 0,
        dilation: Pair = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: Any = None,
        dtype: Any = None,
        *,
        ranks: int | Sequence[int] = DEFAULT_RANK,
        modes: ModesLike | None = None,
    ) -> None:
        # PyTorch checks the arguments, and turns them into pairs.
        geometry = (kernel_size, stride, padding, dilation, groups)
        dense = nn.Conv2d(in_channels, out_channels, *geometry, False, padding_mode, "meta")
        super().__init__(tuple(dense.weight.shape), ranks, modes, device, dtype)
        for name in _ARGUMENTS:
            setattr(self, name, getattr(dense, name))
        self._margins = tuple(dense._reversed_padding_repeated_twice)
        self._add_bias(out_channels if bias else None, device, dtype)
        self.reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        """Convolve images of shape ``(batch, in_channels, height, width)``, or a single one."""
        if input.ndim not in (3, 4) or input.shape[-3] != self.in_channels:
            raise RuntimeError(
                f"The input has shape {tuple(input.shape)}, but must have shape "
                f"([batch,] in_channels={self.in_channels}, height, width)."
            )
        arcs = self._arcs()
        if not self._is_cheaper_factored(arcs, planned(input.numel() // self.in_channels)):
            weight = matrix(arcs, self._lengths).reshape(self._shape)
            return self._convolve(input, weight, self.bias, self.groups)
        if input.ndim == 3:
            return self._factored(input[None], arcs)[0]
        return self._factored(input, arcs)

    def _is_cheaper_factored(self, arcs: Sequence[Arc], pixels: int) -> bool:
        """Compare the cost of `_factored` with that of rebuilding the weight and convolving."""
        outputs, inputs = self._lengths[:2]
        positions = math.prod(self.kernel_size)
        first, second, third = arcs[0][0].shape[0], arcs[1][0].shape[0], arcs[1][-1].shape[2]
        results = pixels // math.prod(self.stride)
        rebuilt = outputs * inputs * positions * (first * second + COPY_COST + results)
        factored = 2 * _STEP_COST + results * first * second * (outputs + COPY_COST * self.groups)
        if len(arcs) == 2:
            factored += results * first * second * self.in_channels
        else:
            rebuilt += inputs * positions * first * second * (third + COPY_COST)
            kernel = positions * max(first, _CHANNEL_BLOCK) * max(third, _CHANNEL_BLOCK)
            factored += self.groups * second * pixels * third * (inputs + 2 * COPY_COST)
            factored += self.groups * second * results * kernel
        return bool(factored < rebuilt)

    def _factored(self, x: Tensor, arcs: Sequence[Arc]) -> Tensor:
        """Apply the arcs in turn. The groups share all but the first, so they join the batch."""
        outputs, inputs = self._lengths[:2]
        first, second = arcs[0][0].shape[0], arcs[1][0].shape[0]
        batch, _, height, width = x.shape
        x = x.reshape(batch * self.groups, inputs, height, width)
        if len(arcs) == 2:
            hidden = self._convolve(x, column_factor(arcs[1], inputs)[:, :, None, None])
            mixing = row_factor(arcs[0], outputs)
        else:
            projection = cropped(merge(arcs[1]), 1, inputs).transpose(1, 2).flatten(0, 1)
            kernel = cropped(merge(arcs[2]), 1, self._lengths[2]).permute(2, 0, 1)
            hidden = nn.functional.conv2d(x, projection[:, :, None, None])
            # The bond between the output's and the input's arc passes the kernel by.
            hidden = hidden.reshape(-1, kernel.shape[1], height, width)
            hidden = self._convolve(hidden, kernel.unflatten(2, self.kernel_size))
            mixing = column_factor(arcs[0], outputs).T
        hidden = hidden.reshape(batch, self.groups * first * second, *hidden.shape[2:])
        return nn.functional.conv2d(hidden, mixing[:, :, None, None], self.bias, groups=self.groups)

    def _convolve(
        self, x: Tensor, weight: Tensor, bias: Tensor | None = None, groups: int = 1
    ) -> Tensor:
        padding = self.padding
        if self.padding_mode != "zeros":
            x, padding = nn.functional.pad(x, self._margins, self.padding_mode), 0
        return nn.functional.conv2d(x, weight, bias, self.stride, padding, self.dilation, groups)

    @classmethod
    def _obstacle(cls, layer: nn.Module) -> str | None:
        return obstacle_to_replacing(layer, nn.Conv2d)

    @classmethod
    def _like(cls, layer: nn.Module) -> Self:
        return cls(**_arguments(layer), device="meta")

    def _empty_dense(self) -> nn.Module:
        return nn.Conv2d(**_arguments(self), device="meta")


def _arguments(layer: nn.Module) -> dict[str, Any]:
    return {name: getattr(layer, name) for name in _ARGUMENTS} | {"bias": layer.bias is not None}
