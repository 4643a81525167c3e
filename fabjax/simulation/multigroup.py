"""This module plans a sweep of many groups, and turns its replicates into figures."""

import functools
import warnings
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from fabjax.config import host_settings
from fabjax.core.priors.normal import Prior, typical_variance
from fabjax.core.summaries import Summaries
from fabjax.errors import InputError
from fabjax.multigroup.estimators import MOST_TESTED, check_known_variances, check_room
from fabjax.multigroup.learning import fault
from fabjax.runtime.sharding import Job, in_dtype, start_units
from fabjax.simulation import custom as customs
from fabjax.simulation import metrics, tallies
from fabjax.simulation.arms import Arm, Fitting, Own, Test, blamed
from fabjax.simulation.custom import Custom
from fabjax.simulation.functions import Call, shapes_of
from fabjax.simulation.plan import Chunk, Plan
from fabjax.simulation.population import (
    Population,
    completed,
    group_sizes,
    make_population,
    padded_groups,
)
from fabjax.simulation.replicate import Found, learn_in_folds
from fabjax.simulation.spec import Spec
from fabjax.simulation.stages import TABLE, Layout, Widths, folds_of, settled
from fabjax.simulation.tables import ROWS, Drawing, Table
from fabjax.simulation.widths import Budget
from fabjax.tree_utils import take

CHUNK_GROUPS = 8192
"""A chunk has enough replicates to hold about this many groups in all, and at least 16."""
SUFFIXES = ("", "_error", "_difference", "_difference_error", "_undefined")


def _checked_truth(custom: Custom, columns: set[int]) -> Prior | None:
    if custom.prior is None:
        return None
    if not isinstance(custom.prior, Prior):
        raise InputError("In a multigroup sweep, prior is the true linking model: a Prior.")
    truth: Any = customs.checked_prior(custom.prior, columns)
    with host_settings("float64"):
        return Prior(truth.mean, truth.cov, float(typical_variance(truth.variance)))


