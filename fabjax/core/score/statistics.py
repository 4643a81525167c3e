"""The test statistics, under the names that `statistic=` takes.

Every one is, for each component of a predictive distribution, g(r) - (n/2) log a. They differ in
g and in what they keep of the prior.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fabjax.backend.tuned import rsqrt
from fabjax.core.numerics.elementary import log1p
from fabjax.core.numerics.expansion import Term, exact_term
from fabjax.core.score.predictive import Predictive, g_predictive


class Statistic(NamedTuple):
    """A statistic is defined by what it keeps of the prior, and by each component's term."""

    aim: Callable[[Predictive, Array], Predictive]
    """From the prior's predictive and the rank, the predictive that the test aims at."""
    term: Callable[[Array, Array, Array, Array, Array], Term]
    """From the arguments of `exact_term`, g(r) - g(0) - (n/2) log a."""
    turning_point: Callable[[Array], Array] | None = None
    """For this n, g rises only where r is above this. None means that g rises everywhere."""


def _whole_prior(predictive: Predictive, rank: Array) -> Predictive:
    return predictive


def _mean_alone(predictive: Predictive, rank: Array) -> Predictive:
    return g_predictive(predictive.mean @ predictive.weight, 0.0, rank)


def _every_direction(predictive: Predictive, rank: Array) -> Predictive:
    return g_predictive(jnp.zeros_like(predictive.mean[:, 0]), 1.0, rank)


def _approximate_term(
    precision_form: Array, shrinkage_form: Array, pull_form: Array, n: Array, _: Array
) -> Term:
    """Give the term of the paper's T_AFAB, in which g(r) = r^2/4 + r sqrt(n)."""
    inverse_root = rsqrt(precision_form)
    r, inverse = pull_form * inverse_root, inverse_root**2
    value = r * (r / 4 + jnp.sqrt(n)) + n / 2 * log1p(shrinkage_form * inverse)
    slope = r / 2 + jnp.sqrt(n)
    return Term(value, (slope * r + n) / 2 * inverse, slope * inverse_root)


CLASSICAL = ("f", "cone")
"""The statistics whose p-values have closed forms."""
STATISTICS = {
    "fab": Statistic(_whole_prior, exact_term),
    "afab": Statistic(_whole_prior, _approximate_term, lambda n: -2 * jnp.sqrt(n)),
    "cone": Statistic(_mean_alone, exact_term),
    "f": Statistic(_every_direction, exact_term),
}
