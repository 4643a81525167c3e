"""The test statistics, by the names that `statistic=` takes.

Every one is, for each component of a predictive distribution, g(r) - (n/2) log a. They differ in
g and in what they keep of the prior.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fabjax.core.expansion import growth_and_slope
from fabjax.core.predictive import Predictive, g_predictive


class Statistic(NamedTuple):
    aim: Callable[[Predictive, Array], Predictive]
    """From the prior's predictive and the rank, the predictive that the test aims at."""
    radial: Callable[[Array, Array, Array], tuple[Array, Array]]
    """g(r) - g(0) and g'(r), from r, n and the coefficients of the expansion of h."""


def _whole_prior(predictive: Predictive, rank: Array) -> Predictive:
    return predictive


def _mean_alone(predictive: Predictive, rank: Array) -> Predictive:
    return g_predictive(predictive.mean @ jnp.exp(predictive.log_weight), 0.0, rank)


def _every_direction(predictive: Predictive, rank: Array) -> Predictive:
    return g_predictive(jnp.zeros_like(predictive.mean[:, 0]), 1.0, rank)


def _approximate_growth(r: Array, n: Array, coefficients: Array) -> tuple[Array, Array]:
    return r * (r / 4 + jnp.sqrt(n)), r / 2 + jnp.sqrt(n)


CLASSICAL = ("f", "cone")
"""The statistics whose p-values have closed forms."""
STATISTICS = {
    "fab": Statistic(_whole_prior, growth_and_slope),
    "afab": Statistic(_whole_prior, _approximate_growth),
    "cone": Statistic(_mean_alone, growth_and_slope),
    "f": Statistic(_every_direction, growth_and_slope),
}
