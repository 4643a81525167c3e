"""From summaries and a prior to p-values: the one procedure for arrays, tables and sweeps."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.classical import log_f_pvalue
from fabjax.core.lanes import default_width, map_lanes
from fabjax.core.null.counting import counted_pvalue
from fabjax.core.null.monte_carlo import count_hits
from fabjax.core.null.permutation import count_permutation_hits
from fabjax.core.null.tail import PValue, Sampling, log_pvalue
from fabjax.core.predictive import hedge_predictive, predict
from fabjax.core.priors import HEDGE_SPREAD, AnyPrior
from fabjax.core.score import Score, height, in_pairs, log_ratio, make_score
from fabjax.core.summaries import Summaries, unit_point, with_unlimited_df
from fabjax.errors import InputError
from fabjax.trees import all_finite, choose, namespace, take

FEW_PAIRS = 4
"""A fitted mixture has room for many components, and mostly uses no more than so many pairs."""


class Status(enum.IntEnum):
    """The codes in the `status` of `group_pvalues`. A group gets the last that applies.

    From NOTHING_TO_TEST on, its results are NaN.

    Attributes:
        OK: It has both tests.
        PERFECT_FIT: Its residuals are 0, so `p_f` is 0.
        NO_RESIDUAL_DF: It has a FAB test, and no F-test.
        NO_PRIOR: Its prior is NaN or cannot be used, so `p_fab` is the F-test's.
        NOTHING_TO_TEST: It has no rows, or the nuisance terms explain its tested columns.
        CONSTANT_RESPONSE: The nuisance terms explain its responses, or those are all 0.
        NOT_FINITE: A row that is not padding has a missing or infinite value, or its squares
            overflow.

    >>> fabjax.Status(0).name
    'OK'
    """

    OK = 0
    PERFECT_FIT = 1
    NO_RESIDUAL_DF = 2
    NO_PRIOR = 3
    NOTHING_TO_TEST = 4
    CONSTANT_RESPONSE = 5
    NOT_FINITE = 6


class GroupPValues(NamedTuple):
    """The result of `group_pvalues`. A pytree, whose arrays have the summaries' leading axes.

    Attributes:
        p_fab, log_p_fab, p_fab_error: The FAB p-value, its logarithm and its numerical error.
        p_f: The F-test's p-value.
        log_lr: The log likelihood ratio under the group's prior. The ratio is an e-value.
        status: The code of a `Status`.

    >>> summaries = fabjax.summarise([[1.2, 0.4, 1.9, 0.7], [0.0, 0.0, 0.0, 0.0]], [[1.0]] * 4)
    >>> found = fabjax.group_pvalues(summaries, fabjax.Prior([1.0], [[0.5]], 1.0))
    >>> [fabjax.Status(code).name for code in found.status.tolist()]
    ['OK', 'CONSTANT_RESPONSE']
    """

    p_fab: Array
    log_p_fab: Array
    """It never underflows."""
    p_fab_error: Array
    """A bound for quadrature, and a standard error for sampling."""
    p_f: Array
    log_lr: Array
    status: Array
    """The code of a `Status`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TestPlan:
    sampling: Sampling
    hedge: Any = None
    statistic: str = dataclasses.field(default="fab", metadata={"static": True})
    method: str = dataclasses.field(default="auto", metadata={"static": True})


def score_of(summaries: Summaries, prior: AnyPrior, statistic: str, hedge: Any = None) -> Score:
    predictive = predict(summaries.factor, prior)
    if hedge is not None:
        predictive = hedge_predictive(predictive, hedge, summaries.rank)
    return make_score(predictive, summaries.n, summaries.rank, statistic)


@jax.custom_jvp
def _no_gradient(tree: Any) -> Any:
    return tree


@_no_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise InputError("A p-value that counts draws has no gradient. Use method='auto'.")


def pvalue_of(
    summaries: Summaries, score: Score, plan: TestPlan, needed: Array
) -> tuple[Array, PValue]:
    """p, and its logarithm with the relative error. They mean nothing unless `needed`."""
    if len(score.predictive.parts) <= FEW_PAIRS or len(score.offset) <= 4 * FEW_PAIRS:
        return _pvalue_of(summaries, score, plan, needed)
    fewer, enough = in_pairs(score, FEW_PAIRS)
    quick = _pvalue_of(summaries, fewer, plan, needed & enough)
    return choose(enough, quick, _pvalue_of(summaries, score, plan, needed & ~enough))


