"""The tuning of the default search. Work is in multiplications; the budget is a squared error."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    #: The share of the budget that may go to shrinking the array: a ring would drop most of it too.
    shrink_share: float = 1 / 10
    #: Opening a train to a ring of rank 2 is expected to leave this share of the other first rank.
    opened_rank_share: float = 0.65
    #: The splits may take the work that the trains took, and so may the refinement. They get at
    #: least this much (some tens of milliseconds), for which small arrays try every split.
    min_work: int = 5 * 10**8
    #: Work of about a tenth of a second, which no deadline cuts short.
    untimed_work: int = 2 * 10**9
    #: Forecasts are off by several percent either way, so one that is only this much worse is run.
    forecast_slack: float = 1.1
    #: Below this share of the squared norm, spectra fall fast, and a sketch can rule ranks out.
    sketched_fraction: float = 1e-8
    #: Up to this share of the full rank, that costs far less than the truncation.
    sketched_rank: float = 0.5
    #: The part of its share that a bond may spend when others, held to `max_rank`, need the rest.
    capped_share_factor: float = 1e-3
    #: The first step keeps vectors down to this part of its share, for plans that spend less on it.
    reserve_share: float = 1 / 8
    #: To bound memory, the cached first steps hold no more entries than this together.
    cached_entries: int = 2**25
    #: The storage of a bond depends on its neighbours' ranks, and settles in a few rounds.
    allocation_rounds: int = 3
    #: The energy that all bonds truncate from, in budgets. Storage varies little from 1.1 to 1.8.
    shared_energy: float = 1.3


SETTINGS = Settings()
