"""Warnings about a result that meets its bound, and may still not be what the user wants."""

from collections.abc import Iterable, Mapping
from typing import Any

from trring._cli.terminal import warn
from trring._files.survey import Survey

# The mean takes the budget if it is this many standard deviations from zero, and the error is
# this share of one.
_FAR_MEAN, _COARSE = 3, 0.05
# A mean error is worth a word from this share of the mean on.
_BIASED = 0.01


def on_rtol(rtol: float | None) -> None:
    """Warn of a tolerance that was probably meant in percent."""
    if rtol is not None and rtol >= 1:
        warn(
            f"--rtol {rtol:g} allows losing everything. For {rtol:g}%, give --rtol {rtol / 100:g}."
        )


def on_marks(name: str, far: Mapping[Any, int]) -> None:
    """Say that some values were taken for marks, though nothing declares them."""
    for value, count in far.items():
        warn(
            f"{count:,} entries of {name} are {value:.9g}, far from all others. They are kept "
            f"exactly, and count in no norm. If they are missing, add --missing {value:.9g}."
        )


def on_outliers(name: str, far: Iterable[Any]) -> bool:
    """Warn if ``--rtol`` went to what looks like a mark of missing entries, and tell if it did."""
    for value in far:
        warn(
            f"Entries of {value:g} in {name} count as data. If they are missing, add --missing "
            f"{value:.9g}."
        )
        return True
    return False


def on_bias(name: str, values: Survey, bias: float) -> None:
    """Warn if errors of one sign prevail, as they do where many entries lie at zero."""
    if values.low >= 0 and abs(bias) > _BIASED * abs(values.mean) > 0:
        warn(
            f"The total of {name} changes by {bias / abs(values.mean):+.1%}. If many entries are "
            "zero, add --keep 0. Or allow less error."
        )


def on_mean(name: str, values: Survey, rms_error: float) -> None:
    """Warn if ``--rtol`` went to the mean."""
    spread = values.deviation
    if abs(values.mean) > _FAR_MEAN * spread and rms_error > _COARSE * spread > 0:
        warn(
            f"The mean of {name}, {abs(values.mean):.4g} in size, takes most of --rtol: the rms "
            f"error is {rms_error:.3g}, and the values vary by {spread:.3g}. For a bound in the "
            "data's units, write a .trr file with --rmse or --max-error."
        )


def on_sizes(bytes_in: int, bytes_out: int, remedy: str) -> None:
    """Warn if nothing was gained."""
    if bytes_out >= bytes_in:
        warn(
            f"The output ({bytes_out:,} bytes) is no smaller than the input ({bytes_in:,} bytes). "
            f"{remedy}, or keep the input."
        )
