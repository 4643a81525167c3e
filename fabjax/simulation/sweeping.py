"""This module holds `sweep`, which turns a spec into a table of rejection rates."""

from __future__ import annotations

import contextlib
import functools
import numbers
import os
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jax import Array

from fabjax.core.priors.normal import AnyPrior, Prior
from fabjax.errors import InputError
from fabjax.files.atomic import atomic_path
from fabjax.files.writing import write_table
from fabjax.multigroup.learning import Learner
from fabjax.runtime.batches import Progress
from fabjax.simulation.cluster import compute_on, connected
from fabjax.simulation.custom import Custom, check_custom
from fabjax.simulation.designed import DesignedPlan
from fabjax.simulation.local import compute_here
from fabjax.simulation.multigroup import MultigroupPlan
from fabjax.simulation.plan import Plan
from fabjax.simulation.single import SinglePlan
from fabjax.simulation.spec import read_spec
from fabjax.simulation.store import PLOT, TABLE, Store
from fabjax.type_hints import Numbers, OrAsDocumented, PathLike

QUIET_SECONDS = 10.0
OwnGenerator = Callable[[Array, Array, Array, dict[str, Array]], Numbers]
OwnStatistic = Callable[[Array, Array, Prior | OrAsDocumented], Numbers]


class DaskClient(Protocol):
    """This stands for Dask's `Client`, which cannot be named because Dask is optional."""

    def submit(self, *args: Any, **kwargs: Any) -> Any: ...


def make_plan(source: Any, custom: Custom) -> Plan:
    spec = read_spec(source, custom)
    if spec.kind == "multigroup":
        return MultigroupPlan(spec, custom)
    return DesignedPlan(spec, custom) if custom else SinglePlan(spec)


def _budget(plan: Plan, memory_mb: Any) -> float:
    """Check that the memory budget is enough for the plan, and give it in bytes."""
    if isinstance(memory_mb, bool) or not (
        isinstance(memory_mb, numbers.Real) and 0 < float(memory_mb) < 1e9
    ):
        raise InputError(f"The memory budget must be a positive number of MB, not {memory_mb!r}.")
    if (needed := plan.least_memory() / 2**20) > float(memory_mb):
        raise InputError(f"This sweep needs a memory budget of at least {np.ceil(needed):,.0f} MB.")
    return float(memory_mb) * 2**20


def _reporter(progress: Any) -> Progress:
    """Give the function to which progress is reported.

    For True, it prints a line on standard error at most every QUIET_SECONDS, so that a short run
    prints nothing.
    """
    if callable(progress):
        return progress
    if not (progress is None or isinstance(progress, bool)):
        raise InputError("progress must be True, False or a function of (stage, done, total).")
    due = time.monotonic() + QUIET_SECONDS

    def report(stage: str, done: int, total: int) -> None:
        nonlocal due
        if progress and time.monotonic() >= due:
            print(
                f"{stage}: {done:,} of {total:,} ({done / total:.0%})", file=sys.stderr, flush=True
            )
            due = time.monotonic() + QUIET_SECONDS

    return report


def _check_stored(plan: Plan, store: Store, compute: Any, missing: set[int]) -> None:
    """Recompute one stored chunk of each cell, and refuse the folder if any counts differ.

    This shows that the user's functions are the same, where their digests cannot.
    """
    backwards = reversed(range(plan.chunks))
    firsts = {plan.cells_of(chunk): chunk for chunk in backwards if chunk not in missing}
    with contextlib.closing(compute(sorted(firsts.values()))) as finished:
        for chunk, counts in finished:
            if not np.array_equal(counts, store.load(chunk, counts.shape)):  # type: ignore[arg-type]
                store.refuse_as_different(store.doubted)


