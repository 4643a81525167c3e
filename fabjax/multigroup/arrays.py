"""These pure functions are the procedure for many groups. They work under `jit`, `vmap` and `grad`.

They compute in the float type of the data.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Literal, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.config import array_function
from fabjax.core import checks
from fabjax.core.intervals import run_intervals
from fabjax.core.null.tail import routes_for
from fabjax.core.numerics.elementary import epsilon
from fabjax.core.priors.normal import AnyPrior, Prior, map_parts, mapped
from fabjax.core.procedure import GroupPValues, TestPlan, map_groups, run_tests, stand_in
from fabjax.core.summaries import Summaries, decompose, of_estimate, of_studentised
from fabjax.core.variances import Variances
from fabjax.errors import InputError
from fabjax.multigroup import checks as stack_checks
from fabjax.multigroup.checks import flattened, unflattened
from fabjax.multigroup.estimators import (
    Estimation,
    check_estimation,
    check_known_variances,
    check_learner,
    check_room,
)
from fabjax.multigroup.holdout import (
    check_holdout,
    choose_holdout,
    fold_count,
    folds_for,
    hold_out,
    traced_fitter,
)
from fabjax.multigroup.learning import Learner, learned_priors
from fabjax.multigroup.marginal import log_likelihood
from fabjax.multigroup.whitening import whiten
from fabjax.tree_utils import all_finite, choose, repeated, take
from fabjax.type_hints import (
    ComponentCount,
    EstimatorName,
    HoldoutName,
    MethodName,
    Number,
    Numbers,
    StatisticName,
)


@functools.partial(jax.jit, static_argnames="keep_rows")
def _summarise(rows: tuple[Any, ...], keep_rows: bool) -> Summaries:
    leading = rows[0].shape[:-1]
    each = jax.vmap(functools.partial(decompose, keep_rows=keep_rows))
    return unflattened(each(*flattened(rows, leading)), leading)


@array_function
def summarise(
    y: Numbers,
    X: Numbers,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
    *,
    keep_rows: bool = False,
) -> Summaries[Array]:
    """Reduce each group's y = nuisance alpha + X theta + noise to what its test of theta needs.

    Args:
        y: Of shape (..., n), with the groups on the leading axes.
        X: The tested columns, of shape (..., n, p), or (n, p) if the groups share them.
        where: Like y, and false for rows of padding. Those may hold anything, NaN too.
        nuisance: Columns to project out, of shape (..., n, q) or (n, q). No intercept is added.
        keep_rows: Keep what `method="permutation"` needs. The size then depends on n.

    Returns:
        `Summaries` with the same leading axes: a pytree of `factor`, `effects`, `rss`, `n` and
        `rank`. A missing value in a row that is not padding gives NaN for that group alone.

    >>> import numpy as np
    >>> y = np.array([[1.0, 2.0, 6.0], [1.0, 3.0, np.nan]])
    >>> summaries = fabjax.summarise(y, np.ones((2, 3, 1)), where=~np.isnan(y))
    >>> summaries.n.tolist(), [round(rss, 3) for rss in summaries.rss.tolist()]
    ([3, 2], [14.0, 2.0])
    """
    return _summarise(stack_checks.check_rows(y, X, where, nuisance), bool(keep_rows))


@jax.jit
def _summarise_estimates(fields: tuple[Array, ...]) -> Summaries:
    leading, of_one = fields[0].shape[:-1], of_estimate if len(fields) == 2 else of_studentised
    return unflattened(jax.vmap(of_one)(*flattened(fields, leading)), leading)


@array_function
def summarise_estimates(
    estimates: Numbers,
    covs: Numbers,
    df: Numbers | None = None,
    size: Numbers | None = None,
) -> Summaries[Array]:
    """Give the summaries of independent groups with estimate ~ N(theta, cov).

    Args:
        estimates: Of shape (..., p), with the groups on the leading axes, less their null values.
        covs: Of shape (..., p, p), or (p, p) if the groups share one. Known, without `df`.
        df: For p = 1, the covs' degrees of freedom, at least 1: a number, or of shape (...).
        size: With `df`, likewise, such that each cov estimates sigma^2 / size. By default 1.

    Returns:
        Summaries like those of `summarise`, whose `p_f` is the chi-squared test, or with `df` the
        t-test. For known covs a prior has a `variance` of 1; another value would multiply the
        covs in the aim of the test. A missing value, a cov that is not symmetric and positive
        definite, or a `df` or `size` out of range gives NaN for that group alone.

    >>> summaries = fabjax.summarise_estimates([[0.98], [-0.2]], [[0.25]])
    >>> found = fabjax.group_pvalues(summaries, fabjax.Prior([1.0], [[0.1]], 1.0))
    >>> [f"{p:.3f}" for p in found.p_fab]
    ['0.025', '0.655']
    """
    return _summarise_estimates(stack_checks.check_estimates(estimates, covs, df, size))


def _in_data_units(axes: Array, whitened: Prior) -> Prior:
    """Map priors of whitened theta back to the data's units.

    Rounding can leave a singular cov indefinite, so a bound on that error is added to the diagonal.
    """
    # With one matrix for all the groups, the derivative fails to compile for a GPU on JAX 0.10.
    priors: Any = jax.vmap(mapped)(whitened, repeated(axes, len(whitened.cov)))
    sizes = jnp.sqrt(jnp.abs(jnp.einsum("gii->gi", whitened.cov))) @ jnp.abs(axes).T
    rounding = 2 * len(axes) * epsilon(sizes) * jax.lax.stop_gradient(sizes) ** 2
    cov = (priors.cov + priors.cov.mT) / 2 + jax.vmap(jnp.diag)(rounding)
    return dataclasses.replace(priors, cov=cov)


@functools.partial(jax.jit, static_argnames=("holdout", "width"))
def _held_out(
    summaries: Summaries, covariates: Any, how: Estimation, holdout: str | int, width: int | None
) -> tuple[AnyPrior, Array]:
    """Give the priors, and whether any fit had groups enough and failed all the same."""
    if covariates is not None:
        # Centring lets float32 tell a covariate such as a year from the constant.
        known = choose(all_finite(covariates, 1), jax.lax.stop_gradient(covariates), jnp.nan)
        centred = covariates - jnp.nanmean(known, 0)
        covariates = jnp.column_stack([jnp.ones_like(summaries.rss), centred])
    data = whiten(summaries, covariates)
    folds = folds_for(holdout, len(summaries.rss), warm=not how.mixed)
    held = hold_out(data, folds, traced_fitter(data.groups, how, width))
    in_data_units = functools.partial(_in_data_units, data.axes)
    priors = map_parts(in_data_units, stand_in(held.usable, held.priors))
    return choose(held.usable, priors, jnp.nan), (held.fits.enough & ~held.fits.usable).any()


@overload
def held_out_priors(
    summaries: Summaries, holdout: HoldoutName | int = "auto", covariates: Numbers | None = None,
    estimator: EstimatorName = "ml", variances: Variances = "constant",
    components: Literal[1] = 1, batch_size: int | None = None,
) -> Prior: ...  # fmt: skip
@overload
def held_out_priors(
    summaries: Summaries, holdout: HoldoutName | int = "auto", covariates: Numbers | None = None,
    estimator: EstimatorName | Learner = "ml", variances: Variances = "constant",
    components: ComponentCount = 1, batch_size: int | None = None,
) -> AnyPrior: ...  # fmt: skip
@array_function
def held_out_priors(
    summaries: Summaries,
    holdout: HoldoutName | int = "auto",
    covariates: Numbers | None = None,
    estimator: EstimatorName | Learner = "ml",
    variances: Variances = "constant",
    components: ComponentCount = 1,
    batch_size: int | None = None,
) -> AnyPrior:
    """Fit the linking model theta ~ N(mean, cov) for each group, without that group's responses.

    Args:
        summaries: With one leading axis, of the groups. For several tables, use `vmap`.
        holdout: "loo", a number of folds (group g lies in fold g mod that), "none" (which is not
            exact), or "auto": "loo" for one normal, unless the groups are many, and else 10.
        covariates: Of shape (groups, q). The mean is linear in them, with an intercept.
        estimator: "ml", "moments", "moments-unequal", or your own `learn(summaries, covariates)`.
            That sees the groups outside one fold, and returns a function from a row of
            covariates to a prior.
        variances: "constant", "inverse-gamma", "folded-normal", "empirical", or a variance
            model whose parameters are given.
        components: "auto", or more than 1, fits a mixture of so many normals, a wide one and
            the null, with a few values of the error variance.
        batch_size: The fits that are computed at once. By default it suits the device.

    Returns:
        A `Prior` or `Mixture` whose arrays have the groups on their first axis. A group's entries
        are NaN if it lacks a covariate, or if the other groups cannot give it a prior. A fitted
        mixture has the wide part last, weights of 0 for unused components, and no null part.

    >>> summaries = fabjax.summarise([[1.0, 3.0], [2.0, 6.0], [5.0, 7.0]], [[1.0], [1.0]])
    >>> [round(mean, 2) for mean in fabjax.held_out_priors(summaries).mean[:, 0].tolist()]
    [5.0, 4.0, 3.0]
    """
    leading = stack_checks.check_summaries(summaries)
    if len(leading) != 1:
        raise InputError(
            f"held_out_priors needs the groups on one axis, and these summaries have {leading}. "
            "For several tables, use jax.vmap."
        )
    check_holdout(holdout)
    covariates = stack_checks.check_covariates(covariates, leading[0])
    summaries, size = summaries._replace(rows=None), summaries.factor.shape[-1]
    if summaries.known is not None:
        check_known_variances(variances)
    if callable(estimator):
        check_learner(variances, components)
        if batch_size is not None:
            raise InputError("Your estimator takes one fold at a time, so leave out batch_size.")
        covariates = np.zeros((*leading, 0)) if covariates is None else covariates
        folds = fold_count(choose_holdout(holdout, *leading, size, warm=False), *leading)
        return learned_priors(estimator, *stack_checks.in_dtype_of(summaries, covariates), folds)
    how = check_estimation(estimator, variances, components)
    check_room(how, 1 if covariates is None else 1 + np.shape(covariates)[1], size)
    summaries, rest = stack_checks.in_dtype_of(summaries, (covariates, how))
    chosen = choose_holdout(holdout, leading[0], size, warm=not how.mixed)
    priors, failed = _held_out(summaries, *rest, chosen, stack_checks.check_batch_size(batch_size))
    stack_checks.warn_of_failed_fit(failed, summaries)
    return priors


@jax.jit
def _pvalues(summaries: Summaries, priors: AnyPrior, plan: TestPlan) -> GroupPValues:
    leading = summaries.rss.shape
    summaries, priors = flattened((summaries, priors), leading)
    return unflattened(run_tests(summaries, priors, plan), leading)


@array_function
def group_pvalues(
    summaries: Summaries,
    priors: AnyPrior,
    method: MethodName = "auto",
    key: Array | None = None,
    draws: int | None = None,
    statistic: StatisticName = "fab",
    hedge: Number = 0.0,
    batch_size: int | None = None,
) -> GroupPValues:
    """Test theta = 0 in each group. The level is exact if no prior saw its group's responses.

    Args:
        summaries: From `summarise`, `summarise_estimates` or a result, with any leading axes.
        priors: One `Prior` or `Mixture` for all, or one for each group, stacked on the leading
            axes. An array that the groups share need not be stacked.
        method: "auto", which has a gradient; "monte-carlo"; or "permutation", which needs
            `summarise(..., keep_rows=True)`, and is approximate with nuisance terms other than
            a constant. The last two need a key.
        key: A JAX key. The groups share its draws.
        draws: By default 4,096 rays ("auto" above rank 3), 100,000 and 10,000.
        statistic: "fab", "afab", "cone" or "f".
        hedge: The share of each prior's weight to give to a diffuse prior centred on the null.
        batch_size: The groups that are computed at once. By default it suits the device.

    Returns:
        `p_fab`, `log_p_fab`, `p_fab_error`, `p_f`, `log_lr` and `status`, each with the leading
        axes of the summaries. A group that cannot be tested has NaN, and one whose prior is NaN
        has the F-test. `status` says so with the codes of `Status`.

    >>> summaries = fabjax.summarise([[1.2, 0.4, 1.9, 0.7], [0.0, 0.0, 0.0, 0.0]], [[1.0]] * 4)
    >>> found = fabjax.group_pvalues(summaries, fabjax.Prior([1.0], [[0.5]], 1.0))
    >>> [f"{p:.3f}" for p in found.p_fab], found.status.tolist()
    (['0.025', 'nan'], [0, 5])
    """
    sampling = checks.check_sampling(statistic, method, key, draws)
    stack_checks.check_summaries(summaries)
    if method != "permutation":
        summaries = summaries._replace(rows=None)
    elif summaries.known is not None:
        raise InputError("method='permutation' needs rows, and estimates have none.")
    elif summaries.rows is None:
        raise InputError("method='permutation' needs the rows: summarise(..., keep_rows=True).")
    sampling = dataclasses.replace(
        sampling,
        routes=routes_for(summaries.rank) if method == "auto" else (),
        width=stack_checks.check_batch_size(batch_size),
    )
    summaries, priors = stack_checks.check_groups(summaries, priors)
    hedge = stack_checks.in_dtype_of(summaries, checks.check_hedge(hedge, statistic))[1]
    return _pvalues(summaries, priors, TestPlan(sampling, hedge, statistic, method))


@jax.jit
def _intervals(
    summaries: Summaries, priors: AnyPrior, plan: TestPlan, alpha: Array
) -> tuple[Array, Array]:
    leading = summaries.rss.shape
    summaries, priors = flattened((summaries, priors), leading)
    found = run_intervals(summaries, jnp.ones_like(summaries.rss), priors, plan, alpha)
    return unflattened((found.low, found.high), leading)


@array_function
def group_intervals(
    summaries: Summaries,
    priors: AnyPrior,
    alpha: Number = 0.05,
    statistic: StatisticName = "fab",
    hedge: Number = 0.0,
    batch_size: int | None = None,
) -> tuple[Array, Array]:
    """Give each group's confidence interval for one coefficient, by inverting its FAB test.

    It covers with probability at least 1 - alpha if no prior saw its group's responses. The ends
    have derivatives in the summaries, the priors, `alpha` and `hedge`.

    Args:
        summaries: Of one tested coefficient, with any leading axes.
        priors: One `Prior` or `Mixture` for all, or one for each group, as in `group_pvalues`.
        alpha: The level of the test.
        statistic: "fab", "afab", "cone" or "f". The last gives the usual t interval.
        hedge: The share of each prior's weight to give to a diffuse prior centred on the null.
        batch_size: The groups that are computed at once. By default it suits the device.

    Returns:
        The lower and the upper ends, each with the leading axes of the summaries. If the accepted
        values have a gap, the interval spans it. A group whose prior is NaN has the t interval,
        one with no residual degrees of freedom has infinite ends, and NaN summaries give NaN.

    >>> summaries = fabjax.summarise([1.2, 0.4, 1.9, 0.7], [[1.0]] * 4)
    >>> low, high = fabjax.group_intervals(summaries, fabjax.Prior([1.0], [[0.5]], 1.0))
    >>> f"{low:.2f} to {high:.2f}"
    '0.28 to 1.82'
    """
    sampling = checks.check_sampling(statistic, "auto", None, None)
    width = stack_checks.check_batch_size(batch_size)
    stack_checks.check_summaries(summaries)
    if (size := summaries.factor.shape[-1]) != 1:
        raise InputError(
            f"An interval is for one coefficient, and these summaries have {size}. Give the other "
            "columns to summarise as nuisance."
        )
    if np.ndim(cast(Any, alpha)):
        raise InputError("alpha must be one number. For several, use jax.vmap.")
    summaries, priors = stack_checks.check_groups(summaries._replace(rows=None), priors)
    options = checks.check_alpha(alpha), checks.check_hedge(hedge, statistic)
    _, (alpha, hedge) = stack_checks.in_dtype_of(summaries, options)
    sampling = dataclasses.replace(sampling, routes=("line",), width=width)
    return _intervals(summaries, priors, TestPlan(sampling, hedge, statistic), alpha)


@jax.jit
def _log_likelihoods(summaries: Summaries, priors: AnyPrior) -> Array:
    leading = summaries.rss.shape
    return map_groups(log_likelihood, *flattened((summaries, priors), leading)).reshape(leading)


@array_function
def marginal_log_likelihood(summaries: Summaries, priors: AnyPrior) -> Array:
    """Give each group's log density of its projected responses under its prior.

    The density is that of y ~ N(X mean, X cov X' + variance I).

    The sum is what `estimator="ml"` maximises, and it has derivatives of every order.

    Args:
        summaries: From `summarise`, `summarise_estimates` or a result, with any leading axes.
        priors: One `Prior` or `Mixture` for all, or one for each group, stacked on those axes.

    Returns:
        An array with those axes. A group of no rows gives 0, and a NaN summary or prior gives NaN.

    >>> summaries, prior = fabjax.summarise([0.0], [[1.0]]), fabjax.Prior([0.0], [[0.5]], 0.5)
    >>> round(float(fabjax.marginal_log_likelihood(summaries, prior)), 3)
    -0.919
    """
    summaries, priors = stack_checks.check_groups(summaries, priors)
    return _log_likelihoods(summaries._replace(rows=None), priors)


@overload
def fit_prior(
    y: Numbers, X: Numbers, where: Numbers | None = None, *, estimator: EstimatorName = "ml",
    variances: Variances = "constant", components: Literal[1] = 1,
) -> Prior: ...  # fmt: skip
@overload
def fit_prior(
    y: Numbers, X: Numbers, where: Numbers | None = None, *, estimator: EstimatorName = "ml",
    variances: Variances = "constant", components: ComponentCount = 1,
) -> AnyPrior: ...  # fmt: skip
@array_function
def fit_prior(
    y: Numbers,
    X: Numbers,
    where: Numbers | None = None,
    *,
    estimator: EstimatorName = "ml",
    variances: Variances = "constant",
    components: ComponentCount = 1,
) -> AnyPrior:
    """Fit the linking model beta ~ N(mean, cov) to all the groups. It is differentiable in y and X.

    A test under this prior is exact only for other groups. For these, use `held_out_priors`.

    Args:
        y: Of shape (groups, n).
        X: Of shape (groups, n, p).
        where: False for what to leave out: whole groups if its shape is (groups,), or single rows,
            as for groups of unequal size.
        estimator: "ml", "moments" or "moments-unequal".
        variances: "constant", "inverse-gamma", "folded-normal", "empirical", or a variance
            model whose parameters are given.
        components: "auto", or more than 1, fits a mixture as `held_out_priors` does.

    Returns:
        One `Prior` of p coefficients, or with `components` a `Mixture`. It is NaN if too few
        groups are left.

    >>> y, X = [[1.0, 3.0], [2.0, 6.0], [5.0, 7.0]], [[[1.0], [1.0]]] * 3
    >>> round(float(fabjax.fit_prior(y, X, estimator="moments").mean[0]), 2)
    4.0
    """
    shapes = np.shape(cast(Any, y)), np.shape(cast(Any, X))
    if len(shapes[1]) != 3 or shapes[0] != shapes[1][:2] or 0 in shapes[1]:
        raise InputError(f"y and X must have shapes (groups, n) and (groups, n, p), not {shapes}.")
    present = None if where is None else checks.as_numbers("where", where).astype(bool)
    if present is not None and present.shape == shapes[0][:1]:
        present = present[:, None] & np.ones(shapes[0], bool)
    y, X = checks.check_numbers("y", y, present), checks.check_numbers("X", X, present)
    summaries = summarise(y, X, present)
    return take(held_out_priors(summaries, "none", None, estimator, variances, components), 0)
