"""The moment estimators of section 4.2 of the paper, iterated to their fixed point."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from fabjax.backend.tuned import product
from fabjax.core.numerics.elementary import tiny
from fabjax.core.numerics.matrices import inverse_root, invert_positive, positive_part
from fabjax.multigroup import likelihood
from fabjax.multigroup.likelihood import Parameters, WhitenedGroups
from fabjax.multigroup.maximum import Maximum

ITERATIONS = 500


def _solve_linear(function: Callable[[Array], Array], target: Array) -> Array:
    """Solve function(x) = target, for a linear function, by the normal equations.

    They lose little accuracy here, because the iteration is a contraction.
    """
    basis = jnp.eye(target.size, dtype=target.dtype).reshape(-1, *target.shape)
    images = lax.map(function, basis).reshape(target.size, -1)
    root = inverse_root(images @ images.T)
    return (root @ (root.T @ (images @ target.ravel()))).reshape(target.shape)


def _iterate(groups: WhitenedGroups, ratios: Array) -> Maximum:
    """Estimate the mean and the cov in turn, until the cov stops changing.

    `ratios` holds each group's error variance divided by the pooled one.
    """
    size = groups.factor.shape[1]
    variance = jnp.maximum(likelihood.pooled_variance(groups), tiny(ratios) ** 0.5)
    full = groups.rank == size
    root = lax.rsqrt(ratios)
    scaled = groups._replace(factor=groups.factor * root, effects=groups.effects * root)
    scaled = likelihood.only(scaled, full)
    identity = jnp.eye(size, dtype=ratios.dtype)
    transposed = scaled.factor.swapaxes(0, 1)
    gram = jnp.where(full, product(transposed, scaled.factor), identity[:, :, None])
    inverse = product(invert_positive(gram, tiny(ratios) ** 0.5)[0], transposed)
    count = jnp.maximum(full.sum(), 1).astype(ratios.dtype)
    noise = jnp.einsum("ikg,jkg->ij", inverse, inverse) / count

    def cov_about(coefficients: Array) -> Array:
        errors = product(inverse, likelihood.deviations(scaled, coefficients)[:, None])[:, 0]
        return positive_part(errors @ errors.T / (count * variance) - noise)

    def mean_under(cov: Array) -> Array:
        return likelihood.generalised_mean(scaled, *likelihood.weights_of(scaled, cov))

    def update(state: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        step, _, cov, _ = state
        coefficients = mean_under(cov)
        following = cov_about(coefficients)
        change = jnp.abs(following - cov).max() / (1 + jnp.abs(following).max())
        return step + 1, coefficients, following, change

    def unfinished(state: tuple[Array, ...]) -> Array:
        step, _, _, change = state
        return (step < ITERATIONS) & (change > tolerance)

    def solve(_: object, start: Array) -> tuple[Array, Array]:
        first = jnp.int32(0), start, identity, 1 + 0 * count
        _, coefficients, _, change = lax.while_loop(unfinished, update, first)
        return coefficients, change

    tolerance = 1e-11 if ratios.dtype == jnp.float64 else 1e-4
    blank = jnp.zeros((len(groups.features), size), ratios.dtype)
    coefficients, change = lax.custom_root(
        lambda each: each - mean_under(cov_about(each)), blank, solve, _solve_linear, has_aux=True
    )
    parameters = Parameters(coefficients, cov_about(coefficients), jnp.log(variance), 0 * variance)
    loglik = likelihood.log_likelihood(parameters, groups, None)
    return Maximum(parameters, loglik, 0 * identity, change <= 1e3 * tolerance)


def equal_moments(groups: WhitenedGroups) -> Maximum:
    """Estimate the mean and cov from the groups of full rank, and the variance from all groups."""
    return _iterate(groups, jnp.ones_like(groups.rss))


def unequal_moments(groups: WhitenedGroups) -> Maximum:
    """Estimate the mean and cov with each group's own mean square as its error variance.

    A group that has no mean square takes the pooled one.
    """
    own = groups.rss / jnp.maximum(groups.n - groups.rank, 1) / likelihood.pooled_variance(groups)
    return _iterate(groups, jnp.where(own > 0, own, 1))
