"""The tuning of cross interpolation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """These can cost evaluations or storage. A miss that they cause is for the estimate to find."""

    #: The share of the tolerance for the sampled train. Rounding spends the rest far better.
    sampling_share: float = 0.15
    #: Two sweeps agree within this share of the tolerance. The later one is then much closer.
    agreement_share: float = 0.5
    #: Interpolation magnifies what a truncation discards, so a truncation aims this much lower.
    interpolation_loss: float = 6.0
    #: The basis of an axis is finer again by this factor, since it rests on a few fibres.
    axis_margin: float = 3.0
    #: No truncation goes below this many roundings of the function's dtype, which are not rank.
    noise_units: float = 4.0
    #: Up to this length, finding the basis of an axis costs more evaluations than it saves.
    short_axis: int = 4
    #: An axis that needs this share of its indices takes them all. The last are slow to find.
    axis_share: float = 0.6
    #: The fibres that each sweep adds to an axis, of each of two kinds, and the fewest by which
    #: they must outnumber its basis.
    fibres: int = 3
    #: A bond tries at least so many new columns, and this share of its rank. While half of them
    #: add to the rank, it tries as many as its rank.
    columns: int = 4
    column_share: float = 0.25
    #: The points from which the global search climbs, after each sweep.
    climbs: int = 2
    #: It also probes corners, diagonals, and the neighbours of pivots and of large entries: so
    #: many points, or this share of the evaluations so far, but at most so many.
    probes: int = 512
    probe_share: float = 0.1
    most_probes: int = 4096
    #: The fewest probes before a train is accepted. As many again lead to the grid's two ends.
    last_probes: int = 4096
    #: The most of those that start from one row or column of a block.
    end_probes: int = 16
    #: The large entries whose neighbours are probed, and the most axes on which those differ.
    #: That is also the most steps from an end of the grid.
    large_probes: int = 64
    nudges: int = 3
    #: The worst probes, which guide the next sweep and about which the estimate samples.
    suspects: int = 3
    #: Axes up to this length may be digits, if there are so many. So many variables may be
    #: interleaved, and each such reading is judged on so many pairs of neighbours.
    longest_digit: int = 4
    fewest_digits: int = 6
    strides: int = 6
    reading_pairs: int = 24
    #: If the median entry is below this share of the typical one, the function may have other
    #: regions. They are sought from so many starts, in so many steps.
    localised: float = 0.05
    ascents: int = 48
    ascent_steps: int = 6
    #: The lines that are bisected: at first, and once some have ended at a jump or a kink.
    lines: int = 64
    rough_lines: int = 1024
    #: That takes a variable with at least so many values.
    fine_length: int = 64
    #: A line is smooth once so many steps have each left less than this share of its bend.
    calm_steps: int = 3
    smooth_ratio: float = 0.36
    #: Where it ends, the fourth difference is at least this share of the second, or it is smooth.
    abrupt_ratio: float = 0.9
    #: The most points that this search hands to the next sweep.
    missed: int = 24
    #: Up to so many points round the jumps guide every sweep. If there are more, a run ends once so
    #: many trains have been wrong at them.
    jump_guides: int = 256
    jump_failures: int = 2
    #: A train is checked against so many of the values that are known already.
    known_samples: int = 2**15
    #: A probe of corners changes its position up to about this many times along the axes.
    runs: float = 3.0
    #: The estimate samples about each suspect at so many widths.
    widths: int = 8
    #: The samples that guide the next sweep, and the fewest for the estimate that is reported.
    guide_samples: int = 256
    final_samples: int = 2048
    #: The share of ``max_evaluations`` that is kept back for that estimate, at most.
    final_share: float = 0.2
    #: Up to this many entries, all are evaluated, at about the cost of probes and estimates.
    small_grid: int = 2**13
    #: So they are up to this many, if they are cheap, or have jumps that samples do not settle.
    cheap_grid: int = 2**22
    #: And so they are once this share of a grid has been evaluated.
    known_share: float = 0.5
    #: The share of the tolerance for the train of a whole grid.
    whole_share: float = 0.02
    #: While the function has been zero, the first samples are doubled, up to this many.
    zero_samples: int = 2**15
    #: A sweep is progress if it lowers the least estimate by this factor.
    progress: float = 0.7
    #: Sweeps without progress before a run ends, if the ranks have stopped growing too.
    patience: int = 4
    #: So many times, that count starts again when an estimate within the aim proves too low.
    refutations: int = 3
    #: A storage this many times any before counts as growth.
    growth: float = 1.1
    #: Evaluations without progress before a run ends by default: noise has no rank to be found.
    effort: int = 2**20


SETTINGS = Settings()
