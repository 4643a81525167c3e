"""P-values as a function of the null value, and the intervals that they give.

A held-out prior does not depend on the null value, so the test at each value is exact.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fabjax.analysis.priors import GroupsWithPriors
from fabjax.analysis.running import Method, find_pvalues, without_unused
from fabjax.core.priors import mean_of, shifted
from fabjax.core.summaries import with_unlimited_df
from fabjax.runtime.batches import Runner
from fabjax.trees import take

Excess = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some groups and a null value for each, to log(p / alpha)."""
_AROUND = np.array([-1.3, -1.0, -0.7, 0.0, 0.7, 1.0, 1.3])
_BETWEEN = np.array([0.25, 0.5, 0.75, 1.0, 1.5])


class Intervals(NamedTuple):
    """In whitened coordinates, relative to the null value."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    t_low: np.ndarray
    t_high: np.ndarray
    broken: np.ndarray
    """Whether a rejected value was found inside, so that the interval is a hull."""


def log_pvalues_at(
    table: GroupsWithPriors, method: Method, runner: Runner, groups: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """log p of theta = shifts[i] in group groups[i]; that of the F-test where it has no prior."""
    summaries, scale, priors = take(table._replace(priors=without_unused(table.priors)), groups)
    moved = np.einsum("gkp,gp->gk", summaries.factor, shifts)
    unit = np.maximum(scale, np.abs(moved).max(1))
    ratio = scale / unit
    effects = summaries.effects * ratio[:, None] - moved / unit[:, None]
    summaries = summaries._replace(effects=effects, rss=summaries.rss * ratio**2)
    method, ranks = dataclasses.replace(method, name="auto"), table.summaries.rank
    return np.asarray(
        find_pvalues(summaries, shifted(priors, -shifts), method, runner, ranks).log_p_fab
    )


def _crossings(
    excess: Excess, groups: np.ndarray, ends: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The roots between accepted ends[0] and rejected ends[1], by Anderson and Bjorck's method."""
    (old, new), (at_old, at_new) = ends.copy(), values.copy()
    tolerance = 1e-7 * np.abs(new - old)
    active = np.arange(len(groups))
    for step in range(60):
        a, b, fa, fb = old[active], new[active], at_old[active], at_new[active]
        # The cone test's p-value jumps, and only halving closes in on a jump.
        point = (a + b) / 2 if step > 12 else b - fb * (b - a) / (fb - fa)
        value = excess(groups[active], point)
        same = (value > 0) == (fb > 0)
        damping = 1 - value / np.where(fb == 0, 1, fb)
        old[active] = np.where(same, a, b)
        at_old[active] = np.where(same, fa * np.where(damping > 0, damping, 0.5), fb)
        new[active], at_new[active] = point, value
        active = active[(np.abs(value) > 1e-7) & (np.abs(point - old[active]) > tolerance[active])]
        if not len(active):
            break
    return new


def _hull(excess: Excess, groups: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the accepted set, of shape (groups, 2), and whether it has a gap."""
    values = excess(np.repeat(groups, grid.shape[1]), grid.ravel()).reshape(grid.shape)
    for _ in range(60):
        rows, sides = np.nonzero(values[:, [0, -1]] > 0)
        if not len(rows):
            break
        grid[rows, -sides] += (2 * sides - 1) * np.ptp(grid[rows], axis=1)
        values[rows, -sides] = excess(groups[rows], grid[rows, -sides])
    accepted = values > 0
    last = grid.shape[1] - 1
    inner = np.stack([accepted.argmax(1), last - accepted[:, ::-1].argmax(1)], axis=1)
    ends = np.where(accepted.any(1, keepdims=True), [-np.inf, np.inf], np.nan)
    rows, sides = np.nonzero((inner > 0) & (inner < last))
    if len(rows):
        bracket = np.stack([inner[rows, sides], inner[rows, sides] + 2 * sides - 1])
        ends[rows, sides] = _crossings(
            excess, groups[rows], grid[rows, bracket], values[rows, bracket]
        )
    return ends, accepted.any(1) & (accepted.sum(1) <= inner[:, 1] - inner[:, 0])


def find_intervals(
    table: GroupsWithPriors, method: Method, alpha: float, runner: Runner
) -> Intervals:
    """For one tested coefficient. With no residual degrees of freedom an interval is unbounded."""
    from scipy.special import stdtrit

    def excess(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        log_p = log_pvalues_at(table, method, runner, groups, values[:, None])
        # A perfect fit has no test at its estimate, and does not reject it.
        return np.maximum(np.where(np.isnan(log_p), 0, log_p) - np.log(alpha), -50)

    summaries = table.summaries
    df, seen = summaries.n - summaries.rank, summaries.rank > 0
    slope = np.where(seen, summaries.factor[:, 0, 0], np.nan) / table.scale
    estimate, bounded = summaries.effects[:, 0] / slope, seen & (df > 0)
    df = np.maximum(df, 1)
    unlimited = with_unlimited_df(summaries)
    quantile = -stdtrit(np.maximum(unlimited.n - unlimited.rank, 1), alpha / 2)
    half = quantile * np.sqrt(summaries.rss / df) / np.abs(slope)
    usual = np.where(
        bounded[:, None], estimate[:, None] + half[:, None] * [-1, 1], [-np.inf, np.inf]
    )
    ends, broken = usual.copy(), np.zeros(len(df), bool)
    groups = np.flatnonzero(bounded & table.usable)
    if len(groups):
        centre = estimate[groups, None]
        towards = mean_of(table.priors)[groups] - centre
        # A perfect fit has no test at its estimate, so the grid stands just beside that.
        width = np.maximum(half[groups, None], 1e-9 * (np.abs(towards) + np.abs(centre)))
        grid = np.sort(centre + np.hstack([width * (_AROUND + 1e-3), towards * _BETWEEN]))
        ends[groups], broken[groups] = _hull(excess, groups, grid)
    # The search passes over a perfect fit's estimate, which is a value that no test can reject.
    perfect = (summaries.rss == 0)[:, None]
    holding = np.column_stack([np.fmin(ends[:, 0], estimate), np.fmax(ends[:, 1], estimate)])
    ends = np.where(perfect, holding, ends)
    return Intervals(estimate, ends[:, 0], ends[:, 1], usual[:, 0], usual[:, 1], broken)
