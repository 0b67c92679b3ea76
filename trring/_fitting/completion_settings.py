"""The tuning of completion. Work is in multiplications, and errors are squared unless relative."""

from dataclasses import dataclass

from trring._fitting.convergence import StoppingRule


@dataclass(frozen=True)
class Settings:
    """The constants of the search, and of the test of its predictions."""

    #: The share of the entries that is held out: enough to rank fits, and little to lose.
    held_out_share: float = 0.1
    #: More held-out entries than this would hardly sharpen the estimate.
    most_held_out: int = 50_000
    #: Cross-validation stops at this many, when a few large errors no longer decide the estimate.
    enough_held_out: int = 600
    #: The relative noise added to the cores for each fold is this multiple of the relative
    #: held-out error, to erase what they know of the fold, up to a cap that keeps their minimum.
    perturbation: tuple[float, float] = (10, 0.3)
    #: With fewer fibres or slabs than this, too few would be held out to choose ranks by.
    fewest_groups: int = 20

    #: The prior assumes this multiple of the noise that is seen. What a ring misses of real data
    #: is not white, and a spread estimated from few slices is itself noisy.
    prior_weight: float = 4
    #: On few entries that prior explains exact data as noise. Restarts take these weights, which
    #: let the error vanish. The weaker ones are the likelier to diverge, and come last.
    restart_prior_weights: tuple[float, ...] = (0.1, 0.1, 0.1, 0.1, 0.01, 0.01, 0.001, 0.001)
    #: The first rule is enough to compare ranks, and the second is for a ring that may be returned.
    #: New directions start at zero, and need four sweeps to lower the error.
    coarse = StoppingRule(0.03, min_sweeps=4, max_sweeps=40)
    fine = StoppingRule(0.01, min_sweeps=4, max_sweeps=300)
    #: Errors count as zero below this many times that of rounding, which prediction magnifies.
    exact_margin: float = 100

    #: Each step widens a bond by this share, so that high ranks take few steps.
    growth: float = 0.35
    #: While steps make progress, only bonds that gain this share of the median bond are widened.
    min_gain_share: float = 0.85
    #: A step counts as progress if it lowers the error, or the storage, by this factor.
    progress: float = 0.95
    #: A random ring predicts nothing until its ranks are about right, so steps without progress
    #: go on up to this number, and until they have taken this much work.
    patience: int = 5
    patience_work: float = 1e10
    #: A step that lowers the error by this factor suggests that the fit is turning exact.
    large_decrease: float = 0.1
    #: The work of a search for a smaller ring near such a fit: a fraction of a second.
    rank_search_work: float = 3e9
    #: Narrowing may raise the error by this factor, since later sweeps often win it back.
    allowed_increase: float = 4
    #: A ring is cut to trains at these shares of the tolerance. The whole gives the smallest, but
    #: leaves no room for the error of prediction.
    train_shares: tuple[float, ...] = (1, 0.25)
    #: Smooth data gains digits at every rank, each at more work than the last. Unless `rtol` or
    #: `max_time` asks for more, growth below this share of the variance gets only a few seconds
    #: of work, or on many entries that of some dozens of sweeps.
    accurate: float = 1e-6
    accurate_work: float = 3e10
    accurate_work_per_entry: float = 5e5

    #: Up to this many entries sweeps are cheap, and a fit that is not exact is restarted under
    #: weak priors, for a second or two of work.
    most_entries_to_restart: int = 4000
    restart_work: float = 1e10
    #: A restart with a relative squared error below this is given the sweeps to turn exact.
    nearly_exact: float = 1e-3
    #: An exact fit whose mean square is this many times that of the data is an artefact.
    largest_mean_square: float = 100

    #: Growth, and then each later stage, may take this share of the time that is left.
    time_share: float = 0.7
    #: All stages together may take this share of `max_time`. The rest is to measure the result.
    search_share: float = 0.85

    #: A fit cannot predict if its relative held-out error is above the first of a pair, and also
    #: above the second times its error on the fitted entries. Noise alone gives a quotient of
    #: about k / (k - 1) at k entries for each parameter. The larger the error, the less is needed.
    poor_predictions: tuple[tuple[float, float], ...] = (
        (0.005, 100),
        (0.03, 3),
        (0.3, 1.6),
        (0.8, 0),
    )


SETTINGS = Settings()
