"""The linking model's marginal likelihood. Groups lie on the last axis, where it vectorises.

Group g has theta ~ N(coefficients' features_g, variance * relative_cov).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.numerics import invert_shifted, product, settle
from fabjax.core.variances.base import SmoothVarianceModel

POSTERIOR_NODES = 20


class Groups(NamedTuple):
    """Stacked summaries, with each group's covariates."""

    factor: Any
    """Of shape (k, p, groups)."""
    effects: Any
    rss: Any
    n: Any
    rank: Any
    features: Any
    """Of shape (q, groups): a row of ones if there are no covariates."""


class Parameters(NamedTuple):
    coefficients: Any
    """Of shape (q, p)."""
    relative_cov: Any
    log_variance: Any
    spread: Any
    """Of the variance model, if there is one."""


def only(groups: Groups, included: Array) -> Groups:
    """Blank the other groups, so that no value of theirs, however wild, enters any arithmetic."""
    return jax.tree.map(lambda field: jnp.where(included, field, 0), groups)


def deviations(groups: Groups, coefficients: Array) -> Array:
    """z - R mean."""
    mean = product(coefficients.T[:, :, None], groups.features[:, None])
    return groups.effects - product(groups.factor, mean)[:, 0]


def predictive_cov(groups: Groups, cov: Array) -> Array:
    """R cov R'."""
    return product(settle(product(groups.factor, cov[:, :, None])), groups.factor.swapaxes(0, 1))


@jax.custom_jvp
def _misfit(cov: Array, deviation: Array) -> tuple[Array, Array]:
    """log det(I + cov), and deviation' (I + cov)^-1 deviation."""
    precision, log_det = invert_shifted(cov)
    return log_det, (deviation * product(precision, deviation[:, None])[:, 0]).sum(0)


@_misfit.defjvp
def _misfit_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    cov, deviation = primals
    precision, log_det = invert_shifted(cov)
    weighted = settle(product(precision, deviation[:, None])[:, 0])
    change = (weighted * (2 * tangents[1] - product(tangents[0], weighted[:, None])[:, 0])).sum(0)
    return (log_det, (deviation * weighted).sum(0)), ((precision * tangents[0]).sum((0, 1)), change)


def log_likelihood(
    parameters: Parameters, groups: Groups, model: type[SmoothVarianceModel] | None
) -> Array:
    deviation = deviations(groups, parameters.coefficients)
    cov = predictive_cov(groups, parameters.relative_cov)
    level = jnp.exp(parameters.log_variance)
    constant = groups.n * (math.log(2 * math.pi) + parameters.log_variance)
    if model is None:
        log_det, distance = _misfit(cov, deviation)
        return -(constant + log_det + (groups.rss + distance) / level).sum() / 2
    relative = model.from_spread(jnp.ones_like(level), parameters.spread)
    df = groups.n - groups.rank
    ratios, log_weights = relative.posterior_nodes(groups.rss / level, df, POSTERIOR_NODES)
    log_det, distance = _misfit(cov[:, :, None] / ratios, deviation[:, None])
    misfit = groups.n * jnp.log(ratios) + log_det + (groups.rss + distance) / (level * ratios)
    each = jax.nn.logsumexp(log_weights - misfit / 2, axis=0) - constant / 2
    return jnp.where(groups.n > 0, each, 0).sum()


def weights_of(groups: Groups, relative_cov: Array) -> tuple[Array, Array]:
    """R'M and R'M R for each group."""
    precision = invert_shifted(predictive_cov(groups, relative_cov))[0]
    half = settle(product(groups.factor.swapaxes(0, 1), precision))
    return half, product(half, groups.factor)


def mean_information(groups: Groups, weights: Array) -> Array:
    """The sum of features features' (x) weights, as a matrix on the flattened coefficients."""
    size = len(groups.features) * len(weights)
    pairs = groups.features[:, None] * groups.features
    return jnp.einsum("abg,ijg->aibj", pairs, weights).reshape(size, size)


def inverse_root(information: Array, ridge: Array | float) -> Array:
    """P with P P' = (information + ridge)^-1. The ridge holds still what no group informs."""
    identity = jnp.eye(len(information), dtype=information.dtype)
    relative = 1e3 * jnp.finfo(information.dtype).eps
    steadied = information + identity * (ridge + relative * jnp.diagonal(information))
    root = jnp.linalg.cholesky(steadied, symmetrize_input=False)
    return lax.linalg.triangular_solve(root, identity, left_side=True, lower=True).T


def generalised_mean(groups: Groups, half: Array, weights: Array) -> Array:
    """The generalised least-squares coefficients, from the results of `weights_of`."""
    information = mean_information(groups, weights)
    root = inverse_root(information, 1e-14 * jnp.trace(information) + 1e-30)
    pulls = groups.features @ product(half, groups.effects[:, None])[:, 0].T
    return (root @ (root.T @ pulls.ravel())).reshape(pulls.shape)


def pooled_variance(groups: Groups) -> Array:
    """The pooled mean square of the residuals; of the responses, where no residual is left."""
    df, rss = (groups.n - groups.rank).sum(), groups.rss.sum()
    total = (groups.effects**2).sum() / jnp.maximum(groups.n.sum(), 1)
    return jnp.where(rss > 0, rss / jnp.maximum(df, 1), total)
