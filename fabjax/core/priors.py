"""Priors on the tested coefficients and the error variance."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fabjax.core.numerics import full_precision
from fabjax.core.summaries import summarise
from fabjax.core.variances import VarianceModel

HEDGE_SPREAD = 8.0
"""The hedge's cov is this many times sigma^2 (X'X)^-1: effects of about three standard errors."""


def _freeze_lists(record: object, *names: str) -> None:
    """Make a list one leaf of the pytree, not one leaf for each number."""
    for name in names:
        value = getattr(record, name)
        if isinstance(value, list | tuple):
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
            object.__setattr__(record, name, jnp.asarray(value) if traced else np.asarray(value))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """beta ~ N(mean, cov), with errors of the given variance. A pytree.

    `mean` has shape (p,). `cov` has shape (p, p), and may be singular or zero. `variance` is a
    positive number, an `InverseGamma`, a `FoldedNormal` or an `EmpiricalVariance`.

    >>> Prior([1.0, 0.0], [[0.5, 0.0], [0.0, 0.5]], 1.0).mean.shape
    (2,)
    """

    mean: Any
    cov: Any
    variance: Any

    def __post_init__(self) -> None:
        _freeze_lists(self, "mean", "cov")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture:
    """A mixture of `Prior`s, accepted wherever one is. A pytree; `weights` are normalised."""

    priors: tuple["Prior | Mixture", ...]
    weights: Any

    def __post_init__(self) -> None:
        if isinstance(self.priors, list):
            object.__setattr__(self, "priors", tuple(self.priors))
        _freeze_lists(self, "weights")


AnyPrior = Prior | Mixture


def normal_parts(prior: AnyPrior) -> list[tuple[Array | float, Prior]]:
    """Each normal part of a prior, with its weight."""
    if isinstance(prior, Prior):
        return [(1.0, prior)]
    shares = prior.weights / jnp.sum(prior.weights)
    return [
        (shares[index] * weight, part)
        for index, member in enumerate(prior.priors)
        for weight, part in normal_parts(member)
    ]


def variance_nodes(variance: Any) -> tuple[Array, Array]:
    """The values of sigma^2 over which a prior's variance is summed, and their log weights."""
    if isinstance(variance, VarianceModel):
        return variance.nodes()
    values = jnp.reshape(variance, 1)
    return values, jnp.zeros_like(values)


def typical_variance(variance: Any) -> Array:
    """The geometric mean of sigma^2, which exists for every model."""
    if not isinstance(variance, VarianceModel):
        return variance
    values, log_weights = variance.nodes()
    return jnp.exp(jnp.exp(log_weights) @ jnp.log(values))


def scale_variance(variance: Any, factor: Array | float) -> Any:
    return variance.scaled(factor) if isinstance(variance, VarianceModel) else variance * factor


@full_precision
def _inverse_gram(X: ArrayLike) -> Array:
    """A generalised inverse G of X'X, so that X G X' projects onto the columns of X."""
    design = jnp.asarray(X, jnp.result_type(jnp.asarray(X), float))
    design = design.reshape(len(design), -1)
    summary = summarise(jnp.zeros_like(design[:, 0]), design)
    size = len(summary.effects)
    used = jnp.arange(size, dtype=jnp.int32) < summary.rank
    # The columns that raised the rank form a triangle, whatever their units.
    leading = jnp.argmax(summary.factor != 0, axis=1)
    picked = jax.nn.one_hot(leading, design.shape[1], dtype=design.dtype).T * used.astype(
        design.dtype
    )
    triangle = summary.factor @ picked + jnp.diag((~used).astype(design.dtype))
    root = jax.lax.linalg.triangular_solve(triangle, picked, lower=False)
    return root @ root.T


def g_prior(X: ArrayLike, mean: ArrayLike, gamma: ArrayLike, variance: Any = 1.0) -> Prior:
    """The prior N(mean, gamma (X'X)^-1) of section 3 of the paper. X may have any rank.

    At mean 0 its FAB test is the F-test, and at gamma = 0 the cone test. As in the paper, gamma
    is in the units of `variance`. A single number for `mean` is used for every coefficient.

    >>> g_prior(np.eye(2), [1.0, 0.0], gamma=0.5).cov.tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    cov = gamma * _inverse_gram(X)
    return Prior(jnp.broadcast_to(jnp.asarray(mean, cov.dtype), cov.shape[:1]), cov, variance)


def hedged_prior(
    X: ArrayLike, prior: AnyPrior, hedge: ArrayLike = 0.1, spread: ArrayLike = HEDGE_SPREAD
) -> Mixture:
    """Give the share `hedge` of the prior's weight to N(0, spread sigma^2 (X'X)^-1)."""
    variance = typical_variance(normal_parts(prior)[0][1].variance)
    diffuse = g_prior(X, 0.0, spread * variance, variance)
    return Mixture((prior, diffuse), jnp.stack([1 - hedge, hedge]))
