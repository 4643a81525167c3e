"""The paper's Monte Carlo null, at a cost free of n.

A draw is the first k coordinates of a uniform unit vector in n dimensions. Groups share the
random numbers, and groups of the same n share the draw itself, so they are tested in blocks.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, polynomial

from fabjax.core.numerics import epsilon, horner, rsqrt, tiny
from fabjax.core.score import Score, bilinear, height, linear, tie_tolerance
from fabjax.core.statistics import STATISTICS

MONTE_CARLO_DRAWS = 100_000
DEGREE = 12


class Shortcut(NamedTuple):
    """For one component, the score reaches its observed value when G(x) >= a, where x = r / max r.

    G is a polynomial for exp(2 (h(r) - h(0) - observed) / n), so a draw needs no logarithm.
    """

    form: Array
    """N."""
    pull: Array
    coefficients: Array
    accurate: Array


def chunk_size(score_size: int, components: int) -> int:
    """Draws at a time: few enough to stay in a processor's cache."""
    return 8192 if score_size * components <= 8 else 2048


def _shortcut(score: Score, point: Array, rest: Array) -> Shortcut:
    reach = jnp.sqrt(jnp.maximum(score.pull[:, 0] @ score.predictive.mean[:, 0], tiny(rest)))
    nodes = chebyshev.chebpts1(DEGREE + 1)
    grid = np.append(nodes, [-1, 1]).astype(rest.dtype)
    growth = STATISTICS[score.statistic].radial(reach * grid, score.n, score.coefficients)[0]
    values = jnp.expm1(2 * growth / score.n)
    solve = np.linalg.inv(polynomial.polyvander(nodes, DEGREE)).astype(rest.dtype)
    coefficients = (solve @ values[:-2]).at[0].add(1)
    # Interpolation is worst at the ends.
    miss = jnp.abs(horner(coefficients, jnp.asarray(grid[-2:])) / (1 + values[-2:]) - 1).max()
    # The observed value passes through the same polynomial, so the test stays exact.
    pull = score.pull / reach
    kept = bilinear(score.precision, point, point)[0] + rest
    observed = horner(coefficients, linear(pull, point)[0] * rsqrt(kept)) / kept
    strength = reach + jnp.trace(score.shrinkage[:, :, 0])
    accurate = (miss < 1e-7) & (strength > 1e-4) & (score.residual_df > 0)
    accurate &= rest.dtype == jnp.float64
    return Shortcut(score.shrinkage, pull, coefficients / observed * (1 + 1e-12), accurate)


def _noise(key: Array, size: int, count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """For each pair of coordinates, an exponential variable and a direction in their plane."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(-(-size // 2), dtype=jnp.uint32))
    uniform = jax.vmap(lambda each: jax.random.uniform(each, (2, count), dtype))(keys)
    angle = 2 * np.pi * uniform[:, 1]
    return -jnp.log1p(-uniform[:, 0]), jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)


def null_points(noise: tuple[Array, Array], n: Array, size: int) -> tuple[Array, Array]:
    """u and 1 - |u|^2. Pair j leaves a Beta((n - 2j) / 2, 1) share of what remained before it."""
    exponential, plane = noise
    left = (n - 2 * jnp.arange(1, len(plane) + 1, dtype=n.dtype))[:, None]
    share = jnp.where(left > 0, jnp.exp(exponential * (-2 / jnp.maximum(left, 1))), 0)
    remaining = [jnp.ones_like(share[0])]
    for each in share:
        remaining.append(remaining[-1] * each)
    length = jnp.sqrt(jnp.stack(remaining[:-1]) * (1 - share))
    lone = jnp.stack([jnp.sign(plane[:, 0]), 0 * plane[:, 0]], axis=1)
    points = (length[:, None] * jnp.where(left[:, None] < 0, lone, plane)).reshape(
        -1, len(share[0])
    )
    return points[:size], remaining[-1] + (points[size] ** 2 if size % 2 else 0)


def _shortcut_hits(shortcut: Shortcut, points: Array) -> Array:
    kept = jnp.maximum(1 - bilinear(shortcut.form, points, points)[0], epsilon(points))
    # One Newton step from float32 is good to 1e-13, and spares a float64 root and division.
    rough = lax.rsqrt(kept.astype(np.float32)).astype(kept.dtype)
    x = linear(shortcut.pull, points)[0] * rough * (1.5 - 0.5 * kept * rough * rough)
    return horner(shortcut.coefficients, x) >= kept


def count_hits(
    scores: Score, point: Array, rest: Array, key: Array, draws: Array, span: Array
) -> Array:
    """How many draws reach each observed score, over the chunks from span[0] up to span[1].

    The arguments are stacked as (blocks, groups, ...), with the same n throughout a block. Only
    the first span[2] blocks are tested.
    """
    size, components = scores.pull.shape[2:]
    chunk = chunk_size(size, components)
    both = lambda function: jax.vmap(jax.vmap(function))  # noqa: E731
    observed = both(height)(scores, point, rest).value
    thresholds = observed - both(tie_tolerance)(scores, observed)
    shortcuts = both(_shortcut)(scores, point, rest) if components == 1 else None

    def add_chunk(index: Array, hits: Array) -> Array:
        noise = _noise(jax.random.fold_in(key, index), size, chunk, rest.dtype)
        wanted = jnp.arange(chunk, dtype=jnp.int32) < draws - index * chunk

        def count(reached: Array) -> Array:
            return (reached & wanted).sum(1, dtype=jnp.int32)

        def add_block(
            points: Array, left: Array, state: tuple[Array, Array]
        ) -> tuple[Array, Array]:
            block, hits = state

            def in_full() -> Array:
                mine = jax.tree.map(lambda field: field[block], scores)
                values = jax.vmap(height, (0, None, None))(mine, points, left).value
                return count(values >= thresholds[block][:, None])

            def in_short() -> Array:
                mine = jax.tree.map(lambda field: field[block], shortcuts)
                return count(jax.vmap(_shortcut_hits, (0, None))(mine, points))

            if shortcuts is None:
                found = in_full()
            else:
                found = lax.cond(shortcuts.accurate[block].all(), in_short, in_full)
            return block + 1, hits.at[block].add(found)

        def add_blocks_of_one_n(state: tuple[Array, Array]) -> tuple[Array, Array]:
            n = scores.n[state[0], 0]
            return lax.while_loop(
                lambda s: (s[0] < span[2]) & ((scores.n[s[0], 0] == n) | (s[0] == state[0])),
                functools.partial(add_block, *null_points(noise, n, size)),
                state,
            )

        return lax.while_loop(lambda s: s[0] < span[2], add_blocks_of_one_n, (jnp.int32(0), hits))[
            1
        ]

    return lax.fori_loop(span[0], span[1], add_chunk, jnp.zeros(rest.shape, jnp.int32))


def counted_pvalue(hits: Array, draws: Array | int) -> tuple[Array, Array]:
    """(1 + hits) / (1 + draws), which never exceeds the level, and its standard error."""
    p = (1 + hits) / (1 + draws)
    return p, (p * (1 - p) / draws) ** 0.5
