"""The simulated null distribution of a user's statistic of one group's summaries.

The statistic sees only responses of length 1. Under the null those are uniform on the sphere,
whatever the error variance, so the test is exact for any function.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.null.counting.monte_carlo import draw_noise, null_points
from fabjax.core.null.tail import Sampling
from fabjax.core.numerics.elementary import epsilon
from fabjax.core.priors.normal import AnyPrior
from fabjax.core.summaries import Summaries, unit_point
from fabjax.errors import InputError

OwnStatistic = Callable[[Summaries[Array], Any], Any]
"""A function of one group's summaries and its prior, which gives a number."""
CHUNK = 1000
"""The statistic is evaluated on this many null draws at a time."""
CPU_WIDTH = 8
"""A CPU tests this many groups at once, which share the cost of the random numbers."""


def bytes_per_count(size: int) -> int:
    """Guess the working memory of one group, by allowing a few dozen vectors for each draw."""
    return 8 * CHUNK * 32 * (size + 1)


def _value(statistic: OwnStatistic, summaries: Summaries, prior: AnyPrior) -> Array:
    try:
        value = statistic(summaries, prior)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"The statistic must be a function that JAX can trace: {cause}") from error
    if not isinstance(value, Array | float | int) or jnp.ndim(value):
        given = f"an array of shape {value.shape}" if hasattr(value, "shape") else repr(value)
        raise InputError(f"The statistic must return one number for a group, not {given}.")
    return jnp.asarray(value, summaries.rss.dtype)


def count_reaching(
    observed: Array, simulate: Callable[[Array], Array], sampling: Sampling
) -> Array:
    """Count the null draws that reach the observed statistic, or give NaN if that is NaN.

    `simulate(key)` gives the statistic at CHUNK draws. One that is NaN counts as reaching the
    observed value, so the level still holds.
    """
    tolerance = jnp.where(jnp.isinf(observed), 0, 64 * epsilon(observed) * jnp.abs(observed))

    def add(index: Array, hits: Array) -> Array:
        values = simulate(jax.random.fold_in(sampling.key, index))
        wanted = jnp.arange(CHUNK, dtype=jnp.int32) < sampling.draws - index * CHUNK
        return hits + (wanted & ~(values < observed - tolerance)).sum(dtype=jnp.int32)

    chunks = jnp.asarray(-(-sampling.draws // CHUNK), jnp.int32)
    hits = lax.fori_loop(jnp.int32(0), chunks, add, jnp.int32(0))
    return jnp.where(jnp.isnan(observed), jnp.nan, hits.astype(observed.dtype))


def count_own_hits(
    statistic: OwnStatistic, summaries: Summaries, prior: AnyPrior, sampling: Sampling
) -> Array:
    """Give `count_reaching` for a statistic of one group's summaries."""
    size, dtype = len(summaries.effects), summaries.rss.dtype
    used = jnp.arange(size, dtype=jnp.int32)[:, None] < summaries.rank

    def at(point: Array, rest: Array) -> Array:
        shown = summaries._replace(effects=point, rss=rest, rows=None, own=None)
        return _value(statistic, shown, prior)

    def simulate(key: Array) -> Array:
        noise = draw_noise(key, size, CHUNK, dtype)
        points, rest = null_points(noise, summaries.n.astype(dtype), size)
        rest += jnp.where(used, 0, points**2).sum(0)
        return jax.vmap(at, (1, 0))(jnp.where(used, points, 0), rest)

    return count_reaching(at(*unit_point(summaries)), simulate, sampling)
