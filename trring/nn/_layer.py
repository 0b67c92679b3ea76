"""What the ring layers share: the cores, the dense weight, conversion and loading."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from trring._base.arguments import as_positive, as_ranks
from trring.nn import _parameters
from trring.nn._arcs import contracted, without_autocast
from trring.nn._fitting import Fitter
from trring.nn._modes import Modes, ModesLike, as_modes, axis_lengths, split_modes
from trring.nn._read_only import read_only


class RingLayer(nn.Module):  # type: ignore[misc]
    """A layer whose weight is a ring, with an arc of cores for each of its axes."""

    def __init__(
        self,
        shape: Sequence[int],
        ranks: int | Sequence[int],
        modes: ModesLike | None,
        device: Any,
        dtype: Any,
    ) -> None:
        super().__init__()
        self._shape = tuple(as_positive(n, f"Each length of the weight {shape}") for n in shape)
        self._lengths = axis_lengths(self._shape)
        modes = as_modes(modes, self._lengths, self._default_modes(self._lengths))
        ranks = as_ranks(ranks, sum(map(len, modes)))
        self.cores = _parameters.empty_cores(modes, ranks, device, dtype)
        # With padding, the cores alone do not tell for which layer they were saved.
        self.register_buffer("weight_shape", torch.tensor(self._shape, device=device))

    @property
    def modes(self) -> Modes:
        """For each axis of the weight, the lengths of the cores that carry it."""
        return tuple(tuple(core.shape[1] for core in arc) for arc in self._arcs())

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each bond. Bond ``k`` enters core ``k``, counting through all axes."""
        return tuple(core.shape[0] for arc in self._arcs() for core in arc)

    @property
    def storage(self) -> int:
        """The number of scalars that stand in for the dense weight."""
        return sum(core.numel() for arc in self._arcs() for core in arc)

    @property
    def weight(self) -> Tensor:
        """The dense weight, formed on every read. Gradients reach the cores; a write raises."""
        return read_only(self._dense_weight())

    @classmethod
    def from_module(
        cls,
        layer: nn.Module,
        *,
        rtol: float | None = None,
        ranks: int | Sequence[int] | None = None,
        modes: ModesLike | None = None,
        method: str = "auto",
        seed: int = 0,
    ) -> Self:
        """Fit a dense layer, with ``‖result.weight − layer.weight‖ ≤ rtol · ‖layer.weight‖``.

        The error is measured on the finished layer, in its dtype, and a miss issues a
        `ToleranceWarning`. At a tight tolerance the ring can be larger than the weight.

        Parameters
        ----------
        layer : torch.nn.Module
            Of the kind that this class stands in for. The result has its arguments, bias, device,
            dtype, training mode and ``requires_grad``, and shares nothing with it.
        rtol : float, optional
            The relative error allowed, in the Frobenius norm. The default is just above the dtype's
            rounding noise.
        ranks : int or sequence of int, optional
            Fit exactly these ranks, by `tr_als`. It may end in a local minimum. An ``rtol`` given
            as well stops the fit early, and makes it search longer on a small layer that misses.
        modes : sequence of sequences of int, optional
            As for the constructor, whose default applies with ``ranks``. Without ``ranks``, one
            core for each axis is tried too, and the smaller ring is kept.
        method, seed : optional
            As for `decompose`.

        Raises
        ------
        TypeError
            If the layer is of another kind, or does more than its kind does: if it overrides
            ``forward`` or has hooks, for instance.

        Examples
        --------
        >>> import torch
        >>> from trring.nn import RingLinear
        >>> dense = RingLinear(97, 256, ranks=2).to_module()
        >>> layer = RingLinear.from_module(dense, rtol=1e-3)
        >>> bool((layer.weight - dense.weight).norm() <= 1e-3 * dense.weight.norm())
        True
        """
        if obstacle := cls._obstacle(layer):
            raise TypeError(
                f"{cls.__name__} cannot stand in for this {type(layer).__name__}: {obstacle}. "
                "Copy its weight into a plain layer first, or leave it dense."
            )
        result = cls._like(layer)
        exact_row = getattr(layer, "padding_idx", None)
        fitter = Fitter(layer.weight, cls._default_modes(result._lengths), method, seed, exact_row)
        fit = fitter.fit(rtol, ranks, modes)
        result._adopt(layer, _parameters.as_parameters(fit.arcs, _is_trained(layer)))
        return result

    def to_module(self) -> nn.Module:
        """Return the dense layer with the same arguments, weight and bias. It shares nothing."""
        layer = self._empty_dense()
        with torch.no_grad():
            layer.weight = nn.Parameter(self._dense_weight(), self.cores[0][0].requires_grad)
        if getattr(self, "bias", None) is not None:
            layer.bias = _copied(self.bias)
        return layer.train(self.training)

    def reset_parameters(self) -> None:
        """Draw the parameters anew, with the variances of the dense layer's."""
        cores = [core for arc in self._arcs() for core in arc]
        _parameters.randomize(cores, self._initial_variance())
        self.weight_shape.copy_(torch.tensor(self._shape, device="cpu"))
        if getattr(self, "bias", None) is not None:
            bound = 1 / math.sqrt(self._fan_in())
            nn.init.uniform_(self.bias, -bound, bound)

    def extra_repr(self) -> str:
        """Give the dense layer's arguments, then the ring's."""
        return f"{self._empty_dense().extra_repr()}, ranks={self.ranks}, modes={self.modes}"

    @staticmethod
    def _default_modes(lengths: Sequence[int]) -> Modes:
        return split_modes(lengths)

    @classmethod
    def _obstacle(cls, layer: nn.Module) -> str | None:
        """Say why this class would not compute what a dense layer does, if it would not."""
        raise NotImplementedError

    @classmethod
    def _like(cls, layer: nn.Module) -> Self:
        """Make a layer with a dense one's arguments, on the meta device."""
        raise NotImplementedError

    def _empty_dense(self) -> nn.Module:
        """Make a dense layer with this one's arguments, on the meta device."""
        raise NotImplementedError

    def _adopt(self, layer: nn.Module, cores: nn.ModuleList) -> None:
        """Finish the result of `_like` with these cores, and all else from the dense layer."""
        self.cores = cores
        self.weight_shape = torch.tensor(self._shape, device=layer.weight.device)
        if getattr(layer, "bias", None) is not None:
            self.bias = _copied(layer.bias)
        self.train(layer.training)

    def _add_bias(self, length: int | None, device: Any, dtype: Any) -> None:
        values = None if length is None else torch.empty(length, device=device, dtype=dtype)
        self.register_parameter("bias", None if values is None else nn.Parameter(values))

    def _fan_in(self) -> int:
        return math.prod(self._shape[1:])

    def _initial_variance(self) -> float:
        """PyTorch draws each real part uniformly, up to ``1 / √fan_in``."""
        return (2 if self.cores[0][0].is_complex() else 1) / (3 * self._fan_in())

    def _arcs(self) -> list[list[Tensor]]:
        return [list(arc) for arc in self.cores]

    def _dense_weight(self) -> Tensor:
        arcs = self._arcs()
        with without_autocast(arcs[0][0]):
            return contracted(arcs, self._lengths).contiguous().view(self._shape)

    def _load_from_state_dict(
        self,
        state: dict[str, Tensor],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        """Take the saved ranks and modes, before PyTorch copies the values into the cores."""
        saved = state.get(f"{prefix}weight_shape")
        if saved is not None and not saved.is_meta and tuple(saved.tolist()) != self._shape:
            errors.append(
                f"{prefix}cores were saved for a weight of shape {tuple(saved.tolist())}, "
                f"but this layer's has shape {self._shape}."
            )
            return
        shapes = _parameters.stored_shapes(state, prefix, len(self._lengths))
        if _parameters.is_ring(shapes, self._lengths):
            _parameters.resize(self.cores, shapes)
        elif any(shapes):
            errors.append(
                f"{prefix}cores have shapes {shapes}, which are no ring for a weight of shape "
                f"{self._shape}. Load all the cores of a layer together."
            )
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, unexpected, errors)


def obstacle_to_replacing(layer: nn.Module, kind: type) -> str | None:
    """Say how a layer's output or gradient may differ from that of a plain one of this kind."""
    if not isinstance(layer, kind):
        return f"it is no {kind.__name__}"
    for name in ("forward", "_conv_forward", "__call__"):
        if name in vars(layer) or getattr(type(layer), name, None) is not getattr(kind, name, None):
            return f"it overrides {name}"
    hooks = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
    if any(getattr(layer, name) for name in hooks):
        return "it has hooks"
    weight = layer.weight  # type: ignore[attr-defined]
    if weight.is_meta or not weight.numel():
        return "its weight has no values"
    if type(weight) not in (Tensor, nn.Parameter) or weight.itemsize < 2:
        return "its weight is quantised, or no plain tensor"
    return None


def _is_trained(layer: nn.Module) -> bool:
    """Tell whether the weight is trained. Under no_grad, a parametrised one would not say so."""
    with torch.enable_grad():
        return bool(layer.weight.requires_grad)


def _copied(parameter: Tensor) -> nn.Parameter:
    return nn.Parameter(parameter.detach().clone(), parameter.requires_grad)
