"""Each group's marginal likelihood and posterior under a prior."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from fabjax.config import array_function
from fabjax.core.priors.checks import nan_if_improper
from fabjax.core.priors.normal import AnyPrior
from fabjax.core.procedure import map_groups
from fabjax.core.summaries import Summaries
from fabjax.multigroup import checks as stack_checks
from fabjax.multigroup import marginal
from fabjax.multigroup.checks import on_one_axis


@functools.partial(jax.jit, static_argnums=0)
def _mapped(function: Callable[..., Any], summaries: Summaries, priors: AnyPrior) -> Any:
    each = functools.partial(map_groups, function)
    return on_one_axis(each, summaries.rss.shape, summaries, priors)


def _of_each_group(function: Callable[..., Any], summaries: Summaries, priors: AnyPrior) -> Any:
    summaries, checked = stack_checks.check_groups(summaries, priors)
    return nan_if_improper(_mapped(function, summaries._replace(rows=None), checked), priors)


@array_function
def marginal_log_likelihood(summaries: Summaries, priors: AnyPrior) -> Array:
    """Give each group's log density of its projected responses under its prior.

    The density is that of y ~ N(X mean, X cov X' + variance I).

    The sum is what `estimator="ml"` maximises, and it has derivatives of every order.

    Args:
        summaries: From `summarise`, `summarise_estimates` or a result, with any leading axes.
        priors: One `Prior` or `Mixture` for all, or one for each group, stacked on those axes.

    Returns:
        An array with those axes. A group of no rows gives 0, and a NaN summary or prior gives NaN.

    >>> summaries, prior = fabjax.summarise([0.0], [[1.0]]), fabjax.Prior([0.0], [[0.5]], 0.5)
    >>> round(float(fabjax.marginal_log_likelihood(summaries, prior)), 3)
    -0.919
    """
    return _of_each_group(marginal.log_likelihood, summaries, priors)


@array_function
def posterior(summaries: Summaries, priors: AnyPrior) -> tuple[Array, Array]:
    """Give the mean and the cov of each group's theta, given its data and its prior.

    They are exact under the prior that is given, and leave out any error in its fit. Both have
    derivatives of every order.

    Args:
        summaries: From `summarise`, `summarise_estimates` or a result, with any leading axes.
        priors: One `Prior` or `Mixture` for all, or one for each group, stacked on those axes.

    Returns:
        The means, of shape (..., p), and the covs, of shape (..., p, p). A group of no rows gets
        those of its prior, and a NaN summary or prior gives NaN.

    >>> summaries, prior = fabjax.summarise([3.0], [[1.0]]), fabjax.Prior([1.0], [[1.0]], 1.0)
    >>> mean, cov = fabjax.posterior(summaries, prior)
    >>> round(float(mean[0]), 3), round(float(cov[0, 0]), 3)
    (2.0, 0.5)
    """
    return _of_each_group(marginal.posterior, summaries, priors)
