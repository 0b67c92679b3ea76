"""`compress_model`: replacing the layers of a whole model."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from trring._base.arguments import as_amount, as_rtol
from trring._base.progress import progress_bar
from trring.nn import _parameters
from trring.nn._convolution import RingConv2d
from trring.nn._embedding import RingEmbedding
from trring.nn._fitting import Fitter, relative_error
from trring.nn._layer import RingLayer
from trring.nn._linear import RingLinear, conv1d_type
from trring.nn._modes import axis_lengths
from trring.nn._table import Row, Table


@dataclass
class _Group:
    """The layers that share one weight, by their names in the model."""

    weight: Tensor
    layers: dict[str, nn.Module] = field(default_factory=dict)

    @property
    def distinct(self) -> list[nn.Module]:
        return list({id(layer): layer for layer in self.layers.values()}.values())


def compress_model(
    model: nn.Module,
    *,
    rtol: float | None = None,
    ratio: float | None = None,
    state_dict: Mapping[str, Tensor] | None = None,
    skip: str | Iterable[str] = (),
    method: str = "auto",
    seed: int = 0,
    progress: bool = False,
) -> tuple[nn.Module, Table]:
    """Return a copy of a model with ring layers in place of its dense ones, and a table of them.

    It replaces ``Linear``, ``Conv2d``, ``Embedding`` and the ``Conv1D`` of transformers. Layers
    that share a weight share a ring. A layer stays dense if its ring would not be smaller or would
    miss ``rtol``, and if a ring layer might behave differently: a subclass, a layer with hooks, or
    one whose weight is also held by something else.

    Give one of ``rtol``, ``ratio`` and ``state_dict``.

    Parameters
    ----------
    model : torch.nn.Module
        It is not changed, and shares nothing with the result.
    rtol : float, optional
        The relative error allowed in each weight. It does not bound the change in the outputs.
    ratio : float, optional
        Make each weight at least this many times smaller, at the least error found. Biases and
        whatever stays dense keep their size.
    state_dict : mapping, optional
        That of an earlier result. Nothing is fitted: the layers that were replaced then are
        replaced again, and all values are loaded.
    skip : str or iterable of str, optional
        Names of submodules to leave dense, with all inside them.
    method, seed, progress : optional
        As for `decompose`.

    Returns
    -------
    model : torch.nn.Module
    table : tuple of named tuples
        One for each weight, with the ``names`` of its layers, its dense ``size``, its ``storage``
        now, its measured ``rel_error`` against the given model's, and the ``reason`` why it stayed
        dense, or None. The weights of other kinds of layer come last, by their own names. Biases
        and other vectors are left out. It prints in columns.

    Examples
    --------
    >>> import torch
    >>> from trring.nn import compress_model
    >>> model = torch.nn.Sequential(torch.nn.Linear(512, 8), torch.nn.Linear(8, 1))
    >>> small, table = compress_model(model, ratio=4)
    >>> table[0].storage <= table[0].size / 4, table[0].reason
    (True, None)
    """
    rtol, ratio = as_rtol(rtol), None if ratio is None else _as_ratio(ratio)
    if sum(goal is not None for goal in (rtol, ratio, state_dict)) != 1:
        raise TypeError("Give exactly one of rtol, ratio and state_dict, such as rtol=0.1.")
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}.")
    skipped, holders = _skipped(model, skip), _holders(model)

    # deepcopy takes what its memo has for an object, which puts a ring layer wherever the dense
    # one was, and copies no dense weight that is replaced.
    memo: dict[int, Any] = {}
    rows = []
    with progress_bar(progress, "compress_model") as report:
        for group in _groups(model):
            outcome = _obstacle(group, skipped, holders)
            if outcome is None and state_dict is not None:
                outcome = _saved_cores(group, state_dict)
            elif outcome is None:
                outcome = _fitted_cores(group, rtol, ratio, method, seed)
            if not isinstance(outcome, str):
                _replace(group, outcome, memo)
            rows.append(_row(group, memo, outcome if isinstance(outcome, str) else None))
            report(sum(row.storage for row in rows), rows[-1].rel_error)
    result = copy.deepcopy(model, memo)
    _copy_attributes(model, memo)
    if state_dict is not None:
        result.load_state_dict(_with_tied_keys(state_dict, result))
    return result, Table([*rows, *_other_rows(model)])


def _as_ratio(ratio: Any) -> float:
    if (number := as_amount(ratio, "ratio", "4")) <= 1:
        raise ValueError(
            f"ratio must be above 1, not {number}. It is the dense size over the ring's, such as 4."
        )
    return number


def _ring_types() -> dict[type, type[RingLayer]]:
    """Map the dense types that are replaced to their ring layers."""
    conv1d = conv1d_type()
    # MultiheadAttention's output projection is a subclass that adds nothing.
    linear = [nn.Linear, nn.modules.linear.NonDynamicallyQuantizableLinear]
    types: dict[type, type[RingLayer]] = {nn.Conv2d: RingConv2d, nn.Embedding: RingEmbedding}
    return types | dict.fromkeys([*linear, conv1d] if conv1d else linear, RingLinear)


def _groups(model: nn.Module) -> list[_Group]:
    groups: dict[int, _Group] = {}
    kinds: tuple[Any, ...] = tuple(_ring_types())
    for name, layer in model.named_modules(remove_duplicate=False):
        if isinstance(layer, kinds):
            # Reading a parametrised weight would run its parametrisation, which may keep state.
            is_computed = nn.utils.parametrize.is_parametrized(layer, "weight")
            weight = (copy.deepcopy(layer) if is_computed else layer).weight
            key = id(layer if is_computed else weight)
            groups.setdefault(key, _Group(weight)).layers[name] = layer
    return list(groups.values())


def _skipped(model: nn.Module, skip: str | Iterable[str]) -> set[int]:
    """Return the ids of the named submodules, and of all inside them."""
    modules = dict(model.named_modules(remove_duplicate=False))
    names = [skip] if isinstance(skip, str) else list(skip)
    if unknown := [name for name in names if name not in modules]:
        raise ValueError(f"skip names {unknown}, which are not among model.named_modules().")
    return {id(inner) for name in names for inner in modules[name].modules()}


def _holders(model: nn.Module) -> dict[int, set[tuple[int, str]]]:
    """Map the id of each parameter and buffer to the modules and attributes that hold it."""
    holders = defaultdict(set)
    for module in model.modules():
        for name, tensor in [*module._parameters.items(), *module._buffers.items()]:
            holders[id(tensor)].add((id(module), name))
    return holders


def _obstacle(
    group: _Group, skipped: set[int], holders: dict[int, set[tuple[int, str]]]
) -> str | None:
    """Say why a weight has to stay dense, whatever its values."""
    types = _ring_types()
    for layer in group.distinct:
        if id(layer) in skipped:
            return "it is skipped"
        if type(layer) not in types:
            return f"{type(layer).__name__} is a subclass"
        if obstacle := types[type(layer)]._obstacle(layer):
            return obstacle
        if {*layer.state_dict(), *layer._modules, *layer._buffers} - {"weight", "bias"}:
            return "it holds more than a weight and a bias"
    if holders[id(group.weight)] != {(id(layer), "weight") for layer in group.distinct}:
        return "its weight is also held by something else"
    return None


def _fitted_cores(
    group: _Group, rtol: float | None, ratio: float | None, method: str, seed: int
) -> nn.ModuleList | str:
    """Fit a weight, or say why it stays dense."""
    first, *others = group.distinct
    exact_row = None if others else getattr(first, "padding_idx", None)
    modes = _ring_types()[type(first)]._default_modes(axis_lengths(group.weight.shape))
    fitter = Fitter(group.weight, modes, method, seed, exact_row, next(iter(group.layers)))
    size = group.weight.numel()
    fit = fitter.to_tolerance(rtol) if ratio is None else fitter.within_storage(size / ratio)
    if fit is None:
        return "no ring is that small"
    if ratio is None and not fitter.meets(fit, rtol):
        return "its dtype is not precise enough for rtol"
    if fit.storage >= size:
        return "a ring would not be smaller"
    return _parameters.as_parameters(fit.arcs, group.weight.requires_grad)


def _saved_cores(group: _Group, state: Mapping[str, Tensor]) -> nn.ModuleList | str:
    """Copy a weight's cores from a state_dict, or say that it has none."""
    weight, lengths = group.weight, axis_lengths(group.weight.shape)
    for name in group.layers:
        prefix = f"{name}." if name else ""
        shapes = _parameters.stored_shapes(state, prefix, len(lengths))
        if _parameters.is_ring(shapes, lengths):
            arcs = [
                [
                    state[f"{prefix}cores.{axis}.{k}"].detach().to(weight, copy=True)
                    for k in range(len(arc))
                ]
                for axis, arc in enumerate(shapes)
            ]
            return _parameters.as_parameters(arcs, weight.requires_grad)
    return "it was saved dense"


