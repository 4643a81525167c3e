"""Turn a result into the arrays that its plots need, and save the figures."""

import os
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from fabjax.analysis.fitted_model import named_parts
from fabjax.analysis.result_numbers import TestedTable
from fabjax.core.priors.normal import mean_of
from fabjax.core.variances import VARIANCE_MODELS, VarianceModel
from fabjax.core.variances.base import SmoothVarianceModel
from fabjax.design.grouping import find_group
from fabjax.design.reduction import residuals_of
from fabjax.errors import InputError, check_choice
from fabjax.files.atomic import users_file
from fabjax.files.writing import check_destination
from fabjax.messages import interval_name
from fabjax.reports.plots import estimates, intervals, pvalues, residuals
from fabjax.reports.plots.canvas import new_figure, plain
from fabjax.reports.plots.residuals import VarianceNodes
from fabjax.runtime.batches import Runner
from fabjax.type_hints import PathLike

PLOT_ENDINGS = (".png", ".pdf", ".svg")
REFERENCE_RESIDUALS = 100_000
"""About this many residuals are simulated as the reference of the pooled Q-Q plot."""
FOREST_ROWS = 60


def _both_pvalues(result: TestedTable) -> tuple[np.ndarray, np.ndarray, float, str]:
    """Give the usual and the FAB p-values, the level, and the name of the usual test."""
    table = result.table[~result._perfect]
    usual = result._source.question.usual_test
    return table["p_f"].to_numpy(), table["p_fab"].to_numpy(), result._options.alpha, usual


def _estimates(result: TestedTable) -> estimates.Estimates:
    question, model = result._source.question, result.model
    names = question.hypothesis.labels
    least_squares, shrunken = (
        result.estimates[column].to_numpy().reshape(-1, len(names))
        for column in ("estimate", "shrunken")
    )
    null, belongs = question.hypothesis.value, None
    parts = named_parts(model) if model else []
    normals = [estimates.Normal(part.name, part.share, part.mean, part.cov) for part in parts]
    if result.membership is not None:
        belongs = result.membership["component"].to_numpy()
    elif normals:
        name = "Model at mean covariates" if question.linking else "Linking model"
        normals = [normals[0]._replace(name=name)]
    found = estimates.Estimates(names, least_squares, shrunken, null, normals, belongs)
    return found._replace(source="Estimates") if question.precision else found


def _nodes(model: VarianceModel) -> tuple[jax.Array, jax.Array]:
    return model.nodes()


def variance_distribution(variance: VarianceModel | np.ndarray | float) -> VarianceNodes:
    if not isinstance(variance, VarianceModel):
        return VarianceNodes(np.array([float(variance)]), np.ones(1))
    values, log_weights = Runner().call(
        _nodes, jax.tree.map(lambda leaf: np.asarray(leaf, float), variance)
    )
    order = np.argsort(values)
    values, weights = values[order], np.exp(log_weights[order])
    if isinstance(variance, SmoothVarianceModel):
        # Large groups resolve the gaps between the nodes, which would show as bumps.
        shares = (np.arange(150) + 0.5) / 150
        values = np.exp(np.interp(shares, np.cumsum(weights) - weights / 2, np.log(values)))
        weights = np.full(len(shares), 1 / len(shares))
    return VarianceNodes(values, weights)


def mean_squares(result: TestedTable) -> tuple[np.ndarray, np.ndarray]:
    """Give each group's residual mean square, rss / df, and its df."""
    summaries, scale = result._source.reduced.summaries, result._source.reduced.scale
    df = summaries.n - summaries.rank
    with np.errstate(over="ignore"):
        return summaries.rss / np.maximum(df, 1) * scale * scale, df


def _variances(axes: Axes, result: TestedTable) -> None:
    squares, df = mean_squares(result)
    models = {}
    if result.model:
        variance = named_parts(result.model)[0].variance
        names: dict[type, str] = {kind: name for name, kind in VARIANCE_MODELS.items()}
        other = type(variance).__name__ if isinstance(variance, VarianceModel) else "constant"
        name = names.get(type(variance), other if result.model._mixing is None else "mixture")
        models[f"Fitted: {name}"] = variance_distribution(variance)
        if name != "constant" and 0 < (pooled := squares @ df / max(df.sum(), 1)) < np.inf:
            models["If constant"] = variance_distribution(pooled)
    residuals.draw_variances(axes, squares, df, models)


