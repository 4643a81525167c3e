"""This module lays out the job of one cell: a table, the fits that its arms need, and their tests.

Arms that have the same `Fitting` share a stage of fits, and those with the same `Test` share a
stage of tests. Stages that differ only in their numbers share a compiled program.
"""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from fabjax.core.null.counting.monte_carlo import SHARING, chunk_size
from fabjax.core.null.counting.own_statistic import bytes_per_count
from fabjax.core.null.rule.tail import RAYS
from fabjax.core.null.tail import routes_for
from fabjax.core.priors.checks import check_prior
from fabjax.core.priors.normal import Prior, normal_parts, variance_nodes
from fabjax.core.score.statistics import CLASSICAL
from fabjax.core.variances.base import PRIOR_NODES
from fabjax.core.variances.discrete import START_LEVELS
from fabjax.multigroup.holdout import choose_holdout, fit_bytes, fold_count, variance_folds
from fabjax.multigroup.mixture import room_for
from fabjax.runtime.sharding import Stage
from fabjax.simulation import replicate
from fabjax.simulation.arms import MOST_DRAWS, Arm, Fitting, OfSummaries, Own, Test
from fabjax.simulation.functions import UserFunction
from fabjax.simulation.own_statistics import OWN_DRAWS
from fabjax.simulation.population import Population, padded_groups
from fabjax.simulation.replicate import Learning, OwnTesting, TestData, Testing
from fabjax.simulation.tables import ROWS, Drawing, draw_table
from fabjax.simulation.widths import Budget

TABLE, MODERATED = "table", "moderated"
DRAWS = 8000
"""By default, the number of draws plus one is a multiple of this, so the usual levels are exact."""
FASTER_DRAWS = 64_000
"""Up to about so many draws, Monte Carlo is faster than quadrature for two or more coefficients."""


class Widths(NamedTuple):
    replicates: int
    """Each device takes this many replicates in a launch."""
    fits: int
    """This many of a replicate's held-out fits are computed at once."""
    tests: int
    """This many groups of a launch are tested at once. With 0, the device chooses."""


def default_draws(groups: int, alpha: float) -> int:
    """Give enough draws that the least p-value is a quarter of Bonferroni's threshold."""
    return min(DRAWS * math.ceil(4 * groups / alpha / DRAWS), MOST_DRAWS) - 1


def folds_of(fitting: Fitting, cell: dict[str, Any]) -> int:
    warm = fitting.components == 1 and isinstance(fitting.estimator, str)
    return fold_count(
        choose_holdout(fitting.holdout, cell["groups"], cell["p"], warm), cell["groups"]
    )


def settled(arm: Arm, cell: dict[str, Any]) -> Test | Own:
    """Give an arm's test in this cell, with its method, draws and hedge filled in."""
    if isinstance(test := arm.test, Own):
        return test
    hedge = cell["hedge"] if test.hedge is None and test.fitting else test.hedge or 0.0
    method, draws = (
        test.method,
        test.draws or default_draws(cell["groups"], arm.alpha or cell["alpha"]),
    )
    if method is None:
        method = "monte-carlo" if cell["p"] > 1 and draws <= FASTER_DRAWS else "auto"
    draws = test.draws or RAYS if method == "auto" else draws
    return dataclasses.replace(test, method=method, draws=draws, hedge=hedge)


def _inputs(test: Test) -> tuple[Hashable, ...]:
    """Name the stages that give a test its table, and its priors if it takes any."""
    table = TABLE if test.moderation is None else (MODERATED, test.moderation)
    return (table, test.fitting) if test.fitting else (table,)


def _components(fitting: Fitting, cell: dict[str, Any]) -> int:
    """Give the most components that a prior of this fitting has, with a hedge."""
    if isinstance(fitting.prior, Own):
        parts = normal_parts(fitting.prior.value)
        return 1 + sum(jax.eval_shape(variance_nodes, part.variance)[0].size for _, part in parts)
    if fitting.components != 1:
        room = room_for(fitting.components, 1 + cell["covariates"], cell["p"])
        return len(START_LEVELS) * (room + 1) + 1
    return 2 if fitting.variances == "constant" else PRIOR_NODES + 1