def _replace(group: _Group, cores: nn.ModuleList, memo: dict[int, Any]) -> None:
    """Enter a ring layer in the memo for each of the dense ones."""
    for layer in group.distinct:
        ring = _ring_types()[type(layer)]._like(layer)
        ring._adopt(layer, cores)
        if isinstance(ring, RingEmbedding) and len(group.distinct) > 1:
            ring.padding_row = None
        if getattr(layer, "bias", None) is not None:
            ring.bias = copy.deepcopy(layer.bias, memo)  # It may be tied too.
        memo[id(layer)] = ring


def _copy_attributes(model: nn.Module, memo: dict[int, Any]) -> None:
    """Keep what the model has noted on the replaced layers, such as the sizes of a Conv1D."""
    for layer in model.modules():
        if isinstance(ring := memo.get(id(layer)), RingLayer):
            for name in vars(layer).keys() - {*dir(ring)}:
                setattr(ring, name, copy.deepcopy(getattr(layer, name), memo))


def _row(group: _Group, memo: dict[int, Any], reason: str | None) -> Row:
    weight = group.weight
    size = 0 if nn.parameter.is_lazy(weight) else weight.numel()
    if reason:
        return Row(tuple(group.layers), size, size, 0.0, reason)
    ring = memo[id(group.distinct[0])]
    with torch.no_grad():
        error = relative_error(ring._dense_weight(), weight)
    return Row(tuple(group.layers), size, ring.storage, error, None)


