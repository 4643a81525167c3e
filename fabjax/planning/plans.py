"""`plan_study`, which tells how many groups and rows a study needs."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from fabjax.analysis.dependence import is_model_warning
from fabjax.analysis.figures import PLOT_ENDINGS
from fabjax.analysis.questions import SummarisedTable, pose
from fabjax.analysis.results import LinkingModel
from fabjax.core.priors.normal import AnyPrior
from fabjax.core.variances import Variances
from fabjax.design.grouping import Group
from fabjax.errors import InputError, check_flag, check_probability
from fabjax.files.atomic import users_file
from fabjax.files.writing import check_destination
from fabjax.multigroup.options import check_estimation
from fabjax.planning.effects import effects_for
from fabjax.planning.pilot import MOST_ROWS, PilotPopulation, make_pilot
from fabjax.reports.findings import dropped_rows
from fabjax.runtime.batches import Progress
from fabjax.simulation.custom import Custom
from fabjax.simulation.grid import AXES, Axis, checked_value, checked_values
from fabjax.simulation.runner.running import Running
from fabjax.simulation.spec import Spec
from fabjax.simulation.study import Study
from fabjax.simulation.sweeping import ArmLike, DaskClient, table_of
from fabjax.type_hints import (
    AdjustName,
    ComponentCount,
    CovarianceName,
    EstimatorName,
    HoldoutName,
    HypothesisLike,
    PathLike,
    TableLike,
)

FIRST_ROWS = 8
FIGURES = ["power", "power_error", "adjusted_power", "adjusted_power_error"]
Simulate = Callable[[Sequence[int], Sequence[int]], pd.DataFrame]
"""Gives the powers at each of some numbers of groups and of rows."""


def _warn_of(table: SummarisedTable, notes: list[str]) -> None:
    """Pass on what an analysis of the pilot would say, before any time goes into the plan."""
    if table.design.dropped:
        notes = [dropped_rows(table.design.dropped), *notes]
    for note in dict.fromkeys(notes):
        if not is_model_warning(note):
            warnings.warn(note, RuntimeWarning, stacklevel=3)
    if reason := table.dependence.against_fab():
        warnings.warn(
            f"The pilot shows {reason}, and the plan takes all errors to be independent. In a "
            "study like the pilot, FAB would give way to the F-test.",
            RuntimeWarning,
            stacklevel=3,
        )


def least_rows(reaches: Callable[[int], bool]) -> int | None:
    """Give a number of rows that `reaches` the target where one fewer does not, or None.

    Larger groups extend the rows of smaller ones, so the simulated power rises almost steadily.
    """
    enough = FIRST_ROWS
    while not reaches(enough):
        if enough >= MOST_ROWS:
            return None
        enough *= 2
    short = enough // 2 if enough > FIRST_ROWS else 0
    return bisect.bisect_left(range(enough), True, short + 1, key=reaches)


def _search(simulate: Simulate, groups: Sequence[int], power: float) -> pd.DataFrame:
    """Give the row of each number of groups and each test, at the least rows that are enough."""
    at = functools.cache(
        lambda count, rows: simulate([count], [rows]).set_index("test", drop=False)
    )
    found = []
    for count in groups:
        for test in at(count, FIRST_ROWS).index:
            rows = least_rows(lambda rows: at(count, rows)["power"][test] >= power)  # noqa: B023
            row = at(count, rows or MOST_ROWS).loc[test]
            if rows is None:
                warnings.warn(
                    f"With {count:,} groups of {MOST_ROWS:,} rows, {test!r} has a power of only "
                    f"{row['power']:.2f}, so its rows are NaN.",
                    RuntimeWarning,
                    stacklevel=3,
                )
            found.append({**row, "rows": rows or np.nan})
    return pd.DataFrame(found)


def _draw(table: pd.DataFrame, power: float | None, path: PathLike) -> None:
    from fabjax.reports.plots.sweeps import plot_plan

    figure = plot_plan(table, power)
    with users_file(path) as target:
        figure.savefig(target, dpi=120, format=Path(path).suffix[1:].lower())


def plan_study(
    formula: str,
    data: TableLike,
    group: Group,
    hypothesis: HypothesisLike | None = None,
    *,
    groups: int | Sequence[int],
    rows: int | Sequence[int] | None = None,
    power: float | None = None,
    prior: AnyPrior | LinkingModel | None = None,
    scale: float = 1.0,
    estimator: EstimatorName = "ml",
    variances: Variances = "constant",
    components: ComponentCount = 1,
    covariance: CovarianceName = "full",
    moderate: bool = False,
    linking: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    independent: bool = False,
    holdout: HoldoutName | int = "auto",
    hedge: float = 0.0,
    adjust: AdjustName = "bh",
    alpha: float = 0.05,
    arms: Mapping[str, ArmLike] | None = None,
    replicates: int = 500,
    seed: int = 0,
    plot: PathLike | None = None,
    folder: PathLike | None = None,
    resume: bool = False,
    scheduler: str | DaskClient | None = None,
    memory_mb: float | None = None,
    progress: bool | Progress = True,
) -> pd.DataFrame:
    """Simulate studies that are like a pilot table, to choose their numbers of groups and rows.

    Each replicate draws groups from the pilot, with replacement. A group repeats its pilot's rows
    whole, and draws the remainder without replacement. The effects are drawn from the pilot's
    fitted linking model, with normal errors. Any notes on the pilot come as warnings.

    Args:
        formula, data, group, hypothesis: The pilot's analysis, as for `multigroup_test`.
        groups: The numbers of groups to try.
        rows: The numbers of rows in each group to try. Give either this or `power`.
        power: Find the least rows that give this power, for each number of groups and each test.
        prior: The distribution of A beta and the error variance, in place of the fitted model.
            A `LinkingModel` gives its own, with the coefficients matched by name.
        scale: Multiplies every effect, which is the distance of A beta from the null.
        estimator, variances, components, covariance, linking, weights: How the linking model is
            fitted, both to the pilot and in each simulated study.
        cluster, independent: As for `multigroup_test`. With `cluster`, `rows` counts clusters.
        moderate, holdout, hedge, adjust, alpha: How each simulated study is tested.
        arms: More ways to analyse the studies, as for `sweep`.
        replicates: The number of simulated studies of each size.
        seed: That of the simulation.
        plot: The path of a picture to draw, which ends in .png, .pdf or .svg.
        folder: A folder for the finished chunks. A plan that was stopped resumes from it.
        resume, scheduler, memory_mb, progress: As for `sweep`.

    Returns:
        A data frame with `groups`, `rows`, `test`, `power` and `power_error`. The power is the
        share of groups with an effect that have p <= alpha. `adjusted_power` and its error are for
        the adjusted p-values. If no 4,096 rows reach the `power`, `rows` is NaN.

    >>> pilot = fabjax.load_hsb()
    >>> plan = fabjax.plan_study("math ~ ses", pilot, "school", groups=16, rows=30, replicates=50)
    >>> plan["test"].tolist(), bool(plan["power"][1] > plan["power"][0])
    (['f', 'fab'], True)
    """
    if (rows is None) == (power is None):
        raise InputError("Give either rows, to find the power, or power, to find the rows.")
    counts = checked_values("groups", AXES["multigroup"]["groups"], groups)
    sizes = checked_values("rows", AXES["multigroup"]["n"], FIRST_ROWS if rows is None else rows)
    if power is not None:
        check_probability("power", power)
    if not checked_value("scale", Axis(1.0, 0, 10**6), scale):
        raise InputError("scale must be above 0, or no group would have an effect to find.")
    check_probability("alpha", alpha)
    running = Running(folder, resume, scheduler, memory_mb, progress)
    if plot is not None:
        check_destination(plot, endings=PLOT_ENDINGS)
    how = check_estimation(estimator, variances, components, covariance)
    both = {"moderate": True, "holdout": holdout} if check_flag("moderate", moderate) else {}
    if both and variances == "constant" and not how.mixed:
        # With equal variances in the simulated studies, there would be too much to borrow.
        how = dataclasses.replace(how, variances="inverse-gamma")
    fab = {
        "estimator": estimator, "variances": variances, "components": components,
        "covariance": covariance, "holdout": holdout, "hedge": hedge,
    }  # fmt: skip
    own = {"f": {"statistic": "f", **both}, "fab": fab | both}
    with running.as_client():
        table = pose(formula, data, group, hypothesis, linking, weights, cluster, independent)
        with jax.enable_x64(True):
            priors, null_share, notes = effects_for(table, how, prior)
            pilot = make_pilot(table, priors, float(scale), max(sizes))
        _warn_of(table, notes)
        custom = Custom(arms=arms)
        spec = {"kind": "multigroup", "replicates": replicates, "seed": seed, "adjust": adjust}
        spec["arms"] = {name: arm for name, arm in own.items() if name not in custom.arms}
        fixed = {"p": pilot.means.shape[-1], "null_share": null_share, "alpha": alpha}

        def simulate(groups: Sequence[int], rows: Sequence[int]) -> pd.DataFrame:
            checked = Spec(spec | {"grid": {"groups": groups, "n": rows, **fixed}}, custom)
            part = "" if power is None else f"{groups[0]}-groups-{rows[0]}-rows"
            found = table_of(Study(PilotPopulation(checked, pilot)), running, part)
            return found.rename(columns={"n": "rows"})[["groups", "rows", "test", *FIGURES]]

        found = simulate(counts, sizes) if power is None else _search(simulate, counts, power)
    if plot is not None:
        _draw(found, power, plot)
    return found
