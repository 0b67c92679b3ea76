"""The bar behind ``progress=``."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Advances the bar by a step, and shows the best storage so far, and its error unless NaN.
Report = Callable[[int, float], None]


def silent(storage: int, error: float) -> None:
    """The `Report` that shows nothing."""


@contextmanager
def progress_bar(shown: bool, title: str) -> Iterator[Report]:
    """Show a bar on standard error while the context lasts."""
    if not shown:
        yield silent
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, unit=" steps") as bar:

        def report(storage: int, error: float) -> None:
            known = "" if math.isnan(error) else f", error {error:.3g}"
            bar.set_postfix_str(f"storage {storage:,}{known}", refresh=False)
            bar.update()

        yield report
