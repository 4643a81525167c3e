"""An error variance that is one of a few values, as in a fitted mixture."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.numerics import log_share, quantiles
from fabjax.core.variances.base import VarianceModel

START_LEVELS, START_WEIGHTS = (0.3, 0.6, 0.9, 1.0), (0.4, 0.4, 0.17, 0.03)
"""The last value starts at the largest mean square, so that a wild group has one of its own."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DiscreteVariance(VarianceModel):
    """sigma^2 is one of `values`, with chances in proportion to `weights`."""

    values: Any
    weights: Any
    parameter_ndim = 1

    def __post_init__(self) -> None:
        for name in ("values", "weights"):
            if isinstance(getattr(self, name), list | tuple):
                object.__setattr__(self, name, np.asarray(getattr(self, name), float))

    def nodes(self) -> tuple[Array, Array]:
        values = jnp.asarray(self.values)
        return values, log_share(self.weights / self.weights.sum(), values)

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
        """A few quantiles of the groups' mean squares."""
        values = quantiles(rss / jnp.maximum(residual_df, 1), included & (rss > 0), START_LEVELS)
        return cls(values, jnp.asarray(START_WEIGHTS, rss.dtype))
