"""This module sweeps the multigroup procedure, by turning each cell of the grid into a scenario."""

import functools
import math
from typing import Any

import jax
import numpy as np

from fabjax.config import host_settings
from fabjax.core.null.counting.monte_carlo import SHARING, chunk_size
from fabjax.core.priors.normal import Prior, typical_variance
from fabjax.core.summaries import Summaries
from fabjax.core.variances.base import PRIOR_NODES
from fabjax.core.variances.discrete import START_LEVELS
from fabjax.errors import InputError
from fabjax.multigroup.estimators import Estimation, check_room
from fabjax.multigroup.holdout import choose_holdout, fit_bytes, fold_count
from fabjax.multigroup.learning import fault
from fabjax.multigroup.mixture import room_for
from fabjax.runtime.sharding import Job, in_dtype, lanes, run_units
from fabjax.simulation import custom as customs
from fabjax.simulation import tallies
from fabjax.simulation.axes import AXES, ERROR_LAWS, LINKING_LAWS, MOST_COEFFICIENTS, ODD_GROUPS
from fabjax.simulation.custom import Custom
from fabjax.simulation.functions import Call, identify, shapes_of
from fabjax.simulation.plan import Plan
from fabjax.simulation.population import ROWS, Population
from fabjax.simulation.replicate import (
    OWN_DRAWS,
    Learning,
    Scenario,
    Static,
    learn_in_folds,
    run_replicate,
)
from fabjax.simulation.spec import MOST_DRAWS, Spec
from fabjax.simulation.variates import chi_square_rule

DRAWS = 8000
"""By default, the number of draws plus one is a multiple of this, so the usual levels are exact."""
CHUNK_GROUPS = 8192
"""A chunk has enough replicates to hold about this many groups in all, and at least 16."""


def padded_groups(groups: int) -> int:
    """Round the number of groups up to a power of two, so that cells can share a program."""
    return max(1 << (groups - 1).bit_length(), 16)


def default_draws(groups: int, alpha: float) -> int:
    """Give enough draws that the least p-value is a quarter of Bonferroni's threshold."""
    return min(DRAWS * math.ceil(4 * groups / alpha / DRAWS), MOST_DRAWS) - 1


def group_sizes(groups: int, n: int, size_spread: float) -> np.ndarray:
    """Give sizes that are evenly spaced from n (1 - size_spread) to n (1 + size_spread)."""
    sizes = np.round(n * np.linspace(1 - size_spread, 1 + size_spread, groups))
    return np.maximum(sizes, 1).astype(int)


