"""`sweep`, which turns a spec into a table of figures, and `replay`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jax import Array

from fabjax.core.priors.normal import AnyPrior, Prior
from fabjax.core.summaries import Summaries
from fabjax.errors import InputError, check_flag, check_whole
from fabjax.files.writing import as_csv
from fabjax.messages import listed
from fabjax.multigroup.learning import Learner
from fabjax.runtime.batches import Progress
from fabjax.simulation.custom import Custom, as_whole
from fabjax.simulation.populations import OwnPopulation
from fabjax.simulation.responses import FullResponses
from fabjax.simulation.runner.folder import PLOT, REPLICATES, TABLE, Folder
from fabjax.simulation.runner.launches import Programs
from fabjax.simulation.runner.running import Running
from fabjax.simulation.runner.work import Budget
from fabjax.simulation.scenarios import GridPopulation
from fabjax.simulation.single import GPrior, SingleGroup
from fabjax.simulation.spec import Spec, read_source
from fabjax.simulation.study import Study
from fabjax.tree_utils import take
from fabjax.type_hints import Numbers, OrAsDocumented, PathLike

PopulationLike = Callable[[Array, dict[str, Any]], tuple[Summaries[Any], Numbers | None, Numbers]]
OwnGenerator = Callable[[Array, Array, Array, dict[str, Array]], Numbers]
OwnStatistic = Callable[[Array, Array, Prior | OrAsDocumented], Numbers]
ArmLike = Mapping[str, Any] | Callable[[Array, Summaries[Array], Array], Any]
OwnMetric = Callable[[Any, Any], Any]


class DaskClient(Protocol):
    """Stands for Dask's `Client`, which cannot be named because Dask is optional."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...


def work_of(spec: Spec, keep: bool = False) -> Study | SingleGroup:
    own = spec.own
    if spec.kind == "single":
        if keep:
            raise InputError('keep applies only to kind = "multigroup" or "estimates".')
        return FullResponses(spec) if own.of_rows or own.prior is not None else GPrior(spec)
    if not own.population:
        return Study(GridPopulation(spec), keep)
    population = OwnPopulation(spec)
    if unused := [name for name in ("n", *own.parameters) if population.ignores(name)]:
        message = f"The population makes no use of {listed(unused)}, though the cells differ."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return Study(population, keep)


def _write_replicates(study: Study, folder: Folder, path: Path) -> None:
    """Write the kept figures one chunk at a time, so that they need not fit in memory."""
    tests = [*study.spec.arms]
    with path.open("w", encoding="utf-8", newline="") as file:
        for chunk in range(study.chunks):
            if (kept := folder.kept(chunk)) is None:
                raise InputError(
                    f"The folder {folder.path} changed during the sweep. Run it again."
                )
            rows = {
                "cell": study.cells_of(chunk).start,
                "replicate": np.repeat(study.replicates_of(chunk), len(tests)),
                "test": np.tile(tests, len(kept)),
                **dict(zip(study.names, kept.reshape(-1, kept.shape[-1]).T, strict=True)),
            }
            file.write(as_csv(pd.DataFrame(rows), header=chunk == 0))


def _draw(spec: Spec, table: pd.DataFrame, path: Path) -> None:
    from fabjax.reports.plots.sweeps import plot_sweep

    grid = spec.grid
    alpha = np.array(
        [arm.alpha or each for each in grid.cells["alpha"] for arm in spec.arms.values()]
    )
    figure = plot_sweep(
        table, grid.columns, alpha, [*grid.listed], [*spec.own.metrics], spec.baseline
    )
    figure.savefig(path, dpi=120)


def table_of(work: Study | SingleGroup, running: Running, subfolder: str = "") -> pd.DataFrame:
    """Run the work, and give its table. A folder gets that too, with its plot."""
    spec, (total, folder) = work.spec, running.total(work, subfolder)
    figures = work.columns(total)
    columns = {name: np.repeat(spec.grid.cells[name], len(spec.arms)) for name in spec.grid.columns}
    columns["test"] = np.tile([*spec.arms], spec.grid.size)
    table = pd.DataFrame(columns | {name: each.ravel() for name, each in figures.items()})
    if folder:
        folder.write(TABLE, lambda path: path.write_bytes(as_csv(table).encode()))
        folder.write(PLOT, lambda path: _draw(spec, table, path))
    if isinstance(work, Study):
        if folder and work.keep:
            folder.write(REPLICATES, lambda path: _write_replicates(work, folder, path))
        for message in work.left_out(figures):
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    return table


