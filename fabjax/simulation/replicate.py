"""The whole multigroup procedure on one simulated table, as a pure function.

Each replicate has its own Monte Carlo null sample. Its tests are therefore exact, and the noise
of that sample is part of the variation between replicates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.null.classical import log_f_pvalue
from fabjax.core.null.counting.draws import counted_pvalue
from fabjax.core.null.tail import Sampling
from fabjax.core.numerics.elementary import epsilon, tiny
from fabjax.core.priors.normal import AnyPrior, mapped
from fabjax.core.procedure import Status, TestPlan, run_tests, stand_in, status_of
from fabjax.core.score.statistics import CLASSICAL
from fabjax.core.summaries import Summaries
from fabjax.multigroup.estimators import Estimation
from fabjax.multigroup.holdout import dealt_folds, hold_out, traced_fitter
from fabjax.multigroup.learning import Learner, learned_priors
from fabjax.multigroup.whitening import in_whitened, whiten
from fabjax.runtime.sharding import map_first
from fabjax.simulation.population import Population, Sample, draw_sample
from fabjax.tree_utils import all_finite, take

OWN_DRAWS = 250
"""Null draws at a time, for a statistic of the user's."""


class Learning(NamedTuple):
    """The user's estimator. It sees no padding, so the numbers of groups and folds are static."""

    function: Any
    """`learn_in_folds`, with its first argument given."""
    groups: int
    folds: int


def learn_in_folds(learn: Learner, summaries: Summaries, folds: Array) -> AnyPrior:
    """The length of `folds` is their number."""
    return learned_priors(learn, summaries, summaries.effects[:, :0], len(folds))


class Static(NamedTuple):
    tests: tuple[tuple[str, Any], ...]
    """Each test's name, with its function if it is the user's."""
    generator: Any
    rows: int | None
    fitting: Estimation | Learning
    hedged: bool
    width: int
    """The held-out fits that are computed at once."""
    test_width: int | None
    """The same for the tests. None leaves it to the device."""


class Scenario(NamedTuple):
    population: Population
    folds: Any
    """Group g lies in fold g mod this. With a single fold nothing is held out."""
    hedge: Any
    draws: Any


class Outcome(NamedTuple):
    """An entry for each group."""

    null: Any
    present: Any
    """False for padding."""
    status: Any
    pvalues: dict[str, Any]
    """By test. Negative where a statistic of the user's was NaN."""
    usable: Any = None
    """Whether the other groups gave a prior."""
    log_lr: Any = None


def _own_hits(function: Any, sample: Sample, priors: AnyPrior, key: Array, draws: Array) -> Array:
    """-1 where the statistic is NaN."""
    assert sample.y is not None
    rows = jnp.arange(sample.y.shape[1], dtype=jnp.int32)

    def add(index: Array, hits: Array) -> Array:
        noise = jax.random.normal(
            jax.random.fold_in(key, index), (OWN_DRAWS, len(rows)), sample.summaries.rss.dtype
        )
        wanted = jnp.arange(OWN_DRAWS, dtype=jnp.int32) < draws - index * OWN_DRAWS

        def one(group: tuple[Array, Array, AnyPrior, Array]) -> Array:
            y, design, prior, n = group
            both = jnp.concatenate([y[None], jnp.where(rows < n, noise, 0)])
            unit = both / jnp.maximum(jnp.linalg.norm(both, axis=1, keepdims=True), tiny(y))
            values = jax.vmap(function, (0, None, None))(unit, design, prior).astype(y.dtype)
            reached = values[1:] >= values[0] - 64 * epsilon(y) * jnp.abs(values[0])
            return jnp.where(jnp.isnan(values).any(), -1, (reached & wanted).sum(dtype=jnp.int32))

        n = sample.summaries.n
        found = map_first(one, (sample.y, sample.design, priors, n), (n > 0).sum(dtype=jnp.int32))
        return jnp.where((found < 0) | (hits < 0), -1, hits + found)

    return lax.fori_loop(
        jnp.int32(0), -(-draws // OWN_DRAWS), add, jnp.zeros_like(sample.summaries.n)
    )


def _held_out(static: Static, folds: Any, summaries: Summaries) -> tuple[Summaries, AnyPrior, Any]:
    """The summaries and their priors in common coordinates, and the axes of those."""
    how, (count, size) = static.fitting, summaries.effects.shape
    if isinstance(how, Learning):
        priors = how.function(take(summaries, slice(how.groups)), jnp.zeros(how.folds, bool))
        priors = take(priors, jnp.arange(count) % how.groups)
        return summaries, priors, jnp.eye(size, dtype=summaries.rss.dtype)
    # Every fit starts afresh, since the number of folds is data.
    data = whiten(summaries)
    held = hold_out(data, dealt_folds(count, folds), traced_fitter(data.groups, how, static.width))
    return in_whitened(summaries, data), held.priors, data.axes


def run_replicate(static: Static, scenario: Scenario, key: Array, _: Array) -> Outcome:
    data_key, null_key = jax.random.split(key)
    sample = draw_sample(scenario.population, data_key, static.rows, static.generator)
    summaries = sample.summaries
    p_f = jnp.exp(jax.vmap(log_f_pvalue)(summaries))
    outcome = Outcome(sample.null, summaries.n > 0, status_of(summaries), {"f": p_f})
    if static.tests == (("f", None),):
        return outcome
    tested, priors, axes = _held_out(static, scenario.folds, summaries)
    usable = all_finite(priors, 1)
    sampling = Sampling(null_key, scenario.draws, (), static.test_width)

    def run(statistic: str) -> Any:
        method = "auto" if statistic in CLASSICAL else "monte-carlo"
        hedge = scenario.hedge if static.hedged else None
        return run_tests(tested, priors, TestPlan(sampling, hedge, statistic, method))

    found = {name: run(name) for name, function in static.tests if name != "f" and not function}
    some = next(iter(found.values())) if found else run("f")
    pvalues = {name: each.p_fab for name, each in found.items()} | {"f": some.p_f}
    for name, function in static.tests:
        if function:
            shown = mapped(stand_in(usable, priors), axes)
            hits = _own_hits(function, sample, shown, null_key, scenario.draws).astype(p_f.dtype)
            p = jnp.where(hits < 0, -1, counted_pvalue(hits, scenario.draws.astype(p_f.dtype))[0])
            # A group that has no prior keeps the p-value that every other test gives it.
            guided = (some.status < Status.NO_PRIOR.value) | (hits < 0)
            pvalues[name] = jnp.where(guided, p, some.p_fab)
    return outcome._replace(status=some.status, pvalues=pvalues, usable=usable, log_lr=some.log_lr)
