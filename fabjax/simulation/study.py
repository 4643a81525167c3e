"""A sweep of many groups joins the three steps of a replicate: population, arms and figures."""

import functools
import operator
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fabjax.config import host_settings, seeded_key
from fabjax.core.null.counting.monte_carlo import SHARING
from fabjax.core.procedure import Status
from fabjax.errors import InputError
from fabjax.multigroup.holdout import fold_count
from fabjax.multigroup.learning import fault
from fabjax.simulation import figures
from fabjax.simulation.arms import Fitting, Own
from fabjax.simulation.functions import digest_arrays, in_dtype
from fabjax.simulation.grid import Cell
from fabjax.simulation.layout import TABLE, Layout, Shape, holdout_of, settled
from fabjax.simulation.metrics import Metric
from fabjax.simulation.populations import OwnPopulation, Population, power_of_two
from fabjax.simulation.procedures import Found
from fabjax.simulation.runner.work import Budget, Chunk, Step, Unit, Work
from fabjax.simulation.scenarios import GridPopulation
from fabjax.simulation.spec import Spec
from fabjax.tree_utils import take


def population_of(spec: Spec) -> Population:
    return OwnPopulation(spec) if spec.own.population else GridPopulation(spec)


def _span(groups: int) -> int:
    """Give a chunk's replicates: enough for 8,192 groups, or 16, or fewer for very many groups."""
    return max(8192 // power_of_two(groups), min(2**16 // power_of_two(groups), 16), 1)


def _check_learner(fitting: Fitting | None, shape: Shape, no_prior: np.ndarray) -> None:
    """Blame the user's estimator if it left a group without a prior."""
    if fitting and isinstance(fitting.estimator, Own) and no_prior.any():
        folds = fold_count(holdout_of(fitting, shape), shape.groups)
        cause = "A prior is not finite, or its cov is not positive semi-definite."
        raise fault(fitting.estimator.value, int(no_prior.any(0).argmax()) % folds, folds, cause)


def _check_noise(theta: np.ndarray, effects: np.ndarray) -> None:
    """Refuse tables whose null groups have the same data in one replicate after another."""
    null = ~theta.any(-1) & effects.any(-1)
    earlier, later = (each[null[:-1] & null[1:]] for each in (effects[:-1], effects[1:]))
    # Responses that take few values may repeat by chance.
    if len(earlier) >= 20 and (earlier == later).all() and len(np.unique(earlier, axis=0)) > 2:
        raise InputError(
            "The null groups have the same data in every replicate, so their noise ignores the "
            "key. Draw it with jax.random, from that key, and not from NumPy or a fixed key."
        )


class Study(Work):
    cpu_launch = 16

    def __init__(self, spec: Spec, population: Population, keep: bool = False) -> None:
        self.spec, self.population, self.keep = spec, population, keep
        cells = spec.grid.distinct(*population.shape_axes)
        self.shapes = {self._sizes(cell): self._shape_by_tracing(cell) for cell in cells}
        shapes, arms = [*self.shapes.values()], spec.arms.values()
        intervals = {arm.intervals for arm in arms}
        names = [*figures.RATES, *figures.OF_INTERVALS * any(intervals)]
        ours = [*names, figures.UNDEFINED]
        spec.check_names(
            [name + end for name in ours for end in figures.SUFFIXES], figures.SUFFIXES
        )
        names += [figures.UNDEFINED] * any(isinstance(arm.test, Own) for arm in arms)
        with host_settings(spec.dtype):
            self.layout = Layout(spec, population, shapes)
        thetas = [*dict.fromkeys((shape.groups, shape.p) for shape in shapes)]
        self.metrics = {
            name: Metric(name, function, thetas, intervals)
            for name, function in spec.own.metrics.items()
        }
        self.names = [*names, *self.metrics]
        self.baseline = None if spec.baseline is None else [*spec.arms].index(spec.baseline)
        self.whole = not (self.metrics or any(intervals))
        sums = figures.MOMENTS + figures.CROSS_MOMENTS * (spec.baseline is not None)
        self.sums_shape = len(arms), len(self.names) * sums
        self.least_memory = max(sum(self._bytes(cell)) for cell in cells)
        functions = population.functions | self.layout.functions
        functions |= {metric.title: metric.function for metric in self.metrics.values()}
        arrays = digest_arrays(population.arrays)
        span = _span(max(shape.groups for shape in shapes))
        super().__init__(spec.description(arrays), functions, spec.grid.size, (1, span))

    def _sizes(self, cell: Cell) -> tuple[Any, ...]:
        return tuple(map(cell.get, self.population.shape_axes))

    def _shape_by_tracing(self, cell: Cell) -> Shape:
        step = self.population.step(cell)
        with host_settings(self.spec.dtype):
            draw = functools.partial(step.function, **step.static)
            unit = Unit(seeded_key(0), jnp.int32(0))
            table = jax.eval_shape(draw, unit, *in_dtype(step.data, self.spec.dtype))
        return Shape(table, cell.get("groups", len(table.theta)))

    def _bytes(self, cell: Cell) -> tuple[float, float]:
        """Give the memory of one replicate with one fit, and that of the fewest tests."""
        shape = self.shapes[self._sizes(cell)]
        with host_settings():
            of_group, of_fit, of_test = self.layout.bytes(shape)
        of_table = shape.padded * (self.population.drawing_bytes(cell) + of_group)
        return of_table + of_fit, SHARING * of_test

    def unit_bytes(self, cells: range) -> float:
        return self._bytes(self.spec.grid.cell(cells.start))[0]

    def steps(self, cells: range, budget: Budget) -> dict[Hashable, Step]:
        cell = self.spec.grid.cell(cells.start)
        table = self.population.step(cell)._replace(
            fetched=operator.attrgetter("theta", "summaries.effects")
        )
        with host_settings():
            shape, units = self.shapes[self._sizes(cell)], self.width(cells, budget)
            return {TABLE: table, **self.layout.steps(cell, shape, budget, units)}

    def _of_arm(self, name: str, cell: Cell, results: dict[Hashable, Any]) -> list[figures.Ratio]:
        arm, shape = self.spec.arms[name], self.shapes[self._sizes(cell)]
        test = arm.test if isinstance(arm.test, Own) else settled(arm.test, arm.alpha, cell, shape)
        real, alpha = np.s_[..., : shape.groups], arm.alpha or cell["alpha"]
        found: Found = take(results[test], real)
        theta = results[TABLE][0][:, : shape.groups].astype(float)
        if (found.status == Status.NOT_FINITE).any() or not np.isfinite(theta).all():
            raise InputError(f"Some simulated data were not finite, in the cell {cell}.")
        no_prior = np.zeros(found.p.shape, bool) if found.usable is None else ~found.usable
        if isinstance(test, Own):
            findings = figures.of_rival(name, found, arm.adjust)
            counted = ~np.isnan(findings.p)
        else:
            _check_learner(test.fitting, shape, no_prior)
            draws = None if test.method == "auto" else test.draws
            findings = figures.of_test(name, found, draws, arm.adjust)
            counted = np.ones(found.p.shape, bool)
        if arm.intervals:
            low, high = results[test, alpha][real].astype(float).swapaxes(0, 1)
            findings = findings._replace(low=low, high=high)
        ratios = figures.ratios(findings, theta, alpha, counted, no_prior)
        for title, metric in self.metrics.items():
            ratios[title] = figures.of_metric(metric(findings, theta).astype(float))
        return [ratios[title] for title in self.names]

    def figures(self, cells: range, results: dict[Hashable, Any]) -> np.ndarray:
        """Give each figure's a and b, in the shape (replicates, arms, figures, 2)."""
        cell = self.spec.grid.cell(cells.start)
        _check_noise(*results[TABLE])
        pairs = [self._of_arm(name, cell, results) for name in self.spec.arms]
        return np.moveaxis(np.array(pairs, np.int64 if self.whole else float), -1, 0)

    def summed(self, pairs: np.ndarray) -> Chunk:
        with np.errstate(invalid="ignore"):
            kept = pairs[..., 0] / pairs[..., 1] if self.keep else None
        return Chunk(figures.moments(pairs, self.baseline)[None], kept)

    def columns(self, total: np.ndarray) -> tuple[dict[str, np.ndarray], list[str]]:
        """Give the table's columns, each of shape (cells, arms), and any warnings about them."""
        spec, columns = self.spec, {}
        said: list[str] = []

        def left_out(counts: np.ndarray, subject: str, complaint: str, unit: str) -> np.ndarray:
            for arm, count in zip(spec.arms, counts.sum(0).astype(int).tolist(), strict=True):
                if count:
                    said.append(
                        f"{subject} {arm!r} {complaint} {count:,} {unit}, which are left out."
                    )
            return counts.astype(np.int64)

        by_figure = np.moveaxis(total.reshape(*total.shape[:2], len(self.names), -1), 2, 0)
        for name, sums in zip(self.names, by_figure, strict=True):
            if name == figures.UNDEFINED:
                columns[name] = left_out(sums[..., 0], "The arm", "gave NaN for", "groups")
                continue
            for ending, column in figures.columns_of(sums, spec.replicates, self.baseline).items():
                if name + ending == "rejection_rate_error":
                    columns["standard_error"] = column
                columns[name + ending] = column
            if metric := self.metrics.get(name):
                applies = [arm.intervals >= metric.needs_intervals for arm in spec.arms.values()]
                missing = (spec.replicates - sums[..., 1]) * applies
                columns[f"{name}_undefined"] = left_out(
                    missing, f"The {metric.title} of the arm", "was not finite in", "replicates"
                )
        return columns, said
