"""The second step of a replicate: each arm turns the table into p-values.

Each replicate has its own Monte Carlo null sample. Its tests are therefore exact, and the noise of
that sample is part of the variation between replicates.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fabjax.config import seeded_key
from fabjax.core.intervals import run_intervals
from fabjax.core.lanes import map_lanes
from fabjax.core.null.classical import log_f_pvalue
from fabjax.core.null.counting import own_statistic
from fabjax.core.null.counting.draws import counted_pvalue
from fabjax.core.numerics.elementary import tiny
from fabjax.core.numerics.gram_schmidt import gram_schmidt
from fabjax.core.priors.normal import AnyPrior, Prior, inflated, mapped, shifted
from fabjax.core.procedure import Status, TestPlan, run_tests, stand_in, status_of
from fabjax.core.summaries import Summaries, unmoderated, with_unlimited_df
from fabjax.multigroup.holdout import traced_hold_out
from fabjax.multigroup.moderation import moderated
from fabjax.multigroup.options import Estimation
from fabjax.multigroup.whitening import in_whitened
from fabjax.simulation.functions import UserFunction
from fabjax.simulation.populations import NULL, Rows, Table, stream
from fabjax.simulation.runner.work import Unit
from fabjax.tree_utils import all_finite, repeated, take


class Fitted(NamedTuple):
    """The groups' priors, and their designs in the same coordinates."""

    factor: Array
    priors: AnyPrior
    axes: Array
    """In the data's units, theta is axes @ their theta."""


class Found(NamedTuple):
    """The result of a test. Each array has an entry for each group."""

    p: Any
    status: Any
    usable: Any = None
    """Whether the group had a prior, or None if the test takes none."""
    log_lr: Any = None
    p_adj: Any = None
    """A rival may make its own adjustment."""


class Options(NamedTuple):
    """What an arm asks of a test. A number that is None has no place in the program."""

    plan: TestPlan
    """Its key is left to each replicate."""
    seed: int | None
    inflation: float | None


def unpadded(table: Table, groups: int) -> tuple[Summaries, Array]:
    """Give the summaries and the covariates as the user's functions see them."""
    return take((table.summaries._replace(rows=None), table.covariates), slice(groups))


def fit_priors(
    unit: Unit,
    how: Estimation,
    table: Table,
    *,
    holdout: str | int,
    linking: bool,
    width: int | None,
    model: UserFunction | None,
) -> Fitted:
    """`model` identifies any variance model of the user's, so that a changed one compiles anew."""
    summaries = unmoderated(table.summaries)._replace(rows=None)
    covariates = table.covariates if linking else None
    data, held = traced_hold_out(summaries, covariates, how, holdout, width)
    return Fitted(in_whitened(summaries, data).factor, held.priors, data.axes)


def _in_data_units(table: Table, priors: AnyPrior) -> Fitted:
    factor = table.summaries.factor
    return Fitted(factor, priors, jnp.eye(factor.shape[-1], dtype=factor.dtype))


def learn_priors(
    unit: Unit, table: Table, *, learner: UserFunction, groups: int, folds: int, linking: bool
) -> Fitted:
    summaries, covariates = unpadded(table, groups)
    priors = learner(summaries, jnp.zeros(folds, bool), covariates if linking else None)
    return _in_data_units(table, take(priors, jnp.arange(len(table.theta)) % groups))


def give_priors(unit: Unit, prior: AnyPrior, slopes: Array, table: Table) -> Fitted:
    """Give every group one prior, whose mean moves with its covariates by these slopes."""
    moves = jnp.where(slopes.any(), table.covariates @ slopes, 0)
    return _in_data_units(table, shifted(repeated(prior, len(table.theta)), moves))


def moderate(unit: Unit, folds: Array, table: Table) -> Table:
    """Give the table in which each group has borrowed a variance from outside its fold."""
    return table._replace(summaries=moderated(table.summaries, folds), rows=None)


def null_key(unit: Unit, seed: int | None = None) -> Array:
    key = stream(unit, NULL)
    return key if seed is None else jax.random.fold_in(key, seed)


