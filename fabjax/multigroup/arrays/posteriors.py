"""These functions give each group's marginal likelihood and posterior under a prior."""

from __future__ import annotations

import jax
from jax import Array

from fabjax.config import array_function
from fabjax.core.priors.checks import nan_if_improper
from fabjax.core.priors.normal import AnyPrior
from fabjax.core.procedure import map_groups
from fabjax.core.summaries import Summaries
from fabjax.multigroup import checks as stack_checks
from fabjax.multigroup import marginal
from fabjax.multigroup.checks import flattened, unflattened


@jax.jit
def _log_likelihoods(summaries: Summaries, priors: AnyPrior) -> Array:
    leading = summaries.rss.shape
    return map_groups(marginal.log_likelihood, *flattened((summaries, priors), leading)).reshape(
        leading
    )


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
    summaries, checked = stack_checks.check_groups(summaries, priors)
    return nan_if_improper(_log_likelihoods(summaries._replace(rows=None), checked), priors)


@jax.jit
def _posteriors(summaries: Summaries, priors: AnyPrior) -> tuple[Array, Array]:
    leading = summaries.rss.shape
    found = map_groups(marginal.posterior, *flattened((summaries, priors), leading))
    return unflattened(found, leading)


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
    summaries, checked = stack_checks.check_groups(summaries, priors)
    return nan_if_improper(_posteriors(summaries._replace(rows=None), checked), priors)
