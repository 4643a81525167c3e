"""The paper's Monte Carlo null, at a cost that does not depend on n.

A draw is the first k coordinates of a uniform unit vector in n dimensions. Groups share the
random numbers, and groups of the same n share the draw itself, so they are tested in blocks.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.device import default_width
from fabjax.backend.tuned import compute_once, stack_once
from fabjax.core.lanes import pooled
from fabjax.core.null.counting.draws import count_by_size
from fabjax.core.null.counting.shortcut import make_shortcut, shortcut_hits
from fabjax.core.null.tail import Sampling
from fabjax.core.numerics.elementary import expm1, log1p, on_circle
from fabjax.core.score.height import height, tie_tolerance
from fabjax.core.score.scores import Score
from fabjax.tree_utils import take

MONTE_CARLO_DRAWS = 100_000
SHARING = 4
"""A CPU tests this many groups of one n in one pass over the draws."""
SCREEN_DRAWS = 1000


def chunk_size(score_size: int, components: int) -> int:
    """Give the number of draws to make at a time, few enough to stay in a processor's cache."""
    return 8192 if score_size * components <= 8 else 2048


def screen_for(alpha: float) -> float:
    """Give a `Sampling.screen` at which almost no p-value of alpha or less would be stopped.

    Any screen leaves the p-values valid: below it a group must pass two tests, and above it the
    first draws decide. This one is six standard errors above alpha, so the level stays exact.
    """
    return alpha + 6 * (alpha * (1 - alpha) / SCREEN_DRAWS) ** 0.5 + 10 / SCREEN_DRAWS


def draw_noise(key: Array, size: int, count: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Draw an exponential variable and a direction in the plane for each pair of coordinates."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(-(-size // 2), dtype=jnp.uint32))
    uniform = jax.vmap(lambda each: jax.random.uniform(each, (2, count), dtype))(keys)
    plane = jnp.concatenate(on_circle(uniform[:, 1:]), axis=1)
    return -log1p(-uniform[:, 0]), compute_once(plane)


def null_points(noise: tuple[Array, Array], n: Array, size: int) -> tuple[Array, Array]:
    """Turn the noise into null points u, and give them with 1 - |u|^2.

    Pair j of the coordinates leaves a Beta((n - 2j) / 2, 1) share of what remained before it.
    """
    exponential, plane = noise
    left = (n - 2 * jnp.arange(1, len(plane) + 1, dtype=n.dtype))[:, None]
    taken = jnp.where(left > 0, -expm1(exponential * (-2 / jnp.where(left > 0, left, 1))), 1)
    taken = compute_once(taken)
    remaining = stack_once(
        *itertools.accumulate(1 - taken, lax.mul, initial=jnp.ones_like(taken[0]))
    )
    length = jnp.sqrt(remaining[:-1] * taken)
    lone = jnp.where(plane < 0, -1, 1) * np.array([[1], [0]], plane.dtype)
    points = length[:, None] * jnp.where(left[:, None] < 0, lone, plane)
    points = points.reshape(-1, plane.shape[-1])
    return points[:size], remaining[-1] + (points[size] ** 2 if size % 2 else 0)


@pooled
def count_hits(
    stacked: tuple[Score, Array, Array, Array], sampling: Sampling
) -> tuple[Array, Array]:
    """Count the draws that reach a needed group's observed score, and the draws that it took."""
    scores, point, rest, needed = stacked
    size, components = scores.pull.shape[1:]
    chunk = chunk_size(size, components) if sampling.screen is None else SCREEN_DRAWS
    observed = jax.vmap(height)(scores, point, rest).value
    thresholds = observed - jax.vmap(tie_tolerance)(scores, observed)
    quick = components == 1 and rest.dtype == jnp.float64
    shortcuts = jax.vmap(make_shortcut)(scores, thresholds) if quick else None

    def drawer(index: Array) -> Callable[[Array], tuple]:
        noise = draw_noise(jax.random.fold_in(sampling.key, index), size, chunk, rest.dtype)
        wanted = jnp.arange(chunk, dtype=jnp.int32) < sampling.draws - index * chunk
        return lambda n: (*null_points(noise, n, size), wanted)

    def count(drawn: tuple, axis: int | None, groups: tuple) -> Array:
        (points, left, wanted), (places, shortcuts) = drawn, groups

        def in_full() -> Array:
            values = jax.vmap(height, (0, axis, axis))(take(scores, places), points, left).value
            return ((values >= thresholds[places, None]) & wanted).sum(1, dtype=jnp.int32)

        def in_short() -> Array:
            reached = jax.vmap(shortcut_hits, (0, axis))(shortcuts, points)
            return (reached & wanted).sum(1, dtype=jnp.int32)

        if shortcuts is None:
            return in_full()
        short, accurate = in_short(), shortcuts.accurate
        return lax.cond(
            accurate.all(), lambda: short, lambda: jnp.where(accurate, short, in_full())
        )

    sharing = SHARING if components == 1 else 1
    lane_bytes = 8 * chunk * (size + 8) * (components + 2)
    width = sampling.width or default_width(rest, lane_bytes, sharing)
    groups = jnp.arange(len(rest), dtype=jnp.int32), shortcuts
    chunks, draws = -(-sampling.draws // chunk), jnp.broadcast_to(sampling.draws, rest.shape)

    def hits_in(span: tuple[Array | int, Array], drawing: Array) -> Array:
        sizes = jnp.where(drawing, scores.n, 0)
        return count_by_size(groups, sizes, drawer, count, span, width, sharing)

    if (screen := sampling.screen) is None:
        return hits_in((0, chunks), needed), draws

    def one_round(state: tuple[Array, Array], span: Array) -> tuple[tuple[Array, Array], Array]:
        hits, drawing = state
        hits += jnp.where(drawing, hits_in((span[0], span[1]), drawing), 0)
        return (hits, drawing & (1 + hits <= screen * (1 + chunk))), drawing

    spans = jnp.array([[0, 1], [1, chunks]], jnp.int32)
    (hits, _), drew = lax.scan(one_round, (jnp.zeros(len(rest), jnp.int32), needed), spans)
    return hits, jnp.where(drew[1], draws, jnp.minimum(draws, chunk))
