"""The groups' estimates, beside the linking model's distribution of their true values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fabjax.reports.plots import canvas
from fabjax.reports.plots.canvas import BLUE, GREY, INK, ORANGE, blank, dots, dress, legend, plain

MOST_PAIRED = 4
TITLE = "Estimates and the linking model"
_RADIUS = {1: 1.959964, 2: 2.447747}
"""Of the ball that holds 95% of a standard normal, by dimension."""


class Estimates(NamedTuple):
    names: Sequence[str]
    least_squares: np.ndarray
    """Of shape (groups, coefficients), like `shrunken`, with NaN where there is none."""
    shrunken: np.ndarray
    null: np.ndarray
    mean: np.ndarray | None
    """The linking model's, like `cov`. None if it could not be fitted."""
    cov: np.ndarray | None
    model_name: str = "Linking model"


def ellipse(centre: np.ndarray, cov: np.ndarray, radius: float) -> np.ndarray:
    """Points of shape (2, 181) at this Mahalanobis distance. A singular cov gives a segment."""
    sizes = np.sqrt(np.maximum(np.diag(cov), 0))
    correlation = np.clip(cov[0, 1] / sizes[0] / sizes[1], -1, 1) if sizes.all() else 0.0
    angles = np.linspace(0, 2 * np.pi, 181)
    circle = np.cos([angles, angles - np.arccos(correlation)])
    return centre[:, None] + radius * sizes[:, None] * circle


def _band(found: Estimates, index: int, radius: float) -> np.ndarray:
    if found.mean is None or found.cov is None:
        return np.zeros(0)
    return found.mean[index] + radius * np.sqrt(max(found.cov[index, index], 0)) * np.array([-1, 1])


def _limits(found: Estimates, index: int) -> tuple[float, float]:
    band = _band(found, index, _RADIUS[2])
    return canvas.view(found.least_squares[:, index], band, found.null[index])


def _draw_one(axes: Axes, found: Estimates) -> None:
    dress(axes, TITLE, plain(found.names[0]), "Groups")
    limits = _limits(found, 0)
    plain_values, pulled = found.least_squares[:, 0], found.shrunken[:, 0]
    edges = np.linspace(*limits, int(np.clip(3 * np.sqrt(len(pulled)), 15, 80)))
    counts = [np.histogram(each[np.isfinite(each)], edges)[0] for each in (plain_values, pulled)]
    axes.stairs(counts[0], edges, fill=True, color=GREY, label="Least squares")
    if len(band := _band(found, 0, _RADIUS[1])):
        axes.stairs(counts[1], edges, color=BLUE, linewidth=1.5, label="Shrunken")
        label = f"{found.model_name}, 95%"
        axes.plot(band, [1.07 * np.max(counts)] * 2, "|-", color=ORANGE, linewidth=2, label=label)
    axes.axvline(found.null[0], color=INK, linewidth=0.8, linestyle=":", label="Null")
    axes.set(xlim=limits, ylim=(0, 1.7 * max(int(np.max(counts)), 1)))
    legend(axes, "upper right", canvas.off_scale(canvas.beyond(plain_values, limits).sum()))


def _draw_pair(axes: Axes, found: Estimates, pair: list[int]) -> int:
    """Returns the number of estimates beyond the axes."""
    dress(axes, "", *(plain(found.names[index]) for index in pair))
    limits = [_limits(found, index) for index in pair]
    points = found.least_squares[:, pair]
    points = points[~np.isnan(points).any(1)]
    hidden = canvas.beyond(points[:, 0], limits[0]) | canvas.beyond(points[:, 1], limits[1])
    dots(axes, points[~hidden, 0], points[~hidden, 1], GREY, "Least squares")
    if found.mean is not None and found.cov is not None:
        dots(axes, found.shrunken[:, pair[0]], found.shrunken[:, pair[1]], BLUE, "Shrunken")
        outline = ellipse(found.mean[pair], found.cov[np.ix_(pair, pair)], _RADIUS[2])
        axes.plot(*outline, color=ORANGE, linewidth=1.8, label=f"{found.model_name}, 95%")
        axes.plot(*found.mean[pair], "o", color=ORANGE, markersize=4)
    axes.plot(*found.null[pair], "+", color=INK, markersize=11, markeredgewidth=1.5, label="Null")
    axes.set(xlim=limits[0], ylim=limits[1])
    return int(hidden.sum())


