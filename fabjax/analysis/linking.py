"""The linking model of a table: fitting it, and reporting it in the data's units."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from fabjax.analysis.outliers import find_dominance, response_notes
from fabjax.analysis.posing import Question, SummarisedTable
from fabjax.core.priors import Prior
from fabjax.core.variances import FoldedNormal, InverseGamma
from fabjax.design.build import Design
from fabjax.design.formulas import INTERCEPT
from fabjax.design.reduction import ScaledSummaries, in_data_units
from fabjax.errors import InputError
from fabjax.multigroup.estimators import ESTIMATORS, LEAST_GROUPS, Estimation, Fit, informative
from fabjax.multigroup.holdout import Fitter, fit_jobs, fit_whole
from fabjax.multigroup.likelihood import WhitenedGroups
from fabjax.multigroup.whitening import LinkingData, whiten
from fabjax.runtime.batches import Runner, padded, padded_count
from fabjax.settings import host_settings

BATCH = 32
SINGULAR_BELOW = 1e-7
"""On the eigenvalues of cov, in units of a typical group's sampling variance."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """The numbers of a `LinkingModel`."""

    prior: Prior
    """With covariates, its mean is that of a group whose covariates are average."""
    coefficients: pd.DataFrame
    """The prior's mean: a row for each covariate, and a column for each tested coefficient."""
    loglik: float
    converged: bool
    singular: bool
    """Whether cov lacks full rank. That is a result, not a failure."""
    estimator: str
    groups: tuple[str, ...]
    """The labels of the groups that it was fitted to."""
    notes: tuple[str, ...]
    _question: Question


def linking_data(design: Design, reduced: ScaledSummaries) -> LinkingData:
    summaries = in_data_units(reduced.summaries, reduced.scale)
    return whiten(summaries, design.covariates, reduced.blur, design.covariate_blur)


def table_fitter(groups: WhitenedGroups, how: Estimation, runner: Runner) -> Fitter:
    with host_settings():
        groups = jax.device_put(padded(groups, padded_count(len(groups.rss)), -1))
    return lambda jobs: runner.in_batches(fit_jobs, jobs, groups, how, size=BATCH, stage="Priors")


def spoiler_notes(table: SummarisedTable, data: LinkingData, how: Estimation) -> list[str]:
    return response_notes(table.design, table.rows, find_dominance(data.groups, how))


def check_enough_groups(groups: WhitenedGroups, estimator: str, held_out: int) -> None:
    """The moment estimators refuse; maximum likelihood falls back to the F-test instead."""
    count = int(informative(groups.rank, groups.factor.shape[1], estimator).sum())
    if not ESTIMATORS[estimator].by_likelihood and count < LEAST_GROUPS + held_out:
        raise InputError(
            f"The moment estimator needs at least {LEAST_GROUPS + held_out} groups of full rank, "
            f"and there are {count}. Use estimator='ml', which takes groups of any rank."
        )


def with_plain_numbers(variance: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else float(leaf), variance)


def _constant_variance(variance: Any) -> float | None:
    """The variance that a fitted model stands for, if it has no spread."""
    if isinstance(variance, InverseGamma) and variance.shape > 1e6:
        return variance.scale / variance.shape
    if isinstance(variance, FoldedNormal) and variance.var < 1e-6:
        return variance.scale * variance.loc
    return None


def describe(
    table: SummarisedTable, data: LinkingData, fit: Fit, how: Estimation, spoilers: list[str]
) -> FittedModel:
    design, tested, axes = table.design, table.question.hypothesis, data.axes
    parameters = fit.maximum.parameters
    slopes = data.feature_axes @ parameters.coefficients @ axes.T
    mean = design.covariates[data.linked].mean(0) @ slopes + tested.value
    coefficients = pd.DataFrame(slopes, list(design.covariate_names), list(tested.labels))
    if INTERCEPT in coefficients.index:
        coefficients.loc[INTERCEPT] += tested.value
    cov = axes @ (parameters.relative_cov * np.exp(parameters.log_variance)) @ axes.T
    variance = with_plain_numbers(fit.variance)
    notes = []
    if how.given is None and (constant := _constant_variance(variance)) is not None:
        variance = constant
        notes.append(
            "The groups' variances are no more spread than chance, so a constant variance is used."
        )
    spanned = axes.any(0)
    if not spanned.all():
        notes.append("No group determines some combination of the tested coefficients.")
    lowest = np.linalg.eigvalsh(parameters.relative_cov)[0]
    return FittedModel(
        prior=Prior(mean, (cov + cov.T) / 2, variance),
        coefficients=coefficients,
        loglik=float(fit.maximum.loglik),
        converged=bool(fit.maximum.converged),
        singular=bool(lowest < SINGULAR_BELOW or not spanned.all()),
        estimator=how.estimator,
        groups=tuple(map(str, design.labels[data.groups.n > 0].tolist())),
        notes=(*notes, *spoilers),
        _question=table.question,
    )


def fit_table(table: SummarisedTable, how: Estimation) -> FittedModel:
    data = linking_data(table.design, table.reduced)
    check_enough_groups(data.groups, how.estimator, held_out=0)
    fit = fit_whole(data.groups, table_fitter(data.groups, how, Runner()))
    if not fit.usable:
        raise InputError(
            f"The linking model needs at least {LEAST_GROUPS} groups that have something to "
            "test, and responses that the model does not fit perfectly."
        )
    model = describe(table, data, fit, how, spoiler_notes(table, data, how))
    return dataclasses.replace(model, notes=tuple(dict.fromkeys([*table.notes, *model.notes])))
