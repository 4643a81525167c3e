"""The functions that analysts call on a table."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from fabjax.analysis.fitting import fit_table
from fabjax.analysis.moderating import fit_borrowed_variance
from fabjax.analysis.options import check_applicable, check_nothing_to_fit, check_options
from fabjax.analysis.prior_sources import fitted_priors, given_priors, priors_by
from fabjax.analysis.questions import SummarisedTable, pose, pose_estimates, tested_null
from fabjax.analysis.result_numbers import run_table
from fabjax.analysis.results import LinkingModel, MultigroupResult
from fabjax.analysis.saving import read_model
from fabjax.core.null.counting.own_statistic import OwnStatistic
from fabjax.core.priors.normal import AnyPrior
from fabjax.core.variances import Variances
from fabjax.design.grouping import Group
from fabjax.design.standard_errors import check_precision
from fabjax.errors import check_flag
from fabjax.multigroup.learning import Learner
from fabjax.multigroup.options import (
    FitOptions,
    TestOptions,
    check_estimation,
    check_fit,
    check_known_variances,
)
from fabjax.runtime.batches import Progress, Runner
from fabjax.type_hints import (
    AdjustName,
    ComponentCount,
    CovarianceName,
    EstimatorName,
    HoldoutName,
    HypothesisLike,
    MethodName,
    PathLike,
    TableLike,
    TableStatisticName,
)


def _analyse(
    source: SummarisedTable,
    fit: FitOptions,
    prior: AnyPrior | None,
    options: TestOptions,
    runner: Runner,
) -> MultigroupResult:
    check_applicable(source, options)
    if prior is not None:
        origin = given_priors(source, prior)
    elif fit.learner:
        origin = priors_by(source, fit.learner, fit.holdout)
    else:
        origin = fitted_priors(source, fit.how, fit.holdout, runner)
    return MultigroupResult._of(run_table(source, origin, fit.holdout, options, runner))


def multigroup_test(
    formula: str,
    data: TableLike,
    group: Group,
    hypothesis: HypothesisLike | None = None,
    *,
    estimator: EstimatorName | Learner = "ml",
    variances: Variances = "constant",
    components: ComponentCount = 1,
    covariance: CovarianceName = "full",
    moderate: bool = False,
    holdout: HoldoutName | int = "auto",
    statistic: TableStatisticName | OwnStatistic = "fab",
    method: MethodName = "auto",
    adjust: AdjustName = "bh",
    alpha: float = 0.05,
    draws: int | None = None,
    seed: int = 0,
    linking: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    independent: bool = False,
    hedge: float = 0.0,
    intervals: bool = False,
    variance_inflation: float = 1.0,
    prior: AnyPrior | None = None,
    progress: Progress | None = None,
) -> MultigroupResult:
    """Fit `formula` in each group, and test `hypothesis` under a prior from the other groups.

    Args:
        formula: Each group's regression, such as "math ~ ses + minority".
        data: A pandas, polars or Arrow table, or a dict of arrays.
        group: The column that names the groups, or a list for a group of each combination.
        hypothesis: Terms ("a + b"), equations ("a = b, c = 0") or a pair (A, v). By default
            every term but the intercept, or the intercept where that is all.
        estimator: "ml", "moments", "moments-unequal", or your own `learn(summaries, covariates)`.
            That sees the groups outside one fold, and returns a function from a row of
            covariates to a prior of A beta - v.
        variances: "constant", "inverse-gamma", "folded-normal" or "empirical"; a variance model
            whose parameters are given; or your own subclass of `VarianceModel`, to be fitted.
        components: "auto", or more than 1, fits a mixture of so many normals, a wide one and
            the null, with a few values of the error variance.
        covariance: "full", or "shrunk", which has more power when the coefficients are many for
            the number of groups.
        moderate: Let both tests borrow the other groups' error variances, as limma does. The
            level then holds on average over groups, and NOT for each. With 4 residual degrees of
            freedom, a 5% test rejects about 13% of true nulls in the noisiest tenth of the groups.
        holdout: "loo", a number of folds, "none" (which is not exact), or "auto".
        statistic: "fab", "afab" or "cone", or your own `function(summaries, prior)` of one group,
            as in `group_pvalues`. Both its arguments describe A beta - v.
        method: "auto", "monte-carlo" or "permutation".
        adjust: "bh", "storey", "by", "holm", "bonferroni" or "e-bh".
        alpha: The level of the summary's counts, and of the intervals.
        draws: By default 4,096 rays ("auto" above rank 3), 100,000 and 10,000.
        seed: That of the draws.
        linking: A formula of group-level covariates for the prior's mean, such as "flp + urban".
        weights: A column of known precision weights, as in R's `lm`.
        cluster: A column that names clusters of rows within a group, such as the classes of a
            school, whose errors are not independent. The tests use the clusters' means.
        independent: Vouch that the groups share no noise. Otherwise they are checked, and if they
            share some, priors that are fitted to them give way to the F-test.
        hedge: The share of the prior's weight to give to a diffuse prior centred on the null.
        intervals: Invert the test of one coefficient or contrast.
        variance_inflation: Multiplies the prior's error variance.
        prior: Of A beta, to use in place of a fitted one: a `Prior` or `Mixture` for all groups,
            or one for each, stacked in the order of the result's table. The level is exact only
            if it was chosen without these responses.
        progress: Called with a stage's name, the steps done and the steps in all.

    Returns:
        A `MultigroupResult`. Its `table` has a row for each group, and it prints as a summary.

    >>> data = fabjax.load_hsb()
    >>> result = fabjax.multigroup_test(
    ...     "math ~ ses + minority + sex", data, group="school", hypothesis="minority + sex"
    ... )
    >>> (result.table[["p_f", "p_fab"]] <= 0.05).sum().tolist()
    [34, 55]
    """
    options = check_options(
        statistic=statistic, method=method, adjust=adjust, alpha=alpha, draws=draws, seed=seed,
        hedge=hedge, intervals=intervals, variance_inflation=variance_inflation, moderate=moderate,
    )  # fmt: skip
    fit = check_fit(estimator, variances, components, covariance, holdout)
    if prior is not None:
        check_nothing_to_fit(fit, linking, options.moderate)
    source = pose(formula, data, group, hypothesis, linking, weights, cluster, independent)
    return _analyse(source, fit, prior, options, Runner(progress))


def estimates_test(
    data: TableLike,
    estimate: str,
    standard_error: str | None = None,
    group: Group | None = None,
    df: str | float | None = None,
    size: str | float | None = None,
    null: float | None = None,
    *,
    limits: str | Sequence[str] | None = None,
    confidence: float | None = None,
    pvalue: str | None = None,
    ratio: bool = False,
    keep_pooled: bool = False,
    estimator: EstimatorName | Learner = "ml",
    variances: Variances | None = None,
    components: ComponentCount = 1,
    covariance: CovarianceName = "full",
    moderate: bool = False,
    holdout: HoldoutName | int = "auto",
    statistic: TableStatisticName | OwnStatistic = "fab",
    method: MethodName = "auto",
    adjust: AdjustName = "bh",
    alpha: float = 0.05,
    draws: int | None = None,
    seed: int = 0,
    linking: str | None = None,
    hedge: float = 0.0,
    intervals: bool = False,
    variance_inflation: float = 1.0,
    prior: AnyPrior | None = None,
    progress: Progress | None = None,
) -> MultigroupResult:
    """Test each row's estimate against `null`, under a prior from the other rows.

    The rows must be independent, and the level is as exact as their normal approximation.

    Args:
        data: A pandas, polars or Arrow table, or a dict of arrays, with a row for each group.
        estimate: A column, or an expression such as "log(odds_ratio)".
        standard_error: Likewise, such as "sqrt(vi)". Give exactly one of this, `limits` and
            `pvalue`.
        group: The column of labels, or a list of columns. By default the rows' names are
            used, or else they count from 1.
        df: The standard errors' degrees of freedom: a number or a column. Without, they are known.
        size: With `df`, a number or a column such that standard_error^2 estimates sigma^2 / size.
        null: The value to test. By default it is 0, or 1 for ratios.
        limits: Two columns of confidence limits, or one column whose cells hold both, as in
            "1.2 (0.9 to 1.6)".
        confidence: The level of those limits. By default it is the one that their headings or
            cells state, or else 0.95.
        pvalue: A column of two-sided p-values, against 0, or against 1 for ratios.
        ratio: Take the logarithms of the estimates, the limits and `null`. A `standard_error` must
            be that of the logarithm. Priors, estimates and intervals are of the logarithm too.
        keep_pooled: Test rows with labels such as "Total (95% CI)", which are otherwise left out.
        variances: The model of sigma^2, which needs `df`. By default it is "constant" with a
            `size`, and "inverse-gamma" without.
        estimator, components, covariance, holdout, linking, prior: Where the priors come from, as
            in `multigroup_test`.
        moderate: With `df`, borrow the other rows' variances, as there. The level then holds on
            average over rows, and not for each.
        statistic, method, draws, seed, hedge, variance_inflation: The test, as there, but with no
            permutations.
        adjust, alpha, intervals, progress: What is reported, as there.

    Returns:
        A `MultigroupResult`, whose table's `p_f` is the two-sided z-test or t-test.

    >>> trials = {"effect": [0.5, 0.3, 0.9, 0.4], "se": [0.3, 0.2, 0.4, 0.3]}
    >>> table = fabjax.estimates_test(trials, "effect", "se").table
    >>> table[["p_f", "p_fab"]].round(3).iloc[0].tolist()
    [0.096, 0.048]
    >>> printed = {"hr": ["1.23 (0.98-1.55)", "1.41 (1.02-1.95)", "0.96 (0.71-1.30)"]}
    >>> fabjax.estimates_test(printed, "hr", limits="hr", ratio=True).table["p_f"].round(2).tolist()
    [0.08, 0.04, 0.79]
    """
    options = check_options(
        statistic=statistic, method=method, adjust=adjust, alpha=alpha, draws=draws, seed=seed,
        hedge=hedge, intervals=intervals, variance_inflation=variance_inflation, moderate=moderate,
    )  # fmt: skip
    precision = check_precision(
        standard_error, df, size, limits, confidence, pvalue, ratio, keep_pooled
    )
    if variances is None:
        usual = components == 1 and prior is None and not callable(estimator)
        unequal = usual and precision.df is not None and size is None
        variances = "inverse-gamma" if unequal else "constant"
    if precision.df is None:
        check_known_variances(variances)
    fit = check_fit(estimator, variances, components, covariance, holdout)
    if prior is not None:
        check_nothing_to_fit(fit, linking, options.moderate)
    source = pose_estimates(data, estimate, precision, group, tested_null(null, ratio), linking)
    return _analyse(source, fit, prior, options, Runner(progress))


def fit_linking_model(
    formula: str,
    data: TableLike,
    group: Group,
    hypothesis: HypothesisLike | None = None,
    *,
    estimator: EstimatorName = "ml",
    variances: Variances = "constant",
    components: ComponentCount = 1,
    covariance: CovarianceName = "full",
    moderate: bool = False,
    linking: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    independent: bool = False,
) -> LinkingModel:
    """Fit the linking model to all groups, to describe them or to test new groups later.

    Args:
        formula: Each group's regression, such as "math ~ ses + minority".
        data: A pandas, polars or Arrow table, or a dict of arrays.
        group: The column that names the groups, or a list for a group of each combination.
        hypothesis: Terms, equations or (A, v), as in `multigroup_test`. The model is of A beta.
        estimator: "ml", "moments" or "moments-unequal".
        variances, components, covariance: As in `multigroup_test`.
        linking, weights, cluster, independent: Likewise.
        moderate: Also fit the error variance that new groups will borrow. Their level then holds on
            average, and not for each.

    Returns:
        A `LinkingModel`.

    >>> model = fabjax.fit_linking_model("math ~ ses", fabjax.load_hsb(), "school")
    >>> model.prior.mean.round(1).tolist()
    [2.2]
    """
    how = check_estimation(estimator, variances, components, covariance)
    moderate = check_flag("moderate", moderate)
    source = pose(formula, data, group, hypothesis, linking, weights, cluster, independent)
    model = fit_table(source, how)
    if moderate:
        model = dataclasses.replace(model, moderation=fit_borrowed_variance(source.reduced))
    return LinkingModel._of(model)


def load_linking_model(path: PathLike) -> LinkingModel:
    """Read a model that `LinkingModel.save` wrote.

    Args:
        path: The JSON file.

    Returns:
        A `LinkingModel`, whose `test` method tests new groups under it.

    >>> fabjax.fit_linking_model("math ~ ses", fabjax.load_hsb(), "school").save("model.json")
    >>> len(fabjax.load_linking_model("model.json").groups)
    160
    """
    return LinkingModel._of(read_model(path))