def sweep(
    spec: PathLike | Mapping[str, Any],
    output: PathLike | None = None,
    *,
    population: PopulationLike | None = None,
    arms: Mapping[str, ArmLike] | None = None,
    metrics: Mapping[str, OwnMetric] | None = None,
    keep: bool = False,
    resume: bool = False,
    design: Numbers | Mapping[Any, Numbers] | None = None,
    prior: AnyPrior | None = None,
    generator: OwnGenerator | None = None,
    statistics: Mapping[str, OwnStatistic] | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    estimator: Learner | None = None,
    scheduler: str | DaskClient | None = None,
    memory_mb: float | None = None,
    progress: bool | Progress = True,
) -> pd.DataFrame:
    """Simulate level and power over a grid of scenarios.

    Args:
        spec: The path of a TOML file, or a dict with the same keys. `docs/sweeps.md` lists them.
        output: A folder for the table, its plot and the finished chunks. A sweep that was
            stopped resumes from it.
        population: A JAX function of (key, cell) that draws one replicate, and returns its
            summaries, covariates and theta. A group is null if its theta is 0.
        arms: More ways to analyse the same tables, by name. Each is a dict of a table's options,
            or a JAX function of (key, summaries, covariates). That gives each group's p-value, or
            (p, p_adj) if it makes its own adjustment.
        metrics: More figures, by name. Each is a function of (found, theta) that gives one number
            for a replicate. `found` has `p` and `p_adj`, and `low` and `high` for intervals.
        keep: Write every replicate's figures to `replicates.csv`, in the `output` folder.
        resume: Vouch that your functions are those that made the results in `output`, where fabjax
            cannot tell: if they call back into Python, or after an upgrade.
        design: Your own design matrix, or a list or dict of them. In a single-group sweep they
            are an axis of the grid, and in a multigroup sweep they are the groups.
        prior: In a single-group sweep, the `Prior` or `Mixture` of the tests, in place of the
            g-prior. In a multigroup sweep, the true linking model.
        generator: A JAX function of (key, X, beta, cell) that returns the responses.
        statistics: More tests, by name. Each is a JAX function of (y / |y|, X, prior) that is
            large against the null. Its null distribution is simulated.
        parameters: More axes of the grid, whose values reach the population or generator in `cell`.
        estimator: Your own linking model, as for `held_out_priors`. JAX must be able to trace it.
        scheduler: A Dask `Client`, or the address of a scheduler.
        memory_mb: The budget for working arrays on each device. By default it is 1,024 on a CPU,
            and 60% of the memory that JAX may use on an accelerator.
        progress: Whether a long run reports on standard error, or a function of
            (stage, done, total) to tell instead.

    Returns:
        A data frame with a row for each cell and arm: the cell's keys, the arm's name in `test`,
        `rejection_rate` and `standard_error`. A sweep of many groups adds `level`, `power`, `fdr`,
        `adjusted_power` and more, with their errors and their differences from any baseline.

    >>> grid = {"n": 10, "p": 3, "effect": [0, 3], "prior_effect": 3, "gamma": 0.5}
    >>> spec = {"kind": "single", "replicates": 200_000, "tests": ["f", "cone"], "grid": grid}
    >>> fabjax.sweep(spec)["rejection_rate"].round(2).tolist()
    [0.05, 0.05, 0.46, 0.87]
    """
    if check_flag("keep", keep) and output is None:
        raise InputError("keep=True writes replicates.csv, so it needs an output folder.")
    running = Running(output, resume, scheduler, memory_mb, progress)
    with running.as_client():
        own = Custom(
            design, prior, generator, statistics, parameters, arms, population, estimator, metrics
        )
        return table_of(work_of(Spec(spec, own), bool(keep)), running)


class Replicate(NamedTuple):
    summaries: Summaries[np.ndarray]
    covariates: np.ndarray
    theta: np.ndarray


def replay(
    spec: PathLike | Mapping[str, Any],
    cell: int = 0,
    replicate: int = 0,
    *,
    population: PopulationLike | None = None,
    arms: Mapping[str, ArmLike] | None = None,
    design: Numbers | Mapping[Any, Numbers] | None = None,
    prior: AnyPrior | None = None,
    generator: OwnGenerator | None = None,
    statistics: Mapping[str, OwnStatistic] | None = None,
    parameters: Mapping[str, Numbers] | None = None,
) -> Replicate:
    """Give back the data of one replicate of a sweep of many groups.

    The data are drawn again from the seed. Version 0.1.0 drew other numbers from it, so the chunks
    that it stored cannot be replayed.

    Args:
        spec: The sweep's spec.
        cell: The cell's place in the sweep's table, counting from 0, as in `replicates.csv`.
        replicate: The replicate, counting from 0.
        arms: Arms do not change the data. With one that permutes, the summaries keep their rows.
        population, design, prior, generator, statistics, parameters: Those of the sweep.

    Returns:
        The groups' `Summaries`, their covariates of shape (groups, q), and their true coefficients
        of shape (groups, p). All hold NumPy arrays.

    >>> spec = {"kind": "estimates", "replicates": 100, "grid": {"groups": 20, "covariates": 2}}
    >>> summaries, covariates, theta = fabjax.replay(spec, cell=0, replicate=17)
    >>> summaries.effects.shape, covariates.shape, theta.shape
    ((20, 1), (20, 2), (20, 1))
    """
    given = {key: value for key, value in read_source(spec).items() if key != "baseline"}
    if given["kind"] == "single":
        raise InputError('replay applies only to kind = "multigroup" or "estimates".')
    own = Custom(design, prior, generator, statistics, parameters, arms, population)
    checked = Spec(given, own)
    check_whole("cell", cell := as_whole(cell), 0, checked.grid.size - 1)
    check_whole("replicate", replicate := as_whole(replicate), 0, checked.replicates - 1)
    numbers = checked.grid.cell(cell)
    step = (OwnPopulation if population else GridPopulation)(checked).step(numbers)
    programs = Programs({0: step}, 1, Budget(np.inf, wide=False), checked.seed, checked.dtype)
    (found,) = programs.results(range(replicate, replicate + 1))
    return Replicate(*take(found[0], (0, slice(numbers.get("groups"))))[:3])
