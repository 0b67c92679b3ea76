"""Drawing a slice of an array beside its reconstruction, and their difference."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from trring._base.arrays import HostArray
from trring._base.extras import require
from trring._base.integers import ceil_divide

# An axis no longer than this holds colours or components, and makes no picture.
_CHANNELS = 4
# No screen shows more points along an axis.
_POINTS = 4096


def plane_of(shape: Sequence[int]) -> tuple[int | slice, ...]:
    """Choose the last two long axes, and the middle of the others."""
    shown = sorted(range(len(shape)), key=lambda k: (min(shape[k], _CHANNELS + 1), k))[-2:]
    return tuple(
        slice(None, None, ceil_divide(n, _POINTS)) if k in shown and n > 1 else n // 2
        for k, n in enumerate(shape)
    )


def save_comparison(
    exact: HostArray, result: HostArray, *, title: str, path: str | os.PathLike[str]
) -> None:
    """Draw two planes or lines, and their difference. Of complex ones, the magnitudes are drawn."""
    figure = require("matplotlib.figure", "plot", "Plotting").Figure((13, 4), layout="constrained")
    exact, result = (
        np.ma.masked_invalid(np.atleast_1d(a * np.float64(1))) for a in (exact, result)
    )
    panels = {"original": exact, "reconstruction": result, "difference": result - exact}
    panels = {name: abs(a) if np.iscomplexobj(a) else a for name, a in panels.items()}
    low, high = _range(panels["original"])
    reach = _range(abs(panels["difference"]))[1] or 1
    scales = [{"vmin": low, "vmax": high}] * 2 + [{"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}]
    for ax, (name, values), scale in zip(
        figure.subplots(1, 3), panels.items(), scales, strict=True
    ):
        ax.set_title(name)
        if values.ndim == 1:
            ax.plot(values)
        else:
            ax.set_facecolor("0.7")  # It shows where entries are missing.
            figure.colorbar(ax.imshow(values, aspect="auto", **scale))
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, dpi=120)


def _range(values: Any) -> tuple[float, float]:
    return (float(values.min()), float(values.max())) if values.count() else (0.0, 0.0)
