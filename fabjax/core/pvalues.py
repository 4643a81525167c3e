"""The statistics and p-values of one regression, as pure functions of arrays.

Each tests beta = 0 in y = X beta + noise. X has shape (n, p) and any rank, and n <= p is allowed.
They compute in the float type of y and X, and work under `jit`, `vmap` and `grad`. `where` is
false for rows of padding, which may hold anything. `nuisance` holds any other columns of the
regression, which are projected out.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Literal, get_args, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.config import array_function
from fabjax.core import checks
from fabjax.core.null.classical import log_f_pvalue
from fabjax.core.null.observed import PValue
from fabjax.core.priors.checks import check_prior, nan_if_improper
from fabjax.core.priors.normal import AnyPrior, Prior
from fabjax.core.procedure import TestPlan, pvalue_of, score_of
from fabjax.core.score.height import log_ratio, paper_statistic
from fabjax.core.summaries import Summaries, decompose
from fabjax.core.variances import VarianceModel
from fabjax.errors import InputError, check_choice
from fabjax.tree_utils import Tree, choose
from fabjax.type_hints import MethodName, Numbers, PaperStatisticName, StatisticName


def check_regression(
    y: Numbers,
    X: Numbers,
    where: Numbers | None,
    nuisance: Numbers | None,
    *priors: AnyPrior,
    keep_rows: bool = False,
) -> tuple[Any, ...]:
    """Check the arguments, and give the summaries and then the priors, in one float type."""
    present = checks.check_where(where)
    design = checks.check_design(X, present=present)
    y = checks.check_vector("y", y, len(design), "rows", present)
    checked = tuple(check_prior(prior, design.shape[1]) for prior in priors)
    given = checks.check_nuisance(nuisance, len(design), present)
    (y, converted), (others, checked) = checks.in_common_dtype((y, design), (given, checked))
    checks.warn_of_lost_rank(checks.with_nuisance(design, given), converted)
    summaries = summarise_one(y, converted, present, others, keep_rows)
    checks.warn_of_unknown_rank(summaries.factor)
    return summaries, *checked


@functools.partial(jax.jit, static_argnames="keep_rows")
def summarise_one(
    y: Array,
    design: Array,
    present: Array | None,
    nuisance: Array | None = None,
    keep_rows: bool = False,
) -> Summaries:
    """Give the summaries of one regression.

    This is the only step whose shapes depend on n, so a new n compiles nothing else. y is scaled so
    that its squares neither overflow nor vanish.
    """
    largest = lax.stop_gradient(jnp.abs(y).max())
    y = y / jnp.where(largest > 0, largest, 1)
    return decompose(y, design, present, nuisance, size=min(design.shape), keep_rows=keep_rows)


def _if_any_response(summaries: Summaries, result: Tree) -> Tree:
    """Give the result, or NaN if y is 0."""
    return choose(summaries.effects.any() | (summaries.rss > 0), result, jnp.nan)


def has_paper_scale(prior: AnyPrior) -> bool:
    """Tell whether the paper's T_FAB is defined: the prior is one normal of constant variance."""
    return isinstance(prior, Prior) and not isinstance(prior.variance, VarianceModel)


@functools.partial(jax.jit, static_argnames=("statistic", "paper_scale"))
def _statistic(summaries: Summaries, prior: Any, statistic: str, paper_scale: bool) -> Array:
    score = score_of(summaries, prior, statistic)
    if paper_scale:
        return _if_any_response(summaries, paper_statistic(score, summaries, prior.variance))
    return _if_any_response(summaries, log_ratio(score, summaries))


@array_function
def fab_statistic(
    y: Numbers,
    X: Numbers,
    prior: Prior,
    statistic: PaperStatisticName = "fab",
    *,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
) -> Array:
    """Give the paper's T_FAB = r^2/2 + log I_n(r) - n log x, for beta = 0 in y = X beta + noise.

    Args:
        y: The responses, of shape (n,).
        X: The tested columns, of shape (n, p) and any rank.
        prior: One `Prior` with a constant variance. `log_likelihood_ratio` takes any prior.
        statistic: "fab", or "afab" for the approximation T_AFAB.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.

    Returns:
        An array of shape (), large against the null. It is NaN if y is 0.

    >>> y, X = [1.2, 0.4, 1.9, 0.7], [[1.0]] * 4
    >>> round(float(fabjax.fab_statistic(y, X, fabjax.Prior([1.0], [[0.5]], 1.0))), 2)
    3.91
    """
    check_choice("statistic", statistic, get_args(PaperStatisticName))
    summaries, checked = check_regression(y, X, where, nuisance, prior)
    if not has_paper_scale(prior):
        raise InputError(
            "fab_statistic needs one Prior with a constant variance. "
            "Use log_likelihood_ratio for a variance model or a mixture."
        )
    return nan_if_improper(_statistic(summaries, checked, statistic, True), prior)


