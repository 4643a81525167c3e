"""Plots of the FAB test's p-values beside those of the F-test."""

import numpy as np
from matplotlib.axes import Axes

from fabjax.reports.plots.canvas import BLUE, GREEN, GREY, INK, ORANGE, blank, dots, dress, legend

FLOOR = 1e-16
"""Smaller p-values are drawn here, so that one of them cannot squeeze the rest into a corner."""


def _floor(alpha: float, *pvalues: np.ndarray) -> tuple[float, str | None]:
    """Give the lowest value to draw, and a remark if any p-value lies below it."""
    floor, least = min(FLOOR, alpha), min(p.min(initial=1) for p in pvalues)
    remark = f"p below {floor:.0e} is drawn there" if least < floor else None
    return max(min(least, alpha), floor), remark


def draw_pvalues(
    axes: Axes, p_f: np.ndarray, p_fab: np.ndarray, alpha: float, usual: str = "F"
) -> None:
    """Draw a point for each group that has both p-values. Below the diagonal, FAB's is smaller."""
    dress(axes, f"FAB against {usual}", f"{usual} p-value", "FAB p-value")
    both = ~np.isnan(p_f) & ~np.isnan(p_fab)
    if not both.any():
        return blank(axes, "No group has both tests")
    p_f, p_fab = p_f[both], p_fab[both]
    floor, remark = _floor(alpha, p_f, p_fab)
    by_f, by_fab = p_f <= alpha, p_fab <= alpha
    for name, members, colour in (
        ("Neither rejects", ~by_f & ~by_fab, GREY),
        ("Both", by_f & by_fab, GREEN),
        ("FAB alone", ~by_f & by_fab, BLUE),
        (f"{usual} alone", by_f & ~by_fab, ORANGE),
    ):
        x, y = np.maximum([p_f[members], p_fab[members]], floor)
        dots(axes, x, y, colour, f"{name}: {members.sum():,}", crowd=len(p_f))
    limits = (floor**1.04 / 1.2, floor**-0.02 * 1.1)
    axes.plot(limits, limits, color=INK, linewidth=0.7)
    axes.axhline(alpha, color=INK, linewidth=0.7, linestyle=":", label=f"Level {alpha:g}")
    axes.axvline(alpha, color=INK, linewidth=0.7, linestyle=":")
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    legend(axes, "lower right", remark)


def draw_sorted(
    axes: Axes, p_f: np.ndarray, p_fab: np.ndarray, alpha: float, usual: str = "F"
) -> None:
    """Draw each test's sorted p-values, with the Benjamini-Hochberg line.

    That procedure rejects up to the last point on or under its line. Ranks are shares of each
    test's own family, so one line serves families of different sizes.
    """
    dress(axes, "Sorted p-values", "Rank, as a share of the groups tested", "p-value")
    p_f, p_fab = (np.sort(p[~np.isnan(p)]) for p in (p_f, p_fab))
    largest = max(len(p_f), len(p_fab))
    if not largest:
        return blank(axes, "No group could be tested")
    floor, remark = _floor(alpha / largest, p_f, p_fab)
    for name, p, colour in ((usual, p_f, ORANGE), ("FAB", p_fab, BLUE)):
        shares = np.arange(1, len(p) + 1) / max(len(p), 1)
        found = np.flatnonzero(p <= alpha * shares).max(initial=-1) + 1
        dots(axes, shares, np.maximum(p, floor), colour, f"{name}: {found:,} of {len(p):,} found")
    ends = np.array([0.8 / largest, 1])
    axes.plot(ends, alpha * ends, color=INK, linewidth=1, label=f"Benjamini-Hochberg at {alpha:g}")
    axes.set(xscale="log", yscale="log")
    legend(axes, "lower right", remark)