def standardised_residuals(result: TestedTable, y: np.ndarray | None = None) -> np.ndarray:
    """Divide each row's residual by the root mean square of its group's residuals.

    The result is NaN in a group that is fitted perfectly or has under two residual degrees of
    freedom. If `y` is given, it takes the place of the responses.
    """
    data, reduced = result._source.rows, result._source.reduced
    summaries, scale, rows = reduced.summaries, reduced.scale, reduced.rows
    if y is None:
        values = residuals_of(data) / scale[data.codes]
    else:
        values = residuals_of(data._replace(y=y))
    sizes = np.sqrt(np.bincount(data.codes, values**2, data.groups) / np.maximum(rows, 1))
    informative = (summaries.n - summaries.rank > 1) & (summaries.rss > 0) & (sizes > 0)
    return values / np.where(informative, sizes, np.nan)[data.codes]


def _pooled_qq(axes: Axes, result: TestedTable, values: np.ndarray) -> None:
    """Draw a Q-Q plot of the residuals of all groups.

    The standardised residuals of small groups are not normal, so their reference is simulated.
    """
    rng, known = np.random.default_rng(0), ~np.isnan(values)
    repeats = int(np.clip(REFERENCE_RESIDUALS // max(len(values), 1), 1, 30))
    noises = rng.standard_normal((repeats, len(values)))
    reference = np.concatenate([standardised_residuals(result, y)[known] for y in noises])
    residuals.draw_qq(axes, values[known], "Residuals of all groups", reference)


def _qq(result: TestedTable) -> Figure:
    """Draw Q-Q plots of all groups together, and of those with the smallest FAB p-values."""
    values, codes = standardised_residuals(result), result._source.rows.codes
    table = result.table.iloc[np.unique(codes[~np.isnan(values)])]
    strongest = table["p_fab"].dropna().nsmallest(8)
    rows, columns = 1 + len(strongest) // 3, min(1 + len(strongest), 3)
    figure = new_figure(max(3.4 * columns, 5), max(2.9 * rows, 4))
    _pooled_qq(figure.add_subplot(rows, columns, 1), result, values)
    for place, (position, p) in enumerate(strongest.items(), 2):
        title = f"{plain(table['group'][position], 16)}, p = {p:.2g}"
        residuals.draw_qq(
            figure.add_subplot(rows, columns, place), values[codes == position], title
        )
    if len(strongest):
        figure.suptitle("Residuals, overall and in the groups with the smallest FAB p-values")
    return figure


def _intervals_in(
    result: TestedTable, table: pd.DataFrame, usual: np.ndarray
) -> intervals.Intervals:
    question, tested = result._source.question, result._source.question.hypothesis
    fab = table.reindex(columns=["ci_low", "ci_high"]).to_numpy()
    return intervals.Intervals(
        tested.labels[0], table["group"].tolist(), table["estimate"].to_numpy(), fab, usual,
        tested.value[0], result._options.alpha, interval_name(question.usual_test),
    )  # fmt: skip


def _intervals(axes: Axes, result: TestedTable) -> None:
    usual = result.table[["t_low", "t_high"]].to_numpy()
    intervals.draw_intervals(axes, _intervals_in(result, result.table, usual))


def _draw_forest(axes: Axes, result: TestedTable, most: int) -> None:
    known = result.table[result.estimates["estimate"].notna()]
    table = known.sort_values("p_fab", kind="stable").head(most)
    own, df = result.estimates.loc[table.index], np.clip(table["df_resid"].to_numpy(), 1, 1e12)
    half = -special.stdtrit(df, result._options.alpha / 2) * own["standard_error"].to_numpy()
    usual = own[["estimate"]].to_numpy() + np.outer(half, [-1, 1])
    found = _intervals_in(result, table, usual)
    intervals.draw_forest(axes, found, own["shrunken"].to_numpy(), len(known))


def _forest(result: TestedTable) -> Figure:
    figure = new_figure(7, 1.8 + 0.19 * min(len(result.table), FOREST_ROWS))
    _draw_forest(figure.subplots(), result, FOREST_ROWS)
    return figure


def _fab_against_f(axes: Axes, result: TestedTable) -> None:
    pvalues.draw_pvalues(axes, *_both_pvalues(result))


def _sorted(axes: Axes, result: TestedTable) -> None:
    pvalues.draw_sorted(axes, *_both_pvalues(result))


def _overview(result: TestedTable) -> Figure:
    question, rows = result._source.question, 2 + result._options.intervals
    figure = new_figure(11.5, 3.8 * rows)
    parts = figure.subfigures(rows, squeeze=False)[:, 0]
    top, middle = parts[0].subplots(1, 2), parts[1].subplots(1, 2 if question.precision else 3)
    _fab_against_f(top[0], result)
    _sorted(top[1], result)
    estimates.draw_estimates(middle[0], _estimates(result))
    if question.precision:
        _draw_forest(middle[1], result, 15)
    else:
        _variances(middle[1], result)
        _pooled_qq(middle[2], result, standardised_residuals(result))
    if rows > 2:
        _intervals(parts[2].subplots(), result)
    tested = plain(question.hypothesis.text, 50)
    figure.suptitle(f"{plain(question.subject, 80)}. Null: {tested}")
    return figure


def _alone(
    draw: Callable[[Axes, TestedTable], None], result: TestedTable, width: float = 6.4
) -> Figure:
    figure = new_figure(width)
    draw(figure.subplots(), result)
    return figure


_FIGURES: dict[str, Callable[[TestedTable], Figure]] = {
    "overview": _overview,
    "pvalues": partial(_alone, _fab_against_f),
    "sorted": partial(_alone, _sorted),
    "estimates": lambda result: estimates.estimates_figure(_estimates(result)),
    "variances": partial(_alone, _variances),
    "qq": _qq,
    "intervals": partial(_alone, _intervals, width=11.5),
    "forest": _forest,
}
PLOT_KINDS = tuple(_FIGURES)


def check_plot_kind(kind: str, usual_test: str) -> None:
    check_choice("plot kind", kind, PLOT_KINDS)
    if (kind == "qq" and usual_test != "F") or (kind == "variances" and usual_test == "z"):
        raise InputError(f"The {kind!r} plot needs residuals, and these estimates have none.")


def _check_path(path: PathLike | None) -> None:
    if path is not None:
        check_destination(path, endings=PLOT_ENDINGS)


def _saved(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        with users_file(path) as target:
            figure.savefig(target)
    return figure


def draw_result(result: TestedTable, kind: str, path: PathLike | None = None) -> Figure:
    if isinstance(kind, os.PathLike) or str(kind).lower().endswith(PLOT_ENDINGS):
        raise InputError(f"The first argument is the kind of plot. Write path={str(kind)!r}.")
    if kind == "intervals" and not result._options.intervals:
        raise InputError("This result has no intervals to plot. Run the test with intervals=True.")
    question = result._source.question
    check_plot_kind(kind, question.usual_test)
    if kind == "forest" and len(question.hypothesis.labels) > 1:
        raise InputError("A forest plot needs a hypothesis on one coefficient or contrast.")
    _check_path(path)
    return _saved(_FIGURES[kind](result), path)


def _scan(
    result: TestedTable, group: object, centre: np.ndarray, root: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find a grid that encloses the accepted values, and give it with its p-values.

    In the grid's coordinates the F ellipse is the unit circle. The prior's mean, towards which the
    FAB region stretches, lies on the first axis.
    """
    towards = np.linalg.solve(root, np.nan_to_num(mean - centre))
    angle, distance = np.arctan2(towards[1], towards[0]), np.hypot(*towards)
    frame = root @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    for reach in 1.4 * 1.7 ** np.arange(5):
        across = np.linspace(-reach, reach, 25)
        extra = min(int(distance / (across[1] - across[0])), 15)
        along = np.append(across, np.linspace(reach, reach + distance, extra + 1)[1:])
        grid = centre + np.stack(np.meshgrid(along, across), -1) @ frame.T
        p = result.pvalue_at(group, grid)
        if np.append(p[[0, -1]], p[:, [0, -1]]).max() <= result._options.alpha:
            break
    return grid, p


def draw_region(result: TestedTable, group: object, path: PathLike | None = None) -> Figure:
    source, alpha = result._source, result._options.alpha
    result._refuse_own_statistic("plot_region")
    summaries, scale = result._reduced.summaries, source.reduced.scale
    tested, position = source.question.hypothesis, find_group(source.design.labels, group)
    if len(tested.labels) != 2:
        raise InputError(
            f"plot_region needs a hypothesis on two coefficients, and this one has "
            f"{len(tested.labels)}. Use intervals=True for one, or pvalue_at for any number."
        )
    if summaries.rank[position] < 2:
        raise InputError(
            f"Group {group} does not determine both {' and '.join(tested.labels)}, "
            "so its confidence region is unbounded."
        )
    if summaries.rss[position] == 0:
        status = result.table["status"][position]
        raise InputError(f"Group {group} has no confidence region to draw: {status}.")
    _check_path(path)
    inverse = np.linalg.inv(summaries.factor[position]) * scale[position]
    centre, df = tested.value + inverse @ summaries.effects[position], summaries.n[position] - 2
    critical = special.fdtri(2, df, 1 - alpha)
    root = inverse * np.sqrt(2 * critical * summaries.rss[position] / df)
    mean, angles = mean_of(result.priors)[position], np.linspace(0, 2 * np.pi, 181)
    outline = centre[:, None] + root @ [np.cos(angles), np.sin(angles)]
    grid, p = _scan(result, group, centre, root, mean)
    region = intervals.Region(
        tested.labels, group, grid, p, outline, centre, mean, tested.value, alpha
    )
    figure = new_figure()
    intervals.draw_confidence_region(figure.subplots(), region)
    return _saved(figure, path)
