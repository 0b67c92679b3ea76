"""`RingConv2d`, and the order in which it contracts."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from trring._base.thresholds import THRESHOLDS
from trring.nn._arcs import (
    COPY_COST,
    STEP_COST,
    Arc,
    closing_costs,
    column_factor,
    contracted,
    cropped,
    merge,
    planned,
    row_factor,
)
from trring.nn._layer import RingLayer, obstacle_to_replacing
from trring.nn._modes import Modes, ModesLike, split_modes, whole_modes

Pair = int | tuple[int, int]

_ARGUMENTS = (
    *("in_channels", "out_channels", "kernel_size", "stride"),
    *("padding", "dilation", "groups", "padding_mode"),
)
# A convolution fills whole vector registers, so fewer channels than this cost as much as this many.
_CHANNEL_BLOCK = 16
# Without groups, and from so many pixels in the batch on, narrower blocks are as fast.
_UNGROUPED_CHANNEL_BLOCK = 8
# With fewer input channels in a group, a core for all outputs is nearly as large as the weight.
_FEWEST_WHOLE_CHANNELS = 8
# A batched product forms a gradient of its matrix for each image. That is cheap beside the product
# if an image has this many pixels for each row or column of the matrix, whichever are fewer.
_PIXELS_PER_CHANNEL = 4


class RingConv2d(RingLayer):
    """`torch.nn.Conv2d` with a tensor ring as its weight.

    The ring has cores for ``out_channels``, then for ``in_channels // groups``, and one for the
    kernel's positions unless it is 1 × 1. Where that is cheaper than the dense convolution, the
    layer mixes the input's channels, convolves with the kernel's core alone, and mixes the
    output's. At rank r, a pixel then costs
    ``(in_channels + out_channels + r · kernel positions) · r²``.

    Parameters
    ----------
    in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias, padding_mode
        As for `torch.nn.Conv2d`, as are ``device`` and ``dtype``.
    ranks : int or sequence of int, optional
        As for `RingLinear`.
    modes : sequence of sequences of int, optional
        The factors of ``out_channels``, of ``in_channels // groups`` and, unless the kernel is
        1 × 1, of its positions. By default the channels are factored only if the kernel is 1 × 1
        or a group has fewer than 8 inputs. Factoring them saves storage at a given rank, but
        no time.

    Examples
    --------
    >>> import torch
    >>> from trring.nn import RingConv2d
    >>> layer = RingConv2d(64, 128, 3, stride=2, padding=1, ranks=4)
    >>> layer.modes, layer.storage
    (((128,), (64,), (9,)), 3216)
    >>> RingConv2d(64, 128, 3, ranks=4, modes=((8, 16), (8, 8), (9,))).storage
    784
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
        ranks: int | Sequence[int] = 4,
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
            weight = contracted(arcs, self._lengths).contiguous().view(self._shape)
            return self._convolve(input, weight, self.bias, self.groups)
        return self._factored(input, arcs)

    def _is_cheaper_factored(self, arcs: Sequence[Arc], pixels: int) -> bool:
        """Compare the cost of `_factored` with that of rebuilding the weight and convolving."""
        outputs, inputs = self._lengths[:2]
        positions = math.prod(self.kernel_size)
        first, second, third = arcs[0][0].shape[0], arcs[1][0].shape[0], arcs[1][-1].shape[2]
        results = pixels // math.prod(self.stride)
        rebuilt = min(closing_costs(arcs, self._lengths)) + outputs * inputs * positions * results
        factored = 2 * STEP_COST + results * first * second * (outputs + COPY_COST * self.groups)
        if len(arcs) == 2:
            factored += results * first * second * self.in_channels
        else:
            packed = _packing(max(first, third), self.groups * second, _CHANNEL_BLOCK)
            kernel = positions * max(first, _CHANNEL_BLOCK // packed) * max(third, _CHANNEL_BLOCK)
            factored += self.groups * second * pixels * third * (inputs + 2 * COPY_COST)
            factored += self.groups * second * results * kernel
        return bool(factored < rebuilt)

    def _factored(self, x: Tensor, arcs: Sequence[Arc]) -> Tensor:
        """Apply the arcs in turn, each as a convolution. The groups share all but the output's."""
        outputs, inputs = self._lengths[:2]
        if len(arcs) == 2:
            projection = _for_each(column_factor(arcs[1], inputs), self.groups)
            hidden = self._convolve(x, projection[:, :, None, None], None, self.groups)
            mixing = row_factor(arcs[0], outputs)
        else:
            projection = cropped(merge(arcs[1]), 1, inputs).transpose(1, 2).flatten(0, 1)
            hidden = _mix(x, _for_each(projection, self.groups), None, self.groups)
            # The bond between the output's and the input's arc passes the kernel by.
            kernel = cropped(merge(arcs[2]), 1, self._lengths[2]).permute(2, 0, 1)
            hidden = self._convolve_each(hidden, kernel, self.groups * arcs[1][0].shape[0])
            mixing = column_factor(arcs[0], outputs).T
        return _mix(hidden, mixing, self.bias, self.groups)

    def _convolve_each(self, x: Tensor, kernel: Tensor, copies: int) -> Tensor:
        """Apply one kernel to so many sets of channels: as further images, or else as groups."""
        channels = max(kernel.shape[0], kernel.shape[1])
        is_large = planned(x.numel() // x.shape[-3]) >= THRESHOLDS.many_pixels
        if not (is_large and x.ndim == 4 and x.is_contiguous()):
            packed = _packing(channels, copies, _CHANNEL_BLOCK)
            weight = _block_diagonal(kernel, packed, copies // packed)
            return self._convolve(x, weight.unflatten(2, self.kernel_size), None, copies // packed)
        packed = _packing(channels, copies, _UNGROUPED_CHANNEL_BLOCK)
        weight = _block_diagonal(kernel, packed, 1).unflatten(2, self.kernel_size)
        result = self._convolve(x.unflatten(1, (copies // packed, -1)).flatten(0, 1), weight)
        return result.unflatten(0, (x.shape[0], copies // packed)).flatten(1, 2)

    def _convolve(
        self, x: Tensor, weight: Tensor, bias: Tensor | None = None, groups: int = 1
    ) -> Tensor:
        padding = self.padding
        if self.padding_mode != "zeros":
            x, padding = nn.functional.pad(x, self._margins, self.padding_mode), 0
        return conv2d(x, weight, bias, self.stride, padding, self.dilation, groups)

    @staticmethod
    def _default_modes(lengths: Sequence[int]) -> Modes:
        """Factoring the channels would save storage but no time, since every pixel meets them."""
        is_whole = len(lengths) == 3 and lengths[1] >= _FEWEST_WHOLE_CHANNELS
        return whole_modes(lengths) if is_whole else split_modes(lengths)

    @classmethod
    def _obstacle(cls, layer: nn.Module) -> str | None:
        return obstacle_to_replacing(layer, nn.Conv2d)

    @classmethod
    def _like(cls, layer: nn.Module) -> Self:
        return cls(**_arguments(layer), device="meta")

    def _empty_dense(self) -> nn.Module:
        return nn.Conv2d(**_arguments(self), device="meta")


def _for_each(weight: Tensor, groups: int) -> Tensor:
    """Repeat a matrix for the groups of a convolution."""
    return weight.repeat(groups, 1) if groups > 1 else weight


def _mix(x: Tensor, mixing: Tensor, bias: Tensor | None, groups: int) -> Tensor:
    """Apply a matrix to each pixel's channels. Unlike a convolution, a product reorders no data."""
    is_large = planned(x.shape[-2] * x.shape[-1]) >= _PIXELS_PER_CHANNEL * min(mixing.shape)
    if not (is_large and groups == 1 and x.ndim == 4 and x.is_contiguous()):
        return conv2d(x, mixing[:, :, None, None], bias, groups=groups)
    if planned(x.shape[0]) == 1:
        pair = mixing, x.view(x.shape[1], -1)
        mixed = torch.mm(*pair) if bias is None else torch.addmm(bias[:, None], *pair)
        return mixed.view(1, -1, *x.shape[2:])
    pair = mixing.expand(x.shape[0], -1, -1), x.flatten(2)
    mixed = torch.bmm(*pair) if bias is None else torch.baddbmm(bias[:, None], *pair)
    return mixed.unflatten(2, x.shape[2:])


def _packing(channels: int, copies: int, block: int) -> int:
    """Return how many copies of a kernel with so many channels share a block of channels."""
    fitting = range(1, max(block // channels, 1) + 1)
    return max([count for count in fitting if copies % count == 0])


def _block_diagonal(kernel: Tensor, packed: int, groups: int) -> Tensor:
    """Return the weight that applies a kernel to ``packed`` sets of channels in each group.

    Copies of a thin kernel are packed along the diagonal of one group, which is faster than the
    same number of multiplications in narrow groups.
    """
    outputs, inputs, positions = kernel.shape
    diagonal = kernel[..., None].expand(groups, -1, -1, -1, packed)
    blocks = torch.diag_embed(diagonal, dim1=1, dim2=3)  # (group, copy, out, copy, in, position)
    return blocks.reshape(groups * packed * outputs, packed * inputs, positions)


def _arguments(layer: nn.Module) -> dict[str, Any]:
    return {name: getattr(layer, name) for name in _ARGUMENTS} | {"bias": layer.bias is not None}
