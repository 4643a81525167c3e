"""This module holds `sweep`, which turns a spec into a table of figures, and `replay`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jax import Array

from fabjax.core.priors.normal import AnyPrior, Prior
from fabjax.core.summaries import Summaries
from fabjax.errors import InputError, check_flag, check_whole
from fabjax.messages import listed
from fabjax.multigroup.learning import Learner
from fabjax.runtime.batches import Progress
from fabjax.simulation.custom import as_whole, check_custom
from fabjax.simulation.responses import FullResponses
from fabjax.simulation.results import table_of
from fabjax.simulation.runner.launches import Programs
from fabjax.simulation.runner.running import Running
from fabjax.simulation.runner.work import Budget
from fabjax.simulation.single import GPrior, SingleGroup
from fabjax.simulation.spec import Spec, read_source, read_spec
from fabjax.simulation.study import Study, population_of
from fabjax.tree_utils import take
from fabjax.type_hints import Numbers, OrAsDocumented, PathLike

OwnPopulation = Callable[[Array, dict[str, Any]], tuple[Summaries[Any], Numbers | None, Numbers]]
OwnGenerator = Callable[[Array, Array, Array, dict[str, Array]], Numbers]
OwnStatistic = Callable[[Array, Array, Prior | OrAsDocumented], Numbers]
ArmLike = Mapping[str, Any] | Callable[[Array, Summaries[Array], Array], Any]
OwnMetric = Callable[[Any, Any], Any]


class DaskClient(Protocol):
    """This stands for Dask's `Client`, which cannot be named because Dask is optional."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...


def work_of(spec: Spec, keep: bool = False) -> Study | SingleGroup:
    if spec.kind != "single":
        if unused := (population := population_of(spec)).unused:
            message = f"The population makes no use of {listed(unused)}, though the cells differ."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return Study(spec, population, keep)
    if keep:
        raise InputError('keep applies only to kind = "multigroup" or "estimates".')
    return FullResponses(spec) if spec.own.of_rows or spec.own.prior is not None else GPrior(spec)


def _without_learner(spec: Any, estimator: Any) -> tuple[Any, Any]:
    """Move a function that the spec gives as its estimator to the argument of that name."""
    if estimator is None and isinstance(spec, Mapping) and callable(spec.get("estimator")):
        spec = dict(spec)
        return spec, spec.pop("estimator")
    return spec, estimator


def sweep(
    spec: PathLike | Mapping[str, Any],
    output: PathLike | None = None,
    *,
    population: OwnPopulation | None = None,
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
    spec, estimator = _without_learner(spec, estimator)
    if check_flag("keep", keep) and output is None:
        raise InputError("keep=True writes replicates.csv, so it needs an output folder.")
    running = Running(output, resume, scheduler, memory_mb, progress)
    with running.as_client():
        own = design, prior, generator, statistics, parameters, estimator, arms, metrics, population
        return table_of(work_of(read_spec(spec, check_custom(*own)), bool(keep)), running)


class Replicate(NamedTuple):
    summaries: Summaries[np.ndarray]
    covariates: np.ndarray
    theta: np.ndarray


def replay(
    spec: PathLike | Mapping[str, Any],
    cell: int = 0,
    replicate: int = 0,
    *,
    population: OwnPopulation | None = None,
    arms: Mapping[str, ArmLike] | None = None,
    design: Numbers | Mapping[Any, Numbers] | None = None,
    prior: AnyPrior | None = None,
    generator: OwnGenerator | None = None,
    statistics: Mapping[str, OwnStatistic] | None = None,
    parameters: Mapping[str, Numbers] | None = None,
) -> Replicate:
    """Give back the data of one replicate of a sweep of many groups.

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
    spec, estimator = _without_learner(spec, None)
    given = {key: value for key, value in read_source(spec).items() if key != "baseline"}
    if given["kind"] == "single":
        raise InputError('replay applies only to kind = "multigroup" or "estimates".')
    own = design, prior, generator, statistics, parameters, estimator, arms, None, population
    checked = read_spec(given, check_custom(*own))
    check_whole("cell", cell := as_whole(cell), 0, checked.grid.size - 1)
    check_whole("replicate", replicate := as_whole(replicate), 0, checked.replicates - 1)
    numbers = checked.grid.cell(cell)
    steps: dict[Any, Any] = {"table": population_of(checked).step(numbers)}
    programs = Programs(steps, 1, Budget(np.inf, wide=False), checked.seed, checked.dtype)
    (found,) = programs.results(range(replicate, replicate + 1))
    return Replicate(*take(found["table"], (0, slice(numbers.get("groups"))))[:3])
