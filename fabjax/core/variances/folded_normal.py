"""The folded-normal error variance, the "truncated normal" of section 5 of the paper."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.variances.base import (
    LEAST_SPREAD,
    SmoothVarianceModel,
    residual_moments,
    skewed_grid,
)
from fabjax.tree_utils import register_parameters
from fabjax.type_hints import Number, OrAsDocumented


@register_parameters
@dataclasses.dataclass(frozen=True)
class FoldedNormal(SmoothVarianceModel):
    """The model in which sigma^2 = scale * |z|, where z is normal. It is a pytree.

    It serves as the `variance` of a `Prior`, or as `variances=` with its parameters given.

    Args:
        loc: The mean of z: a number, or an array with one for each group.
        var: The variance of z, likewise, and positive.
        scale: Likewise. In `variances=` it may be left as None, and is then estimated.

    >>> fabjax.Prior([1.0], [[0.5]], fabjax.FoldedNormal(0.2, 1.3, scale=2.0)).variance
    FoldedNormal(loc=0.2, var=1.3, scale=2.0)
    """

    loc: float | OrAsDocumented
    var: float | OrAsDocumented
    scale: float | OrAsDocumented = None
    signed_parameters = ("loc",)

    if TYPE_CHECKING:

        def __init__(self, loc: Number, var: Number, scale: Number | None = None) -> None: ...

    def scaled(self, factor: Array | float) -> Self:
        return type(self)(self.loc, self.var, factor if self.scale is None else self.scale * factor)

    def problem(self) -> str | None:
        if self.scale is None:
            return "FoldedNormal needs a scale here; only the table functions can estimate one"
        if any(map(np.ndim, (self.loc, self.var, self.scale))) or min(self.var, self.scale) <= 0:
            return "FoldedNormal needs one loc, one positive var and one positive scale"
        return None

    @classmethod
    def from_residuals(cls, rss: Array, residual_df: Array, included: Array) -> Self:
        mean, squared_cv = residual_moments(rss, residual_df, included)
        # With loc = cos(angle) and var = sin(angle)^2, the coefficient of variation fixes E|z| and
        # so the angle. No folded normal varies more than the half normal, at pi / 2.
        angles = np.linspace(1e-4, math.pi / 2, 400)
        loc, sd = np.cos(angles), np.sin(angles)
        size = sd * math.sqrt(2 / math.pi) * np.exp(-((loc / sd) ** 2) / 2)
        size += loc * np.array([math.erf(ratio) for ratio in loc / sd / math.sqrt(2)])
        variations, angles, size = (
            table.astype(rss.dtype) for table in (np.sqrt(size**-2 - 1), angles, size)
        )
        angle = jnp.interp(jnp.sqrt(squared_cv), variations, angles)
        return cls(jnp.cos(angle), jnp.sin(angle) ** 2, mean / jnp.interp(angle, angles, size))

    @classmethod
    def from_spread(cls, level: Array, spread: Array) -> Self:
        return cls(jnp.abs(jnp.cos(spread)), jnp.sin(spread) ** 2 + LEAST_SPREAD, level)

    def log_nodes(self, rss: Array, residual_df: Array, count: int) -> tuple[Array, Array]:
        loc, var = jnp.abs(jnp.asarray(self.loc, rss.dtype)), self.var
        half_rss, power = rss / (2 * self.scale), 1 - residual_df / 2
        # The mode of log |z| solves the cubic z^2 (z - loc) / var = power z + half_rss.
        # Newton's method descends to its largest root from this bound.
        start = loc + jnp.sqrt(var) + jnp.cbrt(half_rss * var + 1e-30)

        def newton(z: Array, _: None) -> tuple[Array, None]:
            excess = z * z * (z - loc) / var - power * z - half_rss
            slope = z * (3 * z - 2 * loc) / var - power
            return jnp.where(slope > 0, jnp.clip(z - excess / slope, z / 4, 4 * z), z / 2), None

        mode = lax.scan(newton, start, length=12)[0]
        curvature = jnp.maximum(half_rss / mode + mode * (2 * mode - loc) / var, 1)
        steps, log_weights = skewed_grid(curvature**-0.5, count)
        z = mode * jnp.exp(steps)
        log_density = (
            jnp.log(z / jnp.sqrt(2 * math.pi * var))
            - (mode - loc + mode * jnp.expm1(steps)) ** 2 / (2 * var)
            + jnp.log1p(jnp.exp(-2 * z * loc / var))
        )
        return jnp.log(self.scale * mode) + steps, log_weights + log_density
