"""A sweep of many groups joins the three steps of a replicate: population, arms and figures."""

from collections.abc import Hashable, Iterator

import numpy as np

from fabjax.config import host_settings
from fabjax.core.null.counting.monte_carlo import SHARING
from fabjax.core.procedure import Status
from fabjax.errors import InputError
from fabjax.multigroup.learning import fault
from fabjax.simulation import figures
from fabjax.simulation.arms import Own
from fabjax.simulation.figures import SUFFIXES, UNDEFINED
from fabjax.simulation.grid import Cell
from fabjax.simulation.layout import TABLE, Layout, identify_arms
from fabjax.simulation.metrics import Metric
from fabjax.simulation.populations import Population, power_of_two
from fabjax.simulation.procedures import Found
from fabjax.simulation.runner.launches import result_shapes
from fabjax.simulation.runner.work import Budget, Chunk, Results, Step, Work
from fabjax.tree_utils import take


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

    def __init__(self, population: Population, keep: bool = False) -> None:
        self.spec = spec = population.spec
        self.population, self.keep = population, keep
        intervals = {arm.intervals for arm in spec.arms.values()}
        ours = *figures.RATES, *figures.OF_INTERVALS * any(intervals)
        spec.check_names([name + end for name in (*ours, UNDEFINED) for end in SUFFIXES], SUFFIXES)

        self.layouts: dict[Hashable, Layout] = {}
        with host_settings(spec.dtype):
            for cell in spec.grid.distinct(*population.shape_axes):
                table = result_shapes(population.step(cell), self.cpu_launch, spec.dtype)
                self.layouts[self._sizes(cell)] = Layout(population, cell, table)
            layouts = [*self.layouts.values()]
            functions = population.functions | identify_arms(layouts)
        thetas = [*dict.fromkeys((layout.groups, layout.p) for layout in layouts)]
        self.metrics = {
            name: Metric(name, function, thetas, intervals)
            for name, function in spec.own.metrics.items()
        }
        functions |= {metric.title: metric.function for metric in self.metrics.values()}

        has_rivals = len(spec.tests) < len(spec.arms)
        self.names = [*ours, *[UNDEFINED] * has_rivals, *self.metrics]
        self.baseline = None if spec.baseline is None else [*spec.arms].index(spec.baseline)
        self.whole = not (self.metrics or any(intervals))
        sums = figures.MOMENTS + figures.CROSS_MOMENTS * (spec.baseline is not None)
        self.sums_shape = len(spec.arms), len(self.names) * sums
        self.least_memory = max(each.unit_bytes + SHARING * each.test_bytes for each in layouts)
        # A chunk has enough replicates for 8,192 groups, or 16, or fewer for very many groups.
        groups = power_of_two(max(layout.groups for layout in layouts))
        span = max(8192 // groups, min(2**16 // groups, 16), 1)
        super().__init__(spec.description(population.prior), functions, spec.grid.size, (1, span))

    def _sizes(self, cell: Cell) -> Hashable:
        return tuple(map(cell.get, self.population.shape_axes))

    def _locate(self, cells: range) -> tuple[Cell, Layout]:
        cell = self.spec.grid.cell(cells.start)
        return cell, self.layouts[self._sizes(cell)]

    def unit_bytes(self, cells: range) -> float:
        return self._locate(cells)[1].unit_bytes

    def steps(self, cells: range, budget: Budget) -> dict[Hashable, Step]:
        cell, layout = self._locate(cells)
        table = self.population.step(cell)._replace(
            fetched=lambda table: (table.theta, table.summaries.effects)
        )
        with host_settings():
            of_arms = layout.steps(cell, self.functions, budget, self.width(cells, budget))
        return {TABLE: table, **of_arms}

    def _of_arm(self, name: str, cells: range, results: Results) -> list[figures.Ratio]:
        arm, (cell, layout) = self.spec.arms[name], self._locate(cells)
        real, alpha = np.s_[..., : layout.groups], arm.alpha or cell["alpha"]
        test = arm.test if isinstance(arm.test, Own) else layout.settled(arm.test, alpha, cell)
        found: Found = take(results[test], real)
        theta = results[TABLE][0][:, : layout.groups].astype(float)
        if (found.status == Status.NOT_FINITE).any() or not np.isfinite(theta).all():
            raise InputError(f"Some simulated data were not finite, in the cell {cell}.")
        no_prior = np.zeros(found.p.shape, bool) if found.usable is None else ~found.usable
        if isinstance(test, Own):
            findings = figures.of_rival(name, found, arm.adjust)
            counted = ~np.isnan(findings.p)
        else:
            if no_prior.any() and test.fitting and isinstance(own := test.fitting.estimator, Own):
                folds = layout.folds(test.fitting)
                cause = "A prior is not finite, or its cov is not positive semi-definite."
                raise fault(own.value, int(no_prior.any(0).argmax()) % folds, folds, cause)
            draws = None if test.method == "auto" else test.draws
            findings = figures.of_test(name, found, draws, arm.adjust)
            counted = np.ones(found.p.shape, bool)
        if arm.intervals:
            low, high = results[test, alpha][real].astype(float).swapaxes(0, 1)
            findings = findings._replace(low=low, high=high)
        ratios = figures.ratios(findings, theta, alpha, counted, no_prior)
        ratios |= {title: metric(findings, theta) for title, metric in self.metrics.items()}
        return [ratios[title] for title in self.names]

    def figures(self, cells: range, results: Results) -> np.ndarray:
        """Give each figure's a and b, in the shape (replicates, arms, figures, 2)."""
        if self.spec.own.population or self.spec.own.generator:
            _check_noise(*results[TABLE])
        pairs = [self._of_arm(name, cells, results) for name in self.spec.arms]
        return np.moveaxis(np.array(pairs, np.int64 if self.whole else float), -1, 0)

    def summed(self, pairs: np.ndarray) -> Chunk:
        with np.errstate(invalid="ignore"):
            kept = pairs[..., 0] / pairs[..., 1] if self.keep else None
        return Chunk(figures.moments(pairs, self.baseline)[None], kept)

    def columns(self, total: np.ndarray) -> dict[str, np.ndarray]:
        """Give the table's columns, each of shape (cells, arms)."""
        columns = {}
        by_figure = np.moveaxis(total.reshape(*total.shape[:2], len(self.names), -1), 2, 0)
        for name, sums in zip(self.names, by_figure, strict=True):
            if name == UNDEFINED:
                columns[name] = sums[..., 0].astype(np.int64)
                continue
            for ending, column in figures.columns_of(sums, self.replicates, self.baseline).items():
                if name + ending == "rejection_rate_error":
                    columns["standard_error"] = column
                columns[name + ending] = column
            if metric := self.metrics.get(name):
                applies = [
                    a.intervals or not metric.needs_intervals for a in self.spec.arms.values()
                ]
                missing = self.replicates - sums[..., 1].astype(np.int64)
                columns[f"{name}_undefined"] = missing * applies
        return columns

    def left_out(self, columns: dict[str, np.ndarray]) -> Iterator[str]:
        """Say what the `columns` count as undefined."""
        for place, arm in enumerate(self.spec.arms):
            if UNDEFINED in columns and (count := columns[UNDEFINED][:, place].sum()):
                yield f"The arm {arm!r} gave NaN for {count:,} groups, which are left out."
            for name in self.metrics:
                if count := columns[f"{name}_undefined"][:, place].sum():
                    yield (
                        f"The metric {name!r} of the arm {arm!r} was not finite in {count:,} "
                        "replicates, which are left out."
                    )
