"""Priors that are built from a design matrix."""

from __future__ import annotations

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fabjax.config import array_function
from fabjax.core import checks
from fabjax.core.priors.checks import check_prior
from fabjax.core.priors.normal import (
    HEDGE_SPREAD,
    AnyPrior,
    Mixture,
    Prior,
    normal_parts,
    typical_variance,
)
from fabjax.core.summaries import decompose
from fabjax.core.variances import VarianceLike
from fabjax.type_hints import Number, Numbers


@jax.jit
def _inverse_gram(design: Array, present: Array | None, nuisance: Array | None) -> Array:
    """Give a generalised inverse G of X'X, so that X G X' projects onto the columns of X."""
    summaries = decompose(
        jnp.zeros_like(design[:, 0]), design, present, nuisance, size=min(design.shape)
    )
    size = len(summaries.effects)
    used = jnp.arange(size, dtype=jnp.int32) < summaries.rank
    # The columns that raised the rank form a triangle, whatever their units.
    leading = jnp.argmax(summaries.factor != 0, axis=1)
    picked = jax.nn.one_hot(leading, design.shape[1], dtype=design.dtype).T * used.astype(
        design.dtype
    )
    triangle = summaries.factor @ picked + jnp.diag((~used).astype(design.dtype))

    def substitute(j: Array, root: Array) -> Array:
        """Fill in column j of picked @ triangle^-1. A batched LAPACK solve could deadlock."""
        return root.at[:, j].set((picked[:, j] - root @ triangle[:, j]) / triangle[j, j])

    root = jax.lax.fori_loop(0, size, substitute, jnp.zeros_like(picked))
    return root @ root.T


@array_function
def g_prior(
    X: Numbers,
    mean: Numbers,
    gamma: Number,
    variance: VarianceLike = 1.0,
    *,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
) -> Prior:
    """Give the prior N(mean, gamma (X'X)^-1) of section 3 of the paper.

    At mean 0 its FAB test is the F-test, and at gamma = 0 it is the cone test.

    Args:
        X: The tested columns, of shape (n, p) and any rank.
        mean: Of shape (p,), or one number for every coefficient.
        gamma: A number. As in the paper, it is in the units of `variance`.
        variance: The error variance: a number, or a model such as an `InverseGamma`.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.

    Returns:
        A `Prior`, with a mean of shape (p,) and a cov of shape (p, p).

    >>> fabjax.g_prior([[1.0]] * 4, [1.0], gamma=2.0).cov.tolist()
    [[0.5]]
    """
    present = checks.check_where(where)
    design = checks.check_design(X, present=present)
    others = checks.check_nuisance(nuisance, len(design), present)
    if np.ndim(cast(Any, mean)):
        mean = checks.check_vector("mean", mean, design.shape[1], "columns")
    gamma = checks.check_numbers("gamma", gamma)
    design, (gamma, others) = checks.in_common_dtype(design, (gamma, others))
    cov = gamma * _inverse_gram(design, present, others)
    return Prior(jnp.broadcast_to(jnp.asarray(mean, cov.dtype), cov.shape[:1]), cov, variance)


@array_function
def hedged_prior(
    X: Numbers,
    prior: AnyPrior,
    hedge: ArrayLike = 0.1,
    spread: ArrayLike = HEDGE_SPREAD,
    *,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
) -> Mixture:
    """Move some of a prior's weight to N(0, spread sigma^2 (X'X)^-1), in case it is wrong.

    Args:
        X: The tested columns, of shape (n, p) and any rank.
        prior: A `Prior` or `Mixture` of p coefficients.
        hedge: The share of the weight to move, from 0 to 1.
        spread: A number. The default stands for effects of about three standard errors.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.

    Returns:
        A `Mixture` of `prior` and the diffuse prior, in that order.

    >>> hedged = fabjax.hedged_prior([[1.0]] * 4, fabjax.Prior([1.0], [[0.5]], 1.0), hedge=0.25)
    >>> hedged.weights.tolist(), hedged.priors[1].cov.tolist()
    ([0.75, 0.25], [[2.0]])
    """
    prior = check_prior(prior, checks.check_design(X, present=checks.check_where(where)).shape[1])
    checks.check_hedge(hedge, "fab")
    _, first = normal_parts(prior)[0]
    variance = typical_variance(first.variance)
    diffuse = g_prior(X, 0.0, spread * variance, variance, where=where, nuisance=nuisance)
    return Mixture((prior, diffuse), jnp.stack([1 - hedge, hedge]))
