"""The linking model with a shrunken cov, for `covariance="shrunk"`.

When there are many coefficients, the largest eigenvalues of an estimated cov are too large and the
smallest are too small, because its eigenvectors have been fitted to the noise. Here the
eigenvectors are kept, and the variance along each one is measured on groups that did not help to
choose it.

Each step weights the groups by the last step's cov, as Fisher scoring does, so groups may have any
size and rank. The number of steps is fixed, and JAX differentiates through them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.device import default_width
from fabjax.backend.tuned import product
from fabjax.core.lanes import map_lanes
from fabjax.core.numerics.elementary import epsilon, first_order_only, quantiles, tiny
from fabjax.core.numerics.matrices import (
    differentiable_eigh,
    eigh,
    inverse_root,
    invert_shifted,
    tied,
)
from fabjax.core.variances.base import SmoothVarianceModel, VarianceModel
from fabjax.multigroup import likelihood
from fabjax.multigroup.likelihood import Parameters, WhitenedGroups

STEPS = 6
FOLDS = 10
RIDGE = 0.1
"""Each step stays near the last cov as firmly as this share of an average group would hold it.

That matters only for those entries of the cov about which the groups say almost nothing.
"""
LARGEST = 3.0
"""A group is too large to be typical if the trace of its X'X is over this many times the median."""
ROUNDS, POWER = 6, 4
"""In each round, such a group's weight is divided by this power of its excess.

A group that dominates only one direction shows just a part of its excess at a time.
"""


class _Estimate(NamedTuple):
    coefficients: Array
    cov: Array
    variance: Array


def _whitening_of(gram: Array) -> Array:
    """Give P with P' gram P = I, except for zero columns where `gram` is singular."""
    values, vectors = eigh(gram)
    spanned = values > 30 * epsilon(gram) * values[-1]
    axes = jnp.where(spanned, vectors * lax.rsqrt(jnp.where(spanned, values, 1)), 0)
    # To first order this keeps the product at I as `gram` changes.
    return axes - axes @ (axes.T @ (gram - lax.stop_gradient(gram)) @ axes) / 2


def _whitened(groups: WhitenedGroups, axes: Array, weights: Array) -> tuple[Array, Array]:
    """Give the axes of the weighted average, and the factor by which each group is too large."""
    lending = groups.rank > 0
    factor = jnp.einsum("kig,ia->kag", groups.factor, axes)
    gram = jnp.einsum("kig,kjg->ij", factor * weights, factor)
    change = _whitening_of(gram / jnp.maximum(lending.sum(), 1).astype(gram.dtype))
    sizes = weights * (jnp.einsum("kig,ia->kag", factor, change) ** 2).sum((0, 1))
    most = LARGEST * quantiles(sizes, lending, [0.5])[0] + tiny(sizes) ** 0.4
    return axes @ change, jnp.maximum(sizes / most, 1)


