"""Plots of the groups' estimates beside the linking model of their true values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fabjax.reports.plots import canvas
from fabjax.reports.plots.canvas import BLUE, GREEN, GREY, INK, ORANGE, dots, dress, legend, plain

MOST_PAIRED = 4
TITLE = "Estimates and the linking model"
_RADIUS = {1: 1.959964, 2: 2.447747}
"""The radius of the ball that holds 95% of a standard normal, by dimension."""
COLOURS = (ORANGE, BLUE, GREEN, "#CC79A7", "#E69F00", "#56B4E9")
"""A mixture's components take these colours in turn."""


class Normal(NamedTuple):
    """The linking model, or one part of a mixture. "null" and "wide" get no outline."""

    name: str
    weight: float
    mean: np.ndarray
    cov: np.ndarray


class Estimates(NamedTuple):
    names: Sequence[str]
    least_squares: np.ndarray
    """Of shape (groups, coefficients), like `shrunken`, with NaN for no estimate."""
    shrunken: np.ndarray
    null: np.ndarray
    normals: Sequence[Normal]
    belongs: np.ndarray | None = None
    """Under a mixture, the name of each group's likeliest part."""
    source: str = "Least squares"


def ellipse(centre: np.ndarray, cov: np.ndarray, radius: float) -> np.ndarray:
    """Give points of shape (2, 181) at this Mahalanobis distance from the centre.

    A singular cov gives a line segment.
    """
    sizes = np.sqrt(np.maximum(np.diag(cov), 0))
    correlation = np.clip(cov[0, 1] / sizes[0] / sizes[1], -1, 1) if sizes.all() else 0.0
    angles = np.linspace(0, 2 * np.pi, 181)
    circle = np.cos([angles, angles - np.arccos(correlation)])
    return centre[:, None] + radius * sizes[:, None] * circle


def _outlined_normals(found: Estimates) -> list[tuple[Normal, str, str]]:
    """List the normals that get an outline, each with its colour and its label."""
    if found.belongs is None:
        return [(normal, ORANGE, f"{normal.name}, 95%") for normal in found.normals]
    return [
        (normal, COLOURS[k % len(COLOURS)], f"Component {normal.name}: {normal.weight:.0%}")
        for k, normal in enumerate(found.normals[1:-1])
    ]


def _clouds(found: Estimates) -> list[tuple[np.ndarray, str, str]]:
    """Split the groups into sets of one colour. Give each set's mask, colour and label."""
    if found.belongs is None:
        return [(np.ones(len(found.least_squares), bool), GREY, found.source)]
    null, wide = found.normals[0], found.normals[-1]
    return [
        (found.belongs == null.name, GREY, f"Null groups: {null.weight:.0%}"),
        *(
            (found.belongs == normal.name, colour, "")
            for normal, colour, _ in _outlined_normals(found)
        ),
        (found.belongs == wide.name, INK, f"Wide part: {wide.weight:.1%}"),
    ]


def _has_shrunken(found: Estimates) -> bool:
    """Tell whether to draw the shrunken estimates. Under a mixture, its parts use the colours."""
    return found.belongs is None and bool(np.isfinite(found.shrunken).any())


def _band(normal: Normal, radius: float) -> np.ndarray:
    """Give the mean minus and plus `radius` standard deviations, in shape (2, coefficients)."""
    return normal.mean + radius * np.sqrt(np.maximum(np.diag(normal.cov), 0)) * [[-1], [1]]


def _limits(found: Estimates, index: int) -> tuple[float, float]:
    bands = [_band(normal, _RADIUS[2])[:, index] for normal, *_ in _outlined_normals(found)]
    return canvas.view_with_near(found.least_squares[:, index], bands, found.null[index])


def _draw_one(axes: Axes, found: Estimates) -> None:
    """Draw a histogram of the estimates of one coefficient."""
    dress(axes, TITLE, plain(found.names[0]), "Groups")
    limits, values = _limits(found, 0), found.least_squares[:, 0]
    edges = np.linspace(*limits, int(np.clip(3 * np.sqrt(len(values)), 15, 80)))
    below = np.zeros(len(edges) - 1)
    for members, colour, label in _clouds(found):
        above = below + np.histogram(values[members & np.isfinite(values)], edges)[0]
        axes.stairs(above, edges, baseline=below, fill=True, color=colour, label=label)
        below = above
    top = max(int(below.max()), 1)
    if _has_shrunken(found):
        counts = np.histogram(found.shrunken[np.isfinite(found.shrunken)], edges)[0]
        axes.stairs(counts, edges, color=BLUE, linewidth=1.5, label="Shrunken")
        top = max(top, int(counts.max()))
    for k, (normal, colour, label) in enumerate(_outlined_normals(found)):
        height = [(1.07 + 0.04 * k) * top] * 2
        axes.plot(_band(normal, _RADIUS[1]), height, "|-", color=colour, linewidth=2, label=label)
    axes.axvline(found.null[0], color=INK, linewidth=0.8, linestyle=":", label="Null")
    axes.set(xlim=limits, ylim=(0, 1.7 * top))
    legend(axes, "upper right", canvas.off_scale(canvas.beyond(values, limits).sum()))


