"""The empirical distribution of the variances, which the paper's discussion proposes."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.variances.base import VarianceModel
from fabjax.tree_utils import register_parameters
from fabjax.type_hints import AnyArray, Numbers

QUANTILES = 24


@register_parameters
@dataclasses.dataclass(frozen=True)
class EmpiricalVariance(VarianceModel):
    """The model in which sigma^2 is one of a few values, each equally likely.

    It is a pytree, and serves as the `variance` of a `Prior`.

    Args:
        values: Positive, of shape (k,), or stacked for groups.

    >>> fabjax.EmpiricalVariance([0.5, 1, 2]).values.tolist()
    [0.5, 1.0, 2.0]
    """

    values: AnyArray
    parameter_ndim = 1

    if TYPE_CHECKING:

        def __init__(self, values: Numbers) -> None: ...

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
        """Take quantiles of the groups' mean squares, weighted by their degrees of freedom."""
        squares = rss / jnp.maximum(residual_df, 1)
        order = jnp.argsort(squares)
        total = jnp.cumsum(jnp.where(included & (rss > 0), residual_df, 0)[order])
        shares = (jnp.arange(QUANTILES, dtype=rss.dtype) + 0.5) / QUANTILES
        return cls(squares[order][jnp.searchsorted(total, shares * total[-1])])