class Bytes(NamedTuple):
    """These are upper estimates of the working memory in one cell."""

    replicate: float
    fit: float
    test: float
    """This is for the null distribution of one group."""


class Layout:
    """This makes the stages of any cell of one sweep. A cell has a value for every axis."""

    def __init__(
        self, arms: dict[str, Arm], drawing: Drawing, hedged: bool, least_rank: int
    ) -> None:
        """`hedged` tells whether any cell has a hedge, and `least_rank` bounds the groups' ranks.

        Both hold for the whole sweep, so that its cells can share their programs.
        """
        self.arms, self.drawing, self.hedged, self.least_rank = arms, drawing, hedged, least_rank
        self.tests = [arm.test for arm in arms.values() if isinstance(arm.test, Test)]
        self.fittings = list(dict.fromkeys(test.fitting for test in self.tests if test.fitting))
        self.functions: dict[str, UserFunction] = {}

    def bytes(self, cell: dict[str, Any]) -> Bytes:
        groups, p, columns = padded_groups(cell["groups"]), cell["p"], cell["p"] + cell["nuisance"]
        components = max((_components(each, cell) for each in self.fittings), default=2)
        rows = self.drawing.block * (self.drawing.blocks or 0) or ROWS + columns + 1
        data = groups * (6 * rows * (columns + 2) + 10 * p * p * components)
        null = [chunk_size(p, 1) * (6 * p + (8 + p) * components)]
        null += [16 * OWN_DRAWS * rows for test in self.tests if test.needs_rows]
        if any(isinstance(test.statistic, OfSummaries) for test in self.tests):
            null += [bytes_per_count(p) // 8]
        null += [8 * 2**15 * (1 + p * components / rows)] * self.drawing.permutable
        hows = [each.estimation for each in self.fittings if each.prior is None]
        fits = [fit_bytes(groups, p, how, 1 + cell["covariates"]) for how in hows]
        return Bytes(8 * data, max(fits, default=1), 8 * max(null))

    def widths(self, cell: dict[str, Any], budget: Budget, replicates: int) -> Widths:
        """Give a launch as many replicates as fit, and then fill the memory with fits or tests."""
        needs, groups = self.bytes(cell), padded_groups(cell["groups"])
        if not budget.wide:
            shares_draws = budget.memory >= needs.replicate + SHARING * (needs.fit + needs.test)
            return Widths(1, 1, 0 if shares_draws else 1)
        each, whole = needs.replicate + needs.fit, budget._replace(halvings=0)
        count, unhalved = (some.launch_width(each, replicates, 0.5) for some in (budget, whole))
        left = 1 - unhalved * needs.replicate / budget.memory
        fits, tests = (
            budget.lanes(size, unhalved * groups, left) for size in (needs.fit, needs.test)
        )
        return Widths(count, _power_of_two(min(fits // count, groups)), tests)

    def _priors(
        self, fitting: Fitting, cell: dict[str, Any], population: Population, widths: Widths
    ) -> Stage:
        linking, folds = fitting.linking and cell["covariates"] > 0, folds_of(fitting, cell)
        if isinstance(fitting.prior, Own):
            prior = jax.tree.map(np.asarray, check_prior(fitting.prior.value, cell["p"]))
            call: tuple[Any, Hashable, Any] = (
                replicate.give_priors,
                None,
                (prior, 0 * population.slopes),
            )
        elif fitting.prior:
            variance = 1.0 if self.drawing.estimates else population.sigma**2
            prior = Prior(population.mean, population.root @ population.root, variance)
            call = replicate.give_priors, None, (prior, population.slopes)
        elif isinstance(fitting.estimator, Own):
            learner = self.functions[fitting.estimator.title]
            call = replicate.learn_priors, Learning(learner, cell["groups"], folds, linking), None
        else:
            call = replicate.fit_priors, (linking, widths.fits), (fitting.estimation, folds)
        return Stage(*call, inputs=(TABLE,), fetched=_nothing)

    def _data(self, test: Test, hedged: bool) -> TestData:
        inflation = None if test.variance_inflation == 1 else test.variance_inflation
        return TestData(test.draws, test.seed, test.hedge if hedged else None, inflation)

    def _test(
        self, test: Test | Own, hedged: bool, cell: dict[str, Any], widths: Widths, wide: bool
    ) -> Stage:
        if isinstance(test, Own):
            static = self.functions[test.title], cell["groups"]
            return Stage(replicate.own_procedure, static, None, (TABLE,))
        if test.statistic == "f" and test.method == "auto":
            return Stage(replicate.f_test, None, None, _inputs(test))
        inputs = _inputs(test)
        if isinstance(test.statistic, OfSummaries):
            how = Testing(self.functions[test.statistic.title], "monte-carlo", (), None)
            if wide:
                how = how._replace(width=max(widths.tests // widths.replicates, 1))
            return Stage(replicate.any_test, how, self._data(test, hedged=False), inputs)
        if isinstance(test.statistic, Own):
            width = _power_of_two(
                min(widths.tests // widths.replicates, padded_groups(cell["groups"]))
            )
            own = OwnTesting(
                self.functions[test.statistic.title], cell["nuisance"],
                max(width, 2) if wide else 1, test.draws if wide else None,
            )  # fmt: skip
            return Stage(replicate.own_test, own, self._data(test, hedged), inputs)
        routes: tuple[str, ...] = ()
        if test.method == "auto" and test.statistic not in CLASSICAL:
            ranks = np.arange(min(self.least_rank, cell["p"]), cell["p"] + 1)
            routes = routes_for(np.append(ranks, [1]))
        how = Testing(test.statistic, str(test.method), routes, widths.tests or None)
        return Stage(replicate.any_test, how, self._data(test, hedged), inputs)

    def table(self, cell: dict[str, Any], population: Population) -> Stage:
        return Stage(draw_table, self.drawing._replace(nuisance=cell["nuisance"]), population)

    def stages(
        self, cell: dict[str, Any], population: Population, widths: Widths, wide: bool
    ) -> dict[Hashable, Stage]:
        """Give the stages in order. A test's is under its `settled` form."""
        stages: dict[Hashable, Stage] = {
            TABLE: self.table(cell, population)._replace(fetched=_theta)
        }
        stages |= {each: self._priors(each, cell, population, widths) for each in self.fittings}
        for holdout in dict.fromkeys(test.moderation for test in self.tests if test.moderation):
            folds = variance_folds(holdout, cell["groups"])
            stages[MODERATED, holdout] = Stage(replicate.moderate, None, folds, (TABLE,), _nothing)
        for arm in self.arms.values():
            test, hedged = settled(arm, cell), False
            if isinstance(arm.test, Test) and arm.test.fitting:
                hedged = self.hedged if arm.test.hedge is None else arm.test.hedge > 0
            stages[test] = self._test(test, hedged, cell, widths, wide)
            if arm.intervals and isinstance(test, Test):
                alpha = arm.alpha or cell["alpha"]
                how = Testing(test.statistic, "auto", ("line",), widths.tests if wide else None)
                data = self._data(test, hedged)._replace(alpha=alpha)
                stages[test, alpha] = Stage(replicate.intervals, how, data, _inputs(test))
        return stages


def _power_of_two(count: int) -> int:
    """Round down to a power of two, which is at least 1."""
    return 1 << max(count, 1).bit_length() - 1


def _nothing(_: Any) -> None:
    return None


def _theta(table: Any) -> Any:
    return table.theta
