"""This module sweeps one group, with the user's own design, prior, generator or statistic.

Responses are drawn in full, so each shape of design compiles once. A critical value that has no
formula and no quadrature is a quantile of simulated null values.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.config import host_settings
from fabjax.core.priors.normal import AnyPrior, Prior, normal_parts, typical_variance
from fabjax.core.score.height import Score, height, make_score, without_constants
from fabjax.core.score.predictive import hedge_predictive, predict
from fabjax.core.score.statistics import CLASSICAL
from fabjax.errors import InputError
from fabjax.multigroup.whitening import whitening
from fabjax.runtime.batches import Runner
from fabjax.runtime.sharding import Job, Stage, Unit, in_dtype, start_units
from fabjax.simulation import calibration
from fabjax.simulation import custom as customs
from fabjax.simulation.calibration import SETTING_AXES, Setting, classical_critical
from fabjax.simulation.custom import Custom
from fabjax.simulation.functions import Call, shapes_of
from fabjax.simulation.plan import Chunk, Plan
from fabjax.simulation.single import COUNTS, binomial, check_angles, shifts
from fabjax.simulation.spec import Spec
from fabjax.simulation.widths import Budget
from fabjax.tree_utils import take
from fabjax.type_hints import NumPyOrJax

BLOCK = 1024
"""The kernel draws this many replicates at a time."""
SPAN = 128 * BLOCK
"""A chunk has at most this many replicates."""
FEWEST_NULL_BLOCKS, MOST_NULL_BLOCKS = 128, 4096
"""Within these limits, the null sample has 20 times as many draws as there are replicates."""
REJECTED, AT_HIGHER_LEVEL, AT_LOWER_LEVEL, UNDEFINED = range(4)
"""These are the columns of a test's counts: rejections at three thresholds, and NaN statistics."""
FIRST_NULL_BLOCK = 2**30
"""This index is beyond every block of replicates, so the null sample is independent of them."""


class Static(NamedTuple):
    """The kernels are compiled anew for each value of these."""

    tests: tuple[tuple[str, Any], ...]
    """Each test has its name here, with the user's function for it or else None."""
    generator: Any


class Model(NamedTuple):
    """This is what the tests of one cell need to compute their statistics."""

    design: Any
    basis: Any
    """These orthonormal columns span the design, and the first lies along X mean."""
    prior: AnyPrior
    """The user's statistics are given this prior."""
    scores: dict[str, Score]


class Scenario(NamedTuple):
    """This is all the data that `count_block` needs for one cell."""

    model: Model
    beta: Any
    sigma: Any
    cell: dict[str, Any]
    """The user's generator is given these numbers from the grid."""
    thresholds: NumPyOrJax
    """Each test has a row: its critical value, then values for a higher and a lower level."""
    replicates: Any
    """The cell has this many replicates, so its last block may be only partly used."""


def _statistics(static: Static, model: Model, y: Array) -> Array:
    """Give every test's statistic for each row of y, in an array of shape (tests, rows)."""
    y = y / jnp.abs(y).max(1, keepdims=True)
    unit = y / jnp.linalg.norm(y, axis=1, keepdims=True)
    points = model.basis.T @ unit.T
    rest = ((unit - points.T @ model.basis.T) ** 2).sum(1)

    def statistic(name: str, function: Any) -> Array:
        if function:
            return jax.vmap(function, (0, None, None))(unit, model.design, model.prior)
        if name in CLASSICAL:
            return -rest if name == "f" else points[0]
        return height(model.scores[name], points, rest).value

    return jnp.stack([statistic(*test).astype(y.dtype) for test in static.tests])


def null_block(static: Static, model: Model, unit: Unit) -> Array:
    """Give every test's statistic for one block of responses that are drawn under the null."""
    y = jax.random.normal(unit.key, (BLOCK, len(model.design)), model.design.dtype)
    return _statistics(static, model, y)


