"""A sweep of one group that draws its responses in full, for the user's own design or functions.

A critical value that has no formula and no quadrature is a quantile of simulated null values.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.config import host_settings
from fabjax.core.null import plane
from fabjax.core.priors.normal import AnyPrior, Prior, normal_parts, typical_variance
from fabjax.core.procedure import score_of
from fabjax.core.score.predictive import predict
from fabjax.core.score.scores import Score, without_constants
from fabjax.core.score.statistics import CLASSICAL
from fabjax.core.summaries import Summaries
from fabjax.errors import InputError
from fabjax.multigroup.whitening import whitening
from fabjax.runtime.batches import Runner
from fabjax.simulation.custom import check_entries, checked_prior
from fabjax.simulation.functions import (
    KEY,
    Functions,
    UserFunction,
    check_random,
    floats,
    identify,
    in_dtype,
    one_number,
)
from fabjax.simulation.grid import Cell
from fabjax.simulation.runner.launches import Programs
from fabjax.simulation.runner.work import Budget, Results, Step, Unit
from fabjax.simulation.single import BLOCKS, COUNTS, SingleGroup, shifts, statistic_at
from fabjax.simulation.spec import Spec
from fabjax.tree_utils import take

BLOCK = 1024
MOST_NULL_BLOCKS = 4096
"""The null sample has 20 draws for each replicate, in BLOCKS to so many blocks."""
FIRST_NULL_BLOCK = 2**30
"""Beyond every block of replicates, so that the null sample is independent of them."""
REJECTED, AT_HIGHER_LEVEL, AT_LOWER_LEVEL, UNDEFINED = range(4)
"""A test's sums are its rejections at three thresholds, and its NaN statistics."""

Tests = tuple[tuple[str, UserFunction | None], ...]


class Model(NamedTuple):
    """What the tests of one cell need to compute their statistics."""

    design: Any
    basis: Any
    """Orthonormal columns that span the design. The first lies along X mean."""
    prior: AnyPrior
    scores: dict[str, Score]


def _statistics(model: Model, y: Array, tests: Tests) -> Array:
    """Give every test's statistic for each row of y, in an array of shape (tests, rows)."""
    y = y / jnp.abs(y).max(1, keepdims=True)
    unit = y / jnp.linalg.norm(y, axis=1, keepdims=True)
    points = model.basis.T @ unit.T
    rest = ((unit - points.T @ model.basis.T) ** 2).sum(1)
    values = [
        jax.vmap(own, (0, None, None))(unit, model.design, model.prior)
        if own
        else statistic_at(name, model.scores, points, rest)
        for name, own in tests
    ]
    return jnp.stack([each.astype(y.dtype) for each in values])


def _noise(unit: Unit, model: Model) -> Array:
    return jax.random.normal(unit.key, (BLOCK, len(model.design)), model.design.dtype)


def _null_block(unit: Unit, model: Model, *, tests: Tests) -> Array:
    return _statistics(model, _noise(unit, model), tests)


def _count_block(
    unit: Unit,
    model: Model,
    truth: tuple[Array, Array, dict[str, Array]],
    thresholds: Array,
    replicates: Array,
    *,
    tests: Tests,
    generator: UserFunction | None,
) -> Array:
    beta, sigma, cell = truth
    if generator:
        draw = jax.vmap(generator, (0, None, None, None))
        y = draw(jax.random.split(unit.key, BLOCK), model.design, beta, cell).astype(beta.dtype)
    else:
        y = model.design @ beta + sigma * _noise(unit, model)
    values = _statistics(model, y, tests)[:, None]
    wanted = jnp.arange(BLOCK, dtype=jnp.int32) < replicates - unit.number * BLOCK
    events = jnp.concatenate([values > thresholds[:, :, None], jnp.isnan(values)], axis=1)
    return (events & wanted).sum(-1, dtype=jnp.int32)


def _scores(
    summaries: Summaries, prior: AnyPrior, hedge: Array | None, *, names: tuple[str, ...]
) -> dict[str, Score]:
    return {name: without_constants(score_of(summaries, prior, name, hedge))[0] for name in names}


