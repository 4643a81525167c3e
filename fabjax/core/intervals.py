"""A coefficient's confidence interval holds the null values that its FAB test accepts.

A held-out prior does not depend on the null value, so the test at each value is exact. A grid
finds the first and the last accepted value, and a search then closes in on each end.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from fabjax.backend.device import default_width
from fabjax.config import own_settings
from fabjax.core.lanes import map_lanes
from fabjax.core.numerics.beta import log_tails
from fabjax.core.numerics.elementary import epsilon, tiny
from fabjax.core.numerics.roots import Bracket, find_root
from fabjax.core.priors.normal import AnyPrior, mean_of, shifted
from fabjax.core.procedure import Status, TestPlan, bytes_per_test, run_test, stand_in, status_of
from fabjax.core.summaries import Summaries, with_unlimited_df
from fabjax.tree_utils import all_finite, choose, namespace
from fabjax.type_hints import NumPyOrJax

AROUND_ESTIMATE = np.array([-1.3, -1.0, -0.7, 0.0, 0.7, 1.0, 1.3]) + 1e-3
"""Points of the grid, in half-widths of the t interval. They avoid the estimate itself, where a
perfect fit has no test."""
TOWARDS_PRIOR = np.array([0.25, 0.5, 0.75, 1.0, 1.5])
"""Points of the grid, as shares of the way from the estimate to the prior's mean."""
TOLERANCE = {"float64": 1e-7, "float32": 1e-5}
"""The search for an end stops when log p is this close to log alpha."""
LEAST_EXCESS = -50.0
"""A floor under log(p / alpha) keeps the secant's steps from being minute."""
CPU_WIDTH = 128
"""A CPU searches for so many groups at once, and each takes the steps of the slowest."""
JUMP = 0.01
"""If log p at an end is further than this from log alpha, p jumps there."""


class Interval(NamedTuple):
    """The least and the greatest null value that the test accepts."""

    low: Array
    high: Array
    has_gap: Array  # Whether a value between the ends was found to be rejected.


class _Problem(NamedTuple):
    summaries: Summaries  # Those of y / scale.
    scale: Array
    prior: AnyPrior
    plan: TestPlan
    alpha: Array


def less_null(summaries: Summaries, scale: NumPyOrJax, null: NumPyOrJax) -> Summaries:
    """Turn the summaries of y / scale into those of a multiple of y - X null.

    Every positive multiple has the same test. The arrays are NumPy's or JAX's, for one group or for
    stacked ones.
    """
    xp = namespace(summaries, null)
    moved = (summaries.factor * null[..., None, :]).sum(-1)
    unit = xp.maximum(scale, xp.abs(moved).max(-1))  # Then no square can overflow.
    ratio = scale / unit
    effects = summaries.effects * ratio[..., None] - moved / unit[..., None]
    return summaries._replace(effects=effects, rss=summaries.rss * ratio**2)


@jax.jit
def _excess(problem: _Problem, null: Array) -> Array:
    """Give log(p / alpha) at this null value. It is positive where the test accepts."""
    summaries = less_null(problem.summaries, problem.scale, null[None])
    log_p = run_test(summaries, shifted(problem.prior, -null), problem.plan).log_p_fab
    # A perfect fit has no test at its estimate, and so does not reject it.
    log_p = jnp.where(jnp.isnan(log_p), 0, log_p)
    return jnp.maximum(log_p - jnp.log(problem.alpha), LEAST_EXCESS)


def _t_quantile(df: Array, alpha: Array) -> Array:
    """Give the value that |t| exceeds with probability alpha."""

    def excess(log_t: Array) -> Array:
        odds = jnp.exp(2 * log_t) / df
        half = jnp.full_like(df, 0.5)
        return log_tails(half, df / 2, odds / (1 + odds), 1 / (1 + odds))[1] - jnp.log(alpha)

    # It lies above the normal quantile, and the search steps upwards until it has passed it.
    ends = jnp.log(-ndtri(alpha / 2)) + np.array([-0.01, 0.1], alpha.dtype)
    start = Bracket(*ends, *jax.vmap(excess)(ends))
    return jnp.exp(find_root(excess, start, 1e3 * epsilon(alpha), jnp.array(True)))


def _estimate(problem: _Problem) -> Array:
    summaries = problem.summaries
    return summaries.effects[0] / summaries.factor[0, 0] * problem.scale


