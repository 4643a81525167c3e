"""Plots that check the errors: how their variances differ by group, and their normality."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from fabjax.reports.plots import canvas
from fabjax.reports.plots.canvas import BLUE, GREEN, GREY, INK, ORANGE, blank, dots, dress, legend

MOST_POINTS = 1000


class VarianceNodes(NamedTuple):
    """A discrete distribution of the true variance. The weights sum to 1."""

    values: np.ndarray
    weights: np.ndarray


def mean_square_cdf(edges: np.ndarray, df: np.ndarray, model: VarianceNodes) -> np.ndarray:
    """Give the share of mean squares expected below each edge, among groups with these `df`."""
    typical = np.quantile(df, (np.arange(100) + 0.5) / 100, method="inverted_cdf")
    distinct, counts = np.unique(df if len(df) <= 100 else typical, return_counts=True)
    half = distinct[:, None, None] / 2
    below = special.gammainc(half, half * edges[:, None] / model.values) @ model.weights
    return counts @ below / counts.sum()


def draw_variances(
    axes: Axes, mean_squares: np.ndarray, df: np.ndarray, models: Mapping[str, VarianceNodes]
) -> None:
    """Draw a histogram of rss / df, and the counts that each model expects with sampling noise."""
    dress(axes, "Residual variances", "Residual mean square", "Groups")
    known = (df > 0) & np.isfinite(mean_squares)
    if not known.any():
        return blank(axes, "No group has residuals")
    mean_squares, df = mean_squares[known], df[known]
    centres = {name: model.values @ model.weights for name, model in models.items()}
    low, high = canvas.view_with_near(mean_squares, centres.values(), 0.0)
    edges = np.linspace(max(low, 0), high, int(np.clip(1.5 * np.sqrt(len(df)), 10, 60)) + 1)
    counts = np.histogram(mean_squares, edges)[0]
    axes.stairs(counts, edges, fill=True, color=GREY, label="Observed")
    # A window as wide as a bin slides along in quarter steps.
    fine = np.linspace(edges[0], edges[-1], 4 * len(counts) + 1)
    styles = ((BLUE, "-"), (ORANGE, "--"), (GREEN, "-."), (INK, ":"))
    for (name, model), (colour, dashes) in zip(models.items(), styles, strict=False):
        below = len(df) * mean_square_cdf(fine, df, model)
        label = name if below[-1] > len(df) / 2 else f"{name}, about {centres[name]:.3g}"
        axes.plot(fine[2:-2], below[4:] - below[:-4], dashes, color=colour, label=label)
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    legend(axes, "upper right", canvas.off_scale(len(df) - counts.sum()))


def draw_qq(
    axes: Axes, residuals: np.ndarray, title: str, reference: np.ndarray | None = None
) -> None:
    """Draw standardised residuals against normal quantiles, or those of a `reference` sample."""
    dress(axes, title, "Quantile under normal errors", "Standardised residual")
    count = len(residuals)
    if not count:
        return blank(axes, "No group has residuals")
    ranks = np.arange(count)
    if count > MOST_POINTS:
        # Evenly spaced in log odds, so that the tails keep every point.
        reach = np.log(2 * count)
        spaced = special.expit(np.linspace(-reach, reach, MOST_POINTS))
        ranks = np.unique((count * spaced).astype(int))
    shares = (ranks + 0.5) / count
    if reference is None:
        expected = special.ndtri(shares)
    else:
        expected = np.sort(reference)[(shares * len(reference)).astype(int)]
    dots(axes, expected, np.sort(residuals)[ranks], BLUE)
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.7)
