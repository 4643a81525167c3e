"""The plots of plain arrays. Rendering is part of each test, since warnings are errors."""

import io

import numpy as np
import pytest
from scipy import stats

from fabjax.reports.plots import canvas, estimates, intervals, pvalues, residuals


def drawn(draw, *arguments):
    axes = canvas.new_figure(4, 3).subplots()
    draw(axes, *arguments)
    axes.figure.draw_without_rendering()
    return axes


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_zero_pvalues_stay_in_view_and_are_counted():
    p_f, p_fab = np.array([[0, 0.2, 0.01, 0.5, np.nan], [0, 0.01, 0.9, 1, 0.5]])
    axes = drawn(pvalues.draw_pvalues, p_f, p_fab, 0.05)
    assert legend_of(axes)[:4] == ["Neither rejects: 1", "Both: 1", "FAB alone: 1", "F alone: 1"]
    assert axes.lines[1].get_xydata().tolist() == [[pvalues.FLOOR, pvalues.FLOOR]]
    assert axes.get_xlim()[0] < pvalues.FLOOR
    assert "1e-16" in axes.get_legend().get_title().get_text()


def test_sorted_plot_of_75000_groups_counts_as_scipy_does_and_stays_small():
    p_fab = np.random.default_rng(0).uniform(size=75_000) ** 2
    axes = drawn(pvalues.draw_sorted, np.full(75_000, np.nan), p_fab, 0.1)
    found = (stats.false_discovery_control(p_fab) <= 0.1).sum()
    assert legend_of(axes)[:2] == ["F: 0 of 0 found", f"FAB: {found:,} of 75,000 found"]
    axes.figure.savefig(buffer := io.BytesIO(), format="svg")
    assert buffer.tell() < 200_000


def test_ellipse_lies_at_its_mahalanobis_distance():
    cov, centre = np.array([[4e10, -1.2], [-1.2, 1e-10]]), np.array([3.0, 0.0])
    offsets = estimates.ellipse(centre, cov, 2.0) - centre[:, None]
    np.testing.assert_allclose((offsets * np.linalg.solve(cov, offsets)).sum(0), 4)


@pytest.mark.parametrize("direction", [(1.0, -2.0), (0.0, 1.0), (0.0, 0.0)])
def test_a_singular_cov_gives_a_segment(direction):
    outline = estimates.ellipse(np.zeros(2), np.outer(direction, direction), 1.0)
    np.testing.assert_allclose(outline[0] * direction[1], outline[1] * direction[0], atol=1e-12)
    np.testing.assert_allclose(outline.max(1), np.abs(direction), atol=1e-12)


@pytest.mark.parametrize(
    ("size", "panels", "fitted"), [(1, 1, False), (2, 1, False), (3, 3, True), (12, 1, True)]
)
def test_a_wild_estimate_is_counted_and_does_not_set_the_scale(size, panels, fitted):
    values = np.random.default_rng(size).uniform(-1, 1, (50, size))
    values[0, 0], values[1] = 1e200, np.nan
    model = [estimates.Normal("Model", 1, np.zeros(size), np.eye(size) / 9)] * fitted
    names = [f"x{index}" for index in range(size)]
    found = estimates.Estimates(names, values, values / 2, np.zeros(size), model)
    figure = estimates.estimates_figure(found)
    figure.draw_without_rendering()
    assert len(figure.axes) == panels
    assert figure.axes[0].get_xlim()[1] < 10
    box = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    assert box.get_title().get_text().endswith("beyond the axes")


def test_expected_mean_squares_match_a_simulation():
    rng = np.random.default_rng(1)
    df = rng.choice([1, 4, 30], 100_000)
    squares = rng.choice([1.0, 5.0], len(df), p=[0.7, 0.3]) * rng.chisquare(df) / df
    model = residuals.VarianceNodes(np.array([1.0, 5.0]), np.array([0.7, 0.3]))
    edges = np.array([0.1, 1, 3, 8])
    observed = (squares[:, None] < edges).mean(0)
    np.testing.assert_allclose(residuals.mean_square_cdf(edges, df, model), observed, atol=0.007)


def test_a_thinned_qq_plot_keeps_both_extremes():
    values = np.random.default_rng(2).standard_t(3, 500_000)
    heights = drawn(residuals.draw_qq, values, "").lines[0].get_ydata()
    assert len(heights) <= residuals.MOST_POINTS
    assert (heights[0], heights[-1]) == (values.min(), values.max())


def test_many_intervals_are_thinned_and_infinite_ones_reach_the_edges():
    centres = np.linspace(-1, 1, 75_000)
    ends = centres[:, None] + [-1, 1]
    ends[0] = -np.inf, np.inf
    found = intervals.Intervals("b", range(75_000), centres, ends, ends, 0.0, 0.05)
    axes = drawn(intervals.draw_intervals, found)
    segments = np.array(axes.collections[1].get_segments())[:, :, 1]
    assert axes.get_xlabel().startswith("200 of 75,000 groups")
    assert segments[0].tolist() == [segments.min(), segments.max()]
    assert np.isfinite(segments).all()


@pytest.mark.parametrize(
    ("label", "shown"),
    [("$x$", "$x$"), (r"$\bad{$", r"$\bad{$"), ("a\nb", r"a\nb"), ("\u5b66 é", r"\u5b66 é")],
)
def test_labels_stay_literal(label, shown):
    axes = drawn(canvas.dress, canvas.plain(label))
    with canvas.matplotlib.rc_context({"svg.fonttype": "none"}):
        axes.figure.savefig(buffer := io.StringIO(), format="svg")
    assert f">{shown}</text>" in buffer.getvalue()


def test_a_figure_shows_in_a_notebook():
    assert canvas.new_figure(1, 1)._repr_png_().startswith(b"\x89PNG")
