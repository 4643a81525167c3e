"""This module draws the table of a sweep, with its arms side by side."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
CELL = "listed cell"


class Measure(NamedTuple):
    """This names a quantity to plot: its column, the column of its error, and its label."""

    column: str
    error_column: str
    label: str
    guide: float | str | None = None
    """A dotted line is drawn at this height, which may be "alpha"."""
    from_zero: bool = True


SINGLE = (Measure("rejection_rate", "standard_error", "Rejection rate", "alpha"),)
MULTIGROUP = (
    Measure("power", "power_error", "Power", "alpha"),
    Measure("level", "level_error", "Level", "alpha"),
    Measure("fdr", "fdr_error", "False discovery rate", "alpha"),
)

Table = Mapping[str, np.ndarray]


def _plain(value: Any) -> str:
    """Give a value as text that matplotlib will not read as mathematics."""
    return f"{value:g}" if isinstance(value, float) else str(value).replace("$", r"\$")


def _horizontal(table: Table, varying: list[str]) -> str | None:
    """Choose the column for the horizontal axis.

    It is the effect if that varies. Otherwise it is the one with the most values, and numbers are
    preferred to words.
    """
    if "effect" in varying:
        return "effect"
    return max(
        varying,
        key=lambda name: (table[name].dtype.kind in "if", len(set(table[name]))),
        default=None,
    )


def styles_of(table: Table) -> dict[str, tuple[str, str, str]]:
    """Give each test its label, its colour and its marker."""
    tests = list(dict.fromkeys(table["test"]))
    taken = {STYLES[test][1] for test in tests if test in STYLES}
    colours = itertools.cycle(colour for colour in OTHER_COLOURS if colour not in taken)
    others = zip(colours, itertools.cycle(OTHER_MARKERS), strict=False)
    return {test: STYLES.get(test) or (_plain(test), *next(others)) for test in tests}


def add_legend(figure: Figure, axes: Axes, table: Table, most_across: int) -> None:
    """List the tests below the panels."""
    labels = [label for label, *_ in styles_of(table).values()]
    curves: Any = axes.containers
    legend = figure.legend(
        curves, [""] * len(labels),
        loc="outside lower center", ncols=min(len(labels), most_across), frameon=False,
    )  # fmt: skip
    # If matplotlib were given the labels, it would leave out those that start with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def _measures(ours: set[str], metrics: Sequence[str], baseline: str | None) -> list[Measure]:
    """`ours` names the columns that are neither the grid's nor a metric's."""
    if "fdr" not in ours:
        return list(SINGLE)
    found = list(MULTIGROUP)
    if baseline is not None:
        label = textwrap.fill(f"Power, less that of {_plain(baseline)}", 26)
        found.insert(1, Measure("power_difference", "power_difference_error", label, 0.0, False))
    if "coverage" in ours:
        found += [
            Measure("coverage", "coverage_error", "Coverage", "confidence", False),
            Measure("width", "width_error", "Mean width"),
        ]
    own = metrics[:MOST_METRICS]
    return found + [Measure(name, f"{name}_error", _plain(name), None, False) for name in own]


def _draw(axes: Axes, table: Table, x: str | None, measure: Measure, alpha: np.ndarray) -> None:
    values, styles = table[x] if x else np.full(len(alpha), ""), styles_of(table)
    numeric = values.dtype.kind in "if"
    if not numeric:
        labels = list(dict.fromkeys(values))
        values = np.array([labels.index(value) for value in values])
        axes.set_xticks(range(len(labels)), [_plain(label) for label in labels])
        axes.set_xlim(-0.5, len(labels) - 0.5)
    for place, (test, (_, colour, marker)) in enumerate(styles.items()):
        rows = np.flatnonzero(table["test"] == test)
        rows = rows[np.argsort(values[rows])]
        offset = 0 if numeric else 0.7 * (place + 0.5) / len(styles) - 0.35
        axes.errorbar(
            values[rows] + offset, table[measure.column][rows],
            2 * table[measure.error_column][rows],
            color=colour, marker=marker if len(rows) <= 30 else "",
            markersize=7 if marker == "x" else 4, linewidth=1.2, linestyle="-" if numeric else "",
        )  # fmt: skip
    dotted: dict[str, Any] = {"color": "#999999", "linestyle": ":", "linewidth": 1, "zorder": 0}
    heights = {"alpha": alpha, "confidence": 1 - alpha, 0.0: 0 * alpha}.get(
        measure.guide, alpha[:0]
    )
    if x == "alpha" and len(heights):
        axes.plot(np.sort(alpha), heights[np.argsort(alpha)], **dotted)
    else:
        for height in set(heights):
            axes.axhline(height, **dotted)
    axes.spines[["top", "right"]].set_visible(False)


def _with_cells(table: Table, varying: list[str], listed: Sequence[str]) -> tuple[Table, list[str]]:
    """Join the listed axes into one axis of labels, if several of them vary together."""
    joined = [name for name in varying if name in listed]
    if len(joined) < 2:
        return table, varying
    labels = [
        "\n".join(f"{name}={_plain(value)}" for name, value in zip(joined, values, strict=True))
        for values in zip(*(table[name] for name in joined), strict=True)
    ]
    return {**table, CELL: np.array(labels)}, [
        CELL,
        *(name for name in varying if name not in joined),
    ]


def plot_sweep(
    table: Table,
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
    constant = [name for name in grid if len(set(table[name])) == 1]
    table, varying = _with_cells(table, [name for name in grid if name not in constant], listed)
    x = _horizontal(table, varying)
    others = [name for name in varying if name != x]
    measures = _measures({*table} - {*grid, *metrics}, metrics, baseline)
    settings = list(itertools.product(*(dict.fromkeys(table[name]) for name in others)))
    count = min(len(settings), MOST_PANELS if len(measures) == 1 else ACROSS + 2)
    shown = [
        settings[index] for index in np.linspace(0, len(settings) - 1, count).round().astype(int)
    ]
    # Each figure has a row of panels. With a single setting, the figures wrap as settings do.
    wraps = count == 1 and len(measures) > len(MULTIGROUP)
    total = count * len(measures)
    rows = math.ceil(total / ACROSS) if wraps or len(measures) == 1 else len(measures)
    columns = math.ceil(total / rows)

    figure = Figure(figsize=(max(3 * columns + 0.6, 6), 2.4 * rows + 1.4), layout="constrained")
    panels = figure.subplots(
        rows, columns, squeeze=False, sharey=len(measures) == 1 or (not wraps and "row")
    )
    for axes, (measure, setting) in zip(
        panels.flat, itertools.product(measures, shown), strict=False
    ):
        chosen = np.ones(len(alpha), bool)
        for name, value in zip(others, setting, strict=True):
            chosen &= table[name] == value
        _draw(axes, {name: each[chosen] for name, each in table.items()}, x, measure, alpha[chosen])
        if measure is measures[0]:
            title = " ".join(
                value.replace("\n", " ") if name == CELL else f"{_plain(name)}={_plain(value)}"
                for name, value in zip(others, setting, strict=True)
            )
            axes.set_title(textwrap.fill(title, 36), fontsize=9)
        if (wraps or measure is measures[-1]) and x and x != CELL:
            axes.set_xlabel(_plain(x))
    for axes in panels.flat[total:]:
        axes.set_visible(False)
    for axes, measure in zip(
        panels.flat[:total] if wraps else panels[:, 0], itertools.cycle(measures), strict=False
    ):
        axes.set_ylabel(measure.label)
        if measure.from_zero:
            top = axes.get_ylim()[1]
            axes.set_ylim(0, min(1.03 * top, 1.02) if measure.guide else 1.05 * top)

    fixed = " ".join(f"{_plain(name)}={_plain(table[name][0])}" for name in constant)
    note = "Bars are two standard errors; a dotted line marks alpha"
    note += ", 1 - alpha or 0." if len(measures) > len(MULTIGROUP) else "."
    if count < len(settings):
        note += f" {count} of {len(settings):,} settings are shown."
    width = int(12 * figure.get_figwidth())
    figure.suptitle("\n".join(textwrap.wrap(fixed, width) + textwrap.wrap(note, width)), fontsize=9)
    add_legend(figure, panels[0, 0], table, 6)
    return figure
