import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fabjax
from experiments.benchmarks import recipe
from fabjax.simulation import figures, scenarios, variates
from fabjax.simulation.functions import in_dtype
from fabjax.simulation.runner.launches import Programs, local_budget
from tests.simulation.helpers import assert_near, work_for


def run(spec, grid, **options):
    return fabjax.sweep(spec | options | {"grid": spec["grid"] | grid})


@pytest.mark.large
def test_levels_hold_under_wrong_models_and_fab_gains_under_the_right_one(multigroup):
    table = run(multigroup, {"null_share": 0.25, "linking": ["normal", "bimodal"]})
    assert_near(table, "level", 0.05)
    power = table.query("linking == 'normal'").set_index("test")["power"]
    assert power["fab"] > power["f"] + 0.1
    wrong = {"errors": "spherical-t", "error_df": 2, "variance_spread": 1.5, "contrary_share": 0.3}
    assert_near(run(multigroup, wrong | {"null_share": 0.8, "linking": "t"}), "level", 0.05)


@pytest.mark.large
def test_holding_out_is_what_keeps_the_level(multigroup):
    grid, options = {"groups": 4, "null_share": 1}, {"replicates": 600}
    for holdout in ("loo", 2):
        table = run(multigroup, grid, holdout=holdout, **options)
        assert_near(table, "level", 0.05)
        assert table["power"].isna().all()
    leaky = run(multigroup, grid, holdout="none", **options).set_index("test").loc["fab"]
    assert leaky["level"] > 0.05 + 4 * leaky["level_error"]


@pytest.mark.oldest
@pytest.mark.large
def test_f_has_the_power_and_false_discovery_rate_of_theory(multigroup):
    """On independent p-values, the FDR of BH is alpha times the share of nulls."""
    grid = {"n": 40, "size_spread": 0, "effect": 0.5, "spread": 0, "alpha": 0.2}
    table = run(multigroup, grid, replicates=600).query("test == 'f'")
    lengths = stats.chi2.ppf((np.arange(2000) + 0.5) / 2000, 40)
    assert_near(table, "power", stats.ncf.sf(stats.f.isf(0.2, 2, 38), 2, 38, lengths / 4).mean())
    assert_near(table, "fdr", 0.1)
    share = table["rejection_rate"].item()
    independent = np.sqrt(share * (1 - share) / (12 * 600))
    assert table["standard_error"].item() == pytest.approx(independent, rel=0.1)


@pytest.mark.large
def test_groups_with_no_residuals_are_tested_by_fab_alone(multigroup):
    table = run(multigroup, {"groups": 16, "n": 2, "size_spread": 0}, replicates=150)
    assert table.query("test == 'f'")["rejection_rate"].item() == 0
    assert_near(table.query("test == 'cone'"), "level", 0.05)


@pytest.mark.large
def test_own_designs_generator_and_statistic_with_a_hedge():
    random = np.random.default_rng(0)
    designs = [random.standard_normal((rows, 1)) for rows in (4, 6, 9)]

    def generator(key, X, beta, cell):
        beta = beta.at[0].set(0)
        return (X @ beta[..., None])[..., 0] + cell["sd"] * jax.random.normal(
            key, X.shape[:2]
        ), beta

    table = fabjax.sweep(
        {"kind": "multigroup", "replicates": 400, "tests": ["f", "fab"], "draws": 199,
         "estimator": "moments", "grid": {"groups": 9, "null_share": 0, "hedge": 1}},
        design=designs,
        prior=fabjax.Prior([2.0], [[0.0]], 1.0),
        generator=generator,
        parameters={"sd": 2},
        statistics={"aligned": lambda u, X, prior: u @ X @ prior.mean},
    ).set_index("test")  # fmt: skip
    assert_near(table, "level", 0.05)
    sizes = [(len(X) - 1, np.linalg.norm(X)) for X in (3 * designs)[1:]]
    two_sided = np.mean(
        [stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, size**2) for df, size in sizes]
    )
    one_sided = np.mean([stats.nct.sf(stats.t.isf(0.05, df), df, size) for df, size in sizes])
    # A hedge of 1 leaves only the diffuse prior, whose test is the F-test.
    assert_near(table.loc[["f", "fab"]], "power", two_sided)
    assert_near(table.loc[["aligned"]], "power", one_sided)


