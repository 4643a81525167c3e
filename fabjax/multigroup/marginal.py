"""One group's marginal likelihood and posterior of theta, under any prior.

With M = (I + R cov R' / sigma^2)^-1 and d = z - R mean, one component's log-likelihood is

    -(n log(2 pi sigma^2) - log det M + (rss + d'M d) / sigma^2) / 2.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fabjax.core.numerics.matrices import invert_shifted
from fabjax.core.priors.normal import (
    AnyPrior,
    Prior,
    normal_parts,
    variance_nodes,
    variance_weights,
)
from fabjax.core.procedure import stand_in
from fabjax.core.score.weights import log_mixture, log_share, onset_of
from fabjax.core.summaries import Summaries, unmoderated, without_residuals
from fabjax.core.variances.base import PRIOR_NODES, SmoothVarianceModel
from fabjax.tree_utils import all_finite, choose, join


class _Components(NamedTuple):
    """An entry for each pair of a normal part of the prior and a value of sigma^2."""

    loglik: Array
    log_weight: Array
    onset: Array
    """The result of `onset_of` for the weights, which `log_mixture` needs."""
    mean: Array
    """With `cov`, the component's posterior of theta."""
    cov: Array

    def mixed(self) -> tuple[Array, Array]:
        """Give the mixture's log-likelihood, and each component's posterior probability."""
        return log_mixture(self.loglik, self.log_weight, self.onset)


def _of_part(summaries: Summaries, share: Array | float, prior: Prior) -> _Components:
    factor, effects, rss = summaries.factor, summaries.effects, summaries.rss
    n, rank = (count.astype(rss.dtype) for count in (summaries.n, summaries.rank))
    if isinstance(prior.variance, SmoothVarianceModel):
        # These nodes follow the data, so their weights, which may be tiny, join the likelihood.
        variances, density = prior.variance.posterior_nodes(rss, n - rank, PRIOR_NODES)
        weights = share * jnp.ones_like(density)
    else:
        variances, density = variance_nodes(prior.variance)[0], jnp.zeros_like(rss)
        weights = share * variance_weights(prior.variance) * jnp.ones_like(variances)
    cov = (prior.cov + prior.cov.T) / 2
    cross = factor @ cov
    precision, log_det = invert_shifted((cross @ factor.T)[:, :, None] / variances)
    deviation = effects - factor @ prior.mean
    distance = jnp.einsum("i,ijc,j->c", deviation, precision, deviation) + rss
    misfit = n * jnp.log(2 * math.pi * variances) + log_det + distance / variances
    gains = jnp.einsum("ip,ijc->cpj", cross, precision / variances)
    log_weights = log_share(weights, rss)
    # As a sum of two squares, the posterior cov keeps its digits under a very wide prior.
    of_prior = jnp.eye(len(cov), dtype=cov.dtype) - gains @ factor
    spread = of_prior @ cov @ of_prior.mT + variances[:, None, None] * gains @ gains.mT
    return _Components(
        density - misfit / 2, log_weights, onset_of(weights, log_weights),
        prior.mean + gains @ deviation, spread,
    )  # fmt: skip


def _components(summaries: Summaries, prior: AnyPrior) -> tuple[Array, _Components]:
    """Tell whether the inputs are finite, and give their components or those of stand-ins."""
    summaries = unmoderated(summaries)
    finite = all_finite((summaries.factor, summaries.effects, summaries.rss, prior))
    summaries, prior = choose(finite, without_residuals(summaries), 0), stand_in(finite, prior)
    return finite, join([_of_part(summaries, *part) for part in normal_parts(prior)])


def log_likelihood(summaries: Summaries, prior: AnyPrior) -> Array:
    finite, components = _components(summaries, prior)
    found = components.mixed()[0]
    found = found if summaries.known is None else found + summaries.known
    return jnp.where(finite, jnp.where(summaries.n > 0, found, 0), jnp.nan)


def posterior(summaries: Summaries, prior: AnyPrior) -> tuple[Array, Array]:
    """Give the posterior mean and cov of theta."""
    finite, components = _components(summaries, prior)
    shares, means, covs = components.mixed()[1], components.mean, components.cov
    mean = shares @ means
    between = (means - mean).T * shares @ (means - mean)
    return choose(finite, (mean, jnp.tensordot(shares, covs, 1) + between), jnp.nan)


def part_shares(summaries: Summaries, prior: AnyPrior) -> Array:
    """Give each normal part's posterior probability. The parts must share their variance model."""
    finite, components = _components(summaries, prior)
    shares = components.mixed()[1].reshape(len(normal_parts(prior)), -1)
    return jnp.where(finite, shares.sum(1), jnp.nan)
