"""Warnings about a result that meets its bound, and may still not be what the user wants."""

from trring._cli.terminal import warn
from trring._files.survey import Survey

# The mean takes the budget if it is this many standard deviations from zero, and the error is
# this share of one.
_FAR_MEAN, _COARSE = 3, 0.05
# The marks of missing entries are often this large, and this many times the other extreme.
_MARK_SIZES, _APART = (9e19, 1e39), 1e6
_USUAL_MARKS = (-9999, -99999)


def on_rtol(rtol: float | None) -> None:
    """Warn of a tolerance that was probably meant in percent."""
    if rtol is not None and rtol >= 1:
        warn(
            f"--rtol {rtol:g} allows losing everything. For {rtol:g}%, give --rtol {rtol / 100:g}."
        )


def on_values(name: str, values: Survey, rms_error: float) -> None:
    """Warn if ``--rtol`` went to the mean, or to what looks like a mark of missing entries."""
    for end in values.low, values.high:
        is_huge = _MARK_SIZES[0] <= abs(end) < _MARK_SIZES[1]
        is_alone = _APART * min(abs(values.low), abs(values.high)) < abs(end)
        if (is_huge and is_alone) or end in _USUAL_MARKS:
            warn(
                f"Entries of {end:g} in {name} count as data. "
                f"If they are missing, add --missing {end:.9g}."
            )
            return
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
