"""Write the `summary` of a result or of a linking model."""

import dataclasses

import numpy as np

from fabjax.analysis.dependence import is_model_warning
from fabjax.analysis.fitted_model import FittedModel, named_parts
from fabjax.analysis.moderating import BorrowedVariance, Borrowing
from fabjax.analysis.prior_sources import GIVEN, SAVED
from fabjax.analysis.result_numbers import TestedTable
from fabjax.core.variances import DiscreteVariance, EmpiricalVariance, VarianceModel
from fabjax.design.standard_errors import Precision
from fabjax.errors import check_whole
from fabjax.messages import counted, listed
from fabjax.multigroup.learning import name_of
from fabjax.multigroup.multiplicity import ADJUSTMENTS
from fabjax.reports.findings import (
    dropped_rows,
    finding_parts,
    membership_parts,
    mixture_grid,
    normal_distribution_parts,
    note_parts,
    status_parts,
    titled,
)
from fabjax.reports.text import Grid, Heading, Part, Report, printable

AVERAGE_LEVEL = (
    "The level of both tests, and the coverage of intervals, then hold on average over groups, and "
    "NOT for each group: noisy groups are rejected too often, and quiet ones too seldom. In a "
    "simulation with 4 residual degrees of freedom, a 5% test rejected 13% of true nulls in the "
    "noisiest tenth of the groups."
)
_HOLDOUTS = {
    "loo": "Each group's prior was fitted to the other groups (leave-one-out).",
    "none": "Nothing was held out: a group's prior uses its own data, so the level is not exact.",
    SAVED: "Every group was tested under a linking model that was fitted earlier.",
    GIVEN: "The prior was given. The level is exact only if it was chosen without these responses.",
}


def _variance(variance: VarianceModel | np.ndarray) -> str:
    if isinstance(variance, DiscreteVariance):
        pairs = zip(variance.values.tolist(), variance.weights.tolist(), strict=True)
        return listed(
            [printable(value) + f" ({share:.1%})" * (share < 1 - 1e-9) for value, share in pairs]
        )
    if isinstance(variance, EmpiricalVariance):
        low, middle, high = map(printable, np.quantile(variance.values, [0.25, 0.5, 0.75]))
        return f"empirical, with quartiles {low}, {middle} and {high}"
    if isinstance(variance, VarianceModel):
        fields = dataclasses.asdict(variance).items()  # type: ignore[call-overload]
        shown = (f"{name}={'[...]' if np.ndim(each) else printable(each)}" for name, each in fields)
        return f"{type(variance).__name__}({', '.join(shown)})"
    return printable(float(variance))


def _model_parts(model: FittedModel, independent: bool) -> list[Part]:
    """Describe a linking model. `independent` is false if the groups share noise."""
    prior, labels = named_parts(model)[0], list(model.coefficients.columns)
    how = "maximum likelihood" if model.estimator == "ml" else model.estimator
    how = "shrunken cov" if model.covariance == "shrunk" and len(labels) > 1 else how
    parts: list[Part] = [Heading(f"Linking model ({how}, {counted(len(model.groups), 'group')})")]
    if model._mixing is None:
        of_mean = None if model._question.linking else model.errors.to_numpy()[0]
        parts += normal_distribution_parts(labels, prior.mean, of_mean, prior.cov)
        slopes = {"": model.coefficients.to_numpy()}
    else:
        count = len(model._mixing.coefficients) - 1
        parts += [
            f"A mixture of {counted(count, 'component')}, a wide part for outliers, and the null. "
            f"The share of null groups is {model.null_share:.1%}.",
            mixture_grid(model.components),
        ]
        slopes = {f" of component {k + 1}": model._mixing.coefficients[k] for k in range(count)}
    grids = {f"The mean{whose}, by covariate:": values for whose, values in slopes.items()}
    if model.errors.notna().any(axis=None):
        grids["Their standard errors:"] = model.errors.to_numpy()
    for title, values in grids.items() if model._question.linking else ():
        rows = [[name, *row] for name, row in zip(model.coefficients.index, values, strict=True)]
        parts += [title, Grid(["covariate", *labels], rows)]
    harmless = ", which does not affect the level" * independent
    parts.append(
        f"Error variance: {_variance(prior.variance)}. " * (model._question.usual_test != "z")
        + f"Log-likelihood: {model.loglik:.2f}."
        + ("" if model.converged else " The fit did not converge.")
        + (f" The cov is singular{harmless}." if model.singular else "")
    )
    return parts


