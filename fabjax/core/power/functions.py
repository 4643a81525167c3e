"""Critical values and power, as pure functions that work under `jit`, `vmap` and `grad`.

`where` is false for the rows of X that are padding. `nuisance` holds any other columns of the
regression, which are projected out.
"""

from __future__ import annotations

import dataclasses
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.config import array_function
from fabjax.core import checks
from fabjax.core.null.critical import critical_score
from fabjax.core.null.tail import ROUTES
from fabjax.core.numerics.radial import tilted_log_integral
from fabjax.core.power.rejection import rejection_probability
from fabjax.core.priors.checks import nan_if_improper
from fabjax.core.priors.normal import AnyPrior, Prior
from fabjax.core.procedure import score_of
from fabjax.core.pvalues import check_regression, has_paper_scale
from fabjax.core.score.predictive import predict
from fabjax.core.score.scores import SMOOTH_DF, Score, without_constants
from fabjax.core.score.statistics import CLASSICAL
from fabjax.core.score.weights import by_onset
from fabjax.core.summaries import Summaries
from fabjax.core.variances import VarianceLike
from fabjax.errors import InputError, check_choice
from fabjax.type_hints import Number, Numbers, ScaleName, StatisticName

POWER_RAYS = 2**15
"""The default number of rays for power. It is large because the derivative in the prior is a small
difference, which magnifies the rule's error."""


def highest_route(routes: tuple[str, ...], size: int) -> tuple[str, ...]:
    """Keep one route. Power needs few digits, so that of the highest rank serves the lower too."""
    return tuple(name for name in routes if ROUTES[name].least_rank <= size)[-1:]


def _no_response(X: Numbers) -> np.ndarray:
    """Give a y for a question about the design alone. As integers, it sets no float type."""
    return np.zeros(checks.as_numbers("X", X).shape[:1], int)


def _point_prior(
    X: Numbers, where: Numbers | None, name: str, beta: Numbers, variance: VarianceLike
) -> Prior:
    """Give the prior that puts all its weight on `beta`, which errors call by this `name`."""
    columns = checks.check_design(X, present=checks.check_where(where)).shape[1]
    mean = checks.check_vector(name, beta, columns, "columns")
    return Prior(mean, np.zeros((columns, columns), int), variance)


# These are compiled separately, so that critical values and power share what they can.
_score = jax.jit(score_of, static_argnums=2)
_predict = jax.jit(predict)
_without_constants = jax.jit(without_constants)


def _score_of(
    summaries: Summaries, prior: AnyPrior, statistic: str, X: Any, where: object, nuisance: object
) -> tuple[Score, Array]:
    """Give the score without its constant components, and the weight of those components."""
    others = 0 if nuisance is None else checks.as_numbers("nuisance", nuisance).size // len(X)
    df = len(X) - others - summaries.factor.shape[1] if where is None else 0
    score = _score(summaries, prior, statistic)
    return _without_constants(dataclasses.replace(score, least_df=min(max(df, 0), SMOOTH_DF)))


@jax.jit
def _plus_constant(log_ratio: Array, constant: Array) -> Array:
    """Give log(ratio + constant), with a derivative also where the constant is 0."""
    larger = lax.stop_gradient(jnp.maximum(log_ratio, jnp.log(constant)))
    finite = jnp.isfinite(larger)
    larger, own = jnp.where(finite, larger, 0), jnp.where(finite, log_ratio, 0)
    total = larger + jnp.log(jnp.exp(own - larger) + constant * by_onset(-larger))
    return jnp.where(finite, total, log_ratio)


@array_function
def critical_value(
    X: Numbers,
    prior: AnyPrior,
    alpha: Number = 0.05,
    *,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
    scale: ScaleName = "log-lr",
    key: Array | None = None,
    draws: int | None = None,
) -> Array:
    """Give the value of `log_likelihood_ratio` from which the test of level alpha rejects.

    Args:
        X: The tested columns, of shape (n, p) and any rank.
        prior: A `Prior` or `Mixture` of beta.
        alpha: The level.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.
        scale: "log-lr"; or "fab" or "afab" for the critical value of that `fab_statistic`.
        key: A JAX key, which shifts the lattice rule above rank 3. By default a fixed one.
        draws: That rule's rays, by default and at least 4,096.

    Returns:
        An array of shape (). It is infinite if the test never rejects.

    >>> round(float(fabjax.critical_value([[1.0]] * 4, fabjax.Prior([1.0], [[0.5]], 1.0))), 2)
    1.38
    """
    check_choice("scale", scale, get_args(ScaleName))
    summaries, checked = check_regression(_no_response(X), X, where, nuisance, prior)
    alpha = jnp.asarray(checks.check_alpha(alpha), summaries.rss.dtype)
    if scale != "log-lr" and not has_paper_scale(prior):
        raise InputError(f"scale={scale!r} needs one Prior with a constant variance.")
    sampling = checks.check_sampling("fab", "auto", key, draws)
    statistic = "afab" if scale == "afab" else "fab"
    score, constant = _score_of(summaries, checked, statistic, X, where, nuisance)
    routes = checks.routes_of(summaries.rank, X, where, nuisance)
    threshold = critical_score(score, alpha, dataclasses.replace(sampling, routes=routes))
    if scale == "log-lr":
        return nan_if_improper(_plus_constant(threshold + score.level, constant), prior)
    origin = tilted_log_integral(score.n, 0 * alpha) if scale == "fab" else 0
    return nan_if_improper(threshold + origin + score.n / 2 * jnp.log(checked.variance), prior)


