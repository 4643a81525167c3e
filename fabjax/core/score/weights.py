"""True derivatives in a mixture's weights, also where a weight is 0.

Mixtures are summed in logarithms, where a weight of 0 has no derivative. So each component also
has an *onset*: its weight where that is 0, and else the constant 0. An onset never changes a value.
It only carries the derivative, as a term that is linear in the weight.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

LOG_ZERO = -1e30
"""A finite stand-in for log 0, so that differences and gradients stay finite."""


def has_weight(log_weight: Array) -> Array:
    """Tell whether a logarithm is that of a positive weight, and not a stand-in for log 0."""
    return log_weight > LOG_ZERO / 10


def log_share(share: Array | float, like: Array) -> Array:
    """Give the log of a weight. At a weight of 0 its derivative is 0."""
    share = jnp.asarray(share, like.dtype)
    return jnp.where(share == 0, LOG_ZERO, jnp.log(jnp.where(share == 0, 1, share)))


def onset_of(weight: Array | float, log_weight: Array) -> Array:
    """Give each component's onset: its `weight` where that is 0, and else the constant 0."""
    return jnp.where(log_weight < LOG_ZERO / 10, weight, 0).astype(log_weight.dtype)


def by_onset(log_ratio: Array) -> Array:
    """Give the derivative of a mixture's log in an onset, from log(component / mixture).

    It stops at the square root of the largest float, since infinity times an onset would be NaN.
    """
    return jnp.exp(jnp.minimum(log_ratio, float(np.log(np.finfo(log_ratio.dtype).max)) / 2))


def log_mixture(terms: Array, log_weights: Array, onsets: Array) -> tuple[Array, Array]:
    """Give the log of the weighted sum of exp(terms), and each component's share of that sum."""
    total = jax.nn.logsumexp(terms + log_weights)
    if len(terms) == 1:
        return total, jnp.ones_like(terms)
    rising = onsets * by_onset(terms - total)
    shares = (jax.nn.softmax(terms + log_weights) + rising) / (1 + rising.sum())
    return total + jnp.log1p(rising.sum()), shares


@jax.custom_jvp
def is_varied(onsets: Array) -> Array:
    """Give 1 where a derivative in these is being taken, and else 0.

    A shortcut that leaves out the components of no weight has the same value, and lacks that
    derivative. This tells it when to stand aside.
    """
    return jnp.zeros((), onsets.dtype)


@is_varied.defjvp
def _is_varied_jvp(primals: tuple[Array], tangents: tuple) -> tuple[Array, Array]:
    return jnp.ones((), primals[0].dtype), jnp.zeros((), primals[0].dtype)
