"""Plots of the table of a sweep or a plan, with the arms side by side."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

MOST_PANELS = 12
ACROSS = 4
STYLES = {
    "f": ("F", "#555555", "s"),
    "cone": ("Cone", "#E69F00", "^"),
    "afab": ("AFAB", "#009E73", "x"),
    "fab": ("FAB", "#0072B2", "o"),
}
OTHER_COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C564B",
)  # fmt: skip
OTHER_MARKERS = "DvP*<>X"
MOST_METRICS = 4
RATES = {"power": "Power", "level": "Level", "fdr": "False discovery rate"}
CELL = "listed cell"


class Measure(NamedTuple):
    column: str
    label: str
    guide: str | None = None
    """Names the height of a dotted line: "alpha", "confidence" or "zero"."""
    from_zero: bool = True


def _plain(value: object) -> str:
    """Give a value as text that matplotlib will not read as mathematics."""
    return f"{value:g}" if isinstance(value, float) else str(value).replace("$", r"\$")


def _setting(names: Sequence[str], values: Sequence[object], gap: str = " ") -> str:
    return gap.join(f"{_plain(n)}={_plain(value)}" for n, value in zip(names, values, strict=True))


def _styles(table: pd.DataFrame) -> dict[str, tuple[str, str, str]]:
    """Give each test its label, its colour and its marker."""
    tests = table["test"].unique()
    taken = {STYLES[test][1] for test in tests if test in STYLES}
    colours = itertools.cycle(colour for colour in OTHER_COLOURS if colour not in taken)
    others = zip(colours, itertools.cycle(OTHER_MARKERS), strict=False)
    return {test: STYLES.get(test) or (_plain(test), *next(others)) for test in tests}


def _add_legend(figure: Figure, table: pd.DataFrame, most_across: int) -> None:
    labels = [label for label, *_ in _styles(table).values()]
    curves: Any = figure.axes[0].containers
    legend = figure.legend(
        curves, [""] * len(labels),
        loc="outside lower center", ncols=min(len(labels), most_across), frameon=False,
    )  # fmt: skip
    # If matplotlib were given the labels, it would leave out those that start with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def _draw_curves(axes: Axes, table: pd.DataFrame, x: str | None, y: str, bars: bool = True) -> None:
    """Draw each test's column `y` against numbers, or side by side at each label."""
    values, styles = table[x].to_numpy() if x else np.full(len(table), ""), _styles(table)
    numeric = values.dtype.kind in "if"
    if not numeric:
        values, labels = pd.factorize(values)
        axes.set_xticks(range(len(labels)), [_plain(label) for label in labels])
        axes.set_xlim(-0.5, len(labels) - 0.5)
    errors = "standard_error" if y == "rejection_rate" else f"{y}_error"
    for place, (test, (_, colour, marker)) in enumerate(styles.items()):
        rows = np.flatnonzero(table["test"] == test)
        rows = rows[np.argsort(values[rows])]
        offset = 0 if numeric else 0.7 * (place + 0.5) / len(styles) - 0.35
        axes.errorbar(
            values[rows] + offset, table[y].to_numpy()[rows],
            2 * table[errors].to_numpy()[rows] if bars else None,
            color=colour, marker=marker if len(rows) <= 30 else "",
            markersize=7 if marker == "x" else 4, linewidth=1.2, linestyle="-" if numeric else "",
        )  # fmt: skip
    axes.spines[["top", "right"]].set_visible(False)


def _draw_guide(axes: Axes, guide: str, alpha: np.ndarray, against_alpha: bool) -> None:
    dotted: dict[str, Any] = {"color": "#999999", "linestyle": ":", "linewidth": 1, "zorder": 0}
    alpha = np.sort(alpha)
    heights = {"alpha": alpha, "confidence": 1 - alpha, "zero": 0 * alpha}[guide]
    if against_alpha:
        axes.plot(alpha, heights, **dotted)
    else:
        for height in set(heights):
            axes.axhline(height, **dotted)


def _measures(ours: set[str], metrics: Sequence[str], baseline: str | None) -> list[Measure]:
    """`ours` names the columns that are neither the grid's nor a metric's."""
    if "fdr" not in ours:
        return [Measure("rejection_rate", "Rejection rate", "alpha")]
    found = [Measure(column, label, "alpha") for column, label in RATES.items()]
    if baseline is not None:
        label = textwrap.fill(f"Power, less that of {_plain(baseline)}", 26)
        found.insert(1, Measure("power_difference", label, "zero", False))
    if "coverage" in ours:
        found += [
            Measure("coverage", "Coverage", "confidence", False),
            Measure("width", "Mean width"),
        ]
    return found + [Measure(name, _plain(name), None, False) for name in metrics[:MOST_METRICS]]


