"""This module lays out the arms' steps in one cell, and says how much memory they need.

Arms that have the same `Fitting` share a step of fits, and those with the same `Test` share a step
of tests. The user's functions are checked and identified here, before any work starts.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from fabjax.core.null.counting import monte_carlo, own_statistic
from fabjax.core.null.rule.tail import RAYS
from fabjax.core.null.tail import Sampling, routes_for
from fabjax.core.priors.normal import AnyPrior, Prior, normal_parts, variance_nodes
from fabjax.core.procedure import TestPlan
from fabjax.core.score.statistics import CLASSICAL
from fabjax.core.summaries import Summaries, unmoderated
from fabjax.core.variances.base import PRIOR_NODES, VarianceModel, is_built_in
from fabjax.core.variances.discrete import START_LEVELS
from fabjax.errors import InputError
from fabjax.multigroup.holdout import choose_holdout, fit_bytes, fold_count, variance_folds
from fabjax.multigroup.learning import Learner, learned_priors
from fabjax.multigroup.mixture import room_for
from fabjax.multigroup.options import check_known_variances, check_room
from fabjax.simulation import procedures
from fabjax.simulation.arms import MOST_DRAWS, Arm, Fitting, OfRows, Own, Test, blamed
from fabjax.simulation.custom import checked_prior
from fabjax.simulation.functions import KEY, Call, UserFunction, check_returns, identify
from fabjax.simulation.grid import Cell
from fabjax.simulation.populations import Population, Table, unpadded
from fabjax.simulation.runner.work import Budget, Step
from fabjax.simulation.spec import Spec

TABLE, MODERATED = "table", "moderated"
DRAWS = 8000
"""By default, the number of draws plus one is a multiple of this, so the usual levels are exact."""
FASTER_DRAWS = 64_000
"""Up to about so many draws, Monte Carlo is faster than quadrature for two or more coefficients."""


class Shape(NamedTuple):
    """The shapes of a cell's table, of which the first so many groups are not padding."""

    table: Table
    groups: int

    @property
    def padded(self) -> int:
        return self.table.theta.shape[0]

    @property
    def p(self) -> int:
        return self.table.theta.shape[1]

    @property
    def q(self) -> int:
        return self.table.covariates.shape[1]

    def shown(self) -> tuple[Summaries, Any]:
        return jax.eval_shape(functools.partial(unpadded, groups=self.groups), self.table)

    def floats(self, *shapes: tuple[int, ...]) -> list[Any]:
        return [jax.ShapeDtypeStruct(shape, self.table.theta.dtype) for shape in shapes]


def holdout_of(fitting: Fitting, shape: Shape) -> str | int:
    warm = fitting.components == 1 and isinstance(fitting.estimator, str)
    return choose_holdout(fitting.holdout, shape.groups, shape.p, warm)


def settled(test: Test, alpha: float | None, cell: Cell, shape: Shape) -> Test:
    """Fill in what a test leaves to the cell. `alpha` is its arm's own."""
    alpha = alpha or cell["alpha"]
    # By default the least p-value is a quarter of Bonferroni's threshold.
    draws = min(DRAWS * math.ceil(4 * shape.groups / alpha / DRAWS), MOST_DRAWS) - 1
    method = test.method or ("monte-carlo" if shape.p > 1 and draws < FASTER_DRAWS else "auto")
    screened = method == "monte-carlo" and not test.draws and isinstance(test.statistic, str)
    return dataclasses.replace(
        test,
        method=method,
        draws=test.draws or (RAYS if method == "auto" else draws),
        hedge=cell["hedge"] if test.hedge is None and test.fitting else test.hedge,
        screen=monte_carlo.screen_for(alpha) if screened else None,
    )


def _learn_in_folds(learn: Learner, summaries: Summaries, folds: Any, covariates: Any) -> AnyPrior:
    """Only the length of `folds` is used, as their number."""
    covariates = summaries.effects[:, :0] if covariates is None else covariates
    return learned_priors(learn, unmoderated(summaries), covariates, len(folds))


def _nodes_of(model: Any, *residuals: Any) -> Any:
    """Give the nodes of a variance model, after fitting it if it is a class."""
    return (model if isinstance(model, VarianceModel) else model.from_residuals(*residuals)).nodes()


def _components(fitting: Fitting, shape: Shape) -> int:
    """Give the most components that a prior of this fitting has, with a hedge."""
    if isinstance(fitting.prior, Own):
        parts = normal_parts(fitting.prior.value)
        return 1 + sum(jax.eval_shape(variance_nodes, part.variance)[0].size for _, part in parts)
    if fitting.components != 1:
        return len(START_LEVELS) * (room_for(fitting.components, 1 + shape.q, shape.p) + 1) + 1
    return 2 if fitting.variances == "constant" else PRIOR_NODES + 1


def _nothing(_: Any) -> None:
    return None


