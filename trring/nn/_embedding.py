"""`RingEmbedding`, which looks up rows in the cores."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from trring.nn._arcs import (
    COPY_COST,
    Arc,
    column_factor,
    contracted,
    merge,
    planned,
    without_autocast,
)
from trring.nn._layer import RingLayer, obstacle_to_replacing
from trring.nn._modes import Modes, ModesLike, factors

# Every core costs a lookup and a product for each row, so a table has fewer, longer ones.
_MODE_LENGTH = 64


class RingEmbedding(RingLayer):
    """`torch.nn.Embedding` with a tensor ring as its table.

    The ring has cores for the factors of ``num_embeddings``, then for those of ``embedding_dim``.
    The digits of an index choose a slice of each of the first, so a row costs
    ``(cores · r + embedding_dim) · r²`` at rank r, however long the table. The table is formed
    only in a call that asks for more rows than it has.

    Parameters
    ----------
    num_embeddings, embedding_dim, device, dtype
        As for `torch.nn.Embedding`.
    padding_idx : int, optional
        This row gets no gradient. It is held in the buffer ``padding_row``, which starts as zero.
    ranks, modes : optional
        As for `RingLinear`. ``modes`` has the factors of ``num_embeddings`` first. By default they
        are about 64 or less, and ``embedding_dim`` has one core. Factoring it saves storage at a
        given rank, but no time.

    Examples
    --------
    >>> import torch
    >>> from trring.nn import RingEmbedding
    >>> layer = RingEmbedding(10**9, 64, padding_idx=0)
    >>> layer.storage
    25280
    >>> rows = layer(torch.tensor([0, 999_999_999]))
    >>> rows.shape, rows.any(dim=1).tolist()
    (torch.Size([2, 64]), [False, True])
    """

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        padding_idx: int | None = None,
        *,
        device: Any = None,
        dtype: Any = None,
        ranks: int | Sequence[int] = 8,
        modes: ModesLike | None = None,
    ) -> None:
        super().__init__((num_embeddings, embedding_dim), ranks, modes, device, dtype)
        self.num_embeddings, self.embedding_dim = self._shape
        if padding_idx is not None and not -num_embeddings <= padding_idx < num_embeddings:
            raise ValueError(f"padding_idx={padding_idx} is not one of the {num_embeddings} rows.")
        self.padding_idx = None if padding_idx is None else padding_idx % num_embeddings
        row = torch.empty(embedding_dim, device=device, dtype=dtype)
        self.register_buffer("padding_row", None if padding_idx is None else row)
        self.reset_parameters()

    @property
    def storage(self) -> int:
        """The number of scalars that stand in for the table, in the cores and the padding row."""
        return super().storage + (0 if self.padding_row is None else self.embedding_dim)

    def forward(self, input: Tensor) -> Tensor:
        """Map indices of any shape to rows of shape ``(..., embedding_dim)``."""
        arcs, count = self._arcs(), planned(input.numel())
        with without_autocast(arcs[0][0]):
            if count > self.num_embeddings:
                rows = nn.functional.embedding(input, contracted(arcs, self._lengths))
            else:
                hidden = _slices(arcs[0], input.reshape(-1), self.num_embeddings, count)
                rows = hidden.flatten(1) @ column_factor(arcs[1], self.embedding_dim)
                rows = rows.reshape(*input.shape, self.embedding_dim)
        return rows if self.padding_idx is None else self._with_padding_row(rows, input)

    def reset_parameters(self) -> None:
        """Draw the cores anew, for rows of variance 1, and set the padding row to zero."""
        super().reset_parameters()
        if self.padding_row is not None:
            self.padding_row.zero_()

    def _with_padding_row(self, rows: Tensor, indices: Tensor) -> Tensor:
        """A table that is tied to another layer's has no row apart, since they would differ."""
        fixed = rows.detach() if self.padding_row is None else self.padding_row
        return torch.where((indices == self.padding_idx)[..., None], fixed, rows)

    def _dense_weight(self) -> Tensor:
        table = super()._dense_weight()
        if self.padding_row is None:
            return table
        return self._with_padding_row(table, torch.arange(len(table), device=table.device))

    def _initial_variance(self) -> float:
        return 1.0

    def _adopt(self, layer: nn.Module, cores: nn.ModuleList) -> None:
        super()._adopt(layer, cores)
        if self.padding_idx is not None:
            self.padding_row: Tensor | None = layer.weight[self.padding_idx].detach().clone()

    @staticmethod
    def _default_modes(lengths: Sequence[int]) -> Modes:
        """Factoring the columns would save storage but no time, since every row meets them."""
        return factors(lengths[0], _MODE_LENGTH), (lengths[1],)

    @classmethod
    def _obstacle(cls, layer: nn.Module) -> str | None:
        obstacle = obstacle_to_replacing(layer, nn.Embedding)
        if not obstacle and (layer.max_norm is not None or layer.scale_grad_by_freq):
            return "max_norm and scale_grad_by_freq act on stored rows"
        return obstacle

    @classmethod
    def _like(cls, layer: nn.Module) -> Self:
        rows, columns = layer.weight.shape
        return cls(rows, columns, layer.padding_idx, device="meta")

    def _empty_dense(self) -> nn.Module:
        return nn.Embedding(*self._shape, self.padding_idx, device="meta")


def _slices(arc: Arc, indices: Tensor, length: int, count: int) -> Tensor:
    """Return the merged arc's slice at each of ``count`` indices, as ``(count, left, right)``."""
    stride = math.prod([core.shape[1] for core in arc])
    if stride > length:
        # An index into the padding becomes one past it, which the lookup refuses.
        indices = indices.masked_fill(indices >= length, stride)
    product = None
    for core in _partly_merged(arc, count):
        left, mode, right = core.shape
        stride //= mode
        digits = indices // stride if stride > 1 else indices
        digits = digits if product is None else digits % mode
        slices = nn.functional.embedding(digits, core.transpose(0, 1).flatten(1))
        slices = slices.unflatten(1, (left, right))
        product = slices if product is None else torch.bmm(product, slices)
    return product


def _partly_merged(arc: Arc, count: int) -> list[Tensor]:
    """Merge neighbours where that is cheaper than a lookup and a product for each index."""
    cores = [arc[0]]
    for core in arc[1:]:
        (left, length, middle), mode = cores[-1].shape, core.shape[1]
        merged = length * mode * left * (middle + 3 * COPY_COST)
        if merged <= count * middle * (left + 3 * COPY_COST):
            cores[-1] = merge([cores[-1], core])
        else:
            cores.append(core)
    return cores
