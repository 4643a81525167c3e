"""The inverse-gamma model of the error variance, from section 4.3 of the paper."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import compute_once, horner, rsqrt
from fabjax.core.numerics.beta import stirling_remainder
from fabjax.core.numerics.elementary import log1p
from fabjax.core.variances.base import (
    LEAST_SPREAD,
    SmoothVarianceModel,
    residual_moments,
    skewed_grid,
)
from fabjax.tree_utils import register_parameters
from fabjax.type_hints import Number, OrAsDocumented


@jax.custom_jvp
def _exp_remainder(x: Array, exp_x: Array) -> Array:
    """Give exp(x) - 1 - x, given exp(x) too. XLA's expm1 would cost three more exponentials."""
    series = x * x * horner([1 / math.factorial(j) for j in range(2, 13)], x)
    return compute_once(jnp.where(abs(x) < 0.25, series, exp_x - 1 - x))


_exp_remainder.defjvps(lambda tangent, remainder, x, _: (remainder + x) * tangent, None)


@register_parameters
@dataclasses.dataclass(frozen=True)
class InverseGamma(SmoothVarianceModel):
    """The model in which sigma^2 has density proportional to v^(-shape-1) exp(-scale/v).

    It is a pytree. It serves as the `variance` of a `Prior`, or as `variances=` with its
    parameters given.

    Args:
        shape: A positive number, or an array with one for each group.
        scale: Likewise. The mean of sigma^2 is scale / (shape - 1).

    >>> fabjax.Prior([1.0], [[0.5]], fabjax.InverseGamma(4.0, 3.0)).variance
    InverseGamma(shape=4.0, scale=3.0)
    """

    shape: float | OrAsDocumented
    scale: float | OrAsDocumented
    drift = 1.0

    if TYPE_CHECKING:

        def __init__(self, shape: Number, scale: Number) -> None: ...

    def scaled(self, factor: Array | float) -> Self:
        return type(self)(self.shape, self.scale * factor)

    def problem(self) -> str | None:
        if np.ndim(self.shape) or np.ndim(self.scale) or self.shape <= 0 or self.scale <= 0:
            return "InverseGamma needs one positive shape and one positive scale"
        return None

    @classmethod
    def from_residuals(cls, rss: Array, residual_df: Array, included: Array) -> Self:
        mean, squared_cv = residual_moments(rss, residual_df, included)
        shape = 2 + 1 / squared_cv
        return cls(shape, mean * (shape - 1))

    @classmethod
    def from_spread(cls, level: Array, spread: Array) -> Self:
        shape = 1 / (spread**2 + LEAST_SPREAD)
        return cls(shape, level * shape)

    def log_nodes(self, rss: Array, residual_df: Array, count: int) -> tuple[Array, Array]:
        shape = jnp.asarray(self.shape, rss.dtype)
        steps, log_weights = skewed_grid(rsqrt(shape + residual_df / 2), count)
        # `relative` is the log of the precision over its prior mode. It is formed in this way so
        # that a huge shape loses no accuracy.
        mode = compute_once(log1p(residual_df / (2 * shape)) - log1p(rss / (2 * self.scale)))
        relative = steps + mode
        relative = jnp.where(
            abs(relative) > 60, lax.stop_gradient(60 * jnp.sign(relative)), relative
        )
        typical = self.scale / shape
        logs = compute_once(jnp.log(typical) - relative)
        # The likelihood needs exp(-logs) too, so the two share one exponential.
        remainder = _exp_remainder(relative, jnp.exp(-logs) * typical)
        constant = compute_once(jnp.log(shape / (2 * math.pi)) / 2 - stirling_remainder(shape))
        return logs, log_weights + (constant - shape * remainder)
