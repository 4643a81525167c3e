"""The plots of results."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fabjax
from fabjax.analysis import figures


def analyse(labels, y, **options):
    data = pd.DataFrame({"g": labels, "y": np.asarray(y, float)})
    return fabjax.multigroup_test("y ~ 1", data, "g", **options)


@pytest.fixture(scope="module")
def means():
    rng = np.random.default_rng(0)
    codes = np.append(np.repeat(np.arange(40), 4), 40)
    y = rng.normal(1, 1, 41)[codes] + rng.normal(size=len(codes))
    return analyse([rf"$\g{code}$" for code in codes], y, intervals=True)


def line_named(axes, start):
    return next(line for line in axes.lines if line.get_label().startswith(start))


@pytest.mark.parametrize(
    ("kind", "name", "start", "panels"),
    [
        ("overview", "a.png", b"\x89PNG", 6),
        ("pvalues", "a.PDF", b"%PDF", 1),
        ("sorted", "a.b.svg", b"<?xml", 1),
        ("estimates", "a.png", b"\x89PNG", 1),
        ("variances", "a.png", b"\x89PNG", 1),
        ("qq", "a.png", b"\x89PNG", 9),
        ("intervals", "a.png", b"\x89PNG", 1),
    ],
)
def test_each_kind_is_written(means, tmp_path, kind, name, start, panels):
    assert len(means.plot(kind, tmp_path / name).axes) == panels
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert (tmp_path / name).read_bytes().startswith(start)


def test_the_overview_shows_the_table_and_the_prior(hsb_result):
    scatter, _, pair = hsb_result.plot().axes[:3]
    alone = hsb_result.table.query("p_fab <= 0.05 < p_f")[["p_f", "p_fab"]]
    np.testing.assert_array_equal(line_named(scatter, "FAB alone").get_xydata(), alone)
    offsets = line_named(pair, "Linking model").get_xydata() - hsb_result.prior.mean
    distances = (offsets @ np.linalg.inv(hsb_result.prior.cov) * offsets).sum(1)
    np.testing.assert_allclose(stats.chi2.cdf(distances, 2), 0.95, rtol=1e-6)


def test_the_pooled_qq_plot_has_the_reference_that_tiny_groups_need(means):
    expected, observed = means.plot("qq").axes[0].lines[0].get_xydata().T
    groups = means._source.design.y[:160].reshape(40, 4)
    np.testing.assert_allclose(observed, np.sort(stats.zscore(groups, axis=1), axis=None))
    # Among four normal values a standardised residual is uniform. The reference has 4,800.
    shares = stats.uniform.cdf(expected, -np.sqrt(3), 2 * np.sqrt(3))
    assert np.abs(shares - (np.arange(160) + 0.5) / 160).max() < stats.kstwo.isf(0.001, 4800)


@pytest.mark.parametrize(
    ("model", "name", "median"),
    [
        (fabjax.InverseGamma(4.0, 3.0), "inverse-gamma", stats.invgamma(4, scale=3).median()),
        (fabjax.FoldedNormal(0.0, 4.0, 0.5), "folded-normal", stats.halfnorm.median()),
        (fabjax.EmpiricalVariance([3.0, 1.0, 2.0]), "empirical", 2.0),
    ],
)
def test_each_variance_model_is_drawn(means, model, name, median):
    assert np.median(figures.variance_distribution(model).values) == pytest.approx(median, rel=0.01)
    prior = dataclasses.replace(means.prior, variance=model)
    result = dataclasses.replace(means, model=dataclasses.replace(means.model, prior=prior))
    labels = [line.get_label() for line in result.plot("variances").axes[0].lines]
    assert labels == [f"Fitted: {name}", "If constant"]


def test_a_result_with_nothing_to_test_says_so():
    result = analyse([1, 1, 2, 2], [0, 0, 0, 0], intervals=True)
    assert result.model is None
    figure = result.plot()
    figure.draw_without_rendering()
    remarks = [text.get_text() for axes in figure.axes for text in axes.texts]
    assert {"No group could be tested", "No group has an interval"} <= set(remarks)
    assert result.plot("qq").axes[0].texts[0].get_text() == "No group has residuals"


def test_one_group_of_huge_responses_is_drawn_without_a_model():
    result = analyse([1] * 4, np.array([1, 2, 4, 3]) * 1e200, intervals=True)
    figure = result.plot()
    figure.draw_without_rendering()
    assert result.model is None
    assert len(line_named(figure.axes[0], "Both").get_xdata()) == 1


def test_the_regions_edges_have_the_level_as_their_pvalue(hsb_result, tmp_path):
    axes = hsb_result.plot_region(1224, tmp_path / "region.png").axes[0]
    assert (tmp_path / "region.png").exists()
    outline = axes.collections[1].get_paths()[0]
    edge = outline.vertices
    assert outline.codes[-1] == outline.CLOSEPOLY
    assert np.median(np.abs(hsb_result.pvalue_at(1224, edge) - 0.05)) < 0.001

    rows = fabjax.load_hsb().pipe(lambda data: data[data["school"].astype(str) == "1224"])
    tested = np.column_stack([rows["minority"] == "Yes", rows["sex"] == "Male"])
    nuisance = np.column_stack([np.ones(len(rows)), rows["ses"]])
    full = np.linalg.lstsq(np.hstack([nuisance, tested]), rows["math"])[1]
    shifted = rows["math"].to_numpy()[:, None] - tested @ line_named(axes, "F").get_xydata().T
    f = (np.linalg.lstsq(nuisance, shifted)[1] / full - 1) * (len(rows) - 4) / 2
    np.testing.assert_allclose(stats.f.sf(f, 2, len(rows) - 4), 0.05)


def test_requests_that_cannot_be_drawn_are_refused(means, hsb_result, tmp_path):
    for call, message in [
        (lambda: hsb_result.plot("intervals"), "intervals=True"),
        (lambda: hsb_result.plot("pvalue"), "Did you mean 'pvalues'"),
        (lambda: hsb_result.plot("out.png"), "path='out.png'"),
        (lambda: hsb_result.plot(path=tmp_path / "a.gif"), "must end in .png, .pdf, .svg"),
        (lambda: hsb_result.plot(path=tmp_path / "no" / "a.png"), "no folder"),
        (lambda: hsb_result.plot_region("nowhere"), "Unknown group"),
        (lambda: hsb_result.plot_region(1433), "unbounded"),
        (lambda: means.plot_region(r"$\g0$"), "two coefficients"),
    ]:
        with pytest.raises(fabjax.InputError, match=message):
            call()
    assert not list(tmp_path.iterdir())