class Layout:
    def __init__(self, spec: Spec, population: Population, shapes: list[Shape]) -> None:
        """Refuse any arm that cannot work on a table of one of these shapes."""
        self.spec, self.population, self.shapes = spec, population, shapes
        self.tests = [arm.test for arm in spec.arms.values() if isinstance(arm.test, Test)]
        self.fittings = [*dict.fromkeys(test.fitting for test in self.tests if test.fitting)]
        self.functions: dict[str, UserFunction] = {}
        self.models: dict[Fitting, UserFunction] = {}
        for name, arm in spec.arms.items():
            if isinstance(arm.test, Own):
                self._identify_rival(arm.test)
                continue
            with blamed(name):
                for shape in shapes:
                    self._check(arm, arm.test, shape)
            if isinstance(arm.test.statistic, Own):
                self._identify_statistic(arm.test.statistic)
            if fitting := arm.test.fitting:
                self._identify_fitting(name, fitting)

    def _check(self, arm: Arm, test: Test, shape: Shape) -> None:
        fitting, summaries = test.fitting or Fitting(), shape.table.summaries
        if arm.intervals and shape.p > 1:
            raise InputError(f"intervals are for one coefficient, and a cell has p = {shape.p}.")
        alpha = arm.alpha or min(self.spec.grid.values("alpha"))
        if test.draws and test.method != "auto" and (test.draws + 1) * alpha < 1 - 1e-12:
            raise InputError(f"With {test.draws} draws no p-value can be as small as alpha.")
        if test.method == "permutation" and summaries.rows is None:
            raise InputError(
                "This test needs rows. Estimates have none, and a population of your own must "
                "keep them, with summarise(..., keep_rows=True)."
            )
        if summaries.known is not None:
            check_known_variances(fitting.variances)
            if test.moderation:
                raise InputError("Simulated estimates have known variances, so leave out moderate.")
        if isinstance(fitting.prior, Own):
            checked_prior(fitting.prior.value, {shape.p})
        elif fitting.prior:
            self.population.truth(self.spec.grid.cell(0))
        check_room(fitting.estimation, 1 + shape.q * fitting.linking, shape.p)

    def _identify(self, title: str, function: Any, calls: list[Call]) -> UserFunction:
        if title not in self.functions:
            self.functions[title] = identify(title, function, calls, self.spec.dtype)
        return self.functions[title]

    def _identify_rival(self, own: Own) -> None:
        found = self._identify(own.title, own.value, [(KEY, *each.shown()) for each in self.shapes])
        alone = [(shape.groups,) for shape in self.shapes]
        check_returns(own.title, found, alone, [(p, p) for p in alone], [[p, p] for p in alone])
        for leaf in jax.tree.leaves(found.returns):
            if not jax.dtypes.issubdtype(leaf.dtype, np.floating):
                raise InputError(
                    f"The {own.title} returns values of type {leaf.dtype}. It must return "
                    "p-values, and not decisions, or (p, p_adj) if it makes its own adjustment."
                )

    def _identify_statistic(self, own: Own) -> None:
        def call(shape: Shape) -> Call:
            p, rows = shape.p, shape.table.rows
            prior = Prior(*shape.floats((p,), (p, p), ()))
            if isinstance(own, OfRows) and rows:
                return *shape.floats(rows.y.shape[1:], rows.tested.shape[1:]), prior
            factor, effects, rss, n = shape.floats((p, p), (p,), (), ())
            return Summaries(factor, effects, rss, n, jax.ShapeDtypeStruct((), np.int32)), prior

        found = self._identify(own.title, own.value, [*map(call, self.shapes)])
        check_returns(own.title, found, [()] * len(self.shapes))

    def _identify_fitting(self, name: str, fitting: Fitting) -> None:
        def learner_call(fitting: Fitting, shape: Shape) -> Call:
            summaries, covariates = shape.shown()
            folds = fold_count(holdout_of(fitting, shape), shape.groups)
            linked = covariates if fitting.linking and shape.q else None
            return summaries, jax.ShapeDtypeStruct((folds,), bool), linked

        if isinstance(learner := fitting.estimator, Own):
            users = [each for each in self.fittings if each.estimator == learner]
            calls = [learner_call(each, shape) for each in users for shape in self.shapes]
            self._identify(learner.title, functools.partial(_learn_in_folds, learner.value), calls)
        model = fitting.variances.value if isinstance(fitting.variances, Own) else None
        if model and not is_built_in(model if isinstance(model, type) else type(model)):
            calls = [
                (*shape.floats(each, each), jax.ShapeDtypeStruct(each, bool))
                for shape in self.shapes
                for each in [(shape.groups,)]
            ]
            nodes = functools.partial(_nodes_of, model)
            self.models[fitting] = self._identify(f"variance model of {name!r}", nodes, calls)

    def bytes(self, shape: Shape) -> tuple[float, float, float]:
        """Estimate the memory of one group's results, of one fit, and of one group's test."""
        p, table = shape.p, shape.table
        components = max((_components(each, shape) for each in self.fittings), default=2)
        null = [8 * monte_carlo.chunk_size(p, 1) * (6 * p + (8 + p) * components)]
        for test in self.tests:
            if isinstance(test.statistic, OfRows) and table.rows:
                null.append(128 * own_statistic.CHUNK * table.rows.y.shape[1])
            elif isinstance(test.statistic, Own):
                null.append(own_statistic.bytes_per_count(p))
            elif test.method == "permutation":
                null.append(2**21 * (1 + p * components / table.summaries.rows.residuals.shape[1]))
        hows = [each.estimation for each in self.fittings if each.prior is None]
        fits = [fit_bytes(shape.padded, p, how, 1 + shape.q) for how in hows]
        return 80 * p * p * components, max(fits, default=1), max(null)

    def _priors(self, fitting: Fitting, cell: Cell, shape: Shape, width: int | None) -> Step:
        linking, holdout = fitting.linking and shape.q > 0, holdout_of(fitting, shape)
        if isinstance(fitting.prior, Own):
            data = checked_prior(fitting.prior.value, {shape.p}), np.zeros((shape.q, shape.p))
            return Step(procedures.give_priors, data, {})
        if fitting.prior:
            return Step(procedures.give_priors, self.population.truth(cell), {})
        static: dict[str, Hashable] = {"linking": linking}
        if isinstance(fitting.estimator, Own):
            static |= {"learner": self.functions[fitting.estimator.title], "groups": shape.groups}
            static |= {"folds": fold_count(holdout, shape.groups)}
            return Step(procedures.learn_priors, (), static)
        static |= {"holdout": holdout, "width": width, "model": self.models.get(fitting)}
        return Step(procedures.fit_priors, (fitting.estimation,), static)

    def _tests(
        self, arm: Arm, cell: Cell, shape: Shape, at_once: int | None, units: int
    ) -> dict[Hashable, Step]:
        """Give the step of the arm's test, and that of its intervals."""
        if isinstance(asked := arm.test, Own):
            static = {"function": self.functions[asked.title], "groups": shape.groups}
            return {asked: Step(procedures.rival, (), static, (TABLE,))}
        test = settled(asked, arm.alpha, cell, shape)
        table = TABLE if test.moderation is None else (MODERATED, test.moderation)
        inputs = (table, test.fitting) if test.fitting else (table,)
        # If any cell has a hedge, all carry one, so that they can share a program.
        hedged = any(self.spec.grid.values("hedge")) if asked.hedge is None else asked.hedge > 0
        statistic: Any = test.statistic
        if isinstance(statistic, Own):  # It is mapped over one replicate's groups at a time.
            statistic, hedged = self.functions[statistic.title], False
            at_once = max(at_once // units, 1) if at_once else own_statistic.CPU_WIDTH
        inflation = None if test.variance_inflation == 1 else test.variance_inflation

        def options(method: Any, ranks: Sequence[int]) -> procedures.Options:
            numbers: Any = None, test.draws, routes_for(ranks), at_once, test.screen
            plan = TestPlan(Sampling(*numbers), test.hedge if hedged else None, statistic, method)
            return procedures.Options(plan, test.seed, inflation)

        if statistic == "f" and test.method == "auto":
            step = Step(procedures.f_test, (), {}, inputs)
        elif isinstance(test.statistic, OfRows):
            step = Step(procedures.test_of_rows, (options(test.method, []),), {}, inputs)
        else:
            least = int(np.clip(self.population.least_rank, 1, shape.p))
            by_quadrature = test.method == "auto" and statistic not in CLASSICAL
            ranks = [1, *range(least, shape.p + 1)] * by_quadrature
            step = Step(procedures.any_test, (options(test.method, ranks),), {}, inputs)
        if not arm.intervals:
            return {test: step}
        alpha = arm.alpha or cell["alpha"]
        ends = Step(procedures.intervals, (options("auto", [1]), alpha), {}, inputs)
        return {test: step, (test, alpha): ends}

    def steps(self, cell: Cell, shape: Shape, budget: Budget, units: int) -> dict[Hashable, Step]:
        """Give the steps for a launch of so many units. A test's is under its settled form."""
        fits = tests = None  # A CPU chooses its own.
        if budget.wide:
            _, of_fit, of_test = self.bytes(shape)
            fits = budget.room_for(units * of_fit, shape.padded)
            tests = budget.room_for(of_test, units * shape.padded)
        steps: dict[Hashable, Step] = {
            each: self._priors(each, cell, shape, fits) for each in self.fittings
        }
        for holdout in {test.moderation: 0 for test in self.tests if test.moderation}:
            folds = variance_folds(holdout, shape.groups)
            steps[MODERATED, holdout] = Step(procedures.moderate, (folds,), {})
        steps = {name: s._replace(inputs=(TABLE,), fetched=_nothing) for name, s in steps.items()}
        for arm in self.spec.arms.values():
            steps |= self._tests(arm, cell, shape, tests, units)
        return steps
