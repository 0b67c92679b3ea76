"""Continuing the arrays of a coded file along a dimension, without coding any entry again."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from trring._base.progress import Report, silent
from trring._check.tally import Tally
from trring._codec.search.bounds import Request
from trring._files.contents import Contents, Variable
from trring._files.lazy import sliced, whole
from trring._files.native.notes import Coded, note_on
from trring._files.native.writer import Added, Writer, loosest
from trring._files.series import axis_of, require_continued
from trring._files.survey import measure


@dataclass(frozen=True)
class Appending:
    """A coded file, and the dimension along which its arrays go on."""

    earlier: Coded
    dim: str

    def require_fit(self, contents: Contents, title: object) -> None:
        """Refuse arrays that do not continue the file's."""
        earlier, name = self.earlier.contents, self.earlier.reader.name
        for key, note in self.earlier.reader.notes.get("arrays", {}).items():
            if note.keys() & {"shape", "filled"}:
                raise ValueError(
                    f"Cannot append to {name}: {key} was made with --reshape or --fill."
                )
        tolerances = {key: errors.largest for key, errors in self.earlier.errors.items()}
        require_continued(earlier, contents, self.dim, (name, title), tolerances)

    def axis(self, name: str) -> int | None:
        return axis_of(self.earlier.contents.variables[name], self.dim)

    def takes_over(self, writer: Writer, name: str) -> bool:
        """Copy an array if it lacks the dimension, and tell whether it does."""
        if self.axis(name) is None and name in self.earlier.reader.arrays:
            writer.copy(self.earlier.reader.arrays[name])
        return self.axis(name) is None

    def extend(
        self, writer: Writer, name: str, x: Any, request: Request, report: Report = silent
    ) -> Added:
        array, labels = (
            self.earlier.reader.arrays[name],
            self.earlier.contents.variables[name].labels,
        )
        if labels.missing and not self._note(name).get("marked"):
            # In version 2, only a mask says what is missing.
            x = Variable.of(x).marking(*labels.missing).open()
        if not array.layout.count:
            return writer.add(name, x, request, report)
        return writer.extend(array, self.axis(name) or 0, x, request, report)

    def new_part(self, name: str, array: Any) -> Any:
        """View what has been appended to an array."""
        before = self.earlier.contents.variables[name].shape
        spans = enumerate(zip(before, array.shape, strict=True))
        return sliced(array, tuple(range(b * (k == self.axis(name)), n) for k, (b, n) in spans))

    def with_earlier(self, name: str, tally: Tally) -> Tally:
        """Add to the tally of new values that of the earlier ones."""
        errors, entries = (
            self.earlier.errors[name],
            self.earlier.reader.arrays[name].full_tally().entries,
        )
        error, exponent = math.frexp(errors.rms * math.sqrt(entries))
        if not errors.relative:
            earlier = self.earlier.contents.variables[name]
            return Tally.total([measure(earlier.values()).tally, tally])
        return Tally.total(
            [Tally(entries, exponent, error / errors.relative, error, errors.largest), tally]
        )

    def notes(self, contents: Contents, extras: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        """Return the file's notes, with its text and its dates continued."""
        notes = copy.deepcopy(self.earlier.reader.notes)
        for name, variable in contents.variables.items():
            note, axis = notes["arrays"].get(name, {}), self.axis(name)
            if axis is not None and not variable.is_numeric:
                parts = self.earlier.contents.variables[name], variable
                both = np.concatenate([whole(part.open()) for part in parts], axis)
                note["values"] = note_on(name, Variable.of(both))["values"]
            if bounds := extras.get(name, {}).get("bounds"):
                note["bounds"] = loosest(self.earlier.bounds[name], bounds)
            if name in extras and "limits" in note:
                # Version 2 clips a whole array to one range, which now has to hold the new values.
                survey, (low, high) = measure(variable.values()), note["limits"]
                note["limits"] = [min(low, survey.low), max(high, survey.high)]
        return notes

    def _note(self, name: str) -> dict[str, Any]:
        return dict(self.earlier.reader.notes["arrays"][name])
