"""One small table gives the null's mass beyond many points on rays from the origin.

|u|^2 is Beta(a, b), with a = rank / 2 and b = df / 2. Write l = -log(1 - |u|^2). The log of the
upper tail plus b l is a gentle function of x = sqrt((a + b) l), whatever a and b are, so a cubic
between a few exact values stands for a continued fraction at every point.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.backend.functions import horner
from fabjax.core.numerics.beta import log_density, log_tails

NODES = 64
REACH = 9.0
"""The table ends this far in x beyond the nearest point and the bulk. No mass is left there."""


def log_mass_beyond(a: Array, b: Array, log_rest: Array, crossed: Array) -> Array:
    """Give log P(1 - |u|^2 <= rest) at the points that are `crossed`."""
    x = jnp.sqrt(jnp.maximum(-(a + b) * log_rest, 0))
    low = jnp.maximum(x.min(where=crossed, initial=1e4), 1e-4)
    high = jnp.minimum(
        x.max(where=crossed, initial=0),
        low + (REACH + 2 * jnp.sqrt(a)) * jnp.sqrt(1 + a / jnp.maximum(b, a / 4)),
    )
    step = jnp.maximum(high - low, 1e-2) / (NODES - 1)

    nodes = low + step * np.arange(NODES, dtype=x.dtype)
    logs = jnp.minimum(nodes**2 / (a + b), -np.log(np.finfo(x.dtype).tiny) / 2)
    square, rest = -jnp.expm1(-logs), jnp.exp(-logs)
    tails = log_tails(a, b, square, rest)[1]
    values = tails + b * logs
    slopes = (b - jnp.exp(log_density(a, b, square, rest) - tails) / square) * (
        2 * nodes * step / (a + b)
    )
    rise, first, second = jnp.diff(values), slopes[:-1], slopes[1:]
    cubics = [values[:-1], first, 3 * rise - 2 * first - second, first + second - 2 * rise]

    place = jnp.clip((x - low) / step, 0, NODES - 1)
    index = jnp.clip(place.astype(jnp.int32), 0, NODES - 2)
    rows = [each.at[index].get(mode="promise_in_bounds") for each in cubics]
    return jnp.minimum(horner(rows, place - index.astype(x.dtype)) + b * log_rest, 0)