def _frame(design: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Give the coefficients of an orthonormal basis of the design.

    It starts along X mean, and turns towards the first column that is not parallel to that.
    """
    to_beta = whitening(design, 1)
    to_beta = to_beta[:, to_beta.any(0)]
    factor = (design @ to_beta).T @ design
    columns = np.column_stack([factor @ mean, factor])
    columns = columns[:, columns.any(0)]
    turned = np.linalg.qr(columns[:, :1], "complete")[0].T @ columns
    across = np.linalg.norm(turned[1:], axis=0) > 1e-13 * np.linalg.norm(turned, axis=0)
    axes, triangle = np.linalg.qr(columns[:, [0, across.argmax()]], "complete")
    axes[:, :2] *= np.sign(triangle.diagonal())
    return to_beta @ axes


def _shown(cell: Cell) -> Cell:
    return {name: value for name, value in cell.items() if name != "design"}


def _identified(spec: Spec, prior: AnyPrior | None, shapes: list[tuple[int, int]]) -> Functions:
    """Check and identify the user's functions, for designs of these shapes."""
    functions, dtype = {}, spec.dtype
    given = in_dtype(prior, dtype)
    calls = [(*floats((n,), (n, p)), given or Prior(*floats((p,), (p, p), ()))) for n, p in shapes]
    for name, statistic in spec.own.statistics.items():
        title = f"statistic {name!r}"
        functions[title] = identify(title, statistic, calls, dtype, one_number)
    if generator := spec.own.generator:
        cell = in_dtype(_shown(spec.grid.cell(0)), dtype)
        calls = [(KEY, *floats((n, p), (p,)), cell) for n, p in shapes]
        found = identify("generator", generator, calls, dtype, lambda _, X, *__: [X.shape[:1]])
        check_random("generator", found, lambda y: y)
        functions["generator"] = found
    return functions


class FullResponses(SingleGroup):
    block = BLOCK

    def __init__(self, spec: Spec) -> None:
        own = spec.own
        shapes = [*dict.fromkeys(each.shape for each in own.designs.values())]
        shapes = shapes or [(each["n"], each["p"]) for each in spec.grid.distinct("n", "p")]
        check_entries(max(n * p for n, p in shapes))
        for label, design in own.designs.items():
            if len(design) < 2 or not design.any():
                raise InputError(f"The design {label!r} needs two rows, and a value that is not 0.")
        self.of_design = {
            label: (len(each), whitening(each, 1).any(0).sum())
            for label, each in own.designs.items()
        }
        self.prior: Any = None
        self.mean: Any = None
        self.sigma, components = 1.0, 2
        if own.prior is not None:
            self.prior = checked_prior(own.prior, {p for _, p in shapes})
            with host_settings():
                self.sigma = float(typical_variance(normal_parts(self.prior)[0][1].variance)) ** 0.5
                predictive = predict(jnp.eye(shapes[0][1]), self.prior)
                self.mean = np.asarray(predictive.mean @ jnp.exp(predictive.log_weight))
            components = len(predictive.log_weight) + 1
        self.least_memory = 8 * max(
            BLOCK * (8 * n + (12 + p) * components) + 2 * n * p for n, p in shapes
        )
        self.sums_shape = len(spec.arms), 4
        functions = _identified(spec, self.prior, shapes)
        self.tests = tuple((name, functions.get(f"statistic {name!r}")) for name in spec.arms)
        super().__init__(spec, functions, self.prior, 1)

    def sizes(self, cells: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        if not self.of_design:
            return super().sizes(cells)
        n, rank = np.array([self.of_design[label] for label in cells["design"].tolist()]).T
        return n, rank

    def _calibrated(self, cells: range, budget: Budget) -> tuple[Model, np.ndarray, np.ndarray]:
        """Give a cell's model, its basis as coefficients, and three thresholds for each test."""
        cell, designs = self.spec.grid.cell(cells.start), self.spec.own.designs
        design = designs[cell["design"]] if designs else np.eye(cell["n"], cell["p"])
        to_beta = _frame(design, np.ones(design.shape[1]) if self.mean is None else self.mean)
        basis, hedge = design @ to_beta, cell["hedge"]
        n, rank = basis.shape
        if (prior := self.prior) is None:
            setting, _, known = take(self.under_g_prior(cells), 0)
            mean, cov = cell["prior_effect"] * to_beta[:, 0], to_beta @ to_beta.T
            prior, aim = (Prior(mean, gamma * cov, 1.0) for gamma in (cell["gamma"], setting.gamma))
            hedge = setting.hedge
        else:
            known = {
                name: plane.classical_critical(name, n, rank, cell["alpha"]) for name in CLASSICAL
            }
            known["cone"], aim = np.where((design @ self.mean).any(), known["cone"], np.inf), prior
        hedge = float(hedge) if any(self.spec.grid.values["hedge"]) else None
        group = Summaries(basis.T @ design, None, None, n, rank)
        names = tuple(name for name, own in self.tests if not own and name not in CLASSICAL)
        scores = Runner().call(_scores, *in_dtype((group, aim, hedge), "float64"), names=names)
        model = Model(design, basis, prior, scores)
        if simulated := tuple(test for test in self.tests if test[0] not in known):
            known |= self._null_quantiles(model, simulated, cell["alpha"], budget)
        return model, to_beta, np.array([np.broadcast_to(known[name], 3) for name, _ in self.tests])

    def _null_quantiles(
        self, model: Model, tests: Tests, alpha: float, budget: Budget
    ) -> dict[str, np.ndarray]:
        """Simulate each test's critical value, and those for levels one standard error from it."""
        blocks = int(np.clip(20 * self.replicates // BLOCK, BLOCKS, MOST_NULL_BLOCKS))
        error = np.sqrt(alpha * (1 - alpha) * blocks * BLOCK)
        places = [max(int(alpha * (blocks * BLOCK + 1) + each), 0) for each in (0, error, -error)]
        steps = {COUNTS: Step(_null_block, (model,), {"tests": tests})}
        width = budget.room_for(self.least_memory, blocks if budget.wide else BLOCKS)
        largest, units = np.full((len(tests), 1), np.inf), range(FIRST_NULL_BLOCK, 2**31)[:blocks]
        for results in Programs(steps, width, budget, self.seed, self.dtype).results(units):
            largest = np.sort(np.hstack([largest, *results[COUNTS]]))[:, ::-1][:, : max(places) + 1]
        found = largest[:, places]
        # A tie is not a rejection, even if rounding breaks it.
        slack = 64 * np.finfo(self.dtype).eps * np.abs(found)
        return {name: row for (name, _), row in zip(tests, found + slack, strict=True)}

    def steps(self, cells: range, budget: Budget) -> dict[Hashable, Step]:
        cell = self.spec.grid.cell(cells.start)
        key = tuple(map(cell.get, ("design", "p", *plane.Setting._fields)))
        model, to_beta, thresholds = self.prepared(key, lambda: self._calibrated(cells, budget))
        if np.isnan(thresholds).any():
            self._refuse(np.isnan(thresholds).any(1), cells)
        shift = shifts(cell["effect"], cell["angle"])[: to_beta.shape[1]]
        truth = self.sigma * to_beta[:, :2] @ shift, self.sigma, _shown(cell)
        static = {"tests": self.tests, "generator": self.functions.get("generator")}
        return {COUNTS: Step(_count_block, (model, truth, thresholds, self.replicates), static)}

    def _refuse(self, undefined: np.ndarray, cells: range) -> None:
        raise InputError(
            f"The statistic {self.tests[undefined.argmax()][0]!r} was NaN in the cell "
            f"{self.spec.grid.cell(cells.start)}. Responses must be finite and not all 0, and a "
            "statistic must be defined for all of them."
        )

    def figures(self, cells: range, results: Results) -> np.ndarray:
        if (undefined := results[COUNTS][..., UNDEFINED].any(0)).any():
            self._refuse(undefined, cells)
        return results[COUNTS][:, None]

    def columns(self, total: np.ndarray) -> dict[str, np.ndarray]:
        columns = super().columns(total)
        # A simulated critical value adds an error of its own to the rate.
        added = (total[..., AT_HIGHER_LEVEL] - total[..., AT_LOWER_LEVEL]) / (2 * self.replicates)
        return columns | {"standard_error": np.hypot(columns["standard_error"], added)}