def _total(plan: Plan, store: Store | None, compute: Any, report: Progress) -> np.ndarray:
    """Sum the counts over all the chunks, and compute only those that are not stored."""
    total = np.zeros((plan.spec.size, len(plan.spec.tests), plan.fields), np.int64)
    missing = []
    for chunk in range(plan.chunks):
        counts = store.load(chunk, plan.shape_of(chunk)) if store else None
        if counts is None:
            missing.append(chunk)
        else:
            total[plan.cells_of(chunk)] += counts
    stored = plan.chunks - len(missing)
    report("Chunks", stored, plan.chunks)
    if store and store.doubted:
        _check_stored(plan, store, compute, set(missing))
    if store and missing:
        store.begin()
    with contextlib.closing(compute(missing)) as finished:
        for done, (chunk, counts) in enumerate(finished, stored + 1):
            if store:
                store.save(chunk, counts)
            total[plan.cells_of(chunk)] += counts
            report("Chunks", done, plan.chunks)
    return total


def _table(plan: Plan, counts: np.ndarray) -> pd.DataFrame:
    spec = plan.spec
    cells = spec.cells(range(spec.size))
    columns = {name: np.repeat(cells[name], len(spec.tests)) for name in spec.grid}
    columns["test"] = np.tile(spec.tests, spec.size)
    return pd.DataFrame(
        columns | {name: each.ravel() for name, each in plan.measures(counts).items()}
    )


def _write(store: Store, plan: Plan, table: pd.DataFrame) -> None:
    from fabjax.reports.plots.sweeps import plot_sweep

    write_table(table, store.folder / TABLE)
    alpha = np.repeat(plan.spec.cells(range(plan.spec.size))["alpha"], len(plan.spec.tests))
    figure = plot_sweep(
        {name: table[name].to_numpy() for name in table}, list(plan.spec.grid), alpha
    )
    with store.writing(), atomic_path(store.folder / PLOT) as path:
        figure.savefig(path, dpi=120)


def sweep(
    spec: PathLike | Mapping[str, Any],
    output: PathLike | None = None,
    *,
    design: Numbers | Mapping[Any, Numbers] | None = None,
    prior: AnyPrior | None = None,
    generator: OwnGenerator | None = None,
    statistics: Mapping[str, OwnStatistic] | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    estimator: Learner | None = None,
    scheduler: str | DaskClient | None = None,
    memory_mb: float = 1024,
    progress: bool | Progress = True,
) -> pd.DataFrame:
    """Simulate level and power over a grid of scenarios.

    Args:
        spec: The path of a TOML file, or a dict with the same keys. `docs/sweeps.md` lists them.
        output: A folder for the table, its plot and the finished chunks. A sweep that was
            stopped resumes from it.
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
        memory_mb: The budget for working arrays on each device.
        progress: Whether a long run reports on standard error, or a function of
            (stage, done, total) to tell instead.

    Returns:
        A data frame with a row for each cell and test: the grid's keys, `test`, `rejection_rate`
        and `standard_error`. A multigroup sweep adds `level`, `power`, `fdr` and `adjusted_power`,
        each with its error, and `no_prior`.

    >>> grid = {"n": 10, "p": 3, "effect": [0, 3], "prior_effect": 3, "gamma": 0.5}
    >>> spec = {"kind": "single", "replicates": 200_000, "tests": ["f", "cone"], "grid": grid}
    >>> fabjax.sweep(spec)["rejection_rate"].round(2).tolist()
    [0.05, 0.05, 0.46, 0.87]
    """
    if estimator is None and isinstance(spec, Mapping) and callable(spec.get("estimator")):
        spec = dict(spec)
        estimator = spec.pop("estimator")
    custom = check_custom(design, prior, generator, statistics, parameters, estimator)
    plan = make_plan(spec, custom)
    memory, report = _budget(plan, memory_mb), _reporter(progress)
    if not (
        output is None or (isinstance(output, str | os.PathLike) and str(output) not in ("", "-"))
    ):
        raise InputError(f"output must name a folder, not {output!r}.")
    store = None if output is None else Store(output, plan.description(), plan.functions)
    with contextlib.ExitStack() as stack:
        compute = functools.partial(compute_here, plan, memory=memory)
        if scheduler is not None:
            client = stack.enter_context(connected(scheduler))
            compute = functools.partial(compute_on, client, plan, memory=memory)
        table = _table(plan, _total(plan, store, compute, report))
    if store:
        _write(store, plan, table)
    return table
