"""Critical values and power, as pure functions of arrays that work under `jit`, `vmap`, `grad`.

`where` is false for the rows of X that are padding.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fabjax.core import checks
from fabjax.core.null.critical import critical_score
from fabjax.core.null.tail import routes_for
from fabjax.core.predictive import predict
from fabjax.core.prior_checks import check_prior
from fabjax.core.priors import AnyPrior, Prior
from fabjax.core.procedure import score_of
from fabjax.core.pvalues import has_paper_scale, summarise_one
from fabjax.core.radial import tilted_log_integral
from fabjax.core.rejection import rejection_probability
from fabjax.core.score import Score
from fabjax.core.statistics import CLASSICAL
from fabjax.errors import InputError, check_choice
from fabjax.settings import own_settings


def _checked(X: Any, where: Any, alpha: Any, *priors: Any) -> tuple[Any, ...]:
    present = checks.check_where(where)
    given = checks.check_design(X, present=present)
    checked = [check_prior(prior, given.shape[1]) for prior in priors]
    design, rest = checks.in_common_dtype(given, (checks.check_alpha(alpha), *checked))
    checks.warn_of_lost_rank(given, design)
    return summarise_one(jnp.zeros_like(design[:, 0]), design, present), *rest


def _point_prior(X: Any, where: Any, name: str, beta: Any, variance: Any) -> Prior:
    columns = checks.check_design(X, present=checks.check_where(where)).shape[1]
    mean = checks.check_vector(name, beta, columns, "columns")
    return Prior(mean, np.zeros((columns, columns), int), variance)


# Compiled apart, so that critical values and power share what they can.
_score = jax.jit(score_of, static_argnums=2)
_critical = jax.jit(critical_score)


@jax.jit
def _rejection(score: Score, threshold: Array, factor: Array, truth: AnyPrior) -> Array:
    return rejection_probability(score, threshold, predict(factor, truth))


@own_settings()
def critical_value(
    X: ArrayLike,
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    where: ArrayLike | None = None,
    scale: str = "log-lr",
    key: Array | None = None,
    draws: int | None = None,
) -> Array:
    """The test of level alpha rejects when `log_likelihood_ratio` is at least this.

    With `scale="fab"` or `"afab"` it is the critical value of that `fab_statistic`. It is
    infinite if the test never rejects. `key` and `draws` matter only above rank 3.
    """
    check_choice("scale", scale, ("log-lr", "fab", "afab"))
    summaries, alpha, prior = _checked(X, where, alpha, prior)
    if scale != "log-lr" and not has_paper_scale(prior):
        raise InputError(f"scale={scale!r} needs one Prior with a constant variance.")
    sampling = checks.check_sampling("fab", "auto", key, draws)
    score = _score(summaries, prior, "afab" if scale == "afab" else "fab")
    threshold = _critical(
        score, alpha, dataclasses.replace(sampling, routes=routes_for(summaries.rank))
    )
    if scale == "log-lr":
        return threshold + score.level
    origin = tilted_log_integral(score.n, 0 * alpha) if scale == "fab" else 0
    return threshold + origin + score.n / 2 * jnp.log(prior.variance)


@own_settings()
def expected_power(
    X: ArrayLike,
    truth: AnyPrior,
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    where: ArrayLike | None = None,
    statistic: str = "fab",
    key: Array | None = None,
    draws: int | None = None,
) -> Array:
    """The power of the test under `prior`, when beta and the variance come from `truth`.

    It is greatest when the two are the same. The keywords are those of `fab_pvalue`.
    """
    sampling = checks.check_sampling(statistic, "auto", key, draws)
    summaries, alpha, truth, prior = _checked(X, where, alpha, truth, prior)
    routes = () if statistic in CLASSICAL else routes_for(summaries.rank)
    score = _score(summaries, prior, statistic)
    threshold = _critical(score, alpha, dataclasses.replace(sampling, routes=routes))
    return _rejection(score, threshold, summaries.factor, truth)


def power(
    X: ArrayLike,
    beta: ArrayLike,
    variance: Any,
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    where: ArrayLike | None = None,
    statistic: str = "fab",
    key: Array | None = None,
    draws: int | None = None,
) -> Array:
    """The chance of rejecting when y ~ N(X beta, variance I).

    >>> round(float(power(jnp.ones((10, 1)), [1.0], 1.0, Prior([1.0], [[0.0]], 1.0))), 3)
    0.898
    """
    truth = _point_prior(X, where, "beta", beta, variance)
    return expected_power(
        X, truth, prior, alpha, where=where, statistic=statistic, key=key, draws=draws
    )


def f_power(
    X: ArrayLike,
    beta: ArrayLike,
    variance: Any,
    alpha: ArrayLike = 0.05,
    *,
    where: ArrayLike | None = None,
) -> Array:
    """The power of the F-test. It is 0 where X leaves no residual degrees of freedom."""
    return power(
        X,
        beta,
        variance,
        _point_prior(X, where, "beta", beta, 1.0),
        alpha,
        where=where,
        statistic="f",
    )


def cone_power(
    X: ArrayLike,
    beta: ArrayLike,
    variance: Any,
    direction: ArrayLike,
    alpha: ArrayLike = 0.05,
    *,
    where: ArrayLike | None = None,
) -> Array:
    """The power of the cone test about X direction."""
    aim = _point_prior(X, where, "direction", direction, 1.0)
    return power(X, beta, variance, aim, alpha, where=where, statistic="cone")
