"""This module plans a sweep of many groups, and checks that its arms can work in every cell."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from fabjax.config import host_settings
from fabjax.core.priors.normal import Prior, typical_variance
from fabjax.core.variances.base import VarianceModel, is_built_in
from fabjax.errors import InputError
from fabjax.multigroup.options import MOST_TESTED, check_known_variances, check_room
from fabjax.runtime.sharding import Job, start_units
from fabjax.simulation import custom as customs
from fabjax.simulation import signatures, tallies
from fabjax.simulation.arms import Arm, Fitting, OfSummaries, Own, Test, blamed
from fabjax.simulation.custom import Custom
from fabjax.simulation.figures import Figures
from fabjax.simulation.functions import Call
from fabjax.simulation.plan import Chunk, Plan
from fabjax.simulation.population import (
    Population,
    completed,
    group_sizes,
    make_population,
    padded_groups,
)
from fabjax.simulation.replicate import learn_in_folds
from fabjax.simulation.spec import Spec
from fabjax.simulation.stages import TABLE, Layout, Widths
from fabjax.simulation.tables import ROWS, Drawing, Table
from fabjax.simulation.widths import Budget
from fabjax.tree_utils import take

CHUNK_GROUPS = 8192
"""A chunk has enough replicates to hold about this many groups in all, and at least 16."""


def _checked_truth(custom: Custom, columns: set[int]) -> Prior | None:
    if custom.prior is None:
        return None
    if not isinstance(custom.prior, Prior):
        raise InputError("In a multigroup sweep, prior is the true linking model: a Prior.")
    truth: Any = customs.checked_prior(custom.prior, columns)
    with host_settings("float64"):
        return Prior(truth.mean, truth.cov, float(typical_variance(truth.variance)))


def _nodes_of(model: Any, *residuals: Any) -> Any:
    """Give the nodes of a variance model, after fitting it if it is a class."""
    return (model if isinstance(model, VarianceModel) else model.from_residuals(*residuals)).nodes()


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
        sizes = list(dict.fromkeys((cell["groups"], cell["p"]) for cell in self.shapes))
        self.figures = figures = Figures(spec, custom.metrics, sizes)
        self.kept_names, self.whole = figures.names, figures.whole
        self.fields = len(figures.names) * figures.sums
        self._identify_functions()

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
            if test.method == "permutation" or test.needs_rows:
                raise InputError("This test needs rows, and estimates have none.")
            check_known_variances(fitting.variances)
            if test.moderation:
                raise InputError("Simulated estimates have known variances, so leave out moderate.")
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
        elif permutable or any(test.needs_rows for test in tests):
            drawing = drawing._replace(blocks=-(-rows // ROWS))
        if drawing.blocks:
            entries = (padded_groups(c["groups"]) * (c["p"] + c["nuisance"]) for c in self.shapes)
            customs.check_entries(rows * max(entries))
        least_rank = MOST_TESTED if drawing.estimates else 1 if custom.pilot else max(least_rank, 1)
        return Layout(spec.arms, drawing, any(spec.grid.values("hedge")), least_rank)

    def _identify_learners(self) -> None:
        fittings = list(self.layout.fittings)
        if self.custom.estimator:
            holdout = self.spec.options.get("holdout", "auto")
            fittings.insert(0, Fitting(Own("learner", self.custom.estimator), holdout=holdout))
        order = self.spec.grid.values("groups")
        cells = sorted(self.shapes, key=lambda cell: (order.index(cell["groups"]), cell["p"]))
        calls: dict[Own, list[Call]] = {}
        for fitting in dict.fromkeys(fittings):
            if isinstance(fitting.estimator, Own):
                own = [signatures.learner_call(self.spec, cell, fitting) for cell in cells]
                calls.setdefault(fitting.estimator, []).extend(own)
        for learner, each in calls.items():
            self.identified(learner.title, functools.partial(learn_in_folds, learner.value), each)

    def _identify_variance_models(self) -> None:
        """Identify the code of any variance model of the user's, which no array records."""
        for name, arm in self.spec.arms.items():
            fitting = arm.test.fitting if isinstance(arm.test, Test) else None
            model = (
                fitting.variances.value if fitting and isinstance(fitting.variances, Own) else None
            )
            if model and not is_built_in(model if isinstance(model, type) else type(model)):
                nodes = functools.partial(_nodes_of, model)
                calls = [signatures.residuals_call(self.spec, cell) for cell in self.shapes]
                self.identified(f"variance model of {name!r}", nodes, calls)

    def _identify_functions(self) -> None:
        spec, layout = self.spec, self.layout
        rows = layout.drawing.block * (layout.drawing.blocks or 0)
        cells = spec.grid.distinct("groups", "p") if rows else []
        by_shape = {(padded_groups(cell["groups"]), cell.get("p")): cell for cell in cells}
        populations = [self.population(cell) for cell in by_shape.values()]
        if self.custom.generator:
            calls = [signatures.generator_call(spec, each, rows) for each in populations]
            generator = self.identified("generator", self.custom.generator, calls, keyed=True)
            layout.drawing = layout.drawing._replace(generator=generator)
        for arm in spec.arms.values():
            if isinstance(test := arm.test, Own):
                calls = [signatures.procedure_call(spec, cell) for cell in self.shapes]
                self.identified(test.title, test.value, calls, keyed=True)
            elif isinstance(test.statistic, OfSummaries):
                calls = [signatures.summaries_call(spec, cell) for cell in self.shapes]
                self.identified(test.statistic.title, test.statistic.value, calls)
            elif isinstance(test.statistic, Own):
                calls = [signatures.statistic_call(spec, each, rows) for each in populations]
                self.identified(test.statistic.title, test.statistic.value, calls)
        self._identify_learners()
        self._identify_variance_models()
        for metric in self.figures.metrics.values():
            if metric.traced:
                self.functions[metric.title] = metric.traced
            else:
                self.untraced.append(metric.title)
        layout.functions = self.functions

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

    def count(self, task: range, job: Job, results: dict[Hashable, Any]) -> list[Chunk]:
        pairs = self.figures.of_replicates(self._cell(task.start), results)

        def chunk(part: np.ndarray) -> Chunk:
            with np.errstate(invalid="ignore"):
                kept = np.moveaxis(part[0] / part[1], -1, 0) if self.keep else None
            sums = tallies.moments(np.ascontiguousarray(part), self.figures.baseline)
            return Chunk(sums[None], kept)

        return [chunk(pairs[..., part]) for part in self.parts_of(task)]

    def measures(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        return self.figures.columns(counts)
