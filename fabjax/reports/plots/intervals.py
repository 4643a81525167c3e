"""Plots of every group's confidence intervals, or of one group's confidence region."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from fabjax.reports.plots import canvas
from fabjax.reports.plots.canvas import BLUE, GREY, INK, ORANGE, blank, dress, legend, plain

MOST_INTERVALS = 200
MOST_LABELS = 90


class Intervals(NamedTuple):
    name: str
    labels: Sequence[object]
    estimates: np.ndarray
    fab: np.ndarray
    """Of shape (groups, 2), like `usual`. An end may be infinite."""
    usual: np.ndarray
    null: float
    alpha: float
    usual_name: str = "t"


class Region(NamedTuple):
    names: Sequence[str]
    group: object
    grid: np.ndarray
    """The values at which `pvalues` were found, in shape (rows, columns, 2)."""
    pvalues: np.ndarray
    f_outline: np.ndarray
    """The F-test's ellipse, in shape (2, points)."""
    estimate: np.ndarray
    prior_mean: np.ndarray
    null: np.ndarray
    alpha: float


def _confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def _view(found: Intervals, shown: np.ndarray) -> tuple[float, float]:
    """Find limits that show every estimate but a wild one, which would flatten the others."""
    estimates, fab, usual = found.estimates[shown], found.fab[shown], found.usual[shown]
    return canvas.view_with_near(np.append(usual, estimates), (fab, estimates), found.null)


def draw_intervals(axes: Axes, found: Intervals) -> None:
    """Draw a caterpillar plot, sorted by estimate. An arrowhead marks an end beyond the axes."""
    title = f"{_confidence(found.alpha)} intervals"
    dress(axes, title, "Groups, sorted by estimate", plain(found.name))
    known = np.flatnonzero(np.isfinite(found.estimates) & ~np.isnan(found.fab).any(1))
    if not len(known):
        return blank(axes, "No group has an interval")
    shown = known[np.argsort(found.estimates[known], kind="stable")]
    if len(known) > MOST_INTERVALS:
        shown = shown[np.linspace(0, len(known) - 1, MOST_INTERVALS).round().astype(int)]
        axes.set_xlabel(f"{MOST_INTERVALS} of {len(known):,} groups, evenly spaced by estimate")
    places, estimates, fab = np.arange(len(shown)), found.estimates[shown], found.fab[shown]
    low, high = _view(found, shown)
    width = float(np.clip(130 / len(shown), 0.9, 2.5))
    for ends, colour, label, thickness in (
        (found.usual[shown], "#CCCCCC", f"{found.usual_name} interval", 2.6 * width),
        (fab, BLUE, "FAB interval", width),
    ):
        bottom, top = np.clip(ends, low, high).T
        axes.vlines(places, bottom, top, color=colour, linewidth=thickness, label=label)
    for cut, edge, marker in ((fab[:, 0] < low, low, "v"), (fab[:, 1] > high, high, "^")):
        axes.plot(places[cut], np.full(cut.sum(), edge), marker, color=BLUE, markersize=4)
    wild = canvas.beyond(estimates, (low, high))
    axes.plot(
        places[~wild], estimates[~wild], "o", color=INK, markersize=1.5 + width, label="Estimate"
    )
    if wild.any():
        edges = np.clip(estimates[wild], low, high)
        axes.plot(places[wild], edges, "X", color=ORANGE, label=canvas.off_scale(wild.sum()))
    axes.axhline(found.null, color=INK, linewidth=0.8, linestyle=":", label="Null")
    labelled = shown if len(shown) <= MOST_LABELS else shown[:0]
    labels = [plain(found.labels[index], 16) for index in labelled]
    axes.set_xticks(places[: len(labels)], labels, rotation=90, fontsize=7)
    axes.set_xlim(-1, len(shown))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, fontsize=8, frameon=False)


def draw_forest(axes: Axes, found: Intervals, shrunken: np.ndarray, total: int) -> None:
    """Draw a line for each of these groups, out of `total`. The FAB intervals may be NaN."""
    count = len(found.estimates)
    some = f": the {count} smallest FAB p-values of {total:,}" if count < total else ""
    dress(axes, "", plain(found.name) + some)
    if not count:
        return blank(axes, "No group has an estimate")
    order = np.argsort(found.estimates, kind="stable")
    places, level = np.argsort(order), _confidence(found.alpha)
    low, high = _view(found, order)
    for ends, colour, name, thickness in (
        (found.usual, "#CCCCCC", found.usual_name, 5),
        (found.fab, BLUE, "FAB", 1.6),
    ):
        if not np.isnan(ends).all():
            left, right = np.clip(ends, low, high).T
            label = f"{level} {name} interval"
            axes.hlines(places, left, right, color=colour, linewidth=thickness, label=label)
    axes.plot(found.estimates, places, "s", color=INK, markersize=4, label="Estimate")
    axes.plot(shrunken, places, "D", color=ORANGE, markersize=3.5, label="Shrunken")
    if (wild := canvas.beyond(found.estimates, (low, high))).any():
        edges, remark = np.clip(found.estimates[wild], low, high), canvas.off_scale(wild.sum())
        axes.plot(edges, places[wild], "X", color=INK, clip_on=False, label=remark)
    axes.axvline(found.null, color=INK, linewidth=0.8, linestyle=":", label="Null")
    axes.set_yticks(places, [plain(label) for label in found.labels], fontsize=8)
    axes.set(xlim=(low, high), ylim=(count - 0.3, -0.7))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize=8, frameon=False)


def draw_confidence_region(axes: Axes, region: Region) -> None:
    """Draw the values that the FAB test accepts, beside the F-test's ellipse."""
    title = f"{_confidence(region.alpha)} confidence regions for {plain(region.group)}"
    dress(axes, title, *map(plain, region.names))
    # A normal quantile is nearly linear between the points of a coarse grid, and p is not.
    heights = -special.ndtri(np.clip(region.pvalues, 1e-300, 1) / 2)
    edge = -special.ndtri(region.alpha / 2)
    x, y = np.moveaxis(region.grid, -1, 0)
    if (heights < edge).any():
        axes.contourf(x, y, heights, [-1, edge], colors=[BLUE], alpha=0.2)
        if (heights > edge).any():
            axes.contour(x, y, heights, [edge], colors=[BLUE], linewidths=1.5, algorithm="serial")
    axes.fill([], [], facecolor=(BLUE, 0.2), edgecolor=BLUE, label="FAB")
    axes.plot(*region.f_outline, color=ORANGE, linestyle="--", label="F")
    axes.plot(*region.estimate, "o", color=INK, markersize=4, label="Estimate")
    if np.isfinite(region.prior_mean).all():
        axes.plot(*region.prior_mean, "D", color=GREY, markeredgecolor=INK, label="Prior mean")
    axes.plot(*region.null, "+", color=INK, markersize=11, markeredgewidth=1.5, label="Null")
    marks = np.vstack([region.grid[heights < 1.1 * edge], region.f_outline.T, region.null])
    marks = np.vstack([marks, region.prior_mean])
    (left, right), (low, high) = (canvas.view(np.zeros(0), column) for column in marks.T)
    axes.set(xlim=(left, right + 0.25 * (right - left)), ylim=(low, high))
    legend(axes, "upper right")
