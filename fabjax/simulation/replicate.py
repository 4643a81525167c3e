"""The whole multigroup procedure on one simulated table, as a pure function.

Each replicate has its own Monte Carlo null sample. Its tests are therefore exact, and the noise
of that sample is part of the variation between replicates.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.classical import cone_cosine
from fabjax.core.null.monte_carlo import chunk_size, count_hits
from fabjax.core.numerics import epsilon, tiny
from fabjax.core.predictive import hedge_predictive, predict
from fabjax.core.priors import Prior
from fabjax.core.programs import map_first, take
from fabjax.core.score import height, make_score
from fabjax.core.summaries import Summary, unit_point
from fabjax.multigroup.estimators import fit_groups, no_start
from fabjax.multigroup.whitening import find_axes, whiten
from fabjax.simulation.devices import map_some
from fabjax.simulation.population import Population, Sample, draw_sample

OWN_DRAWS = 250
"""Null draws at a time, for a statistic of the user's."""


class Static(NamedTuple):
    tests: tuple[tuple[str, Any], ...]
    """Each test's name, with its function if it is the user's."""
    generator: Any
    rows: int | None
    estimator: str
    variances: str
    hedged: bool
    width: int
    """The held-out fits that are computed at once."""


class Scenario(NamedTuple):
    population: Population
    folds: Any
    """Group g lies in fold g mod this. With a single fold nothing is held out."""
    hedge: Any
    draws: Any


class Outcome(NamedTuple):
    """An entry for each group. Closed-form p-values are left to the host."""

    null: Any
    n: Any
    rank: Any
    rest: Any
    """1 - |u|^2."""
    usable: Any = None
    """Whether the other groups gave a prior."""
    cosine: Any = None
    log_lr: Any = None
    hits: Any = None
    """For each test that needs them, the null draws that reach the observed statistic."""


def _held_out_priors(static: Static, summary: Summary, folds: Array) -> tuple[Any, ...]:
    """Each group's whitened factor and prior, whether that is usable, and the way back.

    Every fit starts afresh from its own groups, so it owes nothing to the ones held out.
    """
    ones = jnp.ones_like(summary.rss)[:, None]
    axes = find_axes(summary, ones)
    groups = whiten(summary, ones, axes)
    index = jnp.arange(len(ones), dtype=jnp.int32)

    def without(fold: Array) -> tuple[Prior, Array]:
        included = ((index % folds != fold) | (folds == 1)) & (summary.n > 0)
        fit = fit_groups(groups, included, no_start(groups), static.estimator, static.variances)
        mean = (axes.of_features @ fit.maximum.parameters.coefficients)[0]
        prior = Prior(mean, fit.cov, fit.variance)
        return jax.tree.map(lambda leaf: jnp.where(fit.usable, leaf, 1), prior), fit.usable

    priors, usable = take(map_some(without, index, folds, static.width), index % folds)
    return jnp.moveaxis(groups.factor, -1, 0), priors, usable, axes.of_coefficients


def _own_hits(function: Any, sample: Sample, priors: Prior, key: Array, draws: Array) -> Array:
    """-1 where the statistic is NaN."""
    assert sample.y is not None
    rows = jnp.arange(sample.y.shape[1], dtype=jnp.int32)

    def add(index: Array, hits: Array) -> Array:
        noise = jax.random.normal(
            jax.random.fold_in(key, index), (OWN_DRAWS, len(rows)), priors.mean.dtype
        )
        wanted = jnp.arange(OWN_DRAWS, dtype=jnp.int32) < draws - index * OWN_DRAWS

        def one(group: tuple[Array, Array, Prior, Array]) -> Array:
            y, design, prior, n = group
            both = jnp.concatenate([y[None], jnp.where(rows < n, noise, 0)])
            unit = both / jnp.maximum(jnp.linalg.norm(both, axis=1, keepdims=True), tiny(y))
            values = jax.vmap(function, (0, None, None))(unit, design, prior).astype(y.dtype)
            reached = values[1:] >= values[0] - 64 * epsilon(y) * jnp.abs(values[0])
            return jnp.where(jnp.isnan(values).any(), -1, (reached & wanted).sum(dtype=jnp.int32))

        n = sample.summary.n
        found = map_first(one, (sample.y, sample.design, priors, n), (n > 0).sum(dtype=jnp.int32))
        return jnp.where((found < 0) | (hits < 0), -1, hits + found)

    return lax.fori_loop(
        jnp.int32(0), -(-draws // OWN_DRAWS), add, jnp.zeros_like(sample.summary.n)
    )


def run_replicate(static: Static, scenario: Scenario, key: Array, _: Array) -> Outcome:
    data_key, null_key = jax.random.split(key)
    sample = draw_sample(scenario.population, data_key, static.rows, static.generator)
    summary = sample.summary
    point, rest = jax.vmap(unit_point)(summary)
    outcome = Outcome(sample.null, summary.n, summary.rank, rest)
    if static.tests == (("f", None),):
        return outcome
    factor, priors, usable, back = _held_out_priors(static, summary, scenario.folds)
    predictive = jax.vmap(predict)(factor, priors)
    if static.hedged:
        predictive = jax.vmap(hedge_predictive, (0, None, 0))(
            predictive, scenario.hedge, summary.rank
        )

    def scores_of(statistic: str) -> Any:
        make = functools.partial(make_score, statistic=statistic)
        return jax.vmap(make)(predictive, summary.n, summary.rank)

    full, hits = scores_of("fab"), {}
    chunks = -(-scenario.draws // chunk_size(*full.pull.shape[1:]))
    span = jnp.stack([0 * chunks, chunks, (summary.n > 0).sum(dtype=jnp.int32)])
    for name, function in static.tests:
        if function:
            own = Prior(priors.mean @ back.T, back @ priors.cov @ back.T, priors.variance)
            hits[name] = _own_hits(function, sample, own, null_key, scenario.draws)
        elif name not in ("f", "cone"):
            # Each group is a block of its own, since their sizes differ.
            scores = take(full if name == "fab" else scores_of(name), (slice(None), None))
            hits[name] = count_hits(
                scores, point[:, None], rest[:, None], null_key, scenario.draws, span
            )[:, 0]
    direction = jnp.einsum("gkc,gc->gk", predictive.mean, jnp.exp(predictive.log_weight))
    return outcome._replace(
        usable=usable,
        cosine=jax.vmap(cone_cosine)(point, rest, direction)[0],
        log_lr=jax.vmap(height)(full, point, rest).value + full.level,
        hits=hits,
    )