def _draw_pair(axes: Axes, found: Estimates, pair: list[int]) -> int:
    """Draw two coefficients against each other, and give the number of estimates off the axes."""
    dress(axes, "", *(plain(found.names[index]) for index in pair))
    limits = [_limits(found, index) for index in pair]
    x, y = found.least_squares[:, pair].T
    known = ~np.isnan(x + y)
    hidden = known & (canvas.beyond(x, limits[0]) | canvas.beyond(y, limits[1]))
    for members, colour, label in _clouds(found):
        shown = members & known & ~hidden
        dots(axes, x[shown], y[shown], colour, label, len(x))
    if _has_shrunken(found):
        dots(axes, found.shrunken[:, pair[0]], found.shrunken[:, pair[1]], BLUE, "Shrunken")
    for normal, colour, label in _outlined_normals(found):
        outline = ellipse(normal.mean[pair], normal.cov[np.ix_(pair, pair)], _RADIUS[2])
        if found.belongs is not None:  # Its groups have the same colour.
            axes.plot(*outline, color=INK, linewidth=3.4)
        axes.plot(*outline, color=colour, linewidth=1.8, label=label)
        axes.plot(*normal.mean[pair], "o", color=colour, markersize=4, markeredgecolor=INK)
    axes.plot(*found.null[pair], "+", color=INK, markersize=11, markeredgewidth=1.5, label="Null")
    axes.set(xlim=limits[0], ylim=limits[1])
    return int(hidden.sum())


def _draw_strips(axes: Axes, found: Estimates) -> None:
    """Draw a row for each coefficient, in units of its median distance from the null."""
    dress(axes, TITLE, "Distance from the null, over its median")
    groups, size = found.least_squares.shape
    distances, drawn = found.least_squares - found.null, _outlined_normals(found)
    known = [np.abs(column[np.isfinite(column)]) for column in distances.T]
    units = np.array([(np.median(each) if len(each) else 0) or 1.0 for each in known])
    rows = np.arange(size) + np.random.default_rng(0).uniform(-0.25, 0.25, (groups, 1))
    bands = [(_band(normal, _RADIUS[1]) - found.null) / units for normal, *_ in drawn]
    distances = distances / units
    limits = canvas.view_with_near(distances.ravel(), bands, 0.0)
    for members, colour, label in _clouds(found):
        dots(axes, distances[members].ravel(), rows[members].ravel(), colour, label, rows.size)
    if _has_shrunken(found):
        dots(axes, ((found.shrunken - found.null) / units).ravel(), rows.ravel(), BLUE, "Shrunken")
    for k, (band, (_, colour, label)) in enumerate(zip(bands, drawn, strict=True)):
        heights = np.tile(np.arange(size) + 0.36 + 0.3 * k / len(bands), (2, 1))
        axes.plot(band, heights, "|-", color=colour, linewidth=2, markersize=4)[0].set_label(label)
    axes.axvline(0, color=INK, linewidth=0.8, linestyle=":")
    step = -(-size // max(int(axes.get_position().height * axes.figure.bbox.height / 14), 1))
    axes.set_yticks(range(0, size, step), [plain(name, 20) for name in found.names[::step]])
    axes.set(xlim=limits, ylim=(size - 0.3, -0.4 - 0.3 * min(size, 8)))
    legend(axes, "upper right", canvas.off_scale(canvas.beyond(distances, limits).sum()))


def draw_estimates(axes: Axes, found: Estimates) -> None:
    """Draw one panel: a histogram for one coefficient, an ellipse for two, or strips for more."""
    if np.isnan(found.least_squares).all() and not found.normals:
        dress(axes, TITLE)
        canvas.blank(axes, "No group has an estimate")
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
    """Make a figure like `draw_estimates`, but show every pair of three or four coefficients."""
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
