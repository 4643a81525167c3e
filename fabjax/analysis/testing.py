"""The FAB test of every group of a table."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from fabjax.analysis import caveats
from fabjax.analysis import linking as links
from fabjax.analysis.design import Design, build_design
from fabjax.analysis.formulas import INTERCEPT
from fabjax.analysis.grouping import Group, constant_values
from fabjax.analysis.linking import LinkingModel, Problem
from fabjax.analysis.options import Testing, check_estimation, check_testing
from fabjax.analysis.outliers import wild_response_notes
from fabjax.analysis.results import MultigroupResult, Workings, perfect_fits
from fabjax.core.priors import Prior, scale_variance
from fabjax.core.programs import Progress
from fabjax.core.reduction import Reduced, reduce_groups
from fabjax.core.single import statuses
from fabjax.errors import InputError, check_choice
from fabjax.multigroup.holdout import Fitter, check_holdout, choose_holdout, determined, fold_of
from fabjax.multigroup.inversion import find_intervals
from fabjax.multigroup.multiplicity import adjust_pvalues
from fabjax.multigroup.procedure import (
    LARGEST_RESPONSE,
    Aimed,
    add_status,
    aim,
    compiling_tests,
    fallback_reasons,
    run_tests,
)


def multigroup_test(
    formula: str,
    data: Any,
    group: Group,
    hypothesis: Any = None,
    *,
    estimator: str = "ml",
    variances: Any = "constant",
    holdout: str | int = "auto",
    statistic: str = "fab",
    method: str = "auto",
    adjust: str = "bh",
    alpha: float = 0.05,
    draws: int | None = None,
    seed: int = 0,
    linking: str | None = None,
    weights: str | None = None,
    hedge: float = 0.0,
    intervals: bool = False,
    variance_inflation: float = 1.0,
    progress: Progress | None = None,
) -> MultigroupResult:
    """Fit `formula` in each group, and test `hypothesis` under a prior from the other groups.

    Args:
        data: A pandas, polars or Arrow table, or a dict of arrays.
        group: The column that names the groups, or a list for a group of each combination.
        hypothesis: Terms ("a + b"), equations ("a = b, c = 0") or a pair (A, v). By default
            every term but the intercept, or the intercept where that is all.
        estimator: "ml", "moments" or "moments-unequal".
        variances: "constant", "inverse-gamma", "folded-normal", "empirical", or a variance
            model whose parameters are given.
        holdout: "loo", a number of folds, "none" (which is not exact), or "auto".
        statistic: "fab", "afab" or "cone".
        method: "auto", "monte-carlo" or "permutation".
        adjust: "bh", "by", "holm", "bonferroni" or "e-bh".
        alpha: The level of the summary's counts, and of the intervals.
        draws: By default 20,000 ("auto" above rank 3), 100,000 and 10,000.
        linking: A formula of group-level covariates for the prior's mean, such as "flp + urban".
        weights: A column of known precision weights, as in R's `lm`.
        hedge: The share of the prior's weight to give to a diffuse prior centred on the null.
        intervals: Invert the test of one coefficient or contrast.
        variance_inflation: Multiplies the prior's error variance.
        progress: Called with a stage's name, the steps done and the steps in all.
    """
    how = check_estimation(estimator, variances)
    check_holdout(holdout)
    testing = check_testing(
        statistic=statistic, method=method, adjust=adjust, alpha=alpha, draws=draws, seed=seed,
        hedge=hedge, intervals=intervals, variance_inflation=variance_inflation,
    )  # fmt: skip
    problem = links.pose(formula, data, group, hypothesis, linking, weights)
    _check_intervals(problem, testing)
    prepared = links.prepare_design(problem.design, reduce_groups(problem.data))
    holdout = choose_holdout(holdout, len(prepared.linked), problem.data.tested.shape[1])
    links.check_enough_groups(prepared, estimator, held_out=int(holdout != "none"))
    summary = prepared.reduced.summary
    early = variances == "constant" and method == "auto" and summary.rank.max() > 1
    with compiling_tests(summary, testing.method) if early else contextlib.nullcontext():
        whole, fits = Fitter(prepared.groups, how, progress).held_out(holdout)

    covered = holdout == "none" or determined(prepared.groups, fold_of(holdout, len(fits.usable)))
    fits = fits._replace(usable=fits.usable & covered)
    reasons = fallback_reasons(prepared.linked, fits.enough, covered)
    spoilers = links.spoiler_notes(problem, prepared, how)
    model = links.describe(problem, prepared, whole, how, spoilers) if whole.usable else None
    notes = [*(model.notes if model else spoilers)]
    if stopped := int((fits.usable & ~fits.maximum.converged).sum()):
        notes.append(
            f"The priors of {stopped:,} groups come from fits that did not converge. "
            "Their p-values are valid, but may lose power."
        )
    if (prepared.reduced.scale >= LARGEST_RESPONSE).any():
        notes.append(
            f"Groups with responses above {LARGEST_RESPONSE:.0e} lend nothing to the priors."
        )
    axes = prepared.axes.of_coefficients
    workings = Workings(problem, prepared.reduced, aim(prepared, fits), axes, testing, how)
    result = _finish(workings, reasons, model, holdout, notes, progress)
    return dataclasses.replace(result, _spoilt=bool(spoilers))


def run_under_model(
    model: LinkingModel,
    data: Any,
    group: Group | None,
    progress: Progress | None = None,
    **options: Any,
) -> MultigroupResult:
    for option in options:
        check_choice("option for a fitted model", option, check_testing.__kwdefaults__ or ())
    testing = check_testing(**options)
    asked = model._question
    design = build_design(
        asked.formula, data, group or asked.group,
        weights=asked.weights, linking=asked.linking, like=asked.coding,
    )  # fmt: skip
    if design.names != asked.names or list(design.covariate_names) != list(
        model.coefficients.index
    ):
        raise InputError(
            f"The table gives the coefficients {', '.join(design.names)}, but the linking model "
            f"was fitted with {', '.join(asked.names)}."
        )
    value = asked.hypothesis.value
    problem = links.problem_of(asked._replace(group=design.group), design)
    _check_intervals(problem, testing)
    reduced = reduce_groups(problem.data)
    mean = design.covariates @ model.coefficients.to_numpy()
    mean -= value * (INTERCEPT in design.covariate_names)
    shared = jax.tree.map(
        lambda leaf: np.broadcast_to(leaf, (len(mean), *np.shape(leaf))),
        (model.prior.cov, model.prior.variance),
    )
    aimed = Aimed(reduced.summary, reduced.scale, Prior(mean, *shared), ~np.isnan(mean).any(1))
    notes = [f"When the model was fitted: {n}" for n in model.notes if n not in problem.notes]
    notes += wild_response_notes(design)
    if again := len(set(model.groups) & set(map(str, design.labels.tolist()))):
        notes.append(
            f"{again:,} of these labels were in the table that the model was fitted to. "
            "If their responses were too, their level is not exact."
        )
    workings = Workings(problem, reduced, aimed, np.eye(len(value)), testing, None)
    return _finish(
        workings, fallback_reasons(aimed.usable, True), model, "saved model", notes, progress
    )


def _check_intervals(problem: Problem, testing: Testing) -> None:
    labels = problem.question.hypothesis.labels
    if testing.intervals and len(labels) > 1:
        raise InputError(
            f"intervals need a hypothesis on one coefficient or contrast, and this one has "
            f"{len(labels)}: {', '.join(labels)}. For several, use the result's pvalue_at or "
            "plot_region."
        )


def _statuses(design: Design, reduced: Reduced) -> np.ndarray:
    """A constant response is named so even where it differs from the null, as in R's t.test."""
    varies = np.isnan(constant_values(design.codes, design.y, len(reduced.rows)))
    status = statuses(reduced.summary, reduced.rows, varies)[0]
    status[(status == "perfect fit") & ~varies] = "constant response"
    return status


