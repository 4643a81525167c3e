"""The arms' steps for tables of one shape: whether they can work, what they need, and their order.

Arms that have the same `Fitting` share a step of fits, and those with the same `Test` share a step
of tests.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct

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
from fabjax.simulation.functions import KEY, Call, Functions, floats, identify, one_number
from fabjax.simulation.grid import Cell
from fabjax.simulation.populations import Population, Table
from fabjax.simulation.runner.work import Budget, Step

TABLE, MODERATED = "table", "moderated"
DRAWS = 8000
"""By default, the number of draws plus one is a multiple of this, so the usual levels are exact."""
FASTER_DRAWS = 64_000
"""Up to about so many draws, Monte Carlo is faster than quadrature for two or more coefficients."""


def _learn_in_folds(
    learn: Learner, summaries: Summaries, folds: Array, covariates: Array | None
) -> AnyPrior:
    """Only the length of `folds` is used, as their number."""
    covariates = summaries.effects[:, :0] if covariates is None else covariates
    return learned_priors(learn, unmoderated(summaries), covariates, len(folds))


def _nodes_of(model: VarianceModel | type[VarianceModel], *residuals: Array) -> tuple[Array, Array]:
    return (model if isinstance(model, VarianceModel) else model.from_residuals(*residuals)).nodes()


def _of_rival(key: object, summaries: Summaries, covariates: Array) -> list[object]:
    p = summaries.rss.shape
    return [p, (p, p), [p, p]]


class Layout:
    def __init__(self, population: Population, cell: Cell, table: Table) -> None:
        """`table` holds the shapes of the cell's table. Refuse any arm that cannot work on it."""
        self.spec, self.population, self.table = population.spec, population, table
        (self.padded, self.p), self.q = table.theta.shape, table.covariates.shape[1]
        self.groups: int = cell.get("groups", self.padded)
        self.fittings = [*dict.fromkeys(test.fitting for test in self.spec.tests if test.fitting)]
        for name, arm in self.spec.arms.items():
            if isinstance(arm.test, Test):
                with blamed(name):
                    self._check(arm, arm.test, cell)

        components = max(map(self._components, self.fittings), default=2)
        fitted = [each.estimation for each in self.fittings if each.prior is None]
        fits = [fit_bytes(self.padded, self.p, how, 1 + self.q) for how in fitted]
        self.fit_bytes, self.test_bytes = max(fits, default=1), self._test_bytes(components)
        of_group = population.drawing_bytes(cell) + 80 * self.p**2 * components
        self.unit_bytes = self.padded * of_group + self.fit_bytes
        """The memory of one replicate's table and results, with one fit."""

    def _check(self, arm: Arm, test: Test, cell: Cell) -> None:
        fitting, summaries = test.fitting or Fitting(), self.table.summaries
        if arm.intervals and self.p > 1:
            raise InputError(f"intervals are for one coefficient, and a cell has p = {self.p}.")
        alpha = arm.alpha or min(self.spec.grid.values["alpha"])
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
        if fitting.prior:
            self._given_prior(fitting.prior, cell)
        check_room(fitting.estimation, 1 + self.q * fitting.linking, self.p)

    def _given_prior(self, prior: str | Own, cell: Cell) -> tuple[AnyPrior, np.ndarray]:
        """Give the prior, and its mean's slopes on the covariates."""
        if isinstance(prior, Own):
            return checked_prior(prior.value, {self.p}), np.zeros((self.q, self.p))
        return self.population.truth(cell)

    def _components(self, fitting: Fitting) -> int:
        """Give the most components that a prior of this fitting has, with a hedge."""
        if isinstance(fitting.prior, Own):
            variances = [part.variance for _, part in normal_parts(fitting.prior.value)]
            return 1 + sum(jax.eval_shape(variance_nodes, each)[0].size for each in variances)
        if fitting.components != 1:
            return len(START_LEVELS) * (room_for(fitting.components, 1 + self.q, self.p) + 1) + 1
        return 2 if fitting.variances == "constant" else PRIOR_NODES + 1

    def _test_bytes(self, components: int) -> float:
        """Estimate the memory of one group's test."""
        p, table = self.p, self.table
        needs = [8 * monte_carlo.chunk_size(p, 1) * (6 * p + (8 + p) * components)]
        for test in self.spec.tests:
            if isinstance(test.statistic, OfRows) and table.rows:
                needs.append(128 * own_statistic.CHUNK * table.rows.y.shape[1])
            elif isinstance(test.statistic, Own):
                needs.append(own_statistic.bytes_per_count(p))
            elif test.method == "permutation":
                needs.append(2**21 * (1 + p * components / table.summaries.rows.residuals.shape[1]))
        return max(needs)

    def holdout(self, fitting: Fitting) -> str | int:
        warm = fitting.components == 1 and isinstance(fitting.estimator, str)
        return choose_holdout(fitting.holdout, self.groups, self.p, warm)

    def folds(self, fitting: Fitting) -> int:
        return fold_count(self.holdout(fitting), self.groups)

    def settled(self, test: Test, alpha: float, cell: Cell) -> Test:
        """Fill in what a test at this level leaves to the cell."""
        # By default the least p-value is a quarter of Bonferroni's threshold.
        draws = min(DRAWS * math.ceil(4 * self.groups / alpha / DRAWS), MOST_DRAWS) - 1
        method = test.method or ("monte-carlo" if self.p > 1 and draws < FASTER_DRAWS else "auto")
        screened = method == "monte-carlo" and not test.draws and isinstance(test.statistic, str)
        return dataclasses.replace(
            test,
            method=method,
            draws=test.draws or (RAYS if method == "auto" else draws),
            hedge=cell["hedge"] if test.hedge is None and test.fitting else test.hedge,
            screen=monte_carlo.screen_for(alpha) if screened else None,
        )

    def own_calls(self) -> Iterator[tuple[str, Callable[..., Any], Any, Call]]:
        """Yield each use of a function of the user's: its title, itself, `allowed` and the call."""
        p, rows, each_group = self.p, self.table.rows, (self.groups,)
        shown = jax.eval_shape(lambda table: procedures.unpadded(table, self.groups), self.table)
        for name, arm in self.spec.arms.items():
            if isinstance(test := arm.test, Own):
                yield test.title, test.value, _of_rival, (KEY, *shown)
                continue
            if isinstance(statistic := test.statistic, Own):
                fields = *floats((p, p), (p,), (), ()), ShapeDtypeStruct((), np.int32)
                data: Sequence[object] = [Summaries(*fields)]
                if isinstance(statistic, OfRows) and rows:
                    data = floats(rows.y.shape[1:], rows.tested.shape[1:])
                prior = Prior(*floats((p,), (p, p), ()))
                yield statistic.title, statistic.value, one_number, (*data, prior)
            fitting = test.fitting or Fitting()
            if isinstance(learner := fitting.estimator, Own):
                folds = ShapeDtypeStruct((self.folds(fitting),), bool)
                call: Call = shown[0], folds, shown[1] if fitting.linking and self.q else None
                yield learner.title, functools.partial(_learn_in_folds, learner.value), None, call
            model = fitting.variances.value if isinstance(fitting.variances, Own) else None
            if model and not is_built_in(model if isinstance(model, type) else type(model)):
                call = *floats(each_group, each_group), ShapeDtypeStruct(each_group, bool)
                yield f"variance model of {name!r}", functools.partial(_nodes_of, model), None, call

    def _priors(
        self, name: str, fitting: Fitting, cell: Cell, functions: Functions, width: int | None
    ) -> Step:
        if fitting.prior:
            return Step(procedures.give_priors, self._given_prior(fitting.prior, cell))
        static: dict[str, Hashable] = {"linking": fitting.linking and self.q > 0}
        if isinstance(fitting.estimator, Own):
            static |= {"groups": self.groups, "folds": self.folds(fitting)}
            static |= {"learner": functions[fitting.estimator.title]}
            return Step(procedures.learn_priors, (), static)
        static |= {"holdout": self.holdout(fitting), "width": width}
        static |= {"model": functions.get(f"variance model of {name!r}")}
        return Step(procedures.fit_priors, (fitting.estimation,), static)

    def _tests(
        self, arm: Arm, cell: Cell, functions: Functions, at_once: int | None, units: int
    ) -> dict[Hashable, Step]:
        """Give the step of the arm's test, and that of its intervals."""
        if isinstance(asked := arm.test, Own):
            static = {"function": functions[asked.title], "groups": self.groups}
            return {asked: Step(procedures.rival, (), static, (TABLE,))}
        alpha = arm.alpha or cell["alpha"]
        test = self.settled(asked, alpha, cell)
        table = TABLE if test.moderation is None else (MODERATED, test.moderation)
        inputs = (table, test.fitting) if test.fitting else (table,)
        # If any cell has a hedge, all carry one, so that they can share a program.
        hedged = any(self.spec.grid.values["hedge"]) if asked.hedge is None else asked.hedge > 0
        statistic: Any = test.statistic
        if isinstance(statistic, Own):  # It is mapped over one replicate's groups at a time.
            statistic, hedged = functions[statistic.title], False
            at_once = max(at_once // units, 1) if at_once else own_statistic.CPU_WIDTH
        inflation = None if test.variance_inflation == 1 else test.variance_inflation

        def step(function: Callable[..., Any], method: Any, ranks: list[int], *data: float) -> Step:
            numbers: Any = None, test.draws, routes_for(ranks), at_once, test.screen
            plan = TestPlan(Sampling(*numbers), test.hedge if hedged else None, statistic, method)
            options = procedures.Options(plan, test.seed, inflation)
            return Step(function, (options, *data), inputs=inputs)

        steps: dict[Hashable, Step] = {}
        if statistic == "f" and test.method == "auto":
            steps[test] = Step(procedures.f_test, inputs=inputs)
        elif isinstance(test.statistic, OfRows):
            steps[test] = step(procedures.test_of_rows, test.method, [])
        else:
            least = int(np.clip(self.population.least_rank, 1, self.p))
            by_quadrature = test.method == "auto" and statistic not in CLASSICAL
            ranks = [1, *range(least, self.p + 1)] if by_quadrature else []
            steps[test] = step(procedures.any_test, test.method, ranks)
        if arm.intervals:
            steps[test, alpha] = step(procedures.intervals, "auto", [1], alpha)
        return steps

    def steps(
        self, cell: Cell, functions: Functions, budget: Budget, units: int
    ) -> dict[Hashable, Step]:
        """Give the steps for a launch of so many units. A test's is under its settled form."""
        fits = tests = None  # A CPU chooses its own.
        if budget.wide:
            fits = budget.room_for(units * self.fit_bytes, self.padded)
            tests = budget.room_for(self.test_bytes, units * self.padded)
        steps: dict[Hashable, Step] = {}
        for name, arm in self.spec.arms.items():
            test = arm.test if isinstance(arm.test, Test) else Test()
            if test.fitting and test.fitting not in steps:
                steps[test.fitting] = self._priors(name, test.fitting, cell, functions, fits)
            if test.moderation:
                folds = variance_folds(test.moderation, self.groups)
                steps[MODERATED, test.moderation] = Step(procedures.moderate, (folds,))
        # Their results stay on the device, for the tests.
        for key, step in steps.items():
            steps[key] = step._replace(inputs=(TABLE,), fetched=lambda _: None)
        for arm in self.spec.arms.values():
            steps |= self._tests(arm, cell, functions, tests, units)
        return steps


def identify_arms(layouts: Sequence[Layout]) -> Functions:
    """Check and identify the arms' functions of the user's at every shape."""
    spec = layouts[0].spec
    uses: dict[str, tuple[Any, Any, list[Call]]] = {}
    for layout in layouts:
        for title, function, allowed, call in layout.own_calls():
            *_, calls = uses.setdefault(title, (function, allowed, []))
            if call not in calls:
                calls.append(call)
    found = {
        title: identify(title, function, calls, spec.dtype, allowed)
        for title, (function, allowed, calls) in uses.items()
    }
    for title in (arm.test.title for arm in spec.arms.values() if isinstance(arm.test, Own)):
        for leaf in jax.tree.leaves(found[title].returns):
            if not jax.dtypes.issubdtype(leaf.dtype, np.floating):
                raise InputError(
                    f"The {title} returns values of type {leaf.dtype}. It must return p-values, "
                    "and not decisions, or (p, p_adj) if it makes its own adjustment."
                )
    return found