def plot_sweep(
    table: pd.DataFrame,
    grid: Sequence[str],
    alpha: np.ndarray,
    listed: Sequence[str] = (),
    metrics: Sequence[str] = (),
    baseline: str | None = None,
) -> Figure:
    """Draw a curve for each arm, and a panel for each combination of the grid's other axes.

    `grid` names the columns that are axes, and `listed` those of them that come from a list of
    cells. `alpha` holds the level of each row.
    """
    measures = _measures({*table} - {*grid, *metrics}, metrics, baseline)
    varying = [name for name in grid if table[name].nunique() > 1]
    constant = [name for name in grid if name not in varying]
    # Listed axes that vary together are joined into one axis of labels.
    if len(joined := [name for name in varying if name in listed]) > 1:
        cells = table[joined].itertuples(index=False, name=None)
        table = table.assign(**{CELL: [_setting(joined, cell, "\n") for cell in cells]})
        varying = [CELL, *(name for name in varying if name not in joined)]

    def fitness(name: str) -> tuple[bool, bool, int]:
        """The horizontal axis is the effect, or else numbers before words, with the most values."""
        return name == "effect", table[name].dtype.kind in "if", table[name].nunique()

    x = max(varying, key=fitness, default=None)
    others = [name for name in varying if name != x]
    setting = (
        table.groupby(others, sort=False).ngroup().to_numpy()
        if others
        else np.zeros(len(table), int)
    )
    settings = setting.max() + 1
    count = min(settings, MOST_PANELS if len(measures) == 1 else ACROSS + 2)
    shown = [setting == each for each in np.linspace(0, settings - 1, count).round()]

    # Each measure has a row of panels. With a single setting, the measures wrap as settings do.
    wraps = count == 1 and len(measures) > len(RATES)
    total = count * len(measures)
    rows = math.ceil(total / ACROSS) if wraps or len(measures) == 1 else len(measures)
    columns = math.ceil(total / rows)
    figure = Figure(figsize=(max(3 * columns + 0.6, 6), 2.4 * rows + 1.4), layout="constrained")
    panels = figure.subplots(
        rows, columns, squeeze=False, sharey=len(measures) == 1 or (not wraps and "row")
    )
    for axes, (measure, chosen) in zip(
        panels.flat, itertools.product(measures, shown), strict=False
    ):
        _draw_curves(axes, table[chosen], x, measure.column)
        if measure.guide:
            _draw_guide(axes, measure.guide, alpha[chosen], x == "alpha")
        if measure is measures[0]:
            names = [*(joined if CELL in others else []), *(n for n in others if n != CELL)]
            title = _setting(names, [table[name][chosen].iloc[0] for name in names])
            axes.set_title(textwrap.fill(title, 36), fontsize=9)
        if (wraps or measure is measures[-1]) and x and x != CELL:
            axes.set_xlabel(_plain(x))
    for axes in panels.flat[total:]:
        axes.set_visible(False)
    labelled = panels.flat[:total] if wraps else panels[:, 0]
    for axes, measure in zip(labelled, itertools.cycle(measures), strict=False):
        axes.set_ylabel(measure.label)
        if measure.from_zero:
            top = axes.get_ylim()[1]
            axes.set_ylim(0, min(1.03 * top, 1.02) if measure.guide else 1.05 * top)

    fixed = _setting(constant, [table[name].iloc[0] for name in constant])
    note = "Bars are two standard errors; a dotted line marks alpha"
    note += ", 1 - alpha or 0." if len(measures) > len(RATES) else "."
    if count < settings:
        note += f" {count} of {settings:,} settings are shown."
    width = int(12 * figure.get_figwidth())
    figure.suptitle("\n".join(textwrap.wrap(fixed, width) + textwrap.wrap(note, width)), fontsize=9)
    _add_legend(figure, table, 6)
    return figure


def plot_plan(table: pd.DataFrame, power: float | None) -> Figure:
    """Draw power against rows, in a panel for each number of groups.

    If the plan was for a stated `power`, draw the rows that it needs against the groups instead.
    """
    parts = [*table.groupby("groups", sort=False)] if power is None else [(None, table)]
    lines, across = math.ceil(len(parts) / ACROSS), min(len(parts), ACROSS)
    figure = Figure(figsize=(max(3 * across + 0.6, 5.5), 2.6 * lines + 1.2), layout="constrained")
    panels = figure.subplots(lines, across, squeeze=False, sharey=True)
    for axes, (groups, part) in zip(panels.flat, parts, strict=False):
        if power is None:
            _draw_curves(axes, part, "rows", "power")
        else:
            _draw_curves(axes, part, "groups", "rows", bars=False)
        axes.set_title(f"{groups:,} groups" if groups else f"For a power of {power:g}", fontsize=10)
        axes.set_xlabel("Rows in each group" if groups else "Groups")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axes in panels.flat[len(parts) :]:
        axes.set_visible(False)
    for axes in panels[:, 0]:
        axes.set_ylabel("Power" if power is None else "Least rows in each group")
        axes.set_ylim(0, 1.02 if power is None else 1.1 * axes.get_ylim()[1])
    if power is None:
        figure.suptitle("Bars are two standard errors.", fontsize=9)
    _add_legend(figure, table, 4)
    return figure
