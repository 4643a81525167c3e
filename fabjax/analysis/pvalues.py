"""This module calls `run_tests` on a table, in batches whose shapes do not depend on its size."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from fabjax.config import seeded_key
from fabjax.core.null.counting.own_statistic import OwnStatistic
from fabjax.core.null.rule.tail import RAYS
from fabjax.core.null.tail import Sampling, routes_for
from fabjax.core.priors.normal import AnyPrior, Mixture, Prior, mapped
from fabjax.core.procedure import (
    GroupPValues,
    TestPlan,
    run_tests,
    status_of,
)
from fabjax.core.summaries import Rows, Summaries, with_unlimited_df
from fabjax.core.variances import DiscreteVariance, VarianceModel
from fabjax.design.reduction import GroupedRows, group_rows
from fabjax.multigroup.learning import name_of
from fabjax.runtime.batches import Runner, padded
from fabjax.tree_utils import join, take

BATCH = 64
LIGHT_BATCH = 512
"""This is the batch size for one coefficient, or for Monte Carlo with a few, which shares draws."""
WIDE, WIDE_BATCH = 20, 4
"""Above `WIDE` coefficients a test is slow, so batches are small and hold little padding."""
LONG_RUNNING, LONG_RUNNING_PLAIN = 50, 5000
"""With this many groups, the tests repay a slower compilation.

The second number is for the cubature under one normal prior with one error variance.
"""
LEAST_ROWS = 32
"""Permuted rows are padded to a power of two, and to at least this."""
STAGES = {"auto": "P-values", "monte-carlo": "Monte Carlo", "permutation": "Permutations"}


@dataclasses.dataclass(frozen=True, eq=False)
class UserStatistic:
    """This holds the user's statistic for one analysis.

    It equals no other, so each analysis traces the function again, and sees its globals as they
    then are.
    """

    function: OwnStatistic

    def __call__(self, summaries: Summaries, prior: AnyPrior) -> Any:
        return self.function(summaries, prior)

    def __str__(self) -> str:
        return f"your function {name_of(self.function)}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """This describes a `TestPlan` in plain numbers."""

    statistic: Any = dataclasses.field(default="fab", metadata={"static": True})
    name: str = dataclasses.field(default="auto", metadata={"static": True})
    draws: Any = RAYS
    seed: Any = 0
    hedge: Any = None

    def plan(self, routes: tuple[str, ...], width: int | None = None) -> TestPlan:
        sampling = Sampling(seeded_key(self.seed), self.draws.astype(np.int32), routes, width)
        return TestPlan(sampling, self.hedge, self.statistic, self.name)


Batch = tuple[Summaries, AnyPrior]


def _tests(batch: Batch, method: Method, *, routes: tuple[str, ...]) -> GroupPValues:
    return run_tests(*batch, method.plan(routes))


def _is_one_normal(priors: AnyPrior) -> bool:
    """Tell whether the prior has one part and one value of the error variance."""
    return isinstance(priors, Prior) and not isinstance(priors.variance, VarianceModel)


def _cpu_batch(summaries: Summaries, priors: AnyPrior, method: Method) -> int:
    """Choose how many groups a CPU tests in one batch."""
    count, size = summaries.effects.shape
    if callable(method.statistic):
        return BATCH
    if count == 1 and (size > 8 or method.name != "auto"):
        return 1
    if size > WIDE and method.name == "auto":
        return WIDE_BATCH
    if summaries.rows:
        return BATCH if summaries.rows.residuals.shape[1] <= 256 else 1
    simple = _is_one_normal(priors) and method.name == "monte-carlo" and size <= 8
    return LIGHT_BATCH if simple or size == 1 else BATCH


def _is_long_running(ranks: np.ndarray, priors: AnyPrior, routes: tuple[str, ...]) -> bool:
    """Tell whether the tests are enough work to repay a slower compilation."""
    plain = _is_one_normal(priors) and routes == ("line", "cubature")
    return routes != ("line",) and len(ranks) >= (LONG_RUNNING_PLAIN if plain else LONG_RUNNING)


def _with_third_column(summaries: Summaries, priors: AnyPrior) -> tuple[Summaries, AnyPrior]:
    """Pad two coefficients to three.

    The cubature works in three dimensions, so two coefficients then need no program of their own.
    """
    factor, effects = padded((padded(summaries.factor, 3, 2), summaries.effects), 3, 1)
    return summaries._replace(factor=factor, effects=effects), mapped(priors, np.eye(3, 2))


def without_unused(priors: AnyPrior) -> AnyPrior:
    """Drop each part of a mixture, and each value of the variance, that no group gives weight.

    They would cost time even though their weight is 0.
    """

    def in_use(weights: Any) -> np.ndarray:
        return (weights > 0).any(0) if (weights > 0).any() else np.arange(weights.shape[1]) == 0

    if isinstance(priors, Mixture):
        used = in_use(priors.weights)
        parts = map(without_unused, itertools.compress(priors.priors, used))
        return Mixture(tuple(parts), priors.weights[:, used])
    if isinstance(priors.variance, DiscreteVariance):
        variance = take(priors.variance, (..., in_use(priors.variance.weights)))
        return dataclasses.replace(priors, variance=variance)
    return priors


def find_pvalues(
    summaries: Summaries, priors: AnyPrior, method: Method, runner: Runner, ranks: Any = None
) -> GroupPValues:
    """Test these groups with a program that serves these `ranks`, by default their own."""
    ranks = summaries.rank if ranks is None else ranks
    summaries = with_unlimited_df(summaries)
    summaries = summaries._replace(n=summaries.n.astype(float))  # One program serves any df.
    routes = routes_for(np.append(ranks, [1])) if method.name == "auto" else ()
    if "cubature" in routes and summaries.effects.shape[1] == 2:
        summaries, priors = _with_third_column(summaries, priors)
    # Groups of one size share their draws, and are best kept in one batch.
    order = np.arange(len(summaries.n)) if routes else np.argsort(summaries.n)
    found = runner.in_batches(
        _tests,
        take((summaries, priors), order),
        method,
        size=_cpu_batch(summaries, priors, method),
        stage=STAGES[method.name],
        long_running=_is_long_running(ranks, priors, routes),
        routes=routes,
    )
    return take(found, np.argsort(order))


def _rows_by_width(data: GroupedRows) -> Iterator[tuple[np.ndarray, Rows]]:
    """Yield the positions and rows of the groups that are padded to the same number of rows."""
    buckets: dict[int, list[tuple[np.ndarray, Rows]]] = {}
    for groups, rows in group_rows(data):
        width = max(1 << (rows.residuals.shape[1] - 1).bit_length(), LEAST_ROWS)
        basis, nuisance, residuals = padded((rows.basis, rows.nuisance, rows.residuals), width, -1)
        rows = rows._replace(basis=basis, nuisance=nuisance, residuals=residuals)
        buckets.setdefault(width, []).append((groups, rows))
    return map(join, buckets.values())


def table_pvalues(
    data: GroupedRows, summaries: Summaries, priors: AnyPrior, method: Method, runner: Runner
) -> GroupPValues:
    """Test every group by any method. Only permutations need the rows in `data`."""
    priors = without_unused(priors)
    if method.name != "permutation":
        return find_pvalues(summaries, priors, method, runner)
    found = GroupPValues._make([*np.full((5, data.groups), np.nan), status_of(summaries)])
    for groups, rows in _rows_by_width(data):
        some = take(summaries, groups)._replace(rows=rows)
        part = find_pvalues(some, take(priors, groups), method, runner)
        for field, values in zip(found, part, strict=True):
            field[groups] = values
    return found
