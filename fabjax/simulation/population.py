"""This module draws one replicate's designs, coefficients and responses, and summarises them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.numerics.elementary import tiny
from fabjax.core.summaries import Summaries, decompose
from fabjax.simulation.axes import ERROR_LAWS, LINKING_LAWS
from fabjax.simulation.variates import chi_square, draw_laws, pick, t_scale
from fabjax.type_hints import NumPyOrJax

LINKING_DF = 3.0
"""The linking law "t" has this many degrees of freedom."""
ROWS = 16
"""Rows are drawn this many at a time, so that the sizes of the groups are data."""


class Population(NamedTuple):
    """This describes how a cell's groups are drawn.

    Its scalars are Python numbers on the host, and arrays in a kernel. A field without a
    description is the grid's axis of that name.
    """

    sizes: NumPyOrJax
    """These are the groups' numbers of rows. Groups with no rows pad the arrays."""
    design: Any
    """The designs have shape (groups, rows, p). None asks for standard normal entries."""
    mean: Any
    """This is the mean of the coefficients in the groups that are not null."""
    root: Any
    """This is a square root of the covariance of the coefficients."""
    null_share: Any
    contrary_share: Any
    linking: Any
    """This is the index of the coefficients' law in LINKING_LAWS."""
    sigma: Any
    """This is the errors' standard deviation, before each group's own factor is applied."""
    variance_spread: Any
    errors: Any
    """This is the index of the errors' law in ERROR_LAWS."""
    error_df: Any
    error_rule: Any
    """This is the `chi_square_rule` for `error_df` degrees of freedom."""
    cell: dict[str, Any]
    """The user's generator is given these numbers from the grid."""
    odd: dict[str, Any] | None = None
    """This holds the values of the axes in ODD_GROUPS, or is None if the grid has none of them."""


class Sample(NamedTuple):
    """A sample is one simulated table. It has `y` and `design` only if they were drawn whole."""

    summaries: Summaries
    null: Array
    """This tells whether all of a group's true coefficients are 0."""
    y: Array | None = None
    design: Array | None = None


class _Rows(NamedTuple):
    """These are some rows of every group, with the groups on the first axis."""

    y: Array
    design: Array
    present: Array
    """This is False for the rows beyond a group's size."""
    beta: Array
    """These are the true coefficients, which a user's generator may have replaced."""


def _odd_groups(population: Population, key: Array) -> tuple[Array, Array]:
    """Draw what clusters and outliers add to each group's coefficients, and its factor on sigma."""
    mean, odd = population.mean, population.odd
    assert odd is not None
    uniform = jax.random.uniform(key, (2, len(population.sizes), len(mean) + 2), mean.dtype)
    (cluster, outlier), (wild, _) = uniform[:, :, :2].transpose(0, 2, 1)
    clusters = odd["clusters"].astype(mean.dtype)
    angle = (2 * jnp.pi * jnp.floor(cluster * clusters) / clusters)[:, None]
    # The clusters' means lie on a circle. It starts at `mean`, and turns towards the coordinate
    # axis on which `mean` is smallest.
    length = jnp.linalg.norm(mean)
    axis = jax.nn.one_hot(jnp.abs(mean).argmin(), len(mean), dtype=mean.dtype)
    across = axis - mean * (axis @ mean) / jnp.maximum(length**2, tiny(mean))
    across *= length / jnp.maximum(jnp.linalg.norm(across), 1e-3)
    far = odd["outlier_spread"] * draw_laws(uniform[:, :, 2:], 1.0)["normal"]
    offsets = (jnp.cos(angle) - 1) * mean + jnp.sin(angle) * across
    offsets += jnp.where(outlier[:, None] < odd["outlier_share"], far, 0)
    return offsets, jnp.where(wild < odd["wild_share"], odd["wild_scale"], 1)


def _draw_groups(population: Population, key: Array, odd_key: Array) -> tuple[Array, Array]:
    """Draw each group's coefficients, and the scale of its errors.

    The scale is the group's sigma, times its common factor if the errors are a spherical t.
    """
    size = len(population.mean)
    uniform = jax.random.uniform(key, (2, len(population.sizes), size + 3), population.mean.dtype)
    laws = draw_laws(uniform, LINKING_DF)
    deviations = pick(laws, LINKING_LAWS, population.linking)[:, :size]
    beta = population.mean + deviations @ population.root.T
    offsets, wild_factor = _odd_groups(population, odd_key) if population.odd else (0, 1)
    beta += offsets
    null, contrary = uniform[:, :, -1:]
    beta = jnp.where(contrary < population.contrary_share, -beta, beta)

    normal = laws["normal"][:, size:].T
    variance = jnp.exp(population.variance_spread * (normal[0] - population.variance_spread / 2))
    factor = t_scale(population.error_df) / chi_square(population.error_rule, normal[1])
    spherical = population.errors == ERROR_LAWS.index("spherical-t")
    scales = population.sigma * jnp.sqrt(variance * jnp.where(spherical, factor, 1))
    return jnp.where(null < population.null_share, 0, beta), scales * wild_factor


def _add_rows(summaries: Summaries, rows: _Rows) -> Summaries:
    """Update the summaries with more rows.

    The summaries are themselves a regression of p + 1 rows, to which the new rows are appended.
    """
    y = jnp.concatenate(
        [summaries.effects, jnp.sqrt(summaries.rss)[:, None], jnp.where(rows.present, rows.y, 0)], 1
    )
    design = jnp.where(rows.present[..., None], rows.design, 0)
    design = jnp.concatenate([summaries.factor, 0 * design[:, :1], design], axis=1)
    joined = jax.vmap(decompose)(y, design)
    n = summaries.n + rows.present.sum(1, dtype=jnp.int32)
    return joined._replace(n=n, rss=jnp.where(n > joined.rank, joined.rss, 0))


def draw_sample(population: Population, key: Array, rows: int | None, generator: Any) -> Sample:
    """Draw one table from the population.

    With a number of `rows`, the data are drawn whole and kept. With None, they are drawn ROWS rows
    at a time, and only their summaries are kept.
    """
    groups, size, dtype = len(population.sizes), len(population.mean), population.mean.dtype
    beta, scales = _draw_groups(population, *(jax.random.fold_in(key, k) for k in (0, 2**31 - 1)))

    def draw(index: Array | int, count: int) -> _Rows:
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
        return _Rows(jnp.where(present, y.astype(dtype), 0), design, present, truth)

    if rows:
        drawn = draw(0, rows)
        summaries = jax.vmap(decompose)(drawn.y, drawn.design, drawn.present)
        return Sample(summaries, ~drawn.beta.any(1), drawn.y, drawn.design)
    zeros, none = jnp.zeros((groups, size, size), dtype), jnp.zeros(groups, jnp.int32)
    summaries = lax.fori_loop(
        jnp.int32(0),
        -(-population.sizes.max() // ROWS),
        lambda index, summaries: _add_rows(summaries, draw(index, ROWS)),
        Summaries(zeros, zeros[:, 0], zeros[:, 0, 0], none, none),
    )
    return Sample(summaries, ~beta.any(1))
