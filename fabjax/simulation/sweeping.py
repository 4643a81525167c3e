"""This module holds `sweep`, which turns a spec into a table of figures, and `replay`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jax import Array

from fabjax.core.priors.normal import AnyPrior, Prior
from fabjax.core.summaries import Summaries
from fabjax.errors import InputError, check_flag, check_whole
from fabjax.multigroup.learning import Learner
from fabjax.runtime.batches import Progress
from fabjax.simulation.custom import Custom, check_custom
from fabjax.simulation.designed import DesignedPlan
from fabjax.simulation.multigroup import MultigroupPlan
from fabjax.simulation.plan import Plan
from fabjax.simulation.running import client_side, run_plan
from fabjax.simulation.single import SinglePlan
from fabjax.simulation.spec import read_source, read_spec
from fabjax.type_hints import Numbers, OrAsDocumented, PathLike

OwnGenerator = Callable[[Array, Array, Array, dict[str, Array]], Numbers]
OwnStatistic = Callable[[Array, Array, Prior | OrAsDocumented], Numbers]
ArmLike = Mapping[str, Any] | Callable[[Array, Summaries[Array], Array], Numbers]
OwnMetric = Callable[[Any, Any], Any]


class DaskClient(Protocol):
    """This stands for Dask's `Client`, which cannot be named because Dask is optional."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...


def make_plan(source: Any, custom: Custom) -> Plan:
    spec = read_spec(source, custom)
    if spec.kind != "single":
        return MultigroupPlan(spec, custom)
    return DesignedPlan(spec, custom) if custom else SinglePlan(spec)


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
    arms: Mapping[str, ArmLike] | None = None,
    metrics: Mapping[str, OwnMetric] | None = None,
    keep: bool = False,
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
        arms: More ways to analyse the same tables, by name. Each is a dict of a table's options,
            or a JAX function of (key, summaries, covariates) that gives each group's p-value.
        metrics: More figures, by name. Each is a function of (found, theta) that gives one number
            for a replicate. `found` has `p` and `p_adj`, and `low` and `high` for intervals.
        keep: Write every replicate's figures to `replicates.csv`, in the `output` folder.
        design: Your own design matrix, or a list or dict of them. In a single-group sweep they
            are an axis of the grid, and in a multigroup sweep they are the groups.
        prior: In a single-group sweep, the `Prior` or `Mixture` of the tests, in place of the
            g-prior. In a multigroup sweep, the true linking model.
        generator: A JAX function of (key, X, beta, cell) that returns the responses.
        statistics: More tests, by name. Each is a JAX function of (y / |y|, X, prior) that is
            large against the null. Its null distribution is simulated.
        parameters: More axes of the grid, whose values reach the generator in `cell`.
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
    with client_side(scheduler):
        own = design, prior, generator, statistics, parameters, estimator, arms, metrics
        plan = make_plan(spec, check_custom(*own))
        if keep and plan.spec.kind == "single":
            raise InputError('keep applies only to kind = "multigroup" or "estimates".')
        plan.keep = bool(keep)
        return run_plan(plan, output, scheduler, memory_mb, progress)


class Replicate(NamedTuple):
    summaries: Summaries[np.ndarray]
    covariates: np.ndarray
    theta: np.ndarray


def replay(
    spec: PathLike | Mapping[str, Any],
    cell: int = 0,
    replicate: int = 0,
    *,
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
        design, prior, generator, statistics, parameters: Those that the sweep was given.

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
    custom = check_custom(design, prior, generator, statistics, parameters, estimator, arms)
    plan = MultigroupPlan(read_spec(given, custom), custom)
    check_whole("cell", cell, 0, plan.spec.size - 1)
    check_whole("replicate", replicate, 0, plan.spec.replicates - 1)
    table = plan.table(int(cell), int(replicate))
    return Replicate(table.summaries, np.asarray(table.covariates), np.asarray(table.theta))