@array_function
def expected_power(
    X: Numbers,
    truth: AnyPrior,
    prior: AnyPrior,
    alpha: Number = 0.05,
    *,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
    statistic: StatisticName = "fab",
    key: Array | None = None,
    draws: int | None = None,
) -> Array:
    """Give the chance of rejecting beta = 0, when beta and the error variance are random.

    Args:
        X: The tested columns, of shape (n, p) and any rank.
        truth: The `Prior` or `Mixture` that they come from.
        prior: The one that the test uses. The power is greatest when it is `truth`.
        alpha: The level.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.
        statistic: "fab", "afab", "cone" (about X mean) or "f".
        key: A JAX key, which shifts the lattice rule above rank 3. By default a fixed one.
        draws: That rule's rays, by default 32,768 and at least 4,096.

    Returns:
        An array of shape (), with a gradient in both priors.

    >>> prior = fabjax.Prior([1.0], [[0.5]], 1.0)
    >>> round(float(fabjax.expected_power([[1.0]] * 4, prior, prior)), 2)
    0.47
    """
    sampling = checks.check_sampling(statistic, "auto", key, POWER_RAYS if draws is None else draws)
    summaries, real, aim = check_regression(_no_response(X), X, where, nuisance, truth, prior)
    alpha = jnp.asarray(checks.check_alpha(alpha), summaries.rss.dtype)
    routes = () if statistic in CLASSICAL else checks.routes_of(summaries.rank, X, where, nuisance)
    score, _ = _score_of(summaries, aim, statistic, X, where, nuisance)
    routes = highest_route(routes, len(score.pull))
    threshold = critical_score(score, alpha, dataclasses.replace(sampling, routes=routes))
    found = rejection_probability(score, threshold, _predict(summaries.factor, real))
    return nan_if_improper(found, truth, prior)


def power(
    X: Numbers,
    beta: Numbers,
    variance: VarianceLike,
    prior: AnyPrior,
    alpha: Number = 0.05,
    *,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
    statistic: StatisticName = "fab",
    key: Array | None = None,
    draws: int | None = None,
) -> Array:
    """Give the chance that the FAB test rejects beta = 0, when y ~ N(X beta, variance I).

    Args:
        X: The tested columns, of shape (n, p) and any rank.
        beta: The true coefficients, of shape (p,).
        variance: The true error variance: a number, or a model such as an `InverseGamma`.
        prior: The `Prior` or `Mixture` that the test uses.
        alpha: The level.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.
        statistic: "fab", "afab", "cone" (about X mean) or "f".
        key: A JAX key, which shifts the lattice rule above rank 3. By default a fixed one.
        draws: That rule's rays, by default 32,768 and at least 4,096.

    Returns:
        An array of shape (). For a power curve, `vmap` over beta.

    >>> prior = fabjax.Prior([1.0], [[0.5]], 1.0)
    >>> round(float(fabjax.power([[1.0]] * 4, [1.0], 1.0, prior)), 2)
    0.46
    """
    truth = _point_prior(X, where, "beta", beta, variance)
    return expected_power(
        X,
        truth,
        prior,
        alpha,
        where=where,
        nuisance=nuisance,
        statistic=statistic,
        key=key,
        draws=draws,
    )


def f_power(
    X: Numbers,
    beta: Numbers,
    variance: VarianceLike,
    alpha: Number = 0.05,
    *,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
) -> Array:
    """Give the chance that the F-test rejects beta = 0, when y ~ N(X beta, variance I).

    Args:
        X: The tested columns, of shape (n, p) and any rank.
        beta: The true coefficients, of shape (p,).
        variance: The true error variance: a number, or a model such as an `InverseGamma`.
        alpha: The level.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.

    Returns:
        An array of shape (). It is 0 where X leaves no residual degrees of freedom.

    >>> round(float(fabjax.f_power([[1.0]] * 4, [1.0], 1.0)), 2)
    0.29
    """
    return power(
        X,
        beta,
        variance,
        _point_prior(X, where, "beta", beta, 1.0),
        alpha,
        where=where,
        nuisance=nuisance,
        statistic="f",
    )


def cone_power(
    X: Numbers,
    beta: Numbers,
    variance: VarianceLike,
    direction: Numbers,
    alpha: Number = 0.05,
    *,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
) -> Array:
    """Give the chance that the cone test rejects beta = 0, when y ~ N(X beta, variance I).

    Args:
        X: The tested columns, of shape (n, p) and any rank.
        beta: The true coefficients, of shape (p,).
        variance: The true error variance: a number, or a model such as an `InverseGamma`.
        direction: Of shape (p,). The test rejects when y is at a small angle to X direction.
        alpha: The level.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.

    Returns:
        An array of shape ().

    >>> round(float(fabjax.cone_power([[1.0]] * 4, [1.0], 1.0, direction=[1.0])), 2)
    0.46
    """
    aim = _point_prior(X, where, "direction", direction, 1.0)
    return power(X, beta, variance, aim, alpha, where=where, nuisance=nuisance, statistic="cone")
