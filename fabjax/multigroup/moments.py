"""The moment estimators of section 4.2 of the paper, iterated to their fixed point."""

import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.numerics import invert_positive, product, tiny
from fabjax.multigroup import likelihood
from fabjax.multigroup.likelihood import Groups, Parameters
from fabjax.multigroup.maximum import Maximum

ITERATIONS = 500


def _iterate(groups: Groups, ratios: Array) -> Maximum:
    """`ratios` holds each group's error variance over the pooled one."""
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

    def update(state: tuple) -> tuple:
        step, _, cov, _ = state
        coefficients = likelihood.generalised_mean(scaled, *likelihood.weights_of(scaled, cov))
        errors = product(inverse, likelihood.deviations(scaled, coefficients)[:, None])[:, 0]
        values, vectors = jnp.linalg.eigh(errors @ errors.T / (count * variance) - noise)
        clipped = (vectors * jnp.maximum(values, 0)) @ vectors.T
        change = jnp.abs(clipped - cov).max() / (1 + jnp.abs(clipped).max())
        return step + 1, coefficients, clipped, change

    tolerance = 1e-11 if ratios.dtype == jnp.float64 else 1e-4
    start = (
        jnp.int32(0),
        jnp.zeros((len(groups.features), size), ratios.dtype),
        identity,
        1 + 0 * count,
    )
    _, coefficients, cov, change = lax.while_loop(
        lambda state: (state[0] < ITERATIONS) & (state[3] > tolerance), update, start
    )
    parameters = Parameters(coefficients, cov, jnp.log(variance), 0 * variance)
    loglik = likelihood.log_likelihood(parameters, groups, None)
    return Maximum(parameters, loglik, 0 * cov, change <= 1e3 * tolerance)


def equal_moments(groups: Groups) -> Maximum:
    """The mean and cov come from the groups of full rank, and the variance from all."""
    return _iterate(groups, jnp.ones_like(groups.rss))


def unequal_moments(groups: Groups) -> Maximum:
    """Each group has its own mean square as its variance, or the pooled one if it has none."""
    own = groups.rss / jnp.maximum(groups.n - groups.rank, 1) / likelihood.pooled_variance(groups)
    return _iterate(groups, jnp.where(own > 0, own, 1))