def _pvalue_of(
    summaries: Summaries, score: Score, plan: TestPlan, needed: Array
) -> tuple[Array, PValue]:
    point, rest = unit_point(summaries)
    if plan.method == "auto":
        found = log_pvalue(score, point, rest, plan.sampling, needed)
        return jnp.exp(found.log_p), found
    score, point, rest, rows = _no_gradient((score, point, rest, summaries.rows))
    if plan.method == "permutation":
        hits = count_permutation_hits((score, rows, needed), plan.sampling)
    else:
        hits = count_hits((score, point, rest, needed), plan.sampling)
    p, error = counted_pvalue(hits.astype(rest.dtype), plan.sampling.draws.astype(rest.dtype))
    p = jnp.where(jnp.isfinite(height(score, point, rest).value), p, jnp.nan)
    return p, PValue(jnp.log(p), error / p)


def status_of(summaries: Summaries, has_prior: Any = True) -> Any:
    """For one group or stacked ones, in NumPy or JAX."""
    factor, effects, rss, n, rank = summaries[:5]
    xp = namespace(summaries, has_prior)
    finite = all_finite((factor, effects, rss), rss.ndim)
    cases = {
        Status.PERFECT_FIT: rss == 0,
        Status.NO_RESIDUAL_DF: n == rank,
        Status.NO_PRIOR: ~xp.asarray(has_prior),
        Status.NOTHING_TO_TEST: rank == 0,
        Status.CONSTANT_RESPONSE: (rank > 0) & (rss == 0) & ~effects.any(-1),
        Status.NOT_FINITE: ~finite,
    }
    status = xp.zeros_like(rank)
    for code, applies in cases.items():
        status = xp.where(applies, code.value, status)
    return status


def stand_in(usable: Array, prior: AnyPrior) -> AnyPrior:
    """The prior, or else a harmless one of its shape, so that no NaN reaches a gradient."""
    return choose(usable, prior, 1)


def _run_test(summaries: Summaries, prior: AnyPrior, plan: TestPlan) -> GroupPValues:
    summaries = with_unlimited_df(summaries)
    given, testable = summaries, status_of(summaries) < Status.NOTHING_TO_TEST.value
    blank = jax.tree.map(jnp.zeros_like, summaries)._replace(rss=jnp.ones_like(summaries.rss))
    summaries, has_prior = choose(testable, summaries, blank), all_finite(prior)
    prior = stand_in(has_prior, prior)
    score = full = score_of(summaries, prior, "fab", plan.hedge)
    if plan.statistic != "fab":
        score = score_of(summaries, prior, plan.statistic, plan.hedge)
    log_lr, log_p_f = log_ratio(full, summaries), log_f_pvalue(summaries)
    has_prior &= jnp.isfinite(log_lr)
    p, (log_p, error) = pvalue_of(summaries, score, plan, testable & has_prior)
    has_prior &= ~jnp.isnan(p)

    # Without a prior, the diffuse g-prior of mean 0 stands in. Its test is the F-test.
    rest, p_f = unit_point(summaries)[1], jnp.exp(log_p_f)
    n, rank = (count.astype(rest.dtype) for count in (summaries.n, summaries.rank))
    shrunk = jnp.log1p(HEDGE_SPREAD * rest) - math.log1p(HEDGE_SPREAD)
    diffuse = -(n * shrunk + rank * math.log1p(HEDGE_SPREAD)) / 2
    p, log_p, error, log_lr = choose(
        has_prior,
        (p, log_p, lax.stop_gradient(error * p), log_lr),
        (p_f, log_p_f, 0 * lax.stop_gradient(p_f), diffuse),
    )
    numbers = choose(testable, (p, log_p, error, p_f, log_lr), jnp.nan)
    return GroupPValues(*numbers, status_of(given, has_prior))


def map_groups(
    function: Callable[[Summaries, AnyPrior], Any],
    summaries: Summaries,
    priors: AnyPrior,
    width: int | None = None,
) -> Any:
    """Over stacked groups and their priors, by default as many at once as memory allows."""
    one = jax.eval_shape(lambda each: predict(*take(each, 0)), (summaries.factor, priors))
    width = width or default_width(128 * (one.cov.size + 64), on_cpu=2**14)
    return map_lanes(lambda pair: function(*pair), (summaries, priors), width)


def run_tests(summaries: Summaries, priors: AnyPrior, plan: TestPlan) -> GroupPValues:
    """The FAB test and the F-test of each of some stacked groups."""
    return map_groups(
        functools.partial(_run_test, plan=plan), summaries, priors, plan.sampling.width
    )
