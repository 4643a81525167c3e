"""The linking model's fit to the groups' summaries."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.config import array_function
from fabjax.core import checks
from fabjax.core.numerics.elementary import epsilon
from fabjax.core.priors.normal import AnyPrior, Prior, map_parts, mapped
from fabjax.core.procedure import stand_in
from fabjax.core.summaries import Summaries, unmoderated
from fabjax.core.variances import Variances
from fabjax.errors import InputError
from fabjax.multigroup import checks as stack_checks
from fabjax.multigroup.arrays.summaries import summarise
from fabjax.multigroup.holdout import choose_holdout, fold_count, traced_hold_out
from fabjax.multigroup.learning import Learner, learned_priors
from fabjax.multigroup.options import Estimation, check_fit, check_known_variances, check_room
from fabjax.tree_utils import choose, is_concrete, repeated, take
from fabjax.type_hints import ComponentCount, CovarianceName, EstimatorName, HoldoutName, Numbers

_FAILED_IN_FLOAT32 = (
    "A prior is NaN. Either the other groups fit perfectly, or their effects are too large "
    "beside their standard errors for a fit in float32: then turn on jax_enable_x64."
)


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
    data, held = traced_hold_out(summaries, covariates, how, holdout, width)
    in_data_units = functools.partial(_in_data_units, data.axes)
    priors = map_parts(in_data_units, stand_in(held.usable, held.priors))
    return choose(held.usable, priors, jnp.nan), (held.fits.enough & ~held.fits.usable).any()


@overload
def held_out_priors(
    summaries: Summaries, holdout: HoldoutName | int = "auto", covariates: Numbers | None = None,
    estimator: EstimatorName = "ml", variances: Variances = "constant",
    components: Literal[1] = 1, batch_size: int | None = None,
    *, covariance: CovarianceName = "full",
) -> Prior: ...  # fmt: skip
@overload
def held_out_priors(
    summaries: Summaries, holdout: HoldoutName | int = "auto", covariates: Numbers | None = None,
    estimator: EstimatorName | Learner = "ml", variances: Variances = "constant",
    components: ComponentCount = 1, batch_size: int | None = None,
    *, covariance: CovarianceName = "full",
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
    *,
    covariance: CovarianceName = "full",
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
        variances: "constant", "inverse-gamma", "folded-normal" or "empirical"; a variance model
            whose parameters are given; or your own subclass of `VarianceModel`, to be fitted.
        components: "auto", or more than 1, fits a mixture of so many normals, a wide one and
            the null, with a few values of the error variance.
        batch_size: The fits that are computed at once. By default it suits the device.
        covariance: "full", or "shrunk", which has more power when the coefficients are many for
            the number of groups.

    Returns:
        A `Prior` or `Mixture` whose arrays have the groups on their first axis. A group's entries
        are NaN if it lacks a covariate, or if the other groups cannot give it a prior. A fitted
        mixture has the wide part last, weights of 0 for unused components, and no null part.

    >>> summaries = fabjax.summarise([[1.0, 3.0], [2.0, 6.0], [5.0, 7.0]], [[1.0], [1.0]])
    >>> [round(mean, 2) for mean in fabjax.held_out_priors(summaries).mean[:, 0].tolist()]
    [5.0, 4.0, 3.0]
    """
    count = stack_checks.check_one_table(summaries, "held_out_priors")
    how, asked, learner = check_fit(estimator, variances, components, covariance, holdout)
    covariates = stack_checks.check_covariates(covariates, count)
    summaries, size = unmoderated(summaries)._replace(rows=None), summaries.factor.shape[-1]
    if summaries.known is not None:
        check_known_variances(variances)
    if learner is not None:
        if batch_size is not None:
            raise InputError("Your estimator takes one fold at a time, so leave out batch_size.")
        covariates = np.zeros((count, 0)) if covariates is None else covariates
        folds = fold_count(choose_holdout(asked, count, size, warm=False), count)
        return learned_priors(learner, *stack_checks.in_dtype_of(summaries, covariates), folds)
    check_room(how, 1 if covariates is None else 1 + np.shape(covariates)[1], size)
    summaries, rest = stack_checks.in_dtype_of(summaries, (covariates, how))
    chosen = choose_holdout(asked, count, size, warm=not how.mixed)
    priors, failed = _held_out(summaries, *rest, chosen, stack_checks.check_batch_size(batch_size))
    if summaries.rss.dtype == jnp.float32 and is_concrete(failed) and failed:
        warnings.warn(_FAILED_IN_FLOAT32, RuntimeWarning, stacklevel=4)
    return priors


