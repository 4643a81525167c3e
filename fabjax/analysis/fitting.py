"""Fit the linking model to a table."""

import dataclasses

import jax

from fabjax.analysis.fitted_model import FittedModel, describe
from fabjax.analysis.outliers import find_dominance, response_notes, wild_response_notes
from fabjax.analysis.questions import SummarisedTable
from fabjax.backend.device import host_is_cpu
from fabjax.config import host_settings
from fabjax.design.build import Design
from fabjax.design.reduction import ScaledSummaries, in_data_units
from fabjax.errors import InputError
from fabjax.multigroup.estimators import ESTIMATORS, LEAST_GROUPS, Fit, informative
from fabjax.multigroup.holdout import Fitter, Jobs, fit_jobs, fit_whole
from fabjax.multigroup.likelihood import WhitenedGroups
from fabjax.multigroup.options import Estimation, check_room
from fabjax.multigroup.whitening import LinkingData, whiten
from fabjax.runtime.batches import Runner, padded, padded_count
from fabjax.type_hints import NumPyOrJax

ROOMS = (2048, 32768)
"""The usual fit is compiled for these numbers of groups, and a table is padded up to one."""
NOTHING_TO_FIT = (
    f"The linking model needs at least {LEAST_GROUPS} groups that have something to test, and "
    "responses that the model does not fit perfectly."
)


def linking_data(design: Design, reduced: ScaledSummaries) -> LinkingData:
    summaries = in_data_units(reduced.summaries, reduced.scale)
    return whiten(summaries, design.covariates, reduced.blur, design.covariate_blur)


def _room(groups: WhitenedGroups, how: Estimation) -> int:
    """Give the number of groups to compile for.

    The usual fit skips its padding, so it can take plenty at little cost.
    """
    _, size, count = groups.factor.shape
    skips = how.variances != "empirical" and how.uses_start(size)
    if skips and size <= 8 and count <= ROOMS[-1] and host_is_cpu():
        return min(room for room in ROOMS if room >= count)
    return padded_count(count)


def table_fitter(groups: WhitenedGroups, how: Estimation, runner: Runner) -> Fitter:
    """Make the function that runs fits to these groups, in compiled batches."""
    size, room = groups.factor.shape[1], _room(groups, how)
    check_room(how, len(groups.features), size)
    with host_settings():
        groups = jax.device_put(padded(groups, room, -1))
    # A fit this small, run alone, would spend its time on XLA's bookkeeping.
    light = size == 1 and how.variances == "constant" and not how.mixed and 256 < room <= 2048
    width = 8 if light and host_is_cpu() else None

    def fitter(jobs: Jobs, fold: NumPyOrJax) -> Fit:
        shared = padded(fold, room), groups, how
        return runner.in_batches(fit_jobs, jobs, *shared, stage="Priors", width=width)

    return fitter


def spoiler_notes(table: SummarisedTable, data: LinkingData, how: Estimation) -> list[str]:
    """Note any extreme responses that spoil the fit."""
    if how.mixed:  # A mixture allows for wild groups.
        return []
    return response_notes(table.design, table.rows, find_dominance(data.groups, how), mixable=True)


def check_enough_groups(groups: WhitenedGroups, estimator: str, held_out: int) -> None:
    """Refuse a moment estimator if too few groups have full rank.

    Maximum likelihood is never refused, since it falls back to the F-test.
    """
    count = int(informative(groups.rank, groups.factor.shape[1], estimator).sum())
    if not ESTIMATORS[estimator].by_likelihood and count < LEAST_GROUPS + held_out:
        raise InputError(
            f"The moment estimator needs at least {LEAST_GROUPS + held_out} groups of full rank, "
            f"and there are {count}. Use estimator='ml', which takes groups of any rank."
        )


def fit_table(table: SummarisedTable, how: Estimation) -> FittedModel:
    data = linking_data(table.design, table.reduced)
    check_enough_groups(data.groups, how.estimator, held_out=0)
    fit = fit_whole(data.groups, table_fitter(data.groups, how, Runner()))
    if not fit.usable:
        raise InputError(NOTHING_TO_FIT)
    model = describe(table, data, fit, how, spoiler_notes(table, data, how))
    wild = wild_response_notes(table.design) if how.mixed else []
    notes = [*table.dependence.row_warnings(), *table.notes, *model.notes, *wild]
    return dataclasses.replace(model, notes=tuple(dict.fromkeys(notes)))