def _draw_strips(axes: Axes, found: Estimates) -> None:
    """A row for each coefficient, each in units of its own estimates' spread."""
    dress(axes, TITLE, "Distance from the null, over its median")
    groups, size = found.least_squares.shape
    distances = found.least_squares - found.null
    known = [np.abs(column[np.isfinite(column)]) for column in distances.T]
    units = np.array([(np.median(each) if len(each) else 0) or 1.0 for each in known])
    rows = np.arange(size) + np.random.default_rng(0).uniform(-0.25, 0.25, (groups, 1))
    bands = np.array([_band(found, index, _RADIUS[1]) for index in range(size)])
    bands = (bands - found.null[:, None]) / units[:, None]
    distances = (distances / units).ravel()
    limits = canvas.view(distances, bands, 0.0)
    dots(axes, distances, rows.ravel(), GREY, "Least squares")
    if bands.size:
        dots(axes, ((found.shrunken - found.null) / units).ravel(), rows.ravel(), BLUE, "Shrunken")
        heights = np.tile(np.arange(size) + 0.36, (2, 1))
        lines = axes.plot(bands.T, heights, "|-", color=ORANGE, linewidth=2, markersize=4)
        lines[0].set_label(f"{found.model_name}, 95%")
    axes.axvline(0, color=INK, linewidth=0.8, linestyle=":")
    step = -(-size // max(int(axes.get_position().height * axes.figure.bbox.height / 14), 1))
    axes.set_yticks(range(0, size, step), [plain(name, 20) for name in found.names[::step]])
    axes.set(xlim=limits, ylim=(size - 0.4, -0.4 - 0.3 * min(size, 8)))
    legend(axes, "upper right", canvas.off_scale(canvas.beyond(distances, limits).sum()))


def draw_estimates(axes: Axes, found: Estimates) -> None:
    """One panel: a histogram for one coefficient, an ellipse for two, and strips for more."""
    if np.isnan(found.least_squares).all() and found.mean is None:
        dress(axes, TITLE)
        blank(axes, "No group has an estimate")
    elif len(found.names) == 1:
        _draw_one(axes, found)
    elif len(found.names) == 2:
        hidden = _draw_pair(axes, found, [0, 1])
        axes.set_title(TITLE, loc="left", fontsize=11)
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.25 * (high - low))
        legend(axes, "upper right", canvas.off_scale(hidden))
    else:
        _draw_strips(axes, found)


def estimates_figure(found: Estimates) -> Figure:
    """Like `draw_estimates`, but with every pair where there are three or four coefficients."""
    size = len(found.names)
    if not 2 < size <= MOST_PAIRED or np.isnan(found.least_squares).all():
        figure = canvas.new_figure(6.4, max(4.8, 1.5 + 0.25 * size))
        draw_estimates(figure.subplots(), found)
        return figure
    figure = canvas.new_figure(3.6 * (size - 1), 3.2 * (size - 1))
    grid, hidden = figure.add_gridspec(size - 1, size - 1), 0
    for row, column in np.transpose(np.tril_indices(size - 1)).tolist():
        hidden += _draw_pair(figure.add_subplot(grid[row, column]), found, [column, row + 1])
    figure.suptitle(TITLE)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="center", bbox_to_anchor=(0.78, 0.78), frameon=False,
        title=canvas.off_scale(hidden),
    )  # fmt: skip
    return figure
