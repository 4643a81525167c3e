"""P-values as a function of the null value, and the intervals that they give.

A held-out prior does not depend on the null value, so the test at each value is exact.
"""

from typing import NamedTuple

import numpy as np

from fabjax.core.batches import Method, score_groups, tail_pvalues
from fabjax.core.priors import Prior
from fabjax.core.programs import take
from fabjax.multigroup.procedure import Aimed, with_stand_ins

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
    aimed: Aimed, groups: np.ndarray, shifts: np.ndarray, method: Method
) -> np.ndarray:
    """log p of theta = shifts[i] in group groups[i]; that of the F-test where it has no prior."""
    aimed = take(aimed, groups)
    summary, priors = aimed.summary, with_stand_ins(aimed)
    moved = np.einsum("gkp,gp->gk", summary.factor, shifts)
    unit = np.maximum(aimed.scale, np.abs(moved).max(1))
    ratio = aimed.scale / unit
    effects = summary.effects * ratio[:, None] - moved / unit[:, None]
    summary = summary._replace(effects=effects, rss=summary.rss * ratio**2)
    priors = Prior(priors.mean - shifts, priors.cov, priors.variance)
    scored = score_groups(summary, priors, method)
    log_p = tail_pvalues(scored, method)[0]
    return np.where(aimed.usable & ~np.isnan(log_p), log_p, scored.log_p_f)


def _crossings(
    excess: "Excess", groups: np.ndarray, ends: np.ndarray, values: np.ndarray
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


class Excess(NamedTuple):
    """log(p / alpha) at one null value for each of some groups."""

    aimed: Aimed
    method: Method
    alpha: float

    def __call__(self, groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        log_p = log_pvalues_at(self.aimed, groups, values[:, None], self.method)
        return np.maximum(log_p - np.log(self.alpha), -50)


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


def find_intervals(aimed: Aimed, method: Method, alpha: float) -> Intervals:
    """For one tested coefficient. With no residual degrees of freedom an interval is unbounded."""
    from scipy.special import stdtrit

    summary = aimed.summary
    df, seen = summary.n - summary.rank, summary.rank > 0
    slope = np.where(seen, summary.factor[:, 0, 0], np.nan) / aimed.scale
    estimate, bounded = summary.effects[:, 0] / slope, seen & (df > 0)
    df = np.maximum(df, 1)
    half = -stdtrit(df, alpha / 2) * np.sqrt(summary.rss / df) / np.abs(slope)
    usual = np.where(
        bounded[:, None], estimate[:, None] + half[:, None] * [-1, 1], [-np.inf, np.inf]
    )
    ends, broken = usual.copy(), np.zeros(len(df), bool)
    groups = np.flatnonzero(bounded & aimed.usable)
    if len(groups):
        centre = estimate[groups, None]
        towards = aimed.priors.mean[groups] - centre
        # A perfect fit has no test at its estimate, so the grid stands just beside that.
        width = np.maximum(half[groups, None], 1e-9 * (np.abs(towards) + np.abs(centre)))
        grid = np.sort(centre + np.hstack([width * (_AROUND + 1e-3), towards * _BETWEEN]))
        ends[groups], broken[groups] = _hull(Excess(aimed, method, alpha), groups, grid)
    return Intervals(estimate, ends[:, 0], ends[:, 1], usual[:, 0], usual[:, 1], broken)
