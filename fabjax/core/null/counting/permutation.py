"""The permutation null shuffles the null model's residuals, or flips their signs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.backend.device import default_width
from fabjax.backend.tuned import rsqrt
from fabjax.core.lanes import pooled
from fabjax.core.null.counting.draws import count_by_size
from fabjax.core.null.tail import Sampling
from fabjax.core.numerics.elementary import epsilon, tiny
from fabjax.core.score.height import height, sum_size
from fabjax.core.score.scores import Score
from fabjax.core.summaries import Rows
from fabjax.type_hints import NumPyOrJax

PERMUTATION_DRAWS = 10_000
CHUNK_VALUES = 2**15
SHARING = 8
"""A CPU tests this many groups of one size in one pass, if they have at most 256 rows."""


def _scores(score: Score, rows: Rows, responses: NumPyOrJax) -> Array:
    """Give the score of each row of `responses`, which are rearranged residuals."""
    effects = rows.basis @ responses.T
    total = rows.residuals @ rows.residuals
    left = total - ((rows.nuisance @ responses.T) ** 2).sum(0)
    left = jnp.maximum(left, 1e3 * epsilon(total) * total + tiny(total))
    rest = jnp.where(score.residual_df > 0, jnp.maximum(1 - (effects**2).sum(0) / left, 0), 0)
    # The floor keeps a rearrangement that fits perfectly tied with the others that do.
    return height(score, effects * rsqrt(left), rest + 1e3 * epsilon(rest) ** 0.75).value


@pooled
def count_permutation_hits(stacked: tuple[Score, Rows, Array], sampling: Sampling) -> Array:
    """Count the rearrangements that reach the observed score, for a group that is needed."""
    scores, rows, needed = stacked
    width = rows.residuals.shape[1]
    chunk = max(min(CHUNK_VALUES // width, 1024), 1)
    observed = jax.vmap(_scores)(scores, rows, rows.residuals[:, None])
    slack = 1e-7 if observed.dtype == jnp.float64 else 1e-4
    strength = jnp.abs(scores.pull).max((1, 2)) + jnp.abs(scores.shrinkage).max((1, 2, 3))
    strength = strength + jax.vmap(sum_size)(scores)
    thresholds = observed - slack * (jnp.abs(observed) + strength[:, None])
    position = lax.broadcasted_iota(jnp.int32, (chunk, width), 1)

    def drawer(index: Array) -> Callable[[Array], tuple]:
        bits = jax.random.bits(jax.random.fold_in(sampling.key, index), position.shape, jnp.uint32)
        signs = 1 - 2 * (bits & 1).astype(observed.dtype)
        wanted = jnp.arange(chunk, dtype=jnp.int32) < sampling.draws - index * chunk

        def draw(size: Array) -> tuple[Array, Array, Array]:
            ranks = jnp.where(position < size, bits >> 1, jnp.uint32(2**31))
            return lax.sort((ranks, position), num_keys=1)[1], signs, wanted

        return draw

    def hits(drawn: tuple[Array, Array, Array], group: tuple[Score, Rows, Array]) -> Array:
        (order, signs, wanted), (score, mine, threshold) = drawn, group
        responses = jnp.where(mine.flip, signs * mine.residuals, mine.residuals[order])
        return ((_scores(score, mine, responses) >= threshold) & wanted).sum(dtype=jnp.int32)

    def count(drawn: tuple, axis: int | None, groups: tuple) -> Array:
        return jax.vmap(hits, (axis, 0))(drawn, groups)

    sharing = SHARING if width <= 256 else 1
    lane_bytes = 64 * chunk * (width + scores.pull[0].size)
    lanes = sampling.width or default_width(rows, lane_bytes, sharing)
    groups, sizes = (scores, rows, thresholds), jnp.where(needed, rows.size, 0)
    chunks = 0, -(-sampling.draws // chunk)
    return count_by_size(groups, sizes, drawer, count, chunks, lanes, sharing)
