"""Which other groups a p-value leans on."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from fabjax.analysis.linking import linking_data
from fabjax.analysis.running import Method
from fabjax.analysis.tested import TestedTable
from fabjax.core.null.tail import routes_for
from fabjax.core.priors import inflated
from fabjax.core.procedure import run_tests
from fabjax.core.summaries import Summaries
from fabjax.errors import InputError
from fabjax.multigroup.estimators import Estimation, fit_groups, no_start
from fabjax.multigroup.holdout import fold_count, priors_of
from fabjax.multigroup.likelihood import WhitenedGroups
from fabjax.trees import take


def _gradients(
    groups: WhitenedGroups,
    included: Array,
    own: tuple[Summaries, Array],
    settings: tuple[Estimation, Method, Array],
    *,
    routes: Any,
) -> tuple[Array, Array]:
    """Of one group's log p, in every group's effects and rss. `own` includes its features."""
    (summaries, features), (how, method, inflation) = own, settings

    def log_p(effects: Array, rss: Array) -> Array:
        fit = fit_groups(groups._replace(effects=effects, rss=rss), included, no_start(groups), how)
        priors = priors_of(features, *take((fit.maximum.parameters, fit.variance), None))
        return run_tests(summaries, inflated(priors, inflation), method.plan(routes)).log_p_fab[0]

    return jax.grad(log_p, (0, 1))(groups.effects, groups.rss)


def influence_table(result: TestedTable, position: int) -> pd.DataFrame:
    """`influence` is the most that log p changes when a group's responses move by one sigma.

    That is sigma times the length of the gradient in the group's responses.
    """
    origin, options, how = result._origin, result._options, result._origin.estimation
    if how is None or how.estimator != "ml" or result.model is None:
        raise InputError("influence needs priors fitted to this table with estimator='ml'.")
    if not origin.groups.usable[position] or np.isnan(result.table["p_fab"].iloc[position]):
        raise InputError(f"That group has no FAB test: {result.table['status'].iloc[position]}.")
    groups = linking_data(result._source.design, result._source.reduced).groups
    folds = np.arange(len(groups.n)) % fold_count(result.holdout, len(groups.n))
    included = (groups.n > 0) & ((folds != folds[position]) | (result.holdout == "none"))
    summaries = take(origin.groups.summaries, np.array([position]))
    settings = (how, dataclasses.replace(options.method, name="auto"), options.variance_inflation)
    by_effects, by_rss = result._runner.call(
        _gradients, groups, included, (summaries, groups.features[:, [position]]), settings,
        routes=routes_for(summaries.rank),
    )  # fmt: skip
    used = np.arange(len(by_effects))[:, None] < groups.rank
    squared = ((by_effects * used) ** 2).sum(0) + 4 * groups.rss * by_rss**2
    variance = groups.rss.sum() / max((groups.n - groups.rank).sum(), 1) or 1.0
    table = pd.DataFrame(
        {"group": result._source.design.labels, "influence": np.sqrt(variance * squared)}
    )
    return table.drop(index=position).sort_values("influence", ascending=False, ignore_index=True)