@pytest.mark.large
def test_a_replicate_agrees_with_a_general_purpose_optimiser(multigroup):
    """Each group's log LR, with a prior that SciPy fits to the other groups' rows."""
    work = work_for(multigroup)
    budget = local_budget(work, None)
    steps = work.steps(range(1), budget)
    *_, found = next(Programs(steps, 16, budget, 0, "float64").results(range(1))).values()
    with_rows = steps["table"].static | {"most_rows": 12}
    step = steps["table"]._replace(static=with_rows, fetched=lambda table: table.rows)
    y, X, _, present = next(Programs({0: step}, 1, budget, 0, "float64").results(range(1)))[0]
    groups = [(y[0, g, :n], X[0, g, :n]) for g, n in enumerate(present[0].sum(1))]

    def prior(x):
        root = np.array([[x[2], 0], [x[3], x[4]]])
        return x[:2], root @ root.T, np.exp(x[5])

    def terms(x, y, X):
        mean, cov, variance = prior(x)
        total, deviation = X @ cov @ X.T + variance * np.eye(len(y)), y - X @ mean
        return np.linalg.slogdet(total)[1] + deviation @ np.linalg.solve(total, deviation)

    for held in (0, 11):
        others = groups[:held] + groups[held + 1 :]
        start = [0, 0, 0.5, 0, 0.5, 0]
        x = optimize.minimize(
            lambda x, rest: sum(terms(x, *each) for each in rest), start, (others,)
        ).x
        y, X = groups[held]
        statistic = recipe.statistic(y[None] / np.linalg.norm(y), X, *prior(x))[0]
        expected = statistic - terms(x, 0 * y, X) / 2 - recipe.log_radial(len(y), np.zeros(1))[0]
        assert found.log_lr[0, held] == pytest.approx(expected, abs=1e-3)


def test_rates_and_their_errors_from_known_p_values():
    p = np.array([[0.01, 0.02, 0.9], [0.04, 0.5, 0.001], [0.6, 0.7, 0.8]])
    null = np.array([[True, False, False], [True, True, False], [True, False, False]])
    findings = figures.Findings(p, stats.false_discovery_control(p, axis=1))
    found = pd.Series()
    for name, ratio in figures.ratios(findings, ~null[..., None], 0.05, p >= 0, p < 0).items():
        sums = figures.moments(np.array(ratio).T[:, None, None], None)
        found[name], found[f"{name}_error"] = figures.columns_of(sums[0], 3, None).values()
    rates = found[["rejection_rate", "level", "power", "fdr", "adjusted_power"]]
    np.testing.assert_allclose(rates, [4 / 9, 2 / 4, 2 / 5, 1 / 6, 2 / 5])
    assert found["fdr_error"] == pytest.approx(stats.sem([0.5, 0, 0]))


def test_the_laws_are_what_they_are_called():
    uniform, mode = jnp.asarray(np.random.default_rng(0).random((2, 50_000))), 0.91**0.5
    known = {
        "normal": stats.norm.cdf,
        "t": stats.t(5, scale=0.6**0.5).cdf,
        "laplace": stats.laplace(scale=0.5**0.5).cdf,
        "skewed": stats.expon(-1).cdf,
        "bimodal": lambda x: (stats.norm.cdf(x, mode, 0.3) + stats.norm.cdf(x, -mode, 0.3)) / 2,
    }
    for name, cdf in known.items():
        drawn = variates.draw_law(uniform, (name,), 0, 5.0)
        assert stats.kstest(np.asarray(drawn), cdf).pvalue > 0.001, name


def test_clusters_outliers_and_wild_groups_are_drawn_as_described(multigroup):
    grid = {
        "groups": 4000,
        "n": 3,
        "p": 3,
        "null_share": 0,
        "effect": 5,
        "spread": 0,
        "clusters": 3,
    }
    grid |= {"outlier_share": 0.1, "wild_share": 0.05}
    work = work_for(multigroup | {"grid": grid})
    (scenario,) = in_dtype(work.population.step(work.spec.grid.cell(0)).data, "float64")
    _, beta, sigma = jax.device_get(jax.jit(scenarios.draw_groups)(scenario, jax.random.key(0)))
    usual = np.isclose(np.linalg.norm(beta, axis=1), 5)
    means, counts = np.unique(beta[usual].round(8), axis=0, return_counts=True)
    np.testing.assert_allclose(means @ means.T, 25 * (1.5 * np.eye(3) - 0.5), atol=1e-6)
    np.testing.assert_allclose(
        [*counts / 4000, (sigma == 300).mean()], [0.3] * 3 + [0.05], atol=0.02
    )
    assert beta[~usual].std() == pytest.approx(20, rel=0.08)


@pytest.mark.large
def test_a_mixture_keeps_the_level_and_its_power_beside_wild_groups(multigroup):
    grid = {"groups": 64, "p": 1, "effect": 0.8, "spread": 0.1, "wild_share": 0.05}
    table = run(multigroup, grid, components=2, holdout=2, replicates=60, tests=["f", "fab"])
    assert_near(table, "level", 0.05)
    assert table["power"][1] > table["power"][0] + 0.08
