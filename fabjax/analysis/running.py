"""`run_tests` on a table's NumPy arrays, in batches whose shapes owe nothing to its size."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from fabjax.core.lanes import map_lanes
from fabjax.core.null.observed import Observation, PValue, tail_beyond
from fabjax.core.null.rule import RAYS
from fabjax.core.null.tail import Sampling, routes_for
from fabjax.core.priors import AnyPrior, Mixture, Prior, mapped
from fabjax.core.procedure import (
    GroupPValues,
    OpenTest,
    Tails,
    TestPlan,
    close_test,
    open_test,
    run_tests,
    status_of,
)
from fabjax.core.summaries import Rows, Summaries, with_unlimited_df
from fabjax.core.variances import VARIANCE_MODELS, DiscreteVariance
from fabjax.core.variances.base import SmoothVarianceModel
from fabjax.design.reduction import GroupedRows, group_rows
from fabjax.runtime.batches import Program, Runner, batch_size, padded, run_all
from fabjax.settings import seeded_key
from fabjax.trees import join, take

BATCH = 64
LIGHT_BATCH = 512
"""For a single coefficient, or for Monte Carlo with a few, where a batch shares its draws."""
WIDE, WIDE_BATCH = 20, 4
"""A batch's scores are held between programs. Above so many coefficients they are large."""
HOT, HOT_PLAIN = 50, 5000
"""Numbers of groups. The second is for the cubature under one normal with one variance."""
LEAST_ROWS = 32
"""Permuted rows are padded to a power of two, and to at least this."""
STAGES = {"auto": "P-values", "monte-carlo": "Monte Carlo", "permutation": "Permutations"}
FORESEEN = {"constant": None} | {
    name: model for name, model in VARIANCE_MODELS.items() if issubclass(model, SmoothVarianceModel)
}
"""The variance models whose shapes are known before they are fitted."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """A `TestPlan` in plain numbers."""

    statistic: str = dataclasses.field(default="fab", metadata={"static": True})
    name: str = dataclasses.field(default="auto", metadata={"static": True})
    draws: Any = RAYS
    seed: Any = 0
    hedge: Any = None

    def plan(self, routes: tuple[str, ...], width: int | None = None) -> TestPlan:
        sampling = Sampling(seeded_key(self.seed), self.draws.astype(np.int32), routes, width)
        return TestPlan(sampling, self.hedge, self.statistic, self.name)


Batch = tuple[Summaries, AnyPrior]


def _tests(batch: Batch, method: Method, *, routes: Any) -> GroupPValues:
    return run_tests(*batch, method.plan(routes))


def _opened(batch: Batch, method: Method, *, width: int) -> OpenTest:
    return map_lanes(lambda pair: open_test(pair[0], pair[1], method.plan(())), batch, width)


def _tails(seen: tuple[Observation, ...], method: Method, *, routes: Any) -> Tails:
    beyond = partial(tail_beyond, sampling=method.plan(routes, 1).sampling)
    return tuple(map_lanes(beyond, each, 1) for each in seen)


def _closed(tests: OpenTest, known: Tails, method: Method, *, width: int) -> GroupPValues:
    plan = method.plan(("line",), 1)
    return map_lanes(lambda pair: close_test(pair[0], plan, pair[1]), (tests, known), width)


def _compiled_tests(
    blank: Batch, method: Method, routes: tuple[str, ...], hot: bool
) -> Callable[[Batch], GroupPValues]:
    """With a costly route a CPU takes three programs, so that one compiles as the next is traced.

    Only the second is much work, so the others are built for a short wait unless it is `hot`.
    """
    costly = tuple(name for name in routes if name != "line")
    if not costly or jax.default_backend() != "cpu":
        whole = Program(_tests, blank, method, routes=routes, hot=hot)
        return lambda batch: whole(batch, method)
    outer = {"width": BATCH if hot else 1, "slight": not hot}
    opened = Program(_opened, blank, method, **outer)
    like = opened.blank_result()
    like_tails = tuple(PValue(each.rest, each.rest) for each in like.seen)
    tails, closed = run_all([
        partial(Program, _tails, like.seen, method, routes=costly, hot=hot),
        partial(Program, _closed, like, like_tails, method, **outer),
    ])  # fmt: skip

    def step(batch: Batch) -> GroupPValues:
        tests = opened(batch, method)
        return closed(tests, tails(tests.seen, method), method)

    return step


def _cpu_batch(summaries: Summaries, priors: AnyPrior, method: Method) -> int:
    count, size = summaries.effects.shape
    if count == 1 and (size > 8 or method.name != "auto"):
        return 1
    if size > WIDE and method.name == "auto":
        return WIDE_BATCH
    if summaries.rows:
        return BATCH if summaries.rows.residuals.shape[1] <= 256 else 1
    simple = len(jax.tree.leaves(priors)) == 3 and method.name == "monte-carlo" and size <= 8
    return LIGHT_BATCH if simple or size == 1 else BATCH


def _is_hot(ranks: np.ndarray, priors: AnyPrior, routes: tuple[str, ...]) -> bool:
    """Whether the tests are work enough to repay a slower compilation."""
    plain = len(jax.tree.leaves(priors)) == 3 and routes == ("line", "cubature")
    return routes != ("line",) and len(ranks) >= (HOT_PLAIN if plain else HOT)


def _with_third_column(summaries: Summaries, priors: AnyPrior) -> tuple[Summaries, AnyPrior]:
    """The cubature works in three dimensions, so two coefficients need no program of their own."""
    factor, effects = padded((padded(summaries.factor, 3, 2), summaries.effects), 3, 1)
    return summaries._replace(factor=factor, effects=effects), mapped(priors, np.eye(3, 2))


def without_unused(priors: AnyPrior) -> AnyPrior:
    """A part of a mixture, or a value of the variance, costs time even where its weight is 0."""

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


def _prepared(
    summaries: Summaries, priors: AnyPrior, method: Method, ranks: np.ndarray
) -> Callable[[Runner], GroupPValues]:
    """Compile the tests of these groups, and return what runs them."""
    summaries = with_unlimited_df(summaries)
    summaries = summaries._replace(n=summaries.n.astype(float))  # One program serves any df.
    routes = routes_for(np.append(ranks, 1)) if method.name == "auto" else ()
    if "cubature" in routes and summaries.effects.shape[1] == 2:
        summaries, priors = _with_third_column(summaries, priors)
    # Groups of one size share their draws, and are best kept in one batch.
    order = np.arange(len(summaries.n)) if routes else np.argsort(summaries.n)
    groups, hot = take((summaries, priors), order), _is_hot(ranks, priors, routes)
    size = batch_size(len(order), _cpu_batch(summaries, priors, method))
    step = _compiled_tests(padded(take(groups, slice(0)), size), method, routes, hot)

    def run(runner: Runner) -> GroupPValues:
        found = runner.over_batches(step, groups, size, STAGES[method.name], hot)
        return take(found, np.argsort(order))

    return run


def find_pvalues(
    summaries: Summaries, priors: AnyPrior, method: Method, runner: Runner, ranks: Any = None
) -> GroupPValues:
    """The programs that are compiled serve these `ranks`, by default those of the summaries."""
    return _prepared(summaries, priors, method, summaries.rank if ranks is None else ranks)(runner)


def _rows_by_width(data: GroupedRows) -> Iterator[tuple[np.ndarray, Rows]]:
    buckets: dict[int, list[tuple[np.ndarray, Rows]]] = {}
    for groups, rows in group_rows(data):
        width = max(1 << (rows.residuals.shape[1] - 1).bit_length(), LEAST_ROWS)
        rows = Rows._make([*padded(rows[:3], width, -1), *rows[3:]])
        buckets.setdefault(width, []).append((groups, rows))
    return map(join, buckets.values())


def table_pvalues(
    data: GroupedRows, summaries: Summaries, priors: AnyPrior, method: Method, runner: Runner
) -> GroupPValues:
    """By any method. Permutations go back to the rows of `data`."""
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


def rehearse(summaries: Summaries, variances: str, method: Method) -> None:
    """Compile these groups' tests before their priors are known. `variances` is in `FORESEEN`."""
    some = take(summaries, slice(2 if jax.default_backend() == "cpu" else None))
    blank = jax.tree.map(np.zeros_like, some)
    model: Any = FORESEEN[variances]
    variance = model(*(blank.rss for _ in dataclasses.fields(model))) if model else blank.rss
    priors = Prior(blank.effects, blank.factor, variance)
    _prepared(blank, priors, method, summaries.rank)