def _other_rows(model: nn.Module) -> list[Row]:
    """List the weights of two axes or more that no layer of a replaceable type holds."""

    def held_by(*kinds: type[nn.Module]) -> set[int]:
        layers = (layer for layer in model.modules() if issubclass(type(layer), kinds))
        return {id(weight) for layer in layers for weight in layer.parameters()}

    listed, cores = held_by(*_ring_types()), held_by(RingLayer)
    rows: dict[int, Row] = {}
    for name, weight in model.named_parameters(remove_duplicate=False):
        if id(weight) in listed or nn.parameter.is_lazy(weight) or weight.ndim < 2:
            continue
        kind = type(model.get_submodule(name.rpartition(".")[0])).__name__
        reason = "it is a ring's core" if id(weight) in cores else f"{kind} has no ring layer"
        row = rows.get(id(weight), Row((), weight.numel(), weight.numel(), 0.0, reason))
        rows[id(weight)] = row._replace(names=(*row.names, name))
    return list(rows.values())


def _with_tied_keys(state: Mapping[str, Tensor], model: nn.Module) -> Mapping[str, Tensor]:
    """Add the other names of tied tensors, of which safetensors keeps only one."""
    tensors = model.state_dict(keep_vars=True)
    saved = {id(tensor): state[key] for key, tensor in tensors.items() if key in state}
    completed: Any = copy.copy(state) if isinstance(state, dict) else dict(state)
    for key, tensor in tensors.items():
        if id(tensor) in saved:
            completed.setdefault(key, saved[id(tensor)])
    return completed  # type: ignore[no-any-return]
