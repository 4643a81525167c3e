"""An error variance that is one of a few values, as in a fitted mixture."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.numerics.elementary import quantiles
from fabjax.core.score.weights import log_share
from fabjax.core.variances.base import VarianceModel
from fabjax.tree_utils import register_parameters
from fabjax.type_hints import AnyArray, Numbers

START_LEVELS, START_WEIGHTS = (0.3, 0.6, 0.9, 1.0), (0.4, 0.4, 0.17, 0.03)
"""A fit starts from these quantiles of the groups' mean squares, with these weights.

The last value is the largest mean square, so that an outlying group has a value of its own.
"""


@register_parameters
@dataclasses.dataclass(frozen=True)
class DiscreteVariance(VarianceModel):
    """The model in which sigma^2 is one of a few values, with given probabilities.

    It is a pytree, and serves as the `variance` of a `Prior`.

    Args:
        values: Positive, of shape (k,), or stacked for groups.
        weights: Of the same shape, and in proportion to the chances.

    >>> rarely_wild = fabjax.DiscreteVariance([1, 25], [0.95, 0.05])
    >>> round(float(rarely_wild.weights @ rarely_wild.values), 1)
    2.2
    """

    values: AnyArray
    weights: AnyArray
    parameter_ndim = 1

    if TYPE_CHECKING:

        def __init__(self, values: Numbers, weights: Numbers) -> None: ...

    def nodes(self) -> tuple[Array, Array]:
        values = jnp.asarray(self.values)
        return values, log_share(self.node_weights(), values)

    def node_weights(self) -> Array:
        return jnp.asarray(self.weights / self.weights.sum())

    def scaled(self, factor: Array | float) -> Self:
        return type(self)(self.values * factor, self.weights)

    def problem(self) -> str | None:
        if np.ndim(self.values) != 1 or not np.size(self.values) or np.min(self.values) <= 0:
            return "DiscreteVariance needs a list of positive variances"
        if np.shape(self.weights) != np.shape(self.values) or np.min(self.weights) < 0:
            return "DiscreteVariance needs a weight for each variance, and none negative"
        return None

    @classmethod
    def from_residuals(cls, rss: Array, residual_df: Array, included: Array) -> Self:
        """Take a few quantiles of the groups' mean squares as the values."""
        values = quantiles(rss / jnp.maximum(residual_df, 1), included & (rss > 0), START_LEVELS)
        return cls(values, jnp.asarray(START_WEIGHTS, rss.dtype))