class MultigroupPlan(Plan):
    """This plan puts one cell in each chunk, and runs every arm on each replicate."""

    def __init__(self, spec: Spec, custom: Custom) -> None:
        most_groups = padded_groups(max(spec.grid.values("groups")))
        super().__init__(spec, 1, max(CHUNK_GROUPS // most_groups, 16))
        self.custom, designs = custom, list(custom.designs.values())
        columns = {each.shape[1] for each in designs} or set(spec.grid.values("p"))
        if designs and (len(columns) > 1 or max(columns) > MOST_TESTED):
            raise InputError(
                f"The groups' designs need one number of columns, at most {MOST_TESTED}, "
                f"not {sorted(columns)}."
            )
        self.shapes = self._distinct("groups", "p", "nuisance", "covariates")
        """One cell stands for each set of shapes that the programs and the user's functions see."""
        if any(each["clusters"] > 2 and each["p"] == 1 for each in self._distinct("clusters", "p")):
            raise InputError("With one coefficient there are at most 2 clusters.")
        self.truth = _checked_truth(custom, columns)
        if custom:
            self.digests["arrays"] = customs.digest_arrays((designs, self.truth))
        if custom.pilot:
            self.digests["pilot"] = customs.digest_arrays(tuple(custom.pilot))
        for name, arm in spec.arms.items():
            with blamed(name):
                self._check_arm(arm)
        self.layout = self._layout()
        self._identify_functions()
        self._name_figures()

    def _distinct(self, *axes: str) -> list[dict[str, Any]]:
        return [completed(cell, self.custom) for cell in self.spec.grid.distinct(*axes)]

    def _check_arm(self, arm: Arm) -> None:
        """Refuse an arm that cannot work in some cell."""
        if isinstance(test := arm.test, Own):
            return
        sizes, fitting = {cell["p"] for cell in self.shapes}, test.fitting or Fitting()
        if arm.intervals and max(sizes) > 1:
            raise InputError(f"intervals are for one coefficient, and a cell has p = {max(sizes)}.")
        alpha = arm.alpha or min(self.spec.grid.values("alpha"))
        if test.draws and test.method != "auto" and (test.draws + 1) * alpha < 1 - 1e-12:
            raise InputError(f"With {test.draws} draws no p-value can be as small as alpha.")
        if self.spec.kind == "estimates":
            if test.method == "permutation" or isinstance(test.statistic, Own):
                raise InputError("This test needs rows, and estimates have none.")
            check_known_variances(fitting.variances)
        if isinstance(fitting.prior, Own):
            customs.checked_prior(fitting.prior.value, sizes)
        elif fitting.prior and self.custom.pilot:
            raise InputError("In a plan, prior is a Prior or a Mixture.")
        for cell in self.shapes:
            check_room(fitting.estimation, 1 + cell["covariates"] * fitting.linking, cell["p"])

    def _layout(self) -> Layout:
        spec, custom = self.spec, self.custom
        tests = [arm.test for arm in spec.arms.values() if isinstance(arm.test, Test)]
        permutable = any(test.method == "permutation" for test in tests)
        drawing = Drawing(spec.kind == "estimates", permutable=permutable)
        if custom.designs:
            rows, least_rank = max(map(len, custom.designs.values())), 1
        else:
            cells = self._distinct("n", "size_spread", "nuisance")
            ends = np.array([group_sizes(2, cell["n"], cell["size_spread"]) for cell in cells])
            rows = int(ends.max())
            least_rank = int((ends[:, 0] - [cell["nuisance"] for cell in cells]).min())
        if custom.designs or custom.generator or custom.statistics:
            drawing = drawing._replace(block=rows, blocks=1)
        elif permutable or any(isinstance(test.statistic, Own) for test in tests):
            drawing = drawing._replace(blocks=-(-rows // ROWS))
        if drawing.blocks:
            entries = (padded_groups(c["groups"]) * (c["p"] + c["nuisance"]) for c in self.shapes)
            customs.check_entries(rows * max(entries))
        least_rank = MOST_TESTED if drawing.estimates else 1 if custom.pilot else max(least_rank, 1)
        return Layout(spec.arms, drawing, any(spec.grid.values("hedge")), least_rank)

    def _floats(self, *shapes: tuple[int, ...]) -> list[Any]:
        return [jax.ShapeDtypeStruct(shape, self.spec.dtype) for shape in shapes]

    def _summaries(self, cell: dict[str, Any]) -> tuple[Summaries, Any]:
        """Give the shapes of a cell's summaries and covariates, with no padding."""
        groups, p = cell["groups"], cell["p"]
        *floats, covariates = self._floats(
            (groups, p, p), (groups, p), (groups,), (groups, cell["covariates"])
        )
        counts = [jax.ShapeDtypeStruct((groups,), np.int32)] * 2
        known = floats[-1] if self.layout.drawing.estimates else None
        return Summaries(*floats, *counts, None, known), covariates  # type: ignore[call-arg]

    def _calls_on_rows(self) -> tuple[list[Call], list[Call]]:
        """Describe how the generator and a statistic are called, at each shape of the rows."""
        drawing, generating, testing = self.layout.drawing, [], []
        rows = drawing.block * (drawing.blocks or 0)
        cells = self.spec.grid.distinct("groups", "p")
        for cell in {
            (padded_groups(cell["groups"]), cell.get("p")): cell for cell in cells
        }.values():
            population = shapes_of(in_dtype(self.population(cell), self.spec.dtype))
            groups, p = len(population.sizes), len(population.mean)
            designs, beta, y, design = self._floats(
                (groups, rows, p), (groups, p), (rows,), (rows, p)
            )
            returns = (groups, rows), ((groups, rows), (groups, p))
            prior = Prior(population.mean, population.root, population.sigma)
            generating.append(Call((designs, beta, population.cell), returns))
            testing.append(Call((y, design, prior), ((),)))
        return generating, testing

    def _identify_learners(self) -> None:
        fittings = list(self.layout.fittings)
        if self.custom.estimator:
            holdout = self.spec.options.get("holdout", "auto")
            fittings.insert(0, Fitting(Own("learner", self.custom.estimator), holdout=holdout))
        order = self.spec.grid.values("groups")
        cells = sorted(self.shapes, key=lambda cell: (order.index(cell["groups"]), cell["p"]))
        calls: dict[Own, list[Call]] = {}
        for fitting in dict.fromkeys(fittings):
            for cell in cells if isinstance(fitting.estimator, Own) else ():
                summaries, covariates = self._summaries(cell)
                folds = jax.ShapeDtypeStruct((folds_of(fitting, cell),), bool)
                linked = [covariates] * bool(fitting.linking and cell["covariates"])
                calls.setdefault(fitting.estimator, []).append(
                    Call((summaries, folds, *linked), ())
                )  # type: ignore[arg-type]
        for learner, each in calls.items():
            self.identified(learner.title, functools.partial(learn_in_folds, learner.value), each)

    def _identify_functions(self) -> None:
        layout = self.layout
        generating, testing = self._calls_on_rows() if layout.drawing.blocks else ([], [])
        if self.custom.generator:
            generator = self.identified("generator", self.custom.generator, generating, keyed=True)
            layout.drawing = layout.drawing._replace(generator=generator)
        for arm in self.spec.arms.values():
            if isinstance(test := arm.test, Own):
                calls = [Call(self._summaries(cell), ((cell["groups"],),)) for cell in self.shapes]
                self.identified(test.title, test.value, calls, keyed=True)
            elif isinstance(test.statistic, Own):
                self.identified(test.statistic.title, test.statistic.value, testing)
        self._identify_learners()
        layout.functions = self.functions

    def _name_figures(self) -> None:
        """Check the metrics, and list the figures that each arm gets."""
        arms = self.spec.arms.values()
        intervals = {arm.intervals for arm in arms}
        self.figures = [*tallies.RATES, *tallies.OF_INTERVALS * any(intervals)]
        self.figures += [tallies.UNDEFINED] * any(isinstance(arm.test, Own) for arm in arms)
        taken = {*self.spec.grid.columns, "test", "cell", "replicate", "standard_error"}
        taken |= {name + suffix for name in self.figures for suffix in SUFFIXES}
        shapes = list(dict.fromkeys((cell["groups"], cell["p"]) for cell in self.shapes))
        self.metrics = {}
        for name, function in self.custom.metrics.items():
            if taken & (own := {name + suffix for suffix in SUFFIXES}):
                raise InputError(f"The metric {name!r} needs a name that no other column has.")
            taken |= own
            self.metrics[name] = metric = metrics.check_metric(name, function, shapes, intervals)
            if metric.traced:
                self.functions[metric.title] = metric.traced
            else:
                self.untraced.append(metric.title)
        self.figures += self.metrics
        baseline = self.spec.baseline
        self.baseline = None if baseline is None else self.spec.tests.index(baseline)
        self.whole = not (self.metrics or any(intervals))
        each = tallies.MOMENTS + tallies.CROSS_MOMENTS * (baseline is not None)
        self.fields = len(self.figures) * each

    def population(self, cell: dict[str, Any]) -> Population:
        return make_population(cell, self.custom, self.truth)

    def _cell(self, chunk: int) -> dict[str, Any]:
        return completed(self.spec.grid.cell(self.cells_of(chunk).start), self.custom)

    def least_memory(self) -> float:
        with host_settings():
            return self.prepared.get(
                "least", lambda: max(sum(self.layout.bytes(cell)) for cell in self.shapes)
            )

    def widths(self, chunk: int, budget: Budget) -> Widths:
        return self.layout.widths(self._cell(chunk), budget, self.spec.replicates)

    def job(self, chunk: int, budget: Budget) -> Job:
        population = self.population(self.spec.grid.cell(self.cells_of(chunk).start))
        with host_settings():
            widths = self.widths(chunk, budget)
            stages = self.layout.stages(self._cell(chunk), population, widths, budget.wide)
        return Job(stages, widths.replicates, self.spec.dtype, budget.memory)

    def table(self, index: int, replicate: int) -> Table:
        """Draw one replicate of a cell, as NumPy arrays with no padding."""
        cell = self.spec.grid.cell(index)
        stage = self.layout.table(completed(cell, self.custom), self.population(cell))
        job = Job({TABLE: stage}, 1, self.spec.dtype, np.inf)
        found = start_units(job, self.spec.seed, range(replicate, replicate + 1))()[TABLE]
        return take(found, (0, slice(cell["groups"])))

    def _ratios(
        self, name: str, cell: dict[str, Any], results: dict[Hashable, Any]
    ) -> list[tallies.Ratio]:
        """Give each figure of one arm, in each of the replicates that have these results."""
        arm, real = self.spec.arms[name], np.s_[..., : cell["groups"]]
        test, alpha = settled(arm, cell), arm.alpha or cell["alpha"]
        found: Found = take(results[test], real)
        theta = results[TABLE][:, : cell["groups"]].astype(float)
        tallies.check_found(found, name, isinstance(test, Own))
        no_prior = np.zeros(found.p.shape, bool) if found.usable is None else ~found.usable
        if isinstance(test, Own):
            p = np.asarray(found.p, float)
            counted = ~np.isnan(p)
        else:
            p = tallies.pvalues(found, None if test.method == "auto" else test.draws)
            counted = np.ones(p.shape, bool)
            if (
                test.fitting
                and isinstance(learner := test.fitting.estimator, Own)
                and no_prior.any()
            ):
                folds = folds_of(test.fitting, cell)
                cause = "A prior is not finite, or its cov is not positive semi-definite."
                raise fault(learner.value, np.nonzero(no_prior)[1][0] % folds, folds, cause)
        ends = results[test, alpha][real] if arm.intervals else None
        findings = tallies.findings(p, found, arm.adjust, ends)
        figures = tallies.ratios(findings, theta, alpha, counted, np.asarray(no_prior))
        for title, metric in self.metrics.items():
            figures[title] = tallies.of_metric(metrics.evaluate(metric, findings, theta))
        return [figures[title] for title in self.figures]

    def count(self, task: range, job: Job, results: dict[Hashable, Any]) -> list[Chunk]:
        cell, dtype = self._cell(task.start), np.int64 if self.whole else float
        pairs = np.array([self._ratios(name, cell, results) for name in self.spec.arms], dtype)
        pairs = np.moveaxis(pairs, 2, 0)

        def chunk(part: np.ndarray) -> Chunk:
            with np.errstate(invalid="ignore"):
                kept = np.moveaxis(part[0] / part[1], -1, 0) if self.keep else None
            return Chunk(tallies.moments(np.ascontiguousarray(part), self.baseline)[None], kept)

        return [chunk(pairs[..., part]) for part in self.parts_of(task)]

    def measures(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        spec, columns = self.spec, {}
        sums = counts.reshape(*counts.shape[:2], len(self.figures), -1)
        for place, name in enumerate(self.figures):
            figure = tallies.figure(sums[:, :, place], spec.replicates, self.baseline)
            if name == tallies.UNDEFINED:
                columns[name] = self._undefined(
                    figure.numerator, "The arm {!r} gave NaN for {:,} groups"
                )
                continue
            columns[name] = figure.value
            if name == "rejection_rate":
                columns["standard_error"] = figure.error
            if spec.is_study or name not in ("rejection_rate", "no_prior"):
                columns[f"{name}_error"] = figure.error
            if figure.difference is not None and figure.difference_error is not None:
                columns[f"{name}_difference"] = figure.difference
                columns[f"{name}_difference_error"] = figure.difference_error
            if metric := self.metrics.get(name):
                applies = [
                    arm.intervals or not metric.needs_intervals for arm in spec.arms.values()
                ]
                said = f"The {metric.title}".replace("{", "{{").replace("}", "}}")
                columns[f"{name}_undefined"] = self._undefined(
                    (spec.replicates - figure.denominator) * applies,
                    said + " of the arm {!r} was not finite in {:,} replicates",
                )
        return columns

    def _undefined(self, counts: np.ndarray, message: str) -> np.ndarray:
        """Warn of each arm that has some undefined results, and give their counts."""
        counts = counts.astype(np.int64)
        for name, count in zip(self.spec.arms, counts.sum(0).tolist(), strict=True):
            if count:
                said = message.format(name, count)
                warnings.warn(f"{said}, which are left out.", RuntimeWarning, stacklevel=6)
        return counts