def count_block(static: Static, scenario: Scenario, unit: Unit) -> Array:
    """Count each test's rejections at its three thresholds, and its NaN statistics, in a block."""
    model, beta, (key, index) = scenario.model, scenario.beta, unit
    if static.generator:
        draw = jax.vmap(static.generator, (0, None, None, None))
        y = draw(jax.random.split(key, BLOCK), model.design, beta, scenario.cell).astype(beta.dtype)
    else:
        y = model.design @ beta + scenario.sigma * jax.random.normal(
            key, (BLOCK, len(model.design)), beta.dtype
        )
    values = _statistics(static, model, y)[:, None]
    wanted = jnp.arange(BLOCK, dtype=jnp.int32) < scenario.replicates - index * BLOCK
    events = jnp.concatenate([values > scenario.thresholds[:, :, None], jnp.isnan(values)], axis=1)
    return (events & wanted).sum(-1, dtype=jnp.int32)


def _scores(factor: Array, prior: Any, hedge: Any, n: Array, *, statistics: tuple[str, ...]) -> Any:
    predictive, rank = predict(factor, prior), jnp.int32(len(factor))
    if hedge is not None:
        predictive = hedge_predictive(predictive, hedge, rank)
    return {
        name: without_constants(make_score(predictive, n, rank, name))[0] for name in statistics
    }


