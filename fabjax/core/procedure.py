"""The one procedure that turns summaries and a prior into p-values, for arrays, tables and
sweeps."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.backend.device import default_width
from fabjax.core.borrowed_df import with_slope_in_df
from fabjax.core.lanes import map_lanes
from fabjax.core.null.classical import log_f_tail
from fabjax.core.null.counting import own_statistic
from fabjax.core.null.counting.draws import counted_pvalue
from fabjax.core.null.counting.monte_carlo import count_hits
from fabjax.core.null.counting.permutation import count_permutation_hits
from fabjax.core.null.observed import Observation, PValue, log_pvalue, observe
from fabjax.core.null.tail import Sampling
from fabjax.core.priors.normal import HEDGE_SPREAD, AnyPrior
from fabjax.core.score.height import log_ratio
from fabjax.core.score.predictive import hedge_predictive, predict
from fabjax.core.score.scores import Score, in_pairs, make_score, without_constants
from fabjax.core.score.weights import is_varied
from fabjax.core.summaries import Rows, Summaries, unit_point, unmoderated, with_unlimited_df
from fabjax.errors import InputError
from fabjax.tree_utils import Tree, all_finite, choose, namespace, take
from fabjax.type_hints import NumPyOrJax


class Status(enum.IntEnum):
    """The codes in the `status` of `group_pvalues`. A group gets the last that applies.

    From NOTHING_TO_TEST on, its results are NaN.

    Attributes:
        OK: It has both tests.
        PERFECT_FIT: Its residuals are 0, so `p_f` is 0.
        NO_RESIDUAL_DF: It has a FAB test, and no F-test.
        NO_PRIOR: Its prior is NaN or cannot be used, so `p_fab` is the F-test's. If a traced prior
            has an indefinite cov or a negative weight, `p_fab` is NaN.
        NOTHING_TO_TEST: It has no rows, or the nuisance terms explain its tested columns.
        CONSTANT_RESPONSE: The nuisance terms explain its responses, or those are all 0.
        NOT_FINITE: A row that is not padding has a missing or infinite value, or its squares
            overflow, or float32 cannot tell the design's rank. Or your own statistic is NaN for
            this group, which keeps its `p_f`.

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
    """The result of `group_pvalues`: a pytree whose arrays have the summaries' leading axes.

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
    p_fab_error: Array
    p_f: Array
    log_lr: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TestPlan:
    """The options of a test, which all groups share."""

    sampling: Sampling
    hedge: Array | float | None = None  # The share of the weight for the diffuse g-prior.
    statistic: Any = dataclasses.field(default="fab", metadata={"static": True})
    """The name of a statistic, or the user's own function."""
    method: str = dataclasses.field(default="auto", metadata={"static": True})


def score_of(
    summaries: Summaries, prior: AnyPrior, statistic: str, hedge: Array | float | None = None
) -> Score:
    predictive = predict(summaries.factor, prior)
    if hedge is not None:
        predictive = hedge_predictive(predictive, hedge, summaries.rank)
    return make_score(predictive, summaries.n, summaries.rank, statistic)


@jax.custom_jvp
def _no_gradient(tree: Tree) -> Tree:
    return tree


@_no_gradient.defjvp
def _refuse_gradient(primals: tuple, tangents: tuple) -> tuple:
    raise InputError("A p-value that counts draws has no gradient. Use method='auto'.")


def _observations(summaries: Summaries, score: Score, needed: Array) -> tuple[Observation, ...]:
    """Give the observation whose tail is the p-value.

    A large mixture has two, of which at most one is needed: one on a few of its components, and one
    on them all.
    """
    point, rest = unit_point(summaries)
    score, _ = without_constants(score)
    if not (pairs := in_pairs(score)):
        return (observe(score, point, rest, needed),)
    enough = pairs.enough & (is_varied(score.predictive.onset) == 0)
    quick = observe(pairs.score, point, rest, needed & enough)
    return quick, observe(score, point, rest, needed & ~enough)


def _by_counting(seen: Observation, rows: Rows | None, plan: TestPlan) -> tuple[Array, PValue]:
    """Give the results of `pvalue_of` by counting Monte Carlo draws or permutations."""
    score, point, rest, rows = _no_gradient((seen.score, seen.point, seen.rest, rows))
    if plan.method == "permutation":
        hits = count_permutation_hits((score, rows, seen.needed), plan.sampling)
        draws = plan.sampling.draws
    else:
        hits, draws = count_hits((score, point, rest, seen.needed), plan.sampling)
    p, error = counted_pvalue(hits.astype(rest.dtype), draws.astype(rest.dtype))
    p = jnp.where(jnp.isfinite(seen.value), p, jnp.nan)
    return p, PValue(jnp.log(p), error / p)


def pvalue_of(
    summaries: Summaries, score: Score, plan: TestPlan, needed: Array | bool = True
) -> tuple[Array, PValue]:
    """Give p, and its logarithm with the relative error. No tail is computed unless `needed`."""

    def of_observation(seen: Observation) -> tuple[Array, PValue]:
        if plan.method != "auto":
            return _by_counting(seen, summaries.rows, plan)
        found = log_pvalue(seen, plan.sampling)
        return jnp.exp(found.log_p), found

    first, *others = _observations(summaries, score, jnp.asarray(needed))
    if not others:
        return of_observation(first)
    return choose(first.needed, of_observation(first), of_observation(*others))


