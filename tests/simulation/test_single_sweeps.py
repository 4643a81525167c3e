import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import fabjax
from experiments.benchmarks import recipe
from fabjax.core.null import plane
from fabjax.simulation import variates
from tests.simulation.helpers import compiling_nothing


def assert_rates(table, expected, replicates):
    expected = np.asarray(expected, float)
    limit = 4 * np.sqrt(expected * (1 - expected) / replicates)
    assert len(table) and (np.abs(table["rejection_rate"] - expected) <= limit).all()


def noncentral_f(n, p, effect, alpha):
    return stats.ncf.sf(stats.f.isf(alpha, p, n - p), p, n - p, effect**2)


def cone_power(n, effect, angle, alpha):
    """A doubly noncentral t: the effect across the cone's axis inflates the denominator."""
    along, across = effect * np.cos(np.radians(angle)), effect * np.sin(np.radians(angle))
    df, critical = n - 1 + 2 * np.arange(40), stats.t.isf(alpha, n - 1)
    weights = stats.poisson.pmf(np.arange(40), across**2 / 2)
    return weights @ stats.nct.sf(critical * np.sqrt(df / (n - 1)), df, along)


def recipe_power(X, beta, prior, alpha=0.05, draws=400_000):
    """By the paper's recipe. Its standard error is at most 0.003 in the cases here."""
    noise = np.random.default_rng(5).standard_normal((2, draws, len(X))) * prior[2] ** 0.5
    noise[1] += X @ beta
    null, shifted = (
        recipe.statistic(y / np.linalg.norm(y, axis=1)[:, None], X, *prior) for y in noise
    )
    return np.mean(shifted > np.quantile(null, 1 - alpha))


def test_the_table_has_the_grids_columns(single, single_table):
    assert list(single_table) == [*single["grid"], "test", "rejection_rate", "standard_error"]
    assert len(single_table.drop_duplicates([*single["grid"], "test"])) == 72 * 4
    rate = single_table["rejection_rate"]
    np.testing.assert_allclose(single_table["standard_error"] ** 2, rate * (1 - rate) / 530_000)


def test_every_level_is_nominal(single, single_table):
    null = single_table.query("effect == 0 and (n > p or test != 'f')")
    assert_rates(null, null["alpha"], single["replicates"])


def test_f_matches_the_noncentral_f(single, single_table):
    rows = single_table.query("test == 'f' and effect > 0 and n > p")
    assert_rates(rows, noncentral_f(rows.n, rows.p, rows.effect, rows.alpha), single["replicates"])
    assert (single_table.query("test == 'f' and n <= p")["rejection_rate"] == 0).all()


def test_cone_matches_the_noncentral_t(single, single_table):
    rows = single_table.query("test == 'cone' and effect > 0")
    expected = [cone_power(row.n, row.effect, row.angle, row.alpha) for row in rows.itertuples()]
    assert_rates(rows, expected, single["replicates"])


@pytest.mark.large
def test_fab_matches_power(single, single_table):
    rows = single_table.query("test == 'fab' and effect > 0 and n == 10 and p == 3")
    prior = fabjax.Prior([2.0, 0, 0], 0.5 * np.eye(3), 1.0)
    expected = [
        fabjax.power(np.eye(10, 3), [2 * np.cos(angle), 2 * np.sin(angle), 0], 1.0, prior, alpha)
        for angle, alpha in zip(np.radians(rows.angle), rows.alpha, strict=True)
    ]
    assert_rates(rows, expected, single["replicates"])


def test_fab_matches_the_papers_recipe_at_rank_8(single_table):
    row = single_table.query("test == 'fab' and effect > 0 and n == 10 and p == 8 and angle == 60")
    axes = np.eye(8)
    expected = recipe_power(np.eye(10, 8), axes[0] + 3**0.5 * axes[1], (2 * axes[0], axes / 2, 1))
    assert row.query("alpha == 0.05")["rejection_rate"].item() == pytest.approx(expected, abs=0.005)


def test_new_values_compile_nothing_and_extreme_cells_keep_their_level(single, single_table):
    grid = {"n": [2, 3, 5000], "p": [1, 2, 200], "effect": 0, "prior_effect": [0.01, 30]}
    grid |= {"gamma": [0, 1e4], "alpha": [0.5, 0.001]}
    with compiling_nothing():
        table = fabjax.sweep(single | {"grid": grid, "replicates": 200_000}).query("test != 'f'")
    assert_rates(table, table["alpha"], 200_000)


def test_a_prior_of_mean_zero_is_the_f_test_and_a_cov_of_zero_the_cone_test(single):
    grid = {"n": [6, 30], "p": [1, 5], "effect": 2, "prior_effect": [0, 2], "gamma": [0, 3]}
    table = fabjax.sweep(single | {"grid": grid, "replicates": 100_000})
    rates = table.pivot(index=list(grid), columns="test", values="rejection_rate")
    for chosen, test in (("prior_effect == 0 and gamma > 0", "f"), ("gamma == 0", "cone")):
        np.testing.assert_allclose(
            rates.query(chosen)["fab"], rates.query(chosen)[test], atol=1.1e-5
        )


