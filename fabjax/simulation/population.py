"""One replicate's groups: their designs, coefficients and responses, and so their summaries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.numerics.elementary import tiny
from fabjax.core.summaries import Summaries, decompose
from fabjax.simulation.axes import ERROR_LAWS, LINKING_LAWS
from fabjax.simulation.variates import chi_square, draw_laws, pick, t_scale

LINKING_DF = 3.0
ROWS = 16
"""Rows are drawn this many at a time, so that the sizes of the groups are data."""


class Population(NamedTuple):
    sizes: Any
    """Each group's rows. Groups of none pad the arrays."""
    design: Any
    """Of shape (groups, rows, p), or None for standard normal entries."""
    mean: Any
    root: Any
    """A square root of the cov of the coefficients."""
    null_share: Any
    contrary_share: Any
    linking: Any
    sigma: Any
    variance_spread: Any
    errors: Any
    error_df: Any
    error_rule: Any
    """For a chi-squared variable on `error_df` degrees of freedom."""
    cell: dict[str, Any]
    """The grid's numbers, for a generator."""
    odd: dict[str, Any] | None = None
    """The values of ODD_GROUPS, if the grid has any."""


class Sample(NamedTuple):
    summaries: Summaries
    null: Array
    y: Array | None = None
    design: Array | None = None


def _odd_groups(population: Population, key: Array) -> tuple[Array, Array]:
    """What clusters and outliers add to each group's coefficients, and its factor on sigma."""
    mean, odd = population.mean, population.odd
    assert odd is not None
    uniform = jax.random.uniform(key, (2, len(population.sizes), len(mean) + 2), mean.dtype)
    (cluster, outlier), (wild, _) = uniform[:, :, :2].transpose(0, 2, 1)
    clusters = odd["clusters"].astype(mean.dtype)
    angle = (2 * jnp.pi * jnp.floor(cluster * clusters) / clusters)[:, None]
    # The means turn towards the axis on which the first is smallest.
    length = jnp.linalg.norm(mean)
    axis = jax.nn.one_hot(jnp.abs(mean).argmin(), len(mean), dtype=mean.dtype)
    across = axis - mean * (axis @ mean) / jnp.maximum(length**2, tiny(mean))
    across *= length / jnp.maximum(jnp.linalg.norm(across), 1e-3)
    far = odd["outlier_spread"] * draw_laws(uniform[:, :, 2:], 1.0)["normal"]
    moves = (jnp.cos(angle) - 1) * mean + jnp.sin(angle) * across
    moves += jnp.where(outlier[:, None] < odd["outlier_share"], far, 0)
    return moves, jnp.where(wild < odd["wild_share"], odd["wild_scale"], 1)


def _draw_groups(population: Population, key: Array, odd_key: Array) -> tuple[Array, Array]:
    """Each group's coefficients, and its sigma times the factor of a spherical t."""
    size = len(population.mean)
    uniform = jax.random.uniform(key, (2, len(population.sizes), size + 3), population.mean.dtype)
    laws = draw_laws(uniform, LINKING_DF)
    deviations = pick(laws, LINKING_LAWS, population.linking)[:, :size]
    beta = population.mean + deviations @ population.root.T
    moves, wildness = _odd_groups(population, odd_key) if population.odd else (0, 1)
    beta += moves
    null, contrary = uniform[:, :, -1:]
    beta = jnp.where(contrary < population.contrary_share, -beta, beta)

    normal = laws["normal"][:, size:].T
    variance = jnp.exp(population.variance_spread * (normal[0] - population.variance_spread / 2))
    factor = t_scale(population.error_df) / chi_square(population.error_rule, normal[1])
    spherical = population.errors == ERROR_LAWS.index("spherical-t")
    scales = population.sigma * jnp.sqrt(variance * jnp.where(spherical, factor, 1))
    return jnp.where(null < population.null_share, 0, beta), scales * wildness


def _add_rows(summaries: Summaries, y: Array, design: Array, present: Array) -> Summaries:
    """Summaries are themselves a regression of p + 1 rows, to which the new ones are appended."""
    y = jnp.concatenate(
        [summaries.effects, jnp.sqrt(summaries.rss)[:, None], jnp.where(present, y, 0)], 1
    )
    design = jnp.where(present[..., None], design, 0)
    design = jnp.concatenate([summaries.factor, 0 * design[:, :1], design], axis=1)
    joined = jax.vmap(decompose)(y, design)
    n = summaries.n + present.sum(1, dtype=jnp.int32)
    return joined._replace(n=n, rss=jnp.where(n > joined.rank, joined.rss, 0))


def draw_sample(population: Population, key: Array, rows: int | None, generator: Any) -> Sample:
    """With a number of `rows` the data are drawn whole and kept. Otherwise they are streamed."""
    groups, size, dtype = len(population.sizes), len(population.mean), population.mean.dtype
    beta, scales = _draw_groups(population, *(jax.random.fold_in(key, k) for k in (0, 2**31 - 1)))

    def draw(index: Array | int, count: int) -> tuple[Array, Array, Array, Array]:
        present = index * count + jnp.arange(count, dtype=jnp.int32) < population.sizes[:, None]
        design = population.design
        shape = (2, size + 1 if design is None else 1, groups, count)
        uniform = jax.random.uniform(jax.random.fold_in(key, 2 + index), shape, dtype)
        if design is None:
            design = jnp.moveaxis(draw_laws(uniform[:, 1:], 1.0)["normal"] * present, 0, -1)
        if generator:
            made = generator(jax.random.fold_in(key, 1), design, beta, population.cell)
            y, truth = made if isinstance(made, tuple) else (made, beta)
        else:
            errors = pick(
                draw_laws(uniform[:, 0], population.error_df), ERROR_LAWS, population.errors
            )
            y, truth = (design * beta[:, None]).sum(-1) + scales[:, None] * errors, beta
        return jnp.where(present, y.astype(dtype), 0), design, present, truth

    if rows:
        y, design, present, truth = draw(0, rows)
        return Sample(jax.vmap(decompose)(y, design, present), ~truth.any(1), y, design)
    zeros, none = jnp.zeros((groups, size, size), dtype), jnp.zeros(groups, jnp.int32)
    summaries = lax.fori_loop(
        jnp.int32(0),
        -(-population.sizes.max() // ROWS),
        lambda index, summaries: _add_rows(summaries, *draw(index, ROWS)[:3]),
        Summaries(zeros, zeros[:, 0], zeros[:, 0, 0], none, none),
    )
    return Sample(summaries, ~beta.any(1))
