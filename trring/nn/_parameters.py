"""The cores of a layer as parameters: drawing them, and resizing them to a state_dict's.

They are a ``ModuleList`` with a ``ParameterList`` for each axis of the weight, so core ``k`` of an
axis has the key ``cores.{axis}.{k}``. Those keys are a released format.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from trring._base.arrays import rotated
from trring.nn._arcs import Arc
from trring.nn._modes import Modes, covers

Shapes = list[list[tuple[int, ...]]]


def as_arcs(cores: Sequence[Any], modes: Modes) -> list[list[Any]]:
    """Group a ring's cores by the axis that they carry."""
    remaining = iter(cores)
    return [list(itertools.islice(remaining, len(axis))) for axis in modes]


def as_parameters(arcs: Sequence[Arc], requires_grad: bool = True) -> nn.ModuleList:
    """Wrap cores, without copying them."""
    return nn.ModuleList(
        nn.ParameterList(nn.Parameter(core, requires_grad) for core in arc) for arc in arcs
    )


def empty_cores(modes: Modes, ranks: Sequence[int], device: Any, dtype: Any) -> nn.ModuleList:
    """Allocate the cores of a ring."""
    shapes = zip(ranks, itertools.chain(*modes), rotated(ranks, 1), strict=True)
    cores = [torch.empty(shape, device=device, dtype=dtype) for shape in shapes]
    return as_parameters(as_arcs(cores, modes))


def randomize(cores: Sequence[Tensor], variance: float) -> None:
    """Draw cores of one scale, whose ring has entries of this variance.

    An entry sums one product of core entries for each choice of the bonds' indices. With Gaussian
    cores the variance would be right only on average over the draws. With orthogonal ones each draw
    is about as close to it as a dense weight is.
    """
    if cores[0].is_meta:
        return
    log_terms = sum(math.log(core.shape[0]) for core in cores)
    deviation = math.exp((math.log(variance) - log_terms) / (2 * len(cores)))
    for core in cores:
        left, length, right = core.shape
        dtype = torch.promote_types(core.dtype, torch.float32)
        gaussian = torch.randn(left * length, right, device=core.device, dtype=dtype)
        is_tall = left * length >= right
        basis, triangle = torch.linalg.qr(gaussian if is_tall else gaussian.T)
        # QR fixes the signs, which would make different layers alike.
        basis = basis * triangle.diagonal().sgn() * (deviation * math.sqrt(len(basis)))
        core.detach().copy_((basis if is_tall else basis.T).reshape(core.shape))


def stored_shapes(state: Mapping[str, Tensor], prefix: str, axes: int) -> Shapes:
    """Read the shapes of a layer's cores from a state_dict."""
    shapes: Shapes = [[] for _ in range(axes)]
    for axis, arc in enumerate(shapes):
        while (key := f"{prefix}cores.{axis}.{len(arc)}") in state:
            arc.append(tuple(state[key].shape))
    return shapes


def is_ring(shapes: Shapes, lengths: Sequence[int]) -> bool:
    """Tell whether cores of these shapes form a closed chain that covers the axes."""
    chain = list(itertools.chain(*shapes))
    return (
        all(len(shape) == 3 and min(shape) > 0 for shape in chain)
        and covers(tuple(tuple(shape[1] for shape in arc) for arc in shapes), lengths)
        and all(a[2] == b[0] for a, b in zip(chain, rotated(chain, 1), strict=True))
    )


def resize(cores: nn.ModuleList, shapes: Shapes) -> None:
    """Give the cores these shapes in place, so that ties and an optimiser's references hold."""
    like = cores[0][0]
    for axis, wanted in enumerate(shapes):
        if len(cores[axis]) != len(wanted):
            added = [nn.Parameter(like.new_empty(0), like.requires_grad) for _ in wanted]
            cores[axis] = nn.ParameterList([*cores[axis], *added][: len(wanted)])
        for core, shape in zip(cores[axis], wanted, strict=True):
            if core.shape != shape:
                values, core.grad = core.new_zeros(shape), None
                # While an earlier graph lives, autograd forgets the old shape only with the dtype.
                core.data = values.to(torch.float16 if values.itemsize > 2 else torch.float32)
                core.data = values
