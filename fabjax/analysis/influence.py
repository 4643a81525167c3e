"""Measure how much one group's p-value depends on each of the other groups."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from fabjax.analysis.fitting import linking_data
from fabjax.analysis.pvalues import Method
from fabjax.analysis.result_numbers import TestedTable
from fabjax.core.null.tail import routes_for
from fabjax.core.priors.normal import inflated
from fabjax.core.procedure import run_test
from fabjax.core.summaries import Summaries
from fabjax.design.reduction import in_data_units
from fabjax.errors import InputError
from fabjax.multigroup.holdout import Folds, folds_for, hold_out, one_fold, traced_fitter
from fabjax.multigroup.moderation import (
    MeanSquares,
    borrowed,
    fit_moderation,
    mean_squares,
    with_borrowed,
)
from fabjax.multigroup.options import Estimation
from fabjax.multigroup.whitening import LinkingData
from fabjax.runtime.batches import Runner
from fabjax.tree_utils import take


def _gradients(
    data: LinkingData,
    folds: Folds,
    position: Array,
    summaries: Summaries,
    how: Estimation,
    method: Method,
    inflation: Array,
    lenders: tuple[MeanSquares, Array] | None,
    *,
    routes: tuple[str, ...],
) -> tuple[Array, Array, Array]:
    """Differentiate the log p of the group at `position` in every group's effects and rss.

    The last gradient is that in the log of each rss, through the variance that the group borrows.
    `lenders` holds the groups' mean squares and the number of folds, if it borrows one.
    """

    def log_p(effects: Array, rss: Array, log_factors: Array) -> Array:
        tested = summaries
        if lenders is not None:
            squares, count = lenders
            squares = squares._replace(rss=squares.rss * jnp.exp(log_factors))
            added = borrowed(squares, fit_moderation(squares, count))
            tested = with_borrowed(summaries, take(added, position))
        groups = data.groups._replace(effects=effects, rss=rss)
        held = hold_out(data._replace(groups=groups), folds, traced_fitter(groups, how))
        prior = inflated(take(held.priors, position), inflation)
        return run_test(tested, prior, method.plan(routes)).log_p_fab

    effects, rss = data.groups.effects, data.groups.rss
    return jax.grad(log_p, (0, 1, 2))(effects, rss, jnp.zeros_like(rss))


def influence_table(result: TestedTable, position: int) -> pd.DataFrame:
    """Give each other group's influence on the p-value of the group at `position`.

    The influence is the most that log p changes when that group's responses move by one sigma. That
    is sigma times the length of the gradient in those responses.
    """
    origin, options, how = result._origin, result._options, result._origin.estimation
    if how is None or how.estimator != "ml" or result.model is None:
        raise InputError("influence needs priors fitted to this table with estimator='ml'.")
    result._refuse_own_statistic("influence")
    if not origin.groups.usable[position] or np.isnan(result.table["p_fab"].iloc[position]):
        raise InputError(f"That group has no FAB test: {result.table['status'].iloc[position]}.")
    data = linking_data(result._source.design, result._source.reduced)
    groups, summaries = data.groups, take(origin.groups.summaries, position)
    fold = folds_for(result.holdout, len(groups.n), warm=False).of_group
    own_fold = one_fold(np.asarray(fold == fold[position]), held_out=result.holdout != "none")
    method = Method.of(options, "auto")
    reduced, lenders = result._source.reduced, None
    if origin.borrowing:
        lenders = mean_squares(reduced.summaries, reduced.scale), origin.borrowing.folds
    by_effects, by_rss, by_log_rss = Runner().call(
        _gradients, data, own_fold, position, summaries, how, method, options.variance_inflation,
        lenders, routes=routes_for(summaries.rank),
    )  # fmt: skip
    rss = in_data_units(reduced.summaries, reduced.scale).rss
    rss = np.where(np.isfinite(rss), rss, 0)
    by_rss = by_rss + by_log_rss / np.where(rss > 0, rss, 1)
    used = np.arange(len(by_effects))[:, None] < groups.rank
    squared = ((by_effects * used) ** 2).sum(0) + 4 * rss * by_rss**2
    variance = groups.rss.sum() / max((groups.n - groups.rank).sum(), 1) or 1.0
    table = pd.DataFrame(
        {"group": result._source.design.labels, "influence": np.sqrt(variance * squared)}
    )
    return table.drop(index=position).sort_values("influence", ascending=False, ignore_index=True)
