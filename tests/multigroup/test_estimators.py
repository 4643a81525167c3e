import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fabjax
from tests import oracles
from tests.oracles import large

RECIPES = [
    ("ml", "constant"),
    ("ml", "inverse-gamma"),
    ("ml", "folded-normal"),
    ("ml", "empirical"),
    ("moments", "constant"),
    ("moments", "inverse-gamma"),
    ("moments-unequal", "folded-normal"),
]


@pytest.mark.parametrize(
    ("estimator", "variances"), [RECIPES[0], *(large(*r) for r in RECIPES[1:])]
)
def test_a_groups_responses_never_reach_its_prior(estimator, variances):
    data = pd.DataFrame(oracles.simulate_table(0, noise=np.linspace(0.3, 3, 40)))
    own = data.g == 11
    for holdout in ("loo", 4):
        priors = []
        for values in (data.y, 0.0, 1e12 * data.x0, 1e90 * data.y, 1e300 * data.y):
            changed = data.assign(y=data.y.mask(own, values))
            result = fabjax.multigroup_test(
                "y ~ x0", changed, "g", estimator=estimator, variances=variances, holdout=holdout
            )
            priors.append(
                np.concatenate([np.ravel(leaf[11]) for leaf in jax.tree.leaves(result.priors)])
            )
            assert result.table["p_fab"].count() >= 39
        np.testing.assert_allclose(priors, [priors[0]] * 5, rtol=1e-8, equal_nan=False)


@pytest.mark.large
@pytest.mark.parametrize(("estimator", "variances"), RECIPES)
def test_the_parameters_are_recovered(estimator, variances):
    rng = np.random.default_rng(1)
    laws = {
        "constant": np.full(64, 2.0),
        "inverse-gamma": stats.invgamma(6, scale=10).ppf((np.arange(64) + 0.5) / 64),
    }
    truth = laws.get(variances, stats.foldnorm(2, scale=1).ppf((np.arange(64) + 0.5) / 64))
    fits = [
        fabjax.fit_linking_model(
            "y ~ x0",
            oracles.simulate_table(seed, 64, 150, noise=np.sqrt(rng.permutation(truth))),
            "g",
            estimator=estimator,
            variances=variances,
        )
        for seed in range(30)
    ]
    assert all(fit.converged for fit in fits)
    assert np.mean([fit.prior.mean for fit in fits]) == pytest.approx(1, abs=0.04)
    assert np.mean([fit.prior.cov for fit in fits]) == pytest.approx(0.25, abs=0.03)
    if variances == "constant":
        assert np.mean([fit.prior.variance for fit in fits]) == pytest.approx(2, rel=0.01)
        return
    values, log_weights = np.array([fit.prior.variance.nodes() for fit in fits]).transpose(1, 0, 2)
    mean = (values * np.exp(log_weights)).sum(1)
    sd = np.sqrt(((values - mean[:, None]) ** 2 * np.exp(log_weights)).sum(1))
    assert mean.mean() == pytest.approx(truth.mean(), rel=0.02)
    assert sd.mean() == pytest.approx(truth.std(), rel=0.1)


def test_the_inverse_gamma_fit_maximises_the_integrated_likelihood():
    data = oracles.simulate_table(2, 30, 6, noise=np.linspace(0.5, 3, 30))
    fit = fabjax.fit_linking_model("y ~ 0 + x0", data, "g", variances="inverse-gamma")
    y, x = data["y"].reshape(30, 6), data["x0"].reshape(30, 6)
    grid = np.exp(np.linspace(-6, 8, 1401))[:, None]

    def minus_loglik(point):
        mean, (cov, shape, scale) = point[0], np.exp(point[1:])
        error, size = y - mean * x, (x * x).sum(1)
        misfit = ((error**2).sum(1) - cov * (error * x).sum(1) ** 2 / (grid + cov * size)) / grid
        density = (
            np.exp(-(misfit + 5 * np.log(grid) + np.log(grid + cov * size)) / 2) / (2 * np.pi) ** 3
        )
        return -np.log(
            (density * stats.invgamma.pdf(grid, shape, scale=scale) * grid).sum(0) * 0.01
        ).sum()

    best = optimize.minimize(minus_loglik, [1, -1, 1, 1])
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert fit.prior.variance.shape == pytest.approx(np.exp(best.x[2]), rel=0.01)


def test_the_moments_solve_the_papers_equations():
    data = oracles.simulate_table(3, 50, 10, (1.0, -1.0), sd=1.0)
    prior = fabjax.fit_linking_model("y ~ 0 + x0 + x1", data, "g", estimator="moments").prior
    y, X = data["y"].reshape(50, 10, 1), np.stack([data["x0"], data["x1"]], 1).reshape(50, 10, 2)
    own = np.linalg.pinv(X) @ y
    variance = ((y - X @ own) ** 2).sum() / 400
    weighted = X.mT @ np.linalg.inv(X @ prior.cov @ X.mT + variance * np.eye(10))
    mean = np.linalg.solve((weighted @ X).sum(0), (weighted @ y).sum(0))
    cov = ((own - mean) @ (own - mean).mT - variance * np.linalg.inv(X.mT @ X)).mean(0)
    np.testing.assert_allclose(
        np.r_[prior.mean, prior.cov.ravel(), prior.variance],
        np.r_[mean.ravel(), cov.ravel(), variance],
        rtol=1e-8,
    )


