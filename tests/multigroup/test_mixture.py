"""Fitted mixtures, against the populations that made the data and against SciPy's densities."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fabjax
from experiments import mixtures
from fabjax import InputError, Prior
from fabjax.core.priors.normal import normal_parts
from fabjax.tree_utils import take
from tests import oracles

QUICK = {"components": "auto", "method": "monte-carlo", "draws": 999}


def two_clusters(seed, groups=60, rows=6, slopes=(3, -3, 0)):
    """A third each of slopes near 3, near -3 and of 0."""
    rng = np.random.default_rng(seed)
    slopes = np.resize(slopes, groups) * rng.normal(1, 0.1, groups)
    g, x = np.repeat(np.arange(groups), rows), rng.normal(size=groups * rows)
    return pd.DataFrame({"g": g, "x": x, "y": slopes[g] * x + rng.normal(size=len(g)), "w": g % 7})


def analyse(data, **options):
    return fabjax.multigroup_test("y ~ 0 + x", data, "g", **{"components": "auto"} | options)


@pytest.fixture(scope="module")
def result():
    return analyse(two_clusters(0), intervals=True)


@pytest.fixture(scope="module")
def separated():
    population = mixtures.Population(0.4, 8.0, clusters=3, sd=1.0)
    data, real = population.draw(np.random.default_rng(0), 1000)
    return population, data, real, fabjax.multigroup_test(mixtures.FORMULA, data, "g", **QUICK)


@pytest.mark.large
def test_a_well_separated_mixture_is_recovered(separated):
    population, _, real, result = separated
    *parts, (wide, _) = normal_parts(result.prior)
    assert wide < 0.01 and result.model.null_share == pytest.approx(0.4, abs=0.01)
    np.testing.assert_allclose(parts[0][1].variance.values, [1], atol=0.06)
    weights, means, covs = map(np.array, zip(*((w, p.mean, p.cov) for w, p in parts), strict=True))
    nearest = (means @ population.means().T).argmax(1)
    for k, mean in enumerate(population.means()):  # Chance may split a cluster in two.
        own, gaps = weights * (nearest == k), means - mean
        assert own.sum() == pytest.approx(1 / 3, abs=0.06)
        np.testing.assert_allclose(np.average(means, 0, own), mean, atol=0.3)
        spread = np.average(covs + gaps[:, None] * gaps[..., None], 0, own)
        np.testing.assert_allclose(spread, np.eye(3), atol=0.6)
    assert ((result.membership["component"] != "null") == real).mean() > 0.98


@pytest.mark.large
@pytest.mark.oldest
def test_the_log_likelihood_is_that_of_the_rows(separated):
    _, data, _, result = separated
    X = np.stack([data[f"x{j}"] for j in range(3)], 1).reshape(1000, 8, 3)
    share, variance = result.model.null_share, result.prior.priors[0].variance.values[0]
    parts = [(w * (1 - share), p.mean, p.cov) for w, p in normal_parts(result.prior)]
    terms = [
        [
            np.log(w)
            + stats.multivariate_normal.logpdf(y, x @ m, x @ c @ x.T + variance * np.eye(8))
            for w, m, c in [*parts, (share, np.zeros(3), np.zeros((3, 3)))]
        ]
        for y, x in zip(data["y"].reshape(1000, 8), X, strict=True)
    ]
    assert result.model.loglik == pytest.approx(special.logsumexp(terms, 1).sum(), abs=1e-6)
    np.testing.assert_allclose(
        result.membership["null"], special.softmax(terms, 1)[:, -1], atol=1e-9
    )


@pytest.mark.large
def test_units_row_order_and_recoding_change_nothing(separated):
    _, data, _, result = separated
    table = pd.DataFrame(data).sample(frac=1, random_state=0)
    table[["x0", "x1", "x2"]] @= np.array([[1e3, 2, 0], [0, 1e-3, 5], [-1, 4, 1]])
    other = fabjax.multigroup_test(mixtures.FORMULA, table.assign(y=table.y * 1e-7), "g", **QUICK)
    np.testing.assert_allclose(other.table["log_lr"], result.table["log_lr"], atol=1e-3)


@pytest.mark.large
@pytest.mark.parametrize("name", mixtures.POPULATIONS)
def test_null_groups_are_rejected_at_the_nominal_rate(name):
    data, real = mixtures.POPULATIONS[name].draw(np.random.default_rng(3), 1000)
    table = fabjax.multigroup_test(mixtures.FORMULA, data, "g", **QUICK | {"draws": 7999}).table
    assert stats.binomtest((table.p_fab[~real] <= 0.05).sum(), (~real).sum(), 0.05).pvalue > 0.003
    assert stats.kstest(table.p_fab[~real], "uniform").pvalue > 0.003
    assert (table.p_fab[real] <= 0.05).mean() > (table.p_f[real] <= 0.05).mean() + 0.1


@pytest.mark.large
def test_the_level_holds_with_ten_groups():
    tables = (analyse(two_clusters(seed, 10, slopes=(3, 0, 0))) for seed in range(60))
    p = np.concatenate([each.table.p_fab[np.arange(10) % 3 > 0] for each in tables])
    assert stats.binomtest((p <= 0.05).sum(), len(p), 0.05).pvalue > 0.01
    assert stats.kstest(p, "uniform").pvalue > 0.01


@pytest.mark.large
@pytest.mark.parametrize("responses", [0.0, 1e200, [5, -3, 1e6, 0, 2, 1], np.nan])
def test_a_groups_responses_do_not_reach_its_prior(result, responses):
    data = two_clusters(0)
    data.loc[data.g == 4, "y"] = responses
    other = analyse(data).priors
    # Missing responses drop rows of the design, which only moves the whitening.
    tolerance = 1e-3 if responses is np.nan else 0
    for old, new in zip(*map(jax.tree.leaves, (result.priors, other)), strict=True):
        np.testing.assert_allclose(new[4], old[4], rtol=tolerance)
    assert not np.array_equal(other.weights[5], result.priors.weights[5])


@pytest.mark.large
def test_the_pure_functions_give_the_tables_pvalues_and_a_gradient(result):
    data = two_clusters(0)
    y, X = data.y.to_numpy().reshape(60, 6), data.x.to_numpy().reshape(60, 6, 1)

    def first_mean(y):
        priors = fabjax.held_out_priors(fabjax.summarise(y, X), components="auto")
        return priors.priors[0].mean[0, 0], priors

    step = np.random.default_rng(0).normal(size=y.shape)
    work = jax.jit(jax.vmap(jax.value_and_grad(first_mean, has_aux=True)))
    (values, priors), slopes = jax.device_get(work(y + np.multiply.outer([0, 3e-3, -3e-3], step)))
    found = fabjax.group_pvalues(result.summaries, take(priors, 0))
    np.testing.assert_allclose(found.p_fab, result.table.p_fab, rtol=1e-4)
    assert (slopes[0] * step).sum() == pytest.approx((values[1] - values[2]) / 6e-3, rel=0.01)
    assert not slopes[0, ::10].any()


@pytest.mark.large
def test_intervals_agree_with_the_tests_and_null_groups_shrink_to_the_null(result):
    table = result.table
    assert (((table.ci_low > 0) | (table.ci_high < 0)) == (table.p_fab < 0.05)).all()
    nulls = result.estimates[2::3]
    assert nulls.shrunken.abs().median() < 0.06 < nulls.estimate.abs().median() / 4
    assert (nulls.shrunken.abs() < 1.96 * nulls.shrunken_error).all()
    pd.testing.assert_frame_equal(analyse(two_clusters(0), intervals=True).table, table)


@pytest.mark.large
def test_the_summary_and_the_plot_show_each_part(result):
    assert result.model.components["component"].tolist() == ["null", "1", "2", "wide"]
    nulls = (result.membership["component"] == "null").sum()
    assert (
        "A mixture of 2 components" in result.summary() and f"null ({nulls} g" in result.summary()
    )
    labels = result.plot("estimates").axes[0].get_legend_handles_labels()[1]
    assert {"Null groups", "Component 1", "Component 2"} <= {each.split(":")[0] for each in labels}


@pytest.mark.large
def test_a_saved_mixture_tests_new_groups_under_its_components(result, tmp_path):
    path, new = tmp_path / "model.json", two_clusters(1, 3)
    result.model.save(path)
    loaded = fabjax.load_linking_model(path)
    assert json.loads(path.read_text())["version"] == 8
    assert loaded.summary() == result.model.summary()
    for (_, rows), found in zip(new.groupby("g"), loaded.test(new).table.log_lr, strict=True):
        y, X = rows.y.to_numpy(), rows[["x"]].to_numpy()
        terms = [
            np.log(w * v) + oracles.log_ratio(y, X, part.mean, part.cov, value)
            for w, part in normal_parts(result.prior)
            for value, v in zip(part.variance.values, part.variance.weights, strict=True)
        ]
        assert found == pytest.approx(special.logsumexp(terms), abs=1e-7)
    path.write_text(path.read_text().replace('"null_share": 0.', '"null_share": 1.'))
    with pytest.raises(InputError, match=r"damaged.*null_share"):
        fabjax.load_linking_model(path)


@pytest.mark.large
def test_covariates_and_a_null_value_move_each_component(tmp_path):
    data = two_clusters(2)
    data["y"] += data.x * (10 + np.where(data.g % 3 == 0, data.w, 0))
    model = fabjax.fit_linking_model("y ~ 0 + x", data, "g", "x = 10", components=2, linking="w")
    model.save(tmp_path / "model.json")
    parts = json.loads((tmp_path / "model.json").read_text())["parts"]
    found = sorted(np.ravel(part["coefficients"]).tolist() for part in parts)
    np.testing.assert_allclose(found, [[7, 0], [10, 0], [13, 1]], atol=0.5)
    belongs = fabjax.load_linking_model(tmp_path / "model.json").test(data).membership
    assert ((belongs["component"] == "null") == (np.arange(60) % 3 == 2)).mean() > 0.9

    few = two_clusters(0, 8).assign(y=lambda rows: rows.y + 1e3 * rows.x * (rows.g == 0))
    small = fabjax.fit_linking_model("y ~ 0 + x", few, "g", components=2, linking="w")
    assert "fewer than the 2 asked for, because too few groups" in small.notes[0]


@pytest.mark.large
def test_a_wild_group_gets_no_component_and_one_normal_points_here():
    data = two_clusters(0)
    data["y"] += 1e3 * data.x * (data.g == 7)
    result = analyse(data)
    assert result.membership["component"][7] == "wide"
    assert result.model.components["mean"].abs().max() < 4
    assert "components='auto'" in analyse(data, components=1, statistic="cone").notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 0}, "from 1 to 20"),
        ({"components": True}, "whole number"),
        ({"components": "many"}, "'auto' or a number"),
        ({"estimator": "moments"}, "needs estimator='ml'"),
        ({"variances": "inverse-gamma"}, "fits its own variances"),
        ({"prior": Prior([1], [[1]], 1)}, "leave out components"),
        ({"estimator": print}, "leave out components"),
    ],
)
def test_combinations_that_cannot_work_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        analyse(two_clusters(0), **options)


@pytest.mark.large
def test_the_command_line_takes_components(command_line, result):
    two_clusters(0).to_csv("data.csv")
    flags = ["--formula", "y ~ 0 + x", "--group", "g", "--components", "auto", "--output", "p.csv"]
    assert command_line("test", "data.csv", *flags)[0] == 0
    np.testing.assert_allclose(pd.read_csv("p.csv").p_fab, result.table.p_fab, rtol=1e-4)