def _typical_axes(groups: WhitenedGroups) -> Array:
    """Give axes in which a typical group's X'X is about the identity, or 0 where no group spans.

    The plain average of X'X may suit one very precise group alone. A fit that started there would
    keep its mean at that group's estimate, and its cov at 0. So large groups count for less.
    """
    least = epsilon(groups.rss) ** 0.8

    def reweight(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        axes, weights = state
        axes, excess = _whitened(groups, axes, weights)
        return (axes, jnp.maximum(weights * excess**-POWER, least)), excess

    start = jnp.eye(groups.factor.shape[1], dtype=groups.rss.dtype), jnp.ones_like(groups.rss)
    (axes, weights), excesses = lax.scan(reweight, start, length=ROUNDS)
    # No weight is small enough for a group that is nearly alone in spanning some direction, as
    # with a rare level of a factor. Such a group is scaled down only by its first excess.
    settled = (excesses[-1] < 1.1) & (weights > least)
    return _whitened(groups, axes, jnp.where(settled, weights, 1 / excesses[0]))[0]


def _scoring_steps(weights: Array, scores: Array) -> Array:
    """Solve sum_g W_g D W_g + RIDGE D = S for the symmetric D, for each of a stack of scores S."""
    size = len(weights)
    rows, columns = (index.astype(np.int32) for index in np.triu_indices(size))
    place = np.zeros((size, size), np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    packed = weights[rows, columns]
    products = packed @ packed.T
    of_row, of_column = jnp.asarray(place[rows]), jnp.asarray(place[columns])
    information = products[of_row[:, rows], of_column[:, columns]]
    information += products[of_row[:, columns], of_column[:, rows]]
    # A diagonal entry stands for one place in D, and any other for two.
    doubled = (1 + (rows == columns)).astype(weights.dtype)
    information += jnp.diag(RIDGE * doubled)
    root = inverse_root(information)
    found = likelihood.solve_by_root(information, root, scores[:, rows, columns].T)
    return (found.T * doubled)[:, place]


def _increasing(values: Array) -> Array:
    """Give the increasing sequence that is nearest to the values: their isotonic regression."""
    index = np.arange(len(values))
    sums = jnp.concatenate([0 * values[:1], jnp.cumsum(values)])
    lengths = np.maximum(index - index[:, None] + 1, 1).astype(values.dtype)
    means = (sums[1:] - sums[:-1, None]) / lengths
    later = index >= index[:, None]
    least = jnp.where(later, means[:, None], jnp.inf).min(2)
    return jnp.where(later, least, -jnp.inf).max(0)


def _shared_among_ties(variances: Array, eigenvalues: Array) -> Array:
    """Average the variances over equal eigenvalues, whose eigenvectors are arbitrary."""
    same = tied(eigenvalues).astype(variances.dtype)
    return same @ variances / same.sum(1)


def _cross_validated(parts: Array, shares: Array) -> Array:
    """Shrink the estimate `parts.sum(0)`, to which each fold adds its share of the groups."""
    whole = parts.sum(0)
    # The first of these leaves nothing out.
    parts, shares = jnp.pad(parts, [(1, 0), (0, 0), (0, 0)]), jnp.pad(shares, (1, 0))
    others = (whole - parts) / jnp.maximum(1 - shares, 1e-3)[:, None, None]
    values, vectors = map_lanes(differentiable_eigh, others, default_width(others, 64 * whole.size))
    along = (vectors * (parts @ vectors)).sum(1)
    variances = _increasing(jax.vmap(_shared_among_ties)(along, values).sum(0))
    variances = jnp.maximum(_shared_among_ties(variances, values[0]), 0)
    return (vectors[0] * variances) @ vectors[0].T


def _step(groups: WhitenedGroups, spanned: Array, last: _Estimate) -> _Estimate:
    """Fit the mean under the last cov, and then improve the cov and the error variance."""
    relative_cov, lending = last.cov / last.variance, jnp.sign(groups.rank)
    count, total_rank = jnp.maximum(lending.sum(), 1), jnp.maximum(groups.rank.sum(), 1)
    precision = invert_shifted(likelihood.predictive_cov(groups, relative_cov))[0]
    half = product(groups.factor.swapaxes(0, 1), precision)
    weights = product(half, groups.factor)
    coefficients = likelihood.generalised_mean(groups, half, weights)

    # The deviations are enlarged to make up for the degrees of freedom that the mean has used.
    features = groups.features.any(1).sum().astype(count.dtype)
    left = jnp.maximum(1 - features * spanned.sum() / total_rank, 0.5)
    deviations = likelihood.deviations(groups, coefficients) * lax.rsqrt(left * last.variance)
    residuals = product(precision, deviations[:, None])[:, 0]
    axes = _whitening_of(weights.sum(-1) / count)
    scores = axes.T @ product(half, deviations[:, None])[:, 0]
    weights = jnp.einsum("ia,ijg,jb->abg", axes, weights, axes)
    fold = jnp.cumsum(groups.rank > 0) % FOLDS
    inside = jax.nn.one_hot(fold, FOLDS, dtype=count.dtype) * lending[:, None]
    by_fold = jnp.einsum("abg,gk->kab", scores[:, None] * scores - weights, inside)
    shares = jnp.trace(weights) @ inside
    shares /= jnp.maximum(shares.sum(), tiny(shares) ** 0.5)
    parts = shares[:, None, None] * relative_cov + axes @ _scoring_steps(weights, by_fold) @ axes.T
    # A direction that no group spans gets the lowest eigenvalue, so that it is pooled with none.
    lowest = lax.stop_gradient(1 + 4 * jnp.linalg.norm(parts, axis=(1, 2)).sum())
    parts -= shares[:, None, None] * jnp.diag(lowest * (1 - spanned))
    error_of_mean = axes @ axes.T * (features / count)
    cov = last.variance * (_cross_validated(parts, shares) + error_of_mean)

    df = (groups.n - groups.rank).sum()
    noise_df = (jnp.trace(precision) - (len(precision) - groups.rank)).sum()
    variance = (groups.rss.sum() + last.variance * (residuals**2).sum()) / (df + noise_df)
    return _Estimate(coefficients, cov, variance)


def expected_variances(variance: VarianceModel, groups: WhitenedGroups) -> Array:
    """Give each group's posterior mean of sigma^2, given its residuals alone."""
    df = groups.n - groups.rank
    if isinstance(variance, SmoothVarianceModel):
        values, log_weights = variance.posterior_nodes(groups.rss, df, likelihood.POSTERIOR_NODES)
    else:
        values, log_weights = (each[:, None] for each in variance.nodes())
    shares = jax.nn.softmax(log_weights - (df * jnp.log(values) + groups.rss / values) / 2, 0)
    return (shares * values).sum(0)


def _fit(groups: WhitenedGroups, variance_is_known: bool) -> _Estimate:
    """Fit groups whose responses are in units of an estimate of their errors' sd."""
    # The cov is shrunk towards a multiple of the identity in these axes, which is why no recoding
    # of the columns changes the fit.
    axes = _typical_axes(groups)
    groups = groups._replace(factor=jnp.einsum("kig,ia->kag", groups.factor, axes))
    spanned = axes.any(0).astype(axes.dtype)
    # The variance stays within a standard error of the residuals' own estimate. Otherwise the
    # first step would blame it for a cov that is far larger than the start.
    df = jnp.maximum((groups.n - groups.rank).sum(), 0.01)
    reach = 1 if variance_is_known else jnp.exp(jnp.sqrt(2 / df))

    def step(last: _Estimate, _: None) -> tuple[_Estimate, None]:
        found = _step(groups, spanned, last)
        return found._replace(variance=jnp.clip(found.variance, 1 / reach, reach)), None

    blank = jnp.zeros((len(groups.features), len(axes)), axes.dtype)
    end, _ = lax.scan(step, _Estimate(blank, jnp.diag(spanned), jnp.ones_like(df)), length=STEPS)
    cov = axes @ end.cov @ axes.T
    return _Estimate(end.coefficients @ axes.T, (cov + cov.T) / 2, end.variance)


def shrunk_parameters(
    groups: WhitenedGroups, level: Array, variance: VarianceModel | None
) -> Parameters:
    """Estimate the mean and a shrunken cov. `level` is a typical error variance.

    Without a model of the `variance` the groups share one, which is fitted from that start. With a
    model, each group is weighted by the variance that its residuals suggest.
    """
    groups, level, variance = first_order_only((groups, level, variance))
    variances = level if variance is None else expected_variances(variance, groups)
    scaled = groups._replace(
        factor=groups.factor * jnp.sqrt(level / variances),
        effects=groups.effects * lax.rsqrt(variances),
        rss=groups.rss / variances,
    )
    end = _fit(scaled, variance is not None or groups.known is not None)
    return Parameters(
        end.coefficients * jnp.sqrt(level), end.cov / end.variance,
        jnp.log(end.variance * level), 0 * level,
    )  # fmt: skip