def _finish(
    workings: Workings,
    reasons: np.ndarray,
    model: LinkingModel | None,
    holdout: str | int,
    notes: list[str],
    progress: Progress | None,
) -> MultigroupResult:
    problem, reduced, aimed, _, testing, _ = workings
    design, summary, priors = problem.design, reduced.summary, aimed.priors
    if testing.variance_inflation != 1:
        variance = scale_variance(priors.variance, testing.variance_inflation)
        aimed = aimed._replace(priors=Prior(priors.mean, priors.cov, variance))
        workings = workings._replace(aimed=aimed)
    tests = run_tests(
        aimed, _statuses(design, reduced), reasons, problem.data, testing.method, progress
    )
    p_f, p_fab = np.where(perfect_fits(tests.status), np.nan, [tests.p_f, tests.p_fab])
    columns = {
        "group": design.labels,
        "n": reduced.rows,
        "df_test": summary.rank.astype(np.int64),
        "df_resid": (summary.n - summary.rank).astype(np.int64),
        **{name: getattr(tests, name) for name in tests._fields[:-1]},
        "p_f_adj": adjust_pvalues(p_f, testing.adjust),
        "p_fab_adj": adjust_pvalues(p_fab, testing.adjust, tests.log_lr),
        "status": tests.status,
    }
    if testing.intervals:
        columns |= _interval_columns(workings, tests.status)
    nuisance = problem.data.nuisance
    if testing.method.name == "permutation" and np.ptp(nuisance, axis=0).any():
        notes.append(
            "With nuisance terms other than a constant, the null model's residuals "
            "are permuted, and the level is approximate."
        )
    family = int(np.count_nonzero(~np.isnan(p_fab)))
    notes = [
        *problem.notes,
        *notes,
        *caveats.rank_notes(design, problem.question.hypothesis, reduced),
        *caveats.draws_notes(testing.method, family, testing.adjust, testing.alpha),
        *caveats.singular_notes(bool(model and model.singular), aimed),
    ]
    table = pd.DataFrame(columns)
    return MultigroupResult(table, model, holdout, tuple(dict.fromkeys(notes)), workings)


def _interval_columns(workings: Workings, status: np.ndarray) -> dict[str, np.ndarray]:
    testing = workings.testing
    found = find_intervals(workings.aimed, testing.method, testing.alpha)
    unit, null = workings.axes[0, 0] or 1.0, workings.problem.question.hypothesis.value[0]
    ends = np.array([[found.low, found.high], [found.t_low, found.t_high]]) * unit + null
    ends = np.sort(ends, axis=1)
    ends[..., status == "constant response"] = np.nan
    status, hull = status.copy(), "the accepted set has a gap: the interval is its hull"
    status[found.broken] = [add_status(old, hull) for old in status[found.broken]]
    names = ("ci_low", "ci_high", "t_low", "t_high")
    columns = dict(zip(names, ends.reshape(4, -1), strict=True))
    return {"status": status, "estimate": found.estimate * unit + null, **columns}