@jax.custom_jvp
def _accepted_ends(problem: _Problem) -> tuple[Array, Array]:
    """Give the least and the greatest accepted value, and whether any between is rejected."""
    summaries, estimate, dtype = problem.summaries, _estimate(problem), problem.alpha.dtype
    df, has_prior = (summaries.n - summaries.rank).astype(dtype), all_finite(problem.prior)
    standard_error = jnp.sqrt(summaries.rss / df) / jnp.abs(summaries.factor[0, 0]) * problem.scale
    half_width = _t_quantile(df, problem.alpha) * standard_error

    to_prior = jnp.where(has_prior, mean_of(problem.prior)[0] - estimate, 0)
    # The t interval of a perfect fit has no width, but the grid needs some.
    least = max(1e-9, 8 * epsilon(estimate)) * (jnp.abs(to_prior) + jnp.abs(estimate))
    step = jnp.maximum(jnp.maximum(half_width, least), tiny(estimate) ** 0.9)
    offsets = step * AROUND_ESTIMATE.astype(dtype), to_prior * TOWARDS_PRIOR.astype(dtype)
    grid = estimate + jnp.sort(jnp.concatenate(offsets))
    excess = functools.partial(_excess, problem)
    values = jax.vmap(excess)(grid)
    accepted, last = values > 0, len(grid) - 1
    inner = jnp.stack([accepted.argmax(), last - accepted[::-1].argmax()])

    def end(inner: Array, side: Array) -> Array:
        # If the grid's own end is accepted, the search goes on in the direction across the grid.
        beyond = (inner + side < 0) | (inner + side > last)
        older, newer = jnp.where(beyond, last - inner, inner), jnp.clip(inner + side, 0, last)
        start = Bracket(grid[older], grid[newer], values[inner], values[newer])
        return find_root(excess, start, TOLERANCE[dtype.name], has_prior & accepted.any())

    sides = jnp.array([-1, 1], inner.dtype)
    ends = jnp.where(accepted.any(), jax.vmap(end)(inner, sides), jnp.nan)
    has_gap = has_prior & accepted.any() & (accepted.sum() <= inner[1] - inner[0])
    return jnp.where(has_prior, ends, estimate + half_width * sides.astype(dtype)), has_gap


@_accepted_ends.defjvp
@own_settings()
def _accepted_ends_jvp(primals: tuple[_Problem], tangents: tuple[_Problem]) -> tuple:
    """Differentiate each end implicitly: it moves so that p stays at alpha there."""
    (problem,), (change,) = primals, tangents
    ends, has_gap = _accepted_ends(problem)
    has_prior = all_finite(problem.prior)
    _, in_mean = jax.jvp(
        lambda prior: mean_of(stand_in(has_prior, prior))[0], (problem.prior,), (change.prior,)
    )

    def end_change(end: Array) -> Array:
        at = jnp.where(jnp.isfinite(end), end, 0)
        excess, by_problem = jax.jvp(lambda problem: _excess(problem, at), (problem,), (change,))
        _, slope = jax.jvp(functools.partial(_excess, problem), (at,), (jnp.ones_like(at),))
        # The p-value jumps only at the mean of a prior whose cov is 0. An end there follows it.
        jumps, moves = jnp.abs(excess) > JUMP, jnp.isfinite(end) & (problem.summaries.rss > 0)
        smooth = -by_problem / jnp.where(jumps | (slope == 0), 1, slope)
        return jnp.where(moves, jnp.where(jumps, in_mean, smooth), 0)

    return (ends, has_gap), (jax.vmap(end_change)(ends), np.zeros((), jax.dtypes.float0))


def _interval(
    summaries: Summaries, scale: Array, prior: AnyPrior, plan: TestPlan, alpha: Array
) -> Interval:
    summaries = with_unlimited_df(summaries)
    sound = (status_of(summaries) != Status.NOT_FINITE.value) & (alpha > 0) & (alpha < 1)
    bounded = sound & (summaries.rank > 0) & (summaries.n > summaries.rank)
    # Harmless numbers stand in for those of a group that needs no search.
    harmless = jax.tree.map(jnp.ones_like, summaries)._replace(n=jnp.full_like(summaries.n, 9))
    summaries, scale = choose(bounded, (summaries, scale), (harmless, 1))
    problem = _Problem(summaries, scale, prior, plan, jnp.where(sound, alpha, 0.5))
    (low, high), has_gap = _accepted_ends(problem)
    # The search passes over a perfect fit's estimate, which is a value that no test can reject.
    estimate, perfect = _estimate(problem), summaries.rss == 0
    low = jnp.where(perfect & ~(low < estimate), estimate, low)
    high = jnp.where(perfect & ~(high > estimate), estimate, high)
    ends = choose(sound, choose(bounded, (low, high), (-jnp.inf, jnp.inf)), jnp.nan)
    return Interval(*ends, bounded & has_gap)


def run_intervals(
    summaries: Summaries, scale: NumPyOrJax, priors: AnyPrior, plan: TestPlan, alpha: Array
) -> Interval:
    """Give the interval of each of some stacked groups, whose summaries are those of y / scale."""
    interval = functools.partial(_interval, plan=plan, alpha=alpha)
    grid = len(AROUND_ESTIMATE) + len(TOWARDS_PRIOR)
    lane_bytes = grid * bytes_per_test(summaries, priors)
    width = plan.sampling.width or default_width(summaries, lane_bytes, CPU_WIDTH)
    return map_lanes(lambda group: interval(*group), (summaries, scale, priors), width)
