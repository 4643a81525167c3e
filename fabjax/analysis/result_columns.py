"""This module turns a table's summaries and priors into the columns of its result."""

from typing import Any

import numpy as np
import pandas as pd

from fabjax.analysis import caveats
from fabjax.analysis.intervals import find_intervals, single_estimates
from fabjax.analysis.options import TableOptions
from fabjax.analysis.prior_sources import GIVEN, TablePriors, without_priors
from fabjax.analysis.pvalues import table_pvalues
from fabjax.analysis.questions import SummarisedTable
from fabjax.analysis.result_numbers import TestedTable
from fabjax.analysis.statuses import add_status, f_statistics, perfect_fits, residual_df, statuses
from fabjax.core.priors.normal import inflated, mapped
from fabjax.core.procedure import Status
from fabjax.design.grouping import constant_values
from fabjax.errors import InputError
from fabjax.multigroup.moderation import check_moderable
from fabjax.multigroup.multiplicity import adjust_pvalues
from fabjax.runtime.batches import Runner

FIT_ERROR = 1e-6
"""This is the relative error in a p-value that comes from the stopping rule of its prior's fit."""


def check_applicable(source: SummarisedTable, options: TableOptions) -> None:
    """Refuse options that do not suit this table or hypothesis."""
    if options.method.name == "permutation" and source.question.precision:
        raise InputError("method='permutation' needs rows, and a table of estimates has none.")
    if options.moderate:
        check_moderable(source.reduced.summaries.known is not None)
    labels = source.question.hypothesis.labels
    if options.intervals and len(labels) > 1:
        raise InputError(
            f"intervals need a hypothesis on one coefficient or contrast, and this one has "
            f"{len(labels)}: {', '.join(labels)}. For several, use the result's pvalue_at or "
            "plot_region."
        )


def _statuses(source: SummarisedTable) -> np.ndarray:
    """Give each group's status in words.

    A constant response is called so even where it differs from the null, as in R's t.test.
    """
    if source.faults is not None:
        return source.faults.copy()
    design, reduced = source.design, source.reduced
    varies = np.isnan(constant_values(design.codes, design.y, len(reduced.rows)))
    status = statuses(reduced.summaries, reduced.rows, varies)
    status[(status == "perfect fit") & ~varies] = "constant response"
    return status


def _test_columns(
    source: SummarisedTable, origin: TablePriors, options: TableOptions, runner: Runner
) -> dict[str, np.ndarray]:
    summaries, priors, status = origin.groups.summaries, origin.groups.priors, _statuses(source)
    if callable(options.method.statistic):  # The user's function works in the data's units.
        summaries = summaries._replace(factor=source.reduced.summaries.factor)
        priors = mapped(priors, origin.axes)
    tested = summaries._replace(rank=summaries.rank * (status != "constant response"))
    found: Any = table_pvalues(source.rows, tested, priors, options.method, runner)
    if callable(options.method.statistic):
        undefined = found.status == Status.NOT_FINITE
        status[undefined] = [add_status(old, "your statistic is NaN") for old in status[undefined]]
    if origin.borrowing:
        for group in np.flatnonzero((origin.borrowing.refusals != "") & ~np.isnan(found.p_fab)):
            status[group] = add_status(status[group], str(origin.borrowing.refusals[group]))
    no_prior = found.status == Status.NO_PRIOR
    status[no_prior] = [
        add_status(
            old, str(reason) if np.isnan(p) else f"{reason}: {source.question.usual_test}-test used"
        )
        for old, reason, p in zip(
            status[no_prior], origin.reasons[no_prior], found.p_f[no_prior], strict=True
        )
    ]
    doubled = list(source.dependence.doubled)
    status[doubled] = [add_status(old, "every row is repeated") for old in status[doubled]]
    fitted = (
        ~no_prior
        & (options.method.name == "auto")
        & (origin.holdout != GIVEN)
        & (not origin.learner)
    )
    p_f, p_fab = np.where(perfect_fits(status), np.nan, [found.p_f, found.p_fab])
    return {
        "group": source.design.labels,
        "n": source.reduced.rows,
        "df_test": summaries.rank.astype(np.int64),
        "df_resid": residual_df(summaries),
        "f_statistic": f_statistics(tested),
        "p_f": found.p_f,
        "log_lr": found.log_lr,
        "p_fab": found.p_fab,
        "p_fab_error": found.p_fab_error + FIT_ERROR * fitted * found.p_fab,
        "p_f_adj": adjust_pvalues(p_f, options.adjust),
        "p_fab_adj": adjust_pvalues(p_fab, options.adjust, found.log_lr),
        "status": status,
    }


def run_table(
    source: SummarisedTable, origin: TablePriors, options: TableOptions, runner: Runner
) -> TestedTable:
    """Test every group under its prior, and gather the columns and the notes."""
    if options.variance_inflation != 1:
        priors = inflated(origin.groups.priors, options.variance_inflation)
        origin = origin._replace(groups=origin.groups._replace(priors=priors))
    setting = origin.is_earlier, options.moderate
    if reason := source.dependence.against_fab(*setting):
        origin = without_priors(origin, reason)
    columns, tested = _test_columns(source, origin, options, runner), source.question.hypothesis
    runner = runner._replace(progress=None)
    if len(tested.value) == 1:
        columns["estimate"] = single_estimates(origin.groups) * origin.axes[0, 0] + tested.value[0]
    if options.intervals:
        columns |= _interval_columns(origin, tested.value[0], columns["status"], options, runner)
    notes = [*source.dependence.result_warnings(*setting), *source.notes, *origin.notes]
    if options.method.name == "permutation" and np.ptp(source.rows.nuisance, axis=0).any():
        notes.append(
            "With nuisance terms other than a constant, the null model's residuals "
            "are permuted, and the level is approximate."
        )
    family = int(np.count_nonzero(~np.isnan(columns["p_fab_adj"])))
    notes += caveats.rank_notes(source.design, tested, source.reduced)
    notes += caveats.draws_notes(options.method, family, options.adjust, options.alpha)
    table, unique = pd.DataFrame(columns), tuple(dict.fromkeys(notes))
    return TestedTable(table, origin.model, origin.holdout, unique, source, origin, options, runner)


def _interval_columns(
    origin: TablePriors, null: float, status: np.ndarray, options: TableOptions, runner: Runner
) -> dict[str, np.ndarray]:
    found = find_intervals(origin.groups, options.method, options.alpha, runner)
    unit = origin.axes[0, 0] or 1.0
    ends = np.array([[found.low, found.high], [found.t_low, found.t_high]]) * unit + null
    ends = np.sort(ends, axis=1)
    ends[..., status == "constant response"] = np.nan
    status, hull = status.copy(), "the accepted set has a gap: the interval is its hull"
    status[found.has_gap] = [add_status(old, hull) for old in status[found.has_gap]]
    names = ("ci_low", "ci_high", "t_low", "t_high")
    columns = dict(zip(names, ends.reshape(4, -1), strict=True))
    return {"status": status, **columns}
