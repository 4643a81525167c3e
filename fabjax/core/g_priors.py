"""Priors that are built on a design."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fabjax.core import checks
from fabjax.core.prior_checks import check_prior
from fabjax.core.priors import (
    HEDGE_SPREAD,
    AnyPrior,
    Mixture,
    Prior,
    normal_parts,
    typical_variance,
)
from fabjax.core.summaries import decompose
from fabjax.settings import own_settings


@jax.jit
def _inverse_gram(design: Array) -> Array:
    """A generalised inverse G of X'X, so that X G X' projects onto the columns of X."""
    summaries = decompose(jnp.zeros_like(design[:, 0]), design, size=min(design.shape))
    size = len(summaries.effects)
    used = jnp.arange(size, dtype=jnp.int32) < summaries.rank
    # The columns that raised the rank form a triangle, whatever their units.
    leading = jnp.argmax(summaries.factor != 0, axis=1)
    picked = jax.nn.one_hot(leading, design.shape[1], dtype=design.dtype).T * used.astype(
        design.dtype
    )
    triangle = summaries.factor @ picked + jnp.diag((~used).astype(design.dtype))

    def substitute(j: Array, root: Array) -> Array:
        """One column of picked @ triangle^-1. A batched LAPACK solve could deadlock."""
        return root.at[:, j].set((picked[:, j] - root @ triangle[:, j]) / triangle[j, j])

    root = jax.lax.fori_loop(0, size, substitute, jnp.zeros_like(picked))
    return root @ root.T


@own_settings()
def g_prior(
    X: ArrayLike,
    mean: ArrayLike,
    gamma: ArrayLike,
    variance: Any = 1.0,
    *,
    where: ArrayLike | None = None,
) -> Prior:
    """The prior N(mean, gamma (X'X)^-1) of section 3 of the paper. X may have any rank.

    At mean 0 its FAB test is the F-test, and at gamma = 0 the cone test. As in the paper, gamma
    is in the units of `variance`. A single number for `mean` is used for every coefficient.
    `where` is false for rows of padding.

    >>> g_prior(np.eye(2), [1.0, 0.0], gamma=0.5).cov.tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    design = checks.check_design(X, present=checks.check_where(where))
    if np.ndim(mean):
        mean = checks.check_vector("mean", mean, design.shape[1], "columns")
    design, gamma = checks.in_common_dtype(design, checks.check_numbers("gamma", gamma))
    cov = gamma * _inverse_gram(design)
    return Prior(jnp.broadcast_to(jnp.asarray(mean, cov.dtype), cov.shape[:1]), cov, variance)


@own_settings()
def hedged_prior(
    X: ArrayLike,
    prior: AnyPrior,
    hedge: ArrayLike = 0.1,
    spread: ArrayLike = HEDGE_SPREAD,
    *,
    where: ArrayLike | None = None,
) -> Mixture:
    """Give the share `hedge` of the prior's weight to N(0, spread sigma^2 (X'X)^-1)."""
    prior = check_prior(prior, checks.check_design(X, present=checks.check_where(where)).shape[1])
    variance = typical_variance(normal_parts(prior)[0][1].variance)
    diffuse = g_prior(X, 0.0, spread * variance, variance, where=where)
    return Mixture((prior, diffuse), jnp.stack([1 - hedge, hedge]))