def _frame(design: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give an orthonormal basis of the design, built from X mean and then the columns in order.

    The second result is the matrix that turns coordinates in that basis into coefficients.
    """
    to_beta = whitening(design, 1)
    to_beta = to_beta[:, to_beta.any(0)]
    factor = (design @ to_beta).T @ design
    axes = np.zeros((len(factor), 0))
    for column in (factor @ mean, *factor.T):
        residual = column - axes @ (axes.T @ column)
        residual -= axes @ (axes.T @ residual)
        length = np.linalg.norm(residual)
        if axes.shape[1] < len(factor) and length > 1e-13 * np.linalg.norm(column):
            axes = np.column_stack([axes, residual / length])
    return design @ to_beta @ axes, to_beta @ axes


class DesignedPlan(Plan):
    """This plan puts one cell in each chunk, and draws its responses in full."""

    fields, block = 4, BLOCK

    def __init__(self, spec: Spec, custom: Custom) -> None:
        super().__init__(spec, 1, SPAN)
        shapes = [each.shape for each in custom.designs.values()]
        self.shapes = shapes or [(each["n"], each["p"]) for each in spec.grid.distinct("n", "p")]
        customs.check_entries(max(n * p for n, p in self.shapes))
        for label, design in custom.designs.items():
            if len(design) < 2 or not design.any():
                raise InputError(f"The design {label!r} needs two rows, and a value that is not 0.")
        self.sizes = {
            label: (len(each), int(whitening(each, 1).any(0).sum()))
            for label, each in custom.designs.items()
        }
        """This holds each design's number of rows and its rank."""
        cells = spec.grid.cells()
        check_angles(cells["angle"], self._sizes(cells)[1])
        self.sigma, self.mean, self.components = 1.0, None, 2
        if custom.prior is not None:
            prior = customs.checked_prior(custom.prior, {p for _, p in self.shapes})
            custom = dataclasses.replace(custom, prior=prior)
            with host_settings("float64"):
                _, first_part = normal_parts(prior)[0]
                self.sigma = float(typical_variance(first_part.variance)) ** 0.5
                predictive = predict(jnp.eye(self.shapes[0][1]), prior)
                self.mean = np.asarray(predictive.mean @ jnp.exp(predictive.log_weight))
            self.components = len(predictive.log_weight) + 1
        self.custom = custom
        self.digests = {
            "arrays": customs.digest_arrays((list(custom.designs.values()), custom.prior))
        }
        calls = [self._calls(n, p) for n, p in dict.fromkeys(self.shapes)]
        generating, testing = map(list, zip(*calls, strict=True))
        own = {
            name: self.identified(f"statistic {name!r}", function, testing)
            for name, function in custom.statistics.items()
        }
        generator = custom.generator and self.identified(
            "generator", custom.generator, generating, keyed=True
        )
        self.static = Static(tuple((name, own.get(name)) for name in spec.tests), generator)

    def _sizes(self, cells: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Give the number of rows and the rank in each of these cells."""
        if not self.sizes:
            return cells["n"], np.minimum(cells["n"], cells["p"])
        n, rank = np.array([self.sizes[label] for label in cells["design"].tolist()]).T
        return n, rank

    def _calls(self, n: int, p: int) -> tuple[Call, Call]:
        """Describe how the generator and a statistic are called for a design of this shape."""
        y, design, beta = (
            jax.ShapeDtypeStruct(each, self.spec.dtype) for each in [(n,), (n, p), (p,)]
        )
        prior = self.custom.prior or Prior(np.zeros(p), np.eye(p), 1.0)
        prior, cell = shapes_of(
            in_dtype((prior, self._numbers(self.spec.grid.cell(0))), self.spec.dtype)
        )
        return Call((design, beta, cell), ((n,),)), Call((y, design, prior), ((),))

    @staticmethod
    def _numbers(cell: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in cell.items() if name != "design"}

    def least_memory(self) -> float:
        return 8 * max(
            BLOCK * (8 * n + (12 + p) * self.components) + 2 * n * p for n, p in self.shapes
        )

    def _scored(self) -> tuple[str, ...]:
        return tuple(name for name, own in self.static.tests if not own and name not in CLASSICAL)

    def _under_g_prior(self, batch: range) -> tuple[Setting, dict[str, np.ndarray]]:
        """Give the settings of these cells, and their critical values by the name of the test."""
        cells, hedged = self.spec.grid.cells(batch), any(self.spec.grid.values("hedge"))
        setting = Setting(*self._sizes(cells), *(cells[name] for name in SETTING_AXES))
        setting = calibration.simplest(setting)
        scores = calibration.plane_scores(setting, self._scored(), hedged)
        return setting, calibration.thresholds(scores, setting)

    def _model(self, index: int) -> tuple[Model, np.ndarray, dict[str, Any]]:
        """Give a cell's model, its map from the basis to coefficients, and some critical values.

        Those are the critical values that need no simulation, by the name of the test.
        """
        cell, designs = self.spec.grid.cell(index), self.custom.designs
        design = designs[cell["design"]] if designs else np.eye(cell["n"], cell["p"])
        mean = np.ones(design.shape[1]) if self.mean is None else self.mean
        basis, to_beta = _frame(design, mean)
        (n, rank), hedged = basis.shape, any(self.spec.grid.values("hedge"))
        if self.mean is None:
            batch = calibration.batch_around(index, self.spec.size)
            found = self.prepared.get(batch, lambda: self._under_g_prior(batch))
            setting, known = take(found, index - batch.start)
            prior: Any = Prior(
                cell["prior_effect"] * to_beta[:, 0], cell["gamma"] * to_beta @ to_beta.T, 1.0
            )
            scored_prior = Prior(prior.mean, setting.gamma * to_beta @ to_beta.T, 1.0)
            hedge = setting.hedge
        else:
            known = {name: classical_critical(name, n, rank, cell["alpha"]) for name in CLASSICAL}
            known["cone"] = np.where((design @ self.mean).any(), known["cone"], np.inf)
            prior = scored_prior = self.custom.prior  # type: ignore[assignment]
            hedge = cell["hedge"]
        args = in_dtype(
            (basis.T @ design, scored_prior, float(hedge) if hedged else None, n), "float64"
        )
        scores = Runner().call(_scores, *args, statistics=self._scored())
        return Model(design, basis, prior, scores), to_beta, known

    def _null_blocks(self) -> int:
        return int(
            np.clip(20 * self.spec.replicates // BLOCK, FEWEST_NULL_BLOCKS, MOST_NULL_BLOCKS)
        )

    def widths(self, chunk: int, budget: Budget) -> tuple[int, int]:
        """Give the blocks in a launch of replicates, and in one of the null sample."""
        each = self.least_memory()
        return budget.launch_width(each, self.units), budget.launch_width(each, self._null_blocks())

    def _null_quantiles(self, model: Model, names: list[str], alpha: float, budget: Budget) -> Any:
        """Simulate three thresholds for each of the named tests.

        The first is the critical value. The others give a level that is one standard error higher
        and one standard error lower.
        """
        tests = tuple((name, own) for name, own in self.static.tests if name in names)
        stages = {COUNTS: Stage(null_block, Static(tests, None), model)}
        job = Job(stages, self.widths(0, budget)[1], self.spec.dtype, budget.memory)
        blocks, step = self._null_blocks(), max(job.width * budget.devices, FEWEST_NULL_BLOCKS)
        draws = blocks * BLOCK
        error = np.sqrt(alpha * (1 - alpha) * draws)
        places = [max(int(alpha * (draws + 1) + shift), 0) for shift in (0, error, -error)]
        largest = np.full((len(tests), 1), np.inf)
        units = range(FIRST_NULL_BLOCK, FIRST_NULL_BLOCK + blocks)
        for first in range(0, blocks, step):
            values = start_units(job, self.spec.seed, units[first : first + step])()[COUNTS]
            largest = np.sort(np.hstack([largest, *values]))[:, ::-1][:, : max(places) + 1]
        found = largest[:, places]
        # A tie is not a rejection, even if rounding breaks it.
        slack = 64 * np.finfo(self.spec.dtype).eps * np.abs(found)
        return {name: row for (name, _), row in zip(tests, found + slack, strict=True)}

    def _calibrated(self, index: int, budget: Budget) -> tuple[Model, np.ndarray, np.ndarray]:
        """Give a cell's model, its map to coefficients, and three thresholds for every test."""
        model, to_beta, known = self._model(index)
        if simulated := [name for name in self.spec.tests if name not in known]:
            alpha = self.spec.grid.cell(index)["alpha"]
            known |= self._null_quantiles(model, simulated, alpha, budget)
        thresholds = np.array([np.broadcast_to(known[name], 3) for name in self.spec.tests])
        return model, to_beta, thresholds

    def job(self, chunk: int, budget: Budget) -> Job:
        cell = self.spec.grid.cell(index := self.cells_of(chunk).start)
        key = tuple(cell.get(name) for name in ("design", "p", *Setting._fields))
        model, to_beta, thresholds = self.prepared.get(key, lambda: self._calibrated(index, budget))
        shift = shifts(cell["effect"], cell["angle"])[: to_beta.shape[1]]
        beta = self.sigma * to_beta[:, :2] @ shift
        numbers = self._numbers(cell)
        scenario = Scenario(model, beta, self.sigma, numbers, thresholds, self.spec.replicates)
        stages = {COUNTS: Stage(count_block, self.static, scenario)}
        return Job(stages, self.widths(chunk, budget)[0], self.spec.dtype, budget.memory)

    def count(self, task: range, job: Job, results: dict[Hashable, Any]) -> list[Chunk]:
        counts, thresholds = results[COUNTS], job.stages[COUNTS].data.thresholds
        undefined = counts[..., UNDEFINED].sum(0)
        if undefined.any() or np.isnan(thresholds).any():
            name = self.spec.tests[np.argmax(undefined + np.isnan(thresholds[:, REJECTED]))]
            cell = self.spec.grid.cell(self.cells_of(task.start).start)
            raise InputError(
                f"The statistic {name!r} was NaN in the cell {cell}. Responses must be finite "
                "and not all 0, and a statistic must be defined for all of them."
            )
        return [Chunk(counts[part].sum(0, dtype=np.int64)[None]) for part in self.parts_of(task)]

    def measures(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        measures = binomial(counts[..., REJECTED], self.spec.replicates)
        # A simulated critical value adds an error of its own to the rate.
        difference = counts[..., AT_HIGHER_LEVEL] - counts[..., AT_LOWER_LEVEL]
        of_threshold = difference / (2 * self.spec.replicates)
        return measures | {"standard_error": np.hypot(measures["standard_error"], of_threshold)}
