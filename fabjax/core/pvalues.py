"""Statistics and p-values of one regression, as pure functions of arrays.

Each tests beta = 0 in y = X beta + noise. X has shape (n, p) and any rank, and n <= p is allowed.
They compute in the float type of y and X, and work under `jit`, `vmap` and `grad`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from fabjax.core import checks
from fabjax.core.classical import log_f_pvalue
from fabjax.core.null.monte_carlo import chunk_size, count_hits, counted_pvalue
from fabjax.core.null.permutation import Rows, count_permutation_hits
from fabjax.core.null.tail import PValue, Sampling, log_pvalue, routes_for
from fabjax.core.numerics import tiny
from fabjax.core.predictive import predict
from fabjax.core.priors import AnyPrior, Prior
from fabjax.core.programs import take
from fabjax.core.score import Score, height, log_ratio, make_score, paper_statistic
from fabjax.core.settings import own_settings
from fabjax.core.summaries import Summary, decompose, unit_point
from fabjax.core.variances import VarianceModel
from fabjax.errors import InputError, check_choice


def _checked(y: Any, X: Any, *priors: Any) -> tuple[Any, ...]:
    design = checks.check_design(X)
    y = checks.check_vector("y", y, len(design), "rows")
    checked = tuple(checks.check_prior(prior, design.shape[1]) for prior in priors)
    data, checked = checks.in_common_dtype((y, design), checked)
    checks.warn_of_lost_rank(design, data[1])
    return *data, *checked


@jax.jit
def reduce_one(y: Array, design: Array) -> tuple[Summary, Rows]:
    """The one step that depends on n, so that a new n compiles nothing else.

    y is scaled so that its squares neither overflow nor vanish.
    """
    y = y / lax.stop_gradient(jnp.maximum(jnp.abs(y).max(), tiny(y)))
    summary, basis = decompose(y, design)
    tests_mean = (basis.sum(1) ** 2).sum() > len(y) * (1 - 1e-5)
    return summary, Rows(basis, basis[:0], y, tests_mean)


def score_of(summary: Summary, prior: AnyPrior, statistic: str) -> Score:
    return make_score(predict(summary.factor, prior), summary.n, summary.rank, statistic)


def has_paper_scale(prior: AnyPrior) -> bool:
    return isinstance(prior, Prior) and not isinstance(prior.variance, VarianceModel)


@functools.partial(jax.jit, static_argnames=("statistic", "paper_scale"))
def _statistic(y: Array, design: Array, prior: Any, statistic: str, paper_scale: bool) -> Array:
    summary = reduce_one(y, design)[0]
    score = score_of(summary, prior, statistic)
    result = (
        paper_statistic(score, summary, prior.variance)
        if paper_scale
        else log_ratio(score, summary)
    )
    return jnp.where(y.any(), result, jnp.nan)


@own_settings()
def fab_statistic(y: ArrayLike, X: ArrayLike, prior: Prior, statistic: str = "fab") -> Array:
    """The paper's T_FAB = r^2/2 + log I_n(r) - n log x, or T_AFAB with `statistic="afab"`.

    The prior must have a constant variance. `log_likelihood_ratio` takes any prior.
    """
    check_choice("statistic", statistic, ("fab", "afab"))
    y, X, prior = _checked(y, X, prior)
    if not has_paper_scale(prior):
        raise InputError(
            "fab_statistic needs one Prior with a constant variance. "
            "Use log_likelihood_ratio for a variance model or a mixture."
        )
    return _statistic(y, X, prior, statistic, True)


@own_settings()
def log_likelihood_ratio(y: ArrayLike, X: ArrayLike, prior: AnyPrior) -> Array:
    """The log density of y / |y| under the prior, less that under the null.

    The ratio has null mean 1, so it is an e-value. It is NaN if y is 0.
    """
    return _statistic(*_checked(y, X, prior), "fab", False)


@jax.custom_jvp
def _no_gradient(tree: Any) -> Any:
    return tree


@_no_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise InputError("A p-value that counts draws has no gradient. Use method='auto'.")


@functools.partial(jax.jit, static_argnames=("statistic", "routes"))
def _exact(
    summary: Summary, prior: AnyPrior, sampling: Sampling, statistic: str, routes: tuple[str, ...]
) -> PValue:
    return log_pvalue(score_of(summary, prior, statistic), *unit_point(summary), sampling, routes)


@functools.partial(jax.jit, static_argnames="statistic")
def _counted(
    summary: Summary, prior: AnyPrior, sampling: Sampling, statistic: str, rows: Rows | None
) -> PValue:
    """By permutation if there are `rows`, and by Monte Carlo otherwise."""
    summary, prior, rows = _no_gradient((summary, prior, rows))
    score, (point, rest) = score_of(summary, prior, statistic), unit_point(summary)
    if rows is None:
        chunks = -(-sampling.draws // chunk_size(*score.pull.shape))
        scores, points, rests = take((score, point, rest), (None, None))
        span = jnp.array([0, chunks, 1], jnp.int32)
        hits = count_hits(scores, points, rests, *sampling, span)[0, 0]
    else:
        hits = count_permutation_hits(take(score, None), take(rows, None), summary.n, *sampling)[0]
    p, error = counted_pvalue(hits.astype(rest.dtype), sampling.draws.astype(rest.dtype))
    p = jnp.where(jnp.isfinite(height(score, point, rest).value), p, jnp.nan)
    return PValue(jnp.log(p), error / p)


@own_settings()
def fab_pvalue(
    y: ArrayLike,
    X: ArrayLike,
    prior: AnyPrior,
    method: str = "auto",
    key: Array | None = None,
    draws: int | None = None,
    *,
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
        statistic: "fab", "afab", "cone" (about X mean) or "f".
        log: Return log p, which never underflows.
        return_error: Return the pair of the result and its error.

    >>> prior = Prior([1.0], [[0.5]], 1.0)
    >>> round(float(fab_pvalue([1.2, 0.4, 1.9, 0.7], [[1.0]] * 4, prior)), 3)
    0.025
    """
    sampling = checked_sampling(statistic, method, key, draws)
    y, X, prior = _checked(y, X, prior)
    summary, rows = reduce_one(y, X)
    if method == "auto":
        found = _exact(summary, prior, sampling, statistic, routes_for(summary.rank))
    else:
        found = _counted(
            summary, prior, sampling, statistic, rows if method == "permutation" else None
        )
    log_p, error = (jnp.where(y.any(), field, jnp.nan) for field in found)
    result = log_p if log else jnp.exp(log_p)
    if return_error:
        return result, error if log else error * lax.stop_gradient(result)
    return result


def checked_sampling(statistic: str, method: str, key: Any, draws: Any) -> Sampling:
    draws = checks.check_method(statistic, method, draws)
    return Sampling(checks.check_key(key, method), jnp.asarray(draws, jnp.int32))


@jax.jit
def _f_pvalue(y: Array, design: Array) -> Array:
    return jnp.where(y.any(), jnp.exp(log_f_pvalue(reduce_one(y, design)[0])), jnp.nan)


@own_settings()
def f_pvalue(y: ArrayLike, X: ArrayLike) -> Array:
    """The F-test's p-value. NaN if X has rank 0 or leaves no residual degrees of freedom."""
    return _f_pvalue(*_checked(y, X))
