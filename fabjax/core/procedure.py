"""From summaries and a prior to p-values: the one procedure for arrays, tables and sweeps."""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.classical import log_f_tail
from fabjax.core.fusing import decided, settle
from fabjax.core.lanes import default_width, map_lanes
from fabjax.core.null.counting import counted_pvalue
from fabjax.core.null.monte_carlo import count_hits
from fabjax.core.null.observed import Observation, PValue, log_pvalue, observe, tail_beyond
from fabjax.core.null.permutation import count_permutation_hits
from fabjax.core.null.tail import Sampling
from fabjax.core.predictive import hedge_predictive, predict
from fabjax.core.priors import HEDGE_SPREAD, AnyPrior
from fabjax.core.pruning import in_pairs
from fabjax.core.score import Score, log_ratio, make_score, without_constants
from fabjax.core.summaries import Rows, Summaries, unit_point, with_unlimited_df
from fabjax.core.weights import is_varied
from fabjax.errors import InputError
from fabjax.trees import all_finite, choose, namespace, take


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


class OpenTest(NamedTuple):
    """One group's test, as far as it goes without the null distribution."""

    rows: Rows | None
    status: Array
    """Whatever the prior."""
    has_prior: Array
    log_lr: Array
    seen: tuple[Observation, ...]


Tails = tuple[PValue, ...]
"""The `tail_beyond` each observation of an open test."""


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


def _observations(summaries: Summaries, score: Score, needed: Array) -> tuple[Observation, ...]:
    """One, or for a large mixture two, of which at most one is needed."""
    (point, rest), score = unit_point(summaries), without_constants(score)[0]
    if not (pairs := in_pairs(score)):
        return (observe(score, point, rest, needed),)
    enough = pairs.enough & (is_varied(score.predictive.onset) == 0)
    quick = observe(pairs.score, point, rest, needed & enough)
    return quick, observe(score, point, rest, needed & ~enough)


def _by_counting(seen: Observation, rows: Rows | None, plan: TestPlan) -> tuple[Array, PValue]:
    score, point, rest, rows = _no_gradient((seen.score, seen.point, seen.rest, rows))
    if plan.method == "permutation":
        hits = count_permutation_hits((score, rows, seen.needed), plan.sampling)
    else:
        hits = count_hits((score, point, rest, seen.needed), plan.sampling)
    p, error = counted_pvalue(hits.astype(rest.dtype), plan.sampling.draws.astype(rest.dtype))
    p = jnp.where(jnp.isfinite(seen.value), p, jnp.nan)
    return p, PValue(jnp.log(p), error / p)


def _pvalue(
    seen: tuple[Observation, ...], rows: Rows | None, plan: TestPlan, known: Tails | None = None
) -> tuple[Array, PValue]:
    def of_one(index: int) -> tuple[Array, PValue]:
        if plan.method != "auto":
            return _by_counting(seen[index], rows, plan)
        tail = tail_beyond(seen[index], plan.sampling)
        tail = jax.tree.map(jnp.add, tail, known[index]) if known else tail
        found = log_pvalue(seen[index], tail)
        return jnp.exp(found.log_p), found

    return of_one(0) if len(seen) == 1 else choose(seen[0].needed, of_one(0), of_one(1))


def pvalue_of(summaries: Summaries, score: Score, plan: TestPlan) -> tuple[Array, PValue]:
    """p, and its logarithm with the relative error."""
    return _pvalue(_observations(summaries, score, jnp.array(True)), summaries.rows, plan)


def status_of(summaries: Summaries) -> Any:
    """For one group or stacked ones, in NumPy or JAX, if each has a prior."""
    factor, effects, rss, n, rank = summaries[:5]
    xp = namespace(summaries)
    finite = all_finite((factor, effects, rss), rss.ndim)
    cases = {
        Status.PERFECT_FIT: rss == 0,
        Status.NO_RESIDUAL_DF: n == rank,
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


def open_test(summaries: Summaries, prior: AnyPrior, plan: TestPlan) -> OpenTest:
    summaries = with_unlimited_df(summaries)
    status = status_of(summaries)
    testable = decided(status < Status.NOTHING_TO_TEST.value)
    blank = jax.tree.map(jnp.zeros_like, summaries)._replace(rss=jnp.ones_like(summaries.rss))
    summaries, has_prior = choose(testable, summaries, blank), decided(all_finite(prior))
    prior = stand_in(has_prior, prior)
    score = full = score_of(summaries, prior, "fab", plan.hedge)
    if plan.statistic != "fab":
        score = score_of(summaries, prior, plan.statistic, plan.hedge)
    log_lr = settle(log_ratio(full, summaries))
    has_prior &= jnp.isfinite(log_lr)
    seen = _observations(summaries, score, testable & has_prior)
    return OpenTest(summaries.rows, status, has_prior, log_lr, seen)


def close_test(test: OpenTest, plan: TestPlan, known: Tails | None = None) -> GroupPValues:
    """`known` holds the tails by any routes that the plan leaves out."""
    rows, status, has_prior, log_lr, seen = test
    p, (log_p, error) = _pvalue(seen, rows, plan, known)
    point, rest, n, rank = seen[0].point, seen[0].rest, seen[0].score.n, seen[0].score.rank
    log_p_f, has_prior = log_f_tail(point, rest, n, rank), has_prior & ~jnp.isnan(p)

    # Without a prior, the diffuse g-prior of mean 0 stands in. Its test is the F-test.
    p_f = jnp.exp(log_p_f)
    shrunk = jnp.log1p(HEDGE_SPREAD * rest) - math.log1p(HEDGE_SPREAD)
    diffuse = -(n * shrunk + rank * math.log1p(HEDGE_SPREAD)) / 2
    p, log_p, error, log_lr = choose(
        has_prior,
        (p, log_p, lax.stop_gradient(error * p), log_lr),
        (p_f, log_p_f, 0 * lax.stop_gradient(p_f), diffuse),
    )
    numbers = choose(status < Status.NOTHING_TO_TEST.value, (p, log_p, error, p_f, log_lr), jnp.nan)
    status = jnp.where(has_prior, status, jnp.maximum(status, Status.NO_PRIOR.value))
    return GroupPValues(*numbers, status)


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

    def run(group: Summaries, prior: AnyPrior) -> GroupPValues:
        return close_test(open_test(group, prior, plan), plan)

    return map_groups(run, summaries, priors, plan.sampling.width)