def _problem(
    unit: Unit, options: Options, table: Table, fitted: Fitted | None
) -> tuple[Summaries, AnyPrior, TestPlan]:
    """Give the arguments of `run_tests`. The F-test is given a prior that it will ignore."""
    summaries, (plan, seed, inflation) = table.summaries, options
    if plan.method != "permutation":
        summaries = summaries._replace(rows=None)
    if fitted is None:
        zeros = jnp.zeros_like(summaries.factor[:, 0])
        priors: AnyPrior = Prior(zeros, jax.vmap(jnp.diag)(zeros), jnp.ones_like(summaries.rss))
    elif callable(plan.statistic):  # The user's function works in the data's units.
        priors = mapped(fitted.priors, fitted.axes)
    else:
        summaries, priors = summaries._replace(factor=fitted.factor), fitted.priors
    # The fixed rule turns its rays as it does for a table.
    key = seeded_key(0 if seed is None else seed) if plan.method == "auto" else null_key(unit, seed)
    plan = dataclasses.replace(plan, sampling=dataclasses.replace(plan.sampling, key=key))
    return summaries, priors if inflation is None else inflated(priors, inflation), plan


def f_test(unit: Unit, table: Table) -> Found:
    summaries = with_unlimited_df(table.summaries._replace(rows=None))
    return Found(jnp.exp(jax.vmap(log_f_pvalue)(summaries)), status_of(summaries))


def any_test(unit: Unit, options: Options, table: Table, fitted: Fitted | None = None) -> Found:
    """A p-value is -1 where the user's statistic is NaN."""
    found = run_tests(*_problem(unit, options, table, fitted))
    if fitted is None:
        return Found(found.p_fab, found.status)
    failed = (found.status == Status.NOT_FINITE.value) & all_finite(table.summaries, 1)
    p, status = jnp.where(failed, -1, found.p_fab), jnp.where(failed, 0, found.status)
    return Found(p, status, all_finite(fitted.priors, 1), found.log_lr)


def test_of_rows(unit: Unit, options: Options, table: Table, fitted: Fitted) -> Found:
    """Give `any_test` for a statistic of (u, X, prior)."""
    summaries, priors, plan = _problem(unit, options, table, fitted)
    usual = run_tests(summaries, priors, dataclasses.replace(plan, statistic="f", method="auto"))
    usable = all_finite(priors, 1)

    def hits_of(group: tuple[Rows, AnyPrior]) -> Array:
        (y, tested, nuisance, present), prior = group
        others, basis = nuisance.shape[1], nuisance.T
        if others:
            basis = gram_schmidt(nuisance, present.sum(dtype=jnp.int32), 0, others).vectors

        def at(y: Array) -> Array:
            y = jnp.where(present, y, 0)
            y -= y @ basis.T @ basis
            u = y / jnp.maximum(jnp.linalg.norm(y), tiny(y))
            return plan.statistic(u, tested - basis.T @ (basis @ tested), prior).astype(y.dtype)

        def simulate(key: Array) -> Array:
            return jax.vmap(at)(jax.random.normal(key, (own_statistic.CHUNK, len(y)), y.dtype))

        return own_statistic.count_reaching(at(y), simulate, plan.sampling)

    hits = map_lanes(hits_of, (table.rows, stand_in(usable, priors)), plan.sampling.width or 1)
    p, _ = counted_pvalue(hits, plan.sampling.draws.astype(hits.dtype))
    # A group that has no prior keeps the p-value that every other test gives it.
    p = jnp.where(usual.status < Status.NO_PRIOR.value, jnp.nan_to_num(p, nan=-1), usual.p_fab)
    return Found(p, usual.status, usable, usual.log_lr)


def intervals(
    unit: Unit, options: Options, alpha: Array, table: Table, fitted: Fitted | None = None
) -> Array:
    """Give the lower and the upper ends, in an array of shape (2, groups)."""
    summaries, priors, plan = _problem(unit, options, table, fitted)
    found = run_intervals(summaries, jnp.ones_like(summaries.rss), priors, plan, alpha)
    scale = 1 if fitted is None else jnp.where(fitted.axes[0, 0] == 0, 1, fitted.axes[0, 0])
    return jnp.sort(jnp.stack([found.low, found.high]) * scale, axis=0)


def rival(unit: Unit, table: Table, *, function: UserFunction, groups: int) -> Found:
    summaries, covariates = unpadded(table, groups)
    given = function(null_key(unit), summaries, covariates)
    p, p_adj = given if isinstance(given, tuple | list) else (given, None)
    return Found(p, status_of(summaries), p_adj=p_adj)