def _precision(precision: Precision, confidence: float | None) -> str:
    """Say where the standard errors of a table of estimates come from."""
    df, size = (f"{x:g}" if isinstance(x, float) else x for x in (precision.df, precision.size))
    kind = f"have degrees of freedom {df}" if df else "are taken as known"
    source = precision.standard_error or f"from the p-values {precision.pvalue}"
    if precision.limits and confidence:
        source = f"from the {100 * confidence:g}% limits {listed(precision.limits)}"
    return (
        "Estimates, standard errors and intervals are those of the ratio's logarithm. "
        * precision.ratio
        + f"The standard errors, {source}, {kind}{f' and size {size}' if size else ''}. The level "
        "is as exact as the normal approximation, and the groups must be independent."
    )


def _moderation(lenders: str, fit: BorrowedVariance, independent: bool) -> str:
    """Say what the groups borrow, and what that does to the level."""
    if not fit.df:
        return "Too few groups have residuals, so no variance is borrowed."
    spoilt = (
        "Even with independent errors, the level would hold only on average over groups, and NOT "
        "for each."
    )
    return (
        f"Variances are moderated: each group borrows from {lenders}, about "
        f"{printable(fit.df)} degrees of freedom with a variance of {printable(fit.variance)}. "
        + (AVERAGE_LEVEL if independent else spoilt)
    )


def _borrowing_parts(borrowing: Borrowing | None, independent: bool) -> list[Part]:
    if borrowing is None:
        return []
    if not (borrowing.summaries.n > borrowing.summaries.own.n).any():
        return ["No group could borrow a variance, so the tests are not moderated."]
    lenders = {None: "the saved model", 1: "all the groups"}.get(borrowing.folds, "other groups")
    return [_moderation(lenders, borrowing.whole, independent)]


def _setting_parts(result: TestedTable) -> list[Part]:
    """Describe the hypothesis, the rows used, the holdout and any unusual options."""
    source, options = result._source, result._options
    question, used, statistic = source.question, int(source.design.kept.sum()), options.statistic
    named = f"your function {name_of(statistic)}" if callable(statistic) else statistic
    settings = {
        f"The estimator is your function {result._origin.learner}.": bool(result._origin.learner),
        f"The statistic is {named}.": statistic != "fab",
        f"FAB p-values are from {options.draws:,} {options.method} draws (seed {options.seed}).": (
            options.method != "auto"
        ),
        f"The prior is hedged by {options.hedge or 0:g}.": options.hedge is not None,
        f"The prior's variance is inflated {options.variance_inflation:g} times.": (
            options.variance_inflation != 1
        ),
        f"Rows have the precision weights {question.weights}.": question.weights is not None,
        f"The tests use the means of {counted(len(source.design.y), 'cluster')}, by "
        f"{question.cluster}, and n counts those.": question.cluster is not None,
    }
    holdout = _HOLDOUTS.get(
        str(result.holdout),
        f"Each group's prior was fitted without its fold ({result.holdout} folds).",
    )
    if result._origin.withheld:
        holdout = "No prior was used."
    elif (result._warnings or options.moderate) and result.holdout == GIVEN:
        holdout = "The prior was given."
    return [
        f"Null hypothesis, in each group: {question.hypothesis.text}.",
        f"Used {counted(used, 'row')} in {counted(len(result.table), 'group')}. "
        + dropped_rows(result.dropped),
        *([_precision(question.precision, source.confidence)] if question.precision else []),
        " ".join([holdout, *(text for text, applies in settings.items() if applies)]),
        *_borrowing_parts(result._origin.borrowing, not result._warnings),
    ]


def result_report(result: TestedTable, top: int) -> Report:
    check_whole("top", top, 0)
    options, perfect = result._options, result._perfect
    usual = result._source.question.usual_test
    adjustment = ADJUSTMENTS[options.adjust].title
    if options.adjust == "e-bh":
        adjustment += f" (BH for {usual})"
    findings = finding_parts(
        result.table[~perfect], options.alpha, adjustment, top, usual=usual,
        spoilt=result._origin.spoilt,
        suggest_hedge=not (options.hedge or callable(options.statistic)),
    )  # fmt: skip
    warnings = result._warnings
    model = _model_parts(result.model, not warnings) if result.model else []
    if result.membership is not None:
        model += membership_parts(result.membership)
    title = Heading(f"FAB tests of {result._source.question.subject}")
    caveats = status_parts(result.table, perfect) + note_parts(result.notes[len(warnings) :])
    return Report.of(titled(title, warnings) + _setting_parts(result) + model + findings + caveats)


def model_report(model: FittedModel) -> Report:
    warnings = [note for note in model.notes if is_model_warning(note)]
    heading, *rest = _model_parts(model, not warnings)
    rest += [_moderation("this model", model.moderation, not warnings)] if model.moderation else []
    notes = note_parts(tuple(note for note in model.notes if note not in warnings))
    return Report.of([*titled(heading, warnings), model._question.subject, *rest, *notes])