def test_the_quadrature_finds_the_critical_score_of_the_f_test():
    """At mean 0 the score is -(n/2) log(1 - |u|^2 gamma / (1 + gamma))."""
    n, rank = np.array([3, 10, 21, 200, 200]), np.array([2, 3, 20, 1, 20])
    alpha, ones = np.array([0.5, 0.05, 0.01, 1e-6, 0.05]), np.ones(5)
    cells = plane.Setting(n, rank, 0 * ones, ones, 0 * ones, alpha)
    scores = plane.plane_scores(cells, ("afab", "fab"), False)["fab"]
    length = -2 * np.expm1(-2 * plane.critical_scores(scores, cells) / n)
    np.testing.assert_allclose(stats.beta.sf(length, rank / 2, (n - rank) / 2), alpha, rtol=1e-4)


@pytest.mark.parametrize("df", [1, 2, 7.5, 10**6])
def test_chi_squared_variables_have_the_right_law(df):
    normal = np.linspace(-5, 5, 101)
    values = variates.chi_square(variates.chi_square_rule(df), normal)
    np.testing.assert_allclose(stats.chi2.cdf(values, df), special.ndtr(normal), atol=5e-6)


def test_a_hedge_in_float32_rescues_the_contrary_effect():
    """The reference is the weighted sum of two likelihood ratios, each by the recipe."""
    grid = {"n": [3, 15], "p": 3, "effect": [0, 5], "angle": 180, "prior_effect": 2, "gamma": 0.1}
    spec = {"kind": "single", "replicates": 200_000, "tests": ["fab"], "dtype": "float32"}
    table = fabjax.sweep(spec | {"grid": grid | {"hedge": [0, 0.1]}})
    assert_rates(table.query("effect == 0"), 0.05, 200_000)
    plain, hedged = table.query("effect == 5 and n == 15")["rejection_rate"]

    y = np.random.default_rng(2).standard_normal((2, 200_000, 15))
    y[1, :, 0] -= 5
    unit, ratio = (y / np.linalg.norm(y, axis=2, keepdims=True)).reshape(-1, 15), 0
    for weight, length, gamma in ((0.9, 2.0, 0.1), (0.1, 0.0, 8.0)):
        log_ratio = recipe.statistic(
            unit, np.eye(15, 3), np.eye(3)[0] * length, gamma * np.eye(3), 1
        )
        ratio += weight * np.exp(log_ratio - length**2 / (2 + 2 * gamma)) * (1 + gamma) ** -1.5
    null, shifted = ratio.reshape(2, -1)
    assert plain < 0.001
    assert hedged == pytest.approx(np.mean(shifted > np.quantile(null, 0.95)), abs=0.008)


DESIGN = np.random.default_rng(0).standard_normal((9, 3)) * [1, 100, 0.01]
OWN = {"kind": "single", "replicates": 40_000, "tests": ["f", "cone", "fab"]}


def explained(u, X, prior):
    return ((u @ np.linalg.qr(DESIGN)[0]) ** 2).sum()


def test_own_design_prior_and_statistic():
    prior = (np.array([1.0, 0.01, 50]), np.diag([2.0, 0, 1e3]), 4.0)
    spec = OWN | {"grid": {"effect": [0, 2.5]}}
    table = fabjax.sweep(
        spec, design=DESIGN, prior=fabjax.Prior(*prior), statistics={"mine": explained}
    )
    assert_rates(table.query("effect == 0"), 0.05, 40_000)
    rows = table.query("effect > 0").set_index("test")
    f_power = noncentral_f(9, 3, 2.5, 0.05)
    assert_rates(
        rows.loc[["f", "cone", "mine"]], [f_power, cone_power(9, 2.5, 0, 0.05), f_power], 40_000
    )
    beta = prior[0] * 2.5 * 2 / np.linalg.norm(DESIGN @ prior[0])
    assert rows["rejection_rate"]["fab"] == pytest.approx(
        recipe_power(DESIGN, beta, prior), abs=0.012
    )
    rate = rows["rejection_rate"]["mine"]
    assert 1 < rows["standard_error"]["mine"] / np.sqrt(rate * (1 - rate) / 40_000) < 1.3


def test_own_generator_with_parameters_and_a_design_short_of_full_rank(single_table):
    def scaled(key, X, beta, cell):
        return X @ beta + cell["sd"] * jax.random.normal(key, (len(X),))

    design = np.random.default_rng(1).standard_normal((10, 3))
    designs = {"aliased": np.column_stack([design, design[:, 0] - design[:, 2]])}
    spec = OWN | {
        "tests": ["afab", "fab"],
        "grid": {"effect": 6, "angle": 60, "prior_effect": 2, "gamma": 0.5},
    }
    table = fabjax.sweep(spec, design=designs, generator=scaled, parameters={"sd": [3, 1e9]})
    same = single_table.query(
        "n == 10 and p == 3 and effect == 2 and angle == 60 and alpha == 0.05"
    )
    assert_rates(table, [*same["rejection_rate"][2:], 0.05, 0.05], 37_000)
    assert list(table["design"].unique()) == ["aliased"]


def test_a_generator_that_gives_nan_is_reported():
    spec = OWN | {"tests": ["f"], "grid": {"n": 3, "p": 1, "prior_effect": 1, "gamma": 1}}
    with pytest.raises(fabjax.InputError, match="'f' was NaN in the cell"):
        fabjax.sweep(
            spec, generator=lambda key, X, beta, cell: jnp.nan * jax.random.normal(key, (3,))
        )
