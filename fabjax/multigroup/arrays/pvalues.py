"""Each group's p-values and confidence interval."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array

from fabjax.config import array_function, seeded_key
from fabjax.core import checks
from fabjax.core.intervals import run_intervals
from fabjax.core.null.counting.own_statistic import OwnStatistic
from fabjax.core.null.tail import Sampling, routes_for
from fabjax.core.priors.checks import nan_if_improper
from fabjax.core.priors.normal import AnyPrior
from fabjax.core.procedure import GroupPValues, Status, TestPlan, run_tests
from fabjax.core.summaries import Summaries
from fabjax.errors import InputError
from fabjax.multigroup import checks as stack_checks
from fabjax.multigroup.checks import on_one_axis
from fabjax.multigroup.options import check_test
from fabjax.tree_utils import is_concrete
from fabjax.type_hints import MethodName, Number, StatisticName


@jax.jit
def _pvalues(summaries: Summaries, priors: AnyPrior, plan: TestPlan) -> GroupPValues:
    tests = functools.partial(run_tests, plan=plan)
    return on_one_axis(tests, summaries.rss.shape, summaries, priors)


def _unless_improper(found: GroupPValues, priors: AnyPrior) -> GroupPValues:
    """Make the FAB test NaN where a traced prior is not a distribution."""
    spoilt = nan_if_improper(jnp.ones_like(found.p_f), priors)
    return GroupPValues(
        found.p_fab * spoilt, found.log_p_fab * spoilt, found.p_fab_error * spoilt, found.p_f,
        found.log_lr * spoilt,
        jnp.maximum(found.status, Status.NO_PRIOR.value * jnp.isnan(spoilt)),
    )  # fmt: skip


@array_function
def group_pvalues(
    summaries: Summaries,
    priors: AnyPrior,
    method: MethodName = "auto",
    key: Array | None = None,
    draws: int | None = None,
    statistic: StatisticName | OwnStatistic = "fab",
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
        statistic: "fab", "afab", "cone" or "f", or your own `function(summaries, prior)` of one
            group, which is large against the null. That sees responses scaled to length 1, so its
            level is exact. Its p-value is by Monte Carlo, and needs a key. As under `jit`, the
            function is traced once, so a later change in a global that it reads is not seen.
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
    moderated = isinstance(summaries, Summaries) and summaries.own is not None
    options = check_test(
        statistic=statistic, method=method, draws=draws, hedge=hedge, moderate=moderated
    )
    if callable(statistic) and key is None:
        raise InputError("Your own statistic needs a key, such as key=jax.random.key(0).")
    key = checks.check_key(key, options.method)
    stack_checks.check_summaries(summaries)
    if method != "permutation":
        summaries = summaries._replace(rows=None)
    elif summaries.known is not None:
        raise InputError("method='permutation' needs rows, and estimates have none.")
    elif summaries.rows is None:
        raise InputError("method='permutation' needs the rows: summarise(..., keep_rows=True).")
    routes = routes_for(summaries.rank) if options.method == "auto" else ()
    width = stack_checks.check_batch_size(batch_size)
    sampling = Sampling(key, jnp.asarray(options.draws, jnp.int32), routes, width)
    summaries, checked = stack_checks.check_groups(summaries, priors)
    _, hedge = stack_checks.in_dtype_of(summaries, options.hedge)
    found = _pvalues(summaries, checked, TestPlan(sampling, hedge, statistic, options.method))
    return found if is_concrete(priors) else _unless_improper(found, priors)


@jax.jit
def _intervals(
    summaries: Summaries, priors: AnyPrior, plan: TestPlan, alpha: Array
) -> tuple[Array, Array]:
    def ends(summaries: Summaries, priors: AnyPrior) -> tuple[Array, Array]:
        found = run_intervals(summaries, jnp.ones_like(summaries.rss), priors, plan, alpha)
        return found.low, found.high

    return on_one_axis(ends, summaries.rss.shape, summaries, priors)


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
    options = check_test(statistic=statistic, hedge=hedge, intervals=True)
    width = stack_checks.check_batch_size(batch_size)
    stack_checks.check_summaries(summaries)
    if (size := summaries.factor.shape[-1]) != 1:
        raise InputError(
            f"An interval is for one coefficient, and these summaries have {size}. Give the other "
            "columns to summarise as nuisance."
        )
    alpha = stack_checks.check_one_alpha(alpha)
    summaries, checked = stack_checks.check_groups(summaries._replace(rows=None), priors)
    _, (alpha, hedge) = stack_checks.in_dtype_of(summaries, (alpha, options.hedge))
    sampling = Sampling(seeded_key(0), jnp.asarray(options.draws, jnp.int32), ("line",), width)
    ends = _intervals(summaries, checked, TestPlan(sampling, hedge, statistic), alpha)
    return nan_if_improper(ends, priors)
