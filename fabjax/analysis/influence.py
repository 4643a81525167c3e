"""Which other groups a p-value leans on."""

import numpy as np
import pandas as pd

from fabjax.analysis.linking import prepare_design
from fabjax.analysis.results import MultigroupResult
from fabjax.core.null.tail import route_of
from fabjax.core.programs import take
from fabjax.errors import InputError
from fabjax.multigroup.holdout import fold_of
from fabjax.multigroup.influence import response_gradients


def influence_table(result: MultigroupResult, position: int) -> pd.DataFrame:
    """`influence` is the most that log p changes when a group's responses move by one sigma.

    That is sigma times the length of the gradient in the group's responses.
    """
    problem, reduced, aimed, _, testing, how = result._workings
    if how is None or how.estimator != "ml" or result.model is None:
        raise InputError("influence needs priors fitted to this table with estimator='ml'.")
    if not aimed.usable[position] or np.isnan(result.table["p_fab"].iloc[position]):
        raise InputError(f"That group has no FAB test: {result.table['status'].iloc[position]}.")
    groups = prepare_design(problem.design, reduced).groups
    folds = fold_of(result.holdout, len(groups.n))
    included = (groups.n > 0) & ((folds != folds[position]) | (result.holdout == "none"))
    method = testing.method
    own = (take(aimed.summary, position), groups.features[:, position])
    hedge = np.float64(method.hedge) if method.hedge else None
    settings = (
        hedge,
        np.float64(testing.variance_inflation),
        np.int64(method.seed),
        np.int32(method.draws),
    )
    route = route_of(int(aimed.summary.rank[position]))
    by_effects, by_rss = response_gradients(
        groups, included, own, how.given, settings,
        variances=how.variances, statistic=method.statistic, route=route,
    )  # fmt: skip
    used = np.arange(len(by_effects))[:, None] < groups.rank
    squared = ((by_effects * used) ** 2).sum(0) + 4 * groups.rss * by_rss**2
    variance = groups.rss.sum() / max((groups.n - groups.rank).sum(), 1) or 1.0
    table = pd.DataFrame({"group": problem.design.labels, "influence": np.sqrt(variance * squared)})
    return table.drop(index=position).sort_values("influence", ascending=False, ignore_index=True)