class MultigroupPlan(Plan):
    """This plan puts one cell in each chunk, and runs the whole procedure on each replicate."""

    fields = len(tallies.RATES) * tallies.MOMENTS

    def __init__(self, spec: Spec, custom: Custom) -> None:
        self.most_groups = padded_groups(max(spec.values("groups")))
        super().__init__(spec, 1, max(CHUNK_GROUPS // self.most_groups, 16))
        self.custom, self.designs = custom, list(custom.designs.values())
        self.columns = {each.shape[1] for each in self.designs} or set(spec.values("p"))
        if self.designs and (len(self.columns) > 1 or max(self.columns) > MOST_COEFFICIENTS):
            raise InputError(
                f"The groups' designs need one number of columns, at most {MOST_COEFFICIENTS}, "
                f"not {sorted(self.columns)}."
            )
        self.odd = [name for name in ODD_GROUPS if name in spec.grid.keys() - custom.parameters]
        if "clusters" in self.odd and max(spec.values("clusters")) > 2 and 1 in self.columns:
            raise InputError("With one coefficient there are at most 2 clusters.")
        self.rows: int | None = None
        if self.designs or custom.generator or custom.statistics:
            self.rows = max(map(len, self.designs), default=0) or int(
                group_sizes(2, max(spec.values("n")), max(spec.values("size_spread")))[-1]
            )
            customs.check_entries(self.most_groups * self.rows * max(self.columns))
        self.truth: Any = None
        if custom.prior is not None:
            if not isinstance(custom.prior, Prior):
                raise InputError("In a multigroup sweep, prior is the true linking model: a Prior.")
            truth: Any = customs.checked_prior(custom.prior, self.columns)
            with host_settings("float64"):
                self.truth = Prior(truth.mean, truth.cov, float(typical_variance(truth.variance)))
        if spec.draws and (spec.draws + 1) * min(spec.values("alpha")) < 1 - 1e-12:
            raise InputError(f"With {spec.draws} draws no p-value can be as small as alpha.")
        if custom:
            self.digests = {"arrays": customs.digest_arrays((self.designs, self.truth))}
        # One cell stands for each shape in which a kernel calls the user's functions.
        first = spec.cell(0)
        sizes = {padded_groups(groups): groups for groups in spec.values("groups")}.values()
        widths = [{}] if self.designs else [{"p": p} for p in spec.values("p")]
        cells = [first | {"groups": groups} | width for groups in sizes for width in widths]
        calls = [self._calls(cell) for cell in cells if custom.generator or custom.statistics]
        self.tests, self.generator = self.identify_functions(custom, calls)
        self.estimation = Estimation(spec.estimator, spec.variances, components=spec.components)
        check_room(self.estimation, 1, max(self.columns))
        if custom.estimator:
            self._identify_estimator()

    def _folds(self, groups: int, p: int) -> int:
        warm = not (self.estimation.mixed or self.custom.estimator)
        return fold_count(choose_holdout(self.spec.holdout, groups, p, warm), groups)

    def _identify_estimator(self) -> None:
        def call(groups: int, p: int) -> Call:
            shapes = [(groups, p, p), (groups, p), (groups,)]
            floats = [jax.ShapeDtypeStruct(shape, self.spec.dtype) for shape in shapes]
            counts = [jax.ShapeDtypeStruct((groups,), np.int32)] * 2
            folds = jax.ShapeDtypeStruct((self._folds(groups, p),), bool)
            return Call((Summaries(*floats, *counts), folds), ())

        calls = [
            call(groups, p) for groups in self.spec.values("groups") for p in sorted(self.columns)
        ]
        function = functools.partial(learn_in_folds, self.custom.estimator)  # type: ignore[arg-type]
        with host_settings(self.spec.dtype):
            self.functions["learner"] = identify("estimator", function, calls)

    def _calls(self, cell: dict[str, Any]) -> tuple[Call, Call]:
        """Describe how the generator and a statistic are called in this cell."""
        population = shapes_of(in_dtype(self._population(cell), self.spec.dtype))
        groups, rows, p = len(population.sizes), self.rows, len(population.mean)
        designs, beta, y, design = (
            jax.ShapeDtypeStruct(shape, self.spec.dtype)
            for shape in [(groups, rows, p), (groups, p), (rows,), (rows, p)]
        )
        returns = (groups, rows), ((groups, rows), (groups, p))
        prior = Prior(population.mean, population.root, population.sigma)
        return Call((designs, beta, population.cell), returns), Call((y, design, prior), ((),))

    def _population(self, cell: dict[str, Any]) -> Population:
        numbers = {name: value for name, value in cell.items() if not isinstance(value, str)}
        cell = {name: axis.default for name, axis in AXES["multigroup"].items()} | cell
        groups, padded, design = cell["groups"], padded_groups(cell["groups"]), None
        p = cell["p"] or max(self.columns)
        sizes = np.zeros(padded, int)
        if self.designs:
            design = np.zeros((padded, self.rows or 0, p))
            for group in range(groups):
                own = self.designs[group % len(self.designs)]
                design[group, : len(own)], sizes[group] = own, len(own)
        else:
            sizes[:groups] = group_sizes(groups, cell["n"], cell["size_spread"])
        truth = self.truth or Prior(np.full(p, p**-0.5), np.eye(p), 1.0)
        odd = {
            key: cell[key] if key in self.odd else axis.default for key, axis in ODD_GROUPS.items()
        }
        values, vectors = np.linalg.eigh(truth.cov)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return Population(
            sizes=sizes,
            design=design,
            mean=cell["effect"] * truth.mean,
            root=cell["spread"] * root,
            null_share=cell["null_share"],
            contrary_share=cell["contrary_share"],
            linking=LINKING_LAWS.index(cell["linking"]),
            sigma=truth.variance**0.5,
            variance_spread=cell["variance_spread"],
            errors=ERROR_LAWS.index(cell["errors"]),
            error_df=cell["error_df"],
            error_rule=chi_square_rule(cell["error_df"]),
            cell=numbers if self.custom.generator else {},
            odd=odd if self.odd else None,
        )

    def _bytes(self, groups: int, p: int) -> tuple[float, float]:
        """Estimate the most bytes for a replicate's data, and for fitting or testing one group."""
        components = 2 if self.spec.variances == "constant" else PRIOR_NODES + 1
        if self.estimation.mixed:
            components = len(START_LEVELS) * (room_for(self.estimation.components, 1, p) + 1) + 1
        rows = self.rows or ROWS + p + 1
        data = groups * (6 * rows * (p + 2) + 10 * p * p * components)
        null = max(
            chunk_size(p, 1) * (6 * p + (8 + p) * components),
            16 * OWN_DRAWS * rows * bool(self.custom.statistics),
        )
        return 8 * data, 8 * null + fit_bytes(groups, p, self.estimation)

    def least_memory(self) -> float:
        return sum(self._bytes(self.most_groups, max(self.columns)))

    def job(self, chunk: int, memory: float) -> Job:
        spec = self.spec
        cell = spec.cell(self.cells_of(chunk).start)
        population = self._population(cell)
        groups, padded, p = cell["groups"], len(population.sizes), len(population.mean)
        folds, learner = self._folds(groups, p), self.functions.get("learner")
        draws = spec.draws or default_draws(groups, cell["alpha"])
        fixed, each = self._bytes(padded, p)
        fits = min(lanes(memory, fixed, each, self.spec.dtype), padded)
        width = lanes(memory, 0, fixed + fits * each, self.spec.dtype)
        shares_draws = fits == 1 and memory >= fixed + SHARING * each
        static = Static(
            tests=self.tests,
            generator=self.generator,
            rows=self.rows,
            fitting=Learning(learner, groups, folds) if learner else self.estimation,
            hedged=any(spec.values("hedge")),
            width=fits,
            test_width=None if shares_draws else fits,
        )
        scenario = Scenario(population, folds, cell["hedge"], draws)
        return Job(run_replicate, static, scenario, width, spec.dtype)

    def count(self, chunk: int, memory: float) -> np.ndarray:
        spec, job = self.spec, self.job(chunk, memory)
        outcome = run_units(job, spec.seed, self.replicates_of(chunk))
        if self.custom.estimator and outcome.usable is not None and not outcome.usable.all():
            fold = np.nonzero(~outcome.usable)[1][0] % job.data.folds
            cause = "A prior is not finite, or its cov is not positive semi-definite."
            raise fault(self.custom.estimator, fold, job.data.folds, cause)
        alpha, draws = spec.cell(self.cells_of(chunk).start)["alpha"], job.data.draws
        counts = [tallies.tally(outcome, test, alpha, spec.adjust, draws) for test in spec.tests]
        return np.array([counts])

    def measures(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        return tallies.rates(counts, self.spec.replicates)
