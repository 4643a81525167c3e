"""These are the stages that analyse one simulated table. Each is the kernel of a `Stage`.

Each replicate has its own Monte Carlo null sample. Its tests are therefore exact, and the noise of
that sample is part of the variation between replicates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fabjax.config import seeded_key
from fabjax.core.intervals import run_intervals
from fabjax.core.null.classical import log_f_pvalue
from fabjax.core.null.counting.draws import counted_pvalue
from fabjax.core.null.tail import Sampling
from fabjax.core.priors.normal import AnyPrior, Prior, inflated, mapped, shifted
from fabjax.core.procedure import Status, TestPlan, run_tests, stand_in, status_of
from fabjax.core.summaries import Summaries, with_unlimited_df
from fabjax.multigroup.holdout import dealt_folds, hold_out, traced_fitter
from fabjax.multigroup.learning import Learner, learned_priors
from fabjax.multigroup.moderation import moderated
from fabjax.multigroup.options import Estimation
from fabjax.multigroup.whitening import in_whitened, whiten
from fabjax.runtime.sharding import Unit
from fabjax.simulation.own_statistics import count_exceedances
from fabjax.simulation.tables import Table
from fabjax.tree_utils import all_finite, choose, repeated, take
from fabjax.type_hints import NumPyOrJax


class Fitted(NamedTuple):
    """These are the groups' priors, and their designs in the same coordinates."""

    factor: Array
    priors: AnyPrior
    axes: Array
    """In the data's units, theta is axes @ their theta."""


class Found(NamedTuple):
    """This is the result of a test. Each array has an entry for each group."""

    p: NumPyOrJax
    status: NumPyOrJax
    usable: NumPyOrJax | None = None
    """This tells whether the group had a prior. It is None if the test takes none."""
    log_lr: NumPyOrJax | None = None


def fit_priors(
    static: tuple[bool, int], data: tuple[Estimation, Array], unit: Unit, table: Table
) -> Fitted:
    """Fit the held-out priors, with the groups dealt into a number of folds.

    `static` tells whether to link to the covariates, and how many fits to compute at once.
    """
    (linking, width), (how, count) = static, data
    summaries, covariates = table.summaries._replace(rows=None), None
    if linking:
        covariates = jnp.column_stack([jnp.ones_like(summaries.rss), table.covariates])
    whitened = whiten(summaries, covariates)
    # Every fit starts afresh, since the number of folds is data.
    folds = dealt_folds(len(summaries.rss), count)
    held = hold_out(whitened, folds, traced_fitter(whitened.groups, how, width))
    return Fitted(in_whitened(summaries, whitened).factor, held.priors, whitened.axes)


def moderate(static: None, folds: Array, unit: Unit, table: Table) -> Table:
    """Give the table in which each group has borrowed a variance from outside its fold."""
    return table._replace(summaries=moderated(table.summaries, folds), rows=None)


def _unwhitened(table: Table, priors: AnyPrior) -> Fitted:
    factor = table.summaries.factor
    return Fitted(factor, priors, jnp.eye(factor.shape[-1], dtype=factor.dtype))


def learn_in_folds(
    learn: Learner, summaries: Summaries, folds: Array, covariates: Array | None = None
) -> AnyPrior:
    """Give the user's held-out priors. Only the length of `folds` is used, as their number."""
    covariates = summaries.effects[:, :0] if covariates is None else covariates
    return learned_priors(learn, summaries, covariates, len(folds))


def _unpadded(table: Table, groups: int) -> tuple[Summaries, Array]:
    return take((table.summaries._replace(rows=None), table.covariates), slice(groups))


class Learning(NamedTuple):
    """The user's estimator sees no padding, so the numbers of groups and folds are static."""

    function: Any
    """This is `learn_in_folds`, with its first argument given."""
    groups: int
    folds: int
    linking: bool


def learn_priors(static: Learning, data: None, unit: Unit, table: Table) -> Fitted:
    summaries, covariates = _unpadded(table, static.groups)
    folds = jnp.zeros(static.folds, bool)
    priors = static.function(summaries, folds, covariates if static.linking else None)
    return _unwhitened(table, take(priors, jnp.arange(len(table.theta)) % static.groups))


def give_priors(static: None, data: tuple[AnyPrior, Array], unit: Unit, table: Table) -> Fitted:
    """Give every group one prior, whose mean moves with its covariates by the given slopes."""
    prior, slopes = data
    return _unwhitened(table, shifted(repeated(prior, len(table.theta)), table.covariates @ slopes))


class Testing(NamedTuple):
    """A test's program is compiled anew for each value of these."""

    statistic: Any
    """This is the name of a statistic, or the user's function."""
    method: str
    routes: tuple[str, ...]
    width: int | None
    """This many groups of a launch are tested at once. None leaves the choice to the device."""


