"""The keywords that calls share, for `front_door` and for type checkers.

A call whose result depends on ``return_info`` has overloads, which name its other keywords by one
of these. A test holds them equal to the call's own.
"""

from collections.abc import Sequence
from typing import Any, TypedDict


class BasicOptions(TypedDict, total=False):
    seed: int
    progress: bool
    backend: Any
    device: Any


class CommonOptions(BasicOptions, total=False):
    max_rank: int | None


class RtolOptions(CommonOptions, total=False):
    rtol: float | None


class TimedOptions(CommonOptions, total=False):
    max_time: float | None


class SearchOptions(RtolOptions, TimedOptions):
    pass


class SweepOptions(TimedOptions, total=False):
    max_sweeps: int


class FixedRankOptions(CommonOptions, total=False):
    ranks: int | Sequence[int] | None


class RoundOptions(FixedRankOptions, TimedOptions, total=False):
    method: str
