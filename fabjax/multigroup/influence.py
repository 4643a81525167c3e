"""The derivative of one group's log p-value in the other groups' data, through its prior."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fabjax.core.batches import score_group
from fabjax.core.null.tail import Sampling, log_pvalue
from fabjax.core.priors import Prior, scale_variance
from fabjax.core.programs import Program
from fabjax.core.settings import seeded_key
from fabjax.core.summaries import Summary
from fabjax.multigroup.estimators import fit_groups, no_start
from fabjax.multigroup.likelihood import Groups


@Program
def response_gradients(
    groups: Groups,
    included: Array,
    own: tuple[Summary, Array],
    given: Any,
    settings: tuple[Array | None, Array, Array, Array],
    *,
    variances: str,
    statistic: str,
    route: str,
) -> tuple[Array, Array]:
    """The derivatives in each group's effects and rss. `own` is a summary and its features."""
    summary, features = own
    hedge, inflation, seed, draws = settings

    def log_p(effects: Array, rss: Array) -> Array:
        changed = groups._replace(effects=effects, rss=rss)
        fit = fit_groups(changed, included, no_start(groups), "ml", variances, given)
        mean = features @ fit.maximum.parameters.coefficients
        prior = Prior(mean, fit.cov, scale_variance(fit.variance, inflation))
        scored = score_group(summary, prior, hedge, statistic)
        sampling = Sampling(seeded_key(seed), draws)
        return log_pvalue(*scored[:3], sampling, (route,)).log_p

    return jax.grad(log_p, (0, 1))(jnp.asarray(groups.effects), jnp.asarray(groups.rss))