class TestData(NamedTuple):
    """These are a test's numbers. One that is None has no place in the program."""

    draws: Any
    seed: Any = None
    hedge: Any = None
    inflation: Any = None
    alpha: Any = None
    """This is the level of the intervals."""


def _null_key(key: Array, seed: Array | None = None) -> Array:
    key = jax.random.split(key)[1]
    return key if seed is None else jax.random.fold_in(key, seed)


def _problem(
    static: Testing, data: TestData, key: Array, table: Table, fitted: Fitted | None
) -> tuple[Summaries, AnyPrior, TestPlan]:
    """Give the arguments of `run_tests`. The F-test is given a prior that it will ignore."""
    summaries = table.summaries
    if static.method != "permutation":
        summaries = summaries._replace(rows=None)
    if fitted is None:
        zeros = jnp.zeros_like(summaries.factor)
        priors: AnyPrior = Prior(zeros[:, 0], zeros, jnp.ones_like(summaries.rss))
    elif callable(static.statistic):  # The user's function works in the data's units.
        priors = mapped(fitted.priors, fitted.axes)
    else:
        summaries, priors = summaries._replace(factor=fitted.factor), fitted.priors
    if data.inflation is not None:
        priors = inflated(priors, data.inflation)
    if static.method == "auto":  # The fixed rule turns its rays as it does for a table.
        key = seeded_key(0 if data.seed is None else data.seed)
    else:
        key = _null_key(key, data.seed)
    sampling = Sampling(key, data.draws, static.routes, static.width)
    return summaries, priors, TestPlan(sampling, data.hedge, static.statistic, static.method)


def f_test(static: None, data: None, unit: Unit, table: Table) -> Found:
    summaries = with_unlimited_df(table.summaries._replace(rows=None))
    return Found(jnp.exp(jax.vmap(log_f_pvalue)(summaries)), status_of(summaries))


def any_test(
    static: Testing, data: TestData, unit: Unit, table: Table, fitted: Fitted | None = None
) -> Found:
    found = run_tests(*_problem(static, data, unit.key, table, fitted))
    if fitted is None:
        return Found(found.p_fab, found.status)
    if callable(static.statistic):  # As in `own_test`, a p-value is -1 where that is NaN.
        undefined = (found.status == Status.NOT_FINITE.value) & all_finite(table.summaries, 1)
        p, status = jnp.where(undefined, -1, found.p_fab), jnp.where(undefined, 0, found.status)
        found = found._replace(p_fab=p, status=status)
    return Found(found.p_fab, found.status, all_finite(fitted.priors, 1), found.log_lr)


def intervals(
    static: Testing, data: TestData, unit: Unit, table: Table, fitted: Fitted | None = None
) -> Array:
    """Give the lower and the upper ends, in an array of shape (2, groups)."""
    summaries, priors, plan = _problem(static, data, unit.key, table, fitted)
    found = run_intervals(summaries, jnp.ones_like(summaries.rss), priors, plan, data.alpha)
    scale = 1 if fitted is None else jnp.where(fitted.axes[0, 0] == 0, 1, fitted.axes[0, 0])
    return jnp.sort(jnp.stack([found.low, found.high]) * scale, axis=0)


class OwnTesting(NamedTuple):
    function: Any
    nuisance: int
    width: int
    """This many groups of a replicate are tested at once."""
    draws: int | None
    """An accelerator is told the number of draws, so that the host need not wait for its loop."""


def own_test(static: OwnTesting, data: TestData, unit: Unit, table: Table, fitted: Fitted) -> Found:
    """Test with the user's statistic. A p-value is -1 where that is NaN."""
    usual = any_test(Testing("f", "auto", (), None), data, unit, table, fitted)
    priors = mapped(stand_in(usual.usable, fitted.priors), fitted.axes)  # type: ignore[arg-type]
    if data.inflation is not None:
        priors = inflated(priors, data.inflation)
    draws, key = static.draws or data.draws, _null_key(unit.key, data.seed)
    hits = count_exceedances(
        static.function, table, static.nuisance, priors, key, draws, static.width
    )
    p, _ = counted_pvalue(hits.astype(usual.p.dtype), data.draws.astype(usual.p.dtype))
    # A group that has no prior keeps the p-value that every other test gives it.
    p = choose(usual.status < Status.NO_PRIOR.value, p, usual.p)
    return usual._replace(p=jnp.where(hits < 0, -1, p))


def own_procedure(static: tuple[Any, int], data: None, unit: Unit, table: Table) -> Found:
    """Run the user's function of (key, summaries, covariates) on the first so many groups."""
    function, groups = static
    summaries, covariates = _unpadded(table, groups)
    p = jnp.asarray(function(_null_key(unit.key), summaries, covariates), summaries.rss.dtype)
    return Found(p, status_of(summaries))
