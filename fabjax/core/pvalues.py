"""Statistics and p-values of one regression, as pure functions of arrays.

Each tests beta = 0 in y = X beta + noise. X has shape (n, p) and any rank, and n <= p is allowed.
They compute in the float type of y and X, and work under `jit`, `vmap` and `grad`. `where` is
false for rows of padding, which may hold anything.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fabjax.core import checks
from fabjax.core.classical import log_f_pvalue
from fabjax.core.null.tail import PValue, routes_for
from fabjax.core.prior_checks import check_prior
from fabjax.core.priors import AnyPrior, Prior
from fabjax.core.procedure import TestPlan, pvalue_of, score_of
from fabjax.core.score import log_ratio, paper_statistic
from fabjax.core.summaries import Summaries, decompose
from fabjax.core.variances import VarianceModel
from fabjax.errors import InputError, check_choice
from fabjax.settings import own_settings
from fabjax.trees import choose


def _checked(y: Any, X: Any, where: Any, *priors: Any, keep_rows: bool = False) -> tuple[Any, ...]:
    present = checks.check_where(where)
    design = checks.check_design(X, present=present)
    y = checks.check_vector("y", y, len(design), "rows", present)
    checked = tuple(check_prior(prior, design.shape[1]) for prior in priors)
    data, checked = checks.in_common_dtype((y, design), checked)
    checks.warn_of_lost_rank(design, data[1])
    return summarise_one(*data, present, keep_rows), *checked


@functools.partial(jax.jit, static_argnames="keep_rows")
def summarise_one(
    y: Array, design: Array, present: Array | None, keep_rows: bool = False
) -> Summaries:
    """The one step that depends on n, so that a new n compiles nothing else.

    y is scaled so that its squares neither overflow nor vanish.
    """
    largest = lax.stop_gradient(jnp.abs(y).max())
    y = y / jnp.where(largest > 0, largest, 1)
    return decompose(y, design, present, size=min(design.shape), keep_rows=keep_rows)


def _if_any_response(summaries: Summaries, result: Any) -> Any:
    return choose(summaries.effects.any() | (summaries.rss > 0), result, jnp.nan)


def has_paper_scale(prior: AnyPrior) -> bool:
    return isinstance(prior, Prior) and not isinstance(prior.variance, VarianceModel)


@functools.partial(jax.jit, static_argnames=("statistic", "paper_scale"))
def _statistic(summaries: Summaries, prior: Any, statistic: str, paper_scale: bool) -> Array:
    score = score_of(summaries, prior, statistic)
    if paper_scale:
        return _if_any_response(summaries, paper_statistic(score, summaries, prior.variance))
    return _if_any_response(summaries, log_ratio(score, summaries))


@own_settings()
def fab_statistic(
    y: ArrayLike,
    X: ArrayLike,
    prior: Prior,
    statistic: str = "fab",
    *,
    where: ArrayLike | None = None,
) -> Array:
    """The paper's T_FAB = r^2/2 + log I_n(r) - n log x, or T_AFAB with `statistic="afab"`.

    The prior must have a constant variance. `log_likelihood_ratio` takes any prior.
    """
    check_choice("statistic", statistic, ("fab", "afab"))
    summaries, prior = _checked(y, X, where, prior)
    if not has_paper_scale(prior):
        raise InputError(
            "fab_statistic needs one Prior with a constant variance. "
            "Use log_likelihood_ratio for a variance model or a mixture."
        )
    return _statistic(summaries, prior, statistic, True)


@own_settings()
def log_likelihood_ratio(
    y: ArrayLike, X: ArrayLike, prior: AnyPrior, *, where: ArrayLike | None = None
) -> Array:
    """The log density of y / |y| under the prior, less that under the null.

    The ratio has null mean 1, so it is an e-value. It is NaN if y is 0.
    """
    return _statistic(*_checked(y, X, where, prior), "fab", False)


@jax.jit
def _pvalue(summaries: Summaries, prior: AnyPrior, plan: TestPlan) -> tuple[Array, PValue]:
    score = score_of(summaries, prior, plan.statistic)
    return _if_any_response(summaries, pvalue_of(summaries, score, plan, jnp.array(True)))


@own_settings()
def fab_pvalue(
    y: ArrayLike,
    X: ArrayLike,
    prior: AnyPrior,
    method: str = "auto",
    key: Array | None = None,
    draws: int | None = None,
    *,
    where: ArrayLike | None = None,
    statistic: str = "fab",
    log: bool = False,
    return_error: bool = False,
) -> Any:
    """The FAB p-value, which is exact under the null whatever the prior. NaN if y is 0.

    Args:
        method: "auto" is quadrature up to rank 3 and importance sampling above, and has a
            gradient. "monte-carlo" and "permutation" count draws, and need a key.
        key: A JAX key. Above rank 3, "auto" uses a fixed one by default.
        draws: By default 20,000, 100,000 and 10,000 for the three methods.
        where: Of shape (n,), and false for rows of padding.
        statistic: "fab", "afab", "cone" (about X mean) or "f".
        log: Return log p, which never underflows.
        return_error: Return the pair of the result and its error.

    >>> prior = Prior([1.0], [[0.5]], 1.0)
    >>> round(float(fab_pvalue([1.2, 0.4, 1.9, 0.7], [[1.0]] * 4, prior)), 3)
    0.025
    """
    sampling = checks.check_sampling(statistic, method, key, draws)
    summaries, prior = _checked(y, X, where, prior, keep_rows=method == "permutation")
    if method == "auto":
        sampling = dataclasses.replace(sampling, routes=routes_for(summaries.rank))
    p, (log_p, error) = _pvalue(summaries, prior, TestPlan(sampling, None, statistic, method))
    if return_error:
        return (log_p, error) if log else (p, error * lax.stop_gradient(p))
    return log_p if log else p


@jax.jit
def _f_pvalue(summaries: Summaries) -> Array:
    return _if_any_response(summaries, jnp.exp(log_f_pvalue(summaries)))


@own_settings()
def f_pvalue(y: ArrayLike, X: ArrayLike, *, where: ArrayLike | None = None) -> Array:
    """The F-test's p-value. NaN if X has rank 0 or leaves no residual degrees of freedom."""
    return _f_pvalue(*_checked(y, X, where))