@pytest.mark.parametrize(("estimator", "variances"), [RECIPES[1], large(*RECIPES[2]), RECIPES[5]])
def test_variances_less_spread_than_chance_become_constant(estimator, variances):
    data = oracles.simulate_table(4)
    errors = np.random.default_rng(0).normal(size=(40, 12))
    data["y"] = data["x0"] + stats.zscore(errors, axis=1).ravel()
    result = fabjax.multigroup_test("y ~ x0", data, "g", estimator=estimator, variances=variances)
    assert result.prior.variance == pytest.approx(12 / 11, rel=0.05)
    assert "constant variance is used" in result.notes[0]


@pytest.mark.parametrize("sd", [0.0, 0.3, 1e4])
def test_leaving_one_out_is_refitting_without_it(sd):
    data = pd.DataFrame(oracles.simulate_table(5, 70, 8, (1.0, 0.0), sd))
    result = fabjax.multigroup_test("y ~ x0 + x1", data, "g")
    assert (result.model.singular, result.notes) == (sd == 0, ())
    for label in range(0, 70, 5):
        prior = fabjax.fit_linking_model("y ~ x0 + x1", data[data.g != label], "g").prior
        np.testing.assert_allclose(result.priors.mean[label], prior.mean, atol=1e-5 * (1 + sd))
        np.testing.assert_allclose(result.priors.cov[label], prior.cov, atol=1e-5 * (1 + sd**2))


@pytest.mark.large
def test_five_groups_and_a_wrong_linking_model_keep_the_level():
    rng = np.random.default_rng(6)
    groups, found = np.repeat(np.arange(5), 4), []
    for _ in range(1000):
        y = np.array([0, 0.5, 0.5, -0.2, 0.4])[groups] + rng.normal(size=20) * np.where(
            groups, 1, 3
        )
        found.append(fabjax.multigroup_test("y ~ 1", {"y": y, "g": groups}, "g").table.p_fab[0])
    assert stats.binomtest(int(np.sum(np.array(found) <= 0.05)), 1000, 0.05).pvalue > 0.01
    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_many_groups_are_held_out_in_folds_and_the_summary_says_so():
    result = fabjax.multigroup_test("y ~ x0", oracles.simulate_table(7, 2001, 4), "g")
    assert result.holdout == 10
    assert "(10 folds)" in result.summary()
    assert len(np.unique(result.priors.mean)) == 10


def test_groups_without_noise_do_not_wreck_a_variance_model():
    data = pd.DataFrame(oracles.simulate_table(0, noise=np.linspace(0.3, 3, 40)))
    flat, without = (
        fabjax.fit_linking_model("y ~ x0", each, "g", variances="inverse-gamma")
        for each in (data.assign(y=data.y.mask(data.g < 9, 1.0)), data[data.g >= 9])
    )
    assert flat.converged
    assert flat.loglik == pytest.approx(without.loglik, abs=1e-6)


def test_empirical_variances_without_residuals_are_constant():
    data = oracles.simulate_table(1, 40, 2)
    found, expected = (
        fabjax.multigroup_test("y ~ x0", data, "g", variances=variances).table["log_lr"]
        for variances in ("empirical", "constant")
    )
    np.testing.assert_allclose(found, expected, atol=1e-6, equal_nan=False)


@pytest.mark.parametrize("factor", [100, 10_000])
def test_one_very_precise_group_does_not_trap_the_fit(factor):
    data = oracles.simulate_table(8, 24, 8, (0.5,), sd=0.3)
    data["x0"][:8] *= factor
    y, x = (data[name].reshape(24, 8) for name in ("y", "x0"))
    y, x = y - y.mean(1, keepdims=True), x - x.mean(1, keepdims=True)

    def minus_loglik(point):
        error, size, (cov, variance) = y - point[0] * x, (x * x).sum(1), np.exp(point[1:])
        misfit = (error**2).sum(1) - cov * (error * x).sum(1) ** 2 / (variance + cov * size)
        logs = 7 * np.log(2 * np.pi * variance) + np.log1p(cov * size / variance)
        return (misfit / variance + logs).sum() / 2

    best = optimize.minimize(minus_loglik, [0.5, -2, 0], method="Nelder-Mead", tol=1e-7)
    assert fabjax.fit_linking_model("y ~ x0", data, "g").loglik == pytest.approx(
        -best.fun, abs=1e-4
    )


@pytest.mark.parametrize("estimator", ["ml", "moments"])
def test_a_wide_fit_makes_no_batched_lapack_call(estimator):
    # Two such calls on different threads can deadlock.
    fit = jax.jit(lambda y, X: fabjax.fit_prior(y, X, estimator=estimator))
    text = fit.lower(np.ones((37, 9)), np.ones((37, 9, 6))).as_text()
    calls = [line for line in text.splitlines() if "lapack_" in line]
    assert calls
    assert not [call for call in calls if "tensor<37x" in call]


@pytest.mark.large
def test_a_wide_fit_reaches_the_closed_form_of_a_balanced_design():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(60, 9)) + np.pad(rng.normal(1, 3, (60, 6)), [(0, 0), (0, 3)])
    prior = fabjax.fit_prior(y, np.broadcast_to(np.eye(9, 6), (60, 9, 6)))
    cov = np.cov(y[:, :6].T, ddof=0) - np.mean(y[:, 6:] ** 2) * np.eye(6)
    np.testing.assert_allclose(prior.mean, y[:, :6].mean(0), atol=1e-4)
    np.testing.assert_allclose(prior.cov, cov, atol=1e-4)
