"""The table that `compress_model` returns."""

from typing import NamedTuple


class Row(NamedTuple):
    """One weight of a model. `compress_model` describes the fields."""

    names: tuple[str, ...]
    size: int
    storage: int
    rel_error: float
    reason: str | None


class Table(tuple[Row, ...]):
    """A tuple of rows, which prints in columns with a total."""

    def __repr__(self) -> str:
        lines = [("layer", "size", "storage", "error", "")]
        for names, size, storage, error, reason in self:
            name = ", ".join(name or "(model)" for name in names)
            ending = ("", f"dense: {reason}") if reason else (f"{error:.3g}", "")
            lines.append((name, f"{size:,}", f"{storage:,}", *ending))
        size, storage = sum(row.size for row in self), sum(row.storage for row in self)
        lines.append(("all", f"{size:,}", f"{storage:,}", "", ""))
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), note]).rstrip()
            for name, *numbers, note in lines
        )
