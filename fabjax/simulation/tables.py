"""This module draws one replicate's table, of rows or of estimates, and summarises it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.summaries import Summaries, decompose, of_estimate
from fabjax.runtime.sharding import Unit
from fabjax.simulation.axes import ERROR_LAWS
from fabjax.simulation.pilot import resample_rows
from fabjax.simulation.population import (
    NUISANCE_STREAM,
    SHARED_STREAM,
    Groups,
    Population,
    draw_groups,
)
from fabjax.simulation.variates import draw_laws, pick
from fabjax.tree_utils import choose

ROWS = 16
"""Rows are usually drawn this many at a time, so that the sizes of the groups are data."""


class Drawing(NamedTuple):
    """This says how a table is drawn. The program is compiled anew for each value."""

    estimates: bool = False
    nuisance: int = 0
    block: int = ROWS
    """This many rows of each group are drawn at a time."""
    blocks: int | None = None
    """With a number, so many blocks are drawn and kept. Otherwise only their summaries are kept."""
    permutable: bool = False
    """This tells whether the summaries keep what permutations need."""
    generator: Any = None


class Rows(NamedTuple):
    """These are some rows of every group, with the groups on the first axis."""

    y: Array
    columns: Array
    """The nuisance columns come first, and then the tested ones."""
    present: Array
    """This is False for the rows beyond a group's size."""


class Table(NamedTuple):
    """This is one simulated table, padded with groups that have no rows."""

    summaries: Summaries
    covariates: Array
    theta: Array
    """These are the true coefficients."""
    rows: Rows | None = None


def _errors(population: Population, key: Array, uniform: Array) -> Array:
    """Turn pairs of uniform variables, of shape (2, groups, count), into errors of scale 1."""

    def of(pairs: Array) -> Array:
        return pick(draw_laws(pairs, population.error_df), ERROR_LAWS, population.errors)

    if (share := population.shared_noise) is None:
        return of(uniform)
    key = jax.random.fold_in(key, SHARED_STREAM)
    common = of(jax.random.uniform(key, uniform[:, 0].shape, uniform.dtype))
    return jnp.sqrt(1 - share) * of(uniform) + jnp.sqrt(share) * common


def _normal_columns(population: Population, uniform: Array) -> Array:
    """Turn uniform variables of shape (2, columns, groups, rows) into standard normal designs."""
    columns = jnp.moveaxis(draw_laws(uniform, 1.0)["normal"], 0, -1)
    if population.shared_noise is None:
        return columns
    return jnp.where(population.shared_noise > 0, columns[:1], columns)


def _draw_rows(
    population: Population, drawing: Drawing, groups: Groups, key: Array, index: Array | int
) -> tuple[Rows, Array]:
    """Draw the block of rows with this index. Give theta too, which a generator may replace."""
    (count, size), dtype, block = groups.theta.shape, groups.theta.dtype, drawing.block
    present = index * block + jnp.arange(block, dtype=jnp.int32) < population.sizes[:, None]
    own_key, columns = jax.random.fold_in(key, 2 + index), population.design
    extra = 1 if population.pilot else size if columns is None else 0
    uniform = jax.random.uniform(own_key, (2, 1 + extra, count, block), dtype)
    if population.pilot and groups.source is not None:
        columns = resample_rows(population.pilot, groups.source, uniform[0, 1])
    elif columns is None:
        columns = _normal_columns(population, uniform[:, 1:])
    if drawing.nuisance and not population.pilot:
        shape = (2, drawing.nuisance - 1, count, block)
        more = jax.random.uniform(jax.random.fold_in(own_key, NUISANCE_STREAM), shape, dtype)
        nuisance = [jnp.ones((count, block, 1), dtype), _normal_columns(population, more)]
        columns = jnp.concatenate([*nuisance, columns], -1)
    columns = jnp.where(present[..., None], columns, 0)
    tested, theta = columns[..., drawing.nuisance :], groups.theta
    if drawing.generator:
        made = drawing.generator(jax.random.fold_in(key, 1), tested, theta, population.cell)
        y, theta = made if isinstance(made, tuple) else (made, theta)
    else:
        errors = _errors(population, own_key, uniform[:, 0])
        y = (tested * theta[:, None]).sum(-1) + groups.scales[:, None] * errors
    return Rows(jnp.where(present, y.astype(dtype), 0), columns, present), theta.astype(dtype)


