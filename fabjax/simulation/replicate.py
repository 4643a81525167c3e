"""This module runs the whole multigroup procedure on one simulated table, as a pure function.

Each replicate has its own Monte Carlo null sample. Its tests are therefore exact, and the noise of
that sample is part of the variation between replicates.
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
from fabjax.type_hints import NumPyOrJax

OWN_DRAWS = 250
"""A user's statistic is evaluated on this many null draws at a time."""


class Learning(NamedTuple):
    """This holds the user's estimator.

    The estimator sees no padding, so the numbers of groups and folds are static.
    """

    function: Any
    """This is `learn_in_folds`, with its first argument given."""
    groups: int
    folds: int


def learn_in_folds(learn: Learner, summaries: Summaries, folds: Array) -> AnyPrior:
    """Give the user's held-out priors. Only the length of `folds` is used, as their number."""
    return learned_priors(learn, summaries, summaries.effects[:, :0], len(folds))


class Static(NamedTuple):
    """The kernel is compiled anew for each value of these."""

    tests: tuple[tuple[str, Any], ...]
    """Each test has its name here, with the user's function for it or else None."""
    generator: Any
    rows: int | None
    """Each group is padded to this many rows. With None, only its summaries are kept."""
    fitting: Estimation | Learning
    hedged: bool
    width: int
    """This many held-out fits are computed at once."""
    test_width: int | None
    """This many groups are tested at once. None leaves the choice to the device."""


class Scenario(NamedTuple):
    """This is the data of one cell. Its scalars are Python numbers on the host."""

    population: Population
    folds: Any
    """Group g lies in fold g mod this. With a single fold nothing is held out."""
    hedge: Any
    draws: Any
    """Each Monte Carlo p-value uses this many null draws."""


class Outcome(NamedTuple):
    """This is the result of a replicate. Each array has an entry for each group."""

    null: NumPyOrJax
    """This tells whether the group's null hypothesis is true."""
    present: NumPyOrJax
    """This is False for the groups that pad the arrays."""
    status: NumPyOrJax
    pvalues: dict[str, Any]
    """These are the p-values by test. One is negative where a user's statistic was NaN."""
    usable: Any = None
    """This tells whether the other groups gave a prior. It is None if only the F-test is run."""
    log_lr: Any = None


def _count_exceedances(
    function: Any, sample: Sample, priors: AnyPrior, key: Array, draws: Array
) -> Array:
    """Count the null draws at which a user's statistic reaches each group's observed value.

    The count is -1 where the statistic is NaN.
    """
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
    """Give the summaries and their held-out priors in common coordinates, and those axes."""
    fitting, (count, size) = static.fitting, summaries.effects.shape
    if isinstance(fitting, Learning):
        priors = fitting.function(
            take(summaries, slice(fitting.groups)), jnp.zeros(fitting.folds, bool)
        )
        priors = take(priors, jnp.arange(count) % fitting.groups)
        return summaries, priors, jnp.eye(size, dtype=summaries.rss.dtype)
    # Every fit starts afresh, since the number of folds is data.
    data = whiten(summaries)
    held = hold_out(
        data, dealt_folds(count, folds), traced_fitter(data.groups, fitting, static.width)
    )
    return in_whitened(summaries, data), held.priors, data.axes


def run_replicate(static: Static, scenario: Scenario, key: Array, _: Array) -> Outcome:
    """Draw one table, fit its held-out priors, and run every test on every group."""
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
    # The first built-in test supplies the status, the F-test and log LR for all of them.
    reference = next(iter(found.values())) if found else run("f")
    pvalues = {name: each.p_fab for name, each in found.items()} | {"f": reference.p_f}
    for name, function in static.tests:
        if function:
            user_priors = mapped(stand_in(usable, priors), axes)
            hits = _count_exceedances(function, sample, user_priors, null_key, scenario.draws)
            hits = hits.astype(p_f.dtype)
            p = jnp.where(hits < 0, -1, counted_pvalue(hits, scenario.draws.astype(p_f.dtype))[0])
            # A group that has no prior keeps the p-value that every other test gives it.
            has_own_pvalue = (reference.status < Status.NO_PRIOR.value) | (hits < 0)
            pvalues[name] = jnp.where(has_own_pvalue, p, reference.p_fab)
    return outcome._replace(
        status=reference.status, pvalues=pvalues, usable=usable, log_lr=reference.log_lr
    )
