"""This module finds a table's p-values at other null values, and its FAB and t intervals."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from fabjax.analysis.prior_sources import GroupsWithPriors
from fabjax.analysis.pvalues import Method, find_pvalues, without_unused
from fabjax.core.intervals import Interval, less_null, run_intervals
from fabjax.core.priors.normal import shifted
from fabjax.core.summaries import with_unlimited_df
from fabjax.runtime.batches import Runner
from fabjax.tree_utils import take

BATCH = 64


class Intervals(NamedTuple):
    """These are each group's intervals, in whitened coordinates and relative to the null value."""

    low: np.ndarray
    high: np.ndarray
    t_low: np.ndarray
    t_high: np.ndarray
    has_gap: np.ndarray
    """This is true if a rejected value was found inside, so that the interval is a hull."""


def single_estimates(groups: GroupsWithPriors) -> np.ndarray:
    """Give each group's least-squares estimate of one coefficient, or NaN if it has none."""
    summaries = groups.summaries
    slope = np.where(summaries.rank > 0, summaries.factor[:, 0, 0], np.nan) / groups.scale
    return summaries.effects[:, 0] / slope


def log_pvalues_at(
    table: GroupsWithPriors, method: Method, runner: Runner, groups: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """Give the log p-value of theta = shifts[i] in group groups[i], for each i.

    A group that has no prior gets the F-test's.
    """
    summaries, scale, priors = take(table._replace(priors=without_unused(table.priors)), groups)
    summaries = less_null(summaries, scale, shifts)
    method, ranks = dataclasses.replace(method, name="auto"), table.summaries.rank
    return np.asarray(
        find_pvalues(summaries, shifted(priors, -shifts), method, runner, ranks).log_p_fab
    )


def _fab_intervals(batch: GroupsWithPriors, method: Method, alpha: Array) -> Interval:
    return run_intervals(batch.summaries, batch.scale, batch.priors, method.plan(("line",)), alpha)


def find_intervals(
    table: GroupsWithPriors, method: Method, alpha: float, runner: Runner
) -> Intervals:
    """Find each group's FAB and t intervals for one tested coefficient.

    A group with no residual degrees of freedom has unbounded intervals.
    """
    from scipy.special import stdtrit

    summaries = table.summaries
    df, seen = summaries.n - summaries.rank, summaries.rank > 0
    slope = np.where(seen, summaries.factor[:, 0, 0], np.nan) / table.scale
    estimate, bounded = single_estimates(table), seen & (df > 0)
    df = np.maximum(df, 1)
    unlimited = with_unlimited_df(summaries)
    quantile = -stdtrit(np.maximum(unlimited.n - unlimited.rank, 1), alpha / 2)
    half = quantile * np.sqrt(summaries.rss / df) / np.abs(slope)
    usual = np.where(
        bounded[:, None], estimate[:, None] + half[:, None] * [-1, 1], [-np.inf, np.inf]
    )
    groups = table._replace(
        summaries=unlimited._replace(n=unlimited.n.astype(float)),  # One program serves any df.
        priors=without_unused(table.priors),
    )
    method = dataclasses.replace(method, name="auto")
    found = runner.in_batches(_fab_intervals, groups, method, alpha, size=BATCH)
    # Without a prior the two intervals are one, and must not differ in their last digits.
    low, high = np.where(table.usable, [found.low, found.high], usual.T)
    return Intervals(low, high, usual[:, 0], usual[:, 1], found.has_gap)
