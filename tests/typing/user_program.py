"""A user's program, for a type checker to read. It never runs.

The checker must reject each line that ends in an ignore comment, and no other.
"""

from typing import Any, assert_type

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import fabjax


def priors(x: NDArray[np.float64], z: jax.Array) -> None:
    prior = fabjax.Prior([1.0], [[0.5]], 1.0)
    assert_type(prior.cov, jax.Array | NDArray[np.floating[Any]])
    print(prior.mean.shape, prior.mean @ x, z @ prior.mean, prior.variance**0.5)
    mixture = fabjax.Mixture([prior, fabjax.Prior(z, x, fabjax.InverseGamma(4, z))], (1, 2.5))
    print(mixture.priors[0].mean, mixture.weights.sum(), fabjax.FoldedNormal(0.2, 1.3).loc + 1)
    print(fabjax.EmpiricalVariance([1, 2]).values[0], fabjax.DiscreteVariance(x, z).weights.ndim)
    assert_type(fabjax.hedged_prior(x, fabjax.g_prior([x, x], 0, 2.0)), fabjax.Mixture)
    fabjax.Prior([1.0], [[0.5]])  # type: ignore
    fabjax.Prior("mean", [[0.5]], 1.0)  # type: ignore
    print(prior.covariance)  # type: ignore
    print(prior.mean.shap)  # type: ignore


def arrays(y: jax.Array, X: NDArray[np.float32], prior: fabjax.Prior) -> None:
    assert_type(fabjax.fab_pvalue([1, 2.5], [[1], [2.0]], prior, where=[True, False]), jax.Array)
    assert_type(fabjax.fab_pvalue(y, X, prior, return_error=True), tuple[jax.Array, jax.Array])
    assert_type(fabjax.power(X, y, 1, prior, np.float64(0.1), statistic="f"), jax.Array)
    assert_type(fabjax.fab_test(y, X, prior).pvalue, float)
    summaries = fabjax.summarise(y, [[[1.0]], [[2.0]]])
    assert_type(summaries.rss, jax.Array)
    assert_type(fabjax.held_out_priors(summaries, 5, variances="empirical"), fabjax.Prior)
    assert_type(fabjax.fit_prior(y, X, components=2), fabjax.Prior | fabjax.Mixture)
    fabjax.held_out_priors(summaries, estimator=lambda shown, covariates: lambda row: prior)
    assert_type(fabjax.group_pvalues(summaries, prior).p_fab, jax.Array)
    assert_type(fabjax.group_power(summaries, prior, prior, hedge=0.1), jax.Array)
    fabjax.fab_pvalue(y, X, prior, method="montecarlo")  # type: ignore
    fabjax.critical_value(X, prior, scale="lr")  # type: ignore
    fabjax.expected_power(X, prior)  # type: ignore
    fabjax.held_out_priors(summaries, holdout="one")  # type: ignore
    fabjax.group_pvalues(prior, summaries)  # type: ignore


def tables() -> None:
    data = fabjax.read_table("schools.csv", labels=["school"], na=-9, decimal=",")
    result = fabjax.multigroup_test("y ~ x", data, ["a", "b"], ([[0, 1]], 0), components="auto")
    assert_type(result, fabjax.MultigroupResult)
    assert_type(result.table, pd.DataFrame)
    assert_type(result.summaries, fabjax.Summaries[NDArray[Any]])
    print(result.prior.mean.shape, result.model.coefficients, result.pvalue_at(1, [0, 1])[0])
    if isinstance(result.prior, fabjax.Mixture):
        print(result.prior.weights)
    fabjax.group_pvalues(result.summaries, result.priors)
    model = fabjax.fit_linking_model("y ~ x", {"y": [1.0], "x": np.ones(1), "g": ["a"]}, "g")
    assert_type(model.test(data, adjust="holm").notes, tuple[str, ...])
    assert_type(fabjax.compare_groups("y ~ x", data, "g", np.arange(2)).df_test, int)
    assert_type(fabjax.sweep("spec.toml", arms={"a": {"hedge": 0.1}}, keep=True), pd.DataFrame)
    assert_type(fabjax.plan_study("y ~ x", {}, "g", groups=[20], power=0.8), pd.DataFrame)
    fabjax.group_pvalues(fabjax.replay("spec.toml")[0], fabjax.Prior([0.0], [[1.0]], 1.0))
    assert_type(fabjax.sweep({"kind": "single"}, generator=lambda k, X, b, _: X @ b), pd.DataFrame)
    fabjax.multigrup_test("y ~ x", data, "g")  # type: ignore
    fabjax.multigroup_test("y ~ x", "schools.csv", "g")  # type: ignore
    fabjax.multigroup_test("y ~ x", data, "g", method="montecarlo")  # type: ignore
    fabjax.estimates_test(data, "effect", "se", statistic="f")  # type: ignore
    model.test(data, adjust="holms")  # type: ignore
    model.test(data, aplha=0.1)  # type: ignore
    result.plot("forrest")  # type: ignore
    print(result.model.log_lik)  # type: ignore
    print(result.prior.meen)  # type: ignore
