"""The keywords that calls share, for type checkers. `decompose` says what each means.

A call whose result depends on ``return_info`` has overloads, which name its other keywords by one
of these. A test holds them equal to the call's own.
"""

from collections.abc import Sequence
from typing import Any, TypedDict


class BasicOptions(TypedDict, total=False):
    progress: bool
    backend: Any
    device: Any


class CommonOptions(BasicOptions, total=False):
    max_rank: int | None
    seed: int


class TimedOptions(CommonOptions, total=False):
    max_time: float | None


class SearchOptions(TimedOptions, total=False):
    rtol: float | None


class FixedRankOptions(CommonOptions, total=False):
    ranks: int | Sequence[int] | None


class RoundOptions(FixedRankOptions, total=False):
    method: str
    max_time: float | None