@array_function
def log_likelihood_ratio(
    y: Numbers,
    X: Numbers,
    prior: AnyPrior,
    *,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
) -> Array:
    """Give the log density of y / |y| under the prior, less that if beta = 0 in y = X beta + noise.

    Args:
        y: The responses, of shape (n,).
        X: The tested columns, of shape (n, p) and any rank.
        prior: A `Prior` or `Mixture` of beta.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.

    Returns:
        An array of shape (), which is NaN if y is 0. The ratio has null mean 1: it is an e-value.

    >>> y, X = [1.2, 0.4, 1.9, 0.7], [[1.0]] * 4
    >>> round(float(fabjax.log_likelihood_ratio(y, X, fabjax.Prior([1.0], [[0.5]], 1.0))), 2)
    2.0
    """
    found = _statistic(*check_regression(y, X, where, nuisance, prior), "fab", False)
    return nan_if_improper(found, prior)


@jax.jit
def _pvalue(summaries: Summaries, prior: AnyPrior, plan: TestPlan) -> tuple[Array, PValue]:
    score = score_of(summaries, prior, plan.statistic)
    return _if_any_response(summaries, pvalue_of(summaries, score, plan))


@overload
def fab_pvalue(
    y: Numbers, X: Numbers, prior: AnyPrior, method: MethodName = "auto", key: Array | None = None,
    draws: int | None = None, *, where: Numbers | None = None, nuisance: Numbers | None = None,
    statistic: StatisticName = "fab", log: bool = False, return_error: Literal[False] = False,
) -> Array: ...  # fmt: skip
@overload
def fab_pvalue(
    y: Numbers, X: Numbers, prior: AnyPrior, method: MethodName = "auto", key: Array | None = None,
    draws: int | None = None, *, where: Numbers | None = None, nuisance: Numbers | None = None,
    statistic: StatisticName = "fab", log: bool = False, return_error: Literal[True],
) -> tuple[Array, Array]: ...  # fmt: skip
@overload
def fab_pvalue(
    y: Numbers, X: Numbers, prior: AnyPrior, method: MethodName = "auto", key: Array | None = None,
    draws: int | None = None, *, where: Numbers | None = None, nuisance: Numbers | None = None,
    statistic: StatisticName = "fab", log: bool = False, return_error: bool,
) -> Array | tuple[Array, Array]: ...  # fmt: skip
@array_function
def fab_pvalue(
    y: Numbers,
    X: Numbers,
    prior: AnyPrior,
    method: MethodName = "auto",
    key: Array | None = None,
    draws: int | None = None,
    *,
    where: Numbers | None = None,
    nuisance: Numbers | None = None,
    statistic: StatisticName = "fab",
    log: bool = False,
    return_error: bool = False,
) -> Array | tuple[Array, Array]:
    """Give the FAB p-value of beta = 0 in y = X beta + noise, which is exact whatever the prior.

    Args:
        y: The responses, of shape (n,).
        X: The tested columns, of shape (n, p) and any rank.
        prior: A `Prior` or `Mixture` of beta, chosen without y.
        method: "auto" is quadrature up to rank 3 and a lattice rule above, and has two
            derivatives. "monte-carlo" and "permutation" count draws, and need a key.
        key: A JAX key. Above rank 3, "auto" uses a fixed one by default.
        draws: By default 4,096 rays, 100,000 and 10,000 for the three methods.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.
        statistic: "fab", "afab", "cone" (about X mean) or "f".
        log: Return log p, which never underflows.
        return_error: Return the pair of the result and its error.

    Returns:
        An array of shape (), or that pair. It is NaN if y is 0.

    >>> y, X = [1.2, 0.4, 1.9, 0.7], [[1.0]] * 4
    >>> round(float(fabjax.fab_pvalue(y, X, fabjax.Prior([1.0], [[0.5]], 1.0))), 3)
    0.025
    """
    sampling = checks.check_sampling(statistic, method, key, draws)
    summaries, checked = check_regression(
        y, X, where, nuisance, prior, keep_rows=method == "permutation"
    )
    if method == "auto":
        routes = checks.routes_of(summaries.rank, X, where, nuisance)
        sampling = dataclasses.replace(sampling, routes=routes)
    found = _pvalue(summaries, checked, TestPlan(sampling, None, statistic, method))
    p, (log_p, error) = nan_if_improper(found, prior)
    if return_error:
        return (log_p, error) if log else (p, error * lax.stop_gradient(p))
    return log_p if log else p


@jax.jit
def _f_pvalue(summaries: Summaries) -> Array:
    return _if_any_response(summaries, jnp.exp(log_f_pvalue(summaries)))


@array_function
def f_pvalue(
    y: Numbers, X: Numbers, *, where: Numbers | None = None, nuisance: Numbers | None = None
) -> Array:
    """Give the F-test's p-value of beta = 0 in y = X beta + noise.

    Args:
        y: The responses, of shape (n,).
        X: The tested columns, of shape (n, p) and any rank.
        where: Of shape (n,), and false for rows of padding.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added.

    Returns:
        An array of shape (). It is NaN if X has rank 0 or leaves no residual degrees of freedom.

    >>> round(float(fabjax.f_pvalue([1.2, 0.4, 1.9, 0.7], [[1.0]] * 4)), 3)
    0.049
    """
    return _f_pvalue(*check_regression(y, X, where, nuisance))
