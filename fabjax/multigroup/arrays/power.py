"""Each group's expected power, so that a prior can be trained for it."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fabjax.backend.device import default_width
from fabjax.config import array_function
from fabjax.core import checks
from fabjax.core.lanes import map_lanes
from fabjax.core.null.critical import CLOUD, LINE_CLOUD, critical_score
from fabjax.core.null.tail import Sampling, routes_for
from fabjax.core.power.functions import POWER_RAYS, highest_route
from fabjax.core.power.rejection import rejection_probability
from fabjax.core.priors.checks import nan_if_improper
from fabjax.core.priors.normal import HEDGE_SPREAD, AnyPrior, Prior, map_parts
from fabjax.core.procedure import stand_in
from fabjax.core.score.predictive import g_predictive, hedge_predictive, predict
from fabjax.core.score.scores import make_score, without_constants
from fabjax.core.summaries import Summaries
from fabjax.errors import InputError
from fabjax.multigroup import checks as stack_checks
from fabjax.tree_utils import all_finite, choose, take
from fabjax.type_hints import Number

KNOWN_DF = {"float64": 1e6, "float32": 4096.0}
"""So many df stand for a known variance. With more, the integral for power would lose digits."""


def _power(
    group: tuple[Summaries, AnyPrior, AnyPrior], alpha: Array, hedge: Any, sampling: Sampling
) -> Array:
    (factor, _, _, n, rank, _, known, _), truth, prior = group
    if known is not None:
        n, one = rank + KNOWN_DF[factor.dtype.name], jnp.ones((), factor.dtype)
        truth = map_parts(lambda part: Prior(part.mean, part.cov, one), truth)
    # Harmless numbers stand in for unusable ones, so that no NaN reaches a gradient.
    defined, has_prior = all_finite((factor, truth)), all_finite(prior)
    testable = defined & (rank > 0)
    one_row = jnp.zeros_like(factor).at[0].set(1)
    factor, n, rank = choose(testable, (factor, n, rank), (one_row, 9, 1))
    aim = predict(factor, stand_in(has_prior, prior))
    diffuse = g_predictive(0 * factor[:, 0], HEDGE_SPREAD, rank)  # Its test is the F-test.
    mean, cov = choose(has_prior, (aim.mean, aim.cov), (diffuse.mean, diffuse.cov))
    aim = dataclasses.replace(aim, mean=mean, cov=cov)
    aim = aim if hedge is None else hedge_predictive(aim, hedge, rank)
    score, _ = without_constants(make_score(aim, n, rank))
    real = predict(factor, stand_in(defined, truth))
    found = rejection_probability(score, critical_score(score, alpha, sampling), real)
    return jnp.where(testable, found, jnp.where(defined, 0, jnp.nan))


@jax.jit
def _powers(groups: tuple[Summaries, AnyPrior, AnyPrior], *shared: Any) -> Array:
    def powers(summaries: Summaries, truth: AnyPrior, priors: AnyPrior) -> Array:
        aim = jax.eval_shape(lambda each: predict(*take(each, 0)), (summaries.factor, priors))
        size, components = aim.mean.shape
        lane_bytes = 8 * (CLOUD if size > 1 else LINE_CLOUD) * (size + 8) * (components + 2)
        width = default_width(summaries, lane_bytes, most_on_cpu=2**14)
        return map_lanes(lambda group: _power(group, *shared), (summaries, truth, priors), width)

    return stack_checks.on_one_axis(powers, groups[0].rss.shape, *groups)


@array_function
def group_power(
    summaries: Summaries,
    truth: AnyPrior,
    priors: AnyPrior,
    alpha: Number = 0.05,
    hedge: Number = 0.0,
) -> Array:
    """Give the chance that each group's FAB test rejects, when its theta and variance are random.

    This reads the groups' designs, and none of their responses.

    Args:
        summaries: From `summarise`, `summarise_estimates` or a result, with any leading axes.
        truth: The `Prior` or `Mixture` that theta and the error variance come from. It is one for
            all, or one for each group, as in `group_pvalues`. Estimates with known covs keep those,
            whatever its variance.
        priors: Those that the tests use, likewise.
        alpha: The level.
        hedge: The share of each prior's weight to give to a diffuse prior centred on the null.

    Returns:
        An array with the leading axes of the summaries, and a gradient in both priors, `alpha` and
        `hedge`. A group whose prior is NaN has the F-test's power, and one with nothing to test
        has 0. It is NaN where the design or the truth is.

    >>> summaries = fabjax.summarise([[0.0] * 4] * 2, [[[1.0]] * 4, [[2.0]] * 4])
    >>> prior = fabjax.Prior([1.0], [[0.5]], 1.0)
    >>> [round(each, 2) for each in fabjax.group_power(summaries, prior, prior).tolist()]
    [0.47, 0.72]
    """
    stack_checks.check_summaries(summaries)
    if summaries.own is not None:
        raise InputError(
            "The power of a moderated test depends on the other groups' responses. Give the "
            "summaries from before moderate, or simulate it with sweep."
        )
    alpha = stack_checks.check_one_alpha(alpha)
    routes = highest_route(routes_for(summaries.rank), summaries.factor.shape[-2])
    sampling = checks.check_sampling("fab", "auto", None, POWER_RAYS)
    _, real = stack_checks.check_groups(summaries, truth)
    summaries, aim = stack_checks.check_groups(summaries._replace(rows=None), priors)
    _, options = stack_checks.in_dtype_of(summaries, (alpha, checks.check_hedge(hedge, "fab")))
    found = _powers((summaries, real, aim), *options, dataclasses.replace(sampling, routes=routes))
    return nan_if_improper(found, truth, priors)
