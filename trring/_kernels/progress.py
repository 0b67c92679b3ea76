"""The bar behind ``progress=``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Advances the bar by a step, and shows the best storage and relative error so far.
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
            bar.set_postfix_str(f"storage {storage:,}, error {error:.3g}", refresh=False)
            bar.update()

        yield report
