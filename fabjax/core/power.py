"""Critical values and power, as pure functions of arrays that work under `jit`, `vmap`, `grad`."""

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
from fabjax.core.priors import AnyPrior, Prior
from fabjax.core.pvalues import checked_sampling, has_paper_scale, reduce_one, score_of
from fabjax.core.radial import tilted_log_integral
from fabjax.core.rejection import rejection_probability
from fabjax.core.score import Score
from fabjax.core.settings import own_settings
from fabjax.errors import InputError, check_choice


def _checked(X: Any, alpha: Any, *priors: Any) -> tuple[Any, ...]:
    given = checks.check_design(X)
    checked = [checks.check_prior(prior, given.shape[1]) for prior in priors]
    design, rest = checks.in_common_dtype(given, (checks.check_alpha(alpha), *checked))
    checks.warn_of_lost_rank(given, design)
    return reduce_one(jnp.zeros_like(design[:, 0]), design)[0], *rest


def _point_prior(X: Any, name: str, beta: Any, variance: Any) -> Prior:
    columns = checks.check_design(X).shape[1]
    return Prior(
        checks.check_vector(name, beta, columns, "columns"),
        np.zeros((columns, columns), int),
        variance,
    )


# Compiled apart, so that critical values and power share what they can.
_score = jax.jit(score_of, static_argnums=2)
_critical = jax.jit(critical_score, static_argnums=3)


@jax.jit
def _rejection(score: Score, threshold: Array, factor: Array, truth: AnyPrior) -> Array:
    return rejection_probability(score, threshold, predict(factor, truth))


@own_settings()
def critical_value(
    X: ArrayLike,
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    scale: str = "log-lr",
    key: Array | None = None,
    draws: int | None = None,
) -> Array:
    """The test of level alpha rejects when `log_likelihood_ratio` is at least this.

    With `scale="fab"` or `"afab"` it is the critical value of that `fab_statistic`. It is
    infinite if the test never rejects. `key` and `draws` matter only above rank 3.
    """
    check_choice("scale", scale, ("log-lr", "fab", "afab"))
    summary, alpha, prior = _checked(X, alpha, prior)
    if scale != "log-lr" and not has_paper_scale(prior):
        raise InputError(f"scale={scale!r} needs one Prior with a constant variance.")
    sampling = checked_sampling("fab", "auto", key, draws)
    score = _score(summary, prior, "afab" if scale == "afab" else "fab")
    threshold = _critical(score, alpha, sampling, routes_for(summary.rank))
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
    statistic: str = "fab",
    key: Array | None = None,
    draws: int | None = None,
) -> Array:
    """The power of the test under `prior`, when beta and the variance come from `truth`.

    It is greatest when the two are the same. The keywords are those of `fab_pvalue`.
    """
    sampling = checked_sampling(statistic, "auto", key, draws)
    summary, alpha, truth, prior = _checked(X, alpha, truth, prior)
    routes = () if statistic in ("f", "cone") else routes_for(summary.rank)
    score = _score(summary, prior, statistic)
    return _rejection(score, _critical(score, alpha, sampling, routes), summary.factor, truth)


def power(
    X: ArrayLike,
    beta: ArrayLike,
    variance: Any,
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    statistic: str = "fab",
    key: Array | None = None,
    draws: int | None = None,
) -> Array:
    """The chance of rejecting when y ~ N(X beta, variance I).

    >>> round(float(power(jnp.ones((10, 1)), [1.0], 1.0, Prior([1.0], [[0.0]], 1.0))), 3)
    0.898
    """
    truth = _point_prior(X, "beta", beta, variance)
    return expected_power(X, truth, prior, alpha, statistic=statistic, key=key, draws=draws)


def f_power(X: ArrayLike, beta: ArrayLike, variance: Any, alpha: ArrayLike = 0.05) -> Array:
    """The power of the F-test. It is 0 where X leaves no residual degrees of freedom."""
    return power(X, beta, variance, _point_prior(X, "beta", beta, 1.0), alpha, statistic="f")


def cone_power(
    X: ArrayLike, beta: ArrayLike, variance: Any, direction: ArrayLike, alpha: ArrayLike = 0.05
) -> Array:
    """The power of the cone test about X direction."""
    aim = _point_prior(X, "direction", direction, 1.0)
    return power(X, beta, variance, aim, alpha, statistic="cone")
