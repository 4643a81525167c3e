"""Run a table's tests and intervals, in batches whose shapes do not depend on its size."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.config import seeded_key
from fabjax.core.intervals import Interval, less_null, run_intervals
from fabjax.core.null.counting.own_statistic import OwnStatistic
from fabjax.core.null.rule.tail import RAYS
from fabjax.core.null.tail import Sampling, routes_for
from fabjax.core.priors.normal import AnyPrior, Mixture, Prior, mapped, shifted
from fabjax.core.procedure import GroupPValues, TestPlan, run_tests, status_of
from fabjax.core.summaries import Rows, Summaries, with_unlimited_df
from fabjax.core.variances import DiscreteVariance, VarianceModel
from fabjax.design.reduction import GroupedRows, group_rows
from fabjax.multigroup.options import TestOptions
from fabjax.runtime.batches import BATCH, HEAVY_BATCH, LIGHT_BATCH, Runner, padded
from fabjax.tree_utils import all_finite, join, take

LEAST_ROWS = 32
"""Permuted rows are padded to a power of two, and to at least this."""
STAGES = {"auto": "P-values", "monte-carlo": "Monte Carlo", "permutation": "Permutations"}


class GroupsWithPriors(NamedTuple):
    """The summaries of y / scale and the priors, stacked and in the same coordinates."""

    summaries: Summaries
    scale: np.ndarray
    priors: AnyPrior
    """NaN for a group that has no prior."""

    @property
    def usable(self) -> np.ndarray:
        return all_finite(self.priors, 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """A `TestPlan` in plain numbers, from which the compiled program makes its key."""

    statistic: str | OwnStatistic = dataclasses.field(default="fab", metadata={"static": True})
    name: str = dataclasses.field(default="auto", metadata={"static": True})
    draws: int = RAYS
    seed: int = 0
    hedge: float | None = None

    @classmethod
    def of(cls, options: TestOptions, name: str | None = None) -> Self:
        """Take the test from checked options. A `name` replaces that of their method."""
        return cls(
            options.statistic, name or options.method, options.draws, options.seed, options.hedge
        )

    def plan(self, routes: tuple[str, ...]) -> TestPlan:
        sampling = Sampling(seeded_key(self.seed), jnp.asarray(self.draws, jnp.int32), routes)
        return TestPlan(sampling, self.hedge, self.statistic, self.name)


def table_pvalues(
    data: GroupedRows, summaries: Summaries, priors: AnyPrior, method: Method, runner: Runner
) -> GroupPValues:
    """Test every group by any method. Only permutations need the rows in `data`."""
    priors = _without_unused(priors)
    if method.name != "permutation":
        return find_pvalues(summaries, priors, method, runner)
    found = GroupPValues._make([*np.full((5, data.groups), np.nan), status_of(summaries)])
    for groups, rows in _rows_by_width(data):
        some = take(summaries, groups)._replace(rows=rows)
        part = find_pvalues(some, take(priors, groups), method, runner)
        for field, values in zip(found, part, strict=True):
            field[groups] = values
    return found


def find_pvalues(
    summaries: Summaries,
    priors: AnyPrior,
    method: Method,
    runner: Runner,
    ranks: np.ndarray | None = None,
) -> GroupPValues:
    """Test these groups with a program that serves these `ranks`, by default their own."""
    ranks = summaries.rank if ranks is None else ranks
    summaries = _for_any_df(summaries)
    routes = routes_for(np.append(ranks, [1])) if method.name == "auto" else ()
    if "cubature" in routes and summaries.effects.shape[1] == 2:
        # The cubature works in three dimensions, so two coefficients can share that program.
        factor, effects = padded((padded(summaries.factor, 3, 2), summaries.effects), 3, 1)
        summaries = summaries._replace(factor=factor, effects=effects)
        priors = mapped(priors, np.eye(3, 2))
    # Groups of one size share their draws, and are best kept in one batch.
    order = np.arange(len(summaries.n)) if routes else np.argsort(summaries.n)
    found = runner.in_batches(
        _tests,
        take((summaries, priors), order),
        method,
        size=_batch_size(summaries, priors, method),
        quick=routes == ("line",),
        stage=STAGES[method.name],
        routes=routes,
    )
    return take(found, np.argsort(order))


def _tests(
    batch: tuple[Summaries, AnyPrior], method: Method, *, routes: tuple[str, ...]
) -> GroupPValues:
    return run_tests(*batch, method.plan(routes))


def _for_any_df(summaries: Summaries) -> Summaries:
    """Let one program serve df that are whole, fractional or unlimited."""
    summaries = with_unlimited_df(summaries)
    return summaries._replace(n=summaries.n.astype(float))


def _batch_size(summaries: Summaries, priors: AnyPrior, method: Method) -> int:
    count, size = summaries.effects.shape
    if callable(method.statistic):
        return BATCH
    if count == 1 and (size > 8 or method.name != "auto"):
        return 1
    if method.name == "permutation":
        return BATCH if summaries.rows.residuals.shape[1] <= 256 else 1
    if method.name == "auto" and size > 20:
        return HEAVY_BATCH
    # Under one normal prior, most of Monte Carlo's cost is in the draws, which a batch shares.
    one_normal = isinstance(priors, Prior) and not isinstance(priors.variance, VarianceModel)
    shares_work = method.name == "monte-carlo" and one_normal and size <= 8
    return LIGHT_BATCH if shares_work or size == 1 else BATCH


def _without_unused(priors: AnyPrior) -> AnyPrior:
    """Save time by dropping a mixture's parts, and a variance's values, that never have weight."""

    def in_use(weights: Any) -> np.ndarray:
        return (weights > 0).any(0) if (weights > 0).any() else np.arange(weights.shape[1]) == 0

    if isinstance(priors, Mixture):
        used = in_use(priors.weights)
        parts = map(_without_unused, itertools.compress(priors.priors, used))
        return Mixture(tuple(parts), priors.weights[:, used])
    if isinstance(priors.variance, DiscreteVariance):
        variance = take(priors.variance, (..., in_use(priors.variance.weights)))
        return dataclasses.replace(priors, variance=variance)
    return priors


def _rows_by_width(data: GroupedRows) -> Iterator[tuple[np.ndarray, Rows]]:
    """Yield the positions and rows of the groups that are padded to the same number of rows."""
    buckets: dict[int, list[tuple[np.ndarray, Rows]]] = {}
    for groups, rows in group_rows(data):
        width = max(1 << (rows.residuals.shape[1] - 1).bit_length(), LEAST_ROWS)
        basis, nuisance, residuals = padded((rows.basis, rows.nuisance, rows.residuals), width, -1)
        rows = rows._replace(basis=basis, nuisance=nuisance, residuals=residuals)
        buckets.setdefault(width, []).append((groups, rows))
    return map(join, buckets.values())


def f_statistics(summaries: Summaries) -> np.ndarray:
    """Give each group's F statistic. It is infinite for a perfect fit, and NaN if undefined."""
    df = summaries.n - summaries.rank
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (summaries.effects**2).sum(-1) / summaries.rank / (summaries.rss / df)
    return np.where((df > 0) & (summaries.rank > 0), ratio, np.nan)


