"""This module defines a model of the error variance, and the quadrature of the smooth ones."""

import abc
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.backend.functions import log

PRIOR_NODES = 48
LEAST_SPREAD = 1e-8
"""A model that stands for a constant variance has this squared coefficient of variation."""


class VarianceModel(abc.ABC):
    """This is a distribution of sigma^2. Subclasses are frozen dataclasses and pytrees."""

    parameter_ndim = 0
    """Each parameter of one model has this many axes. The axes of the groups come in front."""

    @abc.abstractmethod
    def nodes(self) -> tuple[Array, Array]:
        """Give values of sigma^2, and the logarithms of their weights. The weights sum to 1."""

    def node_weights(self) -> Array:
        """Give the weights of `nodes` themselves, and not their logarithms."""
        return jnp.exp(self.nodes()[1])

    @abc.abstractmethod
    def scaled(self, factor: Array | float) -> Self:
        """Give the distribution of factor * sigma^2."""

    @abc.abstractmethod
    def problem(self) -> str | None:
        """Say what is wrong with the parameters, or give None. They must not be traced."""

    @classmethod
    @abc.abstractmethod
    def from_residuals(cls, rss: Array, residual_df: Array, included: Array) -> Self:
        """Estimate the model from the included groups' residual sums of squares."""


class SmoothVarianceModel(VarianceModel):
    """This is a variance model with a density, which the marginal likelihood can fit."""

    drift = 0.0
    """For a small spread, the mean of sigma^2 is about level * (1 + drift * spread^2)."""

    @classmethod
    @abc.abstractmethod
    def from_spread(cls, level: Array, spread: Array) -> Self:
        """Give the model about a typical variance `level`. At a `spread` of 0 it is constant."""

    @abc.abstractmethod
    def log_nodes(self, rss: Array, residual_df: Array, count: int) -> tuple[Array, Array]:
        """Give the same rule as `posterior_nodes`, with the variances in logarithms too."""

    def posterior_nodes(self, rss: Array, residual_df: Array, count: int) -> tuple[Array, Array]:
        """Give a quadrature rule for the density, placed to suit a group with these residuals.

        The rule consists of variances and log weights, each of shape (count, *rss.shape).
        """
        logs, log_weights = self.log_nodes(rss, residual_df, count)
        return jnp.exp(logs), log_weights

    def nodes(self) -> tuple[Array, Array]:
        zero = jnp.zeros((), jnp.result_type(*jax.tree.leaves(self), float))
        values, log_weights = self.posterior_nodes(zero, zero, PRIOR_NODES)
        return values, jax.nn.log_softmax(log_weights)


def skewed_grid(width: Array, count: int) -> tuple[Array, Array]:
    """Give a quadrature rule on a log scale, as steps from the mode and their log weights.

    The steps lengthen to the left, so that they reach far into an exponential tail.
    """
    grid, spacing = np.linspace(-4.2, 5.2, count, retstep=True)
    bend = 0.06 * np.exp(-1.4 * grid)
    shape = (count,) + (1,) * width.ndim
    steps = (grid + 0.06 - bend).astype(width.dtype).reshape(shape)
    log_weights = np.log(spacing * (1 + 1.4 * bend)).astype(width.dtype).reshape(shape)
    return width * steps, log(width) + log_weights


def residual_moments(rss: Array, residual_df: Array, included: Array) -> tuple[Array, Array]:
    """Estimate the mean of sigma^2 and its squared coefficient of variation.

    In the paper's notation they are e_(1) and e_(2) / e_(1)^2 - 1.
    """
    used = included & (residual_df > 0)
    df = jnp.where(used, residual_df, 1)
    each = jnp.where(used, rss, 0) / df
    count = used.sum().astype(rss.dtype)
    first = each.sum() / count
    second = ((each / first) ** 2 * df / (df + 2)).sum() / count
    return first, jnp.maximum(second - 1, LEAST_SPREAD)