def _summarised(rows: Rows, nuisance: int, keep_rows: bool = False) -> Summaries:
    one = functools.partial(decompose, keep_rows=keep_rows)
    tested, others = rows.columns[..., nuisance:], rows.columns[..., :nuisance]
    return jax.vmap(one)(rows.y, tested, rows.present, others)


def _as_rows(summaries: Summaries) -> Rows:
    """Give a regression of p + 1 rows that has the same sums of squares and products."""
    y = jnp.concatenate([summaries.effects, jnp.sqrt(summaries.rss)[:, None]], 1)
    return Rows(y, jnp.pad(summaries.factor, [(0, 0), (0, 1), (0, 0)]), jnp.ones(y.shape, bool))


def _of_short_rows(rows: Rows, nuisance: int, sizes: Array) -> Summaries:
    """Summarise rows that stand for groups of these sizes."""
    found = _summarised(rows._replace(present=None), nuisance)  # type: ignore[arg-type]
    n = found.n + sizes - rows.y.shape[1]
    return found._replace(n=n, rss=jnp.where(n > found.rank, found.rss, 0))


def _streamed(population: Population, drawing: Drawing, groups: Groups, key: Array) -> Summaries:
    """Draw the rows a block at a time, and keep only their summaries."""

    def add(index: Array, summaries: Summaries) -> Summaries:
        rows, _ = _draw_rows(population, drawing, groups, key, index)
        both = jax.tree.map(lambda *each: jnp.concatenate(each, 1), _as_rows(summaries), rows)
        return _of_short_rows(both, 0, summaries.n + rows.present.sum(1, dtype=jnp.int32))

    count, size = len(groups.theta), drawing.nuisance + groups.theta.shape[1]
    zeros, none = jnp.zeros((count, size, size), groups.theta.dtype), jnp.zeros(count, jnp.int32)
    start = Summaries(zeros, zeros[:, 0], zeros[:, 0, 0], none, none)
    whole = lax.fori_loop(jnp.int32(0), -(-population.sizes.max() // drawing.block), add, start)
    return _of_short_rows(_as_rows(whole), drawing.nuisance, whole.n) if drawing.nuisance else whole


def _estimates(population: Population, groups: Groups, key: Array) -> Summaries:
    """Draw estimates whose known standard errors are sigma / sqrt(n)."""
    theta, key = groups.theta, jax.random.fold_in(key, 2)
    errors = _errors(population, key, jax.random.uniform(key, (2, *theta.shape), theta.dtype))
    spread = groups.scales / jnp.sqrt(jnp.maximum(population.sizes, 1).astype(theta.dtype))
    covs = spread[:, None, None] ** 2 * jnp.eye(theta.shape[1], dtype=theta.dtype)
    found = jax.vmap(of_estimate)(theta + spread[:, None] * errors, covs)
    return choose(population.sizes > 0, found, 0)


def draw_table(drawing: Drawing, population: Population, unit: Unit) -> Table:
    """Draw the table of one replicate."""
    key = jax.random.split(unit.key)[0]
    groups = draw_groups(population, key)
    if drawing.estimates:
        return Table(_estimates(population, groups, key), groups.covariates, groups.theta)
    if drawing.blocks is None:
        return Table(_streamed(population, drawing, groups, key), groups.covariates, groups.theta)
    draw = functools.partial(_draw_rows, population, drawing, groups, key)
    if drawing.blocks == 1:
        rows, theta = draw(0)
    else:
        blocks, _ = jax.vmap(draw, out_axes=1)(jnp.arange(drawing.blocks, dtype=jnp.int32))
        rows = jax.tree.map(lambda each: each.reshape(len(each), -1, *each.shape[3:]), blocks)
        theta = groups.theta
    summaries = _summarised(rows, drawing.nuisance, drawing.permutable)
    return Table(summaries, groups.covariates, theta, rows)
