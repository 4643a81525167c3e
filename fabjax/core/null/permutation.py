"""The permutation null: the null model's residuals are shuffled, or their signs are flipped."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.numerics import epsilon, rsqrt, tiny
from fabjax.core.score import Score, height

PERMUTATION_DRAWS = 10_000
CHUNK_VALUES = 2**15


class Rows(NamedTuple):
    """A group row by row, padded with zeros. Groups stack on a leading axis."""

    basis: Any
    """U', of shape (k, rows)."""
    nuisance: Any
    """An orthonormal basis of the nuisance terms, likewise."""
    residuals: Any
    """y, with the nuisance terms projected out."""
    flip: Any
    """Whether the mean is tested, which shuffling would leave as it is."""


def _scores(score: Score, rows: Rows, responses: Array) -> Array:
    effects = rows.basis @ responses.T
    total = rows.residuals @ rows.residuals
    left = total - ((rows.nuisance @ responses.T) ** 2).sum(0)
    left = jnp.maximum(left, 1e3 * epsilon(total) * total + tiny(total))
    rest = jnp.where(score.residual_df > 0, jnp.maximum(1 - (effects**2).sum(0) / left, 0), 0)
    # The floor keeps a rearrangement that fits perfectly tied with the others that do.
    return height(score, effects * rsqrt(left), rest + 1e3 * epsilon(rest) ** 0.75).value


def count_permutation_hits(
    scores: Score, rows: Rows, count: Array, key: Array, draws: Array
) -> Array:
    """How many rearrangements reach the observed score, in groups that all have `count` rows."""
    width = rows.residuals.shape[1]
    chunk = max(min(CHUNK_VALUES // width, 1024), 1)
    observed = jax.vmap(_scores)(scores, rows, rows.residuals[:, None])
    slack = 1e-7 if observed.dtype == jnp.float64 else 1e-4
    strength = jnp.abs(scores.pull).max((1, 2)) + jnp.abs(scores.shrinkage).max((1, 2, 3))
    strength = strength + float(scores.offset.shape[1] > 1)
    thresholds = observed - slack * (jnp.abs(observed) + strength[:, None])
    position = lax.broadcasted_iota(jnp.int32, (chunk, width), 1)

    def add_chunk(index: Array, hits: Array) -> Array:
        bits = jax.random.bits(jax.random.fold_in(key, index), (chunk, width), jnp.uint32)
        ranks = jnp.where(position < count, bits >> 1, jnp.uint32(2**31))
        order = lax.sort((ranks, position), num_keys=1)[1]
        signs = 1 - 2 * (bits & 1).astype(observed.dtype)

        def one(score: Score, mine: Rows) -> Array:
            responses = jnp.where(mine.flip, signs * mine.residuals, mine.residuals[order])
            return _scores(score, mine, responses)

        wanted = jnp.arange(chunk, dtype=jnp.int32) < draws - index * chunk
        reached = jax.vmap(one)(scores, rows) >= thresholds
        return hits + (reached & wanted).sum(1, dtype=jnp.int32)

    start = jnp.zeros(len(observed), jnp.int32)
    return lax.fori_loop(jnp.int32(0), -(-draws // chunk), add_chunk, start)