def _of_rows(y: Any, X: Any, where: Any, nuisance: Any) -> Summaries:
    """Check the rows that `fit_prior` is given, and summarise them."""
    if X is None:
        raise InputError("fit_prior needs the groups' summaries, or both y and X.")
    shapes = np.shape(y), np.shape(X)
    if len(shapes[1]) != 3 or shapes[0] != shapes[1][:2] or 0 in shapes[1]:
        raise InputError(f"y and X must have shapes (groups, n) and (groups, n, p), not {shapes}.")
    present = None if where is None else checks.as_numbers("where", where).astype(bool)
    if present is not None and present.shape == shapes[0][:1]:
        present = present[:, None] & np.ones(shapes[0], bool)
    y, X = checks.check_numbers("y", y, present), checks.check_numbers("X", X, present)
    if nuisance is not None:
        checks.check_numbers("nuisance", nuisance, present if np.ndim(nuisance) == 3 else None)
    return summarise(y, X, present, nuisance)


def _of_summaries(summaries: Summaries, X: object, where: object, nuisance: object) -> Summaries:
    """Check the summaries that `fit_prior` is given, and blank the groups to leave out."""
    count = stack_checks.check_one_table(summaries, "fit_prior")
    if X is not None or nuisance is not None:
        raise InputError("Summaries already hold the design, so leave out X and nuisance.")
    if (present := checks.check_where(where, rows_only=False)) is None:
        return summaries
    if present.shape != (count,):
        raise InputError(f"where needs an entry for each of {count} groups, not {present.shape}.")
    return choose(present, summaries._replace(rows=None), 0)


@overload
def fit_prior(
    y: Numbers | Summaries, X: Numbers | None = None, where: Numbers | None = None, *,
    nuisance: Numbers | None = None, estimator: EstimatorName = "ml",
    variances: Variances = "constant", components: Literal[1] = 1,
    covariance: CovarianceName = "full",
) -> Prior: ...  # fmt: skip
@overload
def fit_prior(
    y: Numbers | Summaries, X: Numbers | None = None, where: Numbers | None = None, *,
    nuisance: Numbers | None = None, estimator: EstimatorName = "ml",
    variances: Variances = "constant", components: ComponentCount = 1,
    covariance: CovarianceName = "full",
) -> AnyPrior: ...  # fmt: skip
@array_function
def fit_prior(
    y: Numbers | Summaries,
    X: Numbers | None = None,
    where: Numbers | None = None,
    *,
    nuisance: Numbers | None = None,
    estimator: EstimatorName = "ml",
    variances: Variances = "constant",
    components: ComponentCount = 1,
    covariance: CovarianceName = "full",
) -> AnyPrior:
    """Fit the linking model beta ~ N(mean, cov) to all the groups, differentiably in the data.

    A test under this prior is exact only for other groups. For these, use `held_out_priors`.

    Args:
        y: The groups' `Summaries`, or their responses, of shape (groups, n).
        X: With responses, the tested columns, of shape (groups, n, p).
        where: False for what to leave out: whole groups if its shape is (groups,), or single rows,
            as for groups of unequal size.
        nuisance: With responses, columns to project out, as in `summarise`.
        estimator: "ml", "moments" or "moments-unequal".
        variances: "constant", "inverse-gamma", "folded-normal" or "empirical"; a variance model
            whose parameters are given; or your own subclass of `VarianceModel`, to be fitted.
        components: "auto", or more than 1, fits a mixture as `held_out_priors` does.
        covariance: "full", or "shrunk", which has more power when the coefficients are many for
            the number of groups.

    Returns:
        One `Prior` of p coefficients, or with `components` a `Mixture`. It is NaN if too few
        groups are left.

    >>> y, X = [[1.0, 3.0], [2.0, 6.0], [5.0, 7.0]], [[[1.0], [1.0]]] * 3
    >>> round(float(fabjax.fit_prior(y, X, estimator="moments").mean[0]), 2)
    4.0
    """
    if isinstance(y, Summaries):
        summaries = _of_summaries(y, X, where, nuisance)
    else:
        summaries = _of_rows(y, X, where, nuisance)
    options = estimator, variances, components
    return take(held_out_priors(summaries, "none", None, *options, covariance=covariance), 0)
