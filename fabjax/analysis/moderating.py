"""Let a table's groups borrow variances, from one another or from a saved model."""

from typing import NamedTuple

import numpy as np

from fabjax.core.summaries import Summaries
from fabjax.design.reduction import ScaledSummaries
from fabjax.multigroup.holdout import variance_folds
from fabjax.multigroup.moderation import (
    MeanSquares,
    Moderation,
    borrowed,
    fit_moderation,
    mean_squares,
    with_borrowed,
)
from fabjax.runtime.batches import Runner, padded, padded_count
from fabjax.tree_utils import repeated, take

TOO_NOISY = "too noisy to borrow a variance"
NO_LENDERS = "too few other groups to borrow a variance"


class BorrowedVariance(NamedTuple):
    """The distribution of sigma^2 that groups borrow: d0 and s0^2. A `df` of 0 lends nothing."""

    df: float
    variance: float


class Borrowing(NamedTuple):
    summaries: Summaries
    """The moderated summaries of y / scale."""
    whole: BorrowedVariance
    """The fit to all the groups, or the saved one."""
    folds: int | None
    """None if the fit was saved."""
    refusals: np.ndarray
    """Why each group has borrowed nothing, or "" if it has borrowed."""


def _padded_squares(reduced: ScaledSummaries) -> MeanSquares:
    return padded(mean_squares(reduced.summaries, reduced.scale), padded_count(len(reduced.scale)))


def fit_borrowed_variance(reduced: ScaledSummaries) -> BorrowedVariance:
    whole = take(Runner().call(fit_moderation, _padded_squares(reduced), 1), 0)
    variance = float(np.exp(np.clip(whole.log_variance, -700, 700)))
    return BorrowedVariance(float(min(whole.df, whole.most)), variance)


def borrow(reduced: ScaledSummaries, source: BorrowedVariance | str | int) -> Borrowing:
    """Moderate the groups, with a saved fit or else with the others under this holdout."""
    squares, count, runner = _padded_squares(reduced), len(reduced.scale), Runner()
    if isinstance(source, BorrowedVariance):
        whole, folds = source, None
        fit = repeated(Moderation(source.df, np.log(source.variance)), len(squares.rss))
    else:
        whole, folds = fit_borrowed_variance(reduced), variance_folds(source, count)
        fit = runner.call(fit_moderation, squares, folds)
    added, fit, squares = take((runner.call(borrowed, squares, fit), fit, squares), slice(count))
    refused = (added.n == 0) & (reduced.summaries.rank > 0)
    refusals = np.where((fit.df > 0) & (squares.df > 0), TOO_NOISY, NO_LENDERS)
    summaries = with_borrowed(reduced.summaries, added)
    return Borrowing(summaries, whole, folds, np.where(refused, refusals, ""))
