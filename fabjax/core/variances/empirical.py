"""The empirical distribution of the error variances, which the paper's discussion proposes."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.variances.base import VarianceModel

QUANTILES = 24


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EmpiricalVariance(VarianceModel):
    """sigma^2 is one of `values`, each equally likely."""

    values: Any
    parameter_ndim = 1

    def __post_init__(self) -> None:
        if isinstance(self.values, list | tuple):
            object.__setattr__(self, "values", np.asarray(self.values, float))

    def nodes(self) -> tuple[Array, Array]:
        values = jnp.asarray(self.values)
        return values, jnp.full_like(values, -np.log(len(values)))

    def scaled(self, factor: Array | float) -> Self:
        return type(self)(self.values * factor)

    def problem(self) -> str | None:
        if np.ndim(self.values) != 1 or not np.size(self.values) or np.min(self.values) <= 0:
            return "EmpiricalVariance needs a list of positive variances"
        return None

    @classmethod
    def from_residuals(cls, rss: Array, residual_df: Array, included: Array) -> Self:
        """Quantiles of the groups' mean squares, each group weighted by its degrees of freedom."""
        squares = rss / jnp.maximum(residual_df, 1)
        order = jnp.argsort(squares)
        total = jnp.cumsum(jnp.where(included & (rss > 0), residual_df, 0)[order])
        shares = (jnp.arange(QUANTILES, dtype=rss.dtype) + 0.5) / QUANTILES
        return cls(squares[order][jnp.searchsorted(total, shares * total[-1])])