def pvalues_at(
    groups: GroupsWithPriors, options: TestOptions, position: int, shifts: np.ndarray
) -> np.ndarray:
    """Give one group's FAB p-value of theta = shift, for each row of `shifts`."""
    groups = groups._replace(priors=_without_unused(groups.priors))
    summaries, scale, priors = take(groups, np.full(len(shifts), position))
    summaries, priors = less_null(summaries, scale, shifts), shifted(priors, -shifts)
    method, ranks = Method.of(options, "auto"), groups.summaries.rank
    return np.exp(find_pvalues(summaries, priors, method, Runner(), ranks).log_p_fab)


def single_estimates(groups: GroupsWithPriors) -> tuple[np.ndarray, np.ndarray]:
    """Give each group's least-squares estimate of one coefficient, and its standard error."""
    summaries = groups.summaries
    slope = np.where(summaries.rank > 0, summaries.factor[:, 0, 0], np.nan) / groups.scale
    sd = np.sqrt(summaries.rss / np.maximum(summaries.n - summaries.rank, 1))
    return summaries.effects[:, 0] / slope, sd / np.abs(slope)


def _fab_intervals(batch: GroupsWithPriors, method: Method, alpha: Array) -> Interval:
    return run_intervals(batch.summaries, batch.scale, batch.priors, method.plan(("line",)), alpha)


def find_intervals(
    groups: GroupsWithPriors, options: TestOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the ends of the FAB and t intervals, each of shape (2, groups), and which have gaps."""
    from scipy.special import stdtrit

    summaries, (estimate, error) = _for_any_df(groups.summaries), single_estimates(groups)
    df, sides = summaries.n - summaries.rank, np.array([[-1], [1]])
    half = -stdtrit(np.maximum(df, 1), options.alpha / 2) * error
    usual = np.where((summaries.rank > 0) & (df > 0), estimate + sides * half, sides * np.inf)
    stacked = GroupsWithPriors(summaries, groups.scale, _without_unused(groups.priors))
    found = Runner().in_batches(_fab_intervals, stacked, Method.of(options, "auto"), options.alpha)
    # Without a prior the two intervals are one, and must not differ in their last digits.
    return np.where(groups.usable, [found.low, found.high], usual), usual, found.has_gap
