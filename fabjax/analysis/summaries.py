"""What the summaries of results, linking models and comparisons say."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fabjax.analysis.grouping import JOINER
from fabjax.analysis.linking import LinkingModel
from fabjax.analysis.reporting import Grid, Heading, Part, Report, counted, printable
from fabjax.analysis.results import MultigroupResult, perfect_fits
from fabjax.core.variances import EmpiricalVariance, VarianceModel
from fabjax.errors import check_whole
from fabjax.multigroup.multiplicity import ADJUSTMENTS

if TYPE_CHECKING:
    from fabjax.analysis.comparing import Comparison

_ESTIMATORS = {"ml": "maximum likelihood", "moments": "moments"}
_HOLDOUTS = {
    "loo": "Each group's prior was fitted to the other groups (leave-one-out).",
    "none": "Nothing was held out: a group's prior uses its own data, so the level is not exact.",
    "saved model": "Every group was tested under a linking model that was fitted earlier.",
}


def _some(labels: Any, most: int = 8) -> str:
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(str, list(labels)[:most])) + more


def _dropped(dropped: dict[str, int]) -> str:
    if not dropped:
        return "No rows were dropped."
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
    return f"Dropped {counted(sum(dropped.values()), 'row')} ({reasons})."


def _variance(variance: Any) -> str:
    if isinstance(variance, EmpiricalVariance):
        low, middle, high = map(printable, np.quantile(variance.values, [0.25, 0.5, 0.75]))
        return f"empirical, with quartiles {low}, {middle} and {high}"
    if isinstance(variance, VarianceModel):
        fields = dataclasses.asdict(variance).items()  # type: ignore[call-overload]
        return f"{type(variance).__name__}({', '.join(f'{k}={printable(v)}' for k, v in fields)})"
    return printable(float(variance))


def _model_parts(model: LinkingModel) -> list[Part]:
    prior, labels = model.prior, list(model.coefficients.columns)
    sd = np.sqrt(np.maximum(np.diag(prior.cov), 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = np.clip(prior.cov / np.outer(sd, sd), -1, 1)
    shown = labels[:-1] if len(labels) <= 5 else []
    rows = [
        [
            label,
            prior.mean[i],
            sd[i],
            *(correlations[i, j] if j < i else "" for j in range(len(shown))),
        ]
        for i, label in enumerate(labels)
    ]
    how = _ESTIMATORS.get(model.estimator, model.estimator)
    parts: list[Part] = [
        Heading(f"Linking model ({how}, {counted(len(model.groups), 'group')})"),
        Grid(["coefficient", "mean", "sd", *(f"corr. with {label}" for label in shown)], rows),
    ]
    if model._question.linking:
        slopes = [[name, *row] for name, row in model.coefficients.iterrows()]
        parts += ["The mean, by covariate:", Grid(["covariate", *labels], slopes)]
    parts.append(
        f"Error variance: {_variance(prior.variance)}. Log-likelihood: {model.loglik:.2f}."
        + ("" if model.converged else " The fit did not converge.")
        + (" The cov is singular, which does not affect the level." if model.singular else "")
    )
    return parts


def _setting_parts(result: MultigroupResult) -> list[Part]:
    problem, testing = result._workings.problem, result._workings.testing
    question, method = problem.question, testing.method
    settings = {
        f"The statistic is {method.statistic}.": method.statistic != "fab",
        f"FAB p-values are from {method.draws:,} {method.name} draws (seed {method.seed}).": (
            method.name != "auto"
        ),
        f"The prior is hedged by {method.hedge:g}.": method.hedge > 0,
        f"The prior's variance is inflated {testing.variance_inflation:g} times.": (
            testing.variance_inflation != 1
        ),
        f"Rows have the precision weights {question.weights}.": question.weights is not None,
    }
    holdout = _HOLDOUTS.get(
        str(result.holdout),
        f"Each group's prior was fitted without its fold ({result.holdout} folds).",
    )
    return [
        Heading(f"FAB tests of {question.formula}, by {JOINER.join(question.group)}"),
        f"Null hypothesis, in each group: {question.hypothesis.text}.",
        f"Used {counted(len(problem.design.y), 'row')} in {counted(len(result.table), 'group')}. "
        + _dropped(result.dropped),
        " ".join([holdout, *(text for text, applies in settings.items() if applies)]),
    ]


def _group_grid(rows: pd.DataFrame) -> Grid:
    columns = ["group", "n", "p_f", "p_fab", "p_fab_adj"]
    columns += [name for name in ("estimate", "ci_low", "ci_high") if name in rows]
    return Grid(columns, list(rows[columns].itertuples(index=False, name=None)))


def _finding_parts(result: MultigroupResult, top: int) -> list[Part]:
    table, testing = result.table[~perfect_fits(result.table["status"])], result._workings.testing
    alpha, title = testing.alpha, ADJUSTMENTS[testing.adjust].title
    if testing.adjust == "e-bh":
        title += " (BH for F)"

    def counts(ending: str) -> list[int]:
        return [int((table[f"p_{test}{ending}"] <= alpha).sum()) for test in ("f", "fab")]

    tested = ["groups tested", int(table["p_f"].count()), int(table["p_fab"].count())]
    parts: list[Part] = [
        Heading(f"Rejections at level {alpha:g}"),
        Grid(["", "F", "FAB"], [tested, ["unadjusted", *counts("")], [title, *counts("_adj")]]),
    ]
    if top and table["p_fab"].count():
        parts += [
            Heading("Smallest FAB p-values"),
            _group_grid(table.dropna(subset="p_fab").nsmallest(top, "p_fab")),
        ]
    missed = table[(table["p_f"] <= alpha) & (table["p_fab"] > alpha)]
    if len(missed):
        parts.append(Heading(f"Rejected by F but not by FAB: {counted(len(missed), 'group')}"))
        parts += [_group_grid(missed.nsmallest(top, "p_f"))] if top else []
        badly = missed[(missed["p_f"] <= alpha / 5) & (missed["p_fab"] > 20 * missed["p_f"])]
        if result._spoilt:
            parts.append("A few extreme responses spoil the priors. The notes say which.")
        elif len(badly) and not testing.method.hedge:
            parts.append(
                "FAB is nearly blind to a group that runs against the rest "
                f"({_some(badly['group'])}). "
                "The option hedge=0.1 (--hedge 0.1) guards against that at little cost in power. "
                "Choose it before looking at the results, or the level is not exact."
            )
    if testing.intervals:
        bounded = table[np.isfinite(table["ci_high"] - table["ci_low"])]
        widths = [
            printable(float((bounded[f"{k}_high"] - bounded[f"{k}_low"]).mean()))
            for k in ("ci", "t")
        ]
        parts += [
            Heading(f"{100 * (1 - alpha):g}% intervals"),
            f"Mean width over the {len(bounded):,} bounded intervals: "
            f"FAB {widths[0]}, t {widths[1]}.",
        ]
    return parts


def _status_parts(table: pd.DataFrame) -> list[Part]:
    odd = table[table["status"] != "ok"]
    untested = odd["p_fab"].isna()
    perfect = perfect_fits(odd["status"]) & ~untested
    kinds = {
        "Not tested": odd[untested],
        "Perfect fits, neither adjusted nor counted": odd[perfect],
        "Tested, with a caveat": odd[~untested & ~perfect],
    }
    parts: list[Part] = []
    for heading, rows in kinds.items():
        if len(rows):
            parts.append(Heading(f"{heading}: {counted(len(rows), 'group')}"))
            for status, labels in rows.groupby("status")["group"]:
                parts.append(f"{status} ({len(labels):,}): {_some(labels)}")
    return parts


def _note_parts(notes: tuple[str, ...]) -> list[Part]:
    return [Heading("Notes"), *notes] if notes else []


def summarise_result(result: MultigroupResult, top: int) -> Report:
    check_whole("top", top, 0)
    model = _model_parts(result.model) if result.model else []
    findings = _finding_parts(result, top) + _status_parts(result.table)
    return Report.of(_setting_parts(result) + model + findings + _note_parts(result.notes))


def summarise_model(model: LinkingModel) -> Report:
    heading, *rest = _model_parts(model)
    about = f"{model._question.formula}, by {JOINER.join(model._question.group)}"
    return Report.of([heading, about, *rest, *_note_parts(model.notes)])


def summarise_comparison(test: "Comparison") -> Report:
    rows = [["F", test.f_statistic, test.f_pvalue], ["FAB", test.statistic, test.pvalue]]
    return Report.of(
        [
            Heading(f"Comparison of groups {', '.join(test.groups)} in {test.formula}"),
            f"Null hypothesis: {test.hypothesis}.",
            f"Degrees of freedom: {test.df_test} and {test.df_resid}. {_dropped(test.dropped)}",
            Grid(["test", "statistic", "p-value"], rows),
            "Both tests assume that these groups share one error variance.",
            *([] if test.status == "ok" else [f"Status: {test.status}."]),
            *_note_parts(test.notes),
        ]
    )