def status_of(summaries: Summaries) -> Any:
    """Give the `Status` code that a group has if its prior can be used.

    The summaries hold NumPy or JAX arrays, for one group or for stacked ones.
    """
    effects, rss, n, rank = summaries.effects, summaries.rss, summaries.n, summaries.rank
    xp, own_rss = namespace(summaries), unmoderated(summaries).rss
    finite = all_finite((summaries.factor, effects, rss), rss.ndim)
    cases = {
        Status.PERFECT_FIT: rss == 0,
        Status.NO_RESIDUAL_DF: n == rank,
        Status.NOTHING_TO_TEST: rank == 0,
        Status.CONSTANT_RESPONSE: (rank > 0) & (own_rss == 0) & ~effects.any(-1),
        Status.NOT_FINITE: ~finite,
    }
    status = xp.zeros_like(rank)
    for code, applies in cases.items():
        status = xp.where(applies, code.value, status)
    return status


def stand_in(usable: NumPyOrJax, prior: AnyPrior) -> AnyPrior:
    """Give the prior if it is `usable`, and else a harmless one, so that no gradient meets NaN."""
    return choose(usable, prior, 1)


def _without_prior(summaries: Summaries, n: Array, rank: Array, status: Array) -> GroupPValues:
    """Give the results under the diffuse g-prior of mean 0, whose FAB test is the F-test."""
    point, rest = unit_point(summaries)
    log_p = log_f_tail(point, rest, n, rank)
    log_a = jnp.log1p(HEDGE_SPREAD * rest) - math.log1p(HEDGE_SPREAD)
    log_lr = -(n * log_a + rank * math.log1p(HEDGE_SPREAD)) / 2
    p, status = jnp.exp(log_p), jnp.maximum(status, Status.NO_PRIOR.value)
    return GroupPValues(p, log_p, 0 * lax.stop_gradient(p), p, log_lr, status)


def _by_own_statistic(
    summaries: Summaries, prior: AnyPrior, plan: TestPlan
) -> tuple[Array, PValue]:
    """Give the results of `pvalue_of` for the user's statistic."""
    summaries, prior = _no_gradient((summaries, prior))
    hits = own_statistic.count_own_hits(plan.statistic, summaries, prior, plan.sampling)
    p, error = counted_pvalue(hits, jnp.asarray(plan.sampling.draws, hits.dtype))
    return p, PValue(jnp.log(p), error / p)


def _test(summaries: Summaries, prior: AnyPrior, plan: TestPlan) -> GroupPValues:
    summaries = with_unlimited_df(summaries)
    status = status_of(summaries)
    # Harmless numbers stand in for unusable ones, so that no NaN reaches a gradient.
    testable = status < Status.NOTHING_TO_TEST.value
    blank = jax.tree.map(jnp.zeros_like, summaries)._replace(rss=jnp.ones_like(summaries.rss))
    summaries, has_prior = choose(testable, summaries, blank), all_finite(prior)
    prior = stand_in(has_prior, prior)

    score = fab_score = score_of(summaries, prior, "fab", plan.hedge)
    if plan.statistic != "fab" and not callable(plan.statistic):
        score = score_of(summaries, prior, plan.statistic, plan.hedge)
    log_lr = log_ratio(fab_score, summaries)
    has_prior &= jnp.isfinite(log_lr)
    if callable(plan.statistic):
        p, (log_p, error) = _by_own_statistic(summaries, prior, plan)
        # To use the F-test just when the statistic is NaN would be to choose a test by the data.
        keep = has_prior
        status = jnp.where(testable & keep & jnp.isnan(p), Status.NOT_FINITE.value, status)
    else:
        p, (log_p, error) = pvalue_of(summaries, score, plan, testable & has_prior)
        keep = has_prior & ~jnp.isnan(p)

    fallback = _without_prior(summaries, score.n, score.rank, status)
    found = GroupPValues(p, log_p, lax.stop_gradient(error * p), fallback.p_f, log_lr, status)
    found = choose(keep, found, fallback)
    undefined = jax.tree.map(lambda _: jnp.nan, found)._replace(status=status)
    return choose(testable, found, undefined)


def run_test(summaries: Summaries, prior: AnyPrior, plan: TestPlan) -> GroupPValues:
    """Give one group's FAB test and F-test. If its prior cannot be used, both are the F-test."""
    if summaries.own is None:
        return _test(summaries, prior, plan)
    return with_slope_in_df(_test, summaries, prior, plan)


def bytes_per_test(summaries: Summaries, priors: AnyPrior) -> int:
    """Estimate the working memory of one stacked group's test, apart from its null distribution."""
    one = jax.eval_shape(lambda each: predict(*take(each, 0)), (summaries.factor, priors))
    return 128 * (one.cov.size + 64)


def map_groups(
    function: Callable[[Summaries, AnyPrior], Tree],
    summaries: Summaries,
    priors: AnyPrior,
    width: int | None = None,
) -> Tree:
    """Map the function over stacked groups and their priors, `width` at a time.

    By default it takes as many at once as memory allows.
    """
    width = width or default_width(summaries, bytes_per_test(summaries, priors), most_on_cpu=2**14)
    return map_lanes(lambda pair: function(*pair), (summaries, priors), width)


def run_tests(summaries: Summaries, priors: AnyPrior, plan: TestPlan) -> GroupPValues:
    """Give `run_test` for each of some stacked groups."""
    test, width = functools.partial(run_test, plan=plan), plan.sampling.width
    if callable(plan.statistic) and not width:
        size = summaries.effects.shape[-1]
        lane_bytes = bytes_per_test(summaries, priors) + own_statistic.bytes_per_count(size)
        width = default_width(summaries, lane_bytes, own_statistic.CPU_WIDTH)
    return map_groups(test, summaries, priors, width)
